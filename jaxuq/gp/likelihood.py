"""The restricted likelihood (REML), in which the trend's coefficients are integrated out.

`fitting/` minimises `negative_log_likelihood` over the hyperparameters. A process variance or level
weights that the prior leaves open take their best values inside each evaluation. The gradient is
written by hand, since that is cheaper than differentiating a Cholesky factorisation.
"""

from functools import reduce
from itertools import pairwise
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float

from jaxuq.gp.kernels import Kernel
from jaxuq.gp.levels import balance, floored
from jaxuq.gp.own_kernels import fields_of, with_fields
from jaxuq.gp.posterior import (
    Prior,
    Runs,
    estimate_variance,
    orthonormalise,
    pad_correlation,
)
from jaxuq.gp.slopes import covariances, factor_gradients, slope_factors

Scalar = Float[Array, ""]
Matrix = Float[Array, "n n"]

# A smaller matrix is inverted whole, as blocks would save little and compile longer.
_LEAST_BLOCKED = 200


class _Terms(NamedTuple):
    """The arrays in which the likelihood is differentiated. One level has no `loadings`."""

    z: Float[Array, "levels n d"]
    loadings: Float[Array, "levels n"] | None
    nugget: Float[Array, " n"]
    basis: Float[Array, "n p"]
    y: Float[Array, "n levels"]
    weight: Float[Array, " levels"] | None
    variance: Scalar | None
    tangents: Float[Array, "levels n d"] | None


class _Fixed(NamedTuple):
    """What the likelihood needs besides. It is differentiated only in a user's kernel."""

    kernel: Kernel
    real: Bool[Array, " n"]
    active: Bool[Array, " p"]
    freedom: Float[Array, " levels"]


class _Solution(NamedTuple):
    """The likelihood's value, with the factors that its gradient reuses.

    `lower` is L, the Cholesky factor of the correlation matrix. `q` and `r_inverse` come from the
    QR factorisation of L⁻¹F. `white` is L⁻¹y, and `residual` is what the trend leaves of it.
    """

    value: Scalar
    variance: Scalar
    weight: Float[Array, " levels"]
    kernels: list[Matrix]
    lower: Matrix
    q: Float[Array, "n p"]
    r_inverse: Float[Array, "p p"]
    white: Float[Array, " n"]
    residual: Float[Array, " n"]


def negative_log_likelihood(prior: Prior, runs: Runs) -> Scalar:
    """The negative restricted log-likelihood, up to a constant. NaN if R cannot be factorised.

    With R the correlation matrix, F the trend's basis and e = y − Fβ the residual, one level has

        (log |R| + log |FᵀR⁻¹F| + (n − p) log σ² + eᵀR⁻¹e / σ²) / 2

    Without a trend this is the marginal likelihood of [Wan] Eq. 9.
    """
    levels = prior.levels
    z = prior.metric(runs.t)
    ratios = levels.length_ratios(z.shape[1])[:, None]
    tangents = runs.derivatives(prior.metric)
    terms = _Terms(
        z[None] * ratios,
        None if runs.level is None else levels.loadings(runs.level).T,
        prior.jitter + prior.noise,
        prior.basis(runs),
        runs.y[:, None] * runs.by_level(levels.count),
        getattr(levels, "weight", None),
        prior.variance,
        None if tangents is None else tangents[None] * ratios,
    )
    return _evaluate(
        terms, _Fixed(prior.kernel, runs.real, prior.trend.active, prior.freedom(runs))
    )


def _solve(terms: _Terms, fixed: _Fixed) -> _Solution:
    """Evaluate the likelihood. Scaling a level's outputs by a weight adds that map's Jacobian."""
    kernel, real, active, freedoms = fixed
    kernels = [kernel.scaled_matrix(z, z) for z in terms.z]
    by_level = kernels
    if terms.tangents is not None:
        by_level = [
            k * slope_factors(kernel, z, z, along, along)
            for k, z, along in zip(kernels, terms.z, terms.tangents, strict=True)
        ]
    matrix = by_level[0]
    if terms.loadings is not None:
        matrix = reduce(
            add, (jnp.outer(c, c) * k for c, k in zip(terms.loadings, by_level, strict=True))
        )
    lower = jnp.linalg.cholesky(pad_correlation(matrix, terms.nugget, real), symmetrize_input=False)
    solved = solve_triangular(lower, jnp.hstack([terms.y, terms.basis]), lower=True)
    whites, basis = jnp.split(solved, [len(kernels)], axis=1)
    q, r_inverse = orthonormalise(basis, active)
    residuals = floored(whites - q @ (q.T @ whites))
    weight = balance(residuals, freedoms) if terms.weight is None else terms.weight
    white = whites @ weight
    residual = residuals @ weight
    misfit = residual @ residual
    freedom = freedoms.sum()
    variance = estimate_variance(misfit, freedom) if terms.variance is None else terms.variance
    log_root = jnp.log(jnp.diag(lower)).sum() - jnp.log(jnp.abs(jnp.diag(r_inverse))).sum()
    value = log_root + (freedom * jnp.log(variance) + misfit / variance) / 2
    value -= freedoms @ jnp.log(weight)
    return _Solution(
        value, variance, weight, kernels, lower, q, r_inverse, white, residual[: len(white)]
    )


