"""The runs of a study: finished, failed and under way."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxuq.checks import as_count, as_floats
from jaxuq.study.result import Batch, Failure
from jaxuq.surrogate.padding import MAX_RUNS

Points = Float[np.ndarray, "_ d"]
# Points come back from files and spreadsheets with fewer digits than they left with.
_NEAR, _ROUNDED, _SAME = 0.02, 5e-3, 1e-8


@dataclass(frozen=True)
class Record:
    """Immutable, so that a refused `tell` changes nothing."""

    x: Float[np.ndarray, "n d"]
    y: Float[np.ndarray, "n k"]
    level: Int[np.ndarray, " n"]
    failures: tuple[Failure, ...]
    pending: Batch

    @classmethod
    def empty(cls, dim: int) -> "Record":
        x, level = np.empty((0, dim)), np.empty(0, int)
        return cls(x, np.empty((0, 0)), level, (), Batch(x, level))

    @property
    def finished(self) -> int:
        return len(self.x) + len(self.failures)

    def finished_per_level(self, levels: int) -> Int[np.ndarray, " levels"]:
        return np.bincount(np.append(self.level, self.failed.fidelity), minlength=levels)

    @property
    def failed(self) -> Batch:
        x = np.reshape([failure.x for failure in self.failures], (-1, self.x.shape[1]))
        return Batch(x, np.array([failure.fidelity for failure in self.failures], int))

    def tried(self, level: int) -> Points:
        batches = Batch(self.x, self.level), self.failed, self.pending
        return np.vstack([batch.x[batch.fidelity == level] for batch in batches])

    def has_tried(self, point: np.ndarray, level: int, spread: Float[np.ndarray, " d"]) -> bool:
        return bool(np.any(np.max(np.abs(self.tried(level) - point) / spread, axis=1) < _NEAR))

    def holds(self, x: np.ndarray, y: Float[np.ndarray, " k"], level: Any) -> bool:
        """Whether this very run is finished, perhaps with other rounding, and not pending anew."""

        def has(batch: Batch) -> np.ndarray:
            return np.isclose(batch.x, x, _SAME, 0).all(axis=1) & (batch.fidelity == level)

        if has(self.pending).any():
            return False
        if not np.isfinite(y).all():
            return bool(has(self.failed).any() or has(Batch(self.x, self.level)).any())
        known = self.y[has(Batch(self.x, self.level))]
        return any(own.shape == y.shape and np.allclose(own, y, _SAME, 0) for own in known)

    def asked(self, x: Points, level: Any) -> "Record":
        old = self.pending
        return replace(self, pending=Batch(np.vstack([old.x, x]), np.append(old.fidelity, level)))

    def released(self, batch: Batch, spread: Float[np.ndarray, " d"]) -> "Record":
        """Without the pending points that `batch` stands for."""
        x, levels = self.pending.x, self.pending.fidelity
        for point, level in zip(batch.x, batch.fidelity, strict=True):
            gaps = (np.abs(x - point) / (_NEAR * spread + _ROUNDED * np.abs(point))).max(axis=1)
            gaps[levels != level] = np.inf
            if len(gaps) and gaps.min() < 1:
                x, levels = np.delete(x, gaps.argmin(), axis=0), np.delete(levels, gaps.argmin())
        return replace(self, pending=Batch(x, levels))

    def told(self, batch: Batch, y: Any, reasons: Sequence[str] | None) -> "Record":
        """With these runs finished. A row of `y` that is not all finite is a failure."""
        x, level, values = batch.x, batch.fidelity, np.asarray(as_floats(y, "y"))
        single = len(x) == 1 and values.ndim < 2
        if not single and (values.shape[:1] != x.shape[:1] or values.ndim > 2):
            raise ValueError(f"x has shape {x.shape} but y has shape {values.shape}.")
        if reasons is not None and len(reasons) != len(x):
            raise ValueError(f"x has {len(x)} rows but reasons has {len(reasons)}.")
        if len(x) == 0:
            return self
        as_count(self.finished + len(x), "The number of runs", most=MAX_RUNS)
        values = values.reshape(len(x), -1)
        good = np.isfinite(values).all(axis=1) & (values.size > 0)
        if good.any() and len(self.y) and values.shape[1] != self.y.shape[1]:
            raise ValueError(
                f"y has {values.shape[1]} outputs per run, but earlier runs had {self.y.shape[1]}."
            )
        failures = tuple(
            Failure(x[i].copy(), reasons[i] if reasons else _complaint(values[i]), int(level[i]))
            for i in np.flatnonzero(~good).tolist()
        )
        outputs = [rows for rows in (self.y, values[good]) if len(rows)]
        return Record(
            np.vstack([self.x, x[good]]),
            np.vstack(outputs) if outputs else self.y,
            np.append(self.level, level[good]),
            self.failures + failures,
            self.pending,
        )


def _complaint(outputs: Float[np.ndarray, " k"]) -> str:
    return f"the output was {np.array2string(outputs.squeeze(), threshold=8)}"
