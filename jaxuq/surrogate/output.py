"""One output's posterior in the user's units."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.surrogate.posterior import Posterior


class Prediction(eqx.Module):
    """Posterior mean and variance, shaped `(m,)`, or `(m, k)` for several outputs."""

    mean: Float[Array, "m *k"]
    variance: Float[Array, "m *k"]

    @property
    def std(self) -> Float[Array, "m *k"]:
        return jnp.sqrt(self.variance)


class Scaling(eqx.Module):
    """user's value = centre + scale × standardised value."""

    centre: Float[Array, "..."]
    scale: Float[Array, "..."]

    def standardise(self, values: Float[Array, "m ..."]) -> Float[Array, "m ..."]:
        return (values - self.centre[None]) / self.scale[None]

    def restore(self, values: Float[Array, "m ..."]) -> Float[Array, "m ..."]:
        return self.centre[None] + self.scale[None] * values


class Output(eqx.Module):
    """One output's posterior, with the scalings to and from the user's units."""

    posterior: Posterior
    x: Scaling
    y: Scaling

    def prediction(self, mean: Float[Array, " m"], variance: Float[Array, " m"]) -> Prediction:
        return Prediction(self.y.restore(mean), self.y.scale**2 * variance)

    def inflated(self, factor: float) -> "Output":
        """With every posterior variance times `factor`."""
        if factor == 1:
            return self
        variance = np.asarray(self.posterior.variance) * factor
        return replace(self, posterior=replace(self.posterior, variance=variance))

    def predict(self, x: Float[Array, "m d"]) -> Prediction:
        return self.prediction(*self.posterior.predict(self.x.standardise(x)))

    def covariance(self, a: Float[Array, "m d"], b: Float[Array, "q d"]) -> Float[Array, "m q"]:
        standard = self.posterior.covariance(self.x.standardise(a), self.x.standardise(b))
        return self.y.scale**2 * standard
