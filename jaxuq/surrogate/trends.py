"""Trends: any set of products of one-dimensional polynomials."""

import itertools
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

DEGREES = {"zero": -1, "constant": 0, "linear": 1, "quadratic": 2}


class Trend(eqx.Module):
    """Term j is Πₖ tₖ ** powers[j, k]. `degree` bounds the powers."""

    powers: Int[Array, "p d"]
    degree: int = eqx.field(static=True)

    @staticmethod
    def size_of(name: str, dim: int) -> int:
        return math.comb(dim + DEGREES[name], dim)

    @classmethod
    def named(cls, name: str, dim: int) -> "Trend":
        terms = [
            np.bincount(np.array(factors, dtype=int), minlength=dim)
            for total in range(DEGREES[name] + 1)
            for factors in itertools.combinations_with_replacement(range(dim), total)
        ]
        return cls(np.array(terms, dtype=int).reshape(-1, dim), max(DEGREES[name], 0))  # type: ignore[arg-type]

    def __len__(self) -> int:
        return self.powers.shape[-2]

    def __call__(self, t: Float[Array, "m d"]) -> Float[Array, "m p"]:
        if self.degree == 0:
            return jnp.ones((len(t), len(self)))
        table = jnp.stack([t**power for power in range(self.degree + 1)], axis=-1)
        return table[:, np.arange(t.shape[1])[None], self.powers].prod(axis=-1)

    def select(self, columns: Int[Array, " b"]) -> "Trend":
        """The factors that belong to some of the inputs."""
        return Trend(self.powers[:, columns], self.degree)
