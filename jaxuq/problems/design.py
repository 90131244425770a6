"""Problems of robust design and of minimisation.

For the first kind use `goals.RobustDesign(**problem.settings)`. Their references come from
Sobol sampling of the simulator itself, by `benchmarks/design.py`.
"""

import numpy as np
from jaxtyping import Array

from jaxuq.design.statistics import DesignMoments
from jaxuq.distributions.families import normal, uniform
from jaxuq.inputs.designs import design_variable
from jaxuq.inputs.joint import Inputs
from jaxuq.problems.problem import Points, Problem, Values, as_numpy, columns


def two_basins() -> Problem:
    """A deep, narrow well that tolerances spoil, beside a shallower, wide one that they do not.

    Returns:
        A `Problem` with the least robust "objective".

    Example:
        >>> print(f"{uq.problems.two_basins().function([0.7, 0.65, 1]):.2f}")  # Wide well: 2 − 1
        1.00
    """
    variables = {name: design_variable(0, 1, std=0.05) for name in ("x1", "x2")}
    inputs = Inputs({**variables, "load": normal(1, 0.03)})
    return Problem("two_basins", _two_basins, inputs, {"objective": 1.16006})


def _two_basins(x: Points) -> Values:
    x1, x2, load = columns(x)
    narrow = np.exp(-((x1 - 0.2) ** 2 + (x2 - 0.25) ** 2) / (2 * 0.12**2))
    wide = np.exp(-((x1 - 0.7) ** 2 + (x2 - 0.65) ** 2) / (2 * 0.28**2))
    return load * (2 - 1.2 * narrow - wide)


def two_bar_truss() -> Problem:
    """The least volume, in litres, of two tubes that must neither yield nor buckle by 3 stds.

    The outputs are the volume, and the stress over the strength and over the buckling stress.

    Returns:
        A `Problem` with the least "objective", and the constraints in `settings`.

    Example:
        >>> outputs = uq.problems.two_bar_truss().function([40, 1000, 750, 2.5, 150e3, 210e3])
        >>> print(f"{outputs[0]:.3f}")  # Two tubes of 100π mm² and 1,250 mm
        0.785
    """
    inputs = Inputs(
        {
            "diameter": design_variable(20, 80, std=1),
            "height": design_variable(200, 1000, std=5),
            "half_span": normal(750, 5),
            "wall": normal(2.5, 0.1),
            "force": normal(150e3, 7.5e3),
            "modulus": normal(210e3, 10e3),
        }
    )
    settings = {"objective": _volume, "constraints": {"yield": _yield, "buckling": _buckling}}
    return Problem(
        "two_bar_truss", _two_bar_truss, inputs, {"objective": 0.681446}, settings=settings
    )


def _two_bar_truss(x: Points) -> Values:
    diameter, height, half_span, wall, force, modulus = columns(x)
    length = np.hypot(half_span, height)
    area = np.pi * diameter * wall
    stress = force * length / (2 * area * height)
    critical = np.pi**2 * modulus * (wall**2 + diameter**2) / (8 * length**2)
    return np.stack([2e-6 * area * length, stress / 400, stress / critical], axis=-1)


def _volume(m: DesignMoments) -> Array:
    return m.mean[0]


def _yield(m: DesignMoments) -> Array:
    return 1 - m.mean[1] - 3 * m.std[1]


def _buckling(m: DesignMoments) -> Array:
    return 1 - m.mean[2] - 3 * m.std[2]


def stepped_beam() -> Problem:
    """A cantilever of five square segments: its mass in kg plus its tip's sag in mm. 10 inputs.

    Returns:
        A `Problem` with the least robust "objective".

    Example:
        >>> unloaded = [50, 50, 50, 50, 50, 0, 0, 2000, 210e3, 7.85e-6]
        >>> print(f"{uq.problems.stepped_beam().function(unloaded):.2f}")  # 5 litres of steel
        39.25
    """
    sides = {f"side{i + 1}": design_variable(30, 80, std=1) for i in range(5)}
    noise = {
        "force": normal(2000, 200),
        "line_load": uniform(0.5, 1.5),
        "length": normal(2000, 20),
        "modulus": normal(210e3, 10e3),
        "density": normal(7.85e-6, 1e-7),
    }
    return Problem("stepped_beam", _stepped_beam, Inputs(sides | noise), {"objective": 85.9193})


def _stepped_beam(x: Points) -> Values:
    *sides, force, line_load, length, modulus, density = columns(x)
    sag = mass = 0 * force
    for i, side in enumerate(sides):
        far = length * (5 - i) / 5
        near = length * (4 - i) / 5
        work = force * (far**3 - near**3) / 3 + line_load * (far**4 - near**4) / 8
        sag = sag + 12 * work / (modulus * side**4)
        mass = mass + density * side**2 * length / 5
    return mass + sag


def branin() -> Problem:
    """Branin's function, with three equal minima.

    Returns:
        A `Problem` with the "minimum".

    Example:
        >>> print(f"{uq.problems.branin().function([np.pi, 2.275]):.4f}")  # 5 / 4π
        0.3979
    """
    inputs = Inputs({"x1": design_variable(-5, 10), "x2": design_variable(0, 15)})
    return Problem("branin", _branin, inputs, {"minimum": 5 / (4 * np.pi)})


def _branin(x: Points) -> Values:
    x1, x2 = columns(x)
    valley = x2 - 5.1 * x1**2 / (4 * np.pi**2) + 5 * x1 / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x1) + 10


def hartmann6() -> Problem:
    """Hartmann's function of six variables. Its second-best minimum is 3.6 % higher.

    Returns:
        A `Problem` with the "minimum".

    Example:
        >>> best = [0.2017, 0.15, 0.4769, 0.2753, 0.3117, 0.6573]
        >>> print(f"{uq.problems.hartmann6().function(best):.3f}")
        -3.322
    """
    inputs = Inputs({f"x{i + 1}": design_variable(0, 1) for i in range(6)})
    return Problem("hartmann6", _hartmann6, inputs, {"minimum": -3.32237})


def _hartmann6(x: Points) -> Values:
    sharpness = [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
    centres = [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
    gaps = as_numpy(x)[..., None, :] - 1e-4 * np.array(centres)
    return -np.exp(-np.sum(np.array(sharpness) * gaps**2, axis=-1)) @ np.array([1, 1.2, 3, 3.2])
