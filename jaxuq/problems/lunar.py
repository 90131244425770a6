"""The photoelectron sheath above sunlit lunar ground, and the dust that floats in it.

The equations are our own reconstruction of the monotonic sheath: [Wei] Paper V, whose example
this is, does not print them. They give a surface potential 7 % short of the published one.
"""

from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import constants
from scipy.integrate import cumulative_simpson
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import erf, erfc, erfcx

from jaxuq.checks import require_choice
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.ranges import interval
from jaxuq.problems.problem import Problem, row_by_row
from jaxuq.tracing import host_only

Curve = Float[np.ndarray, " k"]
# The solar wind's drift in m/s, its electrons' and the photoelectrons' temperatures in eV, and the
# densities of ions and photoelectrons in cm⁻³.
_NOMINAL = {"vd": 468000.0, "Te": 12.0, "Tp": 2.0, "ni": 8.7, "np": 64.0}
# Of the sun's elevation, which is 9° in [Wei] Paper V, Section 5.1.
_SINE = np.sin(np.radians(9))
# In metres: where the simulator reports the profile.
_HEIGHTS = np.arange(51.0)
# In metres; closest together near the ground, where the profile is steepest.
_REFERENCE_HEIGHTS = [0, 1, 2, 5, 10, 20, 30, 50]
# Over the 5⁵ grid of the inputs, at those heights.
_ENVELOPES = {
    "potential": (
        [-11.000103, -10.155915, -9.360246, -7.275649, -4.700622, -1.888979, -0.802613, -0.149507],
        [-2.590265, -2.431147, -2.271916, -1.825786, -1.232381, -0.534748, -0.197599, -0.021674],
    ),
    "field": (
        [-0.890656, -0.839460, -0.782468, -0.622896, -0.418379, -0.175274, -0.069837, -0.012611],
        [-0.156010, -0.160201, -0.157633, -0.138150, -0.099728, -0.045606, -0.019619, -0.002398],
    ),
}
# A grain's weight over its charge, in V/m, and the range of heights at which it floats.
_GRAINS = {-0.4658: (0.0, 8.688845), -0.1118: (8.371977, 24.928029)}


def lunar_sheath(quantity: str = "potential") -> Problem:
    """The sheath's profile at each metre up to 50 m, for five intervals.

    From [Wei] Paper V, Section 5.1. The equations are our own reconstruction.

    Args:
        quantity: the "potential" in V, or the "field" in V/m.

    Returns:
        A `Problem` whose simulator returns a curve. `reference` has the envelope at its
        `positions`, and for two grains' `weight_per_charge` the `levitation` heights: see
        `levitation_height`.

    Example:
        >>> uq.problems.lunar_sheath().function([468000, 12, 2, 8.7, 64]).shape
        (51,)
    """
    require_choice(quantity, _ENVELOPES, "quantity")
    inputs = Inputs({name: interval(0.9 * value, 1.1 * value) for name, value in _NOMINAL.items()})
    lower, upper = np.array(_ENVELOPES[quantity])
    reference = {
        "positions": np.array(_REFERENCE_HEIGHTS),
        "lower": lower,
        "upper": upper,
        "weight_per_charge": np.array(list(_GRAINS)),
        "levitation": np.array(list(_GRAINS.values())),
    }
    function = partial(row_by_row, partial(_profile, quantity))
    return Problem("lunar_sheath", function, inputs, reference, positions=_HEIGHTS)


@host_only()
def levitation_height(heights: Curve, field: Curve, weight_per_charge: float) -> float:
    """The greatest height at which the field carries a grain: qE = mg, [Wei] Paper V, Eq. 2.

    The field's upper and lower envelopes give the least and the greatest such height.

    Args:
        heights: in metres, increasing.
        field: E at those heights, in V/m.
        weight_per_charge: the grain's mg / q, in V/m.

    Returns:
        The height in metres, or 0 if there is none.

    Example:
        >>> heights = np.arange(11.0)
        >>> print(f"{uq.problems.levitation_height(heights, heights / 10 - 1, -0.25):.1f}")
        7.5
    """
    return float(
        CubicSpline(heights, field).solve(weight_per_charge, extrapolate=False).max(initial=0)
    )


def _profile(quantity: str, x: Float[np.ndarray, " 5"]) -> Curve:
    drift, t_wind, t_photo, ions, photo = x
    speed = drift * _SINE
    emitted = photo * _SINE
    v_wind, v_photo = np.sqrt(2 * constants.e * np.array([t_wind, t_photo]) / constants.m_e)
    u = speed / v_wind

    def wind_shape(phi: Curve, surface: Curve) -> Curve:
        return (
            np.exp(phi / t_wind) * (1 + 2 * erf(u) + erf(np.sqrt((phi - surface) / t_wind) - u)) / 2
        )

    def photoelectrons(phi: Curve, surface: Curve) -> Curve:
        return emitted * erfcx(np.sqrt((phi - surface) / t_photo)) / 2

    def far_density(surface: Curve) -> Curve:
        """That of the solar wind's electrons which makes the plasma neutral far up."""
        return (ions - photoelectrons(0 * surface, surface)) / wind_shape(0 * surface, surface)

    def net_current(surface: Any) -> Any:
        a = np.sqrt(-surface / t_wind) - u
        arriving = far_density(surface) * v_wind * (np.exp(-(a**2)) + np.sqrt(np.pi) * u * erfc(a))
        return emitted * v_photo + 2 * np.sqrt(np.pi) * ions * speed - arriving

    # Of two roots, the more negative is the physical one.
    trial = np.linspace(-40, -0.01, 400)
    first = np.flatnonzero(np.diff(np.sign(net_current(trial))))[0]
    surface = np.asarray(brentq(net_current, trial[first], trial[first + 1], xtol=1e-13))

    # In s, with φ = φ₀ exp(−s²), both integrals of Poisson's equation are smooth.
    s = np.linspace(0, 4.2, 841)
    phi = surface * np.exp(-(s**2))
    rise = -2 * s * phi
    charge = ions / np.sqrt(1 - 2 * constants.e * phi / (constants.m_p * speed**2))
    charge -= far_density(surface) * wind_shape(phi, surface) + photoelectrons(phi, surface)
    above = cumulative_simpson((charge * rise)[::-1], dx=s[1], initial=0)[::-1]
    field = -np.sqrt(2e6 * constants.e / constants.epsilon_0 * above[s < 3.5])
    heights = cumulative_simpson(-rise[: len(field)] / field, dx=s[1], initial=0)
    return CubicSpline(heights, field if quantity == "field" else phi[: len(field)])(_HEIGHTS)
