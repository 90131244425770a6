"""A goal as a question, a tolerance and a rule.

Each of the public goals is a frozen dataclass of a user's options, which names its rule. All that
the loop asks of it is then answered here. `Estimation` is the goal of any other question.
"""

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxuq.goals.goal import Goal, Step
from jaxuq.goals.rule import Rule, require_tolerance
from jaxuq.inputs.joint import Inputs, require_kinds
from jaxuq.interval_rules import rules
from jaxuq.quantities.failure import tail_design_size
from jaxuq.quantities.quantity import Answer, CrashChance, Points, Question
from jaxuq.scoring.candidates import Candidates
from jaxuq.tracing import host_only


class QuestionGoal(Goal[Answer]):
    """A goal that leaves its work to a `rule`, which holds the question and the tolerance."""

    # The kinds of input that it takes beside random ones, and whether it takes those.
    input_kinds: ClassVar[tuple[type, ...]] = ()
    takes_random_inputs: ClassVar[bool] = True

    @host_only(name="A goal", instead="constant settings")
    def __post_init__(self) -> None:
        require_tolerance(self.rule.rtol)  # Making the rule checks the other options.

    @property
    @abc.abstractmethod
    def rule(self) -> Rule[Answer]:
        """Internal: what estimates, chooses the runs and stops."""

    @property
    def fit_method(self) -> str:
        return "single" if self.rule.is_published else "auto"

    @property
    def is_challenged(self) -> bool:
        return not self.rule.is_published

    @property
    def prefers_normal_space(self) -> bool:
        return self.rule.prefers_normal_space

    def first_design_size(self, dim: int) -> int:
        return self.rule.first_design_size(dim) or super().first_design_size(dim)

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> Any:
        name = f"goals.{type(self).__name__}"
        require_kinds(inputs, name, *self.input_kinds, random=self.takes_random_inputs)
        return self.rule.prepare(inputs, rng)

    def estimate(self, model: Any, context: Any) -> Answer:
        # One of these two methods calls the other, so a subclass need override only that one.
        if self.rule.question.allows_for_crashes:
            return self.estimate_with_crashes(model, context, None)
        return self.rule.estimate(model, context, None)

    def estimate_with_crashes(self, model: Any, context: Any, chance: CrashChance | None) -> Answer:
        if not self.rule.question.allows_for_crashes:
            return self.estimate(model, context)
        return self.rule.estimate(model, context, chance if rules().unknown_where_crashed else None)

    def candidates(self, model: Any, context: Any, rng: np.random.Generator) -> Candidates:
        return self.rule.candidates(model, context, rng)

    def shortfall(self, answer: Answer) -> float:
        return self.rule.shortfall(answer)

    def stop(self, history: Sequence[Step[Answer]]) -> str | None:
        return self.rule.stop(history, self.has_settled)


@dataclass(frozen=True)
class Estimation(QuestionGoal[Answer]):
    """Estimate any question about random inputs, to within `rtol`."""

    question: Question[Answer]
    rtol: float = 0.01
    takes_transform: ClassVar[bool] = True
    takes_partial_runs: ClassVar[bool] = True
    chooses_form: ClassVar[bool] = True

    @property
    def rule(self) -> Rule[Answer]:
        return Rule(self.question, self.rtol)


class TailGoal(QuestionGoal[Answer]):
    """A goal whose answer lies in the inputs' tails, where one mode may take over from another."""

    expects_kinks: ClassVar[bool] = True
    takes_transform: ClassVar[bool] = True
    takes_partial_runs: ClassVar[bool] = True
    chooses_form: ClassVar[bool] = True

    def first_design_size(self, dim: int) -> int:
        return tail_design_size(dim)

    def first_design(self, inputs: Inputs, size: int, seed: int) -> Points:
        """Spread the runs more widely than the inputs, so that some reach the tails."""
        u = np.asarray(inputs.to_normal(inputs.design(size, seed)))
        return np.asarray(inputs.from_normal((1 + 1.5 / np.sqrt(len(inputs))) * u))
