"""A polynomial in each input, for many inputs that all matter a little."""

import numpy as np
from jaxtyping import Float, Int

from jaxuq.fitting.trends.polynomials import evaluate
from jaxuq.fitting.trends.sparse import LEAST_SEEN, Selection
from jaxuq.gp.trends import Trend
from jaxuq.model.blind_spots import BlindSpots

# Higher degrees in every input would take more runs than a kernel does.
_MOST_DEGREE = 4
# The runs that must be left over to show whether the polynomial fits.
_SPARE_RUNS = 4


def additive_degree(runs: int, dim: int) -> int:
    """The highest that so many runs can fit; 0 if not even a plane."""
    return int(np.clip((runs - 1 - _SPARE_RUNS) // dim, 0, _MOST_DEGREE))


def additive_trend(
    recurrence: Float[np.ndarray, "degree 3 d"],
    t: Float[np.ndarray, "n d"],
    y: Float[np.ndarray, " n"],
    most: int,
    slope: Int[np.ndarray, " n"] | None,
) -> Selection:
    """The degree, up to `most`, is that of the least leave-one-out error."""
    count, dim = t.shape
    powers = np.vstack(
        [np.zeros((1, dim), int), np.kron(np.c_[1 : most + 1], np.eye(dim, dtype=int))]
    )
    terms = evaluate(recurrence, powers, t, slope)
    at_values = terms if slope is None else terms[:, slope == 0]
    is_seen = (np.mean(at_values**2, axis=1) > LEAST_SEEN**2) & BlindSpots.of_levels(t).can_see(
        powers
    )
    powers = powers[is_seen]
    basis, _ = np.linalg.qr(terms[is_seen].T)

    def error(size: int) -> float:
        part = basis[:, :size]
        return float(np.mean(((y - part @ (y @ part)) / (1 - np.sum(part**2, axis=1))) ** 2))

    size = min((int(np.sum(powers.max(axis=1) <= degree)) for degree in range(most + 1)), key=error)
    # Each term is charged a degree of freedom, as those of a sparse trend are.
    return Selection(Trend(powers[:size], recurrence, np.ones(size, bool)), 1 + size / count)
