"""FORM and SORM: the limit state replaced by a plane or a paraboloid at its design point.

In standard normal space the design point is the point of g = 0 nearest to the origin, and so the
likeliest failure. Its distance is the reliability index β (Hasofer and Lind, 1974). FORM takes pf =
Φ(−β), which is exact for a plane, and SORM corrects that for the surface's curvatures.
`instants.py` uses the same search at each point of a grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.linalg import null_space
from scipy.special import log_ndtr, ndtr, ndtri_exp

from jaxuq.checks import warn
from jaxuq.display import Displayed
from jaxuq.inputs.joint import Inputs, require_kinds, require_slopes
from jaxuq.reliability.limit_state import STEP, Function, LimitState, Vector
from jaxuq.tracing import host_only

# HL-RF usually settles in a few steps, so a search this long is cycling.
_MOST_STEPS = 100
# The line search gives up at 2⁻³⁰ ≈ 1e-9 of the full step.
_MOST_HALVINGS = 30
# The search ends at a step this short, in standard deviations. β's error is of second order in it.
_TOLERANCE = 1e-3
# The `reason` of a search that converged.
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
    """The limit state linearised at `u`, by its `value` and `gradient` there.

    Failure is then direction · u ≥ index. `reason` says how the search that reached `u` ended.
    """

    u: Vector
    value: float
    gradient: Vector
    reason: str = FOUND

    @property
    def index(self) -> float:
        """β, the plane's distance from the origin. It is negative if the origin fails."""
        slope = np.linalg.norm(self.gradient)
        if slope == 0:
            return np.inf if self.value > 0 else -np.inf
        return float((self.value - self.gradient @ self.u) / slope)

    @property
    def direction(self) -> Vector:
        """α, the unit normal that points towards failure."""
        return -self.gradient / (np.linalg.norm(self.gradient) or 1)


@host_only(instead="uq.failure_probability of a model")
def form(
    g: Function,
    inputs: Inputs,
    *,
    kind: str = "black_box",
    start: ArrayLike | None = None,
    step: float = STEP,
) -> Approximation:
    """The first-order reliability method: pf ≈ Φ(−β), with β the distance to the design point.

    The design point is found by the HL-RF iteration, with a line search.

    Args:
        g: the limit state, a function of one point. Failure is g ≤ 0.
        inputs: all random.
        kind: "black_box", "vectorised" or "jax"; see `jaxuq.reliability`.
        start: where the search begins, in the inputs' units; by default at their medians.
        step: of the finite differences, in standard deviations. Lengthen it if g is noisy.

    Returns:
        The `probability`, `reliability_index`, `design_point` and each input's `importance`; the
        `calls` of g; and whether the search `converged`, with the `reason`.

    Example:
        >>> inputs = uq.Inputs({"r": uq.normal(10.0, 4.0), "s": uq.normal(0.0, 3.0)})
        >>> found = uq.reliability.form(lambda x: x[0] - x[1], inputs)
        >>> print(round(found.reliability_index, 3))  # 10 / √(4² + 3²)
        2.0
    """
    state, plane = _search(g, inputs, kind, start, step)
    return _report(state, inputs, plane, plane.index, None)


@host_only(instead="uq.failure_probability of a model")
def sorm(
    g: Function,
    inputs: Inputs,
    *,
    kind: str = "black_box",
    start: ArrayLike | None = None,
    step: float = STEP,
) -> Approximation:
    """The second-order reliability method, by Hohenbichler's formula.

    pf ≈ Φ(−β) Πᵢ (1 + κᵢ φ(β) / Φ(−β))^(−1/2), with κᵢ the curvatures at the design point.

    Args:
        g, inputs, kind, start, step: as in `form`.

    Returns:
        The same as `form`, and the `curvatures`.

    Example:
        >>> inputs = uq.Inputs({"u": uq.normal(0.0, 1.0), "v": uq.normal(0.0, 1.0)})
        >>> found = uq.reliability.sorm(lambda x: 3 - x[0] + 0.2 * x[1] ** 2 / 2, inputs)
        >>> print(found.curvatures.round(2), round(found.probability, 5))  # Φ(−3) / √1.657
        [0.2] 0.00105
    """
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
    """Find the design point by the HL-RF iteration, moving only the inputs in `columns`.

    Each step heads for the nearest point of the current plane (Rackwitz and Fiessler, 1978), and is
    halved until a merit function falls. A search that fails returns its last plane, with the
    reason.
    """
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
        # The step must lower the merit function |u|² / 2 + penalty × |g|.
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
    """SORM's index −Φ⁻¹(pf), NaN where Hohenbichler's formula fails, and the curvatures.

    Those are the eigenvalues of g's Hessian within the tangent plane, over the gradient's norm.
    """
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
    """Check the arguments of `form` or `sorm`, and search for the design point."""
    require_kinds(inputs, "FORM or SORM")
    require_slopes(inputs, "FORM or SORM")
    state = LimitState(g, inputs, kind, step)
    u = np.zeros(len(inputs)) if start is None else np.asarray(inputs.to_normal(start))[0]
    return state, find_design_point(state, u, inputs.columns())


def _report(
    state: LimitState, inputs: Inputs, plane: Plane, index: float, curvatures: np.ndarray | None
) -> Approximation:
    """Put a search's result in the user's terms, and warn if it failed."""
    converged = plane.reason == FOUND
    alpha = plane.direction
    if not converged:
        warn(f"There is no probability: {plane.reason}.")
    if inputs.copula_correlation is not None:
        # By the inputs' own scores, so that their order does not matter.
        alpha = np.linalg.solve(np.linalg.cholesky(np.asarray(inputs.copula_correlation)).T, alpha)
    index, nearest = (index, plane.index * plane.direction) if converged else (np.nan, plane.u)
    return Approximation(
        float(ndtr(-index)),
        index,
        state.points(nearest[None])[0],
        dict(zip(inputs.names, (alpha**2 / (alpha @ alpha or 1)).tolist(), strict=True)),
        curvatures,
        state.calls,
        converged,
        plane.reason,
    )
