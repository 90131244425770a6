"""The quasi-random rule that `Quadrature` sums over, for a model that has no closed form.

Its points are scrambled Sobol points in the inputs' normal scores, spread wider than the inputs so
that they reach the tails, and weighted back by importance. They are the same at every call, so a
sum is a smooth function of the model and the measure. Independent replicates show its error.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpyro.distributions import constraints
from scipy.special import ndtri, softmax

from jaxuq.checks import Numbers, array_module, is_concrete, is_transforming
from jaxuq.distributions.columns import Laws, from_scores, to_scores
from jaxuq.inputs.joint import Inputs
from jaxuq.integrals.measure import Measure
from jaxuq.numerics.memory import remembered
from jaxuq.numerics.plans import REPLICATES, replicated_sobol

# For the moments. More are more precise, in proportionate time.
RULE_POINTS = 2**15
# With m random inputs, their scores' variance is 1 + this / √m. That reaches the tail of an
# exponential and the corners of a box, and about halves the effective number of points.
_WIDENING = 1.5
# A few unbounded inputs can afford this / m instead, up to the most, for an exponential's variance.
_TAIL_WIDENING = 6.0
_MOST_WIDENING = 2.0
# Further out a model may be wild, and even a lognormal has little of its variance.
LARGEST_SCORE = 6.5
# A replicate needs this many points for each moment that its weights are made to match.
_POINTS_PER_MOMENT = 16
# Matching them changes no weight by more than this fraction, so that all stay positive.
_LARGEST_CORRECTION = 0.9


class WeightedPoints(NamedTuple):
    """Any rule on the host: its points, their normal scores and their weights, in replicates."""

    x: Float[np.ndarray, "m d"]
    scores: Float[np.ndarray, "m d"]
    weights: Float[np.ndarray, " m"]


class FixedRule(NamedTuple):
    """Scrambled Sobol points of a measure, in replicates one after another.

    Attributes:
        x: the points, in the model's columns. They are differentiable in the measure.
        scores: their independent normal coordinates; zero for a held input.
        log_ratios: each coordinate's part of the logarithm of a point's weight.
        log_correction: what makes the scores' first two moments exact; zero in a small rule.
    """

    x: Float[Numbers, "m d"]
    scores: Float[np.ndarray, "m d"]
    log_ratios: Float[np.ndarray, "m d"]
    log_correction: Float[np.ndarray, " m"] | float = 0.0

    @classmethod
    def of(cls, measure: Measure, size: int = RULE_POINTS, copy: int = 0) -> "FixedRule":
        """Copy 1 is independent of copy 0."""
        if measure.held or not is_concrete(measure) or is_transforming():
            return cls._made(measure, size, copy)
        return _of_inputs(measure.inputs, measure.order, size, copy)

    @classmethod
    def _made(cls, measure: Measure, size: int, copy: int) -> "FixedRule":
        dim = len(measure.order)
        free = [column for column in range(dim) if column not in measure.held]
        width = _widths([measure.inputs.distributions[measure.order[column]] for column in free])
        normal = _normal_points(size, len(free) * (copy + 1))[:, len(free) * copy :]
        scores = np.zeros((size, dim))
        scores[:, free] = np.clip(width * normal, -LARGEST_SCORE, LARGEST_SCORE)
        log_ratios = np.zeros_like(scores)
        log_ratios[:, free] = normal**2 * (1 - width**2) / 2
        is_full = size == RULE_POINTS and copy == 0 and len(free) > 0
        correction = _log_correction(tuple(width.tolist())) if is_full else 0.0
        return cls(points_at(measure, scores), scores, log_ratios, correction)

    @property
    def weights(self) -> Float[np.ndarray, " m"]:
        return balanced(self.log_ratios.sum(axis=1) + self.log_correction)

    def on_host(self) -> WeightedPoints:
        return WeightedPoints(np.asarray(self.x), self.scores, self.weights)

    def replicate(self, index: int) -> "FixedRule":
        """One of them, as a smaller rule."""
        size = len(self.scores) // REPLICATES
        rows = slice(index * size, (index + 1) * size)
        return FixedRule(self.x[rows], self.scores[rows], self.log_ratios[rows])


@remembered
def _of_inputs(inputs: Inputs, order: tuple[int, ...], size: int, copy: int) -> FixedRule:
    """A study asks at every step, and most laws' quantiles cost more than a prediction."""
    return FixedRule._made(Measure(inputs, {}, order), size, copy)


