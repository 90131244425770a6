"""The likelihood that a fit maximises, as a log density of the runs in the user's units.

`likelihood.py` works on standardised runs and drops constants. This adds them back, in the form of
Harville (1974). With K the runs' covariance, F the trend's terms and e the residual,

    log L = −((n − p) log 2π + log |K| + log |FᵀK⁻¹F| − log |FᵀF| + eᵀK⁻¹e) / 2

That is the density of any n − p orthonormal combinations of the runs that the trend does not move.
So it is the same for every basis of the trend, and without one it is the normal density of y.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.gp.likelihood import negative_log_likelihood
from jaxuq.gp.links import Identity, Transform
from jaxuq.gp.output import Scaling
from jaxuq.gp.posterior import Prior, Runs, orthonormalise


def log_density(
    prior: Prior, runs: Runs, x: Scaling, y: Scaling, link: Transform
) -> Float[Array, ""]:
    """`x` and `y` standardised the runs. `y` is of the latent values, and by level if several."""
    level = jnp.zeros(len(runs.y), int) if runs.level is None else runs.level
    scale = jnp.atleast_1d(y.scale)[level]
    unit = scale
    if runs.slope is not None:
        unit = scale / jnp.append(1.0, x.scale)[runs.slope]

    basis = runs.observed(prior.trend) * (runs.real * unit)[:, None]
    if prior.trend.level is not None:
        basis *= level[:, None] == prior.trend.level[None]
    _, r_inverse = orthonormalise(basis, prior.trend.active)
    log_volume = -jnp.log(jnp.abs(jnp.diag(r_inverse))).sum()

    log_stretch = jnp.log(unit)
    if not isinstance(link, Identity):
        latent = jnp.atleast_1d(y.centre)[level] + scale * runs.y
        log_stretch += jnp.log(link.slope(latent[runs.row_of_value]))
    constant = prior.freedom(runs).sum() * np.log(2 * np.pi) / 2
    standardised = -negative_log_likelihood(prior, runs) - constant
    return standardised + log_volume - jnp.sum(log_stretch, where=runs.real)
