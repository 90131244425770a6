"""A study's answers so far, and when the next is worth working out."""

from collections.abc import Callable, Sequence
from typing import Any, Generic

from jaxuq.goals.goal import FASTEST_DECAY, Answer, Goal, Step
from jaxuq.study.fitter import last_search
from jaxuq.study.record import Checkpoint, Record


class Answers(Generic[Answer]):
    """Works out each answer once. An answer depends only on the runs that it rests on.

    Args:
        fit: gives the model of a record.
        estimate: gives the answer from that model and the record.
        are_cheap: whether to answer after every run.
        given: how many finished runs were `data`, and so no calls.
    """

    def __init__(
        self,
        goal: Goal[Answer],
        fit: Callable[[Record], Any],
        estimate: Callable[[Any, Record], Answer],
        are_cheap: bool,
        given: int,
    ) -> None:
        self._goal = goal
        self._fit = fit
        self._estimate = estimate
        self._are_cheap = are_cheap
        self._given = given
        self.forget()

    def forget(self) -> None:
        """For when a run was withdrawn."""
        self._answers: dict[tuple[int, int], Answer] = {}
        # By the number of runs that their model has.
        self.steps: dict[int, Step[Answer]] = {}
        self._model: tuple[int, Any] = (-1, None)

    @property
    def history(self) -> list[Step[Answer]]:
        """The answers worked out so far, one for each model."""
        return [self.steps[runs] for runs in sorted(self.steps)]

    def model(self, record: Record) -> Any:
        if self._model[0] != record.fitted_count:
            self._model = record.fitted_count, self._fit(record)
        return self._model[1]

    def step(self, record: Record) -> Step[Answer]:
        key = record.fitted_count, len(record.failures)
        if key not in self._answers:
            self._answers[key] = self._estimate(self.model(record), record)
        step = Step(record.finished - self._given, len(record.x), self._answers[key])
        known = self.steps.get(record.fitted_count)
        if known is None or known.calls < step.calls:
            self.steps[record.fitted_count] = step
        return step

    def is_due(self, record: Record) -> bool:
        """While the goal is out of reach, only a wide search is worth an answer."""
        if self._are_cheap or not record.checkpoints:
            return True
        last = record.until(record.checkpoints[-1])
        if not last_search(record.fitted_count) <= last.fitted_count < record.fitted_count:
            return True
        shortfall = self._goal.shortfall(self.step(last).answer)
        growth = shortfall ** (1 / FASTEST_DECAY)
        return not record.fitted_count < last.fitted_count * growth

    def at_checkpoints(self, record: Record) -> Sequence[Step[Answer]]:
        """Those that a stop is judged by. A reopened study works out only the ones it reads."""
        return _LazySteps(
            record.checkpoints, lambda checkpoint: self.step(record.until(checkpoint))
        )


class _LazySteps(Sequence[Step[Answer]]):
    def __init__(
        self, checkpoints: Sequence[Checkpoint], step_at: Callable[[Checkpoint], Step[Answer]]
    ) -> None:
        self._checkpoints = checkpoints
        self._step_at = step_at

    def __len__(self) -> int:
        return len(self._checkpoints)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self._step_at(checkpoint) for checkpoint in self._checkpoints[index]]
        return self._step_at(self._checkpoints[index])
