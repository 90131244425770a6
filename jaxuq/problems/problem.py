"""A benchmark problem."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxuq.inputs.joint import Inputs

Points = Float[np.ndarray, "*n d"]
Values = Float[np.ndarray, "*n"]


@dataclass(frozen=True)
class Problem:
    """A simulator, its inputs, and reference values computed from the simulator itself.

    `function` takes one point, or an array with a point in each row.
    """

    name: str
    function: Callable[[Points], Values]
    inputs: Inputs
    reference: Mapping[str, float]


def columns(x: Points) -> Float[np.ndarray, "d *n"]:
    return np.moveaxis(np.asarray(x, dtype=float), -1, 0)
