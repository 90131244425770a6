"""Keeps a study's record, and its journal in step with it."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxuq.challenges.challenger import Challenge
from jaxuq.checks import as_floats
from jaxuq.files.journal import Entry, Journal
from jaxuq.study import entries
from jaxuq.study.record import Checkpoint, Record
from jaxuq.study.result import Batch

Ask = tuple[Float[np.ndarray, " d"], int, Challenge | None]


class Ledger:
    """A change reaches the journal before the record, so a failed write changes nothing.

    Args:
        spread: each input's scale for matching points.
        check: raises for runs of no use.
        is_surprise: judges a finished challenge, given the record that has it.

    Attributes:
        given: the runs that were `data`. They come first, and are not in the journal.
    """

    def __init__(
        self,
        spread: Float[np.ndarray, " d"],
        check: Callable[[Record], None],
        is_surprise: Callable[[Challenge, Record], bool],
    ) -> None:
        self.record = Record.empty(len(spread))
        self.journal: Journal | None = None
        self.given = Checkpoint(0, 0)
        self._spread = spread
        self._check = check
        self._is_surprise = is_surprise
        self._unwritten: list[Entry] = []

    def start_with(self, batch: Batch, y: Any, gradients: Any) -> None:
        self.tell(batch, y, None, gradients)
        self.given = Checkpoint(len(self.record.x), len(self.record.failures))

    def ask(self, asks: Sequence[Ask]) -> None:
        record = self.record
        for ask in asks:
            record = record.asked(*ask)
        self._commit(record, [entries.asked(*ask) for ask in asks])

    def tell(
        self, batch: Batch, y: Any, reasons: Sequence[str] | None, gradients: Any = None
    ) -> None:
        record = self._with_runs(batch, y, reasons, gradients)
        self._commit(record, entries.told(batch, y, reasons, gradients))

    def cancel(self, batch: Batch) -> None:
        record = self.record
        for point, level in zip(batch.x, batch.fidelity, strict=True):
            record = record.given_up(point, level, self._spread)
        self._commit(record, entries.at_points("cancelled", batch))

    def withdraw(self, batch: Batch) -> None:
        _, first = np.unique(np.column_stack([batch.x, batch.fidelity]), True, axis=0)
        record = self.record.withdrawn(batch, self._spread, self.given)
        distinct = Batch(batch.x[first], batch.fidelity[first])
        self._commit(record, entries.at_points("withdrawn", distinct))

    def review(self) -> None:
        """Note that the answer was reviewed now. The journal hears of it with its next entry."""
        record = self.record.reviewed()
        if self.journal is not None and record.checkpoints != self.record.checkpoints:
            self._unwritten.append(entries.reviewed(record.checkpoints[-1], self.given))
        self.record = record

    def take(
        self, batch: Batch, y: Float[np.ndarray, " k"], reason: str | None, gradients: Any = None
    ) -> None:
        """One run that is in the journal already, and so must not be refused.

        An output that does not fit the others is a failure. If it is the first, the fault is in
        the goal's settings.
        """
        reasons = None if reason is None else [reason]
        try:
            self.record = self._with_runs(batch, y[None], reasons, gradients)
        except ValueError as error:
            if len(self.record.x) == 0:
                raise
            self.record = self._with_runs(batch, np.nan, [f"ValueError: {error}"])

    def resume(self, journal: Journal) -> None:
        try:
            for entry in entries.since_restart(journal.entries):
                self._replay(entry)
        except BaseException as error:
            journal.close()
            if not isinstance(error, ValueError):
                raise
            folder = str(journal.folder)
            raise ValueError(f"The runs in {folder!r} do not suit this study. {error}") from None
        self.journal = journal

    def close(self) -> None:
        if self.journal is None:
            return
        # Reviews can be made again, so a full disk or a closed journal may go without them.
        with contextlib.suppress(OSError, ValueError):
            if self._unwritten:
                self.journal.write(self._unwritten)
        self._unwritten = []
        self.journal.close()

    def _replay(self, entry: Entry) -> None:
        event = entry["event"]
        if event == "reviewed":
            # A run that was refused at first may count now, or the other way round.
            runs = self.given.runs + entry["runs"]
            failures = self.given.failures + entry["failures"]
            if 0 < runs <= len(self.record.x) and failures <= len(self.record.failures):
                self.record = self.record.with_checkpoint(Checkpoint(runs, failures))
            return
        batch = entries.batch_in(entry)
        if event == "told":
            y = np.array(entry["y"], float)
            self.take(batch, y, entry.get("reason"), entries.gradients_in(entry))
        elif event == "asked":
            self.ask([(batch.x[0], entry["fidelity"], entries.challenge_in(entry))])
        elif event == "cancelled":
            self.cancel(batch)
        else:
            self.withdraw(batch)

    def _commit(self, record: Record, news: list[Entry]) -> None:
        if self.journal is not None and news:
            self.journal.write(self._unwritten + news)
            self._unwritten = []
        self.record = record

    def _with_runs(
        self, batch: Batch, y: Any, reasons: Sequence[str] | None, gradients: Any = None
    ) -> Record:
        record = self.record.told(batch, y, reasons, gradients)
        self._check(record)
        if len(batch) == 0 or len(record.pending) == 0:
            return record
        outputs = np.asarray(as_floats(y, "y")).reshape(len(batch), -1)
        worked = np.isfinite(outputs).all(axis=1) & (outputs.size > 0)
        rows = len(self.record.x) + np.cumsum(worked) - 1
        for index, (point, level) in enumerate(zip(batch.x, batch.fidelity, strict=True)):
            record, challenge = record.released(point, level, self._spread)
            if challenge is not None:
                challenge = replace(challenge, x=point.copy())
                judged = self._judged(
                    challenge, int(rows[index]) if worked[index] else None, record
                )
                record = replace(record, challenges=(*record.challenges, judged))
        return record

    def _judged(self, challenge: Challenge, row: int | None, record: Record) -> Challenge:
        if row is None:
            return replace(challenge, outcome="crashed")
        is_surprise = self._is_surprise(challenge, record.until(Checkpoint(row + 1, 0)))
        return replace(challenge, outcome="surprised" if is_surprise else "passed", row=row)
