"""Whether the default study's intervals hold, and its accuracy beside sparse polynomial chaos."""

import argparse
import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from functions import cases
from report import capped, figure, is_skipped, print_machine, print_table, sized

import jaxuq as uq

RTOL = uq.goals.Moments().rtol


def chaos_moments(inputs: uq.Inputs, x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    if is_skipped("openturns"):
        return np.nan, np.nan
    from chaos import sparse_chaos

    return sparse_chaos(inputs, x, y)


def study(index: int, seeds: int) -> dict[str, np.ndarray]:
    """Per seed. Errors and half-widths are relative, for the mean and then the variance."""
    uq.enable_x64()
    warnings.simplefilter("ignore", uq.JaxuqWarning)
    case = cases()[index]
    rows = []
    truth = np.array(case.truth())
    for seed in range(seeds):
        simulator = case.simulator(seed)
        noise = "fit" if case.noise else None
        result = uq.run(
            uq.goals.Moments(),
            lambda x, simulator=simulator: simulator(x[None]),
            case.inputs,
            budget=capped(case.budget),
            noise=noise,
            seed=seed,
            progress=False,
        )
        value, low, high = np.array(
            [[e.value, e.low, e.high] for e in (result.mean, result.variance)]
        ).T
        x = np.asarray(case.inputs.design(result.calls, seed))
        rows.append(
            {
                "calls": result.calls,
                "converged": result.converged,
                "error": np.abs(value / truth - 1),
                "half_width": (high - low) / 2 / np.abs(truth),
                "covered": (low <= truth) & (truth <= high),
                "chaos": np.abs(chaos_moments(case.inputs, x, simulator(x)) / truth - 1),
            }
        )
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def both(values: np.ndarray) -> str:
    return " / ".join(map(figure, values))


def width_ratio(found: dict[str, np.ndarray]) -> np.ndarray:
    return np.median(found["half_width"], axis=0) / np.median(found["error"], axis=0)


def right_stops(results: list[dict[str, np.ndarray]]) -> str:
    errors = np.concatenate([found["error"][found["converged"]] for found in results])
    return f"{np.sum(errors.max(axis=1) <= RTOL)} of {len(errors)}"


def summary(label: str, results: list[dict[str, np.ndarray]]) -> list[str]:
    coverage = np.array([100 * found["covered"].mean(axis=0) for found in results])
    wins = [np.all(np.median(r["error"], axis=0) <= np.median(r["chaos"], axis=0)) for r in results]
    ratio = np.median([width_ratio(found) for found in results], axis=0)
    cells = [
        " / ".join(figure(c, 3) for c in coverage.mean(axis=0)),
        both(coverage.min(axis=0)),
        both(ratio),
    ]
    return [label, *cells, right_stops(results), f"{sum(wins)} of {len(wins)}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=sized(20, 1))
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    uq.enable_x64()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    known = cases()[: sized(None, 1)]
    results = []

    def row(found: dict[str, np.ndarray]) -> list[str]:
        case = known[len(results)]
        results.append(found)
        error = 100 * found["error"]
        return [
            f"`{case.name}`" + " †" * case.held_out,
            f"{case.kind}, {len(case.inputs)}",
            f"{np.median(found['calls']):g} of {case.budget}",
            f"{both(np.median(error, axis=0))} ({both(error.max(axis=0))})",
            both(100 * np.median(found["chaos"], axis=0)),
            both(100 * found["covered"].mean(axis=0)),
            both(width_ratio(found)),
            right_stops([found]),
        ]

    print_machine()
    print(f"Mean / variance over {options.seeds} seeds. † took no part in choosing the defaults.")
    shared = ["half-width / error", "converged within rtol"]
    header = [
        "function",
        "kind, inputs",
        "calls",
        "error, % (worst)",
        "chaos error, %",
        "coverage, %",
    ]
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        studies = pool.map(partial(study, seeds=options.seeds), range(len(known)))
        print_table([*header, *shared], map(row, studies))
    groups = {
        "used for the defaults": [
            r for r, case in zip(results, known, strict=True) if not case.held_out
        ],
        "held out": [r for r, case in zip(results, known, strict=True) if case.held_out],
        "all": results,
    }
    header = ["functions", "coverage, %", "least coverage, %", *shared, "no worse than chaos"]
    print_table(header, (summary(label, group) for label, group in groups.items()))


if __name__ == "__main__":
    main()
