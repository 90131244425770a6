"""The goal of estimating quantiles, and the mean of the outputs beyond each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxuq.challenges.around_tails import TailChallenger
from jaxuq.checks import as_count, as_generator
from jaxuq.display import Displayed, Sheet
from jaxuq.estimate import Estimate
from jaxuq.goals.failure import widened_design
from jaxuq.goals.failure_intervals import inputs_for_report
from jaxuq.goals.goal import CrashChance, Goal, Points, Step, over_tolerance, require_tolerance
from jaxuq.inputs.joint import Inputs, require_kinds
from jaxuq.integrals.intervals import SMALL_MEAN
from jaxuq.model.model import Model
from jaxuq.reliability.quantiles import TailRegion, TailSample, read_levels, upper_tail
from jaxuq.scoring.candidates import Candidates

# Each level of each output has a sample of its own.
MOST_LEVELS = 20
# The sample from which the next run is chosen. It only ranks points, so it is small.
_LEARNING_POINTS = 2048
# The sample of an estimate starts at this size, and grows fourfold as needed, up to the most.
_FIRST_POINTS = 8192
_MOST_POINTS = 2**17
# The sample stops growing at this relative error, even with `rtol=0`.
_LEAST_RTOL = 1e-3
# Importance weights are skewed, so Student's interval of the replicates holds too seldom.
_SKEW_ALLOWANCE = 1.5
# The posterior lets errors cancel along a contour, but a model that rounds off a peak errs the same
# way all along it. So no half-width is below this share of the model's mean std there.
_SHARED_ERROR = 0.8


@dataclass(frozen=True, repr=False)
class QuantileEstimates(Displayed):
    """Each has the shape of `levels`, with a last axis of k for several outputs.

    Attributes:
        quantile: the value that the output stays below with each level's probability.
        tail_mean: the mean of the outputs beyond it (CVaR): above, or below for a level under 0.5.
    """

    quantile: Estimate
    tail_mean: Estimate
    levels: Any = field(repr=False)
    _relative_error: float = field(repr=False, default=np.inf)

    def _sheet(self) -> Sheet:
        if np.ndim(self.levels) == 0:
            return super()._sheet()._replace(title=f"at the level {self.levels:.10g}")
        rows = [
            [f"{p:.10g}", self.quantile[i], self.tail_mean[i]] for i, p in enumerate(self.levels)
        ]
        return Sheet("", ["level", "quantile", "tail_mean"], rows)


class _Context(NamedTuple):
    inputs: Inputs
    seed: int


@dataclass(frozen=True)
class Quantile(Goal[QuantileEstimates]):
    """Estimate quantiles of the output, and the mean beyond each (CVaR, or expected shortfall).

    Args:
        levels: a probability, or a list of up to 20, from 1e-6 to 1 − 1e-6. Below one half the tail
            is the lower one.
        rtol: the relative error to stop at; 0 spends the whole budget. A value below a quarter of
            the outputs' std is judged relative to that quarter.

    Returns:
        From a study, `quantile` and `tail_mean` with their 95 % intervals, shaped like `levels`.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> goal = uq.goals.Quantile(0.99)
        >>> result = uq.run(goal, lambda x: x[0] + x[1] / 100, inputs, budget=60, progress=False)
        >>> print(round(result.quantile.value, 1), round(result.tail_mean.value, 1))
        2.2 2.3
    """

    levels: float | Sequence[float]
    rtol: float = 0.01
    expects_kinks: ClassVar[bool] = True
    takes_transform: ClassVar[bool] = True
    takes_partial_runs: ClassVar[bool] = True
    chooses_form: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_tolerance(self.rtol)
        levels = read_levels(self.levels)
        as_count(levels.size, "The number of levels", most=MOST_LEVELS)
        object.__setattr__(self, "levels", tuple(levels.tolist()) if levels.ndim else float(levels))

    def first_design_size(self, dim: int) -> int:
        return max(2 * dim + 2, 12)

    def first_design(self, inputs: Inputs, size: int, seed: int) -> Points:
        return widened_design(inputs, size, seed)

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> _Context:
        require_kinds(inputs, "goals.Quantile")
        return _Context(inputs, int(rng.integers(2**31)))

    def estimate(self, model: Model, context: _Context) -> QuantileEstimates:
        return self.estimate_with_crashes(model, context, None)

    def estimate_with_crashes(
        self, model: Model, context: _Context, chance: CrashChance | None
    ) -> QuantileEstimates:
        rng = np.random.default_rng([context.seed, model.run_count])
        outputs = model.outputs()
        found = [
            [self._ends(output, context.inputs, level, chance, rng) for output in outputs]
            for level in np.ravel(self.levels)
        ]
        # The axes become: the value and its ends, quantile and mean, levels, outputs.
        both = Estimate(*np.transpose(found, (2, 3, 0, 1)))
        sizes = np.maximum(np.abs(both.value), [_least_size(output) for output in outputs])
        shape = np.shape(self.levels) + (len(outputs),) * (len(outputs) > 1)
        quantile, tail_mean = (
            Estimate(*(np.reshape(end, shape) for end in (each.value, each.low, each.high)))
            for each in (both[0], both[1])
        )
        return QuantileEstimates(
            quantile, tail_mean, self.levels, float(np.max(both.error / sizes))
        )

    def _ends(
        self,
        model: Model,
        inputs: Inputs,
        level: float,
        chance: CrashChance | None,
        rng: np.random.Generator,
    ) -> Float[np.ndarray, "3 2"]:
        """The value, the low end and the high end, of one output's quantile and tail mean."""
        region = TailRegion(model.on_host(), inputs, level, rng)
        sample = region.sample(_FIRST_POINTS)
        inward, outward = _model_errors(model, sample, rng)
        size = np.maximum(np.abs(sample.tail), _least_size(model))
        # A larger sample is worth its time only while its error is a fair part of the whole.
        wanted = np.maximum(max(self.rtol / 3, _LEAST_RTOL) * size, outward / 2)
        while (
            np.any(_SKEW_ALLOWANCE * sample.sampling_errors > wanted)
            and len(sample.x) < _MOST_POINTS
        ):
            sample = region.sample(4 * len(sample.x))
        value = sample.tail
        inward, outward = np.hypot([inward, outward], _SKEW_ALLOWANCE * sample.sampling_errors)
        if chance is not None:  # What crashes may be in the tail or not, as far as anyone knows.
            known = sample.weights * (1 - chance(sample.x))
            left = max(sample.mass - np.sum(sample.weights - known), sample.mass / _FIRST_POINTS)
            inward += np.maximum(value - upper_tail(sample.means, known, sample.mass), 0)
            outward += np.maximum(upper_tail(sample.means, known, left) - value, 0)
        ends = region.side * np.array([value - inward, value + outward])
        return np.vstack([region.side * value, np.sort(ends, axis=0)])

    def candidates(self, model: Model, context: _Context, rng: np.random.Generator) -> Candidates:
        found = []
        for output in model.outputs():
            for level in np.ravel(self.levels):
                region = TailRegion(output.on_host(), context.inputs, level, rng)
                sample = region.sample(_LEARNING_POINTS)
                x, worth = sample.worth_of_runs(output.on_host(), rng)
                found.append((x, 1 / np.maximum(np.abs(sample.tail), _least_size(output)) @ worth))
        return Candidates(*map(np.concatenate, zip(*found, strict=True)))

    def challenger(self, inputs: Inputs, context: _Context, seed: int) -> TailChallenger:
        return TailChallenger(inputs, seed, np.ravel(self.levels))

    def shortfall(self, answer: QuantileEstimates) -> float:
        return over_tolerance(answer._relative_error, self.rtol)

    def stop(self, history: Sequence[Step[QuantileEstimates]]) -> str | None:
        reason = f"the quantiles and tail means are within rtol = {self.rtol:g}"
        return reason if self.has_settled(history) else None


