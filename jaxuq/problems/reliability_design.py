"""Problems of design under constraints on reliability, on the lifetime and on the quality loss.

Use `goals.RobustDesign(**problem.settings)`. The references come from sampling the simulator
itself, by `benchmarks/reliability_design.py`.
"""

from functools import partial

import numpy as np
from jaxtyping import Array

from jaxuq.design.statistics import DesignMoments
from jaxuq.distributions.families import gumbel, lognormal, normal, weibull
from jaxuq.inputs.designs import design_variable
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.ranges import grid
from jaxuq.problems.lifetime import corroded_beam_lifetime
from jaxuq.problems.problem import Points, Problem, Values, columns
from jaxuq.problems.structures import slider_position
from jaxuq.tracing import host_only


def _index_margin(output: int, target: float, m: DesignMoments) -> Array:
    return m.reliability_index[output] - target


def _each_index(names: list[str], target: float) -> dict[str, partial[Array]]:
    return {name: partial(_index_margin, output, target) for output, name in enumerate(names)}


def youn_choi() -> Problem:
    """Youn and Choi's example: the least a + b at which three margins each have an index of 3.

    Returns:
        A `Problem` with the least "objective", and the objective and constraints in `settings`.

    Example:
        >>> print(uq.problems.youn_choi().function([5, 4]).round(2))
        [4.   0.54 0.29]
    """
    inputs = Inputs({name: design_variable(1.5, 9, std=0.3) for name in ("a", "b")})
    settings = {"objective": _sum, "constraints": _YOUN_CHOI}
    return Problem("youn_choi", _youn_choi, inputs, {"objective": 6.7289}, settings=settings)


_YOUN_CHOI = _each_index(["g1", "g2", "g3"], 3.0)


def _sum(m: DesignMoments) -> Array:
    return m.design["a"] + m.design["b"]


