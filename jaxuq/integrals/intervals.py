"""95 % intervals for the output's moments."""

import warnings
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit

from jaxuq.checks import as_generator, is_traced
from jaxuq.display import Displayed
from jaxuq.estimate import Estimate
from jaxuq.gp.links import Transform
from jaxuq.gp.output import Output
from jaxuq.gp.padding import pad_rows
from jaxuq.gp.posterior import RESOLUTION
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.samples import SAMPLE_POINTS, WeightedSample, tail_scores
from jaxuq.integrals.factors import Product, map_products
from jaxuq.integrals.fixed_rule import FEW_POINTS, FixedRule
from jaxuq.integrals.measure import Measure
from jaxuq.integrals.moments import OutputMoments, combine_members, output_moments
from jaxuq.integrals.sampled import OnRule
from jaxuq.integrals.spread import Spread, shifts_of_sum, spread_of_variance
from jaxuq.model.host import CALIBRATED_FREEDOM, CHUNK
from jaxuq.model.model import Model, table_faults
from jaxuq.model.validation import TableWarning
from jaxuq.numerics.memory import remembered

# A study of the moments makes no run further than this from the centre, in normal scores.
FURTHEST_SCORE = 4.5
# The share of a transformed output's growth past that score by which it may be off.
_DOUBTED_GROWTH = 0.5
# A small rule does if the variance's error is over this share of it, and so many times the rule's.
_FAR_FROM_SURE = 0.05
_RULE_ERRORS = 3.0
# Stands for zero in a denominator.
_TINY = 1e-300
# A variance that is known only to a factor of a million is not known.
_LARGEST_LOG_ERROR = np.log(1e6)


@dataclass(frozen=True, repr=False)
class MomentEstimates(Displayed):
    """The output's mean and variance, each with its interval."""

    mean: Estimate
    variance: Estimate


def moment_intervals(model: Model, inputs: Inputs) -> MomentEstimates:
    """The mean and variance with 95 % intervals, as a study reports them.

    Those of a single posterior are often too narrow: fit with `method="auto"`. Warns of
    columns with few levels, no interactions or a dependence, and of outlying rows.

    Args:
        model: from `uq.fit`.
        inputs: all random.

    Returns:
        `mean` and `variance`, each an `Estimate`. The mean's interval is a multiple of √V(ȳ)
        ([Chen] Eq. 22), and the variance's is lognormal.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = inputs.design(30)
        >>> model = uq.fit(x, x[:, 0] + x[:, 1], inputs=inputs)
        >>> mean = uq.moment_intervals(model, inputs).mean
        >>> print(round(mean.low, 2), round(mean.high, 2))  # 1 + 0.5
        1.5 1.5
    """
    return estimate_moments(model, *read_for_report(model, inputs))


def read_for_report(model: Model, inputs: Inputs) -> tuple[Measure, WeightedSample]:
    measure = Measure.read(model, inputs, None)
    if is_traced(model, inputs):
        raise ValueError("Intervals are for reports. Under a JAX transformation use uq.moments.")
    measure.require_moments(model)
    measure.warn_if_unseen(model)
    linked = [[measure.order.index(index) for index in group] for group in inputs.linked]
    if faults := table_faults(model, linked).doubts:
        warnings.warn(" ".join(faults), TableWarning, stacklevel=3)
    sample = WeightedSample.over(inputs, SAMPLE_POINTS, as_generator(0))
    return measure, sample._replace(x=np.asarray(sample.x)[:, measure.order])


def estimate_moments(model: Model, measure: Measure, sample: WeightedSample) -> MomentEstimates:
    def of_member(output: Output, product: Product) -> tuple[OutputMoments, Spread]:
        return output_moments(output, product), spread_of_variance(output, sample)

    if model.has_closed_form:
        found = moment_estimates(model, *map_products(of_member, model, measure))
    else:
        found = stacked([_by_enough_points(output, measure) for output in model.outputs()])
    return replace(found, variance=_allowing_for_tails(found, model, measure))


