"""The questions a study can answer."""

from jaxuq.goals.goal import Goal
from jaxuq.goals.moments import Moments

__all__ = ["Goal", "Moments"]
