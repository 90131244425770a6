"""Splits the runs into groups that are each smooth, as the pieces of a kinked response are.

One run in the wrong group spoils it, so the search needs good starts. Those come from many quick
fits of planes and quadrics. Simple Gaussian processes then judge the groups, and trade runs.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import lapack
from scipy.spatial.distance import cdist
from scipy.special import gammaln, stdtr

from jaxuq.fitting.latent import CONSTANT_COST

Labels = Int[np.ndarray, " n"]
Values = Float[np.ndarray, " n"]
# How the pieces make the output: the least of them, the greatest, or either of two by a gate.
LEAST = 1
GREATEST = -1
GATED = 0
# Every piece costs as much to predict with as a whole plain model.
MOST_PIECES = 4
# A group's length scales to choose from, in standard deviations times √d. The longest give planes.
_USUAL_LENGTH = 1.5
_LENGTHS = np.array([0.5, _USUAL_LENGTH, 5.0, 20.0, 200.0])
# Keeps the longest of those factorisable.
_NUGGET = 1e-11
# A group's process variance counts as at least this, so that a constant one has a finite density.
_LEAST_VARIANCE = 1e-10
# In nats, what it takes to state a group's variance and length scale.
_GROUP_COST = 3.0
# A gate must be learnt from the runs' sides alone, so they cost this many times what bounds do.
_GATE_FACTOR = 2.0
# Starts for the polynomials, and the alternations between fitting them and assigning the runs.
_STARTS = 24
_ALTERNATIONS = 8
# Of those fits, how many of each kind are judged by the processes, and how many of all improved.
_JUDGED = 2
_IMPROVED = 2
# Rounds of trading runs. A good start needs two or three.
_MOST_ROUNDS = 12
# The degrees of freedom of a group's predictions at the most, so that no run seems impossible.
_MOST_FREEDOM = 30
# A piece that passes a run on the wrong side at more than this many nats is no least or greatest.
_WORST_CROSSING = 9.0


class Partition(NamedTuple):
    """`evidence` is the log density of the standardised outputs, less the labels' `cost`."""

    labels: Labels
    rule: int
    evidence: float
    cost: float


class _Group(NamedTuple):
    """A process through some runs, and at every run its prediction from the others of them."""

    evidence: float
    log_density: Values
    log_above: Values
    log_below: Values


