"""Bounded inputs as a box, for searches that care for their ranges and not their probabilities."""

from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from jaxuq.distributions.atoms import Discrete
from jaxuq.inputs.joint import Inputs

Points = Float[np.ndarray, "n d"]


class Box(NamedTuple):
    """The least and the greatest value of each input. `laws` tells which are discrete."""

    names: tuple[str, ...]
    low: Float[np.ndarray, " d"]
    high: Float[np.ndarray, " d"]
    laws: tuple[dist.Distribution, ...]

    @classmethod
    def of(cls, inputs: Inputs) -> "Box":
        """Read the box from the supports of the inputs, which must all be bounded."""
        supports = [law.support for law in inputs.distributions]
        low, high = np.array([[each.lower_bound, each.upper_bound] for each in supports]).T
        return cls(inputs.names, low, high, inputs.distributions)

    def place(self, unit: Points) -> Points:
        """Map the unit cube to the box. A discrete input's values get equal shares of its side."""
        x = self.low + unit * (self.high - self.low)
        for column, law in enumerate(self.laws):
            if isinstance(law, Discrete):
                values = np.asarray(law.values)
                x[:, column] = values[
                    (unit[:, column] * len(values)).astype(int).clip(0, len(values) - 1)
                ]
        return x

    def about(self, x: Points) -> tuple[Points, Points]:
        """The bounds of searches from `x`, which leave the discrete inputs where they are."""
        is_held = np.array([isinstance(law, Discrete) for law in self.laws])
        return np.where(is_held, x, self.low), np.where(is_held, x, self.high)
