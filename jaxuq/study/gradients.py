"""What gradients change in a study: its first design, and what a goal models."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxuq.goals.goal import Goal
from jaxuq.study.record import Record

# The first design shrinks by this factor. A gradient is d numbers, but of one place only, so the
# runs must still spread over the inputs.
_FEWER_RUNS = 4
# The least that lets a run be left out while the others still show a curvature.
_LEAST_FIRST_RUNS = 4
# Of a central difference, in spreads of the input. It leaves about ten digits.
_STEP = 1e-5


def first_design_size(goal: Goal[Any], dim: int, has_gradients: Any) -> int:
    """The goal's own size, or less if the runs will come with gradients."""
    if not isinstance(has_gradients, bool):
        raise TypeError(
            "A study's gradients must be True or False. Pass their values to tell or in data, "
            "and 'jax' to uq.Simulator."
        )
    usual = goal.first_design_size(dim)
    if not has_gradients:
        return usual
    return min(usual, max(math.ceil(usual / _FEWER_RUNS), _LEAST_FIRST_RUNS))


def through(
    record: Record,
    modelled: Callable[[np.ndarray, np.ndarray], Float[np.ndarray, "n q"]],
    spread: Float[np.ndarray, " d"],
) -> Record:
    """With a goal's function of x and y for outputs. It is NumPy, so its slopes are differences."""
    y = modelled(record.x, record.y)
    if record.gradients is None or np.array_equal(y, record.y, equal_nan=True):
        return replace(record, y=y)
    columns = []
    for step, slopes in zip(np.diag(_STEP * spread), record.gradients.T, strict=True):
        is_known = np.isfinite(slopes).all(axis=0)[:, None]
        rise = step.sum() * np.where(is_known, slopes.T, 0)
        with np.errstate(all="ignore"):  # A step may leave a profile's domain.
            ahead, behind = (modelled(record.x + s * step, record.y + s * rise) for s in (1, -1))
            slope = (ahead - behind) / (2 * step.sum())
        columns.append(np.where(is_known & np.isfinite(slope), slope, np.nan))
    return replace(record, y=y, gradients=np.stack(columns, axis=-1))
