"""The goal of estimating a probability of failure."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from jaxuq.challenges.failure_modes import ModeChallenger
from jaxuq.checks import as_count, require_choice
from jaxuq.display import Displayed
from jaxuq.estimate import Estimate
from jaxuq.goals.goal import CrashChance, Goal, Points, Step, over_tolerance, require_tolerance
from jaxuq.inputs.joint import Inputs, require_kinds
from jaxuq.model.host import CALIBRATED_FREEDOM
from jaxuq.model.model import Model
from jaxuq.numerics.plans import REPLICATES, replicate_error
from jaxuq.reliability.sampling import LEAST_PROBABILITY
from jaxuq.reliability.surrogate_region import FailureRegion, Sample
from jaxuq.scoring.ak_mcs import PoolSearch
from jaxuq.scoring.candidates import Candidates
from jaxuq.scoring.pools import MAX_POOL

# The importance sample from which the next run is chosen. It only ranks points, so it is small.
_LEARNING_POINTS = 4096
# The importance sample of an estimate starts at this size, and doubles as needed.
_FIRST_POINTS = 8192
# With an error this many times too large, one doubling would not do, so it takes two at once.
_FAR_TOO_LARGE = 1.6
# Bounds the time of one estimate. Any sampling error that remains is in the interval.
_MOST_POINTS = 2**18
# Posterior draws of pf, which leave 25 beyond each end of a 95 % interval.
_DRAWS = 1000
# Far from its runs a model returns to their mean, so an early one can be sure that nothing fails.
# It is believed only after this many times the first design's runs.
_FIRST_DESIGNS_TO_CLEAR = 4
# A point's sign is sure beyond this many standard deviations: the model's 97.5 % quantile.
_SURE_STDS = stdtrit(CALIBRATED_FREEDOM, 0.975)
# Importance weights are skewed, and the sample stops growing when its error happens to look small.
# So Student's interval of the replicates holds too seldom. This takes it from 95 % to 99 %.
_SKEW_ALLOWANCE = 1.5
# The misclassified probability may be this many times what the posterior expects.
_SHARED_ERROR = 2.0
# The sample stops growing at this relative error, even with `rtol=0`.
_LEAST_RTOL = 1e-3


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


@dataclass(frozen=True)
class _Context:
    inputs: Inputs
    seed: int
    pool: PoolSearch | None


@dataclass(frozen=True)
class FailureProbability(Goal[FailureEstimates]):
    """Estimate pf = P(g ≤ 0), the probability that the output is at or below zero.

    Args:
        rtol: stop when the interval is within this fraction of the value; 0 spends the budget.
        atol: or when its upper end is below this, so that a design that never fails can stop.
        system: with several outputs, "series" fails if any does and "parallel" if all do.
        method: "lookahead" runs the point that most lowers the probability of misclassification.
            "u" and "eff" are AK-MCS on a single posterior: they run the best point of a pool, and
            stop when its least U is 2, or its largest EFF a thousandth of the output's spread.
        pool: for those two, the least size of the pool; 100,000 by default.

    Returns:
        From a study, `probability` and `reliability_index` with their intervals, and the
        `sampling_error` and number of `samples` behind them.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> goal = uq.goals.FailureProbability()
        >>> result = uq.run(goal, lambda x: x[0] + x[1] / 100, inputs, budget=60, progress=False)
        >>> print(round(result.reliability_index.value, 1))  # 1.005 / 0.5
        2.0
    """

    rtol: float = 0.05
    atol: float = 1e-12
    system: str = "series"
    method: str = "lookahead"
    pool: int | None = None
    expects_kinks: ClassVar[bool] = True
    takes_transform: ClassVar[bool] = True
    takes_partial_runs: ClassVar[bool] = True
    chooses_form: ClassVar[bool] = True
    models_margins: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_choice(self.method, ("lookahead", "u", "eff"), "method")
        require_choice(self.system, ("series", "parallel"), "system")
        require_tolerance(self.rtol)
        require_tolerance(self.atol, "atol")
        if self.pool is not None:
            if self.method == "lookahead":
                raise ValueError("pool is used only by method='u' and method='eff'.")
            object.__setattr__(self, "pool", as_count(self.pool, "pool", 1000, MAX_POOL))

    @property
    def fit_method(self) -> str:
        return "auto" if self.method == "lookahead" else "single"

    @property
    def is_challenged(self) -> bool:
        return self.method == "lookahead"

    def first_design_size(self, dim: int) -> int:
        return max(2 * dim + 2, 12)

    def first_design(self, inputs: Inputs, size: int, seed: int) -> Points:
        return widened_design(inputs, size, seed)

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> _Context:
        require_kinds(inputs, "goals.FailureProbability")
        seed = int(rng.integers(2**31))
        pool = None
        if self.method != "lookahead":
            pool = PoolSearch(inputs, self.method, self.system, self.pool or 100_000, seed)
        return _Context(inputs, seed, pool)

    def estimate(self, model: Model, context: _Context) -> FailureEstimates:
        return self.estimate_with_crashes(model, context, None)

    def estimate_with_crashes(
        self, model: Model, context: _Context, chance: CrashChance | None
    ) -> FailureEstimates:
        rng = np.random.default_rng([context.seed, model.run_count])
        region = FailureRegion(model, context.inputs, self.system, rng)
        sample = region.sample(_FIRST_POINTS)
        below, above = _model_error(region, sample, rng)
        value, error = _probability(sample)
        # A larger sample is worth its time only while its error is a fair part of the whole.
        wanted = max(self.rtol * value / 3, max(below, above) / 2, _LEAST_RTOL * value)
        while error > wanted and len(sample.x) < _MOST_POINTS:
            growth = 2 if error < _FAR_TOO_LARGE * wanted else 4
            size = min(growth * len(sample.x), _MOST_POINTS)
            sample = region.larger_sample(sample, size)
            value, error = _probability(sample)
        below = np.hypot(below, error)
        above = max(np.hypot(above, error), region.missed(sample) - value)
        if self._is_guess(model, region, value, value + above):
            below = above = 3 / model.run_count  # The rule of three, which needs no model.
        if chance is not None:  # Where the simulator crashes, nothing is known of the side.
            unknown = np.exp(sample.log_weights) * chance(sample.x) / len(sample.x)
            below = below + unknown @ sample.fails
            above = above + unknown @ ~sample.fails
        low = max(value - below, 0)
        high = np.clip(value + above, LEAST_PROBABILITY, 1)
        return FailureEstimates(
            Estimate(value, low, high),
            Estimate(*-ndtri([value, high, low])),
            error,
            len(sample.x),
            np.inf if context.pool is None else context.pool.search(model, value, sample.x)[1],
        )

    def _is_guess(self, model: Model, region: FailureRegion, value: float, high: float) -> bool:
        """Whether all the runs are equal, or failure is ruled out before it was searched for."""
        y = np.asarray(model.y).reshape(model.run_count, -1)
        is_ruled_out = (value == 0 or high < self.atol) and region.margin(y).min() > 0
        is_early = model.run_count < _FIRST_DESIGNS_TO_CLEAR * self.first_design_size(model.dim)
        return bool(is_ruled_out and is_early) or not np.ptp(y, axis=0).any()

    def candidates(self, model: Model, context: _Context, rng: np.random.Generator) -> Candidates:
        region = FailureRegion(model, context.inputs, self.system, rng)
        sample = region.sample(_LEARNING_POINTS)
        if context.pool is not None:
            return context.pool.search(model, _probability(sample)[0], sample.x)[0]
        points, weights = sample.near_limit_state(rng)
        mass = np.maximum(weights * points.misclassification(), 1e-300)
        worth: Any = 0.0
        for output, values in enumerate(region.model.functionals(points.x)):
            # The misclassified probability near a point is proportional to the std there.
            std = np.sqrt(np.maximum(values.variance, 1e-300))
            worth += (
                mass / mass.sum() * (points.critical == output) / std
            ) @ values.std_reduction()
        if region.model.is_piecewise:  # A run where a piece is unlikely to count only bounds it.
            worth *= ndtr(-np.abs(points.margin_in_stds))
        return Candidates(points.x, worth)

    def challenger(self, inputs: Inputs, context: _Context, seed: int) -> ModeChallenger:
        return ModeChallenger(inputs, seed, self.system, self.atol)

    def with_unseen(self, answer: FailureEstimates, probability: float) -> FailureEstimates:
        # A simulator that hid one mode from the model may well hide another.
        found = answer.probability
        high = min(found.high + probability, 1.0)
        return replace(
            answer,
            probability=Estimate(found.value, found.low, high),
            reliability_index=Estimate(*-ndtri([found.value, high, found.low])),
        )

    def shortfall(self, answer: FailureEstimates) -> float:
        if self.method != "lookahead":
            return answer._pool_shortfall if self.rtol else np.inf
        found = answer.probability
        if self.rtol and found.high < self.atol:
            return 0.0
        return over_tolerance(found.error / max(found.value, 1e-300), self.rtol)

    def stop(self, history: Sequence[Step[FailureEstimates]]) -> str | None:
        found = history[-1].answer.probability
        if not self.has_settled(history):
            return None
        if found.value == 0:
            reason = f"no failure was found, and its probability is below {found.high:.2g}"
            return reason if found.high < self.atol else None
        if found.high < self.atol:
            return f"the probability is below atol = {self.atol:g}"
        return {
            "lookahead": f"the probability is within rtol = {self.rtol:g}",
            "u": "every point of the pool has U of at least 2",
            "eff": "no point of the pool has an EFF over 0.001 of the output's spread",
        }[self.method]


def widened_design(inputs: Inputs, size: int, seed: int) -> Points:
    """Wider than the inputs, since failures lie in their tails."""
    u = np.asarray(inputs.to_normal(inputs.design(size, seed)))
    return np.asarray(inputs.from_normal((1 + 1.5 / np.sqrt(len(inputs))) * u))


def _probability(sample: Sample) -> tuple[float, float]:
    """The value and its sampling error. The rarer side is summed, so that 0 and 1 are exact."""
    weights = np.exp(sample.log_weights)
    is_likely = weights @ sample.fails > weights @ ~sample.fails
    rarer = (weights * (sample.fails != is_likely)).reshape(REPLICATES, -1).mean(axis=1)
    error = _SKEW_ALLOWANCE * replicate_error(rarer)
    return float(1 - rarer.mean() if is_likely else rarer.mean()), float(error)


def _model_error(
    region: FailureRegion, sample: Sample, rng: np.random.Generator
) -> tuple[float, float]:
    """How far the probability may lie below and above, from draws of the posterior."""
    points, weights = sample.near_limit_state(rng)
    fails = region.margin(region.model.draw(points.x, _DRAWS, rng)) <= 0
    low, high = np.quantile(fails @ weights - points.fails @ weights, [0.025, 0.975])
    # Along a long limit state the draws' errors cancel, but a model that rounds off kinks errs
    # the same way all along it. So neither side is narrower than what it expects to misclassify.
    misclassified = np.exp(sample.log_weights) * ndtr(-np.abs(sample.margin_in_stds))
    least = [np.mean(misclassified * side) for side in (sample.fails, ~sample.fails)]
    errors = [max(-low, _SHARED_ERROR * least[0]), max(high, _SHARED_ERROR * least[1])]
    # Rough draws nearly all raise a small pf, so their quantile never tests whether the predicted
    # failures are real. The wider they spread, the more of those with an unsure sign are taken off
    # the lower end. For pf > 1/2 the two sides swap.
    value = _probability(sample)[0]
    is_likely = value > 0.5
    rarer = max(min(value, 1 - value), 1e-300)
    is_unsure = (sample.fails != is_likely) & (np.abs(sample.margin_in_stds) < _SURE_STDS)
    unsure = np.mean(np.exp(sample.log_weights) * is_unsure)
    spread = min(errors[1 - is_likely] / rarer, 1)
    errors[is_likely] = max(errors[is_likely], spread * unsure)
    return errors[0], errors[1]
