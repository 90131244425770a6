"""The goal of bounding a probability of failure, over inputs that are only partly known."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from jaxuq.challenges.across_ranges import RangeChallenger
from jaxuq.checks import require_choice
from jaxuq.goals.goal import Step
from jaxuq.goals.question_goal import TailGoal
from jaxuq.goals.rule import Rule, require_tolerance
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.ranges import Fuzzy, Interval
from jaxuq.quantities.bounds import IMPRECISE_KINDS
from jaxuq.quantities.failure import ATOL, ProbabilityOfFailure
from jaxuq.quantities.failure_bounds import BoundsOfFailure, FailureBoundEstimates, read_levels
from jaxuq.quantities.quantity import Points


@dataclass(frozen=True)
class FailureBounds(TailGoal[FailureBoundEstimates]):
    """Bound pf = P(g ≤ 0) over p-boxes, intervals and fuzzy numbers.

    One model serves the whole of their ranges, and runs go where they could move a bound.

    Args:
        rtol: stop when each bound's interval is within this fraction of it; 0 spends the budget.
        atol: a bound that is surely below this counts as known. Raise it if the lower bound is
            too small to matter, as its last digits can take many runs.
        system: with several outputs, "series" fails if any does and "parallel" if all do.
        alphas: the membership level at which fuzzy numbers are cut, or a list of levels.

    Returns:
        From a study, `lower` and `upper`, each an `Estimate`, and the values that they are
        `attained_at`.

    Example:
        >>> inputs = uq.Inputs({"r": uq.normal(uq.interval(1, 2), 0.8), "s": uq.normal(0, 0.6)})
        >>> goal = uq.goals.FailureBounds()
        >>> result = uq.run(goal, lambda x: x[0] - x[1], inputs, budget=60, progress=False)
        >>> print(f"{result.upper.value:.2f}", result.attained_at["upper"])  # Φ(−1)
        0.16 {'r.mean': 1.0}
    """

    rtol: float = 0.05
    atol: float = ATOL
    system: str = "series"
    alphas: float | Sequence[float] = 0.0
    models_margins: ClassVar[bool] = True
    has_costly_estimate: ClassVar[bool] = True
    input_kinds: ClassVar[tuple[type, ...]] = IMPRECISE_KINDS

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice(self.system, ("series", "parallel"), "system")
        require_tolerance(self.atol, "atol")
        object.__setattr__(self, "alphas", read_levels(self.alphas))

    @property
    def rule(self) -> Rule[FailureBoundEstimates]:
        failure = ProbabilityOfFailure(self.system, self.atol, design_size=self.first_design_size)
        return Rule(BoundsOfFailure(failure, read_levels(self.alphas)), self.rtol)

    def first_design(self, inputs: Inputs, size: int, seed: int) -> Points:
        """An interval has no tails to reach, and its middle counts as much as its ends."""
        x = np.array(super().first_design(inputs, size, seed))
        columns = inputs.columns(Interval, Fuzzy)
        x[:, columns] = np.asarray(inputs.design(size, seed))[:, columns]
        return x

    def challenger(self, inputs: Inputs, context: Any, seed: int) -> RangeChallenger:
        return RangeChallenger(inputs, seed, self.system, self.atol)

    def with_unseen(
        self, answer: FailureBoundEstimates, probability: float
    ) -> FailureBoundEstimates:
        # A simulator that hid one mode from the model may well hide another.
        lower, upper = (
            replace(bound, high=np.minimum(bound.high + probability, 1.0))
            for bound in (answer.lower, answer.upper)
        )
        return replace(answer, lower=lower, upper=upper)

    def stop(self, history: Sequence[Step[FailureBoundEstimates]]) -> str | None:
        reason = super().stop(history)
        highest = np.max(history[-1].answer.upper.high)
        if reason is not None and highest < self.atol:
            return f"the upper bound is below atol = {self.atol:g}"
        return reason
