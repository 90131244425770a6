"""Problems that ask for a probability of failure, which is g ≤ 0."""

from dataclasses import replace

import numpy as np

from jaxuq.distributions.families import normal
from jaxuq.inputs.joint import Inputs
from jaxuq.problems.moments import nonlinear_oscillator
from jaxuq.problems.problem import Points, Problem, Values, columns
from jaxuq.tracing import host_only

# The probability of failure at each mean force.
_RARE = {0.6: 9.13098e-6, 0.45: 1.51444e-8}


def four_branch() -> Problem:
    """A series system with four failure regions, in two standard normals. By quadrature.

    Returns:
        A `Problem` with the "probability" of failure.

    Example:
        >>> print(uq.problems.four_branch().function([0, 0]))  # The nearest failure is 3σ away
        3.0
    """
    return Problem("four_branch", _four_branch, _standard_plane(), {"probability": 4.45733e-3})


def _four_branch(x: Points) -> Values:
    x1, x2 = columns(x)
    curved = 3 + 0.1 * (x1 - x2) ** 2 - np.abs(x1 + x2) / np.sqrt(2)
    return np.minimum(curved, 6 / np.sqrt(2) - np.abs(x1 - x2))


def rastrigin() -> Problem:
    """10 − Σ (xᵢ² − 5 cos 2πxᵢ): many scattered failure regions. By a product grid.

    Returns:
        A `Problem` with the "probability" of failure.

    Example:
        >>> print(uq.problems.rastrigin().function([0, 0]))  # 10 + 2 × 5
        20.0
    """
    return Problem("rastrigin", _rastrigin, _standard_plane(), {"probability": 7.298e-2})


def _rastrigin(x: Points) -> Values:
    return 10 - np.sum(columns(x) ** 2 - 5 * np.cos(2 * np.pi * columns(x)), axis=0)


def _standard_plane() -> Inputs:
    return Inputs({"x1": normal(0, 1), "x2": normal(0, 1)})


@host_only(instead="a problem with constant arguments")
def rare_oscillator(force: float = 0.6) -> Problem:
    """`nonlinear_oscillator` under a weaker pulse. By quadrature.

    Args:
        force: the pulse's mean, 0.6 or 0.45.

    Returns:
        A `Problem` with the "probability" of failure.

    Example:
        >>> print(f"{uq.problems.rare_oscillator(0.45).reference['probability']:.1e}")
        1.5e-08
    """
    if force not in _RARE:
        raise ValueError(f"force must be one of {list(_RARE)}; got {force!r}.")
    problem = nonlinear_oscillator()
    inputs = problem.inputs.replace({"F1": normal(force, force / 6)})
    return replace(
        problem, name="rare_oscillator", inputs=inputs, reference={"probability": _RARE[force]}
    )