class PartitionSearch:
    """`t` and `y` are standardised. `slopes` are those of a plain model at the runs."""

    def __init__(
        self, t: Float[np.ndarray, "n d"], y: Values, slopes: Float[np.ndarray, "n d"]
    ) -> None:
        self._t = t
        self._y = y
        self._slopes = slopes
        distances = cdist(t, t, "sqeuclidean") / t.shape[1]
        self._kernels = np.exp(-distances / (2 * _LENGTHS[:, None, None] ** 2))
        self._groups: dict[bytes, _Group] = {}

    def best(self, rng: np.random.Generator) -> Partition:
        """One more piece at a time, while that pays."""
        best = self._judged(np.zeros(len(self._y), int), LEAST)
        for count in range(2, MOST_PIECES + 1):
            starts = [*self._from_polynomials(count, rng), *self._with_new_piece(best)]
            found = self._best_of(starts)
            found = self._best_of([found, *self._as_jump(found)])
            best = max(best, found, key=lambda partition: partition.evidence)
            # Four modes may gain nothing as two pieces, but if three do not either, stop.
            if count > 2 and best.labels.max() + 1 < count - 1:
                break
        return best

    def continued(self, earlier: Partition) -> Partition:
        """From a partition of the first runs."""
        labels = np.pad(earlier.labels, (0, len(self._y) - len(earlier.labels)), constant_values=-1)
        for row in range(len(earlier.labels), len(labels)):
            labels[row] = self._preferences(labels, earlier.rule)[row].argmax()
            known = labels[: row + 1]
            if known.max() + 1 < MOST_PIECES and earlier.rule != GATED:
                is_odd = self._preferences(labels, earlier.rule)[row].max() < -_WORST_CROSSING
                labels[row] = known.max() + 1 if is_odd else labels[row]
        rules = [LEAST, GREATEST, GATED] if labels.max() == 1 else [earlier.rule]
        best = self._best_of([self._judged(labels, rule) for rule in rules])
        return self._best_of([best, *self._with_new_piece(best), *self._as_jump(best)])

    def _best_of(self, starts: list[Partition]) -> Partition:
        distinct = {(start.rule, start.labels.tobytes()): start for start in starts}
        ranked = sorted(distinct.values(), key=lambda start: -start.evidence)
        improved = [self._improved(start) for start in ranked[:_IMPROVED]]
        best = max(improved, key=lambda partition: partition.evidence)
        if best.labels.max() == 1:
            by_rule = (self._judged(best.labels, rule) for rule in (LEAST, GREATEST, GATED))
            best = max(by_rule, key=lambda partition: partition.evidence)
        return best

    def _improved(self, best: Partition) -> Partition:
        """Move all the runs that another group suits better, or else the one that gains most."""
        for _ in range(_MOST_ROUNDS):
            preferences = self._preferences(best.labels, best.rule)
            wanted = preferences.argmax(axis=1)
            gains = preferences.max(axis=1) - preferences[np.arange(len(wanted)), best.labels]
            trials = (
                self._judged(np.where(gains >= least, wanted, best.labels), best.rule)
                for least in (0, gains.max())
            )
            better = next((trial for trial in trials if trial.evidence > best.evidence), None)
            if better is None:
                break
            best = better
        return best

    def _as_jump(self, partition: Partition) -> Iterator[Partition]:
        """Each of several groups against the rest, since pieces can also imitate a jump."""
        count = partition.labels.max() + 1
        for label in range(count if count > 2 else 0):
            yield self._judged((partition.labels == label).astype(int), GATED)

    def _with_new_piece(self, partition: Partition) -> Iterator[Partition]:
        """For the run that fits worst, and for the worst few."""
        count = partition.labels.max() + 1
        if count == MOST_PIECES:
            return
        rows = np.arange(len(self._y))
        fits = self._preferences(partition.labels, partition.rule)[rows, partition.labels]
        for size in (1, 2, 4):
            labels = np.where(np.isin(rows, np.argsort(fits)[:size]), count, partition.labels)
            for rule in (LEAST, GREATEST):
                yield self._judged(labels, rule)

    def _from_polynomials(self, count: int, rng: np.random.Generator) -> Iterator[Partition]:
        t = self._t
        linear = np.column_stack([np.ones(len(t)), t])
        bases = [linear]
        if len(t) > count * (2 * t.shape[1] + 1):
            bases.append(np.column_stack([linear, t**2]))
        # A kink shows as clusters of slopes, a jump as clusters of values or of points.
        views = [self._slopes, t, self._y[:, None]]
        starts = np.array(
            [
                cdist(view, view[rng.choice(len(t), count, replace=False)]).argmin(axis=1)
                for view in views
                for _ in range(_STARTS // len(views))
            ]
        )
        for basis in bases:
            for rule in [LEAST, GREATEST, GATED] if count == 2 else [LEAST, GREATEST]:
                for labels in _alternate(basis, self._y, starts, count, rule):
                    yield self._judged(labels, rule)

    def _judged(self, labels: Labels, rule: int) -> Partition:
        _, first, labels = np.unique(labels, return_index=True, return_inverse=True)
        labels = np.argsort(np.argsort(first))[labels]
        groups = self._of_labels(labels)
        if rule == GATED:
            sizes = np.bincount(labels)
            cost = _GATE_FACTOR * self._of_correlated(-np.log(sizes / len(labels))[labels])
        else:
            crossings = -self._log_beyond(groups, rule) * (labels[:, None] != range(len(groups)))
            cost = sum(map(self._of_correlated, crossings.T))
            # Student's tails would let a gain elsewhere pay for a run that the rule cannot give.
            cost += len(labels) * np.maximum(crossings.max() - _WORST_CROSSING, 0)
        return Partition(labels, rule, sum(group.evidence for group in groups) - cost, cost)

    def _of_correlated(self, costs: Values) -> float:
        """The cost of many signs of one smooth function, which about d + 1 of them all but fix."""
        free = self._t.shape[1] + 1
        return float(costs.max() + 2 * free * np.log1p((costs.sum() - costs.max()) / (2 * free)))

    def _preferences(self, labels: Labels, rule: int) -> Float[np.ndarray, "n groups"]:
        """The log density of each run's output, if it belonged to each group."""
        groups = self._of_labels(labels)
        densities = np.column_stack([group.log_density for group in groups])
        if rule == GATED:
            return densities
        beyond = self._log_beyond(groups, rule)
        return densities + beyond.sum(axis=1, keepdims=True) - beyond

    @staticmethod
    def _log_beyond(groups: list[_Group], rule: int) -> Float[np.ndarray, "n groups"]:
        return np.column_stack([g.log_above if rule == LEAST else g.log_below for g in groups])

    def _of_labels(self, labels: Labels) -> list[_Group]:
        groups = []
        for label in range(labels.max() + 1):
            (rows,) = np.nonzero(labels == label)
            if (key := rows.tobytes()) not in self._groups:
                self._groups[key] = _group(self._kernels, self._y, rows, self._t.shape[1])
            groups.append(self._groups[key])
        return groups


def is_small(runs: int, dim: int) -> bool:
    """Runs too few to test a plane say little of a piece's scale, so the output's stands in."""
    return runs < dim + 2


def _alternate(
    basis: Float[np.ndarray, "n p"],
    y: Values,
    starts: Int[np.ndarray, "starts n"],
    count: int,
    rule: int,
) -> list[Labels]:
    """Fit each group by least squares and assign the runs anew. Returns the best few."""
    size = basis.shape[1]
    products = (basis[:, :, None] * basis[:, None]).reshape(len(y), -1)
    labels = starts
    for _ in range(_ALTERNATIONS):
        is_member = (labels[:, None] == np.arange(count)[:, None]).astype(float)
        # A slight ridge, for groups with fewer runs than terms.
        normal = (is_member @ products).reshape(-1, count, size, size) + 1e-6 * np.eye(size)
        coefficients = np.linalg.solve(normal, (is_member * y @ basis)[..., None])[..., 0]
        errors = coefficients @ basis.T - y
        labels = (np.abs(errors) if rule == GATED else rule * errors).argmin(axis=1)
    misfits = np.abs(np.take_along_axis(errors, labels[:, None], axis=1)).sum(axis=(1, 2))
    _, distinct = np.unique(misfits.round(6), return_index=True)
    return list(labels[distinct[:_JUDGED]])


def _group(
    kernels: Float[np.ndarray, "lengths n n"], y: Values, rows: Int[np.ndarray, " m"], dim: int
) -> _Group:
    """Ordinary Kriging with the likeliest of the kernels."""
    freedom = len(rows) - 1
    if freedom == 0:
        return _predicting(-CONSTANT_COST, y - y[rows], np.ones(len(y)), 1)
    least_variance = _LEAST_VARIANCE
    if is_small(len(rows), dim):
        kernels = kernels[_LENGTHS == _USUAL_LENGTH]
        least_variance = 1.0
    sides = np.column_stack([np.ones(len(rows)), y[rows]])
    fits = []
    for kernel in kernels:
        lower, failed = lapack.dpotrf(kernel[np.ix_(rows, rows)] + _NUGGET * np.eye(len(rows)), 1)
        if not failed:
            ones, values = lapack.dtrtrs(lower, sides, 1)[0].T
            residual = values - ones * (ones @ values) / (ones @ ones)
            variance = residual @ residual / freedom + least_variance
            log_root = np.log(lower.diagonal()).sum() + np.log(ones @ ones) / 2
            fits.append(
                (-log_root - freedom / 2 * np.log(2 * np.pi * np.e * variance), kernel, lower)
            )
    evidence, kernel, lower = max(fits, key=lambda fit: fit[0])
    inverse = lapack.dtrtri(lower, 1)[0]
    ones, values = (inverse @ sides).T
    constant = ones @ values / (ones @ ones)
    residual = values - constant * ones
    white = inverse @ kernel[rows]
    errors = y - constant - residual @ white
    left = 1 + _NUGGET - np.sum(white**2, axis=0) + (1 - ones @ white) ** 2 / (ones @ ones)
    variances = np.full(len(y), residual @ residual / freedom)
    # A run of the group is judged without itself, the process variance included.
    pivots = np.maximum(np.sum(inverse**2, axis=0) - (ones @ inverse) ** 2 / (ones @ ones), 1e-300)
    errors[rows] = residual @ inverse / pivots
    left[rows] = 1 / pivots
    if freedom > 1:
        rest = np.maximum(residual @ residual - errors[rows] ** 2 * pivots, 0)
        variances[rows] = rest / (freedom - 1)
    stds = np.sqrt((variances + least_variance) * np.maximum(left, _NUGGET))
    cost = CONSTANT_COST + _GROUP_COST
    return _predicting(evidence - cost, errors, stds, min(freedom, _MOST_FREEDOM))


def _predicting(evidence: float, errors: Values, stds: Values, freedom: int) -> _Group:
    scores = errors / stds
    peak = gammaln((freedom + 1) / 2) - gammaln(freedom / 2) - np.log(freedom * np.pi) / 2
    log_density = peak - np.log(stds) - (freedom + 1) / 2 * np.log1p(scores**2 / freedom)
    tail = np.maximum(stdtr(freedom, -np.abs(scores)), 1e-300)
    above, below = np.log(np.where([scores > 0, scores <= 0], tail, 1 - tail))
    return _Group(evidence, log_density, above, below)
