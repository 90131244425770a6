"""Bounds on the mean and the variance over interval and fuzzy inputs, at each α-cut.

The integrator gives the moments as functions of those inputs ([Hybrid] Eqs. 34 and 41), and
`extremes.py` searches each cut for their least and greatest values.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.checks import (
    Numbers,
    array_module,
    as_count,
    as_floats,
    as_generator,
    is_concrete,
    require_constant,
)
from jaxuq.display import Displayed, Sheet, draw
from jaxuq.estimate import Estimate, TracedEstimate
from jaxuq.inputs.joint import Inputs, require_kinds
from jaxuq.inputs.ranges import Fuzzy, Interval
from jaxuq.inputs.samples import WeightedSample
from jaxuq.integrals.integrator import HeldMoments, integrator
from jaxuq.integrals.intervals import SMALL_MEAN, MomentEstimates, mean_size, variance_size
from jaxuq.integrals.lookahead import candidate_pool
from jaxuq.integrals.measure import Measure
from jaxuq.model.model import Model, columns_in, require_model
from jaxuq.quantities.extremes import OBJECTIVES, Cuts, Extremes
from jaxuq.quantities.quantity import CrashChance, Question, worst_of
from jaxuq.scoring.candidates import Candidates
from jaxuq.scoring.improvement import expected_improvement
from jaxuq.tracing import differentiable_once, held_constant

# The support, the core and three cuts between: enough to draw a membership function.
ALPHAS = (0.0, 0.25, 0.5, 0.75, 1.0)
# Steps of 0.01. Every cut has its own searches, so the cost grows with their number.
_MOST_ALPHAS = 101
# For the variance's interval. Half the usual sample, since it is redone at every bound and cut.
_SAMPLE_POINTS = 256


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class BoundEstimates(Displayed):
    """The least and greatest mean and variance, each with one entry per α-cut.

    Attributes:
        alphas: the membership levels.
        mean_lower, mean_upper, variance_lower, variance_upper: the bounds, with their intervals.
        attained_at: for each of those names, the interval and fuzzy inputs' values there.
    """

    alphas: Float[np.ndarray, " alphas"]
    mean_lower: Estimate
    mean_upper: Estimate
    variance_lower: Estimate
    variance_upper: Estimate
    attained_at: dict[str, dict[str, np.ndarray]] = field(repr=False)
    # For the stop of "aei": the mean's standard error at its bounds, and its largest AEI.
    _aei: Float[np.ndarray, "2 *k"] = field(repr=False)

    def plot(self, *, quantity: str = "mean", output: int = 0, ax: Any = None) -> Any:
        """Draw the membership of the "mean" or the "variance". Returns the matplotlib axes."""
        return draw("membership", self, ax, quantity=quantity, output=output)

    def _sheet(self) -> Sheet:
        rows = [
            [alpha, *(getattr(self, name)[i] for name in BOUND_NAMES)]
            for i, alpha in enumerate(self.alphas)
        ]
        return Sheet("", ["α", *BOUND_NAMES], rows)


# In the order of `OBJECTIVES`.
BOUND_NAMES = ("mean_lower", "mean_upper", "variance_lower", "variance_upper")


class BoundsContext(NamedTuple):
    """The α-cuts, a `sample` that sizes the variances' errors, and a `pool` of candidates."""

    inputs: Inputs
    cuts: Cuts
    sample: WeightedSample
    pool: Float[np.ndarray, "m d"]

    def measure(self, model: Model) -> Measure:
        return _over_random(model, self.inputs, self.cuts)

    def search(self, model: Model) -> tuple[HeldMoments, Extremes]:
        """The moments of a model of one output, and where in each cut they are extreme."""
        measure = self.measure(model)
        measure.require_moments(model)
        moments = integrator(model, measure).held()
        return moments, Extremes.search(moments, self.cuts)