def _by_enough_points(model: Model, measure: Measure) -> MomentEstimates:
    """A small rule does while the model itself is far from sure, and always shows how far."""
    on_rule = OnRule.of(model, FixedRule.of(measure, FEW_POINTS))
    errors = _sampled_errors(model, on_rule)
    rough = _on_rule_estimates(model, on_rule, errors)
    least = max(_FAR_FROM_SURE * rough.variance.value, _RULE_ERRORS * on_rule.rule_errors()[1])
    if rough.variance.error > least:
        return rough
    return _on_rule_estimates(model, OnRule.of(model, FixedRule.of(measure)), errors)


def stacked(estimates: list[MomentEstimates], keeps_axis: bool = False) -> MomentEstimates:
    """Along a last axis, which a lone one gets only if `keeps_axis`."""
    if len(estimates) == 1 and not keeps_axis:
        return estimates[0]
    ends = np.array([[astuple(found.mean), astuple(found.variance)] for found in estimates])
    return MomentEstimates(*(Estimate(*moment) for moment in np.moveaxis(ends, 0, -1)))


@remembered
def _tail_points(inputs: Inputs) -> tuple[np.ndarray, np.ndarray, Float[np.ndarray, " m"]]:
    """Points past the furthest score, the same points moved back to it, and their weights."""
    u, weights = tail_scores(len(inputs), SAMPLE_POINTS, FURTHEST_SCORE, as_generator(0))
    return inputs.at_scores(u), inputs.at_scores(u.clip(-FURTHEST_SCORE, FURTHEST_SCORE)), weights


def _allowing_for_tails(found: MomentEstimates, model: Model, measure: Measure) -> Estimate:
    """The part of the variance that lies further out than any run would go is a guess."""
    beyond, at_limit, weights = _tail_points(measure.inputs)
    host = model.on_host()

    def part_at(x: Float[np.ndarray, "m d"]) -> Float[np.ndarray, "m k"]:
        return np.nan_to_num((host.predict(x[:, measure.order])[0] - found.mean.value) ** 2)

    squares = part_at(beyond)
    # A transform was fitted to the growth of the tail, so only its going on is in doubt.
    if any(is_transformed := [link.is_heavy_tailed for link, _ in model.mixture.linked]):
        growth = np.abs(squares - part_at(at_limit))
        squares = np.where(is_transformed, _DOUBTED_GROWTH * growth, squares)
    variance = found.variance
    error = np.minimum(model.mixture.for_user(weights @ squares), variance.value)
    below = np.hypot(variance.value - variance.low, error)
    above = np.hypot(variance.high - variance.value, error)
    low = np.maximum(variance.value - below, variance.low / 2)
    return Estimate(variance.value, low, variance.value + above)


def moment_estimates(model: Model, members: OutputMoments, spread: Spread) -> MomentEstimates:
    """From each member's moments, and how uncertain its variance is."""
    mixture = model.mixture
    unit = np.asarray(mixture.outputs.y.scale) ** 2
    standard = (np.asarray(members.variance).T / unit).T
    square = np.maximum(mixture.average(standard) ** 2, _TINY)
    relative = Spread(
        mixture.total_variance(spread.variance, standard) / square,
        mixture.average(np.asarray(spread.shifts)) / square[..., None],
        mixture.average(spread.expected_shift) / square,
    )
    errors = mixture.for_user(_log_error(model.coverage_factor, relative))
    return _with_intervals(combine_members(model, members), model.coverage_factor, *errors)


def sampled_estimates(model: Model, on_rule: OnRule) -> MomentEstimates:
    """Of one output that has no closed form. The rule's own error adds to the model's."""
    return _on_rule_estimates(model, on_rule, _sampled_errors(model, on_rule))


