"""A user's table of finished runs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxuq.files.tables import Table
from jaxuq.surrogate.padding import MAX_RUNS

FIDELITY = "fidelity"


class Runs(NamedTuple):
    """A row that lacks an output is a failed run."""

    x: Float[np.ndarray, "n d"]
    y: Float[np.ndarray, "n k"]
    fidelity: Float[np.ndarray, " n"] | None
    lines: Int[np.ndarray, " n"]

    @classmethod
    def read(cls, table: Table, inputs: Sequence[str], outputs: Sequence[str]) -> "Runs":
        has_levels = FIDELITY not in (*inputs, *outputs) and table.column_of(FIDELITY) is not None
        known = [*inputs, *[FIDELITY] * has_levels]
        values, lines = table.read([*known, *outputs], len(known), MAX_RUNS)
        fidelity = values[:, len(inputs)] if has_levels else None
        return cls(values[:, : len(inputs)], values[:, len(known) :], fidelity, lines)

    @property
    def worked(self) -> np.ndarray:
        return np.isfinite(self.y).all(axis=1)

    @property
    def failed_lines(self) -> list[int]:
        return self.lines[~self.worked].tolist()

    def notes(self) -> list[str]:
        lines = ", ".join(map(str, self.failed_lines))
        return [f"Counted as failed runs, for want of an output: line {lines}."] * bool(lines)
