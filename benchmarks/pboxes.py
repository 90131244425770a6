"""Bounds of a failure probability and of the moments, over inputs that are only partly known."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
from pbox_problems import FAILURES, MOMENTS
from report import capped, median_and_worst, print_table, run_parts
from trials import Trial

import jaxuq as uq


def table(cases: Mapping[str, Callable[[], Trial]], seeds: range) -> None:
    """A study's error is that of its worst bound."""

    def rows() -> Iterator[list[object]]:
        for name, make in cases.items():
            goal, simulator, inputs, budget, judge, _ = make()
            results = [
                uq.run(goal, simulator, inputs, budget=capped(budget), seed=seed, progress=False)
                for seed in seeds
            ]
            errors = []
            held = []
            for result in results:
                errors.append(0.0)
                for _, found, truth, size, slack in judge(result):
                    unit = abs(truth) if size is None else size
                    errors[-1] = max(errors[-1], 100 * abs(found.value - truth) / unit)
                    held.append(found.low - slack * unit <= truth <= found.high + slack * unit)
            calls = median_and_worst(result.calls for result in results)
            converged = sum(result.converged for result in results)
            yield [
                name,
                calls,
                converged,
                median_and_worst(errors),
                f"{np.sum(held)} of {len(held)}",
            ]

    print_table(["problem", "calls", "converged", "error, %", "intervals that hold"], rows())


def failure(seeds: range) -> None:
    table(FAILURES, seeds)


def moments(seeds: range) -> None:
    table(MOMENTS, seeds)


if __name__ == "__main__":
    run_parts(__doc__, failure, moments)
