"""The questions a study can answer."""

from jaxuq.goals.calibration import Calibration
from jaxuq.goals.density import Density
from jaxuq.goals.envelope import Envelope
from jaxuq.goals.failure import FailureProbability
from jaxuq.goals.failure_bounds import FailureBounds
from jaxuq.goals.field_moments import FieldMoments
from jaxuq.goals.goal import Goal, Step
from jaxuq.goals.lifetime import Lifetime
from jaxuq.goals.minimum import Minimum
from jaxuq.goals.moment_bounds import MomentBounds
from jaxuq.goals.moments import Moments
from jaxuq.goals.quality_loss import QualityLoss
from jaxuq.goals.quantile import Quantile
from jaxuq.goals.robust_design import RobustDesign
from jaxuq.scoring.candidates import Candidates

__all__ = [
    "Calibration",
    "Candidates",
    "Density",
    "Envelope",
    "FailureBounds",
    "FailureProbability",
    "FieldMoments",
    "Goal",
    "Lifetime",
    "Minimum",
    "MomentBounds",
    "Moments",
    "QualityLoss",
    "Quantile",
    "RobustDesign",
    "Step",
]
