"""Decides which inputs may be warped, from the shapes of their distributions."""

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Bool, Float

from jaxuq.checks import is_concrete
from jaxuq.distributions.columns import from_scores
from jaxuq.inputs.joint import Inputs

PerInput = Float[np.ndarray, " d"]
# The normal scores whose quantiles show an input's skew and tails.
_SCORES = np.array([-3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0])
_LEAST_SKEW = 1.4  # The ratio of the two tails' lengths; a lognormal's with cov 0.17.
_LEAST_TAIL = 4.0  # The ratio of the 3σ range to the 1σ range; 3 for a normal.


def propose_warps(
    inputs: Inputs,
) -> tuple[Bool[np.ndarray, " d"], PerInput, PerInput, PerInput]:
    """Whether to warp each input, and its median, origin and first softness in its own units.

    A skewed input starts near the logarithm that makes its quantiles symmetric, and one with
    two heavy tails near an asinh about its median. The likelihood then sets the softness.
    """
    dim = len(inputs)
    plain = all(type(law) in (dist.Normal, dist.Uniform) for law in inputs.distributions)
    if plain or not is_concrete(inputs):
        return np.zeros(dim, bool), np.zeros(dim), np.zeros(dim), np.ones(dim)
    q = np.asarray(from_scores(inputs.distributions, np.tile(_SCORES[:, None], dim)))
    median = q[3]
    width = q[4] - q[2]
    below = median - q[1]
    above = q[5] - median
    skewed = np.maximum(below, above) > _LEAST_SKEW * np.minimum(below, above)
    heavy = q[6] - q[0] > _LEAST_TAIL * width
    distance = np.where(skewed, below * above / np.where(skewed, above - below, 1), 0)
    softness = np.where(skewed, np.abs(distance) / 4, width)
    return (skewed | heavy) & (softness > 0), median, median - distance, softness
