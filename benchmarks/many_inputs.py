"""Friedman's function of 5 inputs hidden among 40, from 100 calls at default settings."""

import argparse

import numpy as np
from functions import Case, cube, friedman
from report import capped, figure, print_machine, print_table, sized

import jaxuq as uq

INPUTS = sized(40, 8)
ACTIVE = sized([3, 11, 17, 28, 36], [0, 2, 3, 5, 7])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=sized(10, 1))
    seeds = parser.parse_args().seeds
    uq.enable_x64()
    _, variance = Case("friedman", "smooth", cube(5), friedman, 100).truth()
    inputs = cube(INPUTS)
    errors = []
    right = 0
    for seed in range(seeds):
        result = uq.run(
            uq.goals.Moments(),
            lambda x: friedman(x[ACTIVE]),
            inputs,
            budget=capped(100),
            seed=seed,
            progress=False,
        )
        errors.append(100 * abs(result.variance.value / variance - 1))
        right += np.flatnonzero(uq.sobol(result.model, inputs).total > 0.01).tolist() == ACTIVE
    print_machine()
    print_table(
        [
            "error of the variance, %",
            "worst",
            "exactly the active inputs have a total index over 0.01",
        ],
        [[figure(np.median(errors)), figure(max(errors)), f"{right} of {seeds}"]],
    )


if __name__ == "__main__":
    main()
