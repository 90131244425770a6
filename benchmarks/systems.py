"""Random series and parallel systems, whose failure probabilities are found by brute force."""

from collections.abc import Callable
from functools import partial

import numpy as np
from outside_problems import Case, named, standard
from scipy import optimize, special, stats

import jaxuq as uq

COUNT = 60
BUDGET = 120
DIMENSIONS = (2, 3, 4, 5, 6, 8, 10)
LARGEST_UNIT_RATIO = 100


def unit_rows(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def system(index: int) -> Case:
    """Every third system is parallel, and every second has curved modes."""
    rng = np.random.default_rng([2026, index])
    dim = DIMENSIONS[index % len(DIMENSIONS)]
    modes = rng.integers(2, 5)
    is_parallel = index % 3 == 2
    directions = unit_rows(rng.normal(size=(modes, dim)))
    distances = rng.uniform(2.5, 3.5, modes)
    if is_parallel:  # Modes that face away from each other would never fail together.
        directions = unit_rows(directions + 1.2 * unit_rows(rng.normal(size=dim)))
        distances -= 1.3
    across = rng.normal(size=(modes, dim))
    across = unit_rows(across - np.sum(across * directions, axis=1, keepdims=True) * directions)
    curvatures = rng.uniform(-0.08, 0.15, modes) * (index % 2)
    units = LARGEST_UNIT_RATIO ** rng.uniform(0, 1, modes)

    def margins(u: np.ndarray) -> np.ndarray:
        return distances - u @ directions.T + curvatures * (u @ across.T) ** 2

    def function(u: np.ndarray) -> np.ndarray:
        return (np.max if is_parallel else np.min)(units * margins(u), axis=-1)

    def truth() -> dict[str, float]:
        centres = directions * distances[:, None]
        if is_parallel:
            limits = {"type": "ineq", "fun": lambda u: -margins(u)}
            centres = optimize.minimize(lambda u: u @ u, centres.sum(0), constraints=limits).x[None]
        return {"probability": importance_sample(function, centres)}

    name = f"{'parallel' if is_parallel else 'series'} {index}"
    goal = uq.goals.FailureProbability()
    return Case(name, goal, function, named(standard(dim)), BUDGET, truth)


def importance_sample(function: Callable[[np.ndarray], np.ndarray], centres: np.ndarray) -> float:
    """From unit normals about the design points and about the origin."""
    centres = np.vstack([centres, 0 * centres[0]])
    normal = special.ndtri(stats.qmc.Sobol(centres.shape[1], rng=0).random_base2(19) + 2.0**-31)
    total = 0.0
    for centre in centres:
        u = centre + normal
        ratios = np.exp(u @ centres.T - np.sum(centres**2, axis=1) / 2)
        total += np.mean((function(u) <= 0) / ratios.sum(axis=1))
    return float(total)


def system_cases() -> dict[str, Callable[[], Case]]:
    return {str(index): partial(system, index) for index in range(COUNT)}
