"""A distribution that is given by its quantiles at some normal scores, and linear between them."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float

from jaxuq.checks import Numbers

Values = Float[Array, "*n"]


class QuantileMap(dist.transforms.Transform):
    """Turns a normal score into a quantile. Neither array may decrease."""

    def __init__(self, scores: Float[Numbers, " m"], quantiles: Float[Numbers, " m"]) -> None:
        self.scores = scores
        self.quantiles = quantiles

    def __call__(self, x: Values) -> Values:
        return jnp.interp(x, self.scores, self.quantiles)

    def _inverse(self, y: Values) -> Values:
        return jnp.interp(y, self.quantiles, self.scores)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Values:
        slopes = jnp.diff(self.quantiles) / jnp.diff(self.scores)
        return jnp.log(slopes[jnp.searchsorted(self.scores[1:-1], x)])

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.scores, self.quantiles), (("scores", "quantiles"), {})


class FromQuantiles(dist.TransformedDistribution):
    """A standard normal variable through a `QuantileMap`."""

    def __init__(self, scores: Float[Numbers, " m"], quantiles: Float[Numbers, " m"]) -> None:
        normal = dist.Normal(0.0, 1.0, validate_args=False)
        super().__init__(normal, QuantileMap(scores, quantiles), validate_args=False)
