"""Studies of the moments with gradients and without, and SMT's models on the same runs.

Each seed runs a default study without gradients, and then one with them. The second is read when it
has made a third of the first one's calls, and again when it stops.
"""

import contextlib
import io
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from report import capped, is_skipped, median_and_worst, print_table, run_parts, sized

import jaxuq as uq

HELD_OUT = 2048


def borehole_flow(x: Any) -> Any:
    rw, r, tu, hu, tl, hl, length, kw = x
    log_ratio = jnp.log(r / rw)
    resistance = 1 + tu / tl + 2 * length * tu / (log_ratio * rw**2 * kw)
    return 2 * jnp.pi * tu * (hu - hl) / (log_ratio * resistance)


def welch_response(x: Any) -> Any:
    """Of Welch et al. (1992), on [−0.5, 0.5]²⁰."""
    columns = np.array([1, 2, 4, 5, 6, 8, 9, 10, 13, 14, 16, 17, 18])
    slopes = np.array(
        [0.05, 0.08, 1, -0.03, 0.03, -0.09, -0.01, -0.07, -0.04, 0.06, -0.01, -0.03, -5]
    )
    curved = 5 * x[11] / (1 + x[0]) + 5 * (x[3] - x[19]) ** 2 + 40 * x[18] ** 3 + 0.25 * x[12] ** 2
    return curved + slopes @ x[columns]


class Case(NamedTuple):
    inputs: uq.Inputs
    function: Callable[[Any], Any]

    def values(self, x: Any) -> np.ndarray:
        return np.asarray(self.function(np.asarray(x).T))


def errors_of(result: Any, truth: tuple[float, float]) -> list[float]:
    """Calls, the errors in % (the mean's, of the std), and whether each interval holds."""
    pairs = list(zip((result.mean, result.variance), truth, strict=True))
    sizes = np.sqrt(truth[1]), truth[1]
    errors = [
        100 * abs(e.value - true) / size for (e, true), size in zip(pairs, sizes, strict=True)
    ]
    return [result.calls, *errors, *(e.low <= true <= e.high for e, true in pairs)]


def with_gradients(case: Case, seed: int, calls: int) -> tuple[Any, Any]:
    """The result after so many calls, or at the stop if that is sooner; and at the stop."""
    both = compiled(case.function)
    study = uq.Study(uq.goals.Moments(), case.inputs, budget=capped(200), seed=seed, gradients=True)
    early = None
    while not study.done:
        x = study.ask().x
        y, gradient = both(x[0])
        study.tell(x, y, gradients=gradient)
        if study.calls == calls:
            early = study.result()
    return early or study.result(), study.result()


@cache
def compiled(function: Callable[[Any], Any]) -> Any:
    return jax.jit(jax.value_and_grad(function))


def smt_predictions(result: Any, x: np.ndarray) -> dict[str, np.ndarray]:
    """In standardised inputs, which GEKPLS's step and the network's weights both need."""
    from smt.surrogate_models import GEKPLS, GENN

    centre = result.x.mean(axis=0)
    scale = result.x.std(axis=0)
    t = (result.x - centre) / scale
    limits = np.column_stack([t.min(axis=0), t.max(axis=0)])
    peers = {
        f"GEKPLS, {n} components": GEKPLS(
            theta0=[1e-2] * n, n_comp=n, extra_points=n, xlimits=limits, print_global=False
        )
        for n in (2, 4)
    }
    peers["GENN"] = GENN(print_global=False, seed=0, num_iterations=sized(1000, 10))
    predictions = {}
    for name, peer in peers.items():
        peer.set_training_values(t, result.y)
        for column, slopes in enumerate((result.gradients * scale).T):
            peer.set_training_derivatives(t, slopes, column)
        with contextlib.redirect_stdout(io.StringIO()):
            peer.train()
        predictions[name] = peer.predict_values((x - centre) / scale).ravel()
    return predictions


def compare(case: Case, truth: tuple[float, float], seeds: range) -> None:
    x = np.asarray(case.inputs.design(HELD_OUT, seed=1000, method="sobol"))
    y = case.values(x)
    studies: dict[str, list[list[float]]] = {}
    models: dict[str, list[float]] = {}
    for seed in seeds:
        plain = uq.run(
            uq.goals.Moments(),
            case.values,
            case.inputs,
            budget=capped(200),
            seed=seed,
            progress=False,
        )
        early, last = with_gradients(case, seed, sized(plain.calls // 3, plain.calls))
        results = {"none": plain, "at a third of those calls": early, "at its own stop": last}
        for name, result in results.items():
            studies.setdefault(name, []).append(errors_of(result, truth))
        predictions = {"jaxuq": early.model.on_host().predict(x)[0][:, 0]}
        if not is_skipped("smt"):
            predictions |= smt_predictions(early, x)
        for name, mean in predictions.items():
            models.setdefault(name, []).append(100 * np.sqrt(np.mean((mean - y) ** 2)) / y.std())

    def row(name: str, found: np.ndarray) -> list[str]:
        held = (f"{column.sum():.0f} of {len(column)}" for column in found.T[3:])
        return [name, *map(median_and_worst, found.T[:3]), *held]

    print_table(
        [
            "gradients",
            "calls",
            "mean's error, % of std",
            "variance's, %",
            "mean held",
            "variance held",
        ],
        [row(name, np.array(found, float)) for name, found in studies.items()],
    )
    print_table(
        ["model of the runs at a third", "held-out RMSE, % of std"],
        [[name, median_and_worst(errors)] for name, errors in models.items()],
    )


def borehole(seeds: range) -> None:
    problem = uq.problems.borehole()
    truth = problem.reference["mean"], problem.reference["variance"]
    compare(Case(problem.inputs, borehole_flow), truth, seeds)


def welch(seeds: range) -> None:
    inputs = uq.Inputs({f"x{k}": uq.uniform(-0.5, 0.5) for k in range(20)})
    # Its terms share no input, so their variances add. E u² = 1/12, E u⁴ = 1/80, E u⁶ = 1/448.
    linear = np.array([0.05, 0.08, 1, 0.03, 0.03, 0.09, 0.01, 0.07, 0.04, 0.06, 0.01, 0.03])
    ratio = 25 / 12 * 4 / 3
    difference = 25 * (1 / 15 - 1 / 36)
    cubic = 1600 / 448 - 400 / 80 + 25 / 12
    square = (1 / 80 - 1 / 144) / 16
    variance = linear @ linear / 12 + ratio + difference + cubic + square
    compare(Case(inputs, welch_response), (5 / 6 + 1 / 48, variance), seeds)


if __name__ == "__main__":
    run_parts(__doc__, borehole, welch)
