"""Makes a whole `Quantity` of one formula in an output's distribution.

A subclass says how its number follows from `Lines`, in JAX. The lines hold the model's values at
their nodes, so the formula's gradient in those values is its first-order error, Σᵢ wᵢ δg(xᵢ). From
that come the interval, the gain of a run, and the gradient in a design.

Like any line sampling it suits a region in one direction or two opposite ones. Others take more
lines, which an estimate adds until its sampling error is small.
"""

import abc
from dataclasses import astuple, dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.display import Displayed
from jaxuq.distributions.strata import Strata
from jaxuq.estimate import Estimate
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.parametric import FULL_STRATA, Nominals, ParametricInputs, Point
from jaxuq.integrals.measure import Measure
from jaxuq.interval_rules import rules
from jaxuq.model.host import CHUNK
from jaxuq.model.model import Model
from jaxuq.numerics.compiling import with_static
from jaxuq.numerics.plans import balanced_normal
from jaxuq.numerics.thinning import thinned
from jaxuq.quantities.linearisation import Linearisation, Response, Responses, Sampling, Term
from jaxuq.quantities.quantity import LEAST_RTOL, REFINED_EFFORT, CrashChance, Points, Quantity
from jaxuq.reliability.lines import LinePlan, Lines, line_strata, require_free, sample_lines
from jaxuq.reliability.region import CAUTION
from jaxuq.scoring.candidates import Candidates

# The lines of `value`.
_LINES = 256
# Those of a design search, which only have to locate the optimum, and the least in a stratum.
_SEARCH_LINES = 32
_LEAST_LINES = 8
# Nodes on each line: a tenth of a standard deviation apart, and half of one in a search.
_NODES = 151
_SEARCH_NODES = 31
# An estimate's sample grows fourfold as needed, up to this many times a search's.
_MOST_EFFORT = 32.0


@dataclass(frozen=True, repr=False)
class StatisticEstimates(Displayed):
    """The statistic with its interval: one number, or k for several outputs."""

    statistic: Estimate


class _Probe(NamedTuple):
    """The nodes of one output's lines, and the statistic if the output were shifted there.

    A first axis of three has the model as it is, the model lowered, and the model raised.
    """

    x: Points
    stds: Float[np.ndarray, " n"]
    values: Float[np.ndarray, " 3"]
    slopes: Float[np.ndarray, "3 n"]


