"""The true costs of robust designs, and their optima by brute force."""

from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
from report import print_table, run_parts
from scipy.optimize import minimize
from scipy.special import ndtri
from scipy.stats import qmc

import jaxuq as uq
from jaxuq import problems
from jaxuq.design.space import DesignSpace

CASES = (problems.two_basins, problems.two_bar_truss, problems.stepped_beam)


def true_costs(problem: problems.Problem) -> tuple[DesignSpace, Callable]:
    """The objective and the margins at a design, from 2¹⁴ Sobol points of the simulator."""
    space = DesignSpace.of(problem.inputs, np.random.default_rng(0))
    goal = uq.goals.RobustDesign(**problem.settings)
    names = list(space.named(space.low))
    u = ndtri(qmc.Sobol(len(problem.inputs), rng=1).random_base2(14))

    def costs(design: np.ndarray) -> np.ndarray:
        laws = {n: problem.inputs[n].law(value) for n, value in zip(names, design, strict=True)}
        y = problem.function(problem.inputs.replace(laws).from_normal(u))
        m = SimpleNamespace(mean=y.mean(axis=0), std=y.std(axis=0))
        return np.array([f(m) for f in (goal.objective, *dict(goal.constraints).values())])

    return space, costs


def brute_force(problem: problems.Problem) -> np.ndarray:
    space, costs = true_costs(problem)

    def at(unit: np.ndarray) -> np.ndarray:
        return costs(space.low + unit * (space.high - space.low))

    margins = [{"type": "ineq", "fun": lambda u: at(u)[1:]}] * ("constraints" in problem.settings)
    found = [
        minimize(
            lambda u: at(u)[0],
            start,
            method="SLSQP",
            bounds=[(0, 1)] * len(start),
            constraints=margins,
            tol=1e-9,
        )
        for start in qmc.Sobol(len(space.low), rng=0).random_base2(3)
    ]
    return space.low + min((f for f in found if f.success), key=lambda f: f.fun).x * (
        space.high - space.low
    )


def references(seeds: range) -> None:
    rows = (
        [p.name, (best := brute_force(p)), true_costs(p)[1](best).tolist()]
        for p in (make() for make in CASES)
    )
    print_table(["problem", "design", "objective and margins"], rows)


if __name__ == "__main__":
    run_parts(__doc__, references)
