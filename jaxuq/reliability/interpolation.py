"""Which instants get FORM and SORM, and β(t) and α(t) between them: [Wei] Paper III, Section 5.

FORM at every instant is too costly for `time_and_space`. But the index β(t) and the direction α(t)
are smooth, so Kriging interpolates them from a few instants. The next instant is the one of largest
error, until all errors are within the tolerance. `by_effect` measures an error by what it does to
pf(t), and `by_percentile` as the paper does.
"""

import warnings
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float

from jaxuq.checks import JaxuqWarning
from jaxuq.fitting.fit import fit
from jaxuq.reliability.approximations import FOUND, Plane
from jaxuq.reliability.instants import Instants

Times = Float[np.ndarray, " instants"]
# Unequal steps, so that a periodic limit state cannot look constant.
_FIRST_INSTANTS = np.array([0, 0.19, 0.43, 0.62, 0.83, 1])
# N = 5, evenly spaced, as in the paper's Section 6.1.
_PUBLISHED_INSTANTS = np.linspace(0, 1, 5)
# Each costs a FORM analysis. A β(t) that needs more is too rough to interpolate.
MOST_INSTANTS = 80
# β is clipped here before Kriging: Φ(−10) ≈ 1e-23 is as good as zero, and β may be infinite.
_LARGEST_INDEX = 10.0
# SORM corrects the instants with at least this fraction of the largest probability so far.
_SORM_RELEVANCE = 0.1
# Eq. 11 has a pole where β or a component of α is zero, so it divides by no less than this.
_LEAST_DIVISOR = 0.1


@dataclass(frozen=True)
class EquivalentProcess:
    """The Gaussian process β(t) − α(t) · u that fails when the linearised limit state does.

    `planes` are those of the instants that were solved. `has_settled` tells if the tolerance was
    met.
    """

    index: Times
    directions: Float[np.ndarray, "instants d"]
    planes: dict[int, Plane]
    has_settled: bool


def by_effect(instants: Instants, times: Times, rtol: float) -> EquivalentProcess:
    """Add instants, and apply SORM, by their effect on pf(t)."""
    planes: dict[int, Plane] = {}
    wanted = _points(_FIRST_INSTANTS, times)
    while wanted and len(planes) < MOST_INSTANTS:
        planes = _with_points(instants, planes, wanted)
        mean, std = _interpolate(times, planes, {})
        # A change δβ moves pf by β δβ of itself, and a turn δα by less than β δα / 2.
        half_width = 2 * std[:, 0] + np.linalg.norm(std[:, 1:], axis=1)
        error = _relevance(mean[:, 0] - 2 * std[:, 0]) * (np.abs(mean[:, 0]) + 1) * half_width
        wanted = _worst(error, planes, rtol)
    index = mean[:, 0]
    points = [
        point
        for point in sorted(planes)
        if planes[point].reason == FOUND and _relevance(index)[point] > _SORM_RELEVANCE
    ]
    if points:
        corrections = [instants.second_order_index(i, planes[i]) - planes[i].index for i in points]
        index = index + np.interp(np.arange(len(index)), points, corrections)
    return EquivalentProcess(index, mean[:, 1:], planes, not wanted)


def by_percentile(
    instants: Instants, times: Times, rtol: float, percentile: float
) -> EquivalentProcess:
    """The paper's rules: SORM below a percentile of β, and σ / μ ≤ `rtol` (Eqs. 11 and 12)."""
    planes: dict[int, Plane] = {}
    wanted = _points(_PUBLISHED_INSTANTS, times)
    while wanted and len(planes) < MOST_INSTANTS:
        planes = _with_points(instants, planes, wanted)
        mean, std = _interpolate(times, planes, {})
        variation = std / np.maximum(np.abs(mean), _LEAST_DIVISOR)
        wanted = _worst(variation.max(axis=1), planes, rtol)
    # SORM at only some instants leaves steps in β, which the stop would chase. So it comes last.
    bar = np.percentile(mean[list(planes), 0], percentile)
    corrected = {
        point: instants.second_order_index(point, plane)
        for point, plane in planes.items()
        if plane.reason == FOUND and mean[point, 0] <= bar
    }
    mean, _ = _interpolate(times, planes, corrected)
    return EquivalentProcess(mean[:, 0], mean[:, 1:], planes, not wanted)


def _points(fractions: Float[np.ndarray, " first"], times: Times) -> list[int]:
    """The instants nearest to these fractions of the period, each once."""
    return np.unique(np.round(fractions * (len(times) - 1)).astype(int)).tolist()


def _with_points(
    instants: Instants, planes: dict[int, Plane], points: list[int]
) -> dict[int, Plane]:
    """Add a plane for each of `points`, searching from the nearest one that is solved."""
    planes = dict(planes)
    for point in points:
        nearest = min(planes, key=lambda other: abs(other - point), default=None)
        start = instants.start if nearest is None else instants.following(planes[nearest])
        planes[point] = instants.solve(point, start)
    return instants.revised(planes)


def _worst(error: Times, planes: dict[int, Plane], rtol: float) -> list[int]:
    """A list of the unsolved instant of largest error, which is empty if that is within `rtol`."""
    error[list(planes)] = 0
    return [int(error.argmax())] if error.max() > rtol else []


def _relevance(index: Times) -> Times:
    """Roughly each instant's probability over the largest so far, by Φ(−β) ∝ exp(−β² / 2)."""
    index = np.maximum(index, 0)
    return np.exp((np.minimum.accumulate(index) ** 2 - index**2) / 2)


def _interpolate(
    times: Times, planes: dict[int, Plane], corrected: dict[int, float]
) -> tuple[Float[np.ndarray, "instants 1+d"], Float[np.ndarray, "instants 1+d"]]:
    """The Kriging mean and std of β and α at every instant. `corrected` overrides some β."""
    known = np.nan_to_num([[corrected.get(i, p.index), *p.direction] for i, p in planes.items()])
    # Many components of α are constant.
    with warnings.catch_warnings(action="ignore", category=JaxuqWarning):
        model = fit(times[list(planes)], known.clip(-_LARGEST_INDEX, _LARGEST_INDEX))
    prediction = jax.device_get(model.predict(times))
    return prediction.mean, np.sqrt(prediction.variance) * (np.ptp(known, axis=0) > 0)
