"""Many small searches in boxes at once, by projected gradients: in NumPy, or traced by JAX.

SciPy has no batched bounded minimiser. Its L-BFGS-B on the sum of the functions gives them all one
step length, which lets single searches end higher and can take twice the evaluations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import Float

from jaxuq.checks import Numbers, array_module, is_concrete

Points = Float[Numbers, "s h"]
Values = Float[Numbers, " s"]
# All the searches step together, so one that does not settle must not hold up the rest.
_MOST_STEPS = 40
# Stop once no step promises to gain this fraction of `scale`.
_TOLERANCE = 1e-7


class _State(NamedTuple):
    point: Points
    value: Values
    slope: Points
    step_size: Values
    steps: Any


def descend(
    value_and_slope: Callable[[Points], tuple[Values, Points]],
    starts: Points,
    low: Points,
    high: Points,
    scale: Values | float,
) -> tuple[Points, Values]:
    """Minimise one function for each row, and return the points and the values reached.

    `value_and_slope` evaluates all the rows at once. `scale` is the typical size of a change in the
    function, to which the tolerance is relative.

    The first step crosses the whole box, so a minimum in a corner costs one evaluation. Later
    ones have Barzilai and Borwein's length.
    """
    value, slope = value_and_slope(starts)
    xp = array_module(starts, low, high, scale, value)
    width = xp.broadcast_to(high - low, starts.shape)

    def trial_from(at: _State) -> Points:
        return xp.clip(at.point - at.step_size[:, None] * at.slope * width**2, low, high)

    def goes_on(at: _State) -> Any:
        promised = xp.sum(at.slope * (at.point - trial_from(at)), axis=1)
        return (at.steps < _MOST_STEPS) & xp.any(promised > _TOLERANCE * scale)

    def step(at: _State) -> _State:
        trial = trial_from(at)
        new_value, new_slope = value_and_slope(trial)
        length = xp.sum(((trial - at.point) / xp.where(width > 0, width, 1)) ** 2, axis=1)
        curvature = xp.sum((new_slope - at.slope) * (trial - at.point), axis=1)
        is_convex = curvature > 0
        newton = xp.where(is_convex, length / xp.where(is_convex, curvature, 1), 4 * at.step_size)
        better = new_value < at.value
        return _State(
            point=xp.where(better[:, None], trial, at.point),
            value=xp.where(better, new_value, at.value),
            slope=xp.where(better[:, None], new_slope, at.slope),
            step_size=xp.where(better, newton, xp.minimum(newton, at.step_size / 4)),
            steps=at.steps + 1,
        )

    step_size = 10 / (xp.abs(slope * width).max(axis=1, initial=0) + 1e-100 * scale + 1e-300)
    state = _State(starts, value, slope, step_size, steps=0)
    if is_concrete(state):
        while goes_on(state):
            state = step(state)
    else:
        state = jax.lax.while_loop(goes_on, step, state)
    return state.point, state.value
