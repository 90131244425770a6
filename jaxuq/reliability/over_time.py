"""Reliability over time and space, through a Gaussian process equivalent to the limit state.

FORM turns the limit state at each point of the grids into a plane in standard normal space.
Together the planes are a Gaussian process, and failure up to a time t is the union of their
half-spaces so far, which `tails.py` samples without calling g. `time_dependent` solves every point
([Wei] Paper I), and `time_and_space` interpolates between a few ([Wei] Paper III).
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxuq.checks import as_count, as_generator, warn
from jaxuq.display import Displayed, draw
from jaxuq.estimate import Estimate
from jaxuq.inputs.joint import Inputs, require_kinds, require_slopes
from jaxuq.inputs.paths import Layout
from jaxuq.inputs.processes import Process
from jaxuq.inputs.ranges import Grid, Interval
from jaxuq.reliability.approximations import FOUND, Plane
from jaxuq.reliability.instants import Instants
from jaxuq.reliability.interpolation import MOST_INSTANTS, by_effect, by_percentile
from jaxuq.reliability.limit_state import STEP, Function, LimitState
from jaxuq.reliability.tails import Tail, TailMethod, tail_method, union_curve
from jaxuq.tracing import host_only

# Of the union's probability. Sampling calls no g, so it can be well below FORM's own error.
_SAMPLING_RTOL = 0.002


@dataclass(frozen=True, repr=False)
class FailureCurve(Displayed):
    """The probability of failing at least once, up to each of `times`.

    Attributes:
        time: the name of the grid that is time.
        curve, probability: pf(t), and its last value. The intervals hold the error of sampling the
            equivalent process, and not that of linearising g.
        reliability_index: β at each instant; over a grid in space, the least.
        method: the one that gave `probability`. The curve is always sampled.
    """

    time: str = field(repr=False)
    times: Float[np.ndarray, " instants"] = field(repr=False)
    curve: Estimate = field(repr=False)
    probability: Estimate
    reliability_index: Float[np.ndarray, " instants"]
    calls: int
    converged: bool
    reason: str
    method: str = field(repr=False, default="sampling")

    def plot(self, *, ax: Any = None) -> Any:
        """Draw pf(t). Returns the matplotlib axes."""
        return draw("failure_curve", self, ax)


@host_only(instead="normal_tail")
def time_dependent(
    g: Function,
    inputs: Inputs,
    *,
    time: str | None = None,
    kind: str = "black_box",
    step: float = STEP,
    seed: int = 0,
    method: str = "sampling",
) -> FailureCurve:
    """FORM at every point of the grids, and then the probability that any of those planes fails.

    This is the equivalent Gaussian process of [Wei] Paper I, Section 6.

    Args:
        g, kind, step: as in `form`.
        inputs: random inputs, `uq.grid`s and processes over them. An interval is a coordinate of
            space, and is taken at its worst.
        time: the grid that is time, if there are several.
        seed: of the sampling.
        method: for the process's tail, as in `normal_tail`. "saddlepoint" is the paper's.

    Returns:
        pf up to each of `times` as `curve`, and its last value as `probability`; the
        `reliability_index` at each instant; and `calls`, `converged` and `reason`.

    Example:
        >>> inputs = uq.Inputs({"r": uq.normal(3.0, 1.0), "t": uq.grid(0, 1, 11)})
        >>> found = uq.reliability.time_dependent(lambda x: x[0] - x[1], inputs)
        >>> print(round(found.probability.value, 3))  # Φ(−2), at t = 1
        0.023
    """
    chosen = tail_method(method)
    instants, layout = _set_up(g, inputs, time, kind, step)
    as_count(len(layout.grid), f"The number of points for the {method}", 0, chosen.most_components)
    planes: dict[int, Plane] = {}
    for point in range(len(layout.grid)):
        start = instants.following(planes[point - 1]) if point else instants.start
        planes[point] = instants.solve(point, start)
    planes = instants.revised(planes)
    index = np.array([plane.index for plane in planes.values()])
    directions = np.array([plane.direction for plane in planes.values()])
    return _curve(instants, layout, index, directions, _fault(layout, planes), seed, chosen)


@host_only(instead="normal_tail")
def time_and_space(
    g: Function,
    inputs: Inputs,
    *,
    rtol: float = 0.01,
    kind: str = "black_box",
    step: float = STEP,
    seed: int = 0,
    percentile: float | None = None,
) -> FailureCurve:
    """`time_dependent` from a few instants, for a costly g that is smooth in time.

    It finds the worst place at each, corrects the critical ones by SORM, and interpolates β(t) and
    the direction α(t) by adaptive Kriging ([Wei] Paper III, Sections 4 and 5). By default
    both the critical instants and the stop go by an instant's effect on pf.

    Args:
        g, kind, step: as in `form`.
        inputs: random inputs, processes, one `uq.grid` for time, and intervals for space.
        rtol: the relative error that the interpolation may cause in pf(t).
        seed: of the sampling.
        percentile: for the paper's rules. SORM then corrects the instants whose β is below this
            percentile, and `rtol` bounds σ / μ of β and α (Eq. 11). The paper takes 50 and 1e-4.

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
    if percentile is not None and not 0 <= percentile <= 100:
        raise ValueError(f"percentile must be from 0 to 100; got {percentile}.")
    require_kinds(inputs, "time_and_space", Grid, Interval, Process)
    if len(inputs.columns(Grid)) > 1:
        raise ValueError("time_and_space takes one grid, time. Give space as intervals.")
    instants, layout = _set_up(g, inputs, None, kind, step)
    if percentile is None:
        found = by_effect(instants, layout.times, rtol)
    else:
        found = by_percentile(instants, layout.times, rtol, percentile)
    fault = _fault(layout, found.planes)
    if fault is None and not found.has_settled:
        fault = f"β(t) is still uncertain after {MOST_INSTANTS} instants"
    sampling = tail_method("sampling")
    return _curve(instants, layout, found.index, found.directions, fault, seed, sampling)


