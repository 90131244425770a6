"""A weighted net of points, for averages that need no closed form."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from jaxuq.checks import Numbers
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.plans import sobol

NET_POINTS = 512


class Net(NamedTuple):
    """Sobol points spread wider than the inputs, so that tails count, and weighted back."""

    x: Float[Numbers, "m d"]
    weights: Float[Numbers, " m"]

    @classmethod
    def over(cls, inputs: Inputs, size: int, rng: np.random.Generator) -> "Net":
        widening = np.sqrt(1 + 0.5 / np.sqrt(len(inputs)))
        u = widening * ndtri(sobol(size, len(inputs), rng))
        weights = np.exp(-np.sum(u**2, axis=1) * (1 - widening**-2) / 2)
        return cls(inputs.from_normal(u), weights / weights.sum())
