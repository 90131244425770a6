"""Chooses a sparse polynomial trend from the runs, as in PC-Kriging (Schöbi et al. 2015).

Terms look better on the runs that chose them than they are. The choice is therefore repeated within
a cross-validation, which measures that selection bias.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxuq.fitting.trends.polynomials import candidates, evaluate, remote_degrees
from jaxuq.gp.trends import Trend
from jaxuq.interval_rules import rules
from jaxuq.model.blind_spots import BlindSpots

# Of the cross-validation. Each repeats the selection; fewer would leave it too few runs.
_FOLDS = 6
# Chance does not cut an error by more than this factor. A larger one means that the terms are
# right, and that a fold had too few runs to find them all.
_MOST_BIAS = 10.0
# A term that is small at every run has its weight in the tails, where the runs say nothing.
LEAST_SEEN = 0.3
# Up to a cubic, a term grows beyond the runs as it does among them. Past it, it can be a mere wave
# among them, and hold most of its variance further out.
_TAME_DEGREE = 3
# Each degree past that must divide the squared misfit by this. A true term does so, and the
# partial sum of a series that diverges beyond the runs does not.
_GAIN_PER_DEGREE = 100.0
# A term with less of the output's variance cannot move an answer by a usual tolerance.
_HARMLESS_SHARE = 1e-3
# A run leaves a fold with all its slopes, and two must stay to choose the terms by.
_LEAST_RUNS_WITH_SLOPES = 3


class Selection(NamedTuple):
    """A trend whose terms were chosen from the runs.

    `bias` is how many times larger the squared error is on runs that took no part in the choice.
    """

    trend: Trend
    bias: float = 1.0


def most_terms(size: int) -> int:
    """For runs padded to `size`: 2.5 runs for each term, and a cap that bounds the cost."""
    return min(2 * size // 5, 48)


def select_trend(
    recurrence: Float[np.ndarray, "degree 3 d"],
    t: Float[np.ndarray, "n d"],
    y: Float[np.ndarray, " n"],
    most: int,
    known: Float[np.ndarray, " n"] | None = None,
    slope: Int[np.ndarray, " n"] | None = None,
    run: Int[np.ndarray, " n"] | None = None,
) -> Selection:
    """`known` is a regressor that the model has already, so the terms explain only the rest.

    `slope` and `run` are as in `Runs`.
    """
    powers, costs = candidates(t.shape[1])
    terms = evaluate(recurrence, powers, t, slope)
    is_value = np.ones(len(t), bool) if slope is None else slope == 0
    if slope is not None and is_value.sum() < _LEAST_RUNS_WITH_SLOPES:
        return Selection(Trend(powers[:1], recurrence, np.ones(1, bool)))
    sizes = np.mean(terms[:, is_value] ** 2, axis=1)
    seen = (sizes > LEAST_SEEN**2) & BlindSpots.of_levels(t).can_see(powers)
    powers = powers[seen]
    costs = costs[seen]
    terms = terms[seen]
    if known is not None and np.ptp(known) > 1e-9:
        centred = known - is_value * known[is_value].mean()
        unit = centred / np.linalg.norm(centred)
        terms = terms - np.outer(terms @ unit, unit)
        y = y - (y @ unit) * unit
    chosen = _choose(terms, costs, y, most)
    excess = np.maximum(remote_degrees(recurrence, powers, t) - _TAME_DEGREE, 0)
    if rules().remote_terms and _runs_away(terms, costs, y, most, chosen, excess):
        powers, costs, terms = (each[excess == 0] for each in (powers, costs, terms))
        chosen = _choose(terms, costs, y, most)
    trend = Trend(powers[chosen], recurrence, np.ones(len(chosen), bool))
    if len(chosen) == 1:
        return Selection(trend)

    # The same folds with the terms chosen afresh, and with the terms that all the runs chose.
    errors = np.empty((2, len(y)))
    folds = (np.arange(len(y)) if run is None else np.unique(run, return_inverse=True)[1]) % _FOLDS
    for fold in np.unique(folds):
        held = folds == fold
        for row, rows in zip(
            errors, (_choose(terms[:, ~held], costs, y[~held], most), chosen), strict=True
        ):
            coefficients, _ = _least_squares(terms[rows][:, ~held], y[~held])
            row[held] = coefficients @ terms[rows][:, held] - y[held]
    honest, naive = np.mean(np.abs(errors), axis=1) + 1e-12
    # Folds that agree on the terms see no bias, so each choice is charged a degree of freedom.
    least = final_prediction_error(len(y), len(chosen))
    return Selection(trend, max(least, min(honest / naive, _MOST_BIAS)) ** 2)


def final_prediction_error(runs: int, parameters: int) -> float:
    """Akaike's ratio of the squared error at new points to that at the runs which were fitted."""
    return (runs + parameters) / (runs - parameters)


def select_per_level(
    recurrence: Float[np.ndarray, "degree 3 d"],
    t: Float[np.ndarray, "n d"],
    y: Float[np.ndarray, " n"],
    most: int,
    level: Int[np.ndarray, " n"],
    slope: Int[np.ndarray, " n"] | None,
    run: Int[np.ndarray, " n"] | None,
) -> list[Selection]:
    """Each level's terms explain what the polynomial of the level below does not."""
    counts = np.bincount(level)
    below = np.zeros(len(t))
    selections = []
    for index, count in enumerate(counts):
        at_level = level == index
        allowed = 1 + (most - len(counts)) * count // len(t)
        labels = (None if label is None else label[at_level] for label in (slope, run))
        selections.append(
            select_trend(recurrence, t[at_level], y[at_level], allowed, below[at_level], *labels)
        )
        terms = np.vstack([below, evaluate(recurrence, selections[-1].trend.powers, t, slope)])
        below = np.linalg.lstsq(terms[:, at_level].T, y[at_level], rcond=None)[0] @ terms
    return selections


