"""The best design under constraints: optax descends from several starts, and SLSQP ends."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, Int
from scipy.optimize import minimize, nnls

from jaxuq.checks import Numbers
from jaxuq.design.landscape import Landscape
from jaxuq.design.space import DesignMoments, DesignSpace
from jaxuq.gp.padding import pad_rows
from jaxuq.model.model import Model
from jaxuq.numerics.minimise import minimise
from jaxuq.numerics.plans import sobol_points

Function = Callable[[DesignMoments], Any]
Functions = tuple[Function, ...]  # The objective, then the constraints.
Constraints = Mapping[str, Function] | Sequence[Function]
# Sobol designs that set the costs' scales and supply the starts. More miss fewer basins.
_PROBES = 48
# Local searches, since the objective may have several minima. Each costs a full descent.
_STARTS = 3
# Starts differ by this fraction of the box in some variable, so as to lie in different basins.
_APART = 0.2
# Designs are evaluated in batches of one size, so that one compilation serves any number.
_BATCH = 4
# Of squared violations, in scaled costs. It is mild to keep the descent well conditioned, and SLSQP
# removes the violation that remains.
_PENALTY = 30.0
# A scaled violation below this is the optimiser's own error, and counts as none.
_SLACK = 1e-3
# Of violations themselves, when designs are ranked. It should exceed a usual scaled multiplier.
_EXACT_PENALTY = 3.0
# After a move of less than this fraction of the box, matching again changes nothing.
_SMALL_MOVE = 2e-3
# The optimiser's first step is of unit length, and must stay in the basin.
_STEPS_PER_RADIAN = 5.0


class Evaluation(NamedTuple):
    """A design's `costs`: the objective and each constraint's violation, at their worst.

    `slopes` are in each output's mean and variance, whose values are `moments`.
    """

    design: Float[Numbers, "*s v"]
    costs: Float[Numbers, "*s f"]
    worst: Int[Numbers, "*s f"]
    moments: Float[Numbers, "*s f 2 k"]
    slopes: Float[Numbers, "*s f 2 k"]


class Optimum(NamedTuple):
    """`multipliers` are the weights of the costs in the Lagrangian; the objective's is one."""

    evaluation: Evaluation
    multipliers: Float[np.ndarray, " f"]


