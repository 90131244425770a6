"""What a study hands back."""

from dataclasses import dataclass, fields
from typing import Any, Generic

import numpy as np
from jaxtyping import Float, Int

from jaxuq.goals.goal import Answer, Step, answer_field


@dataclass(frozen=True)
class Batch:
    """Points to run, one per row of `x`, and the fidelity level to run each at."""

    x: Float[np.ndarray, "q d"]
    fidelity: Int[np.ndarray, " q"]

    def __len__(self) -> int:
        return len(self.x)


@dataclass(frozen=True)
class Failure:
    """A run that gave no usable output, and why."""

    x: Float[np.ndarray, " d"]
    reason: str
    fidelity: int = 0


@dataclass(frozen=True, repr=False)
class Result(Generic[Answer]):
    """A study's answer and how it got there. The answer's fields are attributes too.

    Attributes:
        answer: the goal's estimates, such as `mean` and `variance`.
        calls: the simulator calls that the study was told of, failed ones included.
        calls_per_level: the same for each simulator, cheapest first.
        cost: what the calls took of the budget, in calls of the costliest simulator.
        converged: whether the goal's stopping rule is met.
        reason: why the study stopped, or that it has not.
        model: the surrogate of all the successful runs.
        history: the answer after each refit.
        x, y, fidelity: the successful runs, those given as `data` first.
        failures: the others.
        failed_probability: an estimate of the share of the inputs' probability where the
            simulator fails. The answer extrapolates the surrogate there.
    """

    answer: Answer
    calls: int
    calls_per_level: tuple[int, ...]
    cost: float
    converged: bool
    reason: str
    model: Any  # A `Model`, or a `CurveModel` for a goal whose simulator returns curves.
    history: tuple[Step[Answer], ...]
    x: Float[np.ndarray, "n d"]
    y: Float[np.ndarray, "n *k"]
    fidelity: Int[np.ndarray, " n"]
    failures: tuple[Failure, ...]
    failed_probability: float

    def __getattr__(self, name: str) -> Any:
        return answer_field(self, name)

    def __repr__(self) -> str:
        calls = " + ".join(map(str, self.calls_per_level))
        lines = [*describe(self.answer), f"{calls} calls; {self.reason}"]
        if self.failures:
            share = f"about {self.failed_probability:.1%} of the probability"
            lines.append(f"{len(self.failures)} runs failed, in {share}")
        return "\n".join(lines)


def describe(answer: Any) -> list[str]:
    shown = (field.name for field in fields(answer) if field.repr)
    return [f"{name} {getattr(answer, name)}" for name in shown]
