"""Runs left out in groups or in turn, from one posterior's precision matrix P.

Left out together, the runs of a block b err by P_bb⁻¹ (P y)_b, with covariance σ² P_bb⁻¹ (Dubrule,
1983, for one run). Validation and the calibration of a fit use it to test plans and find outliers.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.special import stdtr

from jaxuq.gp.posterior import Posterior, Runs
from jaxuq.model.blind_spots import BlindSpots, level_labels

# A level that the trend needs leaves its block singular. This makes its variance large instead.
_RIDGE = 1e-12
# How often a table with no wild row is said to have one, if the model is right.
_FALSE_ALARM = 1e-4
# A row is wild only if it is off by this share of the outputs' standard deviation.
_LEAST_WILD_ERROR = 0.5
# Nor is it within so many standard deviations of the scatter there, which few of a million pass.
_MOST_SCATTER = 4.5
# More wild rows than this are a feature of the response.
_MOST_WILD_SHARE = 0.1
# Each removal costs O(n²), so a large table is searched for no more than this.
_MOST_WILD_ROWS = 20
# With fewer degrees of freedom, the other runs give too rough a variance to test against.
_LEAST_FREEDOM = 6


class Residuals(NamedTuple):
    """The errors of predicting some runs without them, and the variances that were expected."""

    errors: Float[np.ndarray, " m"]
    variances: Float[np.ndarray, " m"]


def precision_of(posterior: Posterior) -> tuple[Float[np.ndarray, "n n"], Float[np.ndarray, " n"]]:
    """P, with the trend integrated out, and P y, for the real rows of a posterior on the host."""
    (rows,) = np.nonzero(posterior.runs.real)
    inverse_cholesky = np.asarray(posterior.inverse_cholesky)[np.ix_(rows, rows)]
    trend_part = np.asarray(posterior.trend_factor)[:, rows]
    precision = inverse_cholesky.T @ inverse_cholesky - trend_part.T @ trend_part
    return precision, np.asarray(posterior.weights)[rows]


def real_rows(runs: Runs) -> Runs:
    """Without the padding."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[np.asarray(runs.real)], runs)


def leave_levels_out(posterior: Posterior, blind_spots: BlindSpots) -> dict[int, Residuals]:
    """For each input with levels, the runs at each inner level as the other levels predict them.

    One run of a grid has neighbours that share all but one of its values, so it is easy to
    predict. A whole level is more like a new point. The units are the posterior's.
    """
    columns = np.flatnonzero(np.isfinite(blind_spots.levels) & (blind_spots.levels > 2)).tolist()
    if not columns:
        return {}
    precision, weights = precision_of(posterior)
    runs = real_rows(posterior.runs)
    (rows,) = np.nonzero(np.asarray(posterior.at_target)[np.asarray(posterior.runs.real)])
    residuals = {}
    for column in columns:
        labels = level_labels(runs.t[rows, column])
        parts = []
        for level in range(1, labels.max()):
            block = rows[labels == level]
            if runs.run is not None:  # Their slopes go with them.
                (block,) = np.nonzero(np.isin(runs.run, runs.run[block]))
            eigenvalues, axes = np.linalg.eigh(precision[np.ix_(block, block)])
            is_known = eigenvalues > _RIDGE * precision.max()
            eigenvalues = np.maximum(eigenvalues, _RIDGE * precision.max())
            errors = axes @ (is_known * (weights[block] @ axes) / eigenvalues)
            variances = posterior.variance * axes**2 @ (1 / eigenvalues)
            parts.append(np.stack([errors, variances])[:, runs.is_value[block]])
        if parts:
            residuals[column] = Residuals(*np.hstack(parts))
    return residuals


def scatter_at_runs(posterior: Posterior) -> Float[np.ndarray, " n"]:
    """s(x) of a stochastic simulator: the trend's slope along an input that is 0 in every run."""
    trend = posterior.trend
    t = np.asarray(posterior.runs.t)
    is_scatter = ~t[posterior.runs.real].any(axis=0) & trend.powers[trend.active].any(axis=0)
    if not is_scatter.any():
        return np.zeros(posterior.runs.is_value.sum())
    coefficients = posterior.weights[posterior.size :] * trend.powers[:, is_scatter].any(axis=1)
    return (np.asarray(trend(t + is_scatter)) @ coefficients)[posterior.runs.is_value]


def wild_rows(posterior: Posterior) -> Int[np.ndarray, " wild"]:
    """Runs that disagree with the rest far more than those do among themselves.

    The worst are removed in turn, so that several cannot hide each other, and each is tested by
    its studentised residual among those left (the generalised ESD test of Rosner, 1983).
    """
    precision, weights = precision_of(posterior)
    runs = real_rows(posterior.runs)
    misfit = runs.y @ weights
    freedom = len(weights) - int(np.sum(posterior.trend.active))
    # Only values are tested, each against all the slopes too.
    precision = precision[np.ix_(runs.is_value, runs.is_value)]
    weights = weights[runs.is_value]
    y = runs.y[runs.is_value]
    count = len(y)
    least = np.maximum(
        _LEAST_WILD_ERROR * y.std(), _MOST_SCATTER * np.abs(scatter_at_runs(posterior))
    )
    removed: list[int] = []
    wild = 0
    for _ in range(min(int(np.ceil(_MOST_WILD_SHARE * count)), _MOST_WILD_ROWS)):
        freedom -= 1
        pivots = np.maximum(precision.diagonal(), _RIDGE * precision.max())
        errors = weights / pivots
        is_large = np.abs(errors) > least
        is_large[removed] = False
        if freedom < _LEAST_FREEDOM or not is_large.any():
            break
        row = int(np.argmax(weights * errors * is_large))
        row_misfit = weights[row] * errors[row]
        misfit -= row_misfit
        removed.append(row)
        studentised = np.sqrt(row_misfit * freedom / max(misfit, _RIDGE * row_misfit))
        if 2 * count * stdtr(freedom, -studentised) < _FALSE_ALARM:
            wild = len(removed)
        weights = weights - precision[row] * errors[row]
        precision = precision - np.outer(precision[row], precision[row] / pivots[row])
    return np.sort(removed[:wild]).astype(int)
