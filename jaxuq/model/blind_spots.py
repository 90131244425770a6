"""What a set of runs cannot show, judged from its points alone.

Runs in general position would expose any simple term that a model lacks. Those of a classical
plan do not: at two levels a square looks constant, and along the axes a product is zero.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int
from scipy.special import betainc

from jaxuq.inputs.levels import Labels

Points = Float[np.ndarray, "n d"]

# With more levels than this, what hides between them is too fine to be likely.
MOST_LEVELS = 10
# A central composite plan has five levels, and is the richest that deserves a warning.
MOST_LEVELS_OF_A_PLAN = 5
# Measured settings scatter about their level by at most this share of the step to the next.
_LEVEL_WIDTH = 0.05
# Each run that shares no value with another tests every term anew. So many settle it.
_SCATTERED_TO_CONFIRM = 4
# A column depends on others if they leave less than this share of its variance,
_UNEXPLAINED = 0.01
# and independent columns would do so with less than this probability.
_BY_CHANCE = 1e-7
# Products of columns are tried as regressors while there are no more than this.
_MOST_REGRESSORS = 120


class BlindSpots(NamedTuple):
    """The blind spots of some runs.

    Attributes:
        levels: for each input, how many values it takes; infinite if they are many.
        never_together: the pairs of inputs of which one is always at its base value.
        dependent: the inputs that are all but fixed by the others.
        scattered: how many runs share no value with any other.
    """

    levels: Float[np.ndarray, " d"]
    never_together: Bool[np.ndarray, "d d"]
    dependent: Bool[np.ndarray, " d"]
    scattered: int

    @classmethod
    def of(cls, x: Points) -> "BlindSpots":
        return cls.of_levels(x)._replace(dependent=_dependent_columns(np.unique(x, axis=0)))

    @classmethod
    def of_levels(cls, x: Points) -> "BlindSpots":
        """Without the search for dependent columns, which is most of the time."""
        x = np.unique(x, axis=0)
        dim = x.shape[1]
        labels = np.stack([level_labels(column) for column in x.T], axis=1)
        counts = [np.bincount(column) for column in labels.T]
        is_alone = np.stack(
            [tally[column] == 1 for tally, column in zip(counts, labels.T, strict=True)]
        )
        scattered = int(is_alone.all(axis=0).sum())
        if scattered >= min(_SCATTERED_TO_CONFIRM, len(x)):
            return cls.whole(scattered, dim)
        levels = np.array([len(tally) for tally in counts], float)
        # Values that never repeat are no levels, however few the runs.
        levels[(levels > MOST_LEVELS) | (levels == len(x))] = np.inf
        varies = levels > 1
        is_moved = (labels != [tally.argmax() for tally in counts]).astype(float)
        never_together = (is_moved.T @ is_moved == 0) & np.outer(varies, varies)
        return cls(levels, never_together, np.zeros(dim, bool), scattered)

    @classmethod
    def of_continuous(cls, x: Points, labels: Labels | None) -> "BlindSpots":
        """A discrete input has nothing between its levels, so it is no blind spot."""
        (columns,) = np.nonzero([each is None for each in labels or [None] * x.shape[1]])
        found = cls.whole(len(x), x.shape[1])
        if len(columns) == 0:
            return found
        part = cls.of(x[:, columns])
        found.levels[columns] = part.levels
        found.never_together[np.ix_(columns, columns)] = part.never_together
        found.dependent[columns] = part.dependent
        return found._replace(scattered=part.scattered)

    @classmethod
    def whole(cls, scattered: int, dim: int) -> "BlindSpots":
        """With no blind spot."""
        return cls(np.full(dim, np.inf), np.zeros((dim, dim), bool), np.zeros(dim, bool), scattered)

    @property
    def hidden_degree(self) -> float:
        """The least degree of a polynomial that is zero at every run; infinite if it is high."""
        degrees = [self.levels.min()]
        if self.never_together.any():
            degrees.append(2)
        if self.dependent.any():
            degrees.append(1)
        return float(min(degrees))

    def given(self, linked: Sequence[Sequence[int]]) -> "BlindSpots":
        """Columns that were declared correlated are meant to move together."""
        declared = np.isin(np.arange(len(self.levels)), [c for group in linked for c in group])
        return self._replace(dependent=self.dependent & np.any(self.dependent & ~declared))

    def can_see(self, powers: Int[np.ndarray, "p d"]) -> Bool[np.ndarray, " p"]:
        """Which products of polynomials the runs can tell from simpler ones."""
        uses = powers > 0
        has_blind_pair = np.any(uses @ self.never_together & uses, axis=1)
        return np.all(powers < self.levels, axis=1) & ~has_blind_pair

    def doubts(self, names: Sequence[str]) -> list[str]:
        """Each blind spot, in plain words."""

        def listed(chosen: Bool[ArrayLike, " d"]) -> str:
            return ", ".join(repr(names[column]) for column in np.flatnonzero(chosen).tolist())

        doubts = []
        if self.dependent.any():
            doubts.append(
                f"Columns {listed(self.dependent)} are dependent: in these runs the others all "
                "but fix each one. Answers for inputs that vary independently are guesses. "
                "Leave one of them out, or add runs that break the tie."
            )
        if self.never_together.any():
            doubts.append(
                f"Columns {listed(self.never_together.any(axis=0))} have pairs that never vary "
                "together, as when inputs are changed one at a time, so the runs cannot show "
                "their interactions. Add scattered runs."
            )
        for count in np.unique(self.levels[self.levels <= MOST_LEVELS_OF_A_PLAN]).astype(int):
            columns = listed(self.levels == count)
            doubts.append(
                f"Columns {columns} never vary, so the runs cannot show their effect."
                if count == 1
                else f"Columns {columns} have only {count} levels, so the runs cannot show what "
                "happens between those. Add scattered runs."
            )
        return doubts


def level_labels(column: Float[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """Numbers the distinct values. Those in a few tight clusters are numbered by cluster."""
    values, labels = np.unique(column, return_inverse=True)
    gaps = np.diff(values)
    for step in np.sort(gaps)[::-1][: MOST_LEVELS - 1]:
        cluster = np.append(0, np.cumsum(gaps >= step))
        widths = np.bincount(cluster[1:], np.where(gaps < step, gaps, 0))
        # One crowd beside a few far values is a heavy tail, and no plan.
        crowds = np.sum(np.bincount(cluster[labels]) > 1)
        if widths.max() <= _LEVEL_WIDTH * step and crowds > max(1, cluster[-1] // 2):
            return cluster[labels]
    return labels


def _dependent_columns(x: Points) -> Bool[np.ndarray, " d"]:
    """By a sum, a product of powers, or a quadratic of the other columns."""
    dependent = np.zeros(x.shape[1], bool)
    (varying,) = np.nonzero(np.ptp(x, axis=0) > 0)
    if len(varying) < 2:
        return dependent
    x = x[:, varying]
    is_positive = x.min(axis=0) > 0
    logarithms = np.where(is_positive, np.log(np.where(is_positive, x, 1)), x)
    for ties in (_linear_ties(x), _linear_ties(logarithms), _quadratic_ties(x)):
        if ties.any():
            dependent[varying] = ties
            break
    return dependent


def _standardised(x: Points) -> Points:
    centred = x - x.mean(axis=0)
    centred /= np.maximum(np.abs(centred).max(axis=0), np.finfo(float).tiny)
    return centred / np.maximum(np.linalg.norm(centred, axis=0), np.finfo(float).tiny)


def _is_tie(unexplained: np.ndarray, runs: int, regressors: int) -> Bool[np.ndarray, "..."]:
    """For independent normal columns, the unexplained share has a beta distribution."""
    freedom = runs - regressors - 1
    if freedom < 2:
        return np.zeros(np.shape(unexplained), bool)
    chance = betainc(freedom / 2, regressors / 2, np.clip(unexplained, 0, 1))
    return (unexplained < _UNEXPLAINED) & (chance < _BY_CHANCE)


def _linear_ties(x: Points) -> Bool[np.ndarray, " d"]:
    """A column's unexplained share is one over its entry of the inverse correlation matrix."""
    z = _standardised(x)
    sizes, axes = np.linalg.eigh(z.T @ z)
    unexplained = 1 / (axes**2 @ (1 / np.maximum(sizes, np.finfo(float).eps)))
    return _is_tie(unexplained, len(x), x.shape[1] - 1)


def _quadratic_ties(x: Points) -> Bool[np.ndarray, " d"]:
    """The columns that are quadratics of the others, and those others."""
    z = _standardised(x)
    dim = x.shape[1]
    dependent = np.zeros(dim, bool)
    pairs = np.array(list(combinations_with_replacement(range(dim), 2)))
    if len(pairs) > _MOST_REGRESSORS:
        return dependent
    terms = _standardised(np.hstack([z, z[:, pairs[:, 0]] * z[:, pairs[:, 1]]]))
    uses = np.vstack([np.eye(dim, dtype=bool), np.eye(dim, dtype=bool)[pairs].any(axis=1)])

    def is_fixed_without(column: int, left_out: list[int]) -> bool:
        regressors = terms[:, ~uses[:, left_out].any(axis=1)]
        if regressors.size == 0:
            return False
        residual = z[:, column] - regressors @ np.linalg.lstsq(regressors, z[:, column])[0]
        return bool(_is_tie(residual @ residual, len(x), regressors.shape[1]))

    for column in range(dim):
        if is_fixed_without(column, [column]):
            dependent |= [not is_fixed_without(column, [column, other]) for other in range(dim)]
            dependent[column] = True
    return dependent
