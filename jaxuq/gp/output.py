"""One output's posterior in the user's units, and the `Prediction` that users get.

A `Posterior` works on standardised inputs and outputs. An `Output` pairs it with the two scalings,
and is the unit of which a model's mixture is made.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.checks import Numbers
from jaxuq.display import Displayed, Sheet
from jaxuq.gp.posterior import RESOLUTION, Posterior
from jaxuq.numerics.pytrees import Node


class Prediction(Displayed, eqx.Module):
    """Posterior mean and variance, shaped `(m,)`, or `(m, k)` for several outputs.

    Attributes:
        mean: the Kriging predictor.
        variance: its mean squared error.

    Example:
        >>> prediction = uq.Prediction(mean=jnp.array([1.0]), variance=jnp.array([0.25]))
        >>> print(prediction.std)
        [0.5]
    """

    mean: Float[Array, "m *k"]
    variance: Float[Array, "m *k"]

    @property
    def std(self) -> Float[Array, "m *k"]:
        """The root of `variance`."""
        return jnp.sqrt(self.variance)

    def _sheet(self) -> Sheet:
        mean, variance = np.atleast_1d(self.mean, self.variance)
        return Sheet("", ["mean", "std"], [*zip(mean, np.sqrt(variance), strict=True)])


class Scaling(Node):
    """An affine change of units: the user's value is centre + scale × the standardised one."""

    centre: Float[Array, "..."]
    scale: Float[Array, "..."]

    def standardise(self, values: Float[Numbers, "m ..."]) -> Float[Array, "m ..."]:
        return (values - self.centre[None]) / self.scale[None]

    def restore(self, values: Float[Numbers, "m ..."]) -> Float[Array, "m ..."]:
        return self.centre[None] + self.scale[None] * values


class Output(Node):
    """One output's posterior, with the scalings to and from the user's units.

    In Co-Kriging `level_y` has the scaling of every level, and `y` is that of the target.
    """

    posterior: Posterior
    x: Scaling
    y: Scaling
    level_y: Scaling | None = None

    def for_level(self, level: int | Array | None) -> "Output":
        """The same output, set to predict `level` in that level's units. None keeps its own."""
        if level is None or self.level_y is None:
            return self
        y = jax.tree.map(lambda leaf: leaf[level], self.level_y)
        return replace(self, posterior=self.posterior.for_level(level), y=y)

    def at_runs(self, mean: Float[Array, " n"], variance: Float[Array, " n"]) -> Prediction:
        """Like `prediction`, with each run in the units of its own level."""
        level = self.posterior.runs.level
        y = self.y if level is None else jax.tree.map(lambda leaf: leaf[level], self.level_y)
        return Prediction(y.centre + y.scale * mean, y.scale**2 * variance)

    def prediction(self, mean: Float[Array, " m"], variance: Float[Array, " m"]) -> Prediction:
        """Convert a standardised mean and variance to the user's units."""
        return Prediction(self.y.restore(mean), self.y.scale**2 * variance)

    def widened(self, factor: float) -> "Output":
        """A copy whose every posterior variance is `factor` times as large."""
        if factor == 1:
            return self
        widening = np.asarray(self.posterior.widening) * factor
        return replace(self, posterior=replace(self.posterior, widening=widening))

    def predict(self, x: Float[Array, "m d"]) -> Prediction:
        return self.prediction(*self.posterior.predict(self.x.standardise(x)))

    def predict_precisely(self, x: Float[Array, "m d"]) -> Prediction:
        """Predict with a tenth of the round-off in the variance, by `Posterior.left_of`."""
        posterior = self.posterior
        features = posterior.features(self.x.standardise(x))
        left = jnp.maximum(posterior.left_of(features, jnp.ones(len(x))), RESOLUTION)
        return self.prediction(features @ posterior.weights, posterior.widened_variance * left)

    def covariance(self, a: Float[Array, "m d"], b: Float[Array, "q d"]) -> Float[Array, "m q"]:
        standard = self.posterior.covariance(self.x.standardise(a), self.x.standardise(b))
        return self.y.scale**2 * standard
