"""The size of a simulator's scatter as a product of smooth curves: log s(x) = c + Σₖ fₖ(xₖ).

Each fₖ is a Gaussian process, and the posterior given the runs' residuals is taken to be normal.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_triangular

from jaxuq.model.left_out import Residuals

# A curve is straight between these places. Finer ones than its polynomial can follow have no use.
_KNOTS = np.linspace(0, 1, 33)
# A curve's length scale, as a share of the runs' range: a narrow peak, a broad one, a slope.
_LENGTHS = (0.15, 0.4, 1.2)
# The std of a curve: s changes by about a half, or severalfold.
_AMPLITUDES = (0.4, 1.0)
# Of a curve's variance. Modes with less are left out, which makes the search faster.
_LEAST_MODE = 1e-4
# The constant's prior std, about the residuals' own size. It is wide enough not to matter.
_CONSTANT_STD = 3.0
# Scoring stops when a step would gain less log likelihood than this, or after so many steps.
_TOLERANCE = 1e-3
_MOST_STEPS = 50
# No step changes log s by more, since the likelihood is far from quadratic beyond.
_LONGEST_STEP = 1.0


class Curve(NamedTuple):
    """The prior of one fₖ. `runs` are the values that its input has in them."""

    column: int
    runs: Float[np.ndarray, " n"]
    is_category: bool
    length: float
    amplitude: float

    def basis(self, t: Float[np.ndarray, " m"]) -> Float[np.ndarray, "m q"]:
        """For coefficients that are standard normal. It is level beyond the runs."""
        values = np.unique(self.runs)
        if self.is_category:
            return self.amplitude * np.isclose(t[:, None], values)
        # Ranks spread a skewed input's runs, and distances keep those in a tail apart.
        places = (np.linspace(0, 1, len(values)) + (values - values[0]) / np.ptp(values)) / 2
        place = np.interp(t, values, places)
        hats = np.maximum(1 - np.abs(place[:, None] - _KNOTS) / _KNOTS[1], 0)
        return self.amplitude * hats @ _modes(self.length)


class CurveFit(NamedTuple):
    """`mode` holds c and then each curve's coefficients; `root` is their precision's Cholesky.

    `dispersion` is the variance of the squared scores, over what it is for normal ones.
    """

    curves: tuple[Curve, ...]
    unit: float
    mode: Float[np.ndarray, " p"]
    root: Float[np.ndarray, "p p"]
    log_evidence: float
    dispersion: float

    def draws(
        self, normal: Float[np.ndarray, "p s"], places: Sequence[Float[np.ndarray, " m"]]
    ) -> tuple[Float[np.ndarray, " s"], list[Float[np.ndarray, "m s"]]]:
        """Of the factors of s: the constant, and each curve's at its own `places`."""
        coefficients = self.mode[:, None] + solve_triangular(self.root.T, normal)
        bases = [curve.basis(t) for curve, t in zip(self.curves, places, strict=True)]
        starts = np.cumsum([1, *(basis.shape[1] for basis in bases)])[:-1]
        constant, *parts = np.split(coefficients, starts)
        factors = [np.exp(basis @ part) for basis, part in zip(bases, parts, strict=True)]
        return self.unit * np.exp(_CONSTANT_STD * constant[0]), factors


def choose_curves(
    t: Float[np.ndarray, "n d"],
    is_category: Sequence[bool],
    residuals: Residuals,
    most: int,
    dispersion: float = 1.0,
) -> tuple[CurveFit, float]:
    """Forward selection by the evidence. With the log of its odds against a constant scatter.

    The log likelihood is divided by `dispersion`, since residuals with heavy tails tell less.
    """
    others = np.flatnonzero(np.ptp(t, axis=0)).tolist()
    naming_cost = np.log(max(len(others), 1))
    chosen = _fit((), residuals, dispersion)
    log_odds = 0.0

    def extended(column: int, length: float, amplitude: float) -> CurveFit:
        curve = Curve(column, t[:, column], is_category[column], length, amplitude)
        return _fit((*chosen.curves, curve), residuals, dispersion)

    while others and len(chosen.curves) < most:
        screened = [extended(column, _LENGTHS[1], _AMPLITUDES[1]) for column in others]
        column = others.pop(int(np.argmax([fit.log_evidence for fit in screened])))
        fits = [extended(column, *prior) for prior in itertools.product(_LENGTHS, _AMPLITUDES)]
        evidences = np.array([fit.log_evidence for fit in fits])
        best = fits[int(np.argmax(evidences))]
        gain = np.logaddexp.reduce(evidences) - np.log(len(fits)) - chosen.log_evidence
        if not gain > naming_cost:
            break
        chosen = best
        log_odds += gain - naming_cost
    return chosen, log_odds


@functools.cache
def _modes(length: float) -> Float[np.ndarray, "knots q"]:
    """A root of the Matérn 5/2 correlation of the knots."""
    r = np.sqrt(5) * np.abs(_KNOTS[:, None] - _KNOTS) / length
    variances, modes = np.linalg.eigh((1 + r + r**2 / 3) * np.exp(-r))
    is_kept = variances > _LEAST_MODE * len(_KNOTS)
    return modes[:, is_kept] * np.sqrt(variances[is_kept])


def _fit(curves: tuple[Curve, ...], residuals: Residuals, dispersion: float) -> CurveFit:
    """By Fisher scoring, with Laplace's approximation of the evidence."""
    unit = np.sqrt(np.mean(residuals.errors**2))
    squares = (residuals.errors / unit) ** 2
    of_model = residuals.variances / unit**2
    constant = np.full((len(squares), 1), _CONSTANT_STD)
    basis = np.hstack([constant, *(curve.basis(curve.runs) for curve in curves)])

    def cost(coefficients: Float[np.ndarray, " p"]) -> float:
        variances = of_model + np.exp(2 * basis @ coefficients)
        misfit = np.sum(np.log(variances) + squares / variances) / dispersion
        return (misfit + coefficients @ coefficients) / 2

    mode = np.zeros(basis.shape[1])
    for _ in range(_MOST_STEPS):
        own = np.exp(2 * basis @ mode)
        variances = of_model + own
        share = own / variances
        pulls = share * (squares / variances - 1) / dispersion
        slope = pulls @ basis - mode
        precision = 2 / dispersion * (basis.T * share**2) @ basis + np.eye(len(mode))
        step = np.linalg.solve(precision, slope)
        step /= max(np.abs(basis @ step).max() / _LONGEST_STEP, 1)
        while step @ slope > _TOLERANCE and cost(mode + step) > cost(mode):
            step /= 2
        if not step @ slope > _TOLERANCE:
            break
        mode += step
    root = np.linalg.cholesky(precision)
    log_evidence = -cost(mode) - np.log(root.diagonal()).sum()
    # A curve bends towards an outlier and hides it, so each run's own pull is taken back.
    leverages = np.sum(solve_triangular(root, basis.T, lower=True) ** 2, axis=0)
    shifts = np.clip(leverages * pulls, -_LONGEST_STEP, _LONGEST_STEP)
    squared_scores = squares / (of_model + own * np.exp(-2 * shifts))
    weights = share**2  # Where the model's own error is the larger, a score says little of ε.
    mean_square = np.average(squared_scores, weights=weights)
    found = np.average((squared_scores / mean_square - 1) ** 2, weights=weights) / 2
    return CurveFit(curves, unit, mode, root, log_evidence, float(found))
