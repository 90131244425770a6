"""A costly increasing function at many points, from a spline through a few of its values.

The spline is checked in the middle of every cell. Where it fails, as at a kink or a jump, and
beyond its knots, the function itself answers.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.interpolate import PPoly, make_interp_spline

Values = Float[np.ndarray, " n"]
# A cubic would need ten times the knots for the same error.
_DEGREE = 5
# The share of a cell's rise by which the spline may be off.
_TOLERANCE = 1e-9


def interpolated(
    function: Callable[[Values], Values], knots: Float[np.ndarray, " knots"], x: Values
) -> Values:
    """`function(x)`, for the price of two values at each knot. The knots must increase."""
    at_knots = function(knots)
    if not np.isfinite(at_knots).all():
        return function(x)
    spline = PPoly.from_spline(make_interp_spline(knots, at_knots, _DEGREE))
    middles = (knots[:-1] + knots[1:]) / 2
    errors = np.abs(spline(middles) - function(middles))
    cell_holds = errors < _TOLERANCE * np.diff(at_knots)
    is_trusted = np.pad(cell_holds, 1, constant_values=False)[np.searchsorted(knots, x)]
    values = spline(x)
    if not is_trusted.all():
        values[~is_trusted] = function(x[~is_trusted])
    return values
