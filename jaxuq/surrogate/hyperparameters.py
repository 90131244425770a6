"""The hyperparameters: which are free, their weak priors, and the search for the best."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxuq.checks import Numbers
from jaxuq.surrogate.kernels import Kernel
from jaxuq.surrogate.likelihood import negative_log_likelihood
from jaxuq.surrogate.metric import Metric, Warp
from jaxuq.surrogate.posterior import Prior, Runs
from jaxuq.surrogate.trends import Trend

# n / MAX_CONDITION is added to the diagonal, which bounds the condition number for any runs.
MAX_CONDITION = 1e13
# The standard deviation of the normal prior on each log length scale.
LENGTH_SPREAD = 1.5

Vector = Float[Array, " k"]


class Family(eqx.Module):
    """A family of priors for one output. A field that is given is fixed; the rest are fitted.

    The free ones form a vector of logarithms: length scales, the warps' softnesses, and then
    either the ratio of noise to process variance or the process variance.
    """

    kernel: Kernel
    trend: Trend
    length: Float[Array, " d"]
    free_length: Bool[Numbers, " d"] | None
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

    def in_use(self) -> Bool[np.ndarray, " k"]:
        """The vector has a slot for every input, also where it is fixed or not warped."""
        masks = [self.free_length, None if self.warp is None else self.warp.active]
        rest = np.ones(self.fits_noise + self.fits_variance, bool)
        return np.concatenate([*(mask for mask in masks if mask is not None), rest])

    def centre_and_spread(self) -> tuple[Vector, Vector]:
        """Of the vector's prior. Inputs and outputs have unit variance here."""
        dim = len(self.length)
        parts = [(jnp.zeros(0), 1.0)]
        if self.free_length is not None:
            parts.append((jnp.full(dim, 0.5 + np.log(dim) / 2), LENGTH_SPREAD))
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
