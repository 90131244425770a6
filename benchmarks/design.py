"""Robust designs judged on the true simulator, and calls to a minimum beside SMT and egobox."""

import contextlib
import io
import warnings
from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
from report import figure, median_and_worst, print_table, run_parts
from scipy.optimize import minimize
from scipy.special import ndtri
from scipy.stats import qmc

import jaxuq as uq
from jaxuq import problems
from jaxuq.goals.design_space import DesignSpace

CASES = (problems.two_basins, problems.two_bar_truss, problems.stepped_beam)


def true_costs(problem: problems.Problem) -> tuple[DesignSpace, Callable]:
    """The objective and the margins at a design, from 2¹⁴ Sobol points of the simulator."""
    space, goal = (
        DesignSpace.of(problem.inputs, np.random.default_rng(0)),
        uq.goals.RobustDesign(**problem.settings),
    )
    scatter = space.scatter(ndtri(qmc.Sobol(len(space.uncertain), rng=1).random_base2(14)))

    def costs(design: np.ndarray) -> np.ndarray:
        y = problem.function(space.made(space.nominal(design, np.empty(0)), scatter))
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


def robust(seeds: range) -> None:
    def row(problem: problems.Problem) -> list[object]:
        goal, costs, found = uq.goals.RobustDesign(**problem.settings), true_costs(problem)[1], []
        for seed in seeds:
            result = uq.run(
                goal,
                problem.function,
                problem.inputs,
                budget=15 * len(problem.inputs),
                seed=seed,
                progress=False,
            )
            objective, *margins = costs(np.array(list(result.design.values())))
            covered = result.objective.low <= objective <= result.objective.high
            found.append(
                [
                    result.calls,
                    100 * abs(objective / problem.reference["objective"] - 1),
                    -100 * min([0, *margins]),
                    covered,
                ]
            )
        calls, errors, violations, covered = np.transpose(found)
        good = np.sum((errors <= 1) & (violations <= 1))
        figures = map(median_and_worst, (calls, errors, violations + 0))
        return [f"`{problem.name}`", 15 * len(problem.inputs), *figures, good, f"{covered.sum():g}"]

    header = [
        "problem",
        "budget",
        "calls",
        "true objective's gap, %",
        "true violation, %",
        "both within 1 %",
        "covered",
    ]
    print_table(header, (row(make()) for make in CASES))


class Enough(Exception):
    """Ends a library's own loop."""


def jaxuq(
    problem: problems.Problem, function: Callable, x: np.ndarray, limits: np.ndarray, seed: int
) -> None:
    study = uq.Study(uq.goals.Minimum(), problem.inputs, data=(x, problem.function(x)), seed=seed)
    while True:
        point = study.ask().x
        study.tell(point, function(point))


def smt(
    problem: problems.Problem, function: Callable, x: np.ndarray, limits: np.ndarray, seed: int
) -> None:
    from smt.applications import EGO
    from smt.design_space import DesignSpace as Box
    from smt.surrogate_models import KRG

    surrogate = KRG(design_space=Box(limits), print_global=False)
    EGO(
        n_iter=1000, xdoe=x, ydoe=problem.function(x)[:, None], surrogate=surrogate, seed=seed
    ).optimize(function)


def egobox(
    problem: problems.Problem, function: Callable, x: np.ndarray, limits: np.ndarray, seed: int
) -> None:
    import egobox as egx

    y = problem.function(x)[:, None]
    while True:
        point = egx.Egor(limits.tolist()).suggest(x, y, seed=seed + len(x))
        x, y = np.vstack([x, point]), np.vstack([y, function(point)])


def calls_to_reach(
    library: Callable, problem: problems.Problem, tolerance: float, most: int, seed: int
) -> int:
    """From the same first design. One more than `most` means that it was not reached."""
    x = np.asarray(problem.inputs.design(max(2 * len(problem.inputs) + 2, 8), seed))
    limits = np.array(
        [[problem.inputs[name].low, problem.inputs[name].high] for name in problem.inputs]
    )
    best, calls = problem.reference["minimum"], [len(x)]

    def function(points: np.ndarray) -> np.ndarray:
        y = problem.function(points)
        calls[0] += len(y)
        if y.min() <= best + tolerance * abs(best) or calls[0] > most:
            raise Enough
        return y[:, None]

    with (
        contextlib.suppress(Enough),
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        library(problem, function, x, limits, seed)
    return calls[0]


def minima(seeds: range) -> None:
    libraries = (jaxuq, egobox, smt)
    rows = (
        [
            f"`{p.name}`",
            f"{figure(100 * tolerance)} %",
            most,
            *(
                median_and_worst(calls_to_reach(library, p, tolerance, most, s) for s in seeds)
                for library in libraries
            ),
        ]
        for p, tolerance, most in ((problems.branin(), 0.01, 50), (problems.hartmann6(), 0.05, 60))
    )
    print_table(
        ["calls to come near the minimum", "within", "most", *(f.__name__ for f in libraries)], rows
    )


if __name__ == "__main__":
    run_parts(__doc__, references, robust, minima)
