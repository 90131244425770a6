"""The questions a study can answer."""

from jaxuq.goals.density import Density
from jaxuq.goals.envelope import Envelope
from jaxuq.goals.failure import FailureProbability
from jaxuq.goals.goal import Goal
from jaxuq.goals.lifetime import Lifetime
from jaxuq.goals.moment_bounds import MomentBounds
from jaxuq.goals.moments import Moments
from jaxuq.goals.quality_loss import QualityLoss

__all__ = [
    "Density",
    "Envelope",
    "FailureProbability",
    "Goal",
    "Lifetime",
    "MomentBounds",
    "Moments",
    "QualityLoss",
]
