"""The best design under constraints: an augmented Lagrangian, by optax from several starts."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int

from jaxuq.checks import Numbers
from jaxuq.goals.design_space import DesignMoments, Landscape
from jaxuq.inputs.plans import sobol
from jaxuq.surrogate.minimise import minimise

Function = Callable[[DesignMoments], Any]
Functions = tuple[Function, ...]  # The objective, then the constraints.
_PROBES, _STARTS, _ROUNDS, _APART = 48, 3, 8, 0.2
_FIRST_PENALTY, _SLACK, _EXACT_PENALTY = 30.0, 1e-5, 3.0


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
    """`prices` are the weights of the costs in the Lagrangian; the objective's is one."""

    rated: Rated
    prices: Float[np.ndarray, " f"]


class DesignSearch:
    """Costs are scaled by their spread over the probes."""

    def __init__(
        self, landscape: Landscape, functions: Functions, rng: np.random.Generator
    ) -> None:
        self.landscape, self._functions = landscape, functions
        self.low, self.high = jax.device_get((landscape.space.low, landscape.space.high))
        self.probes = self.rate(
            self.low + sobol(_PROBES, len(self.low), rng) * (self.high - self.low)
        )
        if not np.isfinite(self.probes.costs).any(axis=0).all():
            raise ValueError("The objective or a constraint is not finite at any design.")
        costs = np.where(np.isfinite(self.probes.costs), self.probes.costs, np.nan)
        spread = np.ptp(np.nanquantile(costs, [0.1, 0.7], axis=0), axis=0)
        self.scales = np.where(spread > 0, spread, np.nanmax(np.abs(costs), axis=0) + 1e-300)

    def rate(self, designs: Float[np.ndarray, "s v"]) -> Rated:
        each = jax.device_get(
            [_rate(self._functions, self.landscape, design) for design in designs]
        )
        return Rated(*map(np.stack, zip(*each, strict=True)))

    def penalties(self, prices: Float[np.ndarray, " f"] | float = 0.0) -> Float[np.ndarray, " f"]:
        """Prices at which no violation pays."""
        return np.append(
            1, np.maximum(2 * prices, _EXACT_PENALTY * self.scales[0] / self.scales)[1:]
        )

    def optima(
        self, aim: np.ndarray | None = None, allowed: np.ndarray | float = 0.0
    ) -> list[Optimum]:
        """Local optima, the best first. `aim` weighs the costs into the objective, which is by
        default the first, and each constraint's cost may be up to `allowed`."""
        aim = np.eye(len(self.scales))[0] if aim is None else aim
        allowed = np.append(np.inf, np.broadcast_to(allowed, aim.shape)[1:]) / self.scales

        def merit(costs: np.ndarray, penalty: float) -> Any:
            scaled = np.nan_to_num(costs / self.scales, nan=1e100, posinf=1e100)
            return scaled @ aim + penalty * np.maximum(scaled - allowed - 10 * _SLACK, 0).sum(
                axis=-1
            )

        starts: list[np.ndarray] = []
        for design in self.probes.design[merit(self.probes.costs, _EXACT_PENALTY).argsort()]:
            unit = (design - self.low) / (self.high - self.low)
            if len(starts) < _STARTS and all(
                np.abs(unit - start).max() > _APART for start in starts
            ):
                starts.append(unit)
        found = [self._solve(start, aim, allowed) for start in starts]
        return sorted(found, key=lambda optimum: merit(optimum.rated.costs, 1e4))

    def _solve(self, unit: np.ndarray, aim: np.ndarray, allowed: np.ndarray) -> Optimum:
        angles, multipliers, penalty = np.arcsin(2 * unit - 1), np.zeros(len(aim)), _FIRST_PENALTY
        for _ in range(_ROUNDS):
            terms = self.scales, aim, np.minimum(allowed, 1e100), multipliers, penalty
            angles, design = _descend(self._functions, self.landscape, angles, *terms)
            rated = jax.device_get(_rate(self._functions, self.landscape, design))
            step = np.maximum(rated.costs / self.scales - allowed, -multipliers / penalty)
            multipliers = multipliers + penalty * step
            if not np.abs(step).max() > _SLACK:
                break
            # On a bound the angle has no slope, and could not leave if the prices now ask it to.
            angles, penalty = np.arcsin(np.clip(np.sin(angles), -0.9999, 0.9999)), 3 * penalty
        return Optimum(rated, (aim + multipliers) * self.scales[0] / self.scales)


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
def _rate(functions: Functions, landscape: Landscape, design: Float[Array, " v"]) -> Rated:
    costs, moments = _by_scenario(functions, landscape, design)
    worst = costs.argmax(axis=0)

    def as_if_normal(own: Float[Array, "2 *k"]) -> Float[Array, " f"]:
        """Only to learn how the costs lean on the model, for which that is near enough."""
        m = DesignMoments(
            own[0], own[1], landscape.space.named(design), lambda: ndtr(-own[0] / own[1] ** 0.5)
        )
        return _costs(functions, m)

    rows, shape = jnp.arange(len(functions)), (len(functions), 2, -1)
    slopes = jnp.nan_to_num(
        jax.vmap(jax.jacfwd(as_if_normal))(moments[worst])[rows, rows], posinf=0, neginf=0
    )
    return Rated(
        design, costs.max(axis=0), worst, moments[worst].reshape(shape), slopes.reshape(shape)
    )


@partial(jax.jit, static_argnums=0)
def _descend(
    functions: Functions,
    landscape: Landscape,
    start: Float[Array, " v"],
    scales: Float[Array, " f"],
    aim: Float[Array, " f"],
    allowed: Float[Array, " f"],
    multipliers: Float[Array, " f"],
    penalty: Float[Array, ""],
) -> tuple[Float[Array, " v"], Float[Array, " v"]]:
    """In angles, whose sines keep the design within its bounds."""
    low, high = landscape.space.low, landscape.space.high

    def design_at(angles: Float[Array, " v"]) -> Float[Array, " v"]:
        return low + (high - low) * (1 + jnp.sin(angles)) / 2

    def lagrangian(angles: Float[Array, " v"]) -> Float[Array, ""]:
        costs = _by_scenario(functions, landscape, design_at(angles))[0].max(axis=0) / scales
        excess = jnp.maximum(costs - allowed + multipliers / penalty, 0)
        return aim @ costs + penalty / 2 * excess @ excess

    # The optimiser's first step is of unit length, which in these units stays in the basin.
    angles = minimise(lambda v: lagrangian(v / 5), 5 * start, 1e-9, 60).point / 5
    return angles, design_at(angles)
