"""95 % intervals for the output's mean and variance, which both integrators share.

The mean's interval is Student's. The variance's is lognormal, and is widened by what leaving runs
out shows (`spread.py`) and by the part of the inputs' tails that no run visits.
`IntervalRules` has the reason for each such allowance.
"""

from dataclasses import astuple, dataclass, replace

import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit

from jaxuq.checks import as_generator
from jaxuq.display import Displayed
from jaxuq.estimate import Estimate, Number
from jaxuq.gp.links import TINY
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.samples import SAMPLE_POINTS, tail_scores
from jaxuq.integrals.measure import Measure
from jaxuq.integrals.moments import OutputMoments
from jaxuq.integrals.spread import Spread
from jaxuq.interval_rules import rules
from jaxuq.model.model import Model
from jaxuq.numerics.memory import remembered

# A study of the moments makes no run further than this from the centre, in normal scores.
FURTHEST_SCORE = 4.5
# A mean smaller than this fraction of the output's std is judged against that fraction instead.
SMALL_MEAN = 0.25
# A variance that is known only to a factor of a million is not known.
_LARGEST_LOG_ERROR = np.log(1e6)


@dataclass(frozen=True, repr=False)
class MomentEstimates(Displayed):
    """The output's mean and variance, each with its interval."""

    mean: Estimate
    variance: Estimate


def mean_size(moments: MomentEstimates) -> Number:
    """What the mean's error is relative to: max(|mean|, std / 4)."""
    return np.maximum(np.abs(moments.mean.value), SMALL_MEAN * np.sqrt(variance_size(moments)))


def variance_size(moments: MomentEstimates) -> Number:
    """The variance of a constant output is round-off, which has no relative error."""
    mean = moments.mean.value
    return moments.variance.value + 1e-24 * (np.square(mean) + (mean == 0))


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


def allowing_for_tails(found: MomentEstimates, model: Model, measure: Measure) -> MomentEstimates:
    """Widened for the part of the variance that lies further out than any run would go."""
    beyond, at_limit, weights = _tail_points(measure.inputs)
    host = model.on_host()

    def part_at(x: Float[np.ndarray, "m d"]) -> Float[np.ndarray, "m k"]:
        return np.nan_to_num((host.predict(x[:, measure.order])[0] - found.mean.value) ** 2)

    squares = part_at(beyond)
    doubted = rules().doubted_tail * squares
    if any(is_transformed := [link.is_heavy_tailed for link, _ in model.mixture.linked]):
        growth = np.abs(squares - part_at(at_limit))
        doubted = np.where(is_transformed, rules().doubted_growth * growth, doubted)
    variance = found.variance
    error = np.minimum(model.mixture.for_user(weights @ doubted), variance.value)
    below = np.hypot(variance.value - variance.low, error)
    above = np.hypot(variance.high - variance.value, error)
    low = np.maximum(variance.value - below, variance.low / 2)
    return replace(found, variance=Estimate(variance.value, low, variance.value + above))


def with_intervals(
    moments: OutputMoments,
    coverage_factor: float,
    log_error: np.ndarray,
    misfit_fraction: np.ndarray,
) -> MomentEstimates:
    """The last two arguments are what `half_width_of_log` returns."""
    mean = moments.mean
    error = coverage_factor * np.sqrt(moments.mean_variance + rules().trend_bias * moments.variance)
    # The variance is positive, so its interval is that of a lognormal.
    factor = np.exp(np.minimum(log_error, _LARGEST_LOG_ERROR))
    explained = np.minimum(moments.predictor_variance, moments.variance)
    least = moments.variance + misfit_fraction * (explained - moments.variance)
    return MomentEstimates(
        Estimate(mean, mean - error, mean + error),
        Estimate(moments.variance, least / factor, moments.variance * factor),
    )


def half_width_of_log(coverage_factor: float, relative: Spread) -> tuple[np.ndarray, np.ndarray]:
    """Half the width of the interval of log D, and the fraction of it due to the model's misfit.

    `relative` is in units of D. The misfit is the excess of the jackknife's variance over what the
    posterior expects of it. Its degrees of freedom are those of Satterthwaite (1946).
    """
    jackknife = relative.shifts.sum(axis=-1)
    ratio = jackknife / np.maximum(relative.expected_shift, TINY)
    excess = np.maximum(rules().jackknife_excess * ratio, 1)
    fractions = relative.shifts / np.maximum(jackknife, TINY)[..., None]
    concentration = rules().freedom_of_excess * np.sum(fractions**2, axis=-1)
    freedom = np.clip(1 / np.maximum(concentration, TINY), 1, rules().calibrated_freedom)
    squared_quantile = coverage_factor**2 + (excess - 1) * stdtrit(freedom, 0.975) ** 2
    least = rules().jackknife_floor * np.log1p(jackknife)
    variance = np.maximum(squared_quantile * np.log1p(relative.variance), least)
    return np.sqrt(variance), rules().lower_end_for_excess * (1 - 1 / excess)