@dataclass(frozen=True)
class BoundsOfMoments(Question[BoundEstimates]):
    """The least and greatest mean and variance of each output, at the membership `alphas`."""

    alphas: Sequence[float]
    reason: ClassVar[str] = "every bound is within rtol = {rtol:g}"

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> BoundsContext:
        cuts = Cuts.of(inputs, np.array(self.alphas), rng)
        sample = WeightedSample.over(inputs, _SAMPLE_POINTS, rng)
        return BoundsContext(inputs, cuts, sample, candidate_pool(inputs, rng))

    def estimate(
        self, model: Model, context: BoundsContext, rtol: float, chance: CrashChance | None = None
    ) -> BoundEstimates:
        """Bound each output on its own. Several outputs are stacked along a last axis."""
        by_output = [_bounds(output, context) for output in model.outputs()]
        return _joined(by_output, self.alphas, context.cuts, Estimate)

    def candidates(
        self, model: Model, context: BoundsContext, rng: np.random.Generator
    ) -> Candidates:
        """Rate runs by how much they narrow the moments wherever a bound is, or may be."""
        searches = [context.search(output)[1] for output in model.outputs()]
        anchors, weights = zip(*map(_targets, searches), strict=True)
        over_random = integrator(model, context.measure(model))
        return Candidates(*over_random.held_gains(context.pool, anchors, weights, rng))

    def relative_error(self, answer: BoundEstimates) -> float:
        return float(np.max(list(_relative_errors(answer).values())))

    def least_known(self, answer: BoundEstimates) -> str:
        return worst_of({name: each.max(axis=0) for name, each in _relative_errors(answer).items()})


def _relative_errors(answer: BoundEstimates) -> dict[str, Float[np.ndarray, "alphas *k"]]:
    """A bound near zero is judged against the greatest spread that the output can have."""
    width = answer.mean_upper.value - answer.mean_lower.value
    largest = variance_size(MomentEstimates(answer.mean_upper, answer.variance_upper))
    errors = {}
    for end, mean, variance in (
        ("lower", answer.mean_lower, answer.variance_lower),
        ("upper", answer.mean_upper, answer.variance_upper),
    ):
        size = mean_size(MomentEstimates(mean, answer.variance_upper))
        errors[f"mean's {end} bound"] = mean.error / np.maximum(size, SMALL_MEAN * width)
        size = np.maximum(variance.value, SMALL_MEAN * largest)
        errors[f"variance's {end} bound"] = variance.error / size
    return errors


def moment_bounds(
    model: Model, inputs: Inputs, *, alphas: Sequence[float] = ALPHAS
) -> BoundEstimates:
    """What `goals.MomentBounds` reports, for a model that you already have.

    It works under `jit`, `vmap` and `grad`, in the model and in the inputs, the ends of intervals
    included. There each bound has a `value` with first derivatives, and an interval that is
    infinite, since intervals are computed on the host. `attained_at` counts as a constant.

    Args:
        model: from `uq.fit`.
        inputs: random, interval and fuzzy.
        alphas: the membership levels, from 0 to 1.

    Returns:
        `mean_lower`, `mean_upper`, `variance_lower` and `variance_upper`, each with an entry for
        each of `alphas`, and the inputs that they are `attained_at`.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = inputs.design(30)
        >>> model = uq.fit(x, x[:, 0] + x[:, 1], inputs=inputs)
        >>> bounds = uq.moment_bounds(model, inputs.replace({"b": uq.interval(0, 1)}), alphas=[0])
        >>> print(bounds.mean_lower.value.round(2), bounds.mean_upper.value.round(2))  # 1 + b
        [1.] [2.]
    """
    require_model(model)
    in_order = inputs.reordered(columns_in(model, inputs))
    require_kinds(in_order, "uq.moment_bounds", Interval, Fuzzy)
    bounds = BoundsOfMoments(read_alphas(alphas))
    if is_concrete(model, inputs):
        with jax.core.eval_context():
            return bounds.estimate(model, bounds.prepare(in_order, as_generator(0)), rtol=0.0)
    model, in_order = differentiable_once((model, in_order), "moment_bounds")
    cuts = Cuts.of(in_order, np.array(bounds.alphas), as_generator(0))
    by_output = [_traced_bounds(output, in_order, cuts) for output in model.outputs()]
    return _joined(by_output, bounds.alphas, cuts, TracedEstimate)


def read_alphas(alphas: Any) -> tuple[float, ...]:
    """Check a user's membership levels."""
    require_constant(alphas, "alphas")
    values = np.atleast_1d(as_floats(alphas, "alphas"))
    if values.ndim > 1 or not np.all((values >= 0) & (values <= 1)):
        raise ValueError(f"alphas must be a list of numbers from 0 to 1; got {alphas}.")
    as_count(len(values), "The number of alphas", most=_MOST_ALPHAS)
    return tuple(values.tolist())


