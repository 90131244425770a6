"""The directions in which a model's limit states lie, which aim the lines of `failure_lines.py`.

Each is that of a design point of FORM, found by a few HL-RF steps (Hasofer and Lind 1974; Rackwitz
and Fiessler 1978). Many cases are searched at once: a case is a nominal point in one stratum.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import log_ndtr

from jaxuq.quantities.linearisation import normal_sample
from jaxuq.reliability.lines import REACH

# The output at m points of the standard normal space, for each of r cases that are given by number.
LimitState = Callable[[Int[np.ndarray, " r"], Float[np.ndarray, "r m n"]], Float[np.ndarray, "r m"]]
# Of the finite differences. A wide one sees through the round-off of a fit.
_STEP = 0.05
# The scan for further failure regions looks along each axis and this many other rays,
_RAYS = 32
# at these distances.
_RADII = np.array([0.0, 2.0, 4.0, 6.5])
# Starts that the scan may add. Regions past these are still counted, with more sampling error.
_MORE_STARTS = 6
# Rays that are nearer to each other than this cosine lead to the same region.
_SAME_REGION = 0.6
# A direction only aims a sample, so a few HL-RF steps do, damped so that they do not cycle.
_STEPS = 3
_DAMPING = 0.8
# A region with less than this fraction of the likeliest one's probability gets no lines of its own.
_LEAST_SHARE = 1e-3
# Two design points in directions nearer than this cosine are one.
_SAME_DIRECTION = 0.9


class Planes(NamedTuple):
    """Half-spaces direction · u ≥ distance that stand for failure regions, each at a `case`."""

    case: Int[np.ndarray, " j"]
    direction: Float[np.ndarray, "j n"]
    distance: Float[np.ndarray, " j"]


def find_planes(
    g: LimitState, count: int, dim: int, scans: bool
) -> tuple[Planes, Float[np.ndarray, " count"]]:
    """The planes at one output's design points, and its slope per std at each of `count` cases."""
    case = np.arange(count)
    centre, gradient = _linearise(g, case, np.zeros((count, dim)))
    slope = np.linalg.norm(gradient, axis=1)
    u = _project(np.zeros((count, dim)), centre, gradient)
    side = np.where(centre > 0, 1, -1)
    if scans:
        rays = np.vstack([np.eye(dim), -np.eye(dim), _unit(normal_sample(_RAYS, dim, 0))])
        points = (_RADII[1:, None, None] * rays).reshape(1, -1, dim)
        along = g(case, points).reshape(count, len(_RADII) - 1, len(rays))
        slope = np.maximum(slope, np.abs(along[:, 0] - centre[:, None]).max(axis=1) / _RADII[1])
        # Where the origin has no slope to speak of, its start stands for no region.
        taken = _unit(u) * (np.abs(centre) < _RADII[-1] * np.linalg.norm(gradient, axis=1))[:, None]
        more, starts = _further_starts(taken, rays, _crossings(centre, along))
        case = np.append(case, more)
        u = np.vstack([u, starts])
    for _ in range(_STEPS if scans else 1):
        value, gradient = _linearise(g, case, u)
        u = u + _DAMPING * (_project(u, value, gradient) - u)
    # Near the origin the gradient tells the direction, and far from it the point does.
    direction = _unit(side[case, None] * u - _unit(gradient) / 2)
    return Planes(case, direction, np.sum(direction * u, axis=1).clip(-REACH, REACH)), slope


def distinct(planes: Planes) -> Planes:
    """Keep the planes that matter, sorted by case.

    Where the origin fails, only the one nearest to safety does.
    """
    kept: list[int] = []
    for case in np.unique(planes.case):
        rows = np.flatnonzero(planes.case == case)
        first, *others = rows[np.argsort(planes.distance[rows], kind="stable")]
        chosen = [first]
        least = log_ndtr(-planes.distance[first]) + np.log(_LEAST_SHARE)
        for row in others if planes.distance[first] > 0 else []:
            is_new = np.max(planes.direction[chosen] @ planes.direction[row]) < _SAME_DIRECTION
            if is_new and log_ndtr(-planes.distance[row]) > least:
                chosen.append(row)
        kept += chosen
    return Planes(*(part[kept] for part in planes))


def _linearise(
    g: LimitState, case: Int[np.ndarray, " r"], u: Float[np.ndarray, "r n"]
) -> tuple[Float[np.ndarray, " r"], Float[np.ndarray, "r n"]]:
    """Return g at each row of `u`, and its gradient by forward differences."""
    values = g(case, u[:, None] + _STEP * np.eye(u.shape[1] + 1, u.shape[1], -1))
    return values[:, 0], (values[:, 1:] - values[:, :1]) / _STEP


def _project(
    u: Float[np.ndarray, "r n"], value: Float[np.ndarray, " r"], gradient: Float[np.ndarray, "r n"]
) -> Float[np.ndarray, "r n"]:
    """The HL-RF step: the point of the tangent's zero that is nearest to the origin."""
    direction = _unit(-gradient)
    distance = np.sum(direction * u, axis=1) + value / (np.linalg.norm(gradient, axis=1) + 1e-100)
    return direction * distance.clip(-REACH, REACH)[:, None]


def _crossings(
    centre: Float[np.ndarray, " s"], along: Float[np.ndarray, "s radii rays"]
) -> Float[np.ndarray, "s rays"]:
    """How far along each ray a safe origin first fails; infinite if it does not."""
    values = np.concatenate([np.tile(centre[:, None, None], along.shape[2]), along], axis=1)
    crosses = (values[:, :-1] > 0) & (values[:, 1:] <= 0) & (centre > 0)[:, None, None]
    fraction = values[:, :-1] / np.where(crosses, -np.diff(values, axis=1), 1)
    radii = _RADII[:-1, None] + fraction * np.diff(_RADII)[:, None]
    return np.min(radii, axis=1, where=crosses, initial=np.inf)


def _further_starts(
    taken: Float[np.ndarray, "s n"],
    rays: Float[np.ndarray, "rays n"],
    distances: Float[np.ndarray, "s rays"],
) -> tuple[Int[np.ndarray, " r"], Float[np.ndarray, "r n"]]:
    """The nearest crossings that lie apart from each other and from `taken`, with their cases."""
    nominals = []
    starts = []
    for _ in range(_MORE_STARTS):
        distances = np.where(taken @ rays.T > _SAME_REGION, np.inf, distances)
        taken = rays[distances.argmin(axis=1)]
        nearest = distances.min(axis=1)
        nominals.append(np.flatnonzero(np.isfinite(nearest)))
        starts.append(taken[nominals[-1]] * nearest[nominals[-1], None])
    return np.concatenate(nominals), np.vstack(starts)


def _unit(vectors: Float[np.ndarray, "r n"]) -> Float[np.ndarray, "r n"]:
    """Scale each row to unit length. A row of zeros becomes the first axis."""
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.where(
        lengths > 0, vectors / np.where(lengths > 0, lengths, 1), np.eye(1, len(vectors.T))
    )
