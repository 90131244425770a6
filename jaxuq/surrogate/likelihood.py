"""The restricted likelihood: the trend's coefficients are integrated out."""

from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float

from jaxuq.surrogate.kernels import Kernel
from jaxuq.surrogate.posterior import (
    Prior,
    Runs,
    estimate_variance,
    orthonormalise,
    pad_correlation,
)

Scalar = Float[Array, ""]
Matrix = Float[Array, "n n"]


class _Terms(NamedTuple):
    """Everything that the likelihood is differentiated in."""

    z: Float[Array, "n d"]
    nugget: Float[Array, " n"]
    basis: Float[Array, "n p"]
    y: Float[Array, " n"]
    variance: Scalar | None


class _Fixed(NamedTuple):
    kernel: Kernel
    real: Bool[Array, " n"]
    active: Bool[Array, " p"]


class _Solution(NamedTuple):
    value: Scalar
    variance: Scalar
    matrix: Matrix
    lower: Matrix
    q: Float[Array, "n p"]
    r_inverse: Float[Array, "p p"]
    white: Float[Array, " n"]
    residual: Float[Array, " n"]


def negative_log_likelihood(prior: Prior, runs: Runs) -> Scalar:
    """Up to a constant. NaN where the correlation matrix cannot be factorised."""
    nugget = prior.jitter + prior.noise
    terms = _Terms(prior.metric(runs.t), nugget, prior.basis(runs), runs.y, prior.variance)
    return _evaluate(terms, _Fixed(prior.kernel, runs.real, prior.trend.active))


def _solve(terms: _Terms, fixed: _Fixed) -> _Solution:
    kernel, real, active = fixed
    matrix = pad_correlation(kernel.matrix(terms.z, terms.z), terms.nugget, real)
    lower = jnp.linalg.cholesky(matrix, symmetrize_input=False)
    solved = solve_triangular(lower, jnp.column_stack([terms.y, terms.basis]), lower=True)
    q, r_inverse = orthonormalise(solved[:, 1:], active)
    white = solved[:, 0]
    residual = white - q @ (white @ q)
    misfit, freedom = residual @ residual, real.sum() - active.sum()
    variance = estimate_variance(misfit, freedom) if terms.variance is None else terms.variance
    log_root = jnp.log(jnp.diag(lower)).sum() - jnp.log(jnp.abs(jnp.diag(r_inverse))).sum()
    value = log_root + (freedom * jnp.log(variance) + misfit / variance) / 2
    return _Solution(value, variance, matrix, lower, q, r_inverse, white, residual)


@jax.custom_jvp
def _evaluate(terms: _Terms, fixed: _Fixed) -> Scalar:
    return _solve(terms, fixed).value


@_evaluate.defjvp
def _evaluate_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    """One inverse replaces differentiating the factorisation. Higher derivatives still work."""
    (terms, fixed), (d, _) = primals, tangents
    kernel, real, active = fixed
    s = _solve(terms, fixed)
    back = solve_triangular(s.lower, jnp.column_stack([s.residual, s.q]), lower=True, trans="T")
    alpha, trend_part = back[:, 0], back[:, 1:]
    low_rank = back.at[:, 0].divide(s.variance) @ back.T
    sensitivity = (_inverse(s.lower) - low_rank) * s.matrix

    change = jnp.sum(kernel.slopes(terms.z, sensitivity) * d.z)
    change += jnp.sum(real * jnp.diag(sensitivity) / jnp.diag(s.matrix) * d.nugget) / 2
    change += jnp.sum(trend_part @ s.r_inverse.T * d.basis)
    change += alpha @ (d.y - d.basis @ (s.r_inverse @ (s.white @ s.q))) / s.variance
    if terms.variance is not None:
        excess = real.sum() - active.sum() - s.residual @ s.residual / s.variance
        change += excess * d.variance / (2 * s.variance)
    return s.value, change


def _inverse(lower: Matrix) -> Matrix:
    """(L Lᵀ)⁻¹. Its trailing blocks need only the trailing blocks of L, which halves the work."""
    size = len(lower)
    if size < 200:
        return cho_solve((lower, True), jnp.eye(size))
    columns = []
    for start, stop in pairwise(np.linspace(0, size, 5, dtype=int)):
        block = cho_solve((lower[start:, start:], True), jnp.eye(size - start, stop - start))
        columns.append(jnp.pad(block, ((start, 0), (0, 0))))
    half = jnp.concatenate(columns, axis=1)
    return jnp.where(jnp.tri(size, dtype=bool), half, half.T)
