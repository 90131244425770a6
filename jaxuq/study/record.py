"""The runs of a study: finished, failed and under way."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxuq.checks import as_count, as_floats
from jaxuq.study.result import Failure
from jaxuq.surrogate.padding import MAX_RUNS

Points = Float[np.ndarray, "_ d"]
# Points come back from files and spreadsheets with fewer digits than they left with.
_NEAR, _ROUNDED = 0.02, 5e-3


@dataclass(frozen=True)
class Record:
    """Immutable, so that a refused `tell` changes nothing."""

    x: Float[np.ndarray, "n d"]
    y: Float[np.ndarray, "n k"]
    failures: tuple[Failure, ...]
    pending: Float[np.ndarray, "q d"]

    @classmethod
    def empty(cls, dim: int) -> "Record":
        return cls(np.empty((0, dim)), np.empty((0, 0)), (), np.empty((0, dim)))

    @property
    def finished(self) -> int:
        return len(self.x) + len(self.failures)

    @property
    def failed(self) -> Points:
        return np.reshape([failure.x for failure in self.failures], (-1, self.x.shape[1]))

    @property
    def tried(self) -> Points:
        return np.vstack([self.x, self.failed, self.pending])

    def asked(self, x: Points) -> "Record":
        return replace(self, pending=np.vstack([self.pending, x]))

    def released(self, x: Points, spread: Float[np.ndarray, " d"]) -> "Record":
        """Without the pending points that `x` stands for."""
        pending = self.pending
        for point in x:
            gaps = (np.abs(pending - point) / (_NEAR * spread + _ROUNDED * np.abs(point))).max(
                axis=1
            )
            if len(gaps) and gaps.min() < 1:
                pending = np.delete(pending, gaps.argmin(), axis=0)
        return replace(self, pending=pending)

    def told(self, x: Points, y: Any, reasons: Sequence[str] | None) -> "Record":
        """With these runs finished. A row of `y` that is not all finite is a failure."""
        values = np.asarray(as_floats(y, "y"))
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
            Failure(x[i].copy(), reasons[i] if reasons else f"the output was {values[i].squeeze()}")
            for i in np.flatnonzero(~good).tolist()
        )
        outputs = [rows for rows in (self.y, values[good]) if len(rows)]
        return Record(
            np.vstack([self.x, x[good]]),
            np.vstack(outputs) if outputs else self.y,
            self.failures + failures,
            self.pending,
        )
