"""Accuracy of lifetimes, worst-case quality losses and evolving densities."""

import time
from collections.abc import Iterator

import numpy as np
from report import capped, figure, median_and_worst, peak_megabytes, print_table, run_parts

import jaxuq as uq
from jaxuq import problems

MOST_CALLS = 80
HEADER = [
    "problem",
    "published calls",
    "error by then, %",
    "calls to stop",
    "error there, %",
    "covered",
    "longest study, s",
]


def study_row(
    label: str, problem: problems.Problem, goal: uq.goals.Goal, published: int, seeds: range
) -> list:
    """Each study runs to its default stop, and is also read after the published number of calls."""
    name = "loss" if "loss" in problem.reference else "mean"
    found = []
    truth = problem.reference[name]
    for seed in seeds:
        start = time.perf_counter()
        early = None
        study = uq.Study(
            goal, problem.inputs, budget=capped(max(40, min(2 * published, MOST_CALLS))), seed=seed
        )
        while not study.done:
            x = study.ask().x
            study.tell(x, problem.function(x))
            early = getattr(study.result(), name) if study.calls == published else early
        last = getattr(study.result(), name)
        errors = [100 * abs(each.value / truth - 1) for each in (early or last, last)]
        found.append(
            [
                errors[0],
                study.calls,
                errors[1],
                last.low <= truth <= last.high,
                time.perf_counter() - start,
            ]
        )
    *figures, covered, seconds = np.transpose(found)
    return [
        label,
        published,
        *map(median_and_worst, figures),
        f"{covered.sum():g}",
        figure(seconds.max()),
    ]


def lifetimes(seeds: range) -> None:
    cases = [
        (problems.damped_cosine_lifetime(), 11),
        (problems.corroded_beam_lifetime(), 23),
        (problems.dome_truss_lifetime(), 56),
    ]
    print_table(
        HEADER,
        (study_row(f"`{p.name}`", p, uq.goals.Lifetime(), calls, seeds) for p, calls in cases),
    )


def loss_cases() -> list[tuple[str, problems.Problem, int]]:
    return [
        ("`robustness_math(2)`", problems.robustness_math(2), 17),
        ("`robustness_slider`", problems.robustness_slider(), 31),
        ("`robustness_cantilever`", problems.robustness_cantilever(), 13),
        ("`robustness_accelerator`", problems.robustness_accelerator(), 40),
        ("`robustness_math(8)`", problems.robustness_math(8), 70),
    ]


def losses(seeds: range) -> None:
    rows = (
        study_row(label, p, uq.goals.QualityLoss(**p.settings), calls, seeds)
        for label, p, calls in loss_cases()
    )
    print_table(HEADER, rows)
    print(f"Peak memory: {figure(peak_megabytes())} MB")


def surrogate_of_the_loss(seeds: range) -> None:
    rows = (
        study_row(label, p, uq.goals.QualityLoss(**p.settings, surrogate_of="loss"), calls, seeds)
        for label, p, calls in loss_cases()[:1]
    )
    print_table(HEADER, rows)


def densities(problem: problems.Problem, budget: int, seed: int, batch: int) -> tuple:
    """K-PDEM on the whole budget, and plain PDEM on as many calls."""
    budget = capped(budget)
    start = time.perf_counter()
    study = uq.Study(uq.goals.Density(), problem.inputs, budget=budget, seed=seed)
    while len(x := study.ask(batch).x):
        study.tell(x, problem.function(x))
    result = study.result()
    seconds = time.perf_counter() - start
    x, probabilities = uq.density.representative_points(problem.inputs, budget, seed)
    return result, uq.density.evolve(problem.function(x), probabilities), seconds


def distributions(seeds: range) -> None:
    def row(
        problem: problems.Problem,
        budget: int,
        batch: int,
        instants: np.ndarray,
        x: np.ndarray,
        truth: np.ndarray,
    ) -> list:
        def at(grid: np.ndarray, cdf: np.ndarray) -> np.ndarray:
            return np.array([np.interp(x, grid, cdf[instant]) for instant in instants])

        found = []
        for seed in seeds:
            ours, plain, seconds = densities(problem, budget, seed, batch)
            errors = [
                np.abs(at(*each) - truth).max()
                for each in ((ours.values, ours.cdf.value), (plain.values, plain.cdf))
            ]
            covered = np.mean(
                (at(ours.values, ours.cdf.low) <= truth) & (truth <= at(ours.values, ours.cdf.high))
            )
            lost = np.abs(ours.pdf.sum(axis=1) * (ours.values[1] - ours.values[0]) - 1).max()
            found.append([*errors, covered, lost, seconds])
        ours, plain, covered, lost, seconds = np.transpose(found)
        figures = figure(100 * covered.mean(), 3), f"{lost.max():.0e}", figure(seconds.max())
        return [
            f"`{problem.name}`",
            budget,
            median_and_worst(ours),
            median_and_worst(plain),
            *figures,
        ]

    def rows() -> Iterator[list]:
        sdof = problems.sdof_free_vibration()
        yield row(sdof, 50, 1, np.array([90, 100, 110]), sdof.reference["x"], sdof.reference["cdf"])
        building = problems.shear_building()
        instants = np.array([150, 250, 350, 450])
        direct = building.function(building.inputs.sample(10**4, seed=99))[:, instants].T
        x = np.linspace(direct.min(), direct.max(), 400)
        yield row(building, 200, 8, instants, x, np.mean(direct[:, None] <= x[:, None], axis=-1))

    header = [
        "problem",
        "calls",
        "largest CDF error",
        "plain PDEM",
        "coverage, %",
        "mass lost",
        "longest study, s",
    ]
    print_table(header, rows())


if __name__ == "__main__":
    run_parts(__doc__, lifetimes, losses, surrogate_of_the_loss, distributions)
