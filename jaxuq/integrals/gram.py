"""The covariance of a posterior's features, accumulated factor by factor in extended precision.

It is G of [Chen] Eq. 35, centred. In float64 its round-off would exceed the variances made from it.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxuq.integrals.factors import Factor
from jaxuq.numerics.extended import Extended, gram, outer, power_of_two_above, quadratic_forms

Vector = Float[Array, " parts"]


class Gram(NamedTuple):
    """Mean and covariance of features that were divided by `scale`, so that none exceeds one.

    With long length scales the features hardly vary. To spend no bits on leading zeros, their
    covariance is held relative to `bound`, which no feature's variance exceeds.
    """

    scale: Vector
    mean: Extended
    bound: Vector
    relative: Extended

    @classmethod
    def unit(cls, size: int) -> "Gram":
        """Of features that are all the constant one."""
        zeros = jnp.zeros((size, size))
        return cls(jnp.ones(size), Extended.ones((size,)), zeros[0], Extended(zeros, zeros))

    @classmethod
    def of(cls, factor: Factor) -> "Gram":
        return cls.of_features(factor.slice.features(factor.rule.nodes), factor.rule.root_weights)

    @classmethod
    def of_features(cls, features: Float[Array, "q n"], roots: Float[Array, " q"]) -> "Gram":
        """`roots` are the square roots of the nodes' weights."""
        mean = roots**2 @ features
        centred = roots[:, None] * (features - mean[None])
        variance = jax.lax.stop_gradient(jnp.sum(centred**2, axis=0))
        norm = jnp.sqrt(jax.lax.stop_gradient(mean) ** 2 + variance)
        scale = jnp.where(norm > 1.001, norm, 1)
        bound = variance / scale**2
        relative = gram(centred / (scale * _unit(bound))[None])
        return cls(scale, Extended.of(mean / scale), bound, relative)

    def covariance(self, unit: Vector | float = 1.0) -> Extended:
        ratio = _unit(self.bound) / unit
        factor = jnp.outer(ratio, ratio)
        return Extended.of(self.relative.head * factor, self.relative.tail * factor)

    def second_moment(self) -> Extended:
        return self.covariance().plus(outer(self.mean, self.mean))

    @partial(jax.checkpoint, prevent_cse=False)  # A gradient redoes it faster than it stores it.
    def times(self, other: "Gram") -> "Gram":
        """Of the product of independent features. Nothing is subtracted, so nothing cancels."""
        bound = self.bound + other.bound
        # Cov(ab) = Cov(a) ∘ E[bbᵀ] + E[a]E[a]ᵀ ∘ Cov(b), entry by entry.
        first_term = self.covariance(_unit(bound)).times(other.second_moment())
        relative = first_term.plus(
            outer(self.mean, self.mean).times(other.covariance(_unit(bound)))
        )
        return Gram(self.scale * other.scale, self.mean.times(other.mean), bound, relative)

    def feature_means(self) -> Vector:
        return self.scale * (self.mean.head + self.mean.tail)

    def variances(self, rows: Float[Array, "m parts"]) -> Float[Array, " m"]:
        """The variance of each linear combination of the features."""
        return quadratic_forms(rows * (self.scale * _unit(self.bound))[None], self.relative)


def _unit(bound: Vector) -> Vector:
    return power_of_two_above(jnp.sqrt(jnp.clip(bound, 1e-40, 0.5)))