class Statistic(Quantity[StatisticEstimates]):
    """One number from each output's distribution. A subclass is a frozen dataclass with an `of`."""

    allows_for_crashes: ClassVar[bool] = True

    @abc.abstractmethod
    def of(self, output: Lines) -> Float[Array, ""]:
        """The statistic, as a differentiable function of one output's distribution."""

    def value(self, model: Model, measure: Measure) -> Float[Array, "*k"]:
        require_free(measure, "distribution")
        by_output = _on_lines(model, measure, *line_strata(measure, _LINES, "a study"))
        return model.mixture.for_user(jnp.stack([self.of(lines) for lines in by_output]))

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> ParametricInputs:
        """Inputs that are all random are a design's, about the nominal point zero."""
        space = ParametricInputs(inputs)
        self.check(space, 1)
        return space

    def estimate(
        self,
        model: Model,
        context: ParametricInputs,
        rtol: float,
        chance: CrashChance | None = None,
    ) -> StatisticEstimates:
        origin = np.zeros(model.dim)
        found = [
            self.estimate_at(context, [Response(output)], origin, rtol, chance)
            for output in model.outputs()
        ]
        ends = np.hstack([astuple(each) for each in found])
        return StatisticEstimates(Estimate(*(ends if len(found) > 1 else ends[:, 0])))

    def candidates(
        self, model: Model, context: ParametricInputs, rng: np.random.Generator
    ) -> Candidates:
        """Each output's gains are relative to the size of its statistic."""
        found = []
        for output in model.outputs():
            probe = self._probe(context, Response(output), np.zeros(model.dim), None)
            x, gains = _gains(output, probe, rng)
            found.append((x, gains / (np.abs(probe.values).max() + np.finfo(float).tiny)))
        return Candidates(*map(np.concatenate, zip(*found, strict=True)))

    def relative_error(self, answer: StatisticEstimates) -> float:
        """A statistic of zero has none, so a region that the lines never met stops no study."""
        size = np.abs(answer.statistic.value)
        return float(np.max(answer.statistic.error / size)) if np.all(size > 0) else np.inf

    def check(self, space: ParametricInputs, output_count: int) -> None:
        if space.has_grids or not space.uncertain:
            raise ValueError(f"{type(self).__name__} needs something random, and no uq.grid.")

    def aim(
        self, space: ParametricInputs, responses: Responses, nominals: Nominals, effort: float
    ) -> Any:
        """The direction of the output's slope, at each nominal point and in each stratum."""
        plan = _plan(space, Sampling(effort))
        return plan.direction(responses[0].values(space.in_strata(nominals, plan.u[None, None])))

    def linearise(
        self, space: ParametricInputs, responses: Responses, nominals: Nominals, sampling: Sampling
    ) -> Linearisation:
        plan = _plan(space, sampling)
        x = space.in_strata(nominals, plan.nodes(sampling.aim))
        values, slopes = self._with_slopes(responses[0].values(x), space, plan)
        term = Term(0, x.reshape(len(x), -1, x.shape[-1]), slopes[:, None])
        return Linearisation(values[:, None], [term])

    def estimate_at(
        self,
        space: ParametricInputs,
        responses: Responses,
        nominal: Point,
        rtol: float,
        chance: CrashChance | None,
    ) -> Estimate:
        model = responses[0].model
        probe = self._probe(space, responses[0], nominal, chance)
        below, above = _model_errors(model, probe)
        effort = REFINED_EFFORT
        while True:
            found = self.refined(space, responses, nominal, effort)
            # A larger sample is worth its time only while its error is a fair part of the whole.
            wanted = max(max(rtol / 3, LEAST_RTOL) * abs(found.value[0]), max(below, above) / 2)
            if effort >= _MOST_EFFORT or not found.error[0] > wanted:
                break
            effort *= 4
        error = rules().skew_allowance * found.error + self._interpolation_error(
            space, responses, nominal
        )
        return Estimate(
            found.value, found.value - np.hypot(below, error), found.value + np.hypot(above, error)
        )

    def candidates_at(
        self,
        space: ParametricInputs,
        responses: Responses,
        nominal: Point,
        rng: np.random.Generator,
    ) -> Candidates:
        return _gains(responses[0].model, self._probe(space, responses[0], nominal, None), rng)

    def _probe(
        self,
        space: ParametricInputs,
        response: Response,
        nominal: Point,
        chance: CrashChance | None,
    ) -> _Probe:
        """The shifts are cautious errors of the model, and its whole range where runs crash."""
        sampling = Sampling(REFINED_EFFORT)
        plan = _plan(space, sampling)
        direction = self.aim(space, [response], nominal[None], sampling.effort)
        nodes = space.in_strata(nominal[None], plan.nodes(direction))[0]
        x = nodes.reshape(-1, len(space.inputs))
        medians, stds = (column[:, 0] for column in response.model.on_host().medians_and_stds(x))
        shifts = CAUTION * stds + (0 if chance is None else response.scale * chance(x))
        y = medians + np.outer([0, -1, 1], shifts)
        return _Probe(x, stds, *self._with_slopes(y.reshape(3, len(nodes), -1), space, plan))

    def _interpolation_error(
        self, space: ParametricInputs, responses: Responses, nominal: Point
    ) -> float:
        """What doubling the step between nodes changes: for a smooth output, thrice the error."""
        plan = _plan(space, Sampling(REFINED_EFFORT))
        direction = self.aim(space, responses, nominal[None], REFINED_EFFORT)
        found = []
        for each in (plan, LinePlan.of(plan.u, _NODES // 2 + 1, staggered=True)):
            y = responses[0].values(space.in_strata(nominal[None], each.nodes(direction)))
            found.append(self._with_slopes(y, space, each)[0][0])
        return abs(found[0] - found[1])

    def _with_slopes(
        self, y: Float[np.ndarray, "s strata m"], space: ParametricInputs, plan: LinePlan
    ) -> tuple[Float[np.ndarray, " s"], Float[np.ndarray, "s strata*m"]]:
        """The statistic of each of s outputs at a plan's nodes, and its gradient in them."""
        on_lines = y.reshape(*y.shape[:2], *plan.t.shape)
        values, slopes = jax.device_get(
            _differentiated(self, on_lines, space.strata.weights, plan.t)
        )
        return values, slopes.reshape(len(y), -1)


@with_static(3)
def _on_lines(model: Model, measure: Measure, strata: Strata, lines: int) -> list[Lines]:
    u = balanced_normal(lines, len(strata.sampled), np.random.default_rng(0))
    plan = LinePlan.of(u, _NODES, staggered=True)
    return [sample_lines(output, measure, strata, plan) for output in model.outputs()]


@with_static(0)
def _differentiated(
    statistic: Statistic,
    values: Float[Array, "s strata lines nodes"],
    weights: Float[Array, " strata"],
    t: Float[Array, "lines nodes"],
) -> tuple[Float[Array, " s"], Float[Array, "s strata lines nodes"]]:
    return jax.vmap(jax.value_and_grad(lambda y: statistic.of(Lines(y, weights, t))))(values)


def _plan(space: ParametricInputs, sampling: Sampling) -> LinePlan:
    strata = space.strata
    lines = strata.share(int(sampling.effort * _SEARCH_LINES), FULL_STRATA, _LEAST_LINES)
    u = balanced_normal(lines, len(strata.sampled), np.random.default_rng(sampling.seed))
    return LinePlan.of(u, _NODES if sampling.effort > 1 else _SEARCH_NODES, staggered=True)


def _model_errors(model: Model, probe: _Probe) -> tuple[float, float]:
    """How far the statistic may lie below and above, for all that the model knows."""
    rows, weights = thinned(probe.slopes[:1], probe.stds, CHUNK, np.random.default_rng(0))
    (functional,) = model.on_host().functionals(probe.x[rows], weights[0])
    error = model.coverage_factor * np.sqrt(functional.variance)
    # What the shifts change beyond the first order, as by a region that only they reach.
    first_order = np.array([-1, 1]) * CAUTION * (probe.slopes[0] @ probe.stds)
    hidden = rules().rival_regions * (probe.values[1:] - probe.values[0] - first_order)
    return error + max(-hidden.min(), 0), error + max(hidden.max(), 0)


def _gains(model: Model, probe: _Probe, rng: np.random.Generator) -> Candidates:
    """The nodes that count, or may, and what a run at each takes off the weighted stds of all."""
    sizes = np.abs(probe.slopes).mean(axis=0, keepdims=True)
    rows, weights = thinned(sizes, probe.stds, CHUNK, rng)
    (at_nodes,) = model.on_host().functionals(probe.x[rows])
    return Candidates(probe.x[rows], weights[0] @ at_nodes.std_reduction())
