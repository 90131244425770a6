"""Changes of variable: each distribution in a coordinate v where Gauss panels integrate it well.

Normal, lognormal and uniform inputs have exact maps. Any other density gets the map of
`coordinates.py`, and its CDF is a table of Gauss panels in v.

Quadrature, the CDF and its inverse are all built on these, so they need only `log_prob`, and
are differentiable in every parameter that `log_prob` is.
"""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float

from jaxuq.distributions.coordinates import SinhMap, Support, Values
from jaxuq.numerics.panels import find_panel, panel_rule

# Panels reach out until the density has fallen by this many e-folds (a normal's 9.5 σ).
DEPTH = 45.0
# The probability that stands for none, so that the end of a range has a finite score.
LEAST_TAIL = 1e-22
# Panels in the table of a CDF. More sharpen its quantiles, and slow each of them.
_TABLE_PANELS = 64
# Gauss nodes on each, which are exact up to degree 15.
_TABLE_ORDER = 8


class Substitution(eqx.Module):
    """A monotone map between x and v, with the density of v. The mode lies near v = 0."""

    # The largest |v| that is looked at. A normal density underflows a little past it.
    reach: ClassVar[float] = 37.0

    @abc.abstractmethod
    def to_x(self, v: Values) -> Values:
        """The input at each v."""

    @abc.abstractmethod
    def to_v(self, x: Values) -> Values:
        """The inverse of `to_x`."""

    @abc.abstractmethod
    def log_density(self, v: Values) -> Values:
        """Log density of v, up to a constant."""

    def breaks(self) -> Float[Array, " breaks"]:
        """Values of v at which the density is not smooth."""
        return jnp.zeros(0)

    def edges(self, low: Array, high: Array, panels: int) -> Float[Array, " edges"]:
        """Panel edges over [low, high], closest together at the mode."""
        steps = np.linspace(0, 1, panels // 2 + 1)
        left, right = (2 * jnp.sinh(steps * jnp.arcsinh(end / 2)) for end in (low, high))
        edges = jnp.concatenate([left[1:], right])
        breaks = jnp.clip(self.breaks(), low, high)
        if len(breaks):
            # All the edges move with the breaks: a sliver between the two would spoil derivatives.
            anchors = jnp.sort(jnp.concatenate([jnp.stack([low, high]), breaks]))
            still = jax.lax.stop_gradient(anchors)
            edges += jnp.interp(edges, still, anchors - still)
        return jnp.sort(jnp.concatenate([edges, breaks]))

    def span(self, power: int | Array = 0) -> tuple[Array, Array, Bool[Array, ""]]:
        """The ends in v of the mass and the moment of order `power`, and whether that is finite.

        It scans v for where the density, or the moment's integrand, is within `DEPTH` of its peak.
        """
        still = jax.lax.stop_gradient(self)
        v = jnp.asarray(np.sinh(np.arcsinh(still.reach) * np.linspace(-1, 1, 513)))
        x = still.to_x(v)
        centre = still.to_x(jnp.zeros(()))
        unit = still.to_x(jnp.ones(()))
        distance = jnp.abs((x - centre) / (unit - centre))
        mass = still.log_density(v)
        usable = jnp.isfinite(mass) & (distance < 1e60)
        mass = jnp.where(usable, mass, -jnp.inf)
        moment = jnp.where(usable, mass + power * jnp.log1p(distance), -jnp.inf)
        needed = (mass > mass.max() - DEPTH) | (moment > moment.max() - DEPTH)
        first = jnp.argmax(needed)
        last = len(v) - 1 - jnp.argmax(needed[::-1])
        # A moment whose integrand is still large this far out is taken to be infinite.
        far_out = (distance > 1e30) & (moment > moment.max() - DEPTH / 3)
        low = v[jnp.maximum(first - 1, 0)]
        high = v[jnp.minimum(last + 1, len(v) - 1)]
        return low, high, ~far_out.any()

    def to_score(self, x: Values) -> Values:
        """The normal score Φ⁻¹(F(x)), accurate in both tails."""
        table = _Table.of(self)
        return table.score(jnp.clip(self.to_v(x), table.edges[0], table.edges[-1]))

    def from_score(self, score: Values) -> Values:
        """The quantile F⁻¹(Φ(score))."""
        return self.to_x(_Table.of(self).invert(score))


class _Table(eqx.Module):
    """A CDF in v: the mass below and above each panel edge, so both tails keep their digits."""

    substitution: Substitution
    edges: Float[Array, " edges"]
    below: Float[Array, " edges"]
    above: Float[Array, " edges"]
    log_total: Float[Array, ""]

    @classmethod
    def of(cls, substitution: Substitution) -> "_Table":
        low, high, _ = substitution.span()
        edges = substitution.edges(low, high, _TABLE_PANELS)
        v, weights = panel_rule(edges[:-1], edges[1:], _TABLE_ORDER)
        log_density = substitution.log_density(v)
        peak = jax.lax.stop_gradient(log_density.max())
        mass = jnp.sum(weights * jnp.exp(log_density - peak), axis=-1)
        below = jnp.pad(jnp.cumsum(mass), (1, 0)) / mass.sum()
        above = jnp.pad(jnp.cumsum(mass[::-1])[::-1], (0, 1)) / mass.sum()
        return cls(substitution, edges, below, above, peak + jnp.log(mass.sum()))

    def density(self, v: Values) -> Values:
        return jnp.exp(self.substitution.log_density(v) - self.log_total)

    def score(self, v: Values) -> Values:
        """The normal score at v: the mass out to a panel's edge, and a Gauss rule from there."""
        panel = find_panel(self.edges, v)
        lower = self.below[panel] < self.above[panel + 1]
        edge = self.edges[jnp.where(lower, panel, panel + 1)]
        nodes, weights = panel_rule(edge, v, _TABLE_ORDER)
        part = jnp.sum(weights * self.density(nodes), axis=-1)
        tail = jnp.where(lower, self.below[panel] + part, self.above[panel + 1] - part)
        return tail_to_score(tail, lower)

    def invert(self, score: Values) -> Values:
        """The v at each normal score, by Newton's method inside the panel that holds it.

        Quantiles are traced and differentiated, and JAX has no root finder of its own.
        """
        lower = self.below < self.above
        scores = tail_to_score(jnp.where(lower, self.below, self.above), lower)
        scores, edges = jax.lax.stop_gradient((scores, self.edges))
        panel = find_panel(scores, score)
        margin = 1e-9  # Keeps a root that lies on an edge from losing its gradient to the clip.
        low = edges[panel] - margin
        high = edges[panel + 1] + margin

        def improve(_: int, v: Values) -> Values:
            reached = self.score(v)
            slope = self.density(v) * np.sqrt(2 * np.pi) * jnp.exp(reached**2 / 2)
            return jnp.clip(v + (score - reached) / jnp.maximum(slope, 1e-30), low, high)

        rise = jnp.maximum(scores[panel + 1] - scores[panel], 1e-30)
        guess = low + (high - low) * jnp.clip(
            (jax.lax.stop_gradient(score) - scores[panel]) / rise, 0, 1
        )
        return jax.lax.fori_loop(0, 6, improve, guess)


def tail_to_score(tail: Values, lower: Bool[Array, "*n"]) -> Values:
    """The normal score with probability `tail` below it (`lower`) or above it."""
    return jnp.where(lower, 1, -1) * ndtri(jnp.clip(tail, LEAST_TAIL, 1 - 1e-16))


class NormalSubstitution(Substitution):
    """For a normal input, whose v is its normal score."""

    loc: Float[Array, ""]
    scale: Float[Array, ""]

    def to_x(self, v: Values) -> Values:
        return self.loc + self.scale * v

    def to_v(self, x: Values) -> Values:
        return (x - self.loc) / self.scale

    def log_density(self, v: Values) -> Values:
        return -(v**2) / 2

    def span(self, power: int | Array = 0) -> tuple[Array, Array, Bool[Array, ""]]:
        end = jnp.sqrt(2 * DEPTH + 3 * power)
        return -end, end, jnp.array(True)

    def to_score(self, x: Values) -> Values:
        return self.to_v(x)

    def from_score(self, score: Values) -> Values:
        return self.to_x(score)


class LogNormalSubstitution(NormalSubstitution):
    """For a lognormal input, whose v is the normal score of its logarithm."""

    def to_x(self, v: Values) -> Values:
        return jnp.exp(super().to_x(v))

    def to_v(self, x: Values) -> Values:
        return super().to_v(jnp.log(jnp.maximum(x, 1e-300)))

    def span(self, power: int | Array = 0) -> tuple[Array, Array, Bool[Array, ""]]:
        low, high, exists = super().span(power)
        return low, high + power * jax.lax.stop_gradient(self.scale), exists


class UniformSubstitution(Substitution):
    """For a uniform input, whose range is v from −1 to 1."""

    low: Float[Array, ""]
    high: Float[Array, ""]
    reach: ClassVar[float] = 1.0

    def to_x(self, v: Values) -> Values:
        return (self.low + self.high) / 2 + v * (self.high - self.low) / 2

    def to_v(self, x: Values) -> Values:
        return (2 * x - self.low - self.high) / (self.high - self.low)

    def log_density(self, v: Values) -> Values:
        return jnp.zeros_like(v)

    def span(self, power: int | Array = 0) -> tuple[Array, Array, Bool[Array, ""]]:
        return jnp.array(-1.0), jnp.array(1.0), jnp.array(True)

    def to_score(self, x: Values) -> Values:
        below = x - self.low
        above = self.high - x
        lower = below < above
        return tail_to_score(jnp.where(lower, below, above) / (self.high - self.low), lower)

    def from_score(self, score: Values) -> Values:
        lower = score < 0
        tail = (self.high - self.low) * ndtr(jnp.where(lower, score, -score))
        return jnp.where(lower, self.low + tail, self.high - tail)


class OnSinhMap(Substitution):
    """The base of the substitutions whose v is the coordinate of a `SinhMap`."""

    coordinate: SinhMap
    reach: ClassVar[float] = 130.0

    def to_x(self, v: Values) -> Values:
        return self.coordinate.to_x(v)

    def to_v(self, x: Values) -> Values:
        return self.coordinate.to_v(x)


class SinhSubstitution(OnSinhMap):
    """For any distribution with a `log_prob`."""

    distribution: dist.Distribution
    kinks: Float[Array, " kinks"]

    def breaks(self) -> Float[Array, " breaks"]:
        return self.to_v(self.kinks)

    def log_density(self, v: Values) -> Values:
        def unguarded(substitution: SinhSubstitution, v: Values) -> Values:
            support = substitution.coordinate.support
            t = substitution.coordinate.to_t(v)
            return log_density_in_t(
                substitution.distribution, support, t
            ) + substitution.coordinate.log_slope(v)

        # Evaluating twice keeps nodes that round onto an end of the support out of the gradient.
        usable = jnp.isfinite(unguarded(*jax.lax.stop_gradient((self, v))))
        return jnp.where(usable, unguarded(self, jnp.where(usable, v, 0)), -jnp.inf)


def log_density_in_t(distribution: dist.Distribution, support: Support, t: Values) -> Values:
    """The log density of t, the variable in which `support` is the whole line."""
    if isinstance(distribution, dist.Beta):
        # With a small shape, real mass lies closer to 1 than a float can.
        a = distribution.concentration1
        b = distribution.concentration0
        return a * jax.nn.log_sigmoid(t) + b * jax.nn.log_sigmoid(-t)
    return distribution.log_prob(support.to_x(t)) + support.log_slope(t)


class MappedSubstitution(Substitution):
    """For a monotone function of another distribution."""

    base: Substitution
    transform: dist.transforms.Transform

    @property
    def reach(self) -> float:  # type: ignore[override]
        return self.base.reach

    def to_x(self, v: Values) -> Values:
        return self.transform(self.base.to_x(v))

    def to_v(self, x: Values) -> Values:
        return self.base.to_v(self._undo(x))

    def log_density(self, v: Values) -> Values:
        return self.base.log_density(v)

    def edges(self, low: Array, high: Array, panels: int) -> Float[Array, " edges"]:
        return self.base.edges(low, high, panels)

    def to_score(self, x: Values) -> Values:
        return self._direction() * self.base.to_score(self._undo(x))

    def from_score(self, score: Values) -> Values:
        return self.transform(self.base.from_score(self._direction() * score))

    def _undo(self, x: Values) -> Values:
        # Outside the transform's range its inverse is NaN, so stop at the ends of the span.
        ends = jax.lax.stop_gradient(self.to_x(jnp.stack(self.span()[:2])))
        return self.transform.inv(jnp.clip(x, ends.min(), ends.max()))

    def _direction(self) -> Float[Array, ""]:
        """1 if the transform increases, and −1 if it decreases."""
        inner = jnp.sort(self.base.to_x(jnp.array([-0.5, 0.5])))
        return jnp.sign(jnp.diff(self.transform(inner))[0])
