"""FORM and SORM: the limit state replaced by a plane or a paraboloid at its design point."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.linalg import null_space
from scipy.special import log_ndtr, ndtr, ndtri_exp

from jaxuq.checks import JaxuqWarning
from jaxuq.display import Displayed
from jaxuq.inputs.joint import Inputs, require_kinds
from jaxuq.reliability.limit_state import STEP, Function, LimitState, Vector

_MOST_STEPS = 100
_MOST_HALVINGS = 30
_TOLERANCE = 1e-3
FOUND = "the design point was found"


@dataclass(frozen=True, repr=False)
class Approximation(Displayed):
    """The result of `form` or `sorm`. If it has not `converged`, `probability` is NaN.

    Attributes:
        probability: of failure. It has no error bar: one design point may not tell the whole story.
        reliability_index: −Φ⁻¹(probability); for FORM, the distance to the design point.
        design_point: the likeliest failure, in the inputs' units.
        importance: each input's share of the variance of the linearised limit state.
        curvatures: of the surface there, positive where it bends away from the origin; for SORM.
    """

    probability: float
    reliability_index: float
    design_point: Vector
    importance: dict[str, float]
    curvatures: Float[np.ndarray, " d-1"] | None
    calls: int
    converged: bool
    reason: str


@dataclass(frozen=True)
class Plane:
    """The limit state linearised at `u`: failure is direction · u ≥ index."""

    u: Vector
    value: float
    gradient: Vector
    reason: str = FOUND

    @property
    def index(self) -> float:
        slope = np.linalg.norm(self.gradient)
        if slope == 0:
            return np.inf if self.value > 0 else -np.inf
        return float((self.value - self.gradient @ self.u) / slope)

    @property
    def direction(self) -> Vector:
        return -self.gradient / (np.linalg.norm(self.gradient) or 1)


def form(
    g: Function,
    inputs: Inputs,
    *,
    kind: str = "black_box",
    start: ArrayLike | None = None,
    step: float = STEP,
) -> Approximation:
    """The first-order reliability method.

    Args:
        g, inputs, kind: see `jaxuq.reliability`.
        start: where the search begins, in the inputs' units; by default at their medians.
        step: of the finite differences, in standard deviations. Lengthen it if g is noisy.
    """
    state, plane = _search(g, inputs, kind, start, step)
    return _report(state, inputs, plane, plane.index, None)


def sorm(
    g: Function,
    inputs: Inputs,
    *,
    kind: str = "black_box",
    start: ArrayLike | None = None,
    step: float = STEP,
) -> Approximation:
    """The second-order method, by Hohenbichler's formula. The arguments are those of `form`."""
    state, plane = _search(g, inputs, kind, start, step)
    if plane.reason != FOUND:
        return _report(state, inputs, plane, np.nan, None)
    index, curvatures = second_order(state, plane, inputs.columns())
    if np.isnan(index):
        plane = replace(plane, reason="the surface bends too sharply towards the origin for SORM")
    return _report(state, inputs, plane, index, curvatures)


def find_design_point(
    state: LimitState, start: Vector, columns: Sequence[int], tolerance: float = _TOLERANCE
) -> Plane:
    """Hasofer, Lind, Rackwitz and Fiessler's iteration in `columns`, with a line search."""
    u = start
    value = state.value(start)
    free = np.isin(np.arange(len(start)), columns)
    for _ in range(_MOST_STEPS):
        plane = Plane(u, value, state.gradient(u, value, columns))
        if not np.isfinite(plane.gradient).all():
            return replace(plane, reason="g or its gradient is not finite on the way")
        if not plane.gradient.any():
            return replace(plane, reason="g is flat there; try another start or a longer step")
        move = free * (plane.index * plane.direction - u)
        if np.linalg.norm(move) < tolerance:
            return plane
        here = float(np.linalg.norm(free * u))
        there = abs(plane.index)
        penalty = 2 * max(here, there) / np.linalg.norm(plane.gradient)
        for _ in range(_MOST_HALVINGS):
            trial = state.value(u + move)
            rise = move @ (u + move / 2) + penalty * (abs(trial) - abs(value))
            if rise < 0:
                break
            move = move / 2
        else:
            return replace(
                plane, reason="no step leads nearer to g = 0, which may never be reached"
            )
        u = u + move
        value = trial
    return replace(plane, reason=f"the search did not settle in {_MOST_STEPS} steps")


def second_order(
    state: LimitState, plane: Plane, columns: Sequence[int]
) -> tuple[float, Float[np.ndarray, " k"]]:
    """The generalised reliability index, NaN where the formula fails, and the curvatures."""
    axes = null_space(plane.direction[None, columns]).T @ np.eye(len(plane.u))[columns]
    hessian = state.curvature(plane.u, plane.value, axes)
    curvatures = np.linalg.eigvalsh(np.nan_to_num(hessian)) / np.linalg.norm(plane.gradient)
    # If the origin fails, the formula is applied to the safe side.
    side = 1 if plane.index >= 0 else -1
    distance = abs(plane.index)
    hazard = np.exp(-(distance**2) / 2 - log_ndtr(-distance)) / np.sqrt(2 * np.pi)
    factors = 1 + side * hazard * curvatures
    if not (np.all(factors > 0) and np.isfinite(hessian).all()):
        return np.nan, curvatures
    return float(-side * ndtri_exp(log_ndtr(-distance) - np.log(factors).sum() / 2)), curvatures


def _search(
    g: Function, inputs: Inputs, kind: str, start: ArrayLike | None, step: float
) -> tuple[LimitState, Plane]:
    require_kinds(inputs, "FORM or SORM")
    state = LimitState(g, inputs, kind, step)
    u = np.zeros(len(inputs)) if start is None else np.asarray(inputs.to_normal(start))[0]
    return state, find_design_point(state, u, inputs.columns())


def _report(
    state: LimitState, inputs: Inputs, plane: Plane, index: float, curvatures: np.ndarray | None
) -> Approximation:
    converged = plane.reason == FOUND
    shares = plane.direction
    if not converged:
        warnings.warn(f"There is no probability: {plane.reason}.", JaxuqWarning, stacklevel=3)
    if inputs.copula_correlation is not None:
        # By the inputs' own scores, so that their order does not matter.
        shares = np.linalg.solve(
            np.linalg.cholesky(np.asarray(inputs.copula_correlation)).T, shares
        )
    index, nearest = (index, plane.index * plane.direction) if converged else (np.nan, plane.u)
    return Approximation(
        float(ndtr(-index)),
        index,
        state.points(nearest[None])[0],
        dict(zip(inputs.names, (shares**2 / (shares @ shares or 1)).tolist(), strict=True)),
        curvatures,
        state.calls,
        converged,
        plane.reason,
    )
