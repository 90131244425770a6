"""The probability of failure, pf = P(g ≤ 0), and the reliability index β = −Φ⁻¹(pf).

Its interval comes from an importance sample of the failure region, which finds every part of it.
Its derivatives come from lines, on which it is smooth.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtr, ndtri

from jaxuq.display import Displayed
from jaxuq.distributions.strata import Strata
from jaxuq.estimate import Estimate
from jaxuq.inputs.parametric import Nominals, ParametricInputs, Point
from jaxuq.integrals.measure import Measure
from jaxuq.interval_rules import rules
from jaxuq.model.model import Model
from jaxuq.numerics.compiling import with_static
from jaxuq.numerics.plans import sobol_points
from jaxuq.quantities.failure_lines import aim_lines, index_by_lines
from jaxuq.quantities.linearisation import Linearisation, Responses, Sampling, joined_model
from jaxuq.quantities.quantity import (
    DESIGNS_BEFORE_BELIEF,
    LEAST_RTOL,
    CrashChance,
    Quantity,
    Seeded,
)
from jaxuq.reliability.failure_region import FailureRegion, Sample
from jaxuq.reliability.lines import LinePlan, line_strata, sample_lines
from jaxuq.reliability.region import FIRST_POINTS
from jaxuq.reliability.sampling import LEAST_PROBABILITY
from jaxuq.scoring.candidates import Candidates

# The default number of lines. It suits a nearly flat limit state, and the cost is in proportion.
LINES = 128
# By default a probability that is surely below this is as good as zero.
ATOL = 1e-12
# Nodes on each line, a third of a standard deviation apart.
_NODES = 46
# The importance sample from which the next run is chosen. It only ranks points, so it is small.
LEARNING_POINTS = 4096
# The same for each of a design's limit states.
_LEARNING_POINTS_AT_DESIGN = 2048
# With an error this many times too large, one doubling would not do, so it takes two at once.
_FAR_TOO_LARGE = 1.6
# Bounds the time of one estimate. Any sampling error that remains is in the interval.
_MOST_POINTS = 2**18
# Posterior draws of pf, which leave 25 beyond each end of a 95 % interval.
_DRAWS = 1000
# At a design the lines give the value, so the importance sample need not grow for precision.
_RTOL_AT_DESIGN = 0.5
# Past this reliability index, the probability that a model misclassifies is beyond any target.
_LARGEST_INDEX = 8.0
# With σ doubled, the misclassified probability moves the index by about this many of its stds.
_MISCLASSIFIED_STDS = 1.6
# At a design, the sample overrules the lines if its pf is higher by so many of their errors.
_LINES_DISAGREEMENT = 2.0


@dataclass(frozen=True, repr=False)
class FailureEstimates(Displayed):
    """The probability that g ≤ 0. Its interval holds the model's error and the sampling error.

    Attributes:
        reliability_index: −Φ⁻¹(probability).
        sampling_error: the sampling's part of the interval's half-width.
        samples: how many points of the surrogate the estimate rests on.
    """

    probability: Estimate
    reliability_index: Estimate
    sampling_error: float = field(repr=False)
    samples: int = field(repr=False)
    _pool_shortfall: float = field(repr=False, default=np.inf)


def tail_design_size(dim: int) -> int:
    """The runs of a first design that is to reach the inputs' tails."""
    return max(2 * dim + 2, 12)


