"""The model and the answer of a record's runs, each worked out once.

Both depend on the runs and the settings alone, so what is kept here saves time and decides nothing.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, Generic

import numpy as np

from jaxuq.goals.goal import Answer, Step
from jaxuq.quantities.quantity import Conclusion, CrashChance
from jaxuq.study.crashes import crash_chance
from jaxuq.study.fitter import Refitter
from jaxuq.study.record import Checkpoint, Record
from jaxuq.study.settings import Settings

# Each surprise doubles the model's variance, so many times at most: a study must still converge.
_MOST_DOUBLINGS = 3


class Answers(Generic[Answer]):
    """The cache of one study. It tells records apart by their counts of runs.

    Attributes:
        steps: the answers that were worked out so far, by the number of runs in their model.
    """

    def __init__(self, settings: Settings[Answer], fitter: Refitter) -> None:
        self.settings = settings
        self.fitter = fitter
        self.forget()

    def forget(self) -> None:
        """Start afresh. After a run was withdrawn, the same counts stand for other runs."""
        self.fitter.forget()
        self.steps: dict[int, Step[Answer]] = {}
        self._answers: dict[Checkpoint, Answer] = {}
        self._model: tuple[int, Any] = (-1, None)
        self._conclusion: tuple[Any, Conclusion[Answer]] | None = None

    @property
    def history(self) -> list[Step[Answer]]:
        """The answers worked out so far, one for each model."""
        return [self.steps[runs] for runs in sorted(self.steps)]

    def model(self, record: Record) -> Any:
        """The model that the record's answer rests on."""
        if self._model[0] != record.fitted_count:
            runs = self.settings.modelled(record.fitted())
            doublings = min(record.surprises, _MOST_DOUBLINGS)
            widening = 2.0**doublings if self.settings.goal.is_widened_by_surprises else 1.0
            model = self.fitter.model(runs, self.settings.budget.most_runs, widening)
            self._model = record.fitted_count, model
        return self._model[1]

    def for_acquisition(self, record: Record) -> Any:
        """The model that chooses the record's next run."""
        settings = self.settings
        if settings.goal.is_steered_by_calibrated_model and not record.partial:
            return self.model(record)
        runs = settings.modelled(record.fitted())
        return self.fitter.for_acquisition(runs, settings.budget.most_runs)

    def conclusion(self, record: Record, is_over: bool) -> Conclusion[Answer]:
        """The record's answer as a result holds it."""
        key = record.present, is_over
        if self._conclusion is None or self._conclusion[0] != key:
            settings = self.settings
            answer = self.step(record, record.present).answer
            found = settings.goal.concluded(
                answer, self.model(record), settings.context, self._crash_chance(record), is_over
            )
            self._conclusion = key, found
        return self._conclusion[1]

    def step(self, record: Record, at: Checkpoint) -> Step[Answer]:
        """The answer from the runs that the record had `at` some time.

        A run that the model leaves out changes no answer, so the first checkpoint with the same
        model and the same failures speaks for the later ones.
        """
        fitted = np.cumsum([0, *record.is_fitted]).tolist()
        first = next(
            each
            for each in (*record.checkpoints, at)
            if fitted[each.runs] == fitted[at.runs] and each.failures == at.failures
        )
        if first not in self._answers:
            self._answers[first] = self._estimate(record.until(first))
        step = Step(sum(at) - sum(self.settings.given), at.runs, self._answers[first])
        known = self.steps.get(fitted[at.runs])
        if known is None or known.calls < step.calls:
            self.steps[fitted[at.runs]] = step
        return step

    def _estimate(self, record: Record) -> Answer:
        settings = self.settings
        model = self.model(record)
        if (chance := self._crash_chance(record)) is None:
            return settings.goal.estimate(model, settings.context)
        return settings.goal.estimate_with_crashes(model, settings.context, chance)

    def _crash_chance(self, record: Record) -> CrashChance | None:
        if not record.failures and not record.partial:
            return None
        settings = self.settings
        return partial(crash_chance, settings.inputs, record.complete(), settings.costliest)


class AtCheckpoints(Sequence[Step[Answer]]):
    """The answers that a stop is judged by. A reopened study works out only those that are read."""

    def __init__(self, record: Record, answers: Answers[Answer]) -> None:
        self._record = record
        self._answers = answers

    def __len__(self) -> int:
        return len(self._record.checkpoints)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[each] for each in range(len(self))[index]]
        return self._answers.step(self._record, self._record.checkpoints[index])
