"""An output's quantiles, and its mean beyond each: CVaR, or expected shortfall.

The mean beyond the quantile q is q + E max(y − q, 0) / P(y > q) (Rockafellar and Uryasev 2000). The
intervals come from an importance sample of the tail, and the derivatives from lines.
"""

from dataclasses import astuple, dataclass, field
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from jaxuq.checks import as_count
from jaxuq.display import Displayed, Sheet
from jaxuq.distributions.strata import Strata
from jaxuq.estimate import Estimate
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.parametric import Nominals, ParametricInputs, Point
from jaxuq.integrals.intervals import SMALL_MEAN
from jaxuq.integrals.measure import Measure
from jaxuq.interval_rules import rules
from jaxuq.model.model import Model
from jaxuq.numerics.compiling import with_static
from jaxuq.numerics.plans import balanced_normal
from jaxuq.quantities.linearisation import Linearisation, Responses, Sampling, joined_model
from jaxuq.quantities.quantity import LEAST_RTOL, CrashChance, Quantity, Seeded
from jaxuq.quantities.tail_sample import aim_sample, tail_by_sample
from jaxuq.reliability.lines import LinePlan, line_strata, sample_lines
from jaxuq.reliability.region import FIRST_POINTS
from jaxuq.reliability.tail_region import (
    TailRegion,
    TailSample,
    read_levels,
    side_and_mass,
    upper_tail,
)
from jaxuq.scoring.candidates import Candidates

# Each level of each output has a sample of its own.
_MOST_LEVELS = 20
# The default number of lines. It suits a tail in one direction, and the cost is in proportion.
TAIL_LINES = 256
# Nodes on each line, a tenth of a standard deviation apart.
_NODES = 151
# A level within this fraction of a step of the CDF is on that step, as 0.9 is for 1 − 0.1.
_ON_A_STEP = 1e-9
# The sample of an estimate grows fourfold as needed, up to this size.
_MOST_POINTS = 2**17


class OutputTail(Displayed, eqx.Module):
    """The quantile at each level, and the mean of the outputs beyond it (CVaR).

    Each has the shape of the levels, with a last axis of k for several outputs.
    """

    quantile: Float[Array, "*shape"]
    tail_mean: Float[Array, "*shape"]


@dataclass(frozen=True, repr=False)
class QuantileEstimates(Displayed):
    """The quantiles and tail means, shaped like `levels`, with a last axis for several outputs.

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


@dataclass(frozen=True)
class Quantiles(Quantity[QuantileEstimates]):
    """Each output's quantile and tail mean. A design sees the two, at one level.

    Attributes:
        levels: a probability, or several. Below one half the tail is the lower one.
        lines: how many lines `value` samples.
    """

    levels: Any
    lines: int = TAIL_LINES
    reason: ClassVar[str] = "the quantiles and tail means are within rtol = {rtol:g}"
    allows_for_crashes: ClassVar[bool] = True
    size: ClassVar[int] = 2

    def value(self, model: Model, measure: Measure) -> OutputTail:
        tails = np.array([side_and_mass(level) for level in np.ravel(self.levels)], float)
        strata, lines = line_strata(measure, self.lines, "uq.quantile_intervals")
        if len(strata) > 1:
            tails[:, 1] *= 1 + _ON_A_STEP * tails[:, 0]
        found = _by_lines(model, measure, strata, tails, -ndtri(tails[:, 1]), lines)
        shape = self._shape(model)
        return OutputTail(found[..., 0].reshape(shape), found[..., 1].reshape(shape))

    def estimate(
        self, model: Model, context: Seeded, rtol: float, chance: CrashChance | None = None
    ) -> QuantileEstimates:
        """Give each level of each output an importance sample of its own."""
        rng = context.generator(model)
        outputs = model.outputs()
        found = [
            [_ends(output, context.inputs, level, rtol, chance, rng) for output in outputs]
            for level in np.ravel(self.levels)
        ]
        # The axes become: the value and its ends, quantile and mean, levels, outputs.
        both = Estimate(*np.transpose(found, (2, 3, 0, 1)))
        sizes = np.maximum(np.abs(both.value), [_least_size(output) for output in outputs])
        shape = self._shape(model)
        quantile, tail_mean = (
            Estimate(*(np.reshape(end, shape) for end in (each.value, each.low, each.high)))
            for each in (both[0], both[1])
        )
        return QuantileEstimates(
            quantile, tail_mean, self.levels, float(np.max(both.error / sizes))
        )

    def candidates(self, model: Model, context: Seeded, rng: np.random.Generator) -> Candidates:
        """Rate runs in each tail by what they take off its two relative errors."""
        found = []
        for output in model.outputs():
            for level in np.ravel(self.levels):
                sample, x, gains = TailRegion(output, context.inputs, level, rng).gains()
                found.append((x, 1 / np.maximum(np.abs(sample.tail), _least_size(output)) @ gains))
        return Candidates(*map(np.concatenate, zip(*found, strict=True)))

    def relative_error(self, answer: QuantileEstimates) -> float:
        return answer._relative_error

    def least_known(self, answer: QuantileEstimates) -> str:
        return "the quantile or its tail mean"

    def check(self, space: ParametricInputs, output_count: int) -> None:
        if space.has_grids or not space.uncertain:
            raise ValueError("A design's quantile needs something random, and no uq.grid.")
        if np.ndim(self.levels):
            raise ValueError(f"level must be one number; got {self.levels!r}.")

    def aim(
        self, space: ParametricInputs, responses: Responses, nominals: Nominals, effort: float
    ) -> Any:
        return aim_sample(space, responses[0], self.levels, nominals, effort)

    def linearise(
        self, space: ParametricInputs, responses: Responses, nominals: Nominals, sampling: Sampling
    ) -> Linearisation:
        return tail_by_sample(space, responses[0], self.levels, nominals, sampling)

    def estimate_at(
        self,
        space: ParametricInputs,
        responses: Responses,
        nominal: Point,
        rtol: float,
        chance: CrashChance | None,
    ) -> Estimate:
        context = self.prepare(space.inputs_at(nominal), np.random.default_rng(0))
        found = self.estimate(joined_model(responses), context, rtol, chance)
        return Estimate(*np.transpose([astuple(found.quantile), astuple(found.tail_mean)]))

    def candidates_at(
        self,
        space: ParametricInputs,
        responses: Responses,
        nominal: Point,
        rng: np.random.Generator,
    ) -> Candidates:
        region = TailRegion(joined_model(responses), space.inputs_at(nominal), self.levels, rng)
        _, x, gains = region.gains()
        return Candidates(x, gains.mean(axis=0))

    def _shape(self, model: Model) -> tuple[int, ...]:
        return np.shape(self.levels) + (model.output_count,) * (model.output_count > 1)


def few_levels(levels: object) -> float | tuple[float, ...]:
    """A user's levels, checked, and few enough for each to have an importance sample."""
    found = read_levels(levels)
    as_count(found.size, "The number of levels", most=_MOST_LEVELS)
    return tuple(found.tolist()) if found.ndim else float(found)


