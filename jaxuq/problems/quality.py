"""Problems of the expected worst-case quality loss, from [Wei] Paper IV.

Use `goals.QualityLoss(**problem.settings)`. The references are by Sobol sampling.
"""

import numpy as np

from jaxuq.distributions.families import normal
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.processes import gaussian_process
from jaxuq.inputs.ranges import grid
from jaxuq.problems.over_time import nominal_slider
from jaxuq.problems.problem import Points, Problem, Values, columns
from jaxuq.problems.structures import slider_position
from jaxuq.tracing import host_only

# The expected loss for each number of random variables.
_MATH = {2: 4348.605, 8: 66682.6}
# 2e / m of an electron, in C/kg: crossing a voltage V adds V times this to its squared speed.
_TWICE_CHARGE_PER_MASS = 2 * 1.6e-19 / 9.109e-31


@host_only(instead="a problem with constant arguments")
def robustness_math(variables: int = 2) -> Problem:
    """Σ xᵢ² + m(z) Π xᵢ against the target m(z).

    From [Wei] Paper IV, Section 5.1, Eq. 34.

    Args:
        variables: how many xᵢ there are, 2 or 8.

    Returns:
        A `Problem` with the expected "loss", and the goal's `settings`.

    Example:
        >>> print(uq.problems.robustness_math().function([1, 2, 0, 0]))  # 1² + 2², as m(0) = 0
        5.0
    """
    if variables not in _MATH:
        raise ValueError(f"variables must be one of {list(_MATH)}; got {variables!r}.")
    laws = {f"x{i + 1}": normal(1, 0.02) for i in range(variables)}
    inputs = Inputs({**laws, "z1": grid(0, 2, 20), "z2": grid(0, 5, 50)})
    settings = {"target": _math_target, "weight": 1000}
    return Problem("robustness_math", _math, inputs, {"loss": _MATH[variables]}, settings=settings)


def _math_target(z1: Values, z2: Values) -> Values:
    return 0.1 * (z1 + z2 + 5) ** 2 * np.sin(0.1 * z2)


def _math(x: Points) -> Values:
    variables = columns(x)[:-2]
    (z1, z2) = columns(x)[-2:]
    return np.sum(variables**2, axis=0) + _math_target(z1, z2) * np.prod(variables, axis=0)


def robustness_slider() -> Problem:
    """A slider's position. Its angle spans ±2/180 rad, which gives the published value.

    From [Wei] Paper IV, Section 5.2, Eq. 36.

    Returns:
        A `Problem` with the expected "loss", and the goal's `settings`.

    Example:
        >>> print(uq.problems.robustness_slider().function([15, 35, 0, 0, 0]))  # In line: 15 + 35
        50.0
    """
    axes = {
        "h": grid(14.85, 15.15, 20),
        "theta0": grid(-2 / 180, 2 / 180, 20),
        "t": grid(0, 0.1 * np.pi, 20),
    }
    inputs = Inputs({"L1": normal(15, 0.015), "L2": normal(35, 0.035), **axes})
    settings = {"target": _slider_target, "weight": 1000}
    return Problem("robustness_slider", _slider, inputs, {"loss": 88.0570}, settings=settings)


def _slider_target(offset: Values, angle: Values, t: Values) -> Values:
    return nominal_slider(t)


def _slider(x: Points) -> Values:
    crank, rod, offset, angle, t = columns(x)
    return slider_position(crank, rod, offset, angle + t)


def robustness_cantilever() -> Problem:
    """The von Mises stress, in MPa, of a shaft with a random diameter and a varying torque.

    From [Wei] Paper IV, Section 5.3.

    Returns:
        A `Problem` with the expected "loss", and the goal's `settings`.

    Example:
        >>> tension = uq.problems.robustness_cantilever().function([1000, 0.1, 0, 0, 0])
        >>> print(f"{tension:.4f}")  # 4F / πD², with no torque
        0.1273
    """
    inputs = Inputs(
        {
            "F": normal(1000, 100),
            "D": gaussian_process("x", mean=0.1, std=0.001, correlation_length=1, terms=3),
            "T": gaussian_process("t", mean=200, std=20, correlation_length=2, terms=6),
            "x": grid(0, 1, 20),
            "t": grid(0, 5, 50),
        }
    )
    settings = {"kind": "smaller", "weight": 1000}
    return Problem(
        "robustness_cantilever", _cantilever, inputs, {"loss": 3883.00}, settings=settings
    )


def _cantilever(x: Points) -> Values:
    force, diameter, torque = columns(x)[:3]
    return 1e-6 * np.hypot(4 * force / diameter**2, np.sqrt(3) * 16 * torque / diameter**3) / np.pi


def robustness_accelerator() -> Problem:
    """An electron's speed in m/s, from a random field and a random inflow over space and time.

    From [Wei] Paper IV, Section 5.4.

    Returns:
        A `Problem` with the expected "loss", and the goal's `settings`.

    Example:
        >>> print(uq.problems.robustness_accelerator().function([1, 0, 5e5, 0, 0, 0]))  # No field
        500000.0
    """
    inflow = gaussian_process(
        ("w", "h", "t"), mean=5e5, std=5e4, correlation_length=[0.2, 0.2, 4], terms=20
    )
    inputs = Inputs(
        {
            "L": normal(1, 0.01),
            "E": gaussian_process(("w", "h"), mean=10, correlation_length=0.1, terms=8),
            "V0": inflow,
            **{name: grid(-0.05, 0.05, 10) for name in ("w", "h")},
            "t": grid(0, 10, 20),
        }
    )
    settings = {"target": np.sqrt(10 * _TWICE_CHARGE_PER_MASS + 5e5**2), "weight": 1e-8}
    return Problem(
        "robustness_accelerator", _accelerator, inputs, {"loss": 278.09}, settings=settings
    )


def _accelerator(x: Points) -> Values:
    length, field, inflow = columns(x)[:3]
    return np.sqrt(_TWICE_CHARGE_PER_MASS * field * length + inflow**2)
