"""What the other goals say of one design: each quantity's own interval, and its own next run."""

from dataclasses import astuple, replace
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from jaxuq.design.moments import MeanAndVariance
from jaxuq.design.paths import MeanLifetime, PathMean
from jaxuq.design.quantity import Quantity, Sampling
from jaxuq.design.reliability import ReliabilityIndex
from jaxuq.design.response import of_outputs
from jaxuq.design.search import DesignSearch
from jaxuq.design.space import DesignSpace, Point
from jaxuq.design.tails import Tail
from jaxuq.estimate import Estimate
from jaxuq.goals.failure import FailureProbability
from jaxuq.goals.goal import CrashChance
from jaxuq.goals.lifetime import Lifetime
from jaxuq.goals.paths import Context, PathGoal
from jaxuq.goals.quality_loss import QualityLoss
from jaxuq.goals.quantile import Quantile
from jaxuq.inputs.paths import Layout
from jaxuq.inputs.samples import SAMPLE_POINTS, WeightedSample
from jaxuq.integrals.integrator import integrator
from jaxuq.integrals.measure import Measure
from jaxuq.reliability.quantiles import TailRegion
from jaxuq.reliability.surrogate_region import FailureRegion
from jaxuq.scoring.candidates import Candidates

# The lines give the value of a failure probability, so its sample need not grow for precision.
_FAILURE_RTOL = 0.5
# Lines and sample disagree if they differ by this many times their sampling errors.
_DISAGREEMENT = 2.0
# The importance sample from which a run is chosen. It only ranks points, so it is small.
_LEARNING_POINTS = 2048
# Past this reliability index, the probability that a model misclassifies is beyond any target.
_LARGEST_INDEX = 8.0
# With σ doubled, the misclassified probability moves the index by about this many of its stds.
_MISCLASSIFIED_STDS = 1.6


class _Unguarded(FailureProbability):
    """In a design it is usual for no run to fail in some mode. Its challenges test that."""

    def _is_guess(self, *_: Any) -> bool:
        return False


def with_interval(
    search: DesignSearch, rtol: float, chance: CrashChance | None, quantity: Quantity, site: Point
) -> Estimate:
    """The moments have no width here, since their errors go together. See `DesignUncertainty`."""
    if isinstance(quantity, MeanAndVariance):
        return search.refined(quantity, site)
    model = of_outputs(search.model, quantity.outputs)
    if isinstance(quantity, Tail):
        tails = Quantile(quantity.level, rtol / 2)
        at_site = tails.prepare(search.space.inputs_at(site), np.random.default_rng(0))
        found = tails.estimate_with_crashes(model, at_site, chance)
        return Estimate(*np.transpose([astuple(found.quantile), astuple(found.tail_mean)]))
    if isinstance(quantity, PathMean):
        # Half of the tolerance, so that the sampling error leaves room for the model's.
        goal, context = _path_goal(search.space, quantity, site, rtol / 2)
        return goal.average(model, context)[0]
    failure = _Unguarded(_FAILURE_RTOL)
    prepared = failure.prepare(search.space.inputs_at(site), np.random.default_rng(0))
    sampled = failure.estimate_with_crashes(model, prepared, chance)
    return _index(search.refined(quantity, site)[0], sampled.probability, sampled.sampling_error)


