"""Exact integrals of a one-dimensional kernel against normal and uniform laws.

All lengths are in units of the length scale. `mean` is E k(X − z), and `double_mean` is
E k(X − X′) for two independent copies. The forms avoid the cancellation that the textbook
ones suffer for very short or very long length scales.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from jaxuq.gp.kernels import Kernel, Matern
from jaxuq.numerics.panels import panel_rule

Values = Float[Array, "*n"]
Scalar = Float[Array, ""]
_SHORT_ORDER = 10  # Gauss nodes that are exact to round-off over less than one length scale.


class NormalLaw(eqx.Module):
    centre: Scalar
    std: Scalar

    def mean(self, kernel: Kernel, z: Values) -> Values:
        if not isinstance(kernel, Matern):
            widened = 1 + self.std**2
            return jnp.exp(-((z - self.centre) ** 2) / (2 * widened)) / jnp.sqrt(widened)
        score = (z - self.centre) / self.std
        moments = _damped_moments(jnp.stack([score, -score]), kernel.rate * self.std)
        return sum(c * m for c, m in zip(kernel.coefficients, moments, strict=False)).sum(axis=0)  # type: ignore[union-attr]

    def double_mean(self, kernel: Kernel) -> Scalar:
        return NormalLaw(jnp.zeros(()), np.sqrt(2) * self.std).mean(kernel, jnp.zeros(()))


def _damped_moments(u: Values, a: Scalar) -> tuple[Values, Values, Values]:
    """∫₀^∞ (a r)ʲ exp(−a r) φ(u + r) dr for j = 0, 1, 2."""
    b, density = u + a, jnp.exp(-(u**2) / 2) / np.sqrt(2 * np.pi)
    near = b < 4
    zeroth = jnp.exp(jnp.where(near, a * (u + a / 2), 0)) * erfc(b / np.sqrt(2)) / 2
    first = density - b * zeroth
    second = zeroth - b * first

    # Far out that recurrence cancels, so run it backwards, as Laplace's continued fraction.
    far = jnp.where(near, 4, b)
    ratio2 = jax.lax.fori_loop(0, 59, lambda k, r: (60 - k) / (far + r), jnp.zeros_like(far))
    ratio1 = 1 / (far + ratio2)
    mills = density / (far + ratio1)
    return (
        jnp.where(near, zeroth, mills),
        a * jnp.where(near, first, mills * ratio1),
        a**2 * jnp.where(near, second, mills * ratio1 * ratio2),
    )


class UniformLaw(eqx.Module):
    low: Scalar
    width: Scalar

    def mean(self, kernel: Kernel, z: Values) -> Values:
        """The interval is split at z, and each side integrated outwards."""
        start = self.low - z
        before = jnp.where(start > 0, 0, jnp.where(-start < self.width, -start, self.width))
        offsets = jnp.stack([-(start + before), start + before])
        lengths = jnp.stack([before, self.width - before])
        offsets = jnp.where(lengths > 0, offsets, 0)
        return _one_side(kernel, offsets, lengths).sum(axis=0) / self.width

    def double_mean(self, kernel: Kernel) -> Scalar:
        """2 ∫₀ʷ (w − r) k(r) dr / w²."""
        w = self.width
        r, weights = panel_rule(jnp.zeros(()), w, _SHORT_ORDER)
        if isinstance(kernel, Matern):
            t = jnp.stack([0 * w, kernel.rate * w])
            weighted = -jnp.diff(_matern_tail((0.0, *kernel.coefficients), t))[0] / kernel.rate**2
        else:
            weighted = -jnp.expm1(-(w**2) / 2)
        long = w * _one_side(kernel, jnp.zeros(()), w) - weighted
        return 2 * jnp.where(w < 1, weights @ ((w - r) * _profile(kernel, r)), long) / w**2


def _one_side(kernel: Kernel, start: Values, length: Values) -> Values:
    """∫ k(r) dr from `start` ≥ 0 over `length`."""
    r, weights = panel_rule(jnp.zeros_like(length), length, _SHORT_ORDER)
    short = jnp.sum(weights * _profile(kernel, start[..., None] + r), axis=-1)
    ends = jnp.stack([start, start + length])
    if isinstance(kernel, Matern):
        beyond = _matern_tail(kernel.coefficients, kernel.rate * ends) / kernel.rate
    else:
        beyond = np.sqrt(np.pi / 2) * erfc(ends / np.sqrt(2))
    return jnp.where(length < 1, short, beyond[0] - beyond[1])


def _profile(kernel: Kernel, r: Values) -> Values:
    return kernel.matrix(r.reshape(-1, 1), jnp.zeros((1, 1))).reshape(r.shape)


def _matern_tail(coefficients: tuple[float, ...], t: Values) -> Values:
    """∫ p(s) exp(−s) ds from t to ∞, which is (p + p′ + p″ + …)(t) exp(−t)."""
    summed = [
        sum(c * math.factorial(j) for j, c in enumerate(coefficients) if j >= i) / math.factorial(i)
        for i in range(len(coefficients))
    ]
    return jnp.polyval(jnp.array(summed[::-1]), t) * jnp.exp(-t)
