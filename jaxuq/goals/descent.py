"""Many small searches in boxes at once, by projected gradients."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.plans import sobol

Points = Float[np.ndarray, "s h"]
Values = Float[np.ndarray, " s"]
_MOST_STEPS, _TOLERANCE = 40, 1e-7


class Box(NamedTuple):
    """The ranges of inputs that all have one."""

    names: tuple[str, ...]
    low: Float[np.ndarray, " d"]
    high: Float[np.ndarray, " d"]

    @classmethod
    def of(cls, inputs: Inputs) -> "Box":
        return cls(inputs.names, *np.array([[role.low, role.high] for role in inputs.roles]).T)

    def place(self, unit: Points) -> Points:
        return self.low + unit * (self.high - self.low)


def box_points(size: int, dim: int, rng: np.random.Generator) -> Float[np.ndarray, "size h"]:
    """Points of the unit cube. Extremes favour its edge, so most are on faces and corners."""
    if dim == 0:
        return np.empty((size, 0))
    inner = sobol(size, dim, rng)
    third = np.arange(size)[:, None] % 3
    on_faces = np.clip(2 * inner - 0.5, 0, 1)
    return np.select([third == 0, third == 1], [np.round(inner), on_faces], inner)


def descend(
    value_and_slope: Callable[[Points], tuple[Values, Points]],
    starts: Points,
    low: Points,
    high: Points,
    scale: Values | float,
) -> tuple[Points, Values]:
    """Minimise one function for each row. `scale` is the size of a change that matters fully.

    The first step crosses the whole box, so a minimum in a corner costs one evaluation. Later
    ones have Barzilai and Borwein's length.
    """
    width = np.broadcast_to(high - low, starts.shape)
    point, (value, slope) = starts, value_and_slope(starts)
    reach = 10 / (np.abs(slope * width).max(axis=1, initial=0) + 1e-100 * scale + 1e-300)
    for _ in range(_MOST_STEPS):
        trial = np.clip(point - reach[:, None] * slope * width**2, low, high)
        promised = np.sum(slope * (point - trial), axis=1)
        if not np.any(promised > _TOLERANCE * scale):
            break
        new_value, new_slope = value_and_slope(trial)
        length = np.sum(((trial - point) / np.where(width > 0, width, 1)) ** 2, axis=1)
        bend = np.sum((new_slope - slope) * (trial - point), axis=1)
        better = new_value < value
        newton = np.divide(length, bend, out=4 * reach, where=bend > 0)
        reach = np.where(better, newton, np.minimum(newton, reach / 4))
        point = np.where(better[:, None], trial, point)
        slope = np.where(better[:, None], new_slope, slope)
        value = np.where(better, new_value, value)
    return point, value
