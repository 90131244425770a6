"""L-BFGS as a single compiled loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

Vector = Float[Array, " k"]
Scalar = Float[Array, ""]
# In any coordinate. For a log hyperparameter it is a factor of e², past which the slope says
# little.
_LONGEST_STEP = 2.0
# The conventional fraction of the promised decrease that a step must achieve.
_ARMIJO = 1e-4


class LocalMinimum(NamedTuple):
    point: Vector
    value: Scalar
    gradient: Vector


class _Search(NamedTuple):
    point: Vector
    value: Scalar
    gradient: Vector
    step: Vector
    memory: Any
    evaluations: Array


def minimise(
    objective: Callable[[Vector], Scalar],
    start: Vector,
    tolerance: float,
    most_evaluations: int | Array = 200,
) -> LocalMinimum:
    """Descend until a step promises to lower `objective` by less than `tolerance`.

    optax supplies the directions. Its line searches would each compile a second copy of the
    objective, and keep probing a likelihood that is noisy with round-off, so this loop backtracks
    by itself, with one evaluation per pass.
    """
    lbfgs = optax.scale_by_lbfgs(memory_size=10)

    def advance(search: _Search) -> _Search:
        point = search.point + search.step
        value, gradient = jax.value_and_grad(objective)(point)
        promised = search.gradient @ search.step
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        accept = finite & (value <= search.value + _ARMIJO * promised)

        direction, memory = lbfgs.update(gradient, search.memory, point)
        # Without positive curvature the update is no descent method: go on as before, further.
        curved = ((gradient - search.gradient) @ search.step > 0) | (search.evaluations == 0)
        memory = _choose(curved, memory, search.memory)
        onward = jnp.where(gradient @ search.step < 0, 2 * search.step, -gradient)
        step = jnp.where(curved & (gradient @ direction > 0), -direction, onward)
        step /= jnp.maximum(1, jnp.abs(step).max() / _LONGEST_STEP)

        parabola = -promised / (2 * (value - search.value - promised))
        shrink = jnp.where(finite, jnp.clip(parabola, 0.1, 0.5), 0.25)
        count = search.evaluations + 1
        retreat = search._replace(step=shrink * search.step, evaluations=count)
        return _choose(accept, _Search(point, value, gradient, step, memory, count), retreat)

    def promising(search: _Search) -> Array:
        gain = -search.gradient @ search.step
        first = search.evaluations == 0
        return first | (gain > tolerance) & (search.evaluations < most_evaluations)

    zero = jnp.zeros_like(start)
    first = _Search(start, jnp.array(jnp.inf, float), zero, zero, lbfgs.init(start), jnp.array(0))
    last = jax.lax.while_loop(promising, advance, first)
    return LocalMinimum(last.point, last.value, last.gradient)


def _choose(condition: Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