def _set_up(
    g: Function, inputs: Inputs, time: str | None, kind: str, step: float
) -> tuple[Instants, Layout]:
    """Check the inputs, and prepare to solve FORM at the points of their grids."""
    require_kinds(inputs, "reliability over time", Grid, Interval, Process)
    require_slopes(inputs, "reliability over time")
    layout = Layout.in_time(inputs, time)
    if layout.dim == 0:
        raise ValueError("No input is random or a process, so there is no probability.")
    return Instants(LimitState(g, inputs, kind, step), layout), layout


def _fault(layout: Layout, planes: dict[int, Plane]) -> str | None:
    """Describe the searches that failed, or return None if none did.

    Where g is flat the outcome is certain, as at a start from rest. That is no fault, unless it is
    flat everywhere.
    """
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
    method: TailMethod,
) -> FailureCurve:
    """Compute pf(t) from the plane of every grid point, and warn of any `fault`."""
    if fault:
        warn(f"{fault}. Do not rely on the curve.")
    in_terms = np.array([instants.in_terms(*row) for row in enumerate(directions)])
    stage = np.arange(len(index)) % len(layout.times)
    curve = union_curve(index, in_terms, stage, _SAMPLING_RTOL, as_generator(seed))
    varies = np.isfinite(index)

    def correlation() -> Float[np.ndarray, "n n"]:
        units = in_terms[varies] / np.linalg.norm(in_terms[varies], axis=1, keepdims=True)
        return units @ units.T

    sampled = Tail(curve[-1], "sampling", in_terms.shape[1])
    tail = method.refine(sampled, index[varies], correlation)
    return FailureCurve(
        layout.time,
        layout.times,
        curve,
        tail.probability,
        index.reshape(-1, len(layout.times)).min(axis=0),
        instants.state.calls,
        fault is None,
        fault or "every design point was found",
        tail.method,
    )
