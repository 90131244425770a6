"""Whether "converged" means right: default studies of problems that others set, and of systems."""

from collections.abc import Callable, Iterator
from itertools import groupby
from typing import NamedTuple

import jax
import numpy as np
import outside_problems
from outside_problems import Case
from report import capped, figure, median_and_worst, print_table, run_parts
from systems import system_cases

import jaxuq as uq

Cases = dict[str, Callable[[], Case]]


class Outcome(NamedTuple):
    """Of one quantity in one study. The error and the half-width are relative to the truth."""

    quantity: str
    calls: int
    converged: bool
    held: bool
    error: float
    half_width: float


def study(case: Case, truth: dict[str, float], seed: int) -> Iterator[Outcome]:
    result = uq.run(
        case.goal,
        lambda x: case.function(x[None]),
        case.inputs,
        budget=capped(case.budget),
        seed=seed,
        progress=False,
    )
    # A mean near zero is judged as the goal judges it.
    least = {"mean": np.sqrt(truth.get("variance", 0)) / 4}
    for quantity, value in truth.items():
        found = getattr(result, quantity)
        size = max(abs(value), least.get(quantity, 0))
        slack = case.truth_error * size
        yield Outcome(
            quantity,
            result.calls,
            result.converged,
            found.low - slack <= value <= found.high + slack,
            abs(found.value - value) / size,
            (found.high - found.low) / 2 / size,
        )


def count(chosen: list[bool]) -> str:
    return f"{sum(chosen)} of {len(chosen)}"


def report(cases: Cases, seeds: range) -> None:
    """A row for each problem, with the figures of its last quantity, and then the totals."""
    outcomes: list[Outcome] = []

    def rows() -> Iterator[list[object]]:
        made = sorted((make() for make in cases.values()), key=lambda case: len(case.inputs))
        for _, alike in groupby(made, key=lambda case: len(case.inputs)):
            yield from map(row, alike)
            jax.clear_caches()  # Each number of inputs compiles programs of its own.

    def row(case: Case) -> list[object]:
        truth = case.truth()
        own = [outcome for seed in seeds for outcome in study(case, truth, seed)]
        outcomes.extend(own)
        last = [each for each in own if each.quantity == own[-1].quantity]
        return [
            f"`{case.name}`",
            len(case.inputs),
            figure(np.median([each.calls for each in last]), 4),
            sum(each.converged for each in last),
            median_and_worst(100 * each.error for each in last),
            figure(100 * np.median([each.half_width for each in last])),
            " / ".join(str(sum(o.held for o in own if o.quantity == name)) for name in truth),
        ]

    def total(quantity: str) -> list[object]:
        own = [each for each in outcomes if each.quantity == quantity]
        stops = [each for each in own if each.converged]
        return [
            quantity,
            count([each.held for each in own]),
            count([each.held for each in stops]),
            figure(100 * max((each.error for each in stops), default=0)),
        ]

    header = ["problem", "inputs", "calls", "converged", "error, %", "half-width, %", "held"]
    print_table(header, rows())
    header = ["quantity", "held", "held when converged", "worst converged error, %"]
    print_table(header, map(total, dict.fromkeys(each.quantity for each in outcomes)))


def systems(seeds: range) -> None:
    """One seed each: the systems are random already."""
    report(system_cases(), seeds[:1])


def moments(seeds: range) -> None:
    report(outside_problems.moment_cases(), seeds)


def failure(seeds: range) -> None:
    report(outside_problems.failure_cases(), seeds)


def held_out_moments(seeds: range) -> None:
    report(outside_problems.held_out_moment_cases(), seeds[:1])


def held_out_failure(seeds: range) -> None:
    report(outside_problems.held_out_failure_cases(), seeds[:1])


if __name__ == "__main__":
    run_parts(__doc__, systems, moments, failure, held_out_moments, held_out_failure)