@jax.custom_jvp
def _evaluate(terms: _Terms, fixed: _Fixed) -> Scalar:
    return _solve(terms, fixed).value


@_evaluate.defjvp
def _evaluate_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    """The likelihood's derivative, from one inverse. Higher derivatives still work.

    With α = R⁻¹e and P = R⁻¹ − R⁻¹F (FᵀR⁻¹F)⁻¹ FᵀR⁻¹, a change in R changes the value by tr(S dR) /
    2, where S = P − α αᵀ / σ² is the `sensitivity`. An estimated σ² or weight adds no term, since
    the value is stationary in it.
    """
    (terms, fixed) = primals
    (d, d_fixed) = tangents
    kernel, real, _, freedoms = fixed
    s = _solve(terms, fixed)
    back = solve_triangular(s.lower, jnp.column_stack([s.residual, s.q]), lower=True, trans="T")
    alpha = back[:, 0]
    trend_part = back[:, 1:]
    low_rank = back.at[:, 0].divide(s.variance) @ back.T
    sensitivity = jnp.where(jnp.outer(real, real), _inverse(s.lower) - low_rank, 0)

    change = jnp.diag(sensitivity) @ d.nugget / 2
    for j, matrix in enumerate(s.kernels):
        weights = sensitivity * matrix
        loading = jnp.ones(len(matrix)) if terms.loadings is None else terms.loadings[j]
        if fields_of(kernel):
            along = None if terms.tangents is None else terms.tangents[j]
            d_matrix = _change_by_fields(kernel, d_fixed.kernel, terms.z[j], along)
            change += loading @ (sensitivity * d_matrix) @ loading / 2
        if terms.tangents is not None:
            z, along = terms.z[j], terms.tangents[j]
            in_z, in_along = factor_gradients(
                kernel, z, along, weights * jnp.outer(loading, loading)
            )
            change += (jnp.sum(in_z * d.z[j]) + jnp.sum(in_along * d.tangents[j])) / 2
            weights *= slope_factors(kernel, z, z, along, along)
        if terms.loadings is not None:
            change += weights @ loading @ d.loadings[j]
            weights *= jnp.outer(loading, loading)
        change += jnp.sum(kernel.slopes(terms.z[j], weights) * d.z[j])
    change += jnp.sum(trend_part @ s.r_inverse.T * d.basis)
    change += alpha @ (d.y @ s.weight - d.basis @ (s.r_inverse @ (s.white @ s.q))) / s.variance
    if terms.weight is not None:
        change += (alpha @ terms.y / s.variance - freedoms / s.weight) @ d.weight
    if terms.variance is not None:
        excess = freedoms.sum() - s.residual @ s.residual / s.variance
        change += excess * d.variance / (2 * s.variance)
    return s.value, change


def _change_by_fields(
    kernel: Kernel, d_kernel: Kernel, z: Float[Array, "n d"], along: Float[Array, "n d"] | None
) -> Matrix:
    """How one level's matrix changes with the fields of a user's kernel."""
    fields = fields_of(kernel)
    d_leaves = jax.tree.leaves(d_kernel)

    def matrix(*values: Array) -> Matrix:
        return covariances(with_fields(kernel, list(values)), z, z, along, along)

    return jax.jvp(matrix, [f.value for f in fields], [d_leaves[f.place] for f in fields])[1]


def _inverse(lower: Matrix) -> Matrix:
    """(L Lᵀ)⁻¹. Its trailing blocks need only the trailing blocks of L, which halves the work."""
    size = len(lower)
    if size < _LEAST_BLOCKED:
        return cho_solve((lower, True), jnp.eye(size))
    columns = []
    for start, stop in pairwise(np.linspace(0, size, 5, dtype=int)):
        block = cho_solve((lower[start:, start:], True), jnp.eye(size - start, stop - start))
        columns.append(jnp.pad(block, ((start, 0), (0, 0))))
    half = jnp.concatenate(columns, axis=1)
    return jnp.where(jnp.tri(size, dtype=bool), half, half.T)