def own_candidates(
    search: DesignSearch, quantity: Quantity, site: Point, rng: np.random.Generator
) -> Candidates:
    """Runs that linearising overlooks: where the sign or the critical point may be wrong.

    The worth is by how much a run lowers the quantity's std.
    """
    model = of_outputs(search.model, quantity.outputs)
    if isinstance(quantity, PathMean):
        goal, context = _path_goal(search.space, quantity, site, 0.0)
        return goal.candidates(model, context, rng)
    if isinstance(quantity, Tail):
        region_of_tail = TailRegion(
            model.on_host(), search.space.inputs_at(site), quantity.level, rng
        )
        x, worth = region_of_tail.sample(_LEARNING_POINTS).worth_of_runs(model.on_host(), rng)
        return Candidates(x, worth.mean(axis=0))
    assert isinstance(quantity, ReliabilityIndex)
    region = FailureRegion(model, search.space.inputs_at(site), "series", rng)
    sample = region.sample(_LEARNING_POINTS)
    points, weights = sample.near_limit_state(rng)
    mass = weights * points.misclassification() + 1e-300
    least = ndtr(-_LARGEST_INDEX)
    failed = np.mean(np.exp(sample.log_weights) * sample.fails)
    rarer = np.clip(min(failed, 1 - failed), least, 0.5)
    doubt = (ndtri(min(rarer + mass.sum(), 0.9)) - ndtri(rarer)) / _MISCLASSIFIED_STDS
    worth = np.zeros(len(mass))
    for output, values in enumerate(region.model.functionals(points.x)):
        shares = mass / mass.sum() * (points.critical == output)
        worth += shares / np.sqrt(values.variance + 1e-300) @ values.std_reduction()
    return Candidates(points.x, doubt * worth)


def moments_at(
    search: DesignSearch, site: Point, rng: np.random.Generator
) -> tuple[Estimate, Estimate]:
    """The mean and the variance. If a cost rests on them, with the intervals of `goals.Moments`.

    If none does, the closed form would take a third of a study's time, so they are sampled.
    """
    space = search.space
    model = search.model
    if space.has_grids or not search.costs.has_moments:
        ends = np.stack([_sampled_moments(search, k, site) for k in range(model.output_count)], -1)
        mean, variance = ends if model.output_count > 1 else ends[..., 0]
        return Estimate(*mean), Estimate(*variance)
    measure = Measure.read(model, space.inputs_at(site), space.held_at(site))
    measure.require_moments(model)
    sample = WeightedSample.over(measure.inputs, SAMPLE_POINTS, rng)
    found = integrator(model, measure).estimates(sample)
    return found.mean, found.variance


def _sampled_moments(search: DesignSearch, output: int, site: Point) -> Float[np.ndarray, "2 3"]:
    """Each with its ends. What the model cannot predict may add to the variance."""
    moments = MeanAndVariance((output,))
    responses = search.whole.responses
    found = Quantity.refined(moments, search.space, responses, site)
    (term,) = moments.linearise(search.space, responses, site[None], Sampling()).terms
    functional = responses[output].model.functional(term.x[0], term.weights[0])
    factor = search.model.coverage_factor
    error = np.hypot(found.error, factor * np.sqrt(functional.variance))
    unexplained = factor**2 * max(
        np.mean(functional.run_variance) - np.ravel(functional.variance)[0], 0
    )
    low = np.maximum(found.value - error, [-np.inf, 0])
    return np.column_stack([found.value, low, found.value + error + [0, unexplained]])


def _path_goal(
    space: DesignSpace, quantity: PathMean, site: Point, rtol: float
) -> tuple[PathGoal[Any], Context]:
    layout = Layout.of(space.inputs_at(site), quantity.time)
    goal = Lifetime() if isinstance(quantity, MeanLifetime) else QualityLoss("smaller")
    return replace(goal, rtol=rtol), Context(layout, 0, quantity.rule(layout))


def _index(by_lines: Estimate, sampled: Estimate, sampling_error: float) -> Estimate:
    """The lines' value within the sample's interval, or the sample's if they missed a region."""
    value = ndtr(-by_lines.value)
    error = ndtr(-by_lines.low) - value
    sides = np.array([sampled.value - sampled.low, sampled.high - sampled.value])
    index = by_lines.value
    is_apart = abs(sampled.value - value) > _DISAGREEMENT * np.hypot(error, sampling_error)
    if is_apart and sampled.value > value and sampled.value < 1:
        value = sampled.value
        index = -ndtri(value)
    else:
        sides = np.sqrt(np.maximum(sides**2 - sampling_error**2, 0) + error**2)
    low, high = -ndtri(np.clip([value + sides[1], value - sides[0]], 0, 1))
    # A probability of 0 or 1 sets no finite end. The linearised error widens these if need be.
    low = min(max(low, -_LARGEST_INDEX), by_lines.low, index)
    high = max(high, index) if high < np.inf else 2 * index - low
    return Estimate(index, low, high)
