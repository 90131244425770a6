"""Inputs that all have a range."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxuq.inputs.joint import Inputs

Points = Float[np.ndarray, "n d"]


class Box(NamedTuple):
    """The ranges of inputs that all have one."""

    names: tuple[str, ...]
    low: Float[np.ndarray, " d"]
    high: Float[np.ndarray, " d"]

    @classmethod
    def of(cls, inputs: Inputs) -> "Box":
        return cls(inputs.names, *np.array([[spec.low, spec.high] for spec in inputs.specs]).T)

    def place(self, unit: Points) -> Points:
        return self.low + unit * (self.high - self.low)
