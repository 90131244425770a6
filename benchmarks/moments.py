"""Accuracy of the output mean and variance at the papers' budgets."""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
from report import capped, figure, print_machine, print_table, sized

import jaxuq as uq

# Budget, and the published errors of the mean and the variance.
CASES = {
    "ishigami": (136, "3.2 / 2.2"),
    "nonlinear_oscillator": (36, "0.42 / 1.4"),
    "borehole": (76, "0.38 / 3.1"),
    "composite_beam": (80, "0.011 / 0.28"),
}
METHODS = ["lookahead", "akem", "variance", "sobol"]
MOST_CALLS = capped(220)


def errors(problem: uq.problems.Problem, mean: float, variance: float) -> list[float]:
    found = {"mean": mean, "variance": variance}
    return [100 * abs(float(found[name]) / problem.reference[name] - 1) for name in found]


def adaptive(problem: uq.problems.Problem, method: str, budget: int, seed: int) -> list[float]:
    """The errors at `budget`; for the default, also at half of it and where it stops.

    The stopping rule does not steer the runs, so one study gives both.
    """
    study = uq.Study(uq.goals.Moments(method=method), problem.inputs, seed=seed)
    at_half: list[float] = []
    at_budget = None
    at_stop = None if method == "lookahead" else []
    while at_budget is None or at_stop is None:
        x = study.ask().x
        study.tell(x, problem.function(x))
        if at_stop is None and (study.done or study.calls == MOST_CALLS):
            result = study.result()
            at_stop = [
                study.calls,
                result.converged,
                *errors(problem, result.mean, result.variance),
            ]
        if study.calls == budget // 2 and method == "lookahead":
            result = study.result()
            at_half = errors(problem, result.mean, result.variance)
        if study.calls == budget:
            result = study.result()
            at_budget = errors(problem, result.mean, result.variance)
    return at_budget + at_stop + at_half


def sampling(problem: uq.problems.Problem, budget: int, seed: int) -> list[float]:
    y = problem.function(problem.inputs.design(budget, seed, method="sobol"))
    return errors(problem, y.mean(), y.var(ddof=1))


def pair(values: np.ndarray) -> str:
    median = np.median(values, axis=0)
    worst = values.max(axis=0)
    return f"{figure(median[0])} / {figure(median[1])} ({figure(worst[0])} / {figure(worst[1])})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=sized(10, 1))
    parser.add_argument(
        "--methods", nargs="+", default=sized(METHODS, ["lookahead", "sobol"]), choices=METHODS
    )
    parser.add_argument("--problems", nargs="+", default=list(CASES), choices=CASES)
    options = parser.parse_args()
    uq.enable_x64()
    warnings.simplefilter("ignore", uq.JaxuqWarning)
    seeds = range(options.seeds)
    stops = []

    def rows() -> Iterator[list[object]]:
        for name in options.problems:
            problem = getattr(uq.problems, name)()
            budget, published = CASES[name]
            budget = capped(budget)
            row = [f"`{name}`", budget, published]
            for method in options.methods:
                if method == "sobol":
                    found = np.array([sampling(problem, budget, seed) for seed in seeds])
                else:
                    found = np.array([adaptive(problem, method, budget, seed) for seed in seeds])
                row.append(pair(found[:, :2]))
                if method == "lookahead":
                    calls = f"{np.median(found[:, 2]):g} ({found[:, 2].max():g})"
                    stops.append(
                        [
                            f"`{name}`",
                            calls,
                            f"{found[:, 3].sum():g}",
                            pair(found[:, 4:6]),
                            pair(found[:, 6:]),
                        ]
                    )
            yield row

    print_machine()
    print(f"Relative error of mean / variance in %: median (worst) of {options.seeds} seeds.")
    print_table(["problem", "calls", "published", *options.methods], rows())
    print_table(
        [
            "default method",
            "calls to stop",
            f"converged within {MOST_CALLS}",
            "error there",
            "error at half the budget",
        ],
        stops,
    )


if __name__ == "__main__":
    main()
