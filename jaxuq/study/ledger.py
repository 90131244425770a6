"""Keeps a study's record, and its journal in step with it."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxuq.challenges.challenger import Challenge
from jaxuq.checks import as_floats
from jaxuq.files.journal import Entry, Journal
from jaxuq.labelled import Names, by_output, output_names_in
from jaxuq.study import entries
from jaxuq.study.record import Checkpoint, Record
from jaxuq.study.result import Batch

Ask = tuple[Float[np.ndarray, " d"], int, Challenge | None]


class Ledger:
    """A change reaches the journal before the record, so a failed write changes nothing.

    Args:
        spread: each input's scale for matching points.
        check: raises for runs of no use.
        is_surprise: judges a finished challenge, given the record whose last run it is.
        keeps_partial: whether a run that lacks only some outputs is of use.

    Attributes:
        given: the runs that were `data`. They come first, and are not in the journal.
    """

    def __init__(
        self,
        spread: Float[np.ndarray, " d"],
        check: Callable[[Record], None],
        is_surprise: Callable[[Challenge, Record], bool],
        keeps_partial: bool,
    ) -> None:
        self.record = Record.empty(len(spread))
        self.journal: Journal | None = None
        self.given = Checkpoint(0, 0)
        self._spread = spread
        self._check = check
        self._is_surprise = is_surprise
        self._keeps_partial = keeps_partial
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
        values, names = self._read(batch, y, gradients)
        if reasons is not None and len(reasons) != len(batch):
            raise ValueError(f"x has {len(batch)} rows but reasons has {len(reasons)}.")
        if len(batch):
            record = self._with_runs(batch, values, names, reasons, gradients)
            self._commit(record, entries.told(batch, values, reasons, gradients, names))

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
        self,
        batch: Batch,
        y: Float[np.ndarray, " k"],
        reason: str | None,
        gradients: Any = None,
        names: Sequence[str] | None = None,
    ) -> None:
        """One run that is in the journal already, and so must not be refused.

        An output that does not fit the others is a failure. If it is the first, the fault is in
        the goal's settings.
        """
        reasons = None if reason is None else [reason]
        labelled = y if names is None else dict(zip(names, y, strict=True))
        try:
            values, names = self._read(batch, labelled, gradients)
            self.record = self._with_runs(batch, values, names, reasons, gradients)
        except ValueError as error:
            if len(self.record.x) == 0:
                raise
            self.record = self._with_runs(
                batch, np.full((1, 1), np.nan), None, [f"ValueError: {error}"]
            )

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
            gradients = entries.gradients_in(entry)
            self.take(batch, y, entry.get("reason"), gradients, entry.get("outputs"))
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

    def _read(
        self, batch: Batch, y: Any, gradients: Any
    ) -> tuple[Float[np.ndarray, "m k"], Names | None]:
        """A row for each run, and the outputs' names. The first names given set their order."""
        names = output_names_in(y, len(batch))
        if names is not None or isinstance(y, Mapping):
            names = self.record.output_names or names
        values = np.asarray(as_floats(by_output(y, names, len(batch), gradients), "y"))
        is_one_run = len(batch) == 1 and values.ndim < 2
        if not is_one_run and (values.shape[:1] != (len(batch),) or values.ndim > 2):
            raise ValueError(f"x has shape {batch.x.shape} but y has shape {values.shape}.")
        return values.reshape(len(batch), -1 if len(batch) else 0), names

    def _with_runs(
        self,
        batch: Batch,
        y: Float[np.ndarray, "m k"],
        names: Names | None,
        reasons: Sequence[str] | None,
        gradients: Any = None,
    ) -> Record:
        is_given = np.isfinite(y)
        is_usable = is_given.any(axis=1) & (self._keeps_partial | is_given.all(axis=1))
        record = self.record.told(batch, y, is_usable, reasons, gradients)
        if names is not None and is_usable.any():
            record = replace(record, output_names=names)
        self._check(record)
        if len(record.pending) == 0:
            return record
        rows = len(self.record.x) + np.cumsum(is_usable) - 1
        for index, (point, level) in enumerate(zip(batch.x, batch.fidelity, strict=True)):
            record, challenge = record.released(point, level, self._spread)
            if challenge is not None:
                row = int(rows[index]) if is_usable[index] else None
                judged = replace(self._judged(challenge, row, record), x=point.copy())
                record = replace(record, challenges=(*record.challenges, judged))
        return record

    def _judged(self, challenge: Challenge, row: int | None, record: Record) -> Challenge:
        """A run that lacks an output can prove the model wrong, but not right."""
        if row is not None and self._is_surprise(challenge, record.until(Checkpoint(row + 1, 0))):
            return replace(challenge, outcome="surprised", row=row)
        has_passed = row is not None and record.is_complete[row]
        return replace(challenge, outcome="passed" if has_passed else "crashed", row=row)
