"""Where the mean and the variance are least and greatest, within each α-cut.

The search runs in NumPy, or in JAX if the model or the cuts are traced.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxuq.checks import Numbers, array_module
from jaxuq.inputs.joint import Inputs
from jaxuq.integrals.integrator import HeldMoments
from jaxuq.numerics.descent import descend
from jaxuq.numerics.plans import box_points

# Points per cut and per pair of inputs, from which the searches start. More miss fewer basins.
_PROBES = 48
# Gradient descents for each bound and cut, since a moment may have several local extremes.
_STARTS = 3
# A bound's contender is the probe that would be best if the mean were off by this many errors.
_CONTENDER_STDS = 3
# The weights of the mean and the variance in what is minimised for each of the four bounds.
OBJECTIVES = np.array([[1.0, 0], [-1, 0], [0, 1], [0, -1]])
# Stands for a variance of zero in a denominator. The ratio's slope has its power of 3/2 there.
_TINY = 1e-100


class Cuts(NamedTuple):
    """The box of `Inputs.ranges` at each α, and fixed points spread over them all."""

    names: tuple[str, ...]
    low: Float[Numbers, "alphas h"]
    high: Float[Numbers, "alphas h"]
    probes: Float[Numbers, "m h"]

    @classmethod
    def of(cls, inputs: Inputs, alphas: np.ndarray, rng: np.random.Generator) -> "Cuts":
        names = tuple(inputs.ranges)
        ends = [[each.cut(alpha) for each in inputs.ranges.values()] for alpha in alphas]
        xp = array_module(ends)
        low, high = xp.moveaxis(xp.array(ends).reshape(len(alphas), len(names), 2), -1, 0)
        count = _PROBES * max(1, len(names) // 2)
        unit = np.stack([box_points(count, len(names), rng) for _ in alphas])
        probes = xp.clip(low[:, None] + unit * (high - low)[:, None], low[:, None], high[:, None])
        return cls(names, low, high, probes.reshape(len(alphas) * count, len(names)))

    def contain(self, points: Float[Numbers, "m h"]) -> Bool[Numbers, "alphas m"]:
        slack = 1e-12 * array_module(self).maximum(abs(self.low), abs(self.high))[:, None]
        is_above = points[None] >= self.low[:, None] - slack
        return (is_above & (points[None] <= self.high[:, None] + slack)).all(axis=-1)

    def following(self, points: Float[Array, "4 alphas h"]) -> Float[Array, "4 alphas h"]:
        """The same points, which under a derivative keep their places between their cut's ends."""
        low, width = self.low[None], (self.high - self.low)[None]
        share = jax.lax.stop_gradient((points - low) / jnp.where(width > 0, width, 1))
        return low + share * width

    def ranked(self, merit: Float[Numbers, "aims m"]) -> Float[Numbers, "aims alphas m h"]:
        """The probes from the least `merit` up, those in each cut first and repeats last."""
        xp = array_module(self, merit)
        probes = xp.asarray(self.probes)
        order = xp.lexsort(probes.T) if self.names else xp.arange(len(probes))
        is_new = xp.append(True, xp.diff(probes[order], axis=0).any(axis=1))
        usable = self.contain(probes) & is_new[xp.argsort(order)][None]
        return probes[xp.argsort(xp.where(usable[None], merit[:, None], np.inf), stable=True)]


class Extremes(NamedTuple):
    """Where the four bounds are attained, or may be.

    Attributes:
        points: the optima, in the order of `OBJECTIVES`.
        contenders: the probes at which the mean's bounds could lie instead, given its error.
        at_probes: `HeldMoments.summary` at each probe.
    """

    points: Float[Numbers, "4 alphas h"]
    contenders: Float[Numbers, "2 alphas h"]
    at_probes: Float[Numbers, "3 m"]

    @classmethod
    def search(cls, moments: HeldMoments, cuts: Cuts) -> "Extremes":
        """Descend from the best few probes of each cut, for all four bounds at once."""
        at_probes = moments.summary(cuts.probes)
        merit = OBJECTIVES @ at_probes[:2]
        contenders = cuts.ranked(merit[:2] - _CONTENDER_STDS * at_probes[2:])[:, :, 0]
        starts = cuts.ranked(merit)[:, :, :_STARTS]
        xp = array_module(starts)
        weights = OBJECTIVES.repeat(np.prod(starts.shape[1:3]), axis=0).T
        scale = xp.ptp(at_probes[:2], axis=1) + 1e-3 * xp.abs(at_probes[:2]).max(axis=1)
        signed = partial(moments.slopes, weights=weights)
        points = _best_descents(signed, starts, cuts, scale @ np.abs(weights))
        return cls(points, contenders, at_probes)

    def of_ratio(self, moments: HeldMoments, cuts: Cuts) -> Float[np.ndarray, "2*alphas h"]:
        """Where the mean over the std is least in each cut, and then where it is greatest."""
        signs = np.array([1.0, -1.0])
        ratios = _ratio(*self.at_probes[:2])
        starts = cuts.ranked(signs[:, None] * ratios)[:, :, :_STARTS]
        sign = signs.repeat(np.prod(starts.shape[1:3]))

        def signed(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            mean, variance, _ = moments.summary(at)
            weights = sign * _ratio(np.stack([np.ones_like(mean), -mean / 2]), variance)
            weights[1] /= np.maximum(variance, _TINY)
            return sign * _ratio(mean, variance), moments.slopes(at, weights)[1]

        return np.vstack(_best_descents(signed, starts, cuts, np.abs(ratios).max()))

    def anchors(self) -> Float[Numbers, "6*alphas h"]:
        """The optima, and then the contenders."""
        return np.vstack([*self.points, *self.contenders])


def _best_descents(
    value_and_slope: Callable[[Any], tuple[Any, Any]],
    starts: Float[Numbers, "aims alphas starts h"],
    cuts: Cuts,
    scale: Any,
) -> Float[Numbers, "aims alphas h"]:
    """Descend from all the starts at once, each within its cut, and keep the best of each aim."""
    if not cuts.names:
        return starts[:, :, 0]
    xp = array_module(starts)
    shape = starts.shape
    count = np.prod(shape[:3])
    low, high = (xp.broadcast_to(end[:, None], shape).reshape(count, -1) for end in cuts[1:3])
    inside = xp.clip(starts.reshape(count, -1), low, high)
    points, values = descend(value_and_slope, inside, low, high, scale)
    best = values.reshape(shape[:3]).argmin(axis=-1)[..., None, None]
    return xp.take_along_axis(points.reshape(shape), best, axis=2)[:, :, 0]


def _ratio(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return mean / np.sqrt(np.maximum(variance, _TINY))
