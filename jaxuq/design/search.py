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
_PROBES = 48
_STARTS = 3
_APART = 0.2
_RATED_AT_ONCE = 4
_PENALTY = 30.0
_SLACK = 1e-3
_EXACT_PENALTY = 3.0
_STILL = 2e-3  # After a move of this share of the box, matching again changes nothing.
_STEPS_PER_RADIAN = 5.0  # The optimiser's first step is of unit length, and must stay in the basin.


class Rated(NamedTuple):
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

    rated: Rated
    multipliers: Float[np.ndarray, " f"]


class DesignSearch:
    """Costs are scaled by their spread over the probes."""

    def __init__(
        self, space: DesignSpace, model: Model, functions: Functions, rng: np.random.Generator
    ) -> None:
        self.space = space
        self.model = model
        self._functions = functions
        self._landscape = Landscape.of(space, model)
        self.low = space.low
        self.high = space.high
        self.probes = self.rate(
            self.low + sobol_points(_PROBES, len(self.low), rng) * (self.high - self.low)
        )
        if not np.isfinite(self.probes.costs).any(axis=0).all():
            raise ValueError("The objective or a constraint is not finite at any design.")
        costs = np.where(np.isfinite(self.probes.costs), self.probes.costs, np.nan)
        spread = np.ptp(np.nanquantile(costs, [0.1, 0.7], axis=0), axis=0)
        self.scales = np.where(spread > 0, spread, np.nanmax(np.abs(costs), axis=0) + 1e-300)

    def rate(self, designs: Float[np.ndarray, "s v"]) -> Rated:
        padded = pad_rows(designs, len(designs) + -len(designs) % _RATED_AT_ONCE, "edge")
        batches = np.split(padded, len(padded) // _RATED_AT_ONCE)
        each = jax.device_get([_rate_each(self._functions, self._landscape, b) for b in batches])
        return Rated(*(np.concatenate(part)[: len(designs)] for part in zip(*each, strict=True)))

    def is_met(self, costs: Float[np.ndarray, "*s f"]) -> Bool[np.ndarray, "*s f"]:
        """A violation within the slack is the optimiser's round-off."""
        return costs <= _SLACK * self.scales

    def penalties(
        self, multipliers: Float[np.ndarray, " f"] | float = 0.0
    ) -> Float[np.ndarray, " f"]:
        """Prices at which no violation pays."""
        return np.append(
            1, np.maximum(2 * multipliers, _EXACT_PENALTY * self.scales[0] / self.scales)[1:]
        )

    def optima(
        self, aim: np.ndarray | None = None, allowed: np.ndarray | float = 0.0, exact: bool = True
    ) -> list[Optimum]:
        """Local optima, the best first. If `exact`, that one rests on the closed-form moments.

        `aim` weighs the costs into the objective, which is by default the first. Each constraint's
        cost may be up to `allowed`.
        """
        aim = np.eye(len(self.scales))[0] if aim is None else aim
        allowed = np.append(np.inf, np.broadcast_to(allowed, aim.shape)[1:]) / self.scales

        def merit(costs: np.ndarray, penalty: float) -> Any:
            scaled = np.nan_to_num(costs / self.scales, nan=1e100, posinf=1e100)
            return scaled @ aim + penalty * np.maximum(scaled - allowed - _SLACK, 0).sum(axis=-1)

        starts: list[np.ndarray] = []
        for design in self.probes.design[merit(self.probes.costs, _EXACT_PENALTY).argsort()]:
            unit = (design - self.low) / (self.high - self.low)
            if len(starts) < _STARTS and all(
                np.abs(unit - start).max() > _APART for start in starts
            ):
                starts.append(unit)
        found = [self._solve(start, aim, allowed) for start in starts]
        found.sort(key=lambda optimum: merit(optimum.rated.costs, 1e3))
        for _ in range(2 * exact):
            design = found[0].rated.design
            self._landscape = self._landscape.matching(self.model, design)
            unit = np.clip((design - self.low) / (self.high - self.low), 1e-4, 1 - 1e-4)
            found[0] = self._solve(unit, aim, allowed)
            if np.all(np.abs(found[0].rated.design - design) < _STILL * (self.high - self.low)):
                break
        return found

    def _solve(self, unit: np.ndarray, aim: np.ndarray, allowed: np.ndarray) -> Optimum:
        terms = self.scales, aim, np.minimum(allowed, 1e100)
        unit = np.asarray(_descend(self._functions, self._landscape, unit, *terms))
        multipliers = aim
        if (capped := np.isfinite(allowed)).any():
            unit, multipliers = self._meet_constraints(unit, aim, allowed, capped)
        rated = self.rate(self.low + unit[None] * (self.high - self.low))
        return Optimum(
            Rated(*(part[0] for part in rated)), multipliers * self.scales[0] / self.scales
        )

    def _meet_constraints(
        self, start: np.ndarray, aim: np.ndarray, allowed: np.ndarray, capped: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """SLSQP ends in ten steps what a growing penalty would in hundreds. Also the prices."""

        @cache
        def linearised(*unit: float) -> Float[np.ndarray, "f 1+v"]:
            found = _linearise(self._functions, self._landscape, np.array(unit))
            return np.asarray(found) / self.scales[:, None]

        def objective(unit: Any) -> Any:
            return aim @ linearised(*unit)[:, 0]

        def violation(unit: np.ndarray) -> float:
            return np.maximum(linearised(*unit)[:, 0] - allowed, 0).sum()

        margins: Any = {
            "type": "ineq",
            "fun": lambda unit: (allowed - linearised(*unit)[:, 0])[capped],
            "jac": lambda unit: -linearised(*unit)[capped, 1:],
        }
        settings: Any = {
            "jac": lambda unit: aim @ linearised(*unit)[:, 1:],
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
        multipliers = aim.copy()
        if active.any() and free.any():
            multipliers[active] += nnls(slopes[active][:, free].T, -aim @ slopes[:, free])[0]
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
def _rate_each(functions: Functions, landscape: Landscape, designs: Float[Array, "s v"]) -> Rated:
    return jax.lax.map(partial(_rate, functions, landscape), designs)


def _rate(functions: Functions, landscape: Landscape, design: Float[Array, " v"]) -> Rated:
    costs, moments = _by_scenario(functions, landscape, design)
    worst = costs.argmax(axis=0)

    def as_if_normal(own: Float[Array, "2 *k"]) -> Float[Array, " f"]:
        """Only to learn how the costs lean on the model, for which that is near enough."""
        m = DesignMoments(
            own[0], own[1], landscape.space.named(design), lambda: ndtr(-own[0] / own[1] ** 0.5)
        )
        return _costs(functions, m)

    rows = jnp.arange(len(functions))
    shape = (len(functions), 2, -1)
    slopes = jnp.nan_to_num(
        jax.vmap(jax.jacfwd(as_if_normal))(moments[worst])[rows, rows], posinf=0, neginf=0
    )
    return Rated(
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
    aim: Float[Array, " f"],
    allowed: Float[Array, " f"],
) -> Float[Array, " v"]:
    """Under a penalty, in angles whose sines keep the design within its unit box."""

    def unit_at(v: Float[Array, " v"]) -> Float[Array, " v"]:
        return (1 + jnp.sin(v / _STEPS_PER_RADIAN)) / 2

    def penalised(v: Float[Array, " v"]) -> Float[Array, ""]:
        costs = _worst_costs(functions, landscape, unit_at(v)) / scales
        excess = jnp.maximum(costs - allowed, 0)
        return aim @ costs + _PENALTY / 2 * excess @ excess

    first = _STEPS_PER_RADIAN * jnp.arcsin(2 * start - 1)
    return unit_at(minimise(penalised, first, 1e-7, 15 if len(functions) > 1 else 40).point)
