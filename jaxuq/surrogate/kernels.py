"""Product kernels: k(z, z′) = Πₖ profile(zₖ − z′ₖ), with z in units of the length scales."""

import abc
from dataclasses import dataclass
from functools import reduce
from operator import add, mul

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


class Kernel(abc.ABC):
    """A correlation with unit length scales. Instances are hashable settings, not pytrees."""

    @property
    @abc.abstractmethod
    def reach(self) -> float:
        """The distance past which the profile is negligible."""

    @abc.abstractmethod
    def matrix(self, a: Float[Array, "m d"], b: Float[Array, "n d"]) -> Float[Array, "m n"]: ...

    @abc.abstractmethod
    def slopes(self, z: Float[Array, "n d"], weights: Float[Array, "n n"]) -> Float[Array, "n d"]:
        """Σⱼ weights[i, j] ∂ log k(zᵢ, zⱼ) / ∂zᵢ, without an n × n × d array."""


def _gaps(a: Float[Array, "m d"], b: Float[Array, "n d"]) -> list[Float[Array, "m n"]]:
    """One matrix per input; XLA fuses them, so none is stored."""
    return [a[:, k, None] - b[None, :, k] for k in range(a.shape[1])]


@dataclass(frozen=True)
class SquaredExponential(Kernel):
    """exp(−r²/2)."""

    reach = 6.0

    def matrix(self, a: Float[Array, "m d"], b: Float[Array, "n d"]) -> Float[Array, "m n"]:
        return jnp.exp(-0.5 * reduce(add, (gap * gap for gap in _gaps(a, b))))

    def slopes(self, z: Float[Array, "n d"], weights: Float[Array, "n n"]) -> Float[Array, "n d"]:
        sums = weights @ jnp.column_stack([z, jnp.ones(len(z))])
        return sums[:, :-1] - sums[:, -1:] * z


@dataclass(frozen=True)
class Matern(Kernel):
    """p(t) exp(−t) with t = `rate` · |r|; `coefficients` are those of p, lowest power first."""

    rate: float
    coefficients: tuple[float, ...]
    reach = 13.0

    def matrix(self, a: Float[Array, "m d"], b: Float[Array, "n d"]) -> Float[Array, "m n"]:
        # abs has slope 1 at zero in JAX, so derivatives there are the exact one-sided ones.
        distances = [jnp.abs(gap) for gap in _gaps(self.rate * a, self.rate * b)]
        factors = reduce(mul, (_horner(self.coefficients, t) for t in distances))
        return jnp.minimum(factors, 1e300) * jnp.exp(-reduce(add, distances))

    def slopes(self, z: Float[Array, "n d"], weights: Float[Array, "n n"]) -> Float[Array, "n d"]:
        # p − p′ has no constant term, so dividing by t leaves a polynomial.
        p = np.polynomial.Polynomial(self.coefficients)
        quotient = tuple((p - p.deriv()).coef[1:])

        def along(column: Float[Array, " n"]) -> Float[Array, " n"]:
            gap = column[None] - column[:, None]
            ratio = _horner(quotient, jnp.abs(gap)) / _horner(self.coefficients, jnp.abs(gap))
            return jnp.sum(weights * gap * ratio, axis=1)

        return self.rate * jax.lax.map(along, self.rate * z.T).T


def _horner(coefficients: tuple[float, ...], t: Float[Array, "*n"]) -> Float[Array, "*n"]:
    *lower, top = coefficients
    return reduce(lambda total, c: total * t + c, reversed(lower), jnp.asarray(top, dtype=t.dtype))


KERNELS: dict[str, Kernel] = {
    "squared_exponential": SquaredExponential(),
    "matern32": Matern(float(np.sqrt(3)), (1.0, 1.0)),
    "matern52": Matern(float(np.sqrt(5)), (1.0, 1.0, 1 / 3)),
}
