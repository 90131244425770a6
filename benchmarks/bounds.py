"""Accuracy of the bounds under interval and fuzzy inputs, and what a cheap model saves."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from report import capped, figure, median_and_worst, print_table, run_parts, sized

import jaxuq as uq

BOUNDS = ("mean_lower", "mean_upper", "variance_lower", "variance_upper")
HEADER = ["cheap + costly calls", "error of the mean, %", "of the variance, %", "coverage, %"]


def bound_study(
    problem: uq.problems.Problem,
    cheap: Callable | None,
    seed: int,
    budget: int | None = None,
    most: Sequence[float] = (np.inf, np.inf),
    batch_size: int = 1,
) -> list[float]:
    """At a cost ratio of 10. Once a level has had its `most` calls, the other runs its points."""
    functions = [problem.function] if cheap is None else [cheap, problem.function]
    costs = [1, 10][-len(functions) :]
    calls = np.zeros(2)
    budget = sized(budget, 4)
    study = uq.Study(uq.goals.MomentBounds(), problem.inputs, costs=costs, budget=budget, seed=seed)
    while np.any(calls < most) and len(batch := study.ask(batch_size)):
        study.cancel(batch.x, batch.fidelity)
        for x, wanted in zip(batch.x, batch.fidelity, strict=True):
            level = wanted if calls[wanted] < most[wanted] else 1 - wanted
            study.tell(x, functions[level](x), level)
            calls[level + (cheap is None)] += 1
    result = study.result()
    errors = []
    covered = []
    at = np.isin(result.alphas, problem.reference["alphas"])
    for name in BOUNDS:
        found = getattr(result, name)
        truth = problem.reference[name]
        errors.append(100 * np.abs(found.value[at] / truth - 1).max())
        covered.append((found.low[at] <= truth) & (truth <= found.high[at]))
    return [*calls, max(errors[:2]), max(errors[2:]), 100 * np.mean(covered)]


def summary(found: Sequence[Sequence[float]]) -> list[str]:
    cheap, costly, mean, variance, coverage = np.transpose(found)
    calls = f"{np.median(cheap):g} + {np.median(costly):g}"
    return [calls, median_and_worst(mean), median_and_worst(variance), figure(coverage.mean(), 3)]


def published(seeds: range) -> None:
    cases = [
        (uq.problems.hybrid_math(), (58, 24), "58 + 32: 0.36 / 0.44"),
        (uq.problems.roof_truss(), (78, 25), "78 + 49: 0.12 / 0.19"),
    ]
    rows = (
        [f"`{p.name}`", paper, *summary([bound_study(p, p.cheap, s, most=most) for s in seeds])]
        for p, most, paper in cases
    )
    print_table(["problem", "published", *HEADER], rows)


def unrelated(x: np.ndarray) -> float:
    return np.cos(x[0] + 2 * x[1]) + x[2] * x[3]


def savings(seeds: range) -> None:
    problem = uq.problems.hybrid_math()
    cases = [("none", None, 22), ("the paper's", problem.cheap, 22), ("useless", unrelated, 22)]
    rows = (
        [label, budget, *summary([bound_study(problem, cheap, s, budget) for s in seeds])]
        for label, cheap, budget in [*cases, ("none", None, 36)]
    )
    print_table(["cheap model", "budget", *HEADER], rows)


def frame(seeds: range) -> None:
    problem = uq.problems.ten_storey_frame()
    rows = (
        [label, *summary([bound_study(problem, cheap, s, 28, batch_size=4) for s in seeds])]
        for label, cheap in (("bilinear elements", problem.cheap), ("none", None))
    )
    print_table(["cheap model", *HEADER], rows)


def envelopes(seeds: range) -> None:
    def errors(quantity: str, budget: int, seed: int) -> Iterator[float]:
        problem = uq.problems.lunar_sheath(quantity)
        study = uq.Study(uq.goals.Envelope(), problem.inputs, budget=capped(budget), seed=seed)
        truth = problem.reference
        while len(x := study.ask().x):
            study.tell(x, problem.function(x))
        result = study.result()
        at = truth["positions"]
        pairs = [(result.lower, truth["lower"]), (result.upper, truth["upper"])]
        size = truth["upper"].max() - truth["lower"].min()
        yield 100 * max(np.abs(found.value[at] - true).max() for found, true in pairs) / size
        yield 100 * np.mean(
            [(f.low[at] - 1e-6 <= true) & (true <= f.high[at] + 1e-6) for f, true in pairs]
        )
        if quantity == "field":
            heights = [
                [
                    uq.problems.levitation_height(problem.positions, e.value, w)
                    for e in (result.upper, result.lower)
                ]
                for w in truth["weight_per_charge"]
            ]
            yield np.abs(heights - truth["levitation"]).max()

    def row(quantity: str, budget: int) -> list[object]:
        error, coverage, *dust = np.transpose([list(errors(quantity, budget, s)) for s in seeds])
        heights = median_and_worst(dust[0]) if dust else ""
        return [quantity, budget, median_and_worst(error), figure(coverage.mean(), 3), heights]

    header = ["solves", "error, % of the range", "coverage, %", "error of the dust's heights, m"]
    print_table(
        ["`lunar_sheath`", *header], (row(*case) for case in (("potential", 21), ("field", 23)))
    )


if __name__ == "__main__":
    run_parts(__doc__, published, envelopes, savings, frame)
