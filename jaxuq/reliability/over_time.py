"""Reliability over time and space, through a Gaussian process equivalent to the limit state."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxuq.checks import JaxuqWarning, as_generator
from jaxuq.display import Displayed, draw
from jaxuq.estimate import Estimate
from jaxuq.fitting.fit import fit
from jaxuq.inputs.joint import Inputs, require_kinds, require_slopes
from jaxuq.inputs.paths import Layout
from jaxuq.inputs.processes import Process
from jaxuq.inputs.ranges import Grid, Interval
from jaxuq.reliability.approximations import FOUND, Plane
from jaxuq.reliability.instants import Instants
from jaxuq.reliability.limit_state import STEP, Function, LimitState
from jaxuq.reliability.tails import union_curve

# Of the union's probability. Sampling calls no g, so it can be well below FORM's own error.
_SAMPLING_RTOL = 0.002
# Unequal steps, so that a periodic limit state cannot look constant.
_FIRST_INSTANTS = np.array([0, 0.19, 0.43, 0.62, 0.83, 1])
# Each costs a FORM analysis. A β(t) that needs more is too rough to interpolate.
_MOST_INSTANTS = 80
# β is clipped here before Kriging: Φ(−10) ≈ 1e-23 is as good as zero, and β may be infinite.
_LARGEST_INDEX = 10.0
# SORM corrects the instants with at least this fraction of the largest probability so far.
_SORM_RELEVANCE = 0.1


@dataclass(frozen=True, repr=False)
class FailureCurve(Displayed):
    """The probability of failing at least once, up to each of `times`.

    Attributes:
        time: the name of the grid that is time.
        curve, probability: pf(t), and its last value. The intervals hold the error of sampling the
            equivalent process, and not that of linearising g.
        reliability_index: β at each instant; over a grid in space, the least.
    """

    time: str = field(repr=False)
    times: Float[np.ndarray, " instants"] = field(repr=False)
    curve: Estimate = field(repr=False)
    probability: Estimate
    reliability_index: Float[np.ndarray, " instants"]
    calls: int
    converged: bool
    reason: str

    def plot(self, *, ax: Any = None) -> Any:
        """Draw pf(t). Returns the matplotlib axes."""
        return draw("failure_curve", self, ax)


def time_dependent(
    g: Function,
    inputs: Inputs,
    *,
    time: str | None = None,
    kind: str = "black_box",
    step: float = STEP,
    seed: int = 0,
) -> FailureCurve:
    """FORM at every point of the grids, and then the probability that any of those planes fails.

    This is the equivalent Gaussian process of [Wei] Paper I, Section 6. Its tail is sampled, as in
    `normal_tail`.

    Args:
        g, kind, step: as in `form`.
        inputs: random inputs, `uq.grid`s and processes over them. An interval is a coordinate of
            space, and is taken at its worst.
        time: the grid that is time, if there are several.
        seed: of the sampling.

    Returns:
        pf up to each of `times` as `curve`, and its last value as `probability`; the
        `reliability_index` at each instant; and `calls`, `converged` and `reason`.

    Example:
        >>> inputs = uq.Inputs({"r": uq.normal(3.0, 1.0), "t": uq.grid(0, 1, 11)})
        >>> found = uq.reliability.time_dependent(lambda x: x[0] - x[1], inputs)
        >>> print(round(found.probability.value, 3))  # Φ(−2), at t = 1
        0.023
    """
    instants, layout = _set_up(g, inputs, time, kind, step)
    planes: list[Plane] = []
    for point in range(len(layout.grid)):
        planes.append(
            instants.solve(point, instants.following(planes[-1]) if planes else instants.start)
        )
    index = np.array([p.index for p in planes])
    directions = np.array([p.direction for p in planes])
    return _curve(
        instants, layout, index, directions, _fault(layout, dict(enumerate(planes))), seed
    )


def time_and_space(
    g: Function,
    inputs: Inputs,
    *,
    rtol: float = 0.01,
    kind: str = "black_box",
    step: float = STEP,
    seed: int = 0,
) -> FailureCurve:
    """`time_dependent` from a few instants, for a costly g that is smooth in time.

    It finds the worst place at each, corrects the critical ones by SORM, and interpolates β(t) and
    the direction α(t) by adaptive Kriging ([Wei] Paper III, Sections 4 and 5). The paper's
    percentile rule for SORM and its stop (Eqs. 11 and 12) are replaced: both go by an instant's
    effect on pf.

    Args:
        g, kind, step: as in `form`.
        inputs: random inputs, processes, one `uq.grid` for time, and intervals for space.
        rtol: the relative error that the interpolation may cause in pf(t).
        seed: of the sampling.

    Returns:
        The same as `time_dependent`.

    Example:
        >>> inputs = uq.Inputs(
        ...     {"r": uq.normal(4.0, 1.0), "s": uq.interval(0, 1), "t": uq.grid(0, 1, 11)}
        ... )
        >>> found = uq.reliability.time_and_space(lambda x: x[0] - x[1] - x[2], inputs)
        >>> print(round(found.probability.value, 3))  # Φ(−2), at s = t = 1
        0.023
    """
    if not 0 < rtol < 1:
        raise ValueError(f"rtol must be between 0 and 1; got {rtol}.")
    require_kinds(inputs, "time_and_space", Grid, Interval, Process)
    if len(inputs.columns(Grid)) > 1:
        raise ValueError("time_and_space takes one grid, time. Give space as intervals.")
    instants, layout = _set_up(g, inputs, None, kind, step)
    planes: dict[int, Plane] = {}
    corrections: dict[int, float] = {}
    wanted = np.unique(np.round(_FIRST_INSTANTS * (len(layout.grid) - 1)).astype(int)).tolist()
    while wanted and len(planes) < _MOST_INSTANTS:
        for point in wanted:
            nearest = min(planes, key=lambda other: abs(other - point), default=None)
            start = instants.start if nearest is None else instants.following(planes[nearest])
            planes[point] = instants.solve(point, start)
        index, directions, error = _interpolate(layout, planes)
        wanted = [int(error.argmax())] if error.max() > rtol else []
    for point, plane in planes.items():
        if plane.reason == FOUND and _relevance(index)[point] > _SORM_RELEVANCE:
            corrections[point] = instants.second_order_index(point, plane) - plane.index
    if corrections:
        points = sorted(corrections)
        index = index + np.interp(np.arange(len(index)), points, [corrections[i] for i in points])
    fault = f"β(t) is still uncertain after {_MOST_INSTANTS} instants" if wanted else None
    return _curve(instants, layout, index, directions, _fault(layout, planes) or fault, seed)


def _set_up(
    g: Function, inputs: Inputs, time: str | None, kind: str, step: float
) -> tuple[Instants, Layout]:
    require_kinds(inputs, "reliability over time", Grid, Interval, Process)
    require_slopes(inputs, "reliability over time")
    layout = Layout.in_time(inputs, time)
    if layout.dim == 0:
        raise ValueError("No input is random or a process, so there is no probability.")
    return Instants(LimitState(g, inputs, kind, step), layout), layout


def _relevance(index: Float[np.ndarray, " instants"]) -> Float[np.ndarray, " instants"]:
    """About each instant's probability over the largest up to then."""
    index = np.maximum(index, 0)
    return np.exp((np.minimum.accumulate(index) ** 2 - index**2) / 2)


