"""Keeps a study's record, and its journal in step with it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxuq.study import entries
from jaxuq.study.journal import Entry, Journal
from jaxuq.study.record import Record
from jaxuq.study.result import Batch


class Ledger:
    """A change reaches the journal before the record, so a failed write changes nothing.

    `spread` is each input's scale for matching points. `check` raises for runs of no use.
    """

    def __init__(self, spread: Float[np.ndarray, " d"], check: Callable[[Record], None]) -> None:
        self.record = Record.empty(len(spread))
        self.journal: Journal | None = None
        self._spread, self._check = spread, check

    def ask(self, batch: Batch) -> None:
        record = self.record.asked(batch.x, batch.fidelity)
        self._commit(record, entries.asked_or_cancelled("asked", batch))

    def tell(self, batch: Batch, y: Any, reasons: Sequence[str] | None) -> None:
        self._commit(self._with_runs(batch, y, reasons), entries.told(batch, y, reasons))

    def cancel(self, batch: Batch) -> None:
        record = self.record.released(batch, self._spread)
        self._commit(record, entries.asked_or_cancelled("cancelled", batch))

    def take(self, batch: Batch, y: Float[np.ndarray, " k"], reason: str | None) -> None:
        """One run that is in the journal already, and so must not be refused.

        An output that does not fit the others is a failure. If it is the first, the fault is in
        the goal's settings.
        """
        try:
            self.record = self._with_runs(batch, y[None], None if reason is None else [reason])
        except ValueError as error:
            if len(self.record.x) == 0:
                raise
            self.record = self._with_runs(batch, np.nan, [f"ValueError: {error}"])

    def resume(self, journal: Journal) -> None:
        try:
            for event, batch, y, reason in entries.replayed(journal.entries):
                if event == "told":
                    self.take(batch, y, reason)
                else:
                    (self.ask if event == "asked" else self.cancel)(batch)
        except BaseException as error:
            journal.close()
            if not isinstance(error, ValueError):
                raise
            folder = str(journal.folder)
            raise ValueError(f"The runs in {folder!r} do not suit this study. {error}") from None
        self.journal = journal

    def has_tried(self, point: Float[np.ndarray, " d"], level: int) -> bool:
        return self.record.has_tried(point, level, self._spread)

    def _commit(self, record: Record, news: list[Entry]) -> None:
        if self.journal is not None and news:
            self.journal.write(news)
        self.record = record

    def _with_runs(self, batch: Batch, y: Any, reasons: Sequence[str] | None) -> Record:
        record = self.record.told(batch, y, reasons).released(batch, self._spread)
        self._check(record)
        return record