class _OfOutput(NamedTuple):
    """The four bounds with their intervals, where they lie, and the terms of AEI's stop."""

    bounds: Float[Numbers, "4 3 alphas"]
    places: Float[Numbers, "4 h alphas"]
    aei: Float[Numbers, " 2"]


def _joined(
    by_output: list[_OfOutput], alphas: Sequence[float], cuts: Cuts, kind: type[Estimate]
) -> BoundEstimates:
    found = by_output[0]
    if len(by_output) > 1:
        found = jax.tree.map(lambda *parts: array_module(parts).stack(parts, -1), *by_output)
    attained_at = {
        bound: dict(zip(cuts.names, place, strict=True))
        for bound, place in zip(BOUND_NAMES, found.places, strict=True)
    }
    lower, upper, least, most = (kind(*bound) for bound in found.bounds)
    return BoundEstimates(np.array(alphas), lower, upper, least, most, attained_at, found.aei)


def _bounds(model: Model, context: BoundsContext) -> _OfOutput:
    """Every cut takes its bounds from all the points inside it, so they nest."""
    moments, extremes = context.search(model)
    points = extremes.anchors()
    found = moments.estimates(points, context.sample)
    outside = ~context.cuts.contain(points)
    bounds = []
    places = []
    for objective in OBJECTIVES:
        moment = found.mean if objective[0] else found.variance
        sign = objective.sum()
        ends = sign * np.stack([moment.value, moment.low, moment.high])
        ends = np.where(outside, np.inf, ends[:, None])
        bounds.append(sign * ends.min(axis=-1))
        places.append(points[ends[0].argmin(axis=-1)].T)
    at_bounds = slice(2 * len(outside))
    variation = (found.mean.error / model.coverage_factor / mean_size(found))[at_bounds].max()
    aei = mean_improvement(extremes.at_probes).max() / np.max(mean_size(found))
    return _OfOutput(np.array(bounds), np.array(places), np.array([variation, aei]))


def _traced_bounds(model: Model, inputs: Inputs, cuts: Cuts) -> _OfOutput:
    """An extreme changes as the moment does at its place (Danskin), so no derivative searches."""
    measure = _over_random(model, inputs, cuts)
    measure.require_moments(model)
    moments = integrator(*held_constant((model, measure))).held()
    points = jnp.vstack(list(Extremes.search(moments, held_constant(cuts)).points))
    merit = OBJECTIVES @ moments.summary(points)[:2]
    places = points[jnp.where(cuts.contain(points)[None], merit[:, None], np.inf).argmin(axis=-1)]

    def at_place(values: Float[Array, " h"]) -> Float[Array, " 2"]:
        found = integrator(model, measure.holding(values)).moments()
        return jnp.stack([found.mean, found.variance])

    both = jax.lax.map(at_place, cuts.following(places).reshape(points.shape))
    values = jnp.einsum("bam,bm->ba", both.reshape(*places.shape[:2], 2), abs(OBJECTIVES))
    unknown = jnp.full_like(values, np.inf)
    bounds = jnp.stack([values, -unknown, unknown], axis=1)
    return _OfOutput(bounds, places.swapaxes(1, 2), np.full(2, np.inf))


def _over_random(model: Model, inputs: Inputs, cuts: Cuts) -> Measure:
    return Measure.read(model, inputs, dict.fromkeys(cuts.names, 0.0))


def _targets(extremes: Extremes) -> tuple[np.ndarray, np.ndarray]:
    """The points where the moments matter, and the weights of their squared errors there."""
    mean, variance, _ = extremes.at_probes
    sizes = np.array([variance.max() + np.ptp(mean) ** 2 / 4, variance.max() ** 2])
    weights = np.divide(1, sizes, out=np.zeros(2), where=sizes > 0)[:, None]
    anchors = extremes.anchors()
    # The anchors are the mean's two bounds, the variance's two, and the mean's two contenders.
    of_mean = np.array([1, 1, 0, 0, 0.5, 0.5])
    which = np.stack([of_mean, of_mean == 0]).repeat(len(anchors) // len(of_mean), axis=1)
    return anchors, weights * which


def mean_improvement(at_probes: Float[np.ndarray, "3 m"]) -> Float[np.ndarray, " m"]:
    """At each probe, the larger AEI of the mean's two bounds ([Hybrid] Eqs. 53 and 54)."""
    mean, _, std = at_probes
    improvements = (expected_improvement(m[np.argmin(m + std)] - m, std) for m in (mean, -mean))
    return np.maximum(*improvements)
