"""Where the mean and the variance are least and greatest, within each α-cut."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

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
    low: Float[np.ndarray, "alphas h"]
    high: Float[np.ndarray, "alphas h"]
    probes: Float[np.ndarray, "m h"]

    @classmethod
    def of(cls, inputs: Inputs, alphas: np.ndarray, rng: np.random.Generator) -> "Cuts":
        names = tuple(name for name in inputs if isinstance(inputs[name], Interval | Fuzzy))
        ends = [[inputs[name].cut(alpha) for name in names] for alpha in alphas]
        low, high = np.moveaxis(np.reshape(ends, (len(alphas), len(names), 2)), -1, 0)
        count = _PROBES * max(1, len(names) // 2)
        unit = np.stack([box_points(count, len(names), rng) for _ in alphas])
        probes = np.clip(low[:, None] + unit * (high - low)[:, None], low[:, None], high[:, None])
        return cls(names, low, high, probes.reshape(len(alphas) * count, len(names)))

    def contain(self, points: Float[np.ndarray, "m h"]) -> Bool[np.ndarray, "alphas m"]:
        slack = 1e-12 * np.maximum(np.abs(self.low), np.abs(self.high))[:, None]
        inside = (points >= self.low[:, None] - slack) & (points <= self.high[:, None] + slack)
        return inside.all(axis=-1)

    def ranked(self, merit: Float[np.ndarray, "aims m"]) -> Float[np.ndarray, "aims alphas m h"]:
        """The probes from the least `merit` up, those in each cut first and repeats last."""
        first = np.zeros(len(self.probes), bool)
        first[np.unique(self.probes, axis=0, return_index=True)[1] if self.names else 0] = True
        usable = self.contain(self.probes) & first
        return self.probes[np.where(usable, merit[:, None], np.inf).argsort(axis=-1, kind="stable")]


class Extremes(NamedTuple):
    """Where the four bounds are attained, or may be.

    Attributes:
        points: the optima, in the order of `OBJECTIVES`.
        contenders: the probes at which the mean's bounds could lie instead, given its error.
        at_probes: `HeldMoments.summary` at each probe.
    """

    points: Float[np.ndarray, "4 alphas h"]
    contenders: Float[np.ndarray, "2 alphas h"]
    at_probes: Float[np.ndarray, "3 m"]

    @classmethod
    def search(cls, moments: HeldMoments, cuts: Cuts) -> "Extremes":
        """Descend from the best few probes of each cut, for all four bounds at once."""
        at_probes = moments.summary(cuts.probes)
        merit = OBJECTIVES @ at_probes[:2]
        contenders = cuts.ranked(merit[:2] - _CONTENDER_STDS * at_probes[2])[:, :, 0]
        starts = cuts.ranked(merit)[:, :, :_STARTS]
        shape = starts.shape
        count = np.prod(starts.shape[:3])
        if not cuts.names:
            return cls(starts[:, :, 0], contenders, at_probes)
        low, high = (np.broadcast_to(end[:, None], shape).reshape(count, -1) for end in cuts[1:3])
        weights = OBJECTIVES.repeat(count // len(OBJECTIVES), axis=0).T
        scale = np.ptp(at_probes[:2], axis=1) + 1e-3 * np.abs(at_probes[:2]).max(axis=1)
        points, values = descend(
            lambda at: moments.slopes(at, weights),
            np.clip(starts.reshape(count, -1), low, high),
            low,
            high,
            scale @ np.abs(weights),
        )
        best = values.reshape(shape[:3]).argmin(axis=-1)[..., None, None]
        return cls(
            np.take_along_axis(points.reshape(shape), best, axis=2)[:, :, 0], contenders, at_probes
        )

    def anchors(self) -> Float[np.ndarray, "6*alphas h"]:
        """The optima, and then the contenders."""
        return np.vstack([*self.points, *self.contenders])
