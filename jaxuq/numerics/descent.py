"""Many small searches in boxes at once, by projected gradients.

SciPy has no batched bounded minimiser. Its L-BFGS-B on the sum of the functions gives them all one
step length, which lets single searches end higher and can take twice the evaluations.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

Points = Float[np.ndarray, "s h"]
Values = Float[np.ndarray, " s"]
# All the searches step together, so one that does not settle must not hold up the rest.
_MOST_STEPS = 40
# Stop once no step promises to gain this fraction of `scale`.
_TOLERANCE = 1e-7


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
    width = np.broadcast_to(high - low, starts.shape)
    point = starts
    (value, slope) = value_and_slope(starts)
    step_size = 10 / (np.abs(slope * width).max(axis=1, initial=0) + 1e-100 * scale + 1e-300)
    for _ in range(_MOST_STEPS):
        trial = np.clip(point - step_size[:, None] * slope * width**2, low, high)
        promised = np.sum(slope * (point - trial), axis=1)
        if not np.any(promised > _TOLERANCE * scale):
            break
        new_value, new_slope = value_and_slope(trial)
        length = np.sum(((trial - point) / np.where(width > 0, width, 1)) ** 2, axis=1)
        curvature = np.sum((new_slope - slope) * (trial - point), axis=1)
        better = new_value < value
        newton = np.divide(length, curvature, out=4 * step_size, where=curvature > 0)
        step_size = np.where(better, newton, np.minimum(newton, step_size / 4))
        point = np.where(better[:, None], trial, point)
        slope = np.where(better[:, None], new_slope, slope)
        value = np.where(better, new_value, value)
    return point, value
