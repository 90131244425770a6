"""Reads a user's runs: their points, their outputs and the outputs' noise.

`observations.py` calls these in turn. A study also calls some of them when a run is told, so that a
fault is reported before the next fit.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxuq.checks import (
    Numbers,
    as_count,
    as_floats,
    as_positive,
    is_concrete,
    list_rows,
    require_choice,
    require_finite,
    warn,
)
from jaxuq.fitting.categories import warn_of_missed_values
from jaxuq.gp.padding import MAX_RUNS, padded_size
from jaxuq.inputs.joint import MAX_INPUTS, Inputs
from jaxuq.inputs.levels import Labels, with_exact_constants
from jaxuq.inputs.points import labelled_points

# Each posterior keeps its own n × n factor. This many numbers take 2 GB.
MAX_FACTOR_ENTRIES = 250_000_000
# Solvers print about six digits, and sum in any order when they run in parallel.
_SOLVER_ROUND_OFF = 2e-5
# Noise below this share of the outputs' range moves no answer by a usual tolerance.
_HARMLESS_SHARE = 1e-3


def read_points(
    x: Any, inputs: Inputs | None, names: Sequence[str] | None, labels: Labels | None
) -> Float[Numbers, "n d"]:
    if hasattr(x, "shape") and x.shape:  # Refuse before a memory-mapped file is read.
        as_count(x.shape[0], "The number of runs", most=MAX_RUNS)
    if inputs is None:
        points = labelled_points(x, len(names) if names else None, names, labels)
    else:
        points = inputs.read_points(x)
    as_count(len(points), "The number of runs", most=MAX_RUNS)
    as_count(points.shape[1], "The number of inputs", most=MAX_INPUTS)
    if inputs is None or inputs.labels is None or not is_concrete(points):
        return points
    return with_exact_constants(points, inputs.names, inputs.distributions)


def read_outputs(y: Any, points: Float[Numbers, "n d"], members: int) -> Float[Numbers, "n k"]:
    values = as_floats(y, "y")
    if values.shape[:1] != points.shape[:1] or values.ndim > 2 or values.size == 0:
        raise ValueError(
            f"x has shape {points.shape} and y has shape {values.shape}. "
            f"y must be ({len(points)},), or ({len(points)}, k) for k outputs."
        )
    values = values.reshape(len(points), -1)
    most = MAX_FACTOR_ENTRIES // padded_size(len(points)) ** 2
    as_count(members * values.shape[1], f"Outputs × posteriors, for {len(points)} runs,", most=most)
    require_finite(values, "y")
    return values


def noise_for(inputs: Inputs | None, noise: Any) -> Any:
    """A stochastic simulator's noise is always fitted."""
    if inputs is None or inputs.scatter is None:
        return noise
    if noise is not None and not isinstance(noise, str):
        raise ValueError("With uq.scatter the noise is fitted, so leave noise out.")
    return noise or "fit"


def read_noise(noise: Any, shape: tuple[int, ...], name: str = "noise") -> Any:
    """The known standard deviations; None if the data are exact or their noise is fitted.

    `shape` is (n, k) for outputs and (n, k, d) for gradients. A user may leave out the axis k, but
    for gradients only if there is one output.
    """
    if isinstance(noise, str | bool):
        require_choice(noise, ["fit"], f"{name}, if not None or a standard deviation,")
        return None
    if noise is None:
        return None
    std = as_floats(noise, name)
    lacks_outputs = std.shape == shape[:1] if len(shape) == 2 else shape[1] == 1 and std.ndim == 2
    std = as_positive(std[:, None] if lacks_outputs else std, shape, name, zero=True)
    return None if is_concrete(std) and not std.any() else std


def distinct_rows(
    x: Float[np.ndarray, "n d"],
    y: Float[np.ndarray, "n k"],
    exact: Bool[np.ndarray, " n"],
    level: Int[np.ndarray, " n"],
) -> Int[np.ndarray, " kept"]:
    """The rows to keep. Repeats of an `exact` run at one level are merged, and must agree."""
    if len(np.unique(x[:, :1])) == len(x):  # The usual case, at a tenth of the cost.
        return np.arange(len(x))
    (rows,) = np.nonzero(exact)
    x = np.column_stack([x, level])
    _, first, group = np.unique(x[rows] + 0.0, axis=0, return_index=True, return_inverse=True)
    original = rows[first[group.ravel()]]
    tolerance = np.empty_like(y)
    for at_level in (level == index for index in np.unique(level)):
        firsts = y[np.intersect1d(original, np.flatnonzero(at_level))]
        tolerance[at_level] = _round_off(firsts if len(firsts) else y[at_level])
    differs = (np.abs(y[rows] - y[original]) > tolerance[rows]).any(axis=1)
    if differs.any():
        clash = rows[original == original[differs][0]]
        raise ValueError(
            f"x repeats in {list_rows(clash)} with different y. If the simulator is noisy, "
            "pass noise='fit' or its standard deviation; otherwise correct those rows."
        )
    return np.setdiff1d(np.arange(len(x)), rows[original != rows])


def _round_off(y: Float[np.ndarray, "n k"]) -> Float[np.ndarray, " k"]:
    """By how much a solver's repeats may differ. Beside a large offset, the spread limits it."""
    size = np.abs(y).max(axis=0)
    spread = np.ptp(y, axis=0)
    harmless = np.where(spread > 0, _HARMLESS_SHARE * spread, np.inf)
    return np.minimum(_SOLVER_ROUND_OFF * size, harmless) + 1e-14 * size


def warn_if_degenerate(
    x: Float[np.ndarray, "n d"],
    y: Float[np.ndarray, "n k"],
    inputs: Inputs | Sequence[str] | None,
    has_slopes: bool,
) -> None:
    """`inputs` may be only their names."""
    messages = []
    names = tuple(inputs or ())
    is_fixed = np.ptp(x, axis=0) == 0
    if isinstance(inputs, Inputs):
        is_fixed &= ~inputs.is_discrete
        warn_of_missed_values(inputs, x)
    fixed = [names[k] if names else k for k in np.flatnonzero(is_fixed).tolist()]
    if len(x) == 1:
        shape = "follows its slopes," if has_slopes else "is a constant"
        messages.append(f"There is a single run, so the model {shape} with a guessed error.")
    elif fixed:
        effect = "their effect" + " beyond their slopes" * has_slopes
        messages.append(f"Inputs {fixed} never vary in x, so the model cannot know {effect}.")
    if len(x) > 1 and (constant := np.flatnonzero(np.ptp(y, axis=0) == 0).tolist()):
        which = "y is" if y.shape[1] == 1 else f"Columns {constant} of y are"
        outcome = (
            "rests on the slopes alone" if has_slopes else "is too and claims to have no error"
        )
        messages.append(f"{which} constant, so the model {outcome}.")
    for message in messages:
        warn(message)
