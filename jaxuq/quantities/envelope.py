"""The least and greatest value of a curve at each of its positions, over interval inputs.

Each bound is found by a descent from the best of many points of the box. A run is rated by its
expected improvement of the envelope, summed over the positions ([Wei] Paper V, Section 4.3).
"""

from dataclasses import dataclass, field
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxuq.display import Displayed
from jaxuq.estimate import Estimate
from jaxuq.inputs.box import Box
from jaxuq.inputs.joint import Inputs
from jaxuq.model.field import FieldModel
from jaxuq.numerics.compiling import compiled
from jaxuq.numerics.descent import descend
from jaxuq.numerics.plans import box_points
from jaxuq.quantities.quantity import CrashChance, Points, Question
from jaxuq.scoring.candidates import Candidates
from jaxuq.scoring.improvement import expected_improvement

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
class CurveBounds(Question[EnvelopeEstimates]):
    """Asks for a curve's envelope. Its context is the inputs' box, and fixed points of that."""

    reason: ClassVar[str] = "the envelope is within rtol = {rtol:g} of its range"

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> tuple[Box, Points]:
        box = Box.of(inputs)
        return box, _probes(box, rng)

    def estimate(
        self,
        model: FieldModel,
        context: tuple[Box, Points],
        rtol: float,
        chance: CrashChance | None = None,
    ) -> EnvelopeEstimates:
        """Descend from each position's best probes, and take the bounds over all the points."""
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
            float(_improvement_rates(mean, std, of_each_bound=True).max()),
        )

    def candidates(
        self,
        model: FieldModel,
        context: tuple[Box, Points],
        rng: np.random.Generator,
        of_each_bound: bool = False,
    ) -> Candidates:
        """Improvements are relative to the envelope's whole range, or to each bound itself."""
        x = _probes(context[0], rng)
        rates = _improvement_rates(*_predict(model, x), of_each_bound)
        return Candidates(x, rates.sum(axis=2).max(axis=0))

    def relative_error(self, answer: EnvelopeEstimates) -> float:
        size = _range(answer.lower.value, answer.upper.value)
        return float(np.max(np.maximum(answer.lower.error, answer.upper.error) / size))


def _improvement_rates(
    mean: Float[np.ndarray, "m k"], std: Float[np.ndarray, "m k"], of_each_bound: bool
) -> Float[np.ndarray, "2 m k"]:
    """The expected improvement of the lower and the upper bound, over a scale."""
    bounds = np.stack([mean.min(axis=0), mean.max(axis=0)])[:, None]
    size = _range(*bounds)
    if of_each_bound:  # [Wei] Paper V, Eq. 26.
        size = np.maximum(np.abs(bounds), _SMALL_BOUND * size)
    return expected_improvement(-np.abs(mean - bounds), std) / size


def _probes(box: Box, rng: np.random.Generator) -> Points:
    return box.place(box_points(_PROBES, len(box.low), rng))


def _range(lower: np.ndarray | float, upper: np.ndarray | float) -> np.ndarray:
    """Never zero, so that a constant curve has no error."""
    return (np.max(upper) - np.min(lower)) or np.abs(np.max(upper)) or np.ones(())


def _predict(model: FieldModel, x: Points) -> tuple[np.ndarray, np.ndarray]:
    prediction = jax.device_get(model.predict(x))
    return prediction.mean, np.sqrt(prediction.variance)


@compiled
def _slopes(
    model: FieldModel, x: Float[Array, "s d"], sign: Float[Array, " s"], position: Int[Array, " s"]
) -> tuple[Float[Array, " s"], Float[Array, "s d"]]:
    """Return the signed curve at one position for each point, and its gradient, for `descend`."""

    def signed(x: Float[Array, "s d"]) -> Float[Array, " s"]:
        return sign * model.predict(x).mean[jnp.arange(len(x)), position]

    values, pull_back = jax.vjp(signed, x)
    return values, pull_back(jnp.ones_like(values))[0]
