"""Finds measurements that are likelier slips or marks of a missing value than a tail.

`uq.from_samples` warns of them, and fits them all the same. The test looks for a gap among the
largest values that is too wide for the tail below it, whose heaviness is estimated as by Hill
(1975). So a heavy tail is not mistaken for outliers.
"""

import re

import numpy as np
from jaxtyping import Bool, Float

Values = Float[np.ndarray, " n"]
# Up to about one measurement in so many may be wild on each side. More are a peak of their own.
_WILD_EVERY = 5
# In a tail of index α, the furthest is e^(c/α) times as far out as the next with a chance of e^−c.
_SURPRISE = 5.5
# The steps further in, from which 1/α is estimated (Hill's estimator).
_STEPS = 12
# That estimate is rough, so the ratio is kept in this range.
_RATIOS = 2.5, 30.0
# With fewer measurements than this, the least ratio grows.
_FEW = 15
# Such as −999 or 9999.9. They mark missing values by custom, and need only be this far out.
_NINES = re.compile(r"-?99+(\.9+)?")
_RATIO_OF_NINES = 2.0


def far_from_the_rest(values: Values) -> Bool[np.ndarray, " n"]:
    """Mark the outliers on either side.

    If the rest have one sign, their logarithms are tested too, where a value in too large a unit
    shows as far too small.
    """
    # Rounded measurements may tie, but they then spread over one step at least.
    step = np.diff(np.unique(np.append(values, 0))).min()
    is_nines = np.array([bool(_NINES.fullmatch(f"{value:.15g}")) for value in values.tolist()])
    wild = _above(values, step, is_nines) | _above(-values, step, is_nines)
    rest = values[~wild]
    if np.all(rest > 0) or np.all(rest < 0):
        sizes = np.abs(rest)
        wild[~wild] = _above(-np.log(sizes), np.log1p(step / np.median(sizes)), is_nines[~wild])
    return wild


def _above(values: Values, step: float, is_nines: Bool[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """Mark the values above a gap that is too wide. `step` is the measurements' resolution."""
    count = len(values)
    order = np.argsort(-values)
    # From the lower quartile, which wild values on neither side can move.
    distances = np.maximum(values[order] - values[order[-1 - count // 4]], step)
    jumps = -np.diff(np.log(distances[: count // 2 + 1]))
    least, most = np.log(_RATIOS)
    least = min(least * max(_FEW / count, 1), most)
    for wild in range(min((count + 3) // _WILD_EVERY, len(jumps) - 1), 0, -1):
        inner = jumps[wild : wild + _STEPS]
        heaviness = np.mean(inner * np.arange(1, len(inner) + 1))
        limit = min(max(_SURPRISE * heaviness, least), most)
        if jumps[wild - 1] > (np.log(_RATIO_OF_NINES) if is_nines[order[wild - 1]] else limit):
            return values >= values[order[wild - 1]]
    return np.zeros(count, bool)
