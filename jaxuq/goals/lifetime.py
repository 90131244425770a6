"""The goal of estimating the mean time to first failure."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from jaxuq.checks import require_choice
from jaxuq.goals.goal import Step
from jaxuq.goals.published.wei import LeastU
from jaxuq.goals.question_goal import QuestionGoal
from jaxuq.goals.rule import Rule, look_up
from jaxuq.inputs.processes import Process
from jaxuq.inputs.ranges import Grid
from jaxuq.quantities.lifetime import LifetimeEstimates, MeanLifetime

_RULES = {"lookahead": Rule, "u": LeastU}


@dataclass(frozen=True)
class Lifetime(QuestionGoal[LifetimeEstimates]):
    """Estimate the mean time until the output first falls to zero ([Wei] Paper II, Eqs. 5 and 6).

    The inputs have a `uq.grid` for time, and may have processes and grids for space. The
    simulator is called at one instant and place, with the processes' values there.

    Args:
        rtol: the relative error of the mean to stop at; 0 spends the whole budget.
        time: the grid that is time, if there are several.
        refine: place each failure between its two instants. False takes the later one, which adds
            about half a step to every lifetime.
        method: "lookahead" runs the point that most narrows the interval. "u" is the paper's rule,
            on a single posterior: the least U up to each sample's failure, away from earlier runs
            (Eq. 10), until that is 2 (Eq. 11).
        system: with several outputs, each is a failure mode. A "series" system's life ends with
            the first to fail, and a "parallel" one's with the last. Nothing is repaired.

    Returns:
        From a study, the `mean` time to failure, the fraction of `survivors` at the window's end,
        and the probability of having failed by each of `times` as `curve`.

    Example:
        >>> inputs = uq.Inputs({"x": uq.uniform(1, 3), "t": uq.grid(0, 10, 21)})
        >>> result = uq.run(
        ...     uq.goals.Lifetime(), lambda x: 2 * x[0] - x[1], inputs, budget=60, progress=False)
        >>> print(round(result.mean.value, 1))  # It fails at t = 2 x.
        4.0
    """

    rtol: float = 0.01
    time: str | None = None
    refine: bool = True
    method: str = "lookahead"
    system: str = "series"
    input_kinds: ClassVar[tuple[type, ...]] = (Grid, Process)
    takes_partial_runs: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_choice(self.system, ("series", "parallel"), "system")
        super().__post_init__()

    @property
    def rule(self) -> Rule[LifetimeEstimates]:
        lifetime = MeanLifetime(self.system, self.time, self.refine)
        return look_up(_RULES, self.method, lifetime, self.rtol)

    def first_design_size(self, dim: int) -> int:
        return max(dim + 3, 6)

    def stop(self, history: Sequence[Step[LifetimeEstimates]]) -> str | None:
        """Stop by the rule, and say so if the mean is only a lower bound."""
        reason = super().stop(history)
        if reason and (survivors := history[-1].answer.survivors):
            reason += (
                f", but it is a lower bound: {survivors:.2%} of the samples outlive the window"
            )
        return reason
