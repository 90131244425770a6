"""Turns the curves of a simulator's scatter into polynomials, which a trend can hold."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxuq.distributions.columns import TABLE_SCORES, TABLE_WEIGHTS
from jaxuq.fitting.scatter_curves import CurveFit
from jaxuq.fitting.trends.polynomials import MAX_DEGREE, evaluate
from jaxuq.interval_rules import rules

# In a bounded input. It follows a peak that is a fifth of the range wide.
_MOST_DEGREE = 20
# An input whose quantiles all lie within so many stds of the runs' middle is a bounded one.
_BOUNDED = 3.0
# A degree is too high if more of its polynomial's mean square lies near the ends of the table of
# quantiles, since nothing holds it down beyond them. All degrees of a normal input pass.
_MOST_FAR_OUT = 0.02
_IS_FAR_OUT = np.abs(TABLE_SCORES) > 8
# Every prediction pays for each term.
MOST_TERMS = 64
# Pairs of opposite draws. They give a std to about 4 %, far closer than the runs do.
_DRAWS = 256
# The root of the normal density, which holds a polynomial down in the tails too. For a uniform
# input these are about Chebyshev's weights.
_ROOT_WEIGHTS = np.exp(-(TABLE_SCORES**2) / 8)
# A degree is enough when its squared error is this share of the curve's posterior variance.
_ENOUGH = 0.05


class Terms(NamedTuple):
    """s(x) as a sum of polynomials. Their coefficients have the covariance `root`ᵀ `root`."""

    recurrence: Float[np.ndarray, "degree 3 d"]
    powers: Int[np.ndarray, "p d"]
    coefficients: Float[np.ndarray, " p"]
    root: Float[np.ndarray, "p p"]

    def at(self, t: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"]:
        return self.coefficients @ evaluate(self.recurrence, self.powers, t)


def terms_of(
    fit: CurveFit,
    given: Float[np.ndarray, "given 3 d"],
    orthonormal: Float[np.ndarray, "usual 3 d"],
    table: Float[np.ndarray, "scores d"],
) -> Terms:
    """The recurrence keeps the rows that are `given`, and goes on as the `orthonormal` one.

    `table` has the inputs' standardised quantiles at `TABLE_SCORES`.
    """
    # A bounded input's rows tend to a limit, so the last one serves for higher degrees.
    is_bounded = np.abs(table).max(axis=0) < _BOUNDED
    beyond = [orthonormal[-1] * is_bounded] * (_MOST_DEGREE - MAX_DEGREE)
    own = np.concatenate([orthonormal, beyond])
    padded = np.pad(given, ((0, len(own) - len(given)), (0, 0), (0, 0)))
    recurrence = np.where(padded[:, :1] != 0, padded, own)
    normal = np.random.default_rng(0).standard_normal((len(fit.mode), _DRAWS))
    columns = [curve.column for curve in fit.curves]
    constant, factors = fit.draws(np.hstack([normal, -normal]), list(table.T[columns]))
    by_degree = []
    for factor, column in zip(factors, columns, strict=True):
        count = _usable_count(_polynomials(own, table, column))
        by_degree.append(
            _Approximations.of(factor, _polynomials(recurrence, table, column)[:, :count])
        )
    degrees = _degrees([each.errors for each in by_degree])
    draws = constant[None]
    kept = 1.0
    for each, degree in zip(by_degree, degrees, strict=True):
        draws = (draws[:, None] * each.coefficients(degree)).reshape(-1, len(constant))
        kept *= each.kept[degree]
    powers = np.zeros((len(draws), table.shape[1]), int)
    powers[:, columns] = list(itertools.product(*(range(degree + 1) for degree in degrees)))
    mean = draws.mean(axis=1)
    deviations = (draws.T - mean) / np.sqrt(len(constant))
    # The part of E[s²] that the polynomials cannot follow stays, as a doubt about their size.
    lost = rules().discretisation * np.sqrt(max(1 / kept - 1, 0)) * mean
    root = np.linalg.qr(np.vstack([deviations, lost])).R
    return Terms(recurrence, powers, mean, root)


def _polynomials(
    recurrence: Float[np.ndarray, "degree 3 d"], table: Float[np.ndarray, "scores d"], column: int
) -> Float[np.ndarray, "scores q"]:
    """One input's, of each degree from zero."""
    degrees = np.arange(len(recurrence) + 1)[:, None]
    return evaluate(recurrence[..., [column]], degrees, table[:, [column]]).T


def _usable_count(orthonormal: Float[np.ndarray, "scores q"]) -> int:
    """Up to the first that does not exist, and so is zero, or that lies too far out."""
    squares = TABLE_WEIGHTS[:, None] * orthonormal**2
    is_usable = squares[_IS_FAR_OUT].sum(axis=0) < _MOST_FAR_OUT * squares.sum(axis=0)
    return int(np.cumprod(is_usable).sum())


class _Approximations(NamedTuple):
    """Of one factor's draws by least squares, with each degree.

    `errors` are as for `_ENOUGH`, and `kept` is the share of the factor's mean square.
    """

    triangle: Float[np.ndarray, "q q"]
    projections: Float[np.ndarray, "q s"]
    errors: Float[np.ndarray, " q"]
    kept: Float[np.ndarray, " q"]

    @classmethod
    def of(
        cls, draws: Float[np.ndarray, "scores s"], basis: Float[np.ndarray, "scores q"]
    ) -> "_Approximations":
        q, triangle = np.linalg.qr(_ROOT_WEIGHTS[:, None] * basis)
        weighted = _ROOT_WEIGHTS[:, None] * draws
        projections = q.T @ weighted
        mean = weighted.mean(axis=1)
        left = mean @ mean - np.cumsum(projections.mean(axis=1) ** 2)
        # The size of a factor is the constant's affair, so only its shape counts as unsure.
        shapes = weighted * np.linalg.norm(mean) / np.linalg.norm(weighted, axis=0)
        errors = left / shapes.var(axis=1).sum()
        approximations = np.cumsum(q * projections.mean(axis=1), axis=1) / _ROOT_WEIGHTS[:, None]
        kept = TABLE_WEIGHTS @ approximations**2 / (TABLE_WEIGHTS @ draws.mean(axis=1) ** 2)
        return cls(triangle, projections, errors, kept)

    def coefficients(self, degree: int) -> Float[np.ndarray, "terms s"]:
        count = degree + 1
        return np.linalg.solve(self.triangle[:count, :count], self.projections[:count])


def _degrees(errors: list[Float[np.ndarray, " q"]]) -> tuple[int, ...]:
    """The lowest that are enough, or else the best that `MOST_TERMS` allows."""

    def rank(degrees: tuple[int, ...]) -> tuple[bool, float, int]:
        count = math.prod(degree + 1 for degree in degrees)
        left = [max(each[degree], _ENOUGH) for each, degree in zip(errors, degrees, strict=True)]
        return count > MOST_TERMS, sum(left), count

    return min(itertools.product(*(range(len(each)) for each in errors)), key=rank)
