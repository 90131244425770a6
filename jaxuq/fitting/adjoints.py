"""Notices gradients that have the wrong sign or units, before any model is fitted.

By the trapezoidal rule, the change of an output between two runs is about Σₖ ḡₖ Δxₖ, with ḡ the
mean of their gradients. That is exact for a quadratic. Slopes are suspect if some multiple of them,
far from one, explains the changes between neighbouring runs much better than they do.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist
from scipy.special import betainc, fdtri

from jaxuq.checks import warn

# How often right gradients would be doubted, if the rule's errors were normal.
_FALSE_ALARM = 1e-3
# The rule itself can be off by this factor where the output is curved.
_LEAST_FACTOR = 1.5
# Where the slopes swing between the runs it can be off by several times, but not by this.
_GROSS_FACTOR = 20.0
# The share of the steps whose misfit the factor must halve.
_LEAST_MENDED = 0.7
# The multiple must remove all but this share of the misfit, so that a small bias is no fault.
_MOST_LEFT = 0.25
# However many the runs, the squared misfit must pass that which curvature explains by this factor.
_LEAST_MARGIN = 4.0
# A misfit below this share of the changes is the rule's own, or round-off.
_HARMLESS = 0.01
# Fewer spare differences than this can be matched by chance.
_LEAST_FREEDOM = 3
# The distances take the square of this in memory, and more runs add little.
_MOST_RUNS = 1000


class Fault(NamedTuple):
    """The slopes along `columns` would suit the outputs if multiplied by `factors`."""

    columns: Int[np.ndarray, " c"]
    factors: Float[np.ndarray, " f"]


def without_faults(
    x: Float[np.ndarray, "n d"],
    y: Float[np.ndarray, "n k"],
    gradients: Float[np.ndarray, "n k d"],
    level: Int[np.ndarray, " n"],
    names: Sequence[str] | None,
) -> Float[np.ndarray, "n k d"]:
    """With NaN for the slopes that contradict the outputs, and a warning of them."""
    trusted = gradients.copy()
    for index in np.unique(level).tolist():
        (rows,) = np.nonzero(level == index)
        for k in range(y.shape[1]):
            while fault := _worst_fault(x[rows], y[rows, k], trusted[rows, k]):
                trusted[rows[:, None], k, fault.columns] = np.nan
                which = f"output {k}" if y.shape[1] > 1 else "the output"
                which += f" at fidelity {index}" * bool(level.any())
                warn(_complaint(fault, which, names))
    return trusted


def _complaint(fault: Fault, which: str, names: Sequence[str] | None) -> str:
    inputs = [names[column] if names else column for column in fault.columns.tolist()]
    factors = ", ".join(f"{factor:.2g}" for factor in fault.factors)
    return (
        f"The gradients of {which} along the inputs {inputs} contradict its values, which suggest "
        f"about {factors} times those slopes. The model leaves them out. Check their sign, units "
        "and order."
    )


class _Steps(NamedTuple):
    """Between neighbouring runs, in ranges of the output.

    Attributes:
        terms: each input's ḡ Δx.
        brackets: for each input, Σ (Δg Δx / 2)² over the steps.
        freedom: how many of the `changes` are independent.
    """

    changes: Float[np.ndarray, " e"]
    terms: Float[np.ndarray, "e d"]
    brackets: Float[np.ndarray, " d"]
    freedom: int

    @classmethod
    def between(
        cls,
        x: Float[np.ndarray, "n d"],
        y: Float[np.ndarray, " n"],
        gradients: Float[np.ndarray, "n d"],
    ) -> "_Steps":
        first, second = _neighbours(x)
        steps = x[second] - x[first]
        counts = np.sum(~np.isnan(gradients), axis=0)
        usual = np.nansum(gradients, axis=0) / np.maximum(counts, 1)
        slopes = np.where(np.isnan(gradients), usual, gradients) / np.ptp(y)
        terms = (slopes[first] + slopes[second]) * steps / 2
        brackets = np.sum(((slopes[second] - slopes[first]) * steps / 2) ** 2, axis=0)
        changes = (y[second] - y[first]) / np.ptp(y)
        # An input with no slopes at all gets a constant one, which is fitted and so drops out.
        free = np.linalg.qr(steps[:, (counts == 0) & steps.any(axis=0)])[0]
        changes, terms = (part - free @ (free.T @ part) for part in (changes, terms))
        return cls(changes, terms, brackets, len(changes) - free.shape[1])

    def judge(self, columns: Int[np.ndarray, " c"], together: bool) -> tuple[float, Fault]:
        """The best factors for some slopes, and how likely it is that they help only by chance."""
        regressors = self.terms[:, columns]
        regressors = regressors.sum(axis=1, keepdims=True) if together else regressors
        count = regressors.shape[1]
        misfit = self.changes - self.terms.sum(axis=1)
        rest = misfit + regressors.sum(axis=1)
        sizes = np.maximum(np.linalg.norm(regressors, axis=0), np.finfo(float).tiny)
        factors = np.linalg.lstsq(regressors / sizes, rest)[0] / sizes
        left = rest - regressors @ factors
        square = misfit @ misfit
        matters = square > _HARMLESS**2 * (self.changes @ self.changes)
        # A jump or a peak spoils a few steps, and a wrong factor most of them.
        is_general = np.mean(np.abs(left) < np.abs(misfit) / 2) >= _LEAST_MENDED
        if self.freedom - count < _LEAST_FREEDOM or not matters or not is_general:
            return 1.0, Fault(columns, factors)

        # A slope that moves one way between two runs keeps the rule's error within its bracket.
        # One that oscillates makes the two alike, up to their sampling error.
        margin = max(fdtri(self.freedom, self.freedom, 1 - _FALSE_ALARM), _LEAST_MARGIN)
        is_off = (factors < 1 / _LEAST_FACTOR) | (factors > _LEAST_FACTOR)
        if square <= margin * self.brackets[columns].sum():
            # Curvature could explain the misfit, but not that a gross factor fits better than none.
            is_off = (factors < 1 / _GROSS_FACTOR) | (factors > _GROSS_FACTOR)
            without = left + regressors @ (is_off * factors)
            is_off &= _chance(left @ left, without @ without, self.freedom, count) < _FALSE_ALARM
        # The factor of a slope that hardly matters is noise, so those that are off must matter.
        is_large = np.sum((regressors @ (is_off * (factors - 1))) ** 2) > square / 2
        chance = _chance(left @ left, square, self.freedom, count) if is_large else 1.0
        return chance, Fault(columns, factors)


def _worst_fault(
    x: Float[np.ndarray, "n d"], y: Float[np.ndarray, " n"], gradients: Float[np.ndarray, "n d"]
) -> Fault | None:
    """The suspects are all the slopes by one factor, all by one each, and each input's alone."""
    is_known = ~np.isnan(gradients)
    rows = np.flatnonzero(is_known.any(axis=1))[:_MOST_RUNS]
    if len(rows) <= _LEAST_FREEDOM + 1 or not np.ptp(y[rows]) or not np.ptp(x[rows], axis=0).any():
        return None
    steps = _Steps.between(x[rows], y[rows], gradients[rows])
    (columns,) = np.nonzero(is_known[rows].any(axis=0))
    verdicts = [steps.judge(columns, True), steps.judge(columns, False)]
    verdicts += [steps.judge(alone, True) for alone in columns[:, None]]
    chance, fault = min(verdicts, key=lambda verdict: verdict[0])
    return fault if chance < _FALSE_ALARM / len(verdicts) else None


def _chance(left: float, before: float, freedom: int, count: int) -> float:
    """That `count` useless regressors leave no more than this: the F-test. 1 for a small gain."""
    if not left < _MOST_LEFT * before:
        return 1.0
    return float(betainc((freedom - count) / 2, count / 2, left / before))


def _neighbours(x: Float[np.ndarray, "n d"]) -> tuple[Int[np.ndarray, " e"], Int[np.ndarray, " e"]]:
    """The edges of the minimum spanning tree: the shortest steps that are independent."""
    spread = x.std(axis=0)
    t = (x - x.mean(axis=0)) / np.where(spread > 0, spread, 1)
    return minimum_spanning_tree(cdist(t, t)).nonzero()
