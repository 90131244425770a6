"""Exact integrals of a one-dimensional kernel against normal and uniform distributions.

Under a product kernel the output's mean and its posterior variance are products of these ([Wan]
Section 3.1), so `integrals/` needs no quadrature for them.

All lengths are in units of the length scale. `mean` is E k(X − z), and `double_mean` is
E k(X − X′) for two independent copies. The forms avoid the cancellation that the textbook
ones suffer for very short or very long length scales.

For the squared exponential, `mean` is [Wan] Eq. 23, up to the normal density's constant.
"""

from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.gp.kernels import Kernel
from jaxuq.numerics.panels import panel_rule

Values = Float[Array, "*n"]
Integral = TypeVar("Integral")
Scalar = Float[Array, ""]
_SHORT_ORDER = 10  # Gauss nodes that are exact to round-off over less than one length scale.


class NormalLaw(eqx.Module):
    """A normal input, in units of the length scale."""

    centre: Scalar
    std: Scalar

    def mean(self, kernel: Kernel, z: Values) -> Values:
        """E k(X − z) for each z."""
        return _known(kernel.normal_mean(z - self.centre, self.std))

    def double_mean(self, kernel: Kernel) -> Scalar:
        """E k(X − X′), where the difference is normal with √2 times the std."""
        return NormalLaw(jnp.zeros(()), np.sqrt(2) * self.std).mean(kernel, jnp.zeros(()))


class UniformLaw(eqx.Module):
    """An input that is uniform on [low, low + width], in units of the length scale."""

    low: Scalar
    width: Scalar

    def mean(self, kernel: Kernel, z: Values) -> Values:
        """E k(X − z). The interval is split at z, and each side is integrated outwards."""
        start = self.low - z
        before = jnp.where(start > 0, 0, jnp.where(-start < self.width, -start, self.width))
        offsets = jnp.stack([-(start + before), start + before])
        lengths = jnp.stack([before, self.width - before])
        offsets = jnp.where(lengths > 0, offsets, 0)
        return _one_side(kernel, offsets, lengths).sum(axis=0) / self.width

    def double_mean(self, kernel: Kernel) -> Scalar:
        """E k(X − X′) = 2 ∫₀ʷ (w − r) k(r) dr / w², for the width w."""
        w = self.width
        r, weights = panel_rule(jnp.zeros(()), w, _SHORT_ORDER)
        weighted = -jnp.diff(_known(kernel.tail_integrals(jnp.stack([0 * w, w])))[1])[0]
        long = w * _one_side(kernel, jnp.zeros(()), w) - weighted
        return 2 * jnp.where(w < 1, weights @ ((w - r) * kernel.profile(r)), long) / w**2


def _one_side(kernel: Kernel, start: Values, length: Values) -> Values:
    """∫ k(r) dr from `start` ≥ 0 over `length`.

    It is a difference of two tail integrals. Over less than a length scale that would cancel, so
    Gauss–Legendre quadrature takes over.
    """
    r, weights = panel_rule(jnp.zeros_like(length), length, _SHORT_ORDER)
    short = jnp.sum(weights * kernel.profile(start[..., None] + r), axis=-1)
    ends = jnp.stack([start, start + length])
    beyond = _known(kernel.tail_integrals(ends))[0]
    return jnp.where(length < 1, short, beyond[0] - beyond[1])


def _known(integral: Integral | None) -> Integral:
    assert integral is not None, "Only a kernel that has the integral may be asked for it."
    return integral
