"""The one place where a study changes: it holds the record, and keeps the journal in step.

Opening a folder replays its journal through the same methods, which gives the same record.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxuq.challenges.challenger import Challenge
from jaxuq.files.arrays import DamagedFieldError, loaded
from jaxuq.files.journal import Entry, Journal
from jaxuq.study import entries
from jaxuq.study.answers import Answers
from jaxuq.study.assess import is_surprise
from jaxuq.study.record import Ask, Batch, Checkpoint, Finished, Record


class Ledger:
    """A change reaches the journal before the record, so a failed write changes nothing."""

    def __init__(self, record: Record, answers: Answers[Any]) -> None:
        self.record = record
        self.journal: Journal | None = None
        self._answers = answers

    def ask(self, asks: Sequence[Ask], reviewed: Record | None = None) -> None:
        """Add pending points. `reviewed` is the record of the assessment that they follow from."""
        record = reviewed or self.record
        for ask in asks:
            record = record.asked(*ask)
        of_fields = self._answers.settings.goal.takes_fields
        self._commit(record, [entries.asked(*ask, of_fields) for ask in asks])

    def tell(self, runs: Finished) -> None:
        """Add finished runs, or raise and keep none.

        A stop rests on several checkpoints, and asking makes them. So that a user who chooses
        the runs can reach one too, runs that were not asked for leave a checkpoint before them.
        """
        if len(runs.batch) == 0:
            return
        record = self._with_runs(runs)
        are_unasked = len(record.pending) == len(self.record.pending)
        if are_unasked and self._answers.settings.has_first_design(self.record):
            record = record.with_checkpoint(self.record.present)
        self._commit(record, entries.told(runs))

    def cancel(self, batch: Batch) -> None:
        """Give up pending points."""
        record = self.record
        for point, level in zip(batch.x, batch.fidelity, strict=True):
            record = record.given_up(point, level, self._answers.settings.spread)
        self._commit(record, entries.at_points("cancelled", batch))

    def withdraw(self, batch: Batch) -> None:
        """Take back finished runs, and with them every checkpoint."""
        settings = self._answers.settings
        _, first = np.unique(np.column_stack([batch.x, batch.fidelity]), True, axis=0)
        record = self.record.withdrawn(batch, settings.spread, settings.given)
        distinct = Batch(batch.x[first], batch.fidelity[first])
        self._commit(record, entries.at_points("withdrawn", distinct))
        self._answers.forget()

    def take(
        self,
        batch: Batch,
        y: Float[np.ndarray, "..."],
        reason: str | None,
        gradients: Any = None,
        names: Sequence[str] | None = None,
    ) -> None:
        """Add one run that is in the journal already, and so must not be refused.

        An output that does not fit the others is a failure. If it is the first, the fault is in
        the goal's settings.
        """
        reasons = None if reason is None else [reason]
        settings = self._answers.settings
        labelled: Any = [y] if settings.goal.takes_fields else y.ravel()
        if names is not None:
            labelled = dict(zip(names, y.ravel(), strict=True))
        try:
            runs = settings.read_runs(self.record, batch, labelled, reasons, gradients)
            self.record = self._with_runs(runs)
        except ValueError as error:
            if len(self.record.x) == 0:
                raise
            failed = Finished(batch, np.full((1, 1), np.nan), [f"ValueError: {error}"])
            self.record = self._with_runs(failed)

    def resume(self, journal: Journal) -> None:
        """Take up the runs of a journal, and write to it from here on."""
        try:
            for entry in entries.since_restart(journal.entries):
                self._replay(loaded(entry, journal.folder))
        except BaseException as error:
            journal.close()
            if not isinstance(error, ValueError) or isinstance(error, DamagedFieldError):
                raise
            folder = str(journal.folder)
            raise ValueError(f"The runs in {folder!r} do not suit this study. {error}") from None
        self.journal = journal

    def _replay(self, entry: Entry) -> None:
        """Make the change that one entry of the journal describes."""
        event = entry["event"]
        if event == "reviewed":
            # A run that was refused at first may count now, or the other way round.
            runs, failures = entries.checkpoint_in(entry, self._answers.settings.given)
            if 0 < runs <= len(self.record.x) and failures <= len(self.record.failures):
                self.record = self.record.with_checkpoint(Checkpoint(runs, failures))
            return
        batch = entries.batch_in(entry)
        if event == "told":
            y = np.array(entry["y"], float)
            gradients = entries.gradients_in(entry)
            self.take(batch, y, entry.get("reason"), gradients, entry.get("outputs"))
        elif event == "asked":
            self.ask([Ask(batch.x[0], entry["fidelity"], entries.challenge_in(entry))])
        elif event == "cancelled":
            self.cancel(batch)
        else:
            self.withdraw(batch)

    def _commit(self, record: Record, news: list[Entry]) -> None:
        """Write the `news` to the journal, after any new checkpoint, and then keep the record."""
        if record.checkpoints and record.checkpoints != self.record.checkpoints:
            news = [entries.reviewed(record.checkpoints[-1], self._answers.settings.given), *news]
        if self.journal is not None and news:
            self.journal.write(news)
        self.record = record

    def _with_runs(self, runs: Finished) -> Record:
        """The record with these runs checked, no longer pending, and judged if they challenge."""
        settings = self._answers.settings
        is_usable = runs.is_usable(settings.goal.takes_partial_runs)
        record = self.record.told(runs, is_usable)
        self._answers.fitter.check(settings.modelled(record))
        if len(record.pending) == 0:
            return record
        rows = len(self.record.x) + np.cumsum(is_usable) - 1
        for index, (point, level) in enumerate(zip(runs.batch.x, runs.batch.fidelity, strict=True)):
            record, challenge = record.released(point, level, settings.spread)
            if challenge is not None:
                row = int(rows[index]) if is_usable[index] else None
                judged = replace(self._judged(challenge, row, record), x=point.copy())
                record = replace(record, challenges=(*record.challenges, judged))
        return record

    def _judged(self, challenge: Challenge, row: int | None, record: Record) -> Challenge:
        """A run that lacks an output can prove the model wrong, but not right."""
        if row is None:
            return replace(challenge, outcome="crashed")
        if is_surprise(challenge, record.until(Checkpoint(row + 1, 0)), self._answers):
            return replace(challenge, outcome="surprised", row=row)
        return replace(
            challenge, outcome="passed" if record.is_complete[row] else "crashed", row=row
        )
