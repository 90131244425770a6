"""Weighted quasi-random samples of the inputs, for averages that need no closed form.

A few hundred plain points hardly reach the tails, where a surrogate is least sure. So these are
importance samples: they are drawn wider, or in the tails alone, and weighted by the ratio of the
densities.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri
from scipy.stats import norm

from jaxuq.checks import Numbers
from jaxuq.inputs.joint import Inputs
from jaxuq.numerics.plans import sobol_points

# A power of two, as Sobol points want. It trades the error of an average against time.
SAMPLE_POINTS = 512
# Three normal scores hold all that matters of a tail, even under a polynomial of high degree.
_TAIL_LENGTH = 3.0


class WeightedSample(NamedTuple):
    """Sobol points spread wider than the inputs, so that tails count, and weighted back."""

    x: Float[Numbers, "m d"]
    weights: Float[Numbers, " m"]

    @classmethod
    def over(cls, inputs: Inputs, size: int, rng: np.random.Generator) -> "WeightedSample":
        """Draw `size` points, with weights that sum to one.

        In many dimensions the spread is less, so that the weights do not degenerate.
        """
        widening = np.sqrt(1 + 0.5 / np.sqrt(len(inputs)))
        u = widening * ndtri(sobol_points(size, len(inputs), rng))
        weights = np.exp(-np.sum(u**2, axis=1) * (1 - widening**-2) / 2)
        return cls(inputs.at_scores(u), weights / weights.sum())


def tail_scores(
    dim: int, size: int, score: float, rng: np.random.Generator
) -> tuple[Float[np.ndarray, "size d"], Float[np.ndarray, " size"]]:
    """Normal points with one input past ± `score`, and weights that sum to the chance of that."""
    cube = sobol_points(size, dim + 1, rng)
    u = ndtri(cube[:, 1:])
    tail, depth = np.divmod(2 * dim * cube[:, 0], 1)
    scores = score + _TAIL_LENGTH * depth
    u[np.arange(size), tail.astype(int) // 2] = scores * (-1) ** tail
    return u, 2 * dim * _TAIL_LENGTH * norm.pdf(scores) / size
