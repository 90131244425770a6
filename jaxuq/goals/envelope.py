"""The goal of bounding a curve, point by point, over interval inputs."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jaxuq.checks import as_count
from jaxuq.goals.published.wei import RelativeImprovement
from jaxuq.goals.question_goal import QuestionGoal
from jaxuq.goals.rule import Rule, look_up
from jaxuq.inputs.ranges import Interval
from jaxuq.quantities.envelope import CurveBounds, EnvelopeEstimates
from jaxuq.quantities.quantity import Points

# Every value of a curve has two searches of its own, so the cost grows with their number.
MAX_VALUES = 2000

_RULES = {"range": Rule, "relative": RelativeImprovement}


@dataclass(frozen=True)
class Envelope(QuestionGoal[EnvelopeEstimates]):
    """Bound a simulator's curve over interval inputs, position by position.

    The simulator returns the curve's values at fixed positions. The next run has the largest
    expected improvement of the envelope, summed over the positions ([Wei] Paper V, Section 4.3).

    Args:
        rtol: the error to stop at; 0 spends the whole budget.
        method: "range" measures improvements and errors against the whole envelope's range, and
            stops when every interval is within `rtol` of that. "relative" is the paper's rule:
            each improvement is relative to the bound there (Eq. 26), and it stops when the
            largest is below `rtol` (Eqs. 27 and 28).

    Returns:
        From a study, the envelope `lower` and `upper`, and the inputs `lower_at` and `upper_at`
        that attain it.

    Example:
        >>> inputs = uq.Inputs({"a": uq.interval(0, 2), "b": uq.interval(-1, 2)})
        >>> z = np.linspace(0, 1, 5)
        >>> result = uq.run(
        ...     uq.goals.Envelope(), lambda x: x[0] * z + x[1], inputs, budget=60, progress=False)
        >>> print(result.upper.value.round(1))  # 2 z + 2
        [2.  2.5 3.  3.5 4. ]
    """

    rtol: float = 0.01
    method: str = "range"
    takes_curves: ClassVar[bool] = True
    input_kinds: ClassVar[tuple[type, ...]] = (Interval,)
    takes_random_inputs: ClassVar[bool] = False

    @property
    def rule(self) -> Rule[EnvelopeEstimates]:
        return look_up(_RULES, self.method, CurveBounds(), self.rtol)

    def first_design_size(self, dim: int) -> int:
        return dim + 3

    def modelled(self, x: Points, y: np.ndarray, context: object) -> np.ndarray:
        as_count(y.shape[1], "The number of values in a curve", most=MAX_VALUES)
        return y