@dataclass(frozen=True)
class ProbabilityOfFailure(Quantity[FailureEstimates]):
    """Asks for pf. Its `value` is that of each output, and a design sees β of them in series.

    Attributes:
        system: with several outputs, "series" fails if any does and "parallel" if all do.
        atol: a probability that is surely below this counts as known.
        lines: how many lines `value` samples.
        design_size: gives the size of a first design. A model needs a few times that many runs
            before it may rule out failure.
    """

    system: str = "series"
    atol: float = ATOL
    lines: int = LINES
    design_size: Callable[[int], int] = tail_design_size
    reason: ClassVar[str] = "the probability is within rtol = {rtol:g}"
    allows_for_crashes: ClassVar[bool] = True
    joins_outputs: ClassVar[bool] = True
    is_of_limit_states: ClassVar[bool] = True
    is_reliability_index: ClassVar[bool] = True

    def value(self, model: Model, measure: Measure) -> Float[Array, "*k"]:
        return _by_lines(model, measure, *line_strata(measure, self.lines, "uq.failure_intervals"))

    def estimate(
        self, model: Model, context: Seeded, rtol: float, chance: CrashChance | None = None
    ) -> FailureEstimates:
        return self.sampled(model, context, rtol, chance)[0]

    def sampled(
        self,
        model: Model,
        context: Seeded,
        rtol: float,
        chance: CrashChance | None,
        doubts_safety: bool = True,
    ) -> tuple[FailureEstimates, Sample]:
        """The answer, and the importance sample that it rests on.

        If it `doubts_safety`, an early model is not believed when it rules out failure.
        """
        rng = context.generator(model)
        region = FailureRegion(model, context.inputs, self.system, rng)
        sample = region.sample(FIRST_POINTS)
        below, above = _model_error(region, sample, rng)
        value, error = sample.probability()
        # A larger sample is worth its time only while its error is a fair part of the whole.
        wanted = max(rtol * value / 3, max(below, above) / 2, LEAST_RTOL * value)
        while error > wanted and len(sample.x) < _MOST_POINTS:
            growth = 2 if error < _FAR_TOO_LARGE * wanted else 4
            size = min(growth * len(sample.x), _MOST_POINTS)
            sample = region.larger_sample(sample, size)
            value, error = sample.probability()
        below = np.hypot(below, error)
        above = np.hypot(above, error)
        if rules().rival_regions:
            above = max(above, region.missed(sample) - value)
        if doubts_safety and self._is_guess(model, region, value, value + above):
            below = above = 3 / model.run_count  # The rule of three, which needs no model.
        if chance is not None:  # Where the simulator crashes, nothing is known of the side.
            unknown = np.exp(sample.log_weights) * chance(sample.x) / len(sample.x)
            below = below + unknown @ sample.fails
            above = above + unknown @ ~sample.fails
        low = max(value - below, 0)
        high = np.clip(value + above, LEAST_PROBABILITY, 1)
        probability = Estimate(value, low, high)
        return FailureEstimates(probability, as_index(probability), error, len(sample.x)), sample

    def _is_guess(self, model: Model, region: FailureRegion, value: float, high: float) -> bool:
        """Whether all the runs are equal, or failure is ruled out before it was searched for."""
        y = np.asarray(model.y).reshape(model.run_count, -1)
        is_ruled_out = (value == 0 or high < self.atol) and region.margin(y).min() > 0
        # Far from its runs a model returns to their mean, so an early one can be sure of safety.
        is_early = model.run_count < DESIGNS_BEFORE_BELIEF * self.design_size(model.dim)
        is_constant = not np.ptp(y, axis=0).any()
        return rules().least_runs and (bool(is_ruled_out and is_early) or is_constant)

    def candidates(self, model: Model, context: Seeded, rng: np.random.Generator) -> Candidates:
        """A run is rated by the share of the misclassified probability that it would remove."""
        region = FailureRegion(model, context.inputs, self.system, rng)
        points, weights = region.sample(LEARNING_POINTS).near_limit_state(rng)
        return rated(region, points, weights * points.misclassification())

    def relative_error(self, answer: FailureEstimates) -> float:
        found = answer.probability
        return 0.0 if found.high < self.atol else found.error / max(found.value, 1e-300)

    def least_known(self, answer: FailureEstimates) -> str:
        return "the probability"

    def check(self, space: ParametricInputs, output_count: int) -> None:
        if space.has_grids:
            raise ValueError(
                "With a uq.grid there is no one failure probability. Constrain m.lifetime(), or "
                "let the simulator return its least margin over the grid."
            )
        if not space.uncertain:
            raise ValueError("Nothing is random, so there is no failure probability.")
        if self.system != "series" and output_count > 1:
            raise ValueError("A design's system of several outputs must be in series.")

    def aim(
        self, space: ParametricInputs, responses: Responses, nominals: Nominals, effort: float
    ) -> Any:
        return aim_lines(space, responses, nominals, effort)

    def linearise(
        self, space: ParametricInputs, responses: Responses, nominals: Nominals, sampling: Sampling
    ) -> Linearisation:
        return index_by_lines(space, responses, nominals, sampling)

    def estimate_at(
        self,
        space: ParametricInputs,
        responses: Responses,
        nominal: Point,
        rtol: float,
        chance: CrashChance | None,
    ) -> Estimate:
        """Take β from the lines, and its interval from an importance sample."""
        context = self.prepare(space.inputs_at(nominal), np.random.default_rng(0))
        # In a design it is usual for no run to fail in some mode. Its challenges test that.
        found, _ = self.sampled(
            joined_model(responses), context, _RTOL_AT_DESIGN, chance, doubts_safety=False
        )
        by_lines = self.refined(space, responses, nominal)[0]
        return _reconciled(by_lines, found.probability, found.sampling_error)

    def candidates_at(
        self,
        space: ParametricInputs,
        responses: Responses,
        nominal: Point,
        rng: np.random.Generator,
    ) -> Candidates:
        """Rate points whose sign may be wrong, by what a run there takes off the std of β."""
        region = FailureRegion(joined_model(responses), space.inputs_at(nominal), self.system, rng)
        sample = region.sample(_LEARNING_POINTS_AT_DESIGN)
        points, weights = sample.near_limit_state(rng)
        mass = weights * points.misclassification() + 1e-300
        least = ndtr(-_LARGEST_INDEX)
        failed = np.mean(np.exp(sample.log_weights) * sample.fails)
        rarer = np.clip(min(failed, 1 - failed), least, 0.5)
        std = (ndtri(min(rarer + mass.sum(), 0.9)) - ndtri(rarer)) / _MISCLASSIFIED_STDS
        return Candidates(points.x, std * _gains(region, points, mass))


