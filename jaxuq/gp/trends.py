"""The trend of universal Kriging: any set of products of one-dimensional polynomials.

The constant, linear and quadratic trends are made of monomials. A sparse trend, which `fitting/`
selects, is made of polynomials that are orthonormal under the inputs, as in a polynomial chaos
expansion. A three-term recurrence describes both. The coefficients belong to the `Posterior`.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxuq.checks import Numbers, array_module
from jaxuq.numerics.pytrees import Node

# The total degree of each fixed trend's polynomial. At −1 it has no terms.
DEGREES = {"zero": -1, "constant": 0, "linear": 1, "quadratic": 2}
# The names that `trend=` takes.
TRENDS = (*DEGREES, "sparse")
# Inputs in one term. Higher interactions seldom matter, and would crowd out other terms.
MOST_INTERACTING = 4


class Trend(Node):
    """Term j is Πₖ P(tₖ), where input k's polynomial P has the degree `powers[j, k]`.

    With `recurrence[i, :, k]` = (a, b, c), Pᵢ₊₁ = (a t + b) Pᵢ + c Pᵢ₋₁. Terms that are not
    `active` are padding, and are zero. In Co-Kriging each term belongs to a `level`.
    """

    powers: Int[Numbers, "p d"]
    recurrence: Float[Numbers, "degree 3 d"]
    active: Bool[Numbers, " p"]
    level: Int[Numbers, " p"] | None = None

    @staticmethod
    def size_of(name: str, dim: int) -> int:
        """The number of terms in the trend of this name. For a sparse one it is the least, 1."""
        return math.comb(dim + DEGREES.get(name, 0), dim)

    @classmethod
    def named(cls, name: str, dim: int) -> "Trend":
        """All the monomials up to the total degree that `DEGREES` gives for `name`."""
        terms = [
            np.bincount(np.array(factors, dtype=int), minlength=dim)
            for total in range(DEGREES[name] + 1)
            for factors in itertools.combinations_with_replacement(range(dim), total)
        ]
        monomials = np.zeros((max(DEGREES[name], 0), 3, dim))
        monomials[:, 0] = 1
        return cls(
            np.array(terms, dtype=int).reshape(-1, dim), monomials, np.ones(len(terms), bool)
        )

    @classmethod
    def per_level(cls, trends: Sequence["Trend"]) -> "Trend":
        """Join one trend for each fidelity level. They must share their recurrence."""
        powers = np.concatenate([trend.powers for trend in trends])
        level = np.repeat(np.arange(len(trends)), list(map(len, trends)))
        return cls(powers, trends[0].recurrence, np.ones(len(powers), bool), level)

    def __len__(self) -> int:
        return self.powers.shape[-2]

    def __call__(self, t: Float[Array, "m d"]) -> Float[Array, "m p"]:
        """Evaluate every term at every point."""
        if len(self.recurrence) == 0:
            return jnp.ones((len(t), len(self))) * self.active[None]

        def advance(pair: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
            linear = row[0, :, None] * t.T + row[1, :, None]
            following = linear * pair[1] + row[2, :, None] * pair[0]
            return (pair[1], following), following

        ones = jnp.ones_like(t.T)
        table = jnp.concatenate(
            [ones[None], jax.lax.scan(advance, (0 * ones, ones), self.recurrence)[1]]
        )
        powers = jnp.asarray(self.powers)
        columns = jnp.broadcast_to(np.arange(t.shape[1]), powers.shape)
        if t.shape[1] > MOST_INTERACTING:  # The other factors of a term are ones.
            columns = jnp.argsort(powers, axis=1)[:, -MOST_INTERACTING:]
            powers = jnp.take_along_axis(powers, columns, axis=1)
        return table[powers.T, columns.T].prod(axis=0).T * self.active[None]

    def terms_per_level(self, levels: int) -> Int[Array, " levels"]:
        """Count the active terms of each fidelity level."""
        terms = jnp.asarray(self.active)[:, None]
        if self.level is not None:
            terms &= self.level[:, None] == jnp.arange(levels)[None]
        return terms.sum(axis=0)

    def select(self, columns: Int[Array, " b"]) -> "Trend":
        """Keep of each term only the factors that belong to the inputs in `columns`."""
        return replace(
            self, powers=self.powers[:, columns], recurrence=self.recurrence[..., columns]
        )

    def first(self, terms: int, degree: int) -> "Trend":
        """Keep the first `terms` terms, and the recurrence up to `degree`. It may be stacked."""
        return Trend(
            self.powers[..., :terms, :],
            self.recurrence[..., :degree, :, :],
            self.active[..., :terms],
            None if self.level is None else self.level[..., :terms],
        )

    def padded(self, terms: int, degree: int) -> "Trend":
        """Add inactive terms and degrees, so that different trends share compiled code."""
        more = terms - len(self)
        xp = array_module(self)
        recurrence = xp.pad(self.recurrence, ((0, degree - len(self.recurrence)), (0, 0), (0, 0)))
        powers = xp.pad(self.powers, ((0, more), (0, 0)))
        active = xp.pad(self.active, (0, more))
        level = None if self.level is None else xp.pad(self.level, (0, more))
        return Trend(powers, recurrence, active, level)
