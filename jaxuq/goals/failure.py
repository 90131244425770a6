"""The goal of estimating a probability of failure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from jaxuq.challenges.failure_modes import ModeChallenger
from jaxuq.checks import as_count, require_choice
from jaxuq.goals.goal import Step
from jaxuq.goals.published.ak_mcs import ByEff, ByU
from jaxuq.goals.question_goal import TailGoal
from jaxuq.goals.rule import Rule, look_up, require_tolerance
from jaxuq.inputs.joint import Inputs
from jaxuq.quantities.failure import ATOL, FailureEstimates, ProbabilityOfFailure, as_index
from jaxuq.scoring.pools import MAX_POOL
from jaxuq.tracing import host_only

_RULES = {"lookahead": Rule, "u": ByU, "eff": ByEff}


@dataclass(frozen=True)
class FailureProbability(TailGoal[FailureEstimates]):
    """Estimate pf = P(g ≤ 0), the probability that the output is at or below zero.

    Args:
        rtol: stop when the interval is within this fraction of the value; 0 spends the budget.
        atol: or when its upper end is below this, so that a design that never fails can stop.
        system: with several outputs, "series" fails if any does and "parallel" if all do.
        method: "lookahead" runs the point that most lowers the probability of misclassification.
            "u" and "eff" are AK-MCS on a single posterior: they run the best point of a pool, and
            stop when its least U is 2, or its largest EFF a thousandth of the output's spread.
        pool: for those two, the least size of the pool; 100,000 by default.

    Returns:
        From a study, `probability` and `reliability_index` with their intervals, and the
        `sampling_error` and number of `samples` behind them.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> goal = uq.goals.FailureProbability()
        >>> result = uq.run(goal, lambda x: x[0] + x[1] / 100, inputs, budget=60, progress=False)
        >>> print(round(result.reliability_index.value, 1))  # 1.005 / 0.5
        2.0
    """

    rtol: float = 0.05
    atol: float = ATOL
    system: str = "series"
    method: str = "lookahead"
    pool: int | None = None
    models_margins: ClassVar[bool] = True

    @host_only(name="A goal", instead="constant settings")
    def __post_init__(self) -> None:
        require_choice(self.system, ("series", "parallel"), "system")
        require_tolerance(self.atol, "atol")
        super().__post_init__()
        if self.pool is not None:
            object.__setattr__(self, "pool", as_count(self.pool, "pool", 1000, MAX_POOL))

    @property
    def rule(self) -> Rule[FailureEstimates]:
        failure = ProbabilityOfFailure(self.system, self.atol, design_size=self.first_design_size)
        return look_up(_RULES, self.method, failure, self.rtol, pool=self.pool)

    def challenger(self, inputs: Inputs, context: Any, seed: int) -> ModeChallenger:
        return ModeChallenger(inputs, seed, self.system, self.atol)

    def with_unseen(self, answer: FailureEstimates, probability: float) -> FailureEstimates:
        # A simulator that hid one mode from the model may well hide another.
        found = answer.probability
        wider = replace(found, high=min(found.high + probability, 1.0))
        return replace(answer, probability=wider, reliability_index=as_index(wider))

    def stop(self, history: Sequence[Step[FailureEstimates]]) -> str | None:
        """Stop by the rule, but at a probability of zero only if it is surely below `atol`."""
        found = history[-1].answer.probability
        if (reason := super().stop(history)) is None:
            return None
        if found.high >= self.atol:
            return reason if found.value > 0 else None
        if found.value == 0:
            return f"no failure was found, and its probability is below {found.high:.2g}"
        return f"the probability is below atol = {self.atol:g}"
