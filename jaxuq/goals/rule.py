"""A learning function with its stop, and the one look-up of a goal's `method`.

By default a study runs what narrows the question's intervals most, and stops when they are within
the tolerance. The papers' own rules, in `published/`, replace either half.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, Generic

import numpy as np

from jaxuq.checks import require_choice
from jaxuq.goals.goal import FASTEST_DECAY, Step
from jaxuq.inputs.joint import Inputs
from jaxuq.quantities.quantity import Answer, CrashChance, Question
from jaxuq.scoring.candidates import Candidates

StopTest = Callable[[Sequence[Step[Any]]], bool]


@dataclass(frozen=True)
class Rule(Generic[Answer]):
    """The default rule, which leaves all to the question. Further fields are a rule's options."""

    question: Any
    rtol: float
    # A published rule keeps to its paper: one posterior, and no challenges before its stop.
    is_published: ClassVar[bool] = False
    # Whether its model is of the inputs' normal scores.
    prefers_normal_space: ClassVar[bool] = False

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> Any:
        return self.question.prepare(inputs, rng)

    def estimate(self, model: Any, context: Any, chance: CrashChance | None) -> Answer:
        return self.question.estimate(model, context, self.rtol, chance)

    def candidates(self, model: Any, context: Any, rng: np.random.Generator) -> Candidates:
        return self.question.candidates(model, context, rng)

    def first_design_size(self, dim: int) -> int | None:
        """None leaves it to the goal."""
        return None

    def shortfall(self, answer: Answer) -> float:
        """The error over the tolerance."""
        return over_tolerance(self.question.relative_error(answer), self.rtol)

    def stop(self, history: Sequence[Step[Answer]], has_settled: StopTest) -> str | None:
        """Why the study may stop, or None. `has_settled` is the usual test of `Goal`."""
        return self.reason() if has_settled(history) else None

    def reason(self) -> str:
        return self.question.reason.format(rtol=self.rtol)


class AfterLeastRuns(Rule[Answer]):
    """The default rule, for an answer that says how many runs it wants before it is believed."""

    def shortfall(self, answer: Any) -> float:
        # As the error that would take so many runs to fall, which spaces out the estimates.
        return max(super().shortfall(answer), answer._runs_wanted**FASTEST_DECAY)


class PublishedRule(Rule[Answer]):
    """A paper's own rule, kept so that its results can be reproduced and compared."""

    is_published: ClassVar[bool] = True


def look_up(
    table: Mapping[str, type[Rule[Answer]]],
    method: str,
    question: Question[Answer],
    rtol: float,
    **options: Any,
) -> Rule[Answer]:
    """The rule that `method` names. Options that are not None must be among its fields."""
    require_choice(method, tuple(table), "method")
    require_tolerance(rtol)
    given = {name: value for name, value in options.items() if value is not None}
    for option in given:
        users = [name for name, rule in table.items() if option in rule.__dataclass_fields__]
        if method not in users:
            methods = " and ".join(f"method={name!r}" for name in users)
            raise ValueError(f"{option} is used only by {methods}.")
    return table[method](question, rtol, **given)


def require_tolerance(value: Any, name: str = "rtol") -> None:
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be a number from 0 up, such as 0.01; got {value!r}.")


def over_tolerance(errors: Any, tolerance: float) -> float:
    """The worst of `errors` as a multiple of `tolerance`. A tolerance of 0 is never met."""
    worst = float(np.max(errors))
    return worst / tolerance if tolerance and worst == worst else np.inf