def _interpolate(
    layout: Layout, planes: dict[int, Plane]
) -> tuple[Float[np.ndarray, " instants"], Float[np.ndarray, "instants d"], np.ndarray]:
    """β and α at every instant, and the relative error that they may cause in pf there."""
    known = np.nan_to_num([[plane.index, *plane.direction] for plane in planes.values()])
    # Many components of α are constant.
    with warnings.catch_warnings(action="ignore", category=JaxuqWarning):
        model = fit(layout.times[list(planes)], known.clip(-_LARGEST_INDEX, _LARGEST_INDEX))
    prediction = jax.device_get(model.predict(layout.times))
    index = prediction.mean[:, 0]
    directions = prediction.mean[:, 1:]
    std = np.sqrt(prediction.variance)
    # A change δβ moves pf by β δβ of itself, and a turn δα by less than β δα / 2.
    half_width = 2 * std[:, 0] + np.linalg.norm(std[:, 1:], axis=1)
    error = _relevance(index - 2 * std[:, 0]) * (np.abs(index) + 1) * half_width
    error[list(planes)] = 0
    return index, directions, error


def _fault(layout: Layout, planes: dict[int, Plane]) -> str | None:
    """Where g is flat the outcome is certain, as at a start from rest, and that is no fault."""
    faults = [(i, p) for i, p in planes.items() if p.reason != FOUND and not np.isinf(p.index)]
    if not any(np.isfinite(plane.index) for plane in planes.values()):
        faults = list(planes.items())
    if not faults:
        return None
    point, plane = faults[0]
    return f"FORM failed at {len(faults)} points, first at {layout.grid[point]}: {plane.reason}"


def _curve(
    instants: Instants,
    layout: Layout,
    index: Float[np.ndarray, " points"],
    directions: Float[np.ndarray, "points d"],
    fault: str | None,
    seed: int,
) -> FailureCurve:
    if fault:
        warnings.warn(f"{fault}. Do not rely on the curve.", JaxuqWarning, stacklevel=3)
    in_terms = np.array([instants.in_terms(*row) for row in enumerate(directions)])
    stage = np.arange(len(index)) % len(layout.times)
    curve = union_curve(index, in_terms, stage, _SAMPLING_RTOL, as_generator(seed))
    return FailureCurve(
        layout.time,
        layout.times,
        curve,
        curve[-1],
        index.reshape(-1, len(layout.times)).min(axis=0),
        instants.state.calls,
        fault is None,
        fault or "every design point was found",
    )
