"""For a table with more runs than a model can hold: which to fit, and a check on the rest."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.stats import rankdata

from jaxuq.fitting.fitter import METHODS
from jaxuq.fitting.gradients import most_rows
from jaxuq.model.model import Model
from jaxuq.model.validation import TableFaults, Validation, validate

# At least this share is left out, so that the check on it means something.
_LEAST_LEFT_OUT = 0.1
# More candidates than this for each run that is chosen cost time, and spread them little better.
_CANDIDATES_PER_RUN = 10


def most_runs(outputs: int) -> int:
    """What a calibrated fit of so many outputs can hold."""
    return most_rows(METHODS["auto"].members * outputs)


def rows_to_fit(
    x: Float[np.ndarray, "n d"], level: Int[np.ndarray, " n"], most: int
) -> Bool[np.ndarray, " n"]:
    """All if they are at most `most`. Else the levels share that number equally."""
    if len(x) <= most:
        return np.ones(len(x), bool)
    chosen = np.zeros(len(x), bool)
    room = min(most, int((1 - _LEAST_LEFT_OUT) * len(x)))
    groups = sorted((np.flatnonzero(level == index) for index in np.unique(level)), key=len)
    for done, rows in enumerate(groups):
        quota = (room - chosen.sum()) // (len(groups) - done)
        chosen[rows[_spread(x[rows], quota)]] = True
    return chosen


def _spread(x: Float[np.ndarray, "n d"], count: int) -> Int[np.ndarray, " chosen"]:
    """Each next row is the farthest from those before it. Ranks keep outliers from ruling."""
    if count >= len(x):
        return np.arange(len(x))
    rows = np.random.default_rng(0).permutation(len(x))[: _CANDIDATES_PER_RUN * count]
    ranks = rankdata(x[rows], axis=0)
    gaps = np.full(len(rows), np.inf)
    chosen = []
    for _ in range(count):
        chosen.append(gaps.argmax())
        gaps = np.minimum(gaps, np.sum((ranks - ranks[chosen[-1]]) ** 2, axis=1))
        gaps[chosen[-1]] = -1  # Repeats of a point are at 0, so they come last, but do come.
    return rows[np.array(chosen, int)]


def validate_on(
    model: Model,
    x: Float[np.ndarray, "n d"],
    y: Float[np.ndarray, " n"],
    level: Int[np.ndarray, " n"],
) -> Validation:
    """On runs that the model has not seen, of the costliest level that has any."""
    top = int(level.max())
    at_top = model.level(top) if model.level_count > 1 else model
    prediction = at_top.predict(x[level == top])
    noise = float(at_top.noise_std)
    variance = np.asarray(prediction.variance) + noise**2
    mean = np.asarray(prediction.mean)
    return validate(y[level == top], mean, variance, noise, model.dim, TableFaults((), ()), True)