def _sampled_errors(model: Model, on_rule: OnRule) -> tuple[float, Spread, float]:
    """The posterior variance of the mean; and how uncertain D is, over the unit that follows.

    An early model of a logarithm can be so wild far out that the square of its D would overflow.
    """
    unit = max(on_rule.predictor_variance + on_rule.residual_variance, _TINY)
    rows, slopes = on_rule.where_unsure(as_generator(0))
    slopes[1] /= np.sqrt(unit)
    x = np.asarray(on_rule.rule.x)[rows]
    host = model.on_host()
    covariance = host.covariances(x)[0][0] / unit
    of_mean, first_order = np.sum(slopes @ covariance * slopes, axis=1).clip(0)
    shifts: Any = np.zeros(1), 0.0
    if isinstance(link := host.links[0], Transform):
        of_latent = slopes[1] * link.slope(link.inverse(on_rule.means[rows])) / np.sqrt(unit)
        shifts = shifts_of_sum(
            host.best_member(), pad_rows(x, CHUNK, "edge"), pad_rows(of_latent, CHUNK)
        )
    second_order = 2 * slopes[0] @ covariance**2 @ slopes[0]
    return unit * of_mean, Spread(first_order + second_order, *shifts), unit


def _on_rule_estimates(
    model: Model, on_rule: OnRule, errors: tuple[float, Spread, float]
) -> MomentEstimates:
    of_mean, spread, unit = errors
    residual = on_rule.residual_variance
    variance = on_rule.predictor_variance + max(residual - of_mean, 0)
    relative = Spread(*(np.asarray(part) / max((variance / unit) ** 2, _TINY) for part in spread))
    coverage_factor = model.coverage_factor
    log_error, misfit_fraction = _log_error(coverage_factor, relative)
    # A regime that may reach further than it does adds to E[D] alone.
    if model.on_host().is_piecewise:
        misfit_fraction = np.ones(())
    mean_error, variance_error = on_rule.rule_errors()
    of_mean += (mean_error / coverage_factor) ** 2
    log_error = np.hypot(log_error, variance_error / max(variance, _TINY))
    moments: Any = on_rule.mean, variance, of_mean, on_rule.predictor_variance, residual
    return _with_intervals(OutputMoments(*moments), coverage_factor, log_error, misfit_fraction)


def _with_intervals(
    moments: OutputMoments,
    coverage_factor: float,
    log_error: np.ndarray,
    misfit_fraction: np.ndarray,
) -> MomentEstimates:
    mean = moments.mean
    # A trend that fits to eight digits leaves a residual too small to show the trend's own bias.
    error = coverage_factor * np.sqrt(moments.mean_variance + RESOLUTION * moments.variance)
    # The variance is positive, so its interval is that of a lognormal.
    factor = np.exp(np.minimum(log_error, _LARGEST_LOG_ERROR))
    # E[D] includes the posterior variance, which a peak or a jump inflates everywhere. So the
    # lower end starts nearer to Var μ, as far as the misfit goes.
    explained = np.minimum(moments.predictor_variance, moments.variance)
    least = moments.variance + misfit_fraction * (explained - moments.variance)
    return MomentEstimates(
        Estimate(mean, mean - error, mean + error),
        Estimate(moments.variance, least / factor, moments.variance * factor),
    )


def _log_error(coverage_factor: float, relative: Spread) -> tuple[np.ndarray, np.ndarray]:
    """Half the width of the interval of log D, and the fraction of it due to the model's misfit.

    `relative` is in units of D. The posterior takes the response to be equally rough everywhere.
    At a peak or a jump it is not, and leaving runs out then moves D further than the posterior
    expects. That excess widens the interval, and the more so the fewer runs it rests on
    (Satterthwaite's degrees of freedom).
    """
    jackknife = relative.shifts.sum(axis=-1)
    excess = np.maximum(jackknife / np.maximum(relative.expected_shift, _TINY), 1)
    fractions = relative.shifts / np.maximum(jackknife, _TINY)[..., None]
    freedom = np.clip(1 / np.maximum(np.sum(fractions**2, axis=-1), _TINY), 1, CALIBRATED_FREEDOM)
    squared_quantile = coverage_factor**2 + (excess - 1) * stdtrit(freedom, 0.975) ** 2
    # An answer that single runs move by more than its half-width has not settled.
    variance = np.maximum(squared_quantile * np.log1p(relative.variance), np.log1p(jackknife))
    return np.sqrt(variance), 1 - 1 / excess
