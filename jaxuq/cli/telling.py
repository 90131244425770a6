"""Tells a study the rows of a table, corrects runs that it was told, and takes them back."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxuq.cli.runs import TableRuns, list_lines
from jaxuq.study.record import Batch, Record
from jaxuq.study.study import Study, ledger_of

# A spreadsheet keeps a point at least so closely. Anything looser could take a neighbour for it.
_SAME = 1e-8
Rows = Bool[np.ndarray, " n"]


def tell_rows(study: Study[Any], runs: TableRuns, source: str, correct: bool) -> tuple[Rows, Rows]:
    """All or nothing. With `correct`, the rows at a point replace the runs that were told there.

    Returns the rows that were new runs, and those that replaced one. The study knew the others.
    """
    record = ledger_of(study).record
    finished = _finished(record)
    twins = _twins(runs, finished)
    # With the digits that the study has, so that it sees a repeat for what it is.
    x = np.array(
        [finished.x[k] if k >= 0 else point for point, k in zip(runs.x, twins, strict=True)]
    )
    news = ~np.array([record.holds(*run) for run in zip(x, runs.y, runs.levels, strict=True)])
    revised = ~news & _has_other_slopes(record, runs._replace(x=x))
    if revised.any() and not correct:
        raise ValueError(
            f"{source}: the study was told other gradients for {list_lines(runs.lines[revised])}, "
            "or none. To replace them, add --correct."
        )
    news |= revised
    differs = news & (twins >= 0) & (_twins(runs, record.pending) < 0)
    corrected = differs & correct
    if correct and news.any() and not corrected.any():
        raise ValueError(
            f"{_strangers(runs, news, finished, source)} A new run needs no --correct."
        )
    told = news | np.isin(twins, twins[corrected])
    reasons = [f"line {line} of {source} has no output" for line in runs.lines[told]]
    if corrected.any():
        study.withdraw(x[corrected], runs.levels[corrected])
    slopes = runs.gradients_of(told)
    try:
        study.tell(x[told], runs.y[told], runs.levels[told], reasons=reasons, gradients=slopes)
    except ValueError as error:
        if corrected.any():
            _restore(study, record, Batch(x[corrected], runs.levels[corrected]))
        clashes = differs & (twins < len(record.x)) & (not correct)
        raise _explained(error, runs._replace(x=x), clashes, source) from None
    return news & ~corrected, corrected


def withdraw_rows(study: Study[Any], runs: TableRuns, source: str) -> int:
    """All or nothing. Gives the number of runs that were taken back."""
    record = ledger_of(study).record
    finished = _finished(record)
    twins = _twins(runs, finished)
    if np.any(twins < 0):
        raise ValueError(_strangers(runs, twins < 0, finished, source))
    study.withdraw(finished.x[twins], finished.fidelity[twins])
    return record.finished - ledger_of(study).record.finished


def _has_other_slopes(record: Record, runs: TableRuns) -> Rows:
    """The rows that give a slope which no run at their point has. A gap contradicts nothing."""
    differs = np.zeros(len(runs.x), bool)
    if runs.gradients is None:
        return differs
    for row in np.flatnonzero(runs.is_usable & np.isfinite(runs.gradients).any(axis=(1, 2))):
        slopes = runs.gradients[row]
        is_there = (record.x == runs.x[row]).all(axis=1) & (record.level == runs.levels[row])
        known = record.gradients_of(is_there)
        if known is None or known.shape[1:] != slopes.shape:
            differs[row] = True
        else:
            agrees = np.isclose(known, slopes, _SAME, 0) | np.isnan(slopes)
            differs[row] = not agrees.all(axis=(1, 2)).any()
    return differs


def _finished(record: Record) -> Batch:
    """The successful runs come first."""
    failed = record.failed
    return Batch(np.vstack([record.x, failed.x]), np.append(record.level, failed.fidelity))


def _twins(runs: TableRuns, batch: Batch) -> Int[np.ndarray, " n"]:
    """For each row, the first point of `batch` that is the same, or -1."""
    twins = np.full(len(runs.x), -1)
    for row, (x, level) in enumerate(zip(runs.x, runs.levels, strict=True)):
        is_same = np.isclose(batch.x, x, _SAME, 0).all(axis=1) & (batch.fidelity == level)
        if is_same.any():
            twins[row] = is_same.argmax()
    return twins


def _strangers(runs: TableRuns, rows: Rows, finished: Batch, source: str) -> str:
    text = f"{source}: the study has no finished run for {list_lines(runs.lines[rows])}."
    known = finished.x[finished.fidelity == runs.levels[rows][0]]
    if len(known) == 0:
        return text
    ranges = np.ptp(known, axis=0)
    gaps = np.abs(known - runs.x[rows][0]) / np.where(ranges > 0, ranges, 1)
    nearest = known[gaps.max(axis=1).argmin()].tolist()
    return f"{text} The nearest to line {runs.lines[rows][0]} is {nearest}; give all its digits."


def _restore(study: Study[Any], before: Record, withdrawn: Batch) -> None:
    """Tell again the runs at those points, whose corrections were refused."""

    def is_gone(x: Float[np.ndarray, " d"], level: int) -> bool:
        return bool(np.any((withdrawn.x == x).all(axis=1) & (withdrawn.fidelity == level)))

    gone = np.array([is_gone(*run) for run in zip(before.x, before.level, strict=True)], bool)
    if gone.any():
        study.tell(
            before.x[gone], before.y[gone], before.level[gone], gradients=before.gradients_of(gone)
        )
    for failure in before.failures:
        if is_gone(failure.x, failure.fidelity):
            y = np.nan if failure.y is None else failure.y
            study.tell(failure.x[None], y, failure.fidelity, reasons=[failure.reason])


def _explained(error: ValueError, runs: TableRuns, clashes: Rows, source: str) -> ValueError:
    """The study names conflicting runs by its own rows, which the user has never seen."""
    if "repeats" not in str(error):
        return error
    noisy = 'If the simulator is noisy, put noise = "fit" in the study file.'
    if clashes.any():
        return ValueError(
            f"{source}: the study was told other outputs for {list_lines(runs.lines[clashes])}. "
            f"To replace them, add --correct; to take a run back, use jaxuq withdraw. {noisy}"
        )
    first = _twins(runs, Batch(runs.x, runs.levels))
    differs = runs.is_usable & (np.abs(runs.y - runs.y[first]) > 0).any(axis=1)
    if not differs.any():
        return error
    lines = list_lines(runs.lines[np.isin(first, first[differs])])
    return ValueError(f"{source}: {lines} give one point different outputs. Keep one. {noisy}")
