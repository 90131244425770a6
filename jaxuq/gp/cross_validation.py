"""Leave-one-out cross-validation in closed form (Dubrule, 1983).

With W and V as in `posterior.py`, and V cut to the runs' columns, P = WᵀW − VᵀV is the runs'
precision matrix once the trend is integrated out. Run i, predicted from the others, has

    error = (P y)ᵢ / Pᵢᵢ        variance = w σ² / Pᵢᵢ

So the trend is estimated again, and the hyperparameters are not. Calibration and validation both
rest on this. A run's slopes and its repeats are left out with it, since a repeat would predict it
even if the output were unrelated from point to point.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int
from scipy.spatial import KDTree

from jaxuq.gp.posterior import RESOLUTION, Posterior, Runs, pad_correlation

# Standardised points that differ by less are one, as they are after a table has rounded them.
_SAME_POINT = 1e-6
# Of a precision's diagonal. It exceeds the round-off, so a run that the trend needs gets a large
# variance when it is left out, and not NaN.
_RIDGE = 1e-13


def leave_one_out(posterior: Posterior) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Each run's mean and variance as the other points predict it. Ignore the rows of slopes.

    The variance includes the noise, and is widened as a whole.
    """
    y = posterior.runs.y
    first = _first_at_point(posterior.runs)
    weights = posterior.weights[None, : posterior.size]
    nugget = posterior.jitter + posterior.noise
    if posterior.runs.slope is None:
        # A point's runs act as one: their weighted mean, which has less noise.
        (errors,), root = _whitened_means(posterior, first, weights)
        pooled = 1 / _sums(1 / nugget, first)[first]
        pooled_y = y[first] + _sums((y - y[first]) * pooled / nugget, first)[first]
    else:
        (errors,), root = _whitened_blocks(posterior, first, weights)
        pooled = nugget[first]
        pooled_y = y[first]
    variance = jnp.maximum(1 / root[first] ** 2 + (nugget - pooled), RESOLUTION)
    return pooled_y - (errors / root)[first], posterior.widened_variance * variance


def shifts_of(posterior: Posterior, features: Float[Array, " n+p"]) -> Float[Array, " n"]:
    """The jackknife of a linear functional, which is given by its `features`.

    Returns the square of the functional's change as each point is left out, in its first row.
    """
    first = _first_at_point(posterior.runs)
    run_weights = posterior.run_weights(features[None])[0]
    rows = jnp.stack([run_weights, posterior.weights[: posterior.size]])
    whitened = _whitened_means if posterior.runs.slope is None else _whitened_blocks
    (pulls, errors), _ = whitened(posterior, first, rows)
    return _sums(pulls * errors, first) ** 2


def first_at_point(t: Float[np.ndarray, "n d"], kind: Any) -> Int[np.ndarray, " n"]:
    """For each row, the index of the first that has the same point and `kind`. On the host.

    A `kind` is a whole number, such as a fidelity level.
    """
    apart = np.column_stack([t, np.broadcast_to(kind, len(t))])
    pairs = KDTree(apart).query_pairs(_SAME_POINT, p=np.inf, output_type="ndarray")
    first = np.arange(len(t))
    np.minimum.at(first, pairs[:, 1], pairs[:, 0])
    return first[first]


def _first_at_point(runs: Runs) -> Int[Array, " n"]:
    """`first_at_point` by fidelity level, for compiled code. A row of padding maps to itself."""
    gaps = jnp.abs(runs.t[:, None] - runs.t[None]).max(axis=2)
    is_same = (gaps < _SAME_POINT) & runs.real[None]
    if runs.level is not None:
        is_same &= runs.level[:, None] == runs.level[None]
    return jnp.where(runs.real, is_same.argmax(axis=1), jnp.arange(len(gaps)))


def _sums(values: Float[Array, "n ..."], first: Int[Array, " n"]) -> Float[Array, "n ..."]:
    """Sum over each point's rows. The sum stands in its first row, and the others get zeros."""
    return jax.ops.segment_sum(values, first, len(first))


def _whitened_means(
    posterior: Posterior, first: Int[Array, " n"], rows: Float[Array, "m n"]
) -> tuple[Float[Array, "m n"], Float[Array, " n"]]:
    """Sum `rows` over each point's repeats, and divide by the root of that point's precision.

    The precision is the sum of the point's block of P. Its root is returned too.
    """
    plain = _sums(posterior.inverse_cholesky.T, first)
    of_trend = _sums(posterior.trend_factor[:, : posterior.size].T, first)
    precision = jnp.sum(plain**2, axis=1) - jnp.sum(of_trend**2, axis=1)
    root = jnp.sqrt(jnp.maximum(precision, RESOLUTION))
    return (_sums((rows * posterior.runs.real[None]).T, first) / root[:, None]).T, root


def _whitened_blocks(
    posterior: Posterior, first: Int[Array, " n"], rows: Float[Array, "m n"]
) -> tuple[Float[Array, "m n"], Float[Array, " n"]]:
    """The counterpart of `_whitened_means` for runs with slopes: U⁻¹ `rows`, and diag(U).

    U Uᵀ is the precision matrix with only its block for each point kept, and U is upper triangular.
    As a value comes first in its block, 1 / U² there is its variance without them.
    """
    real: Any = posterior.runs.real
    of_trend = posterior.trend_factor[:, : posterior.size]
    plain = posterior.inverse_cholesky.T @ posterior.inverse_cholesky
    blocks = jnp.where(first[:, None] == first[None], plain - of_trend.T @ of_trend, 0)
    blocks = pad_correlation(blocks, _RIDGE * jnp.diag(plain), real)
    upper = jnp.flip(jnp.linalg.cholesky(jnp.flip(blocks), symmetrize_input=False))
    return solve_triangular(upper, (rows * real[None]).T).T, jnp.diag(upper)
