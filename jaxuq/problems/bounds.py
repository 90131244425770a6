"""Problems that ask for bounds of the moments, each with a cheap second model."""

import numpy as np

from jaxuq.distributions.families import normal, truncated_normal
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.ranges import fuzzy, interval
from jaxuq.problems.problem import Points, Problem, Values, as_numpy, columns


def bounds_reference(mean: list[list[float]], variance: list[list[float]]) -> dict[str, np.ndarray]:
    """From [lower, upper] at α = 0, 0.5 and 1."""
    names = "mean_lower", "mean_upper", "variance_lower", "variance_upper"
    bounds = dict(zip(names, [*np.transpose(mean), *np.transpose(variance)], strict=True))
    return {"alphas": np.array([0, 0.5, 1]), **bounds}


def within_three_stds(mean: float, std: float) -> object:
    return truncated_normal(mean, std, low=mean - 3 * std, high=mean + 3 * std)


def hybrid_math() -> Problem:
    """sin 2.5x₁ − (x₁z + 4)(x₂ − 1) / 20 + y, with y an interval and z fuzzy. By Gauss–Hermite.

    From [Hybrid] Section 4.1, Eq. 59.

    Returns:
        A `Problem` with a `cheap` model, and the bounds of both moments at three α-cuts.

    Example:
        >>> print(uq.problems.hybrid_math().function([0, 3, 2, 2]))  # 0 − 4 × 2 / 20 + 2
        1.6
    """
    inputs = Inputs(
        {"x1": normal(1.5, 1), "x2": normal(2.5, 1), "y": interval(2, 2.5), "z": fuzzy(1.5, 2, 2.5)}
    )
    reference = bounds_reference(
        [[1.393637348, 2.006137348], [1.421762348, 1.978012348], [1.449887348, 1.949887348]],
        [[0.6355859437, 0.734105767], [0.6576377745, 0.7068976862], [0.6814083553, 0.6814083553]],
    )
    return Problem("hybrid_math", _hybrid_math, inputs, reference, cheap=_cheap_hybrid_math)


def _hybrid_math(x: Points, damping: float = 1.0) -> Values:
    x1, x2, y, z = columns(x)
    return np.sin(2.5 * x1) - (damping * x1 * z + 4) * (damping * x2 - 1) / 20 + damping * y


def _cheap_hybrid_math(x: Points) -> Values:
    return _hybrid_math(x, 0.9)


def roof_truss() -> Problem:
    """The sag of a steel and concrete roof truss, in m. References by tensor Gauss.

    From [Hybrid] Section 4.2, Eq. 60.

    Returns:
        A `Problem` with a `cheap` model, and the bounds of both moments at three α-cuts.

    Example:
        >>> print(f"{uq.problems.roof_truss().function([2, 1, 1, 1, 1, 1]):.2f}")  # 3.81 + 1.13
        4.94
    """
    inputs = Inputs(
        {
            "q": within_three_stds(20000, 1600),
            "l": within_three_stds(12, 0.24),
            "Es": within_three_stds(1.2e11, 8.4e9),
            "Ec": within_three_stds(3e10, 2.4e9),
            "As": interval(9.2e-4, 9.6e-4),
            "Ac": fuzzy(0.032, 0.034, 0.036),
        }
    )
    reference = bounds_reference(
        [
            [0.01931302976, 0.02056964589],
            [0.01945915001, 0.02039529787],
            [0.01961386556, 0.02023120561],
        ],
        [
            [4.072961928e-6, 4.59724622e-6],
            [4.126983067e-6, 4.52872283e-6],
            [4.184847386e-6, 4.465024251e-6],
        ],
    )
    return Problem("roof_truss", _roof_truss, inputs, reference, cheap=_cheap_roof_truss)


def _roof_truss(x: Points) -> Values:
    load, span, e_steel, e_concrete, steel, concrete = columns(x)
    return load * span**2 / 2 * (3.81 / (concrete * e_concrete) + 1.13 / (steel * e_steel))


def _cheap_roof_truss(x: Points) -> Values:
    return _roof_truss(as_numpy(x) + np.array([0, 1, 1e7, 1e7, 0, 0]))
