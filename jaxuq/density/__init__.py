"""The probability density evolution method (PDEM), usable without a surrogate.

It gives the density of a response at every instant from a few hundred histories (Li and Chen,
2009). `goals.Density` takes those histories from a surrogate, as in [K-PDEM].

- `points.py`: the points at which to compute histories, and their probabilities.
- `evolution.py`: the density, and first-passage reliability, from those histories.
"""

from jaxuq.density.evolution import evolve
from jaxuq.density.points import representative_points

__all__ = ["evolve", "representative_points"]
