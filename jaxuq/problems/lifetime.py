"""Problems of the mean time to failure, from [Wei] Paper II.

`reference["mean"]` has the true crossing, and `reference["mean_on_grid"]` the first failed instant.
"""

import numpy as np

from jaxuq.distributions.families import lognormal, normal, uniform
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.processes import gaussian_process
from jaxuq.inputs.ranges import grid
from jaxuq.problems.over_time import dome_margin
from jaxuq.problems.problem import Points, Problem, Values, columns


def damped_cosine_lifetime() -> Problem:
    """exp(−0.05t) cos(0.25t + x), whose lifetime is 2π − 4x. The references are exact.

    From [Wei] Paper II, Section 6.1, Eq. 24.

    Returns:
        A `Problem` with the lifetime's "mean" and "mean_on_grid".

    Example:
        >>> print(f"{uq.problems.damped_cosine_lifetime().reference['mean']:.3f}")  # 2π − 2
        4.283
    """
    inputs = Inputs({"x": uniform(0, 1), "t": grid(0, 40)})
    reference = {"mean": 2 * np.pi - 2, "mean_on_grid": 4.485617237}
    return Problem("damped_cosine_lifetime", _damped_cosine, inputs, reference)


def _damped_cosine(x: Points) -> Values:
    phase, t = columns(x)
    return np.exp(-0.05 * t) * np.cos(0.25 * t + phase)


def corroded_beam_lifetime() -> Problem:
    """A corroding steel beam under a varying load, in years, with the paper's misprints mended.

    From [Wei] Paper II, Section 6.2.

    Returns:
        A `Problem` with the lifetime's "mean" and "mean_on_grid".

    Example:
        >>> list(uq.problems.corroded_beam_lifetime().inputs)
        ['a0', 'b0', 'strength', 'q', 'F', 't']
    """
    inputs = Inputs(
        {
            "a0": normal(0.2, 0.002),
            "b0": normal(0.04, 0.0004),
            "strength": normal(2.4e8, 2.4e6),
            "q": normal(450, 50),
            "F": gaussian_process("t", mean=5000, std=500, correlation_length=5, terms=6),
            "t": grid(0, 20),
        }
    )
    reference = {"mean": 11.5542, "mean_on_grid": 11.6551}
    return Problem("corroded_beam_lifetime", _corroded_beam, inputs, reference)


def _corroded_beam(x: Points) -> Values:
    width, depth, strength, line_load, force, t = columns(x)
    moment = force * 5 / 4 + (line_load + 78500 * width * depth) * 5**2 / 8
    return strength * width * depth**2 * np.exp(-0.06 * t) / 4 - moment


def dome_truss_lifetime() -> Problem:
    """The dome of `dome_truss_reliability` under five varying loads, one growing, in years.

    From [Wei] Paper II, Section 6.3.

    Returns:
        A `Problem` with the lifetime's "mean" and "mean_on_grid".

    Example:
        >>> print(uq.problems.dome_truss_lifetime().function([25000, 0, 0, 0, 0, 0, 0]))  # No load
        1.3
    """
    means = [lambda t: 50 * np.exp(0.02 * t), 50, 50, 50, 50]
    loads = {
        f"F{node}": gaussian_process("t", mean=mean, correlation_length=5, terms=6)  # type: ignore[arg-type]
        for node, mean in enumerate(means, start=1)
    }
    inputs = Inputs({"E": lognormal(mean=25000, std=25), **loads, "t": grid(0, 10)})
    return Problem(
        "dome_truss_lifetime", dome_margin, inputs, {"mean": 4.68298, "mean_on_grid": 4.73346}
    )