@with_static(5)
def _by_lines(
    model: Model,
    measure: Measure,
    strata: Strata,
    tails: Float[Array, "levels 2"],
    distances: Float[Array, " levels"],
    lines: int,
) -> Float[Array, "levels k 2"]:
    """Return the quantile and the tail mean at each level, for each output.

    Each of `tails` is a side and a probability. `distances` are those of a normal's quantile.
    """
    u = balanced_normal(lines, len(strata.sampled), np.random.default_rng(0))
    plan = LinePlan.of(u, _NODES, staggered=True)

    def of_level(output: Model, item: tuple[Array, Array]) -> Float[Array, " 2"]:
        (side, mass), distance = item
        signed = sample_lines(output, measure, strata, plan, side, distance)
        level = signed.exceeded_with(mass)
        excess = signed.expectation(lambda y: jnp.maximum(y - level, 0))
        return side * jnp.stack([level, level + excess / mass])

    by_output = [jax.lax.map(partial(of_level, o), (tails, distances)) for o in model.outputs()]
    return jnp.stack(by_output, axis=1)


def _ends(
    model: Model,
    inputs: Inputs,
    level: float,
    rtol: float,
    chance: CrashChance | None,
    rng: np.random.Generator,
) -> Float[np.ndarray, "3 2"]:
    """The value, the low end and the high end, of one output's quantile and tail mean."""
    region = TailRegion(model, inputs, level, rng)
    sample = region.sample(FIRST_POINTS)
    inward, outward = _model_errors(model, sample, rng)
    size = np.maximum(np.abs(sample.tail), _least_size(model))
    # A larger sample is worth its time only while its error is a fair part of the whole.
    wanted = np.maximum(max(rtol / 3, LEAST_RTOL) * size, outward / 2)
    while np.any(sample.sampling_errors > wanted) and len(sample.x) < _MOST_POINTS:
        sample = region.sample(4 * len(sample.x))
    value = sample.tail
    inward, outward = np.hypot([inward, outward], sample.sampling_errors)
    if chance is not None:  # What crashes may be in the tail or not, as far as anyone knows.
        known = sample.weights * (1 - chance(sample.x))
        left = max(sample.mass - np.sum(sample.weights - known), sample.mass / FIRST_POINTS)
        inward += np.maximum(value - upper_tail(sample.means, known, sample.mass), 0)
        outward += np.maximum(upper_tail(sample.means, known, left) - value, 0)
    ends = region.side * np.array([value - inward, value + outward])
    return np.vstack([region.side * value, np.sort(ends, axis=0)])


def _least_size(model: Model) -> float:
    """The error of a value near zero is judged against this instead."""
    return SMALL_MEAN * float(np.std(np.asarray(model.y))) + np.finfo(float).tiny


def _model_errors(
    model: Model, sample: TailSample, rng: np.random.Generator
) -> Float[np.ndarray, "2 2"]:
    """How far the quantile and the tail mean may lie towards the bulk, and away from it."""
    x, slopes = sample.where_unsure(rng)
    (functional,) = model.on_host().functionals(x, slopes)
    error = model.coverage_factor * np.sqrt(functional.variance)
    hidden = np.maximum(sample.cautious_tail() - sample.tail, 0)
    return np.array([error, error + rules().rival_regions * hidden])
