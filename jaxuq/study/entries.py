"""What a study writes to its journal, and how it takes that up again. See docs/formats.md."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from jaxuq.challenges.challenger import Challenge
from jaxuq.files.journal import Entry
from jaxuq.model.gradients import as_gradients
from jaxuq.study.record import Batch, Checkpoint, Finished


def at_points(event: str, batch: Batch) -> list[Entry]:
    pairs = zip(batch.x.tolist(), batch.fidelity.tolist(), strict=True)
    return [{"event": event, "x": x, "fidelity": level} for x, level in pairs]


def asked(point: np.ndarray, level: int, challenge: Challenge | None, of_fields: bool) -> Entry:
    """A field stays an array, which the journal stores beside its lines."""
    entry: Entry = {"event": "asked", "x": point.tolist(), "fidelity": int(level)}
    if challenge is not None:
        entry["challenge"] = {
            "mean": challenge.mean if of_fields else challenge.mean.tolist(),
            "std": challenge.std if of_fields else challenge.std.tolist(),
            "remote": bool(challenge.is_remote),
        }
    return entry


def reviewed(checkpoint: Checkpoint, given: Checkpoint) -> Entry:
    """The counts leave out the `given` runs, as the journal does."""
    runs = checkpoint.runs - given.runs
    return {"event": "reviewed", "runs": runs, "failures": checkpoint.failures - given.failures}


def told(runs: Finished) -> list[Entry]:
    """JSON has no NaN, so an output or a slope that is not finite is null."""
    batch, y, reasons, gradients, names, fields, _ = runs
    entries = at_points("told", batch)
    rows = y.reshape(len(batch), -1)
    outputs = map(_with_nulls, rows) if fields is None else map(_field_or_null, fields)
    for entry, output, reason in zip(entries, outputs, reasons or [None] * len(batch), strict=True):
        entry["y"] = output
        entry["reason"] = None if reason is None else str(reason)
        if names is not None:
            entry["outputs"] = list(names)
    has_output = np.isfinite(rows).any(axis=1)
    if gradients is not None and has_output.any():
        by_run = as_gradients(gradients, (*rows.shape, batch.x.shape[1]))
        for entry, slopes in compress(zip(entries, by_run, strict=True), has_output):
            if np.isfinite(slopes).any():
                entry["gradients"] = list(map(_with_nulls, slopes))
    return entries


def _with_nulls(values: np.ndarray) -> list[float | None]:
    return [value if np.isfinite(value) else None for value in values.tolist()]


def _field_or_null(field: np.ndarray) -> np.ndarray | list[None]:
    return field if np.isfinite(field).any() else [None]


def since_restart(entries: Sequence[Entry]) -> Sequence[Entry]:
    starts = [i for i, entry in enumerate(entries, start=1) if entry["event"] == "restarted"]
    return entries[max(starts, default=0) :]


def checkpoint_in(entry: Entry, given: Checkpoint) -> Checkpoint:
    return Checkpoint(given.runs + entry["runs"], given.failures + entry["failures"])


def batch_in(entry: Entry) -> Batch:
    return Batch(np.array([entry["x"]]), np.array([entry["fidelity"]]))


def gradients_in(entry: Entry) -> np.ndarray | None:
    return np.array(entry["gradients"], float) if "gradients" in entry else None


def challenge_in(entry: Entry) -> Challenge | None:
    if (stored := entry.get("challenge")) is None:
        return None
    return Challenge(
        np.array(entry["x"]), np.array(stored["mean"]), np.array(stored["std"]), stored["remote"]
    )


def number_of(entries: Sequence[Entry], x: np.ndarray, level: int) -> int:
    """Which ask, counted from one, was the last for this point. It names the run's folder."""
    asks = [(entry["x"], entry["fidelity"]) for entry in entries if entry["event"] == "asked"]
    return len(asks) - asks[::-1].index((x.tolist(), level))