def balanced(log_weights: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
    """Weights that sum to one, of which each replicate has an equal share."""
    weights = np.exp(log_weights - log_weights.max()).reshape(REPLICATES, -1)
    return (weights / weights.sum(axis=1, keepdims=True)).ravel() / REPLICATES


def by_replicate(terms: Float[Numbers, "m ..."]) -> Float[Numbers, "replicates ..."]:
    """What each replicate alone makes of the sum of some weighted terms."""
    return REPLICATES * terms.reshape(REPLICATES, -1, *terms.shape[1:]).sum(axis=1)


def points_at(measure: Measure, scores: Float[np.ndarray, "m d"]) -> Float[Numbers, "m d"]:
    """Inputs that are correlated with held ones follow their conditional distribution."""
    laws = [measure.inputs.distributions[index] for index in measure.order]
    xp: Any = array_module(measure)
    held = sorted(measure.held)
    if measure.inputs.linked:
        linked = {measure.order.index(index) for group in measure.inputs.linked for index in group}
        given = [column for column in held if column in linked]
        columns = given + [column for column in range(len(laws)) if column not in given]
        rows = np.array(measure.order)[columns]
        root = xp.linalg.cholesky(xp.asarray(measure.inputs.copula_correlation)[np.ix_(rows, rows)])
        count = len(given)
        correlated = scores[:, columns[count:]] @ root[:, count:].T
        if given:
            values = xp.stack([measure.held[column] for column in given])[None]
            known = to_scores([laws[column] for column in given], values)[0]
            correlated += (root[:, :count] @ xp.linalg.solve(root[:count, :count], known))[None]
        scores = correlated[:, np.argsort(columns)]
    x = from_scores(laws, scores)
    if not held:
        return x
    values = xp.stack([measure.held.get(column, np.zeros(())) for column in range(len(laws))])
    is_held = np.isin(np.arange(len(laws)), held)
    return xp.where(is_held[None], values[None], x)


def _widths(laws: Laws) -> Float[np.ndarray, " m"]:
    """The standard deviation of each input's scores."""
    count = max(len(laws), 1)
    usual = _WIDENING / np.sqrt(count)
    of_tails = np.clip(_TAIL_WIDENING / count, usual, _MOST_WIDENING)
    is_bounded = [isinstance(law.support, constraints.interval) for law in laws]
    return np.sqrt(1 + np.where(is_bounded, usual, of_tails))


@functools.lru_cache(maxsize=8)
def _log_correction(widths: tuple[float, ...]) -> Float[np.ndarray, " m"] | float:
    """The scores, their squares and their products as control variates, in each replicate alone.

    Uneven weights cost most where the output is nearly linear, and then these take it all back.
    """
    dim = len(widths)
    most = RULE_POINTS // REPLICATES // _POINTS_PER_MOMENT
    rows, columns = np.triu_indices(dim) if dim * (dim + 3) // 2 <= most else np.diag_indices(dim)
    if dim + len(rows) > most:
        return 0.0
    corrections = []
    for normal in np.split(_normal_points(RULE_POINTS, dim), REPLICATES):
        weights = softmax(normal**2 @ (1 - np.square(widths)) / 2)
        u = np.clip(widths * normal, -LARGEST_SCORE, LARGEST_SCORE)
        terms = np.hstack([u, u[:, rows] * u[:, columns] - (rows == columns)])
        errors = weights @ terms
        terms -= errors
        slopes = np.linalg.solve(terms.T @ (weights[:, None] * terms), -errors)
        corrections.append(np.clip(terms @ slopes, -_LARGEST_CORRECTION, _LARGEST_CORRECTION))
    return np.log1p(np.concatenate(corrections))


@functools.lru_cache(maxsize=8)
def _normal_points(size: int, dim: int) -> Float[np.ndarray, "size dim"]:
    if dim == 0:
        return np.empty((size, 0))
    return ndtri(replicated_sobol(size, dim, np.random.default_rng(0)))
