"""The goal of bounding a curve, point by point, over interval inputs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxuq.checks import as_count, require_choice
from jaxuq.display import Displayed
from jaxuq.estimate import Estimate
from jaxuq.goals.goal import Goal, Points, Step, over_tolerance, require_tolerance
from jaxuq.inputs.box import Box
from jaxuq.inputs.joint import Inputs, require_kinds
from jaxuq.inputs.ranges import Interval
from jaxuq.model.curves import CurveModel
from jaxuq.numerics.compiling import compiled
from jaxuq.numerics.descent import descend
from jaxuq.numerics.plans import box_points
from jaxuq.scoring.candidates import Candidates
from jaxuq.scoring.improvement import expected_improvement

# Every value of a curve has two searches of its own, so the cost grows with their number.
MAX_VALUES = 2000
# Points of the box that start the searches and serve as candidates. More miss fewer narrow
# extremes, and cost time at every step.
_PROBES = 1024
# Where a bound crosses or nears zero, "relative" divides by this fraction of the range instead.
_SMALL_BOUND = 0.05


@dataclass(frozen=True, repr=False)
class EnvelopeEstimates(Displayed):
    """The least and greatest value at each position of the curve.

    Attributes:
        lower, upper: the envelope, with its intervals.
        lower_at, upper_at: the inputs that give each position's bound, one per row.
    """

    lower: Estimate
    upper: Estimate
    lower_at: Points = field(repr=False)
    upper_at: Points = field(repr=False)
    _largest_rate: float = field(repr=False)


@dataclass(frozen=True)
class Envelope(Goal[EnvelopeEstimates]):
    """Bound a simulator's curve over interval inputs, position by position.

    The simulator returns the curve's values at fixed positions. The next run has the largest
    expected improvement of the envelope, summed over the positions ([Wei] Paper V, Section 4.3).

    Args:
        rtol: the error to stop at; 0 spends the whole budget.
        method: "range" measures improvements and errors against the whole envelope's range, and
            stops when every interval is within `rtol` of that. "relative" is the paper's rule:
            each improvement is relative to the bound there (Eq. 26), and it stops when the
            largest is below `rtol` (Eqs. 27 and 28).

    Returns:
        From a study, the envelope `lower` and `upper`, and the inputs `lower_at` and `upper_at`
        that attain it.

    Example:
        >>> inputs = uq.Inputs({"a": uq.interval(0, 2), "b": uq.interval(-1, 2)})
        >>> z = np.linspace(0, 1, 5)
        >>> result = uq.run(
        ...     uq.goals.Envelope(), lambda x: x[0] * z + x[1], inputs, budget=60, progress=False)
        >>> print(result.upper.value.round(1))  # 2 z + 2
        [2.  2.5 3.  3.5 4. ]
    """

    rtol: float = 0.01
    method: str = "range"
    takes_curves: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_choice(self.method, ("range", "relative"), "method")
        require_tolerance(self.rtol)

    @property
    def fit_method(self) -> str:
        return "auto" if self.method == "range" else "single"

    @property
    def is_challenged(self) -> bool:
        return self.method == "range"

    def first_design_size(self, dim: int) -> int:
        return dim + 3

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> tuple[Box, Points]:
        require_kinds(inputs, "goals.Envelope", Interval, random=False)
        box = Box.of(inputs)
        return box, _probes(box, rng)

    def modelled(self, x: Points, y: np.ndarray, context: object) -> np.ndarray:
        as_count(y.shape[1], "The number of values in a curve", most=MAX_VALUES)
        return y

    def estimate(self, model: CurveModel, context: tuple[Box, Points]) -> EnvelopeEstimates:
        box, probes = context
        mean, std = _predict(model, probes)
        count = mean.shape[1]
        sign = np.repeat([1.0, -1.0], count)
        position = np.tile(np.arange(count), 2)
        points, _ = descend(
            lambda x: jax.device_get(_slopes(model, x, sign, position)),
            probes[np.concatenate([mean.argmin(axis=0), mean.argmax(axis=0)])],
            box.low,
            box.high,
            np.ptp(mean),
        )
        mean, std = map(np.vstack, zip((mean, std), _predict(model, points), strict=True))
        error = model.modes.coverage_factor * std
        points = np.vstack([probes, points])
        ends = np.stack([mean, mean - error, mean + error])
        return EnvelopeEstimates(
            Estimate(*ends.min(axis=1)),
            Estimate(*ends.max(axis=1)),
            points[mean.argmin(axis=0)],
            points[mean.argmax(axis=0)],
            float(self._improvement_rates(mean, std).max()),
        )

    def candidates(
        self, model: CurveModel, context: tuple[Box, Points], rng: np.random.Generator
    ) -> Candidates:
        x = _probes(context[0], rng)
        return Candidates(x, self._improvement_rates(*_predict(model, x)).sum(axis=2).max(axis=0))

    def shortfall(self, answer: EnvelopeEstimates) -> float:
        if self.method == "relative":
            return over_tolerance(answer._largest_rate, self.rtol)
        size = _range(answer.lower.value, answer.upper.value)
        return over_tolerance(np.maximum(answer.lower.error, answer.upper.error) / size, self.rtol)

    def stop(self, history: Sequence[Step[EnvelopeEstimates]]) -> str | None:
        if not self.has_settled(history):
            return None
        if self.method == "relative":
            return f"no bound is expected to move by more than {self.rtol:g} of itself"
        return f"the envelope is within rtol = {self.rtol:g} of its range"

    def _improvement_rates(
        self, mean: Float[np.ndarray, "m k"], std: Float[np.ndarray, "m k"]
    ) -> Float[np.ndarray, "2 m k"]:
        """The expected improvement of the lower and the upper bound, over `method`'s scale."""
        bounds = np.stack([mean.min(axis=0), mean.max(axis=0)])[:, None]
        size = _range(*bounds)
        if self.method == "relative":
            size = np.maximum(np.abs(bounds), _SMALL_BOUND * size)
        return expected_improvement(-np.abs(mean - bounds), std) / size


def _probes(box: Box, rng: np.random.Generator) -> Points:
    return box.place(box_points(_PROBES, len(box.low), rng))


def _range(lower: np.ndarray | float, upper: np.ndarray | float) -> np.ndarray:
    """Never zero, so that a constant curve has no error."""
    return (np.max(upper) - np.min(lower)) or np.abs(np.max(upper)) or np.ones(())


def _predict(model: CurveModel, x: Points) -> tuple[np.ndarray, np.ndarray]:
    prediction = jax.device_get(model.predict(x))
    return prediction.mean, np.sqrt(prediction.variance)


@compiled
def _slopes(
    model: CurveModel, x: Float[Array, "s d"], sign: Float[Array, " s"], position: Int[Array, " s"]
) -> tuple[Float[Array, " s"], Float[Array, "s d"]]:
    def signed(x: Float[Array, "s d"]) -> Float[Array, " s"]:
        return sign * model.predict(x).mean[jnp.arange(len(x)), position]

    values, pull_back = jax.vjp(signed, x)
    return values, pull_back(jnp.ones_like(values))[0]
