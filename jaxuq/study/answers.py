"""A study's answers so far, and when the next is worth working out."""

from collections.abc import Callable
from typing import Any, Generic

from jaxuq.goals.goal import FASTEST_DECAY, Answer, CrashChance, Goal, Step
from jaxuq.study.record import Record

_LONGEST_WAIT = 1.15  # As a factor of the runs.


class Answers(Generic[Answer]):
    """`model` is the one that the last of `history` rests on."""

    def __init__(self, goal: Goal[Answer], context: Any, are_cheap: bool) -> None:
        self._goal, self._context, self._are_cheap = goal, context, are_cheap
        self.history: list[Step[Answer]] = []
        self.model: Any = None
        self._failures = 0

    def is_due(self, runs: int) -> bool:
        """An ensemble costs ten single fits, so skip it while the goal is out of reach."""
        if self._are_cheap or not self.history:
            return True
        last = self.history[-1]
        growth = min(self._goal.shortfall(last.answer) ** (1 / FASTEST_DECAY), _LONGEST_WAIT)
        return runs == last.runs or not runs < last.runs * growth

    def update(
        self, record: Record, calls: int, fit: Callable[[], Any], chance: CrashChance
    ) -> None:
        is_new = not self.history or self.history[-1].runs != len(record.x)
        if not is_new and self._failures == len(record.failures):
            return
        model = fit() if is_new else self.model
        if record.failures:
            answer = self._goal.estimate_with_crashes(model, self._context, chance)
        else:
            answer = self._goal.estimate(model, self._context)
        # A failure alone revises the last answer: it must not count as confirming it.
        earlier = self.history if is_new else self.history[:-1]
        self.history = [*earlier, Step(calls, len(record.x), answer)]
        self.model, self._failures = model, len(record.failures)
