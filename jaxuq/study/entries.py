"""What a study writes to its journal, and how it takes that up again."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxuq.study.journal import Entry
from jaxuq.study.result import Batch


def asked_or_cancelled(event: str, batch: Batch) -> list[Entry]:
    pairs = zip(batch.x.tolist(), batch.fidelity.tolist(), strict=True)
    return [{"event": event, "x": x, "fidelity": level} for x, level in pairs]


def told(batch: Batch, y: Any, reasons: Sequence[str | None] | None) -> list[Entry]:
    """JSON has no NaN, so an output that is not finite is null."""
    entries = asked_or_cancelled("told", batch)
    rows = np.asarray(y, float).reshape(len(batch), -1 if entries else 0)
    for entry, row, reason in zip(entries, rows, reasons or [None] * len(batch), strict=True):
        entry["y"] = [value if np.isfinite(value) else None for value in row.tolist()]
        entry["reason"] = None if reason is None else str(reason)
    return entries


def replayed(entries: Sequence[Entry]) -> Iterator[tuple[str, Batch, np.ndarray, str | None]]:
    """Since the last fresh start."""
    starts = [i for i, entry in enumerate(entries, start=1) if entry["event"] == "restarted"]
    for entry in entries[max(starts, default=0) :]:
        batch = Batch(np.array([entry["x"]]), np.array([entry["fidelity"]]))
        yield entry["event"], batch, np.array(entry.get("y", []), float), entry.get("reason")


def number_of(entries: Sequence[Entry], x: np.ndarray, level: int) -> int:
    """Which ask, counted from one, was the last for this point. It names the run's folder."""
    asks = [(entry["x"], entry["fidelity"]) for entry in entries if entry["event"] == "asked"]
    return len(asks) - asks[::-1].index((x.tolist(), level))