def _youn_choi(x: Points) -> Values:
    a, b = columns(x)
    second = (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120
    return np.stack([a**2 * b / 20, second, 80 / (a**2 + 8 * b + 5)], axis=-1) - 1


def bracket() -> Problem:
    """The least mass, in kg, of a bracket whose beam must not yield nor its strut buckle: β ≥ 2.

    It is UQLab's example, with eight random inputs of four families. The sizes are in cm. Each
    margin is the logarithm of the capacity over the demand.

    Returns:
        A `Problem` with the least "objective", and the objective and constraints in `settings`.

    Example:
        >>> print(uq.problems.bracket().function([6, 10, 25, 100, 200, 225, 0, 5]).round(2))
        [0.34 0.69]
    """
    sizes = {name: design_variable(5, 30, cov=0.05) for name in ("strut", "beam", "depth")}
    noise = {
        "load": gumbel(mean=100, cov=0.15),
        "modulus": gumbel(mean=200, cov=0.08),
        "strength": lognormal(mean=225, cov=0.08),
        "density": weibull(mean=7860, cov=0.1),
        "length": normal(5, 0.25),
    }
    settings = {"objective": _bracket_mass, "constraints": _BRACKET}
    return Problem(
        "bracket", _bracket, Inputs(sizes | noise), {"objective": 1390.49}, settings=settings
    )


_BRACKET = _each_index(["yield", "buckling"], 2.0)


def _bracket_mass(m: DesignMoments) -> Array:
    width = 4 * np.sqrt(3) / 9 * m.design["strut"] + m.design["beam"]
    return 7860 * 5 * 1e-4 * m.design["depth"] * width


def _bracket(x: Points) -> Values:
    strut, beam, depth = columns(x)[:3] / 100
    load, modulus, strength, density, length = columns(x)[3:]
    weight = 9.81 * density * beam * depth * length
    stress = 6 * (1e3 * load * length / 3 + weight * length / 18) / (beam * depth**2)
    # The strut meets the wall at 60°.
    strut_length = 2 * length / (3 * np.sin(np.pi / 3))
    critical = np.pi**2 * 1e9 * modulus * depth * strut**3 / (12 * strut_length**2)
    force = (1.5e3 * load + 0.75 * weight) / np.cos(np.pi / 3)
    return np.log(np.stack([1e6 * strength / stress, critical / force], axis=-1))


@host_only(instead="a problem with constant arguments")
def tubular_column(failure_cost: float = 1e9) -> Problem:
    """A steel tube's cost plus its expected cost of failure, with β ≥ 4 in each of three modes.

    After Enevoldsen and Sørensen. It yields, or buckles locally or globally, and any of those
    is a failure. The diameter and the wall are in m, and the margins in MN.

    Args:
        failure_cost: the published 10⁹, which leaves the constraints inactive, or 0.

    Returns:
        A `Problem` with the least "objective", and the objective and constraints in `settings`.

    Example:
        >>> margins = uq.problems.tubular_column().function([1, 0.01, 10, 2.1e5, 650, 0.54, 0.49])
        >>> print(f"{margins[0]:.2f}")  # 6.5 π − 10
        10.42
    """
    if failure_cost not in _COLUMN_COSTS:
        raise ValueError(f"failure_cost must be 1e9 or 0; got {failure_cost!r}.")
    inputs = Inputs(
        {
            "diameter": design_variable(1, 3),
            "wall": design_variable(0.004, 0.015),
            "load": normal(10, 2),
            "modulus": normal(2.1e5, 1.05e4),
            "strength": normal(650, 32.5),
            "knock_down": normal(0.54, 0.0864),
            "imperfection": normal(0.49, 0.049),
        }
    )
    settings = {"objective": _cost_and_risk if failure_cost else _steel, "constraints": _COLUMN}
    reference = {"objective": _COLUMN_COSTS[failure_cost]}
    return Problem("tubular_column", _column, inputs, reference, settings=settings)


# The least cost, for each cost of failure.
_COLUMN_COSTS = {1e9: 24096.0, 0: 20548.5}
_COLUMN = _each_index(["yield", "local_buckling", "global_buckling"], 4.0)


def _steel(m: DesignMoments) -> Array:
    return 2e4 * 25 * np.pi * m.design["diameter"] * m.design["wall"]


def _cost_and_risk(m: DesignMoments) -> Array:
    return _steel(m) + 1e9 * m.series().failure_probability


def _column(x: Points) -> Values:
    diameter, wall, load, modulus, strength, knock_down, imperfection = columns(x)
    elastic = 2 * modulus * wall / (diameter * np.sqrt(3 * (1 - 0.3**2)))
    reduced = np.maximum(knock_down, 1e-9) / np.sqrt(1 + 0.005 * diameter / wall) * elastic
    local = 1.5 - np.sqrt(np.clip(strength / reduced, 0.5, 2) / 2)
    slenderness = 25 / (0.35 * np.pi * diameter) * np.sqrt(strength / modulus)
    gamma = (slenderness**2 + imperfection * (slenderness - 0.2) + 0.8) / (2 * slenderness**2)
    overall = gamma - np.sqrt(np.maximum(gamma**2 - 1 / slenderness**2, 0))
    squash = strength * np.pi * diameter * wall
    return np.stack([squash, local * squash, overall * squash], axis=-1) - load[..., None]


def corroded_beam_design() -> Problem:
    """The least section, in cm², of a corroding beam that lasts 12 years on average.

    It is the beam of `corroded_beam_lifetime`, which here also fails if it bends sideways under
    a wind load. Both margins are in N m.

    Returns:
        A `Problem` with the least "objective", and the objective and constraints in `settings`.

    Example:
        >>> list(uq.problems.corroded_beam_design().inputs)
        ['a0', 'b0', 'strength', 'q', 'F', 't', 'wind']
    """
    given = corroded_beam_lifetime().inputs
    sizes = {
        "a0": design_variable(0.05, 0.2, cov=0.01),
        "b0": design_variable(0.04, 0.08, cov=0.01),
    }
    inputs = Inputs(
        {name: given[name] for name in given} | sizes | {"wind": gumbel(mean=3000, cov=0.2)}
    )
    settings = {"objective": _section, "constraints": {"lifetime": _twelve_years}}
    return Problem(
        "corroded_beam_design", _two_bendings, inputs, {"objective": 48.1728}, settings=settings
    )


def _section(m: DesignMoments) -> Array:
    return 1e4 * m.design["a0"] * m.design["b0"]


def _twelve_years(m: DesignMoments) -> Array:
    return m.lifetime() - 12


def _two_bendings(x: Points) -> Values:
    width, depth, strength, line_load, force, t, wind = columns(x)
    capacity = strength * width * depth * np.exp(-0.06 * t) / 4
    moment = force * 5 / 4 + (line_load + 78500 * width * depth) * 5**2 / 8
    return np.stack([capacity * depth - moment, capacity * width - wind * 5**2 / 8], axis=-1)


def slider_design() -> Problem:
    """The shortest crank and rod whose slider follows a wanted motion, within a quality loss of 3.

    The loss is over two characteristics: the slider's position against its target, and the sine
    of the rod's angle, of which less is better.

    Returns:
        A `Problem` with the least "objective", and the objective and constraints in `settings`.

    Example:
        >>> print(uq.problems.slider_design().function([15, 35, 0, 0]))  # In line: 15 + 35
        [50.  0.]
    """
    inputs = Inputs(
        {
            "crank": design_variable(8, 20, std=0.15),
            "rod": design_variable(30, 45, std=0.35),
            "offset": normal(5, 0.5),
            "angle": grid(0, np.pi / 2, 30),
        }
    )
    settings = {"objective": _slider_cost, "constraints": {"loss": _small_loss}}
    return Problem("slider_design", _slider, inputs, {"objective": 62.1385}, settings=settings)


def _slider_cost(m: DesignMoments) -> Array:
    return 2 * m.design["crank"] + m.design["rod"]


def _wanted_position(angle: Values) -> Values:
    return slider_position(np.array(15.0), np.array(35.0), np.array(5.0), angle)


def _small_loss(m: DesignMoments) -> Array:
    loss = m.quality_loss(
        kind=["nominal", "smaller"], target=[_wanted_position, None], weight=[1, 4]
    )
    return 3 - loss


def _slider(x: Points) -> Values:
    crank, rod, offset, angle = columns(x)
    sine = (offset + crank * np.sin(angle)) / rod
    return np.stack([slider_position(crank, rod, offset, angle), sine], axis=-1)
