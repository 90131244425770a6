"""A coordinate in which any density is smooth, of unit width and quick to decay.

The support is opened to the real line by a log or a logit, which removes singularities at its
ends. A sinh about the mode then draws heavy tails in. Only the log density is needed.

So there are three variables: the input x, its opened form t, and v with t = mode + width · sinh v.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Values = Float[Array, "*n"]
# Keeps the logarithm finite at an end of the support, and beyond it.
_TINY = 1e-300


class Support(eqx.Module):
    """A smooth increasing map from the real line onto an interval; `None` is an open end."""

    low: Float[Array, ""] | None
    high: Float[Array, ""] | None

    def to_x(self, t: Values) -> Values:
        """Map the real line to the interval, by an exponential or a logistic function."""
        if self.low is None:
            return t if self.high is None else self.high - jnp.exp(-t)
        if self.high is None:
            return self.low + jnp.exp(t)
        width = self.high - self.low
        near_low = jax.nn.sigmoid(t)
        near_high = jax.nn.sigmoid(-t)
        return jnp.where(t < 0, self.low + width * near_low, self.high - width * near_high)

    def to_t(self, x: Values) -> Values:
        """The inverse of `to_x`. It is finite even at an end of the interval."""
        if self.low is None and self.high is None:
            return x
        above = 0.0 if self.low is None else _log_distance(x - self.low)
        below = 0.0 if self.high is None else _log_distance(self.high - x)
        return jnp.asarray(above - below)

    def log_slope(self, t: Values) -> Values:
        """log dx/dt."""
        if self.low is None:
            return jnp.zeros_like(t) if self.high is None else -t
        if self.high is None:
            return t
        return jnp.log(self.high - self.low) + jax.nn.log_sigmoid(t) + jax.nn.log_sigmoid(-t)


def _log_distance(distance: Values) -> Values:
    return jnp.log(jnp.where(distance > _TINY, distance, _TINY))


class SinhMap(eqx.Module):
    """The map from v to the input: x = support.to_x(mode + width · sinh v)."""

    support: Support
    mode: Float[Array, ""]
    width: Float[Array, ""]

    def to_t(self, v: Values) -> Values:
        return self.mode + self.width * jnp.sinh(v)

    def to_x(self, v: Values) -> Values:
        return self.support.to_x(self.to_t(v))

    def to_v(self, x: Values) -> Values:
        return jnp.arcsinh((self.support.to_t(x) - self.mode) / self.width)

    def log_slope(self, v: Values) -> Values:
        """log dt/dv."""
        return jnp.log(self.width * jnp.cosh(v))


def locate(support: Support, log_density: Callable[[Values], Values]) -> SinhMap:
    """Find the mode and width of a density in t. They only place nodes, so carry no gradient."""

    def evaluate(t: Values) -> Values:
        values = jax.lax.stop_gradient(log_density(t))
        return jnp.where(jnp.isfinite(values), values, -jnp.inf)

    def zoom(_: int, grid: Values) -> Values:
        best = jnp.clip(jnp.argmax(evaluate(grid)), 1, size - 2)
        return jnp.linspace(grid[best - 1], grid[best + 1], size)

    # A grid that is fine near zero and reaches 1e86. Each zoom narrows it to two of its cells.
    # Unlike a library's local search, it is traceable and needs neither a start nor a scale.
    size = 513
    everywhere = jnp.asarray(np.sinh(200 * np.linspace(-1, 1, size) ** 5))
    mode = jax.lax.fori_loop(0, 8, zoom, everywhere)[size // 2]

    # The width is the step from the mode over which the log density falls by one.
    steps = np.geomspace(1e-77, 1e77, size)
    values = evaluate(mode + np.concatenate([[0.0], -steps, steps]))
    falls = values[1:].reshape(2, size) < values[0] - 1
    below, above = jnp.asarray(steps)[jnp.argmax(falls, axis=1)]
    # A mode on a cliff falls at once on that side, which says nothing of the width.
    width = jnp.maximum(jnp.minimum(below, above), jnp.maximum(below, above) / 16)
    return SinhMap(support, mode, width)
