"""The probability density evolution method (PDEM), usable without a surrogate."""

from jaxuq.density.evolution import evolve
from jaxuq.density.points import representative_points

__all__ = ["evolve", "representative_points"]
