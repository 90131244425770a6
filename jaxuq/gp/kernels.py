"""Product kernels: k(z, z′) = Πₖ profile(zₖ − z′ₖ), with z in units of the length scales."""

import abc
from functools import partial, reduce
from operator import add, mul
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.checks import Numbers


class Kernel(eqx.Module):
    """A correlation with unit length scales."""

    reach: ClassVar[float] = 6.0  # The distance past which the profile needs no quadrature nodes.

    @abc.abstractmethod
    def matrix(self, a: Float[Array, "m d"], b: Float[Array, "n d"]) -> Float[Array, "m n"]: ...

    @abc.abstractmethod
    def slopes(self, z: Float[Array, "n d"], weights: Float[Array, "n n"]) -> Float[Array, "n d"]:
        """Σⱼ weights[i, j] ∂ log k(zᵢ, zⱼ) / ∂zᵢ, without an n × n × d array."""


def _gaps(a: Float[Array, "m d"], b: Float[Array, "n d"]) -> list[Float[Array, "m n"]]:
    """One matrix per input; XLA fuses them, so none is stored."""
    return [a[:, k, None] - b[None, :, k] for k in range(a.shape[1])]


class SquaredExponential(Kernel):
    """exp(−r²/2)."""

    def matrix(self, a: Float[Array, "m d"], b: Float[Array, "n d"]) -> Float[Array, "m n"]:
        return jnp.exp(-0.5 * reduce(add, (gap * gap for gap in _gaps(a, b))))

    def slopes(self, z: Float[Array, "n d"], weights: Float[Array, "n n"]) -> Float[Array, "n d"]:
        sums = weights @ jnp.column_stack([z, jnp.ones(len(z))])
        return sums[:, :-1] - sums[:, -1:] * z


class Matern(Kernel):
    """p(t) exp(−t) with t = `rate` · |r|; `coefficients` are those of p, lowest power first."""

    rate: float = eqx.field(static=True)
    coefficients: tuple[float, ...] = eqx.field(static=True)
    reach: ClassVar[float] = 13.0

    def matrix(self, a: Float[Array, "m d"], b: Float[Array, "n d"]) -> Float[Array, "m n"]:
        return _matern(self.rate, self.coefficients, _gaps(a, b))

    def slopes(self, z: Float[Array, "n d"], weights: Float[Array, "n n"]) -> Float[Array, "n d"]:
        return _matern_slopes(self.rate, self.coefficients, z, weights)


class AnyKernel(Kernel):
    """One of the kernels, chosen at run time, so that an ensemble is compiled only once."""

    rate: Float[Numbers, ""]  # Zero for the squared exponential.
    square_term: Float[Numbers, ""]

    @classmethod
    def named(cls, name: str) -> "AnyKernel":
        kernel = KERNELS[name]
        if not isinstance(kernel, Matern):
            return cls(np.zeros(()), np.zeros(()))
        return cls(np.array(kernel.rate), np.array((*kernel.coefficients, 0.0)[2]))

    def matrix(self, a: Float[Array, "m d"], b: Float[Array, "n d"]) -> Float[Array, "m n"]:
        gaps, smooth = _gaps(a, b), (self.rate == 0) / 2
        exponent = smooth * reduce(add, (gap * gap for gap in gaps))
        return _matern(self.rate, (1.0, 1.0, self.square_term), gaps, exponent)

    def slopes(self, z: Float[Array, "n d"], weights: Float[Array, "n n"]) -> Float[Array, "n d"]:
        rough = partial(_matern_slopes, self.rate, (1.0, 1.0, self.square_term))
        return jax.lax.cond(self.rate == 0, SquaredExponential().slopes, rough, z, weights)


def _matern(
    rate: Any, p: tuple, gaps: list[Float[Array, "m n"]], exponent: Any = 0.0
) -> Float[Array, "m n"]:
    # abs has slope 1 at zero in JAX, so derivatives there are the exact one-sided ones.
    distances = [rate * jnp.abs(gap) for gap in gaps]
    factors = reduce(mul, (_horner(p, t) for t in distances))
    return jnp.minimum(factors, 1e300) * jnp.exp(-reduce(add, distances, exponent))


def _matern_slopes(
    rate: Any, p: tuple, z: Float[Array, "n d"], weights: Float[Array, "n n"]
) -> Float[Array, "n d"]:
    # p − p′ has no constant term, so dividing it by t leaves a polynomial.
    quotient = tuple(c - (j + 1) * (*p, 0.0)[j + 1] for j, c in enumerate(p) if j)

    def along(column: Float[Array, " n"]) -> Float[Array, " n"]:
        gap = column[None] - column[:, None]
        return jnp.sum(
            weights * gap * _horner(quotient, jnp.abs(gap)) / _horner(p, jnp.abs(gap)), 1
        )

    return rate * jax.lax.map(along, rate * z.T).T


def _horner(coefficients: tuple, t: Float[Array, "*n"]) -> Float[Array, "*n"]:
    *lower, top = coefficients
    return reduce(lambda total, c: total * t + c, reversed(lower), jnp.asarray(top, dtype=t.dtype))


KERNELS: dict[str, Kernel] = {
    "squared_exponential": SquaredExponential(),
    "matern32": Matern(float(np.sqrt(3)), (1.0, 1.0)),
    "matern52": Matern(float(np.sqrt(5)), (1.0, 1.0, 1 / 3)),
}


def names_in(stacked: Kernel, count: int) -> list[str]:
    """The name of each kernel in a stack of `count`."""
    rates = np.broadcast_to(getattr(stacked, "rate", 0.0), count)
    by_rate = {getattr(kernel, "rate", 0.0): name for name, kernel in KERNELS.items()}
    return [by_rate[rate] for rate in rates]
