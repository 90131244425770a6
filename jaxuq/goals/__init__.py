"""The questions a study can answer."""

from jaxuq.goals.envelope import Envelope
from jaxuq.goals.failure import FailureProbability
from jaxuq.goals.goal import Goal
from jaxuq.goals.moment_bounds import MomentBounds
from jaxuq.goals.moments import Moments

__all__ = ["Envelope", "FailureProbability", "Goal", "MomentBounds", "Moments"]
