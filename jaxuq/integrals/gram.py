"""The covariance of a posterior's features, accumulated factor by factor in extended precision."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxuq.integrals.extended import Extended, gram, outer, quadratic_forms
from jaxuq.integrals.factors import Factor


class Gram(NamedTuple):
    """Mean and covariance of features that were divided by `scale`, so that none exceeds one."""

    scale: Float[Array, " n+p"]
    mean: Extended
    covariance: Extended

    @classmethod
    def unit(cls, size: int) -> "Gram":
        """Of features that are all the constant one."""
        zeros = jnp.zeros((size, size))
        return cls(jnp.ones(size), Extended.ones((size,)), Extended(zeros, zeros))

    @classmethod
    def of(cls, factor: Factor) -> "Gram":
        return cls.of_features(factor.slice.features(factor.rule.nodes), factor.rule.root_weights)

    @classmethod
    def of_features(cls, features: Float[Array, "q n"], roots: Float[Array, " q"]) -> "Gram":
        """`roots` are the square roots of the nodes' weights."""
        mean = roots**2 @ features
        norm = jax.lax.stop_gradient(jnp.sqrt(roots**2 @ features**2))
        scale = jnp.where(norm > 1.001, norm, 1)
        centred = roots[:, None] * (features - mean[None]) / scale[None]
        return cls(scale, Extended.of(mean / scale), gram(centred))

    def second_moment(self) -> Extended:
        return self.covariance.plus(outer(self.mean, self.mean))

    def times(self, other: "Gram") -> "Gram":
        """Of the product of independent features. Nothing is subtracted, so nothing cancels."""
        own = self.covariance.times(other.second_moment())
        covariance = own.plus(outer(self.mean, self.mean).times(other.covariance))
        return Gram(self.scale * other.scale, self.mean.times(other.mean), covariance)

    def feature_means(self) -> Float[Array, " n+p"]:
        return self.scale * (self.mean.head + self.mean.tail)

    def variances(self, rows: Float[Array, "m n+p"]) -> Float[Array, " m"]:
        """The variance of each linear combination of the features."""
        return quadratic_forms(rows * self.scale[None], self.covariance)