class DesignSearch:
    """Minimises the objective under the constraints, on a model's `Landscape`.

    Each cost is divided by its spread over the probes, so that one set of tolerances serves all.
    """

    def __init__(
        self, space: DesignSpace, model: Model, functions: Functions, rng: np.random.Generator
    ) -> None:
        self.space = space
        self.model = model
        self._functions = functions
        self._landscape = Landscape.of(space, model)
        self.low = space.low
        self.high = space.high
        self.probes = self.evaluate(
            self.low + sobol_points(_PROBES, len(self.low), rng) * (self.high - self.low)
        )
        if not np.isfinite(self.probes.costs).any(axis=0).all():
            raise ValueError("The objective or a constraint is not finite at any design.")
        costs = np.where(np.isfinite(self.probes.costs), self.probes.costs, np.nan)
        spread = np.ptp(np.nanquantile(costs, [0.1, 0.7], axis=0), axis=0)
        self.scales = np.where(spread > 0, spread, np.nanmax(np.abs(costs), axis=0) + 1e-300)

    def evaluate(self, designs: Float[np.ndarray, "s v"]) -> Evaluation:
        padded = pad_rows(designs, len(designs) + -len(designs) % _BATCH, "edge")
        batches = np.split(padded, len(padded) // _BATCH)
        results = jax.device_get(
            [_evaluate_batch(self._functions, self._landscape, b) for b in batches]
        )
        return Evaluation(
            *(np.concatenate(part)[: len(designs)] for part in zip(*results, strict=True))
        )

    def is_met(self, costs: Float[np.ndarray, "*s f"]) -> Bool[np.ndarray, "*s f"]:
        """A violation within the slack is the optimiser's round-off."""
        return costs <= _SLACK * self.scales

    def penalties(
        self, multipliers: Float[np.ndarray, " f"] | float = 0.0
    ) -> Float[np.ndarray, " f"]:
        """The costs' weights in an exact penalty function: at least twice the multipliers."""
        return np.append(
            1, np.maximum(2 * multipliers, _EXACT_PENALTY * self.scales[0] / self.scales)[1:]
        )

    def optima(
        self,
        weights: np.ndarray | None = None,
        allowed: np.ndarray | float = 0.0,
        exact: bool = True,
    ) -> list[Optimum]:
        """Local optima, the best first. If `exact`, that one rests on the closed-form moments.

        The objective is `weights` · costs, by default the first cost alone. Each constraint's
        cost may be up to `allowed`.
        """
        weights = np.eye(len(self.scales))[0] if weights is None else weights
        allowed = np.append(np.inf, np.broadcast_to(allowed, weights.shape)[1:]) / self.scales

        def merit(costs: np.ndarray, factor: float) -> Any:
            scaled = np.nan_to_num(costs / self.scales, nan=1e100, posinf=1e100)
            return scaled @ weights + factor * np.maximum(scaled - allowed - _SLACK, 0).sum(axis=-1)

        starts: list[np.ndarray] = []
        for design in self.probes.design[merit(self.probes.costs, _EXACT_PENALTY).argsort()]:
            unit = (design - self.low) / (self.high - self.low)
            if len(starts) < _STARTS and all(
                np.abs(unit - start).max() > _APART for start in starts
            ):
                starts.append(unit)
        found = [self._solve(start, weights, allowed) for start in starts]
        found.sort(key=lambda optimum: merit(optimum.evaluation.costs, 1e3))
        for _ in range(2 * exact):
            design = found[0].evaluation.design
            self._landscape = self._landscape.matching(self.model, design)
            unit = np.clip((design - self.low) / (self.high - self.low), 1e-4, 1 - 1e-4)
            found[0] = self._solve(unit, weights, allowed)
            if np.all(
                np.abs(found[0].evaluation.design - design) < _SMALL_MOVE * (self.high - self.low)
            ):
                break
        return found

    def _solve(self, unit: np.ndarray, weights: np.ndarray, allowed: np.ndarray) -> Optimum:
        terms = self.scales, weights, np.minimum(allowed, 1e100)
        unit = np.asarray(_descend(self._functions, self._landscape, unit, *terms))
        multipliers = weights
        if (capped := np.isfinite(allowed)).any():
            unit, multipliers = self._meet_constraints(unit, weights, allowed, capped)
        evaluation = self.evaluate(self.low + unit[None] * (self.high - self.low))
        return Optimum(
            Evaluation(*(part[0] for part in evaluation)),
            multipliers * self.scales[0] / self.scales,
        )

    def _meet_constraints(
        self, start: np.ndarray, weights: np.ndarray, allowed: np.ndarray, capped: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The design that SLSQP reaches from `start`, and its Lagrange multipliers."""

        @cache
        def linearised(*unit: float) -> Float[np.ndarray, "f 1+v"]:
            found = _linearise(self._functions, self._landscape, np.array(unit))
            return np.asarray(found) / self.scales[:, None]

        def objective(unit: Any) -> Any:
            return weights @ linearised(*unit)[:, 0]

        def violation(unit: np.ndarray) -> float:
            return np.maximum(linearised(*unit)[:, 0] - allowed, 0).sum()

        margins: Any = {
            "type": "ineq",
            "fun": lambda unit: (allowed - linearised(*unit)[:, 0])[capped],
            "jac": lambda unit: -linearised(*unit)[capped, 1:],
        }
        settings: Any = {
            "jac": lambda unit: weights @ linearised(*unit)[:, 1:],
            "method": "SLSQP",
            "bounds": [(0, 1)] * len(start),
            "constraints": [margins],
            "options": {"maxiter": 20, "ftol": 1e-6},
        }
        unit = minimize(objective, start, **settings).x.clip(0, 1)
        unit = unit if violation(unit) <= violation(start) + _SLACK else start
        costs = linearised(*unit)[:, 0]
        slopes = np.nan_to_num(linearised(*unit)[:, 1:])
        active = costs > allowed - _SLACK
        free = np.abs(unit - 0.5) < 0.4999
        multipliers = weights.copy()
        if active.any() and free.any():
            multipliers[active] += nnls(slopes[active][:, free].T, -weights @ slopes[:, free])[0]
        return unit, multipliers


def by_name(constraints: Constraints) -> dict[Any, Function]:
    if callable(constraints):
        raise TypeError("constraints must be a list or a dictionary of functions.")
    return dict(constraints if isinstance(constraints, Mapping) else enumerate(constraints))


def as_functions(objectives: Functions, constraints: Constraints) -> Functions:
    functions = *objectives, *by_name(constraints).values()
    if not all(map(callable, functions)):
        raise TypeError("objective and each of constraints must be a function of the moments.")
    return functions


def _costs(functions: Functions, m: DesignMoments) -> Float[Array, " f"]:
    values = [jnp.asarray(function(m), dtype=float) for function in functions]
    if any(value.shape for value in values):
        raise ValueError(
            "The objective and each constraint must give one number. With several outputs, pick "
            "one, as in m.mean[0]."
        )
    return jnp.stack([values[0], *(-margin for margin in values[1:])])


@lru_cache(maxsize=8)
def try_out(functions: Functions, names: tuple[str, ...], shape: tuple[int, ...]) -> None:
    """Raise whatever the functions would for outputs of this shape, without a model."""

    def costs(moment: Array) -> Float[Array, " f"]:
        design = dict.fromkeys(names, moment.sum())
        return _costs(functions, DesignMoments(moment, moment, design, lambda: moment))

    jax.eval_shape(costs, np.ones(shape))


def _by_scenario(
    functions: Functions, landscape: Landscape, design: Float[Array, " v"]
) -> tuple[Float[Array, "a f"], Float[Array, "a 2 *k"]]:
    def in_scenario(moments: Float[Array, "2 *k"], scenario: Array) -> Float[Array, " f"]:
        failure = partial(landscape.failure_probability, design, scenario)
        return _costs(
            functions, DesignMoments(moments[0], moments[1], landscape.space.named(design), failure)
        )

    moments = landscape.moments(design)
    return jax.vmap(in_scenario)(moments, landscape.space.scenarios), moments


@partial(jax.jit, static_argnums=0)
def _evaluate_batch(
    functions: Functions, landscape: Landscape, designs: Float[Array, "s v"]
) -> Evaluation:
    return jax.lax.map(partial(_evaluate, functions, landscape), designs)


def _evaluate(functions: Functions, landscape: Landscape, design: Float[Array, " v"]) -> Evaluation:
    costs, moments = _by_scenario(functions, landscape, design)
    worst = costs.argmax(axis=0)

    def as_if_normal(at_worst: Float[Array, "2 *k"]) -> Float[Array, " f"]:
        """With pf ≈ Φ(−mean / std), which is near enough for the costs' slopes."""
        m = DesignMoments(
            at_worst[0],
            at_worst[1],
            landscape.space.named(design),
            lambda: ndtr(-at_worst[0] / at_worst[1] ** 0.5),
        )
        return _costs(functions, m)

    rows = jnp.arange(len(functions))
    shape = (len(functions), 2, -1)
    slopes = jnp.nan_to_num(
        jax.vmap(jax.jacfwd(as_if_normal))(moments[worst])[rows, rows], posinf=0, neginf=0
    )
    return Evaluation(
        design, costs.max(axis=0), worst, moments[worst].reshape(shape), slopes.reshape(shape)
    )


def _worst_costs(
    functions: Functions, landscape: Landscape, unit: Float[Array, " v"]
) -> Float[Array, " f"]:
    low = landscape.space.low
    high = landscape.space.high
    return _by_scenario(functions, landscape, low + unit * (high - low))[0].max(axis=0)


@partial(jax.jit, static_argnums=0)
def _linearise(
    functions: Functions, landscape: Landscape, unit: Float[Array, " v"]
) -> Float[Array, "f 1+v"]:
    costs, push = jax.linearize(partial(_worst_costs, functions, landscape), unit)
    return jnp.column_stack([costs, jax.vmap(push)(jnp.eye(len(unit))).T])


@partial(jax.jit, static_argnums=0)
def _descend(
    functions: Functions,
    landscape: Landscape,
    start: Float[Array, " v"],
    scales: Float[Array, " f"],
    weights: Float[Array, " f"],
    allowed: Float[Array, " f"],
) -> Float[Array, " v"]:
    """Under a penalty, in angles whose sines keep the design within its unit box."""

    def unit_at(v: Float[Array, " v"]) -> Float[Array, " v"]:
        return (1 + jnp.sin(v / _STEPS_PER_RADIAN)) / 2

    def penalised(v: Float[Array, " v"]) -> Float[Array, ""]:
        costs = _worst_costs(functions, landscape, unit_at(v)) / scales
        excess = jnp.maximum(costs - allowed, 0)
        return weights @ costs + _PENALTY / 2 * excess @ excess

    first = _STEPS_PER_RADIAN * jnp.arcsin(2 * start - 1)
    return unit_at(minimise(penalised, first, 1e-7, 15 if len(functions) > 1 else 40).point)