def _runs_away(
    terms: Float[np.ndarray, "p n"],
    costs: Float[np.ndarray, " p"],
    y: Float[np.ndarray, " n"],
    most: int,
    chosen: list[int],
    excess: Int[np.ndarray, " p"],
) -> bool:
    """Whether the chosen terms put variance beyond the runs, and fit too little better for it.

    `excess` is by how many degrees each remote term passes the tame ones.
    """
    coefficients, misfit = _least_squares(terms[chosen], y)
    degrees = excess[chosen][coefficients**2 > _HARMLESS_SHARE].max(initial=0)
    if degrees == 0:
        return False
    tame = terms[excess == 0]
    _, tame_misfit = _least_squares(tame[_choose(tame, costs[excess == 0], y, most)], y)
    return bool(misfit * _GAIN_PER_DEGREE**degrees > tame_misfit)


def _least_squares(
    terms: Float[np.ndarray, "p n"], y: Float[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, " p"], float]:
    """The coefficients, and the squared misfit."""
    coefficients = np.linalg.lstsq(terms.T, y, rcond=None)[0]
    return coefficients, float(np.sum((y - coefficients @ terms) ** 2))


def _choose(
    terms: Float[np.ndarray, "p n"],
    costs: Float[np.ndarray, " p"],
    y: Float[np.ndarray, " n"],
    most: int,
) -> list[int]:
    """Minimum description length, by forward and backward passes. Term 0, the constant, stays."""
    most = min(most, len(y) // 2)
    best = [0]
    least = np.inf
    for _ in range(2):
        chosen, length = _prune(terms, costs, y, _grow(terms, costs, y, best, most))
        if length >= least - 1e-9:
            break
        best = chosen
        least = length
    return best


def _length(misfit: np.ndarray, cost: np.ndarray, count: int, y: np.ndarray) -> np.ndarray:
    """Nats to state the terms and the residual. Below round-off a better fit earns nothing."""
    freedom = max(len(y) - count, 1)
    return freedom / 2 * np.log(np.maximum(misfit, 0) / freedom + 1e-22) + cost + count


def _grow(
    terms: np.ndarray, costs: np.ndarray, y: np.ndarray, start: list[int], most: int
) -> list[int]:
    """Orthogonal least squares: add the term that shortens the description most, up to `most`."""
    sizes = np.einsum("pn,pn->p", terms, terms)
    left = sizes.copy()
    overlap = terms @ y
    residual = y.copy()
    basis = np.empty((0, len(y)))
    chosen = list[int]()
    while len(chosen) < max(most, 1):
        if len(chosen) < len(start):
            best = start[len(chosen)]
        else:
            usable = left > 1e-6 * sizes
            if not usable.any():
                break
            misfit = residual @ residual - overlap**2 / np.where(usable, left, 1)
            best = int(
                np.where(usable, _length(misfit, costs, len(chosen) + 1, y), np.inf).argmin()
            )
        direction = terms[best] - (basis @ terms[best]) @ basis
        direction /= np.linalg.norm(direction)
        along = terms @ direction
        amount = direction @ residual
        left = left - along**2
        overlap = overlap - amount * along
        residual = residual - amount * direction
        basis = np.vstack([basis, direction])
        chosen = [*chosen, best]
    return chosen


def _prune(
    terms: np.ndarray, costs: np.ndarray, y: np.ndarray, chosen: list[int]
) -> tuple[list[int], float]:
    """Drop terms one by one, least useful first, and return the best set on the way.

    The misfit is corrected for the error of the coefficients, as in Chapelle's leave-one-out.
    """
    inverse_root = np.linalg.pinv(terms[chosen].T)
    coefficients = inverse_root @ y
    covariance = inverse_root @ inverse_root.T
    misfit = np.sum((y - coefficients @ terms[chosen]) ** 2)
    kept = np.ones(len(chosen), bool)
    chosen_costs = costs[chosen]
    best = chosen
    least = float(_length(misfit * (1 + covariance.trace()), chosen_costs.sum(), len(chosen), y))
    for count in range(len(chosen) - 1, 0, -1):
        pivots = np.where(kept, covariance.diagonal(), 1)
        misfits = misfit + coefficients**2 / pivots
        traces = covariance.trace() - np.sum(covariance**2, axis=0) / pivots
        lengths = np.where(
            kept,
            _length(misfits * (1 + traces), chosen_costs @ kept - chosen_costs, count, y),
            np.inf,
        )
        drop = 1 + lengths[1:].argmin()
        pull = covariance[drop] / covariance[drop, drop]
        coefficients = coefficients - pull * coefficients[drop]
        covariance = covariance - np.outer(pull, covariance[drop])
        misfit = misfits[drop]
        kept[drop] = False
        if lengths[drop] < least:
            best = np.array(chosen)[kept].tolist()
            least = lengths[drop]
    return best, least
