"""A user's table of finished runs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxuq.checks import list_rows
from jaxuq.cli.slopes import SlopeColumns
from jaxuq.files.tables import Table
from jaxuq.gp.padding import MAX_RUNS
from jaxuq.inputs.levels import Labels
from jaxuq.model.fidelity import read_fidelity

# The heading of the column of levels, which `jaxuq ask` writes and the other commands read.
FIDELITY = "fidelity"


class TableRuns(NamedTuple):
    """A row that lacks an output is a failed run. Its other outputs are still of use."""

    x: Float[np.ndarray, "n d"]
    y: Float[np.ndarray, "n k"]
    fidelity: Float[np.ndarray, " n"] | None
    lines: Int[np.ndarray, " n"]
    gradients: Float[np.ndarray, "n k d"] | None = None

    @classmethod
    def read(
        cls,
        table: Table,
        inputs: Sequence[str],
        outputs: Sequence[str],
        levels: str | None,
        most: int = MAX_RUNS,
        slopes: SlopeColumns | None = None,
        labels: Labels | None = None,
    ) -> "TableRuns":
        """From the columns with these headings."""
        known = [*inputs] if levels is None else [*inputs, levels]
        slopes = slopes or {}
        values, lines = table.read([*known, *outputs, *slopes.values()], len(known), most, labels)
        y, columns = np.split(values[:, len(known) :], [len(outputs)], axis=1)
        fidelity = None if levels is None else values[:, len(inputs)]
        gradients = np.full((len(y), len(outputs), len(inputs)), np.nan) if slopes else None
        for (output, name), column in zip(slopes, columns.T, strict=True):
            assert gradients is not None
            gradients[:, outputs.index(output), inputs.index(name)] = column
        return cls(values[:, : len(inputs)], y, fidelity, lines, gradients)

    def gradients_of(self, rows: np.ndarray) -> Float[np.ndarray, "m k d"] | None:
        return None if self.gradients is None else self.gradients[rows]

    @property
    def levels(self) -> Int[np.ndarray, " n"]:
        return read_fidelity(0 if self.fidelity is None else self.fidelity, len(self.x))

    @property
    def worked(self) -> np.ndarray:
        return np.isfinite(self.y).all(axis=1)

    @property
    def is_usable(self) -> np.ndarray:
        return np.isfinite(self.y).any(axis=1)

    @property
    def failed_lines(self) -> list[int]:
        return self.lines[~self.worked].tolist()

    def notes(self) -> list[str]:
        lines = list_lines(self.failed_lines)
        return [f"Counted as failed runs, for want of an output: {lines}."] * (
            not self.worked.all()
        )


def list_lines(lines: Sequence[int] | np.ndarray) -> str:
    return list_rows(lines).replace("row", "line")


def source_notes(table: Table) -> list[str]:
    notes = [] if table.sheet is None else [f"Read from the sheet {table.sheet!r}."]
    return notes + ["It has no header, so its columns are numbered from 1."] * (
        not table.has_header
    )
