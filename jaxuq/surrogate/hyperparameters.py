"""The hyperparameters: which are free, their weak priors, and the search for the best."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxuq.surrogate.kernels import Kernel
from jaxuq.surrogate.likelihood import negative_log_likelihood
from jaxuq.surrogate.metric import Metric, Warp
from jaxuq.surrogate.minimise import minimise
from jaxuq.surrogate.posterior import Posterior, Prior, Runs, condition
from jaxuq.surrogate.trends import Trend

# n / MAX_CONDITION is added to the diagonal, which bounds the condition number for any runs.
MAX_CONDITION = 1e13

Vector = Float[Array, " k"]


class Family(eqx.Module):
    """A family of priors for one output. A field that is given is fixed; the rest are fitted.

    The free ones form a vector of logarithms: length scales, the warps' softnesses, and then
    either the ratio of noise to process variance or the process variance.
    """

    kernel: Kernel = eqx.field(static=True)
    trend: Trend
    length: Float[Array, " d"]
    free_length: Bool[Array, " d"] | None
    warp: Warp | None
    variance: Float[Array, ""] | None
    noise_variance: Float[Array, " n"] | None
    fits_noise: bool = eqx.field(static=True)

    @property
    def fits_variance(self) -> bool:
        """Beside a known noise, σ² has no closed form."""
        return self.variance is None and self.noise_variance is not None

    @property
    def free_count(self) -> int:
        per_input = (self.free_length is not None) + (self.warp is not None)
        return per_input * len(self.length) + self.fits_noise + self.fits_variance

    def centre_and_spread(self) -> tuple[Vector, Vector]:
        """Of the vector's prior. Inputs and outputs have unit variance here."""
        dim = len(self.length)
        parts = [(jnp.zeros(0), 1.0)]
        if self.free_length is not None:
            parts.append((jnp.full(dim, 0.5 + np.log(dim) / 2), 1.5))
        if self.warp is not None:
            parts.append((jnp.log(self.warp.softness), 1.5))
        if self.fits_noise:
            parts.append((jnp.array([-6.0]), 5.0))
        if self.fits_variance:
            parts.append((jnp.array([1.0]), 5.0))
        spreads = [np.full(len(centre), spread) for centre, spread in parts]
        return jnp.concatenate([centre for centre, _ in parts]), jnp.concatenate(spreads)

    def prior(self, vector: Vector, runs: Runs) -> Prior:
        values, dim = jnp.exp(vector), len(self.length)
        length, warp = self.length, self.warp
        if self.free_length is not None:
            length, values = jnp.where(self.free_length, values[:dim], length), values[dim:]
        if warp is not None:
            warp = Warp(warp.active, warp.origin, values[:dim])
        variance = values[-1] if self.fits_variance else self.variance
        noise = jnp.full(len(runs.y), values[-1] if self.fits_noise else 0.0)
        if self.noise_variance is not None and variance is not None:
            noise = self.noise_variance / variance
        jitter = runs.real.sum() / MAX_CONDITION
        return Prior(self.kernel, Metric(length, warp), self.trend, jitter, noise, variance)

    def objective(self, vector: Vector, runs: Runs) -> Float[Array, ""]:
        """The negative log posterior of the hyperparameters."""
        centre, spread = self.centre_and_spread()
        penalty = jnp.sum(((vector - centre) / spread) ** 2) / 2
        return negative_log_likelihood(self.prior(vector, runs), runs) + penalty


def fit_posterior(
    family: Family, runs: Runs, offsets: Float[Array, "starts k"], starts: Array
) -> tuple[Posterior, Vector]:
    """Search from the first `starts` offsets from the prior's centre, and condition on the best.

    Only the first `starts` rows are used, so that their number compiles nothing anew.
    """
    centre, _ = family.centre_and_spread()

    def search(k: int, best: tuple[Vector, Array]) -> tuple[Vector, Array]:
        vector, value = minimise(lambda v: family.objective(v, runs), centre + offsets[k])
        return jnp.where(value < best[1], vector, best[0]), jnp.minimum(value, best[1])

    vector = centre
    if len(centre):
        vector, _ = jax.lax.fori_loop(0, starts, search, (centre, jnp.array(jnp.inf)))
    return condition(family.prior(vector, runs), runs), vector - centre
