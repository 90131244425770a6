"""Fixed-point arithmetic with about 75 bits, for Gram matrices.

The moments are quadratic forms aᵀGa, with |a|² as large as the condition number. Rounding G to
float64 then costs nearly every digit. Rounding the *features* that G is built from is harmless,
as long as their products are summed exactly. So a number of size at most one is held as a head
on a grid coarse enough that products of heads are exact, plus a small float64 tail.

Heads come from rounding, so they have no derivative: gradients flow through the tails.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# A product of two heads has 50 bits, so it is exact in float64's 53, with room for sums.
_HEAD_BITS = 25


def _head(values: Float[Array, "*n"], bits: int) -> Float[Array, "*n"]:
    """Round to the nearest multiple of 2^−bits."""
    return jnp.round(jax.lax.stop_gradient(values) * 2.0**bits) * 2.0**-bits


def power_of_two_above(values: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """The least power of two above each value. Dividing by it causes no round-off."""
    # A float64 keeps its exponent above 52 bits of mantissa.
    exponent_bits = (
        jax.lax.bitcast_convert_type(jax.lax.stop_gradient(values) + 1e-300, jnp.int64) >> 52
    )
    return jax.lax.bitcast_convert_type((exponent_bits + 1) << 52, jnp.float64)


class Extended(NamedTuple):
    """An array of numbers head + tail, where the head is a multiple of 2⁻²⁵."""

    head: Float[Array, "*n"]
    tail: Float[Array, "*n"]

    @classmethod
    def of(cls, exact: Float[Array, "*n"], rest: Float[Array, "*n"] | float = 0.0) -> "Extended":
        """Split `exact` into a head and a tail, and add the small `rest` to the tail."""
        head = _head(exact, _HEAD_BITS)
        return cls(head, (exact - head) + rest)

    @classmethod
    def ones(cls, shape: tuple[int, ...]) -> "Extended":
        return cls(jnp.ones(shape), jnp.zeros(shape))

    def plus(self, other: "Extended") -> "Extended":
        return Extended(self.head + other.head, self.tail + other.tail)

    def times(self, other: "Extended") -> "Extended":
        rest = self.head * other.tail + self.tail * (other.head + other.tail)
        return Extended.of(self.head * other.head, rest)


def outer(a: Extended, b: Extended) -> Extended:
    """The outer product of two vectors."""
    column = Extended(a.head[:, None], a.tail[:, None])
    return column.times(Extended(b.head[None], b.tail[None]))


@jax.custom_jvp
def gram(features: Float[Array, "q n"]) -> Extended:
    """The Gram matrix featuresᵀ features, for columns of norm at most one."""
    head, tail = Extended.of(features)
    half = (head + tail / 2).T @ tail
    return Extended.of(head.T @ head, half + half.T)


@gram.defjvp
def _gram_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Extended, Extended]:
    """One matrix product, where differentiating the tails would take two."""
    half = primals[0].T @ tangents[0]
    return gram(*primals), Extended(jnp.zeros_like(half), half + half.T)


def matrix_product(matrix: Extended, columns: Float[Array, "n m"]) -> Float[Array, "q m"]:
    """matrix @ columns, rounded only at the end. No entry of the matrix may exceed one."""
    unit = power_of_two_above(jnp.abs(columns).sum(axis=0, keepdims=True))
    head = _head(columns / unit, 52 - _HEAD_BITS) * unit
    return matrix.head @ head + (matrix.head @ (columns - head) + matrix.tail @ columns)


def quadratic_forms(rows: Float[Array, "m n"], matrix: Extended) -> Float[Array, " m"]:
    """aᵀ G a for each row a."""
    return jnp.sum(matrix_product(matrix, rows.T) * rows.T, axis=0)
