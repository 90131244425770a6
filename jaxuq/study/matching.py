"""Whether a point that was told is one that was asked for.

Points come back from files and spreadsheets with fewer digits than they left with.
"""

import numpy as np
from jaxtyping import Float

# Points within this share of each input's spread teach a model the same.
_NEAR = 0.02
# Three digits are the fewest that a spreadsheet is likely to keep,
_ROUNDED = 5e-3
# but past this share of the spread, a difference is another point whatever its cause.
_COARSEST = 0.1


def stands_for(
    told: Float[np.ndarray, "n d"], asked: Float[np.ndarray, "m d"], spread: Float[np.ndarray, " d"]
) -> Float[np.ndarray, "n m"]:
    """Each pair's distance in tolerances: below 1, the told point stands for the asked one."""
    rounding = np.minimum(_ROUNDED * np.abs(told), _COARSEST * spread)
    distances = _distances(told, asked, _NEAR * spread + rounding)
    # Reading a number's digits is slow, so it is done only where they could decide.
    nearest = distances.min(axis=1, initial=np.inf)
    for row in np.flatnonzero((nearest > 0) & (nearest < 1)):
        tolerance = _NEAR * spread + np.minimum(rounding[row], _half_of_last_digit(told[row]))
        distances[row] = _distances(told[row, None], asked, tolerance[None])[0]
    return distances


def _distances(
    told: Float[np.ndarray, "n d"],
    asked: Float[np.ndarray, "m d"],
    tolerances: Float[np.ndarray, "n d"],
) -> Float[np.ndarray, "n m"]:
    """Return each pair's largest difference in any input, over the told point's tolerance."""
    distances = np.zeros((len(told), len(asked)))
    for column, wanted, tolerance in zip(told.T, asked.T, tolerances.T, strict=True):
        distances = np.maximum(distances, np.abs(column[:, None] - wanted) / tolerance[:, None])
    return distances


def _half_of_last_digit(values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """The most that rounding can have moved each value, judged by its shortest decimal form."""
    halves = np.zeros(len(values))
    for row, value in enumerate(values):
        digits, exponent = np.format_float_scientific(value, trim="-").split("e")
        halves[row] = 10.0 ** (int(exponent) - len(digits.partition(".")[2])) / 2
    return halves
