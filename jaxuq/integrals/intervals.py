"""95 % intervals for the output's mean and variance, which both integrators share.

The mean's interval is Student's. The variance's is lognormal, and is widened by what leaving runs
out shows (`spread.py`) and by the part of the inputs' tails that no run visits. Of a poor model,
both are as wide as Monte Carlo's on what it leaves unexplained.
`IntervalRules` has the reason for each such allowance.
"""

from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxuq.checks import array_module, as_generator
from jaxuq.display import Displayed
from jaxuq.estimate import Estimate, Number
from jaxuq.gp.links import TINY
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.samples import SAMPLE_POINTS, tail_scores
from jaxuq.integrals.measure import HeldValues, Measure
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
# A transform was fitted to the growth of the tail, so only this share of its going on is in doubt.
_DOUBTED_GROWTH = 0.5
# A trend that fits to eight digits leaves a residual too small to show the trend's own bias. So
# this share of the output's variance adds to the posterior variance of the mean.
_TREND_BIAS = 1e-16
# The errors of a model that leaves this share of the variance unexplained cancel no better than
# noise would. Those of a better model are taken to do so in proportion.
_NOISELIKE_SHARE = 0.1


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
def tail_points(inputs: Inputs) -> tuple[np.ndarray, np.ndarray, Float[np.ndarray, " m"]]:
    """Points past the furthest score, the same points moved back to it, and their weights."""
    u, weights = tail_scores(len(inputs), SAMPLE_POINTS, FURTHEST_SCORE, as_generator(0))
    return inputs.at_scores(u), inputs.at_scores(u.clip(-FURTHEST_SCORE, FURTHEST_SCORE)), weights


def allowing_for_tails(found: MomentEstimates, model: Model, measure: Measure) -> MomentEstimates:
    """Widened for the part of the variance that lies further out than any run would go."""
    if not rules().doubted_tail:
        return found
    beyond, at_limit, weights = tail_points(measure.inputs)
    host = model.on_host()

    def part_at(x: Float[np.ndarray, "m d"]) -> Float[np.ndarray, "m k"]:
        points = np.array(x[:, measure.order])
        for column, value in measure.held.items():
            points[:, column] = value
        return np.nan_to_num((host.predict(points)[0] - found.mean.value) ** 2)

    doubted = part_at(beyond)
    if any(is_transformed := [link.is_heavy_tailed for link, _ in model.mixture.linked]):
        growth = np.abs(doubted - part_at(at_limit))
        doubted = np.where(is_transformed, _DOUBTED_GROWTH * growth, doubted)
    return with_doubted_tail(found, model.mixture.for_user(weights @ doubted))


def allowing_for_tails_at(
    found: MomentEstimates, model: Model, measure: Measure, at: HeldValues
) -> MomentEstimates:
    """The same for one output, with an estimate for each row of the held values."""
    distinct, first, rows = np.unique(at, axis=0, return_index=True, return_inverse=True)
    each = (MomentEstimates(found.mean[row], found.variance[row]) for row in first)
    widened = [
        allowing_for_tails(estimates, model, measure.holding(values))
        for estimates, values in zip(each, distinct, strict=True)
    ]
    return stacked([widened[row] for row in rows.ravel()], keeps_axis=True)


def with_doubted_tail(found: MomentEstimates, doubted: Number) -> MomentEstimates:
    """Widened for so much of the variance."""
    variance = found.variance
    error = np.minimum(doubted, variance.value)
    below = np.hypot(variance.value - variance.low, error)
    above = np.hypot(variance.high - variance.value, error)
    low = np.maximum(variance.value - below, variance.low / 2)
    return replace(found, variance=Estimate(variance.value, low, variance.value + above))


def with_intervals(moments: OutputMoments, model: Model, log_error: np.ndarray) -> MomentEstimates:
    """`log_error` is what `half_width_of_log` returns."""
    mean = moments.mean
    # `run_count` leaves out the runs that only some outputs have.
    runs = np.asarray(model.mixture.outputs.posterior.runs.is_value).sum(axis=-1).max()
    least = _sampling_variance(moments, int(runs))
    bias = rules().discretisation * _TREND_BIAS * moments.variance
    error = model.coverage_factor * np.sqrt(np.maximum(moments.mean_variance, least) + bias)
    # To first order the variance errs as the mean of 2 (μ − μ̄) times the model's error.
    relative = np.log1p(4 * least / np.maximum(moments.variance, TINY))
    log_error = np.maximum(log_error, model.coverage_factor * np.sqrt(relative))
    # The variance is positive, so its interval is that of a lognormal.
    factor = np.exp(np.minimum(log_error, _LARGEST_LOG_ERROR))
    return MomentEstimates(
        Estimate(mean, mean - error, mean + error),
        Estimate(moments.variance, _firm_variance(moments) / factor, moments.variance * factor),
    )


def _firm_variance(moments: OutputMoments) -> Number:
    """Without what a poor model only expects: one jump makes it expect jumps everywhere."""
    expected = np.maximum(moments.variance - moments.predictor_variance, 0)
    return moments.variance - _poorness_of(moments) * expected


def _sampling_variance(moments: OutputMoments, runs: int) -> Number:
    """Of the mean of the model's errors at so many random points, as far as they act like noise."""
    return _poorness_of(moments) * _unexplained(moments) / runs


def _unexplained(moments: OutputMoments) -> Number:
    return np.maximum(moments.residual_variance - moments.mean_variance, 0)


def _poorness_of(moments: OutputMoments) -> Number:
    return rules().sampling_floor * poorness(_unexplained(moments), moments.variance)


def poorness(unexplained: Any, variance: Any) -> Any:
    """From 0 for a model that explains all of the variance, to 1 where its errors are as noise."""
    xp = array_module(unexplained, variance)
    return unexplained / xp.maximum(_NOISELIKE_SHARE * variance, unexplained + TINY)


def half_width_of_log(coverage_factor: float, relative: Spread) -> np.ndarray:
    """Half the width of the interval of log D, from a spread that is in units of D."""
    of_posterior = coverage_factor**2 * np.log1p(relative.variance)
    of_jackknife = rules().jackknife_floor * np.log1p(relative.jackknife)
    return np.sqrt(np.maximum(of_posterior, of_jackknife))
