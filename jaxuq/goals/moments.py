"""The goal of estimating the output's mean and variance."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from jaxuq.goals.goal import Step
from jaxuq.goals.published.akem import Akem, LargestVariance
from jaxuq.goals.question_goal import QuestionGoal
from jaxuq.goals.rule import Rule, look_up
from jaxuq.integrals.intervals import MomentEstimates
from jaxuq.quantities.moments import MeanAndVariance

_RULES = {"lookahead": Rule, "akem": Akem, "variance": LargestVariance}


@dataclass(frozen=True)
class Moments(QuestionGoal[MomentEstimates]):
    """Estimate the output's mean and variance, from the model's closed forms ([Chen] Section 3).

    Args:
        rtol: the relative error to stop at; 0 spends the whole budget. A mean below a quarter
            of the output's std is judged relative to that quarter, so a zero mean can stop too.
        method: "lookahead" runs the point that most narrows the two intervals, and stops when
            both have been within `rtol` twice running. "akem" is the rule and stop of [Chen]
            (Eq. 51 and Section 4), with `rtol` as t₁. "variance" runs the point of largest
            posterior variance (Eq. 54), and stops as "lookahead" does. These two are the published
            baselines, so they use a single posterior. That of "akem" is of the inputs' normal
            scores (Section 3.1), and `result.model` is a second fit, in their own units.
        change_rtol: t₂ of "akem", the change in the variance to stop at; by default `rtol` / 10.

    Returns:
        From a study, `mean` and `variance`, each with its 95 % interval.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> result = uq.run(
        ...     uq.goals.Moments(), lambda x: x[0] + x[1], inputs, budget=60, progress=False)
        >>> print(round(result.mean.value, 1), round(result.variance.value, 1))  # 0.5² + 3² / 12
        1.5 1.0
    """

    rtol: float = 0.01
    method: str = "lookahead"
    change_rtol: float | None = None
    takes_transform: ClassVar[bool] = True
    takes_partial_runs: ClassVar[bool] = True
    chooses_form: ClassVar[bool] = True

    @property
    def rule(self) -> Rule[MomentEstimates]:
        return look_up(
            _RULES, self.method, MeanAndVariance(), self.rtol, change_rtol=self.change_rtol
        )

    @property
    def is_widened_by_surprises(self) -> bool:
        return False  # The surprising run already weighs in the jackknife of the variance.

    def stop(self, history: Sequence[Step[MomentEstimates]]) -> str | None:
        # Reading the history takes an estimate, which a study that cannot stop has no use for.
        return super().stop(history) if self.rtol else None
