"""Where the mean and the variance are least and greatest, within each α-cut.

The search runs in NumPy, or in JAX if the model or the cuts are traced.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxuq.checks import Numbers, array_module
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.ranges import Fuzzy, Interval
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


class Cuts(NamedTuple):
    """The box of the interval and fuzzy inputs at each α, and fixed points spread over them all."""

    names: tuple[str, ...]
    low: Float[Numbers, "alphas h"]
    high: Float[Numbers, "alphas h"]
    probes: Float[Numbers, "m h"]

    @classmethod
    def of(cls, inputs: Inputs, alphas: np.ndarray, rng: np.random.Generator) -> "Cuts":
        names = tuple(name for name in inputs if isinstance(inputs[name], Interval | Fuzzy))
        ends = [[inputs[name].cut(alpha) for name in names] for alpha in alphas]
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
        shape = starts.shape
        count = np.prod(starts.shape[:3])
        if not cuts.names:
            return cls(starts[:, :, 0], contenders, at_probes)
        xp = array_module(starts)
        low, high = (xp.broadcast_to(end[:, None], shape).reshape(count, -1) for end in cuts[1:3])
        weights = OBJECTIVES.repeat(count // len(OBJECTIVES), axis=0).T
        scale = xp.ptp(at_probes[:2], axis=1) + 1e-3 * xp.abs(at_probes[:2]).max(axis=1)
        points, values = descend(
            lambda at: moments.slopes(at, weights),
            xp.clip(starts.reshape(count, -1), low, high),
            low,
            high,
            scale @ np.abs(weights),
        )
        best = values.reshape(shape[:3]).argmin(axis=-1)[..., None, None]
        return cls(
            xp.take_along_axis(points.reshape(shape), best, axis=2)[:, :, 0], contenders, at_probes
        )

    def anchors(self) -> Float[Numbers, "6*alphas h"]:
        """The optima, and then the contenders."""
        return np.vstack([*self.points, *self.contenders])
