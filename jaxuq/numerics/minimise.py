"""BFGS as a single compiled loop, for the search over hyperparameters.

The method is that of Nocedal and Wright (2006), with Armijo's backtracking. A point where the
objective is not finite, as where a factorisation fails, only shortens the step.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Vector = Float[Array, " k"]
Scalar = Float[Array, ""]
# The inverse Hessian is γ times the first of these, plus the second. Kept apart, the first guess
# can be scaled anew at each step, as L-BFGS does.
Memory = Float[Array, "2 k k"]
# In any coordinate. For a log hyperparameter it is a factor of e², past which the slope says
# little.
_LONGEST_STEP = 2.0
# The conventional fraction of the promised decrease that a step must achieve.
_ARMIJO = 1e-4


class Optimum(NamedTuple):
    """Where a search ended, with the objective's value there."""

    point: Vector
    value: Scalar


class _Search(NamedTuple):
    """The loop's state: the last point that was accepted, and the `step` to try from it."""

    point: Vector
    value: Scalar
    gradient: Vector
    step: Vector
    memory: Memory
    evaluations: Array


def minimise(
    objective: Callable[[Vector], Scalar],
    start: Vector,
    tolerance: float,
    most_evaluations: int | Array = 200,
) -> Optimum:
    """Descend until a step promises to lower `objective` by less than `tolerance`.

    A library's line search would compile a second copy of the objective, and keep probing a
    likelihood that is noisy with round-off. This loop backtracks with one evaluation per pass, and
    its dense update is a third of the code that optax's L-BFGS compiles to.
    """

    def advance(search: _Search) -> _Search:
        """Try the step. Accept it and choose the next, or else shorten it by a parabola."""
        point = search.point + search.step
        value, gradient = jax.value_and_grad(objective)(point)
        promised = search.gradient @ search.step
        finite = jnp.isfinite(value + gradient.sum())
        accept = finite & (value <= search.value + _ARMIJO * promised)

        change = gradient - search.gradient
        # Without positive curvature the update is no descent method: go on as before, further.
        is_curved = accept & (change @ search.step > 0)
        memory = jnp.where(is_curved, _updated(search.memory, search.step, change), search.memory)
        of_guess, of_steps = memory @ gradient
        newton = -(change @ search.step) / (change @ change) * of_guess - of_steps
        downhill = -gradient / jnp.maximum(1, jnp.linalg.norm(gradient))
        onward = jnp.where(gradient @ search.step < 0, 2 * search.step, downhill)
        step = jnp.where(is_curved, newton, onward)
        step /= jnp.maximum(1, jnp.abs(step).max() / _LONGEST_STEP)

        parabola = -promised / (2 * (value - search.value - promised))
        shrink = jnp.where(finite, jnp.clip(parabola, 0.1, 0.5), 0.25)
        count = search.evaluations + 1
        reached = _Search(point, value, gradient, step, memory, count)
        retreat = search._replace(step=shrink * search.step, memory=memory, evaluations=count)
        return jax.tree.map(partial(jnp.where, accept), reached, retreat)

    def promising(search: _Search) -> Array:
        gain = -search.gradient @ search.step
        first = search.evaluations == 0
        return first | (gain > tolerance) & (search.evaluations < most_evaluations)

    zero = jnp.zeros_like(start)
    unknown = jnp.array(jnp.inf, float)
    memory = jnp.stack([jnp.eye(len(start)), jnp.zeros((len(start), len(start)))])
    first = _Search(start, unknown, zero, zero, memory, jnp.array(0))
    last = jax.lax.while_loop(promising, advance, first)
    return Optimum(last.point, last.value)


def _updated(memory: Memory, step: Vector, change: Vector) -> Memory:
    """The BFGS update of the inverse Hessian, for a `step` and the gradient's `change` over it.

    It is Nocedal and Wright's Eq. 6.17, applied to both parts of the memory. Only the second gains
    the term in step stepᵀ.
    """
    curvature = change @ step
    along = memory @ change / curvature
    gain = (along @ change + np.array([0.0, 1.0])) / curvature
    pull = gain[:, None] * step[None] / 2 - along
    return memory + pull[:, :, None] * step[None, None] + step[None, :, None] * pull[:, None]
