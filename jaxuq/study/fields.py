"""Reads the runs of a simulator that returns fields.

The first field that has any values fixes the study's cells. A later one that does not fit them is
a failed run, and never an error: a solver that remeshes now and then must not end the study.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxuq.checks import as_floats, warn
from jaxuq.goals.goal import Goal
from jaxuq.labelled import by_output, output_names_in
from jaxuq.model.cells import Cells, require_room
from jaxuq.study.record import Batch, Finished, Record

Field = Float[np.ndarray, "..."]


def read_runs(
    goal: Goal[Any], record: Record, budget: int | None, batch: Batch, *told: Any
) -> Finished:
    """The runs that are `told` as y, reasons and gradients, as a study of this goal reads them."""
    y, reasons, gradients = told
    known = goal.output_names or record.output_names
    if not goal.takes_fields:
        return Finished.read(batch, y, reasons, gradients, known)
    if gradients is not None:
        raise ValueError("gradients cannot be used with a goal whose simulator returns fields.")
    if reasons is not None and len(reasons) != len(batch):
        raise ValueError(f"x has {len(batch)} rows but reasons has {len(reasons)}.")
    names = output_names_in(y, len(batch))
    if names is not None or isinstance(y, Mapping):
        names = known or names
        y = by_output(y, names, len(batch))
    fields = _each_field(y, len(batch), record.cells)
    cells, faults = _judged(goal, record.cells, fields, reasons or [None] * len(batch))
    if cells is None:
        return Finished(batch, np.full((len(batch), 1), np.nan), faults, None, names, fields)
    require_room(max(len(record.x) + len(batch), budget or 0), cells.shape)
    rows = np.full((len(batch), len(cells.weights)), np.nan)
    for row, field, fault in zip(rows, fields, faults, strict=True):
        if fault is None:
            row[:] = np.where(cells.is_masked, 0, field.ravel())
            if not goal.is_masked_by_user and np.isfinite(field.ravel()[cells.is_masked]).any():
                warn(
                    "A run has values in cells that are left out, since the first run had none "
                    "there. To choose the cells yourself, give the goal a mask."
                )
    return Finished(batch, rows, faults, None, names, fields, cells)


def _judged(
    goal: Goal[Any], cells: Cells | None, fields: Sequence[Field], reasons: Sequence[str | None]
) -> tuple[Cells | None, list[str | None]]:
    """The study's cells after these runs, and why each run has failed, or None."""
    faults: list[str | None] = []
    for field, reason in zip(fields, reasons, strict=True):
        if not np.isfinite(field).any():
            faults.append(reason or "the field has no values")
            continue
        expected = cells or goal.cells_of(field)
        faults.append(_fault(field, expected))
        if faults[-1] is None:
            cells = expected
    return cells, faults


def _each_field(y: Any, runs: int, cells: Cells | None) -> Sequence[Field]:
    """A list may hold fields of several shapes. One run's field needs no axis for the runs."""
    if isinstance(y, list | tuple) and len(y) == runs:
        return [np.asarray(as_floats(field, "y")) for field in y]
    values = np.asarray(as_floats(y, "y"))
    is_bare = values.shape[:1] != (1,) or (cells is not None and values.shape == cells.shape)
    if runs == 1 and is_bare:
        return [values]
    if values.shape[:1] != (runs,):
        raise ValueError(f"x has {runs} rows, so y must be ({runs}, *shape); got {values.shape}.")
    return [values[row, ...] for row in range(runs)]


def _fault(field: Field, cells: Cells) -> str | None:
    """Why this field is a failed run, or None."""
    if field.shape != cells.shape:
        fault = f"the field has shape {field.shape}, but earlier runs had shape {cells.shape}"
        warn(f"A run failed, since {fault}. Give every run the same mesh or grid.")
        return fault
    gaps = np.flatnonzero(~np.isfinite(field.ravel()) & ~cells.is_masked)
    if len(gaps) == 0:
        return None
    first = tuple(map(int, np.unravel_index(gaps[0], cells.shape)))
    return f"the field has NaN or inf in {len(gaps):,} cells that are not masked, such as {first}"