def as_index(probability: Estimate) -> Estimate:
    """The reliability index of a probability of failure, with its interval."""
    return Estimate(*-ndtri([probability.value, probability.high, probability.low]))


@with_static(3)
def _by_lines(model: Model, measure: Measure, strata: Strata, lines: int) -> Float[Array, "*k"]:
    """Return pf of each output, from mirrored lines along its overall slope."""
    dim = len(strata.sampled)
    half = ndtri(sobol_points(max(lines // 2, 1), dim, np.random.default_rng(0)))
    plan = LinePlan.of(np.vstack([half, -half]), _NODES, staggered=False)
    by_output = [sample_lines(output, measure, strata, plan) for output in model.outputs()]
    return model.mixture.for_user(jnp.stack([each.probability_below(0.0) for each in by_output]))


def rated(region: FailureRegion, points: Sample, mass: Float[np.ndarray, " n"]) -> Candidates:
    """The points as candidates, each of which stands for so much misclassified probability."""
    gains = _gains(region, points, np.maximum(mass, 1e-300))
    if region.model.is_piecewise:  # A run where a piece is unlikely to count only bounds it.
        gains *= ndtr(-np.abs(points.margin_in_stds))
    return Candidates(points.x, gains)


def _gains(
    region: FailureRegion, points: Sample, mass: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """What a run at each point takes off the misclassified `mass` of them all, as a share.

    The misclassified probability near a point is proportional to the model's std there.
    """
    gains = np.zeros(len(mass))
    for output, values in enumerate(region.model.functionals(points.x)):
        std = np.sqrt(np.maximum(values.variance, 1e-300))
        shares = mass / mass.sum() * (points.critical == output)
        gains += shares / std @ values.std_reduction()
    return gains


def _model_error(
    region: FailureRegion, sample: Sample, rng: np.random.Generator
) -> tuple[float, float]:
    """How far the probability may lie below and above, from draws of the posterior."""
    points, weights = sample.near_limit_state(rng)
    fails = region.margin(region.model.draw(points.x, _DRAWS, rng)) <= 0
    low, high = np.quantile(fails @ weights - points.fails @ weights, [0.025, 0.975])
    return max(-low, 0.0), max(high, 0.0)


def _reconciled(by_lines: Estimate, sampled: Estimate, sampling_error: float) -> Estimate:
    """β with the sample's interval. Its value is the lines', unless they missed a region."""
    value = ndtr(-by_lines.value)
    error = ndtr(-by_lines.low) - value
    sides = np.array([sampled.value - sampled.low, sampled.high - sampled.value])
    index = by_lines.value
    is_higher = sampled.value - value > _LINES_DISAGREEMENT * np.hypot(error, sampling_error)
    if rules().rival_regions and is_higher and sampled.value < 1:
        value = sampled.value
        index = -ndtri(value)
    else:
        sides = np.sqrt(np.maximum(sides**2 - sampling_error**2, 0) + error**2)
    low, high = -ndtri(np.clip([value + sides[1], value - sides[0]], 0, 1))
    # A probability of 0 or 1 sets no finite end. The linearised error widens these if need be.
    low = min(max(low, -_LARGEST_INDEX), by_lines.low, index)
    high = max(high, index) if high < np.inf else 2 * index - low
    return Estimate(index, low, high)
