"""Each point's runs as the other points predict them, in closed form (Dubrule's formulas).

The trend is estimated again. A run's slopes and its repeats are left out with it, since a repeat
would predict it even if the output were unrelated from point to point.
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
    """Each run's mean and variance. The rows of slopes mean nothing.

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


def shifts_of(
    posterior: Posterior, features: Float[Array, " n+p"]
) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """A linear functional's squared shift as each point is left out, and their expected sum."""
    first = _first_at_point(posterior.runs)
    run_weights = posterior.run_weights(features[None])[0]
    rows = jnp.stack([run_weights, posterior.weights[: posterior.size]])
    whitened = _whitened_means if posterior.runs.slope is None else _whitened_blocks
    (pulls, errors), _ = whitened(posterior, first, rows)
    return _sums(pulls * errors, first) ** 2, posterior.widened_variance * pulls @ pulls


def first_at_point(t: Float[np.ndarray, "n d"], kind: Any = 0) -> Int[np.ndarray, " n"]:
    """For each row, the first at its point that is of its `kind`, such as a level. On the host."""
    apart = np.column_stack([t, np.broadcast_to(kind, len(t))])
    pairs = KDTree(apart).query_pairs(_SAME_POINT, p=np.inf, output_type="ndarray")
    first = np.arange(len(t))
    np.minimum.at(first, pairs[:, 1], pairs[:, 0])
    return first[first]


def _first_at_point(runs: Runs) -> Int[Array, " n"]:
    """The same by level, for compiled code. Padding stands alone."""
    gaps = jnp.abs(runs.t[:, None] - runs.t[None]).max(axis=2)
    is_same = (gaps < _SAME_POINT) & runs.real[None]
    if runs.level is not None:
        is_same &= runs.level[:, None] == runs.level[None]
    return jnp.where(runs.real, is_same.argmax(axis=1), jnp.arange(len(gaps)))


def _sums(values: Float[Array, "n ..."], first: Int[Array, " n"]) -> Float[Array, "n ..."]:
    """Over each point's rows. They stand in its first row, and the others get zeros."""
    return jax.ops.segment_sum(values, first, len(first))


def _whitened_means(
    posterior: Posterior, first: Int[Array, " n"], rows: Float[Array, "m n"]
) -> tuple[Float[Array, "m n"], Float[Array, " n"]]:
    """Each point's sum of `rows` over the root of its mean's precision, and that root."""
    plain = _sums(posterior.inverse_cholesky.T, first)
    of_trend = _sums(posterior.trend_factor[:, : posterior.size].T, first)
    precision = jnp.sum(plain**2, axis=1) - jnp.sum(of_trend**2, axis=1)
    root = jnp.sqrt(jnp.maximum(precision, RESOLUTION))
    return (_sums((rows * posterior.runs.real[None]).T, first) / root[:, None]).T, root


def _whitened_blocks(
    posterior: Posterior, first: Int[Array, " n"], rows: Float[Array, "m n"]
) -> tuple[Float[Array, "m n"], Float[Array, " n"]]:
    """U⁻¹ times each of `rows`, and the diagonal of U.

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