def _least_size(model: Model) -> float:
    return SMALL_MEAN * float(np.std(np.asarray(model.y))) + np.finfo(float).tiny


def _model_errors(
    model: Model, sample: TailSample, rng: np.random.Generator
) -> Float[np.ndarray, "2 2"]:
    """How far the quantile and the tail mean may lie towards the bulk, and away from it."""
    x, slopes = sample.where_unsure(rng)
    (functional,) = model.on_host().functionals(x, slopes)
    linear = model.coverage_factor * np.sqrt(functional.variance)
    error = np.maximum(linear, _SHARED_ERROR * sample.slopes() @ sample.stds)
    return np.array([error, error + np.maximum(sample.cautious_tail() - sample.tail, 0)])


def quantile_intervals(
    model: Model, inputs: Inputs, levels: ArrayLike, *, at: Mapping[str, ArrayLike] | None = None
) -> QuantileEstimates:
    """Quantiles and the means beyond them with 95 % intervals, as a study reports them.

    The intervals of a single posterior are often too narrow: fit with `method="auto"`.

    Args:
        model, inputs, levels, at: as in `uq.quantile`.

    Returns:
        `quantile` and `tail_mean`, each an `Estimate`.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = inputs.design(30)
        >>> model = uq.fit(x, x[:, 0] + x[:, 1], inputs=inputs)
        >>> found = uq.quantile_intervals(model, inputs, [0.025, 0.975], at={"b": 0.0})
        >>> print(found.quantile.value.round(2))  # 1 ± 1.96 / 2
        [0.02 1.98]
    """
    wanted: Any = levels
    goal = Quantile(wanted, rtol=0.003)
    free = inputs_for_report(model, inputs, at, "quantile")
    return goal.estimate(model, goal.prepare(free, as_generator(0)))
