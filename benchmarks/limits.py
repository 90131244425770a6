"""Time and memory at scale, and from a cold start. Each case runs in its own process."""

import argparse
import inspect
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from report import (
    TINY,
    emit,
    figure,
    in_fresh_process,
    once,
    peak_megabytes,
    print_machine,
    print_table,
    sized,
)

BARE_IMPORT = "import jax, equinox, numpyro, optax, scipy.stats"
DEMO = "import sys, jaxuq.cli.main as cli; sys.argv = ['jaxuq', 'demo']; cli.main()"
FIRST_ANSWER = """
import jaxuq as uq
uq.enable_x64()
problem = uq.problems.borehole()
x = problem.inputs.design(60)
model = uq.fit(x, problem.function(x), inputs=problem.inputs)
float(uq.moments(model, problem.inputs).mean)
"""


def borehole_fit(runs: int) -> tuple[Any, Any]:
    """The default model of so many runs, and its inputs."""
    import jaxuq as uq

    problem = uq.problems.borehole()
    x = problem.inputs.design(runs)
    return uq.fit(x, problem.function(x), inputs=problem.inputs), problem.inputs


def pool(size: str) -> None:
    import jaxuq as uq

    model, inputs = borehole_fit(40)
    criterion = uq.criteria.U(140.0)
    select = partial(uq.select, model, criterion=criterion, prune=False)
    select(uq.Pool(inputs, 10))
    emit(time=once(lambda: select(uq.Pool(inputs, float(size)))), memory=peak_megabytes())


def large_fit(kernel: str) -> None:
    import jaxuq as uq

    inputs = uq.Inputs({f"x{k}": uq.uniform(0, 1) for k in range(sized(20, 8))})
    x = np.asarray(inputs.design(sized(2000, 40)))
    rates = 1 / np.arange(1, len(inputs) + 1)
    models = []
    fit = once(lambda: models.append(uq.fit(x, np.exp(x @ rates), kernel=kernel)))
    moments = once(lambda: models.append(float(uq.moments(models[0], inputs).mean)))
    error = abs(models[1] / np.prod(np.expm1(rates) / rates) - 1)
    emit(fit=fit, moments=moments, memory=peak_megabytes(), error=error)


def large_calibrated_fit(transform: str) -> None:
    import jaxuq as uq

    problem = uq.problems.borehole()
    inputs = problem.inputs
    x = np.asarray(inputs.design(sized(2000, 20)))
    found = []
    options = {"method": "auto", "transform": None if transform == "None" else transform}
    fit = once(lambda: found.append(uq.fit(x, problem.function(x), inputs=inputs, **options)))
    moments = once(lambda: found.append(uq.moment_intervals(found[0], inputs)))
    indices = once(lambda: uq.sobol_intervals(found[0], inputs))
    error = abs(found[1].variance.value / problem.reference["variance"] - 1)
    emit(fit=fit, moments=moments, indices=indices, memory=peak_megabytes(), error=error)


def round_off(runs: str) -> None:
    """How far a prediction among many points is from that of the point alone, in its std."""
    model, inputs = borehole_fit(int(runs))
    new = np.asarray(inputs.sample(2000))
    together = model.predict(new)
    alone = [model.predict(point[None]) for point in new]
    mean = np.concatenate([each.mean for each in alone])
    std = np.concatenate([each.std for each in alone])
    emit(
        mean=float(np.max(np.abs(together.mean - mean) / std)),
        std=float(np.max(np.abs(together.std - std) / std)),
    )


def single_precision(runs: str) -> None:
    """The error of the variance when nothing but the kernel values is rounded to float32."""
    import jax

    model, inputs = borehole_fit(int(runs))
    new = inputs.sample(2000)
    output = jax.tree.map(lambda leaf: leaf[0], model.mixture.outputs)
    features = np.asarray(output.posterior.features(output.x.standardise(new)))
    exact, rounded = (
        1 - output.posterior.explained_diagonal(values)
        for values in (features, features.astype(np.float32).astype(float))
    )
    emit(error=float(np.median(np.abs(rounded / exact - 1))))


def cold_start() -> Iterator[list[str]]:
    def time_of(program: str, **settings: str) -> float:
        command = [sys.executable, "-c", program]
        run = partial(subprocess.run, check=True, stdout=subprocess.DEVNULL)
        return once(lambda: run(command, env=os.environ | settings))

    def turn() -> dict[str, float]:
        with tempfile.TemporaryDirectory() as folder:
            cache = {
                "JAX_COMPILATION_CACHE_DIR": folder,
                "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            }
            times = {"importing JAX and the other dependencies": time_of(BARE_IMPORT)}
            if not TINY:
                times["importing jaxuq"] = time_of("import jaxuq")
                times["a first fit and its moments"] = time_of(FIRST_ANSWER, **cache)
                times["the same, with that code cached"] = time_of(FIRST_ANSWER, **cache)
                times["`jaxuq demo`"] = time_of(DEMO, XDG_CACHE_HOME=folder)
                times["the same, on its second start"] = time_of(DEMO, XDG_CACHE_HOME=folder)
            return times

    turns = [turn() for _ in range(sized(5, 1))]
    for label in turns[0]:
        yield [label, figure(np.median([times[label] for times in turns]))]


CASES = {
    "pool": (pool, ["1e5", "1e6", "1e7", "1e8"], {"time": "s", "memory": "peak MB"}),
    "large_fit": (
        large_fit,
        ["squared_exponential"],
        {
            "fit": "fit, s",
            "moments": "moments, s",
            "memory": "peak MB",
            "error": "error of the mean",
        },
    ),
    "large_calibrated_fit": (
        large_calibrated_fit,
        ["default", "None"],
        {
            "fit": "fit, s",
            "moments": "moments, s",
            "indices": "Sobol indices, s",
            "memory": "peak MB",
            "error": "error of the variance",
        },
    ),
    "round_off": (
        round_off,
        sized(["100", "400"], ["40"]),
        {"mean": "difference of the mean", "std": "of the std"},
    ),
    "single_precision": (
        single_precision,
        sized(["100", "400"], ["40"]),
        {"error": "relative error of the variance"},
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=[*CASES, "cold_start"])
    parser.add_argument("--worker", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        os.environ["JAX_ENABLE_X64"] = "1"
        CASES[options.worker[0]][0](options.worker[1])
        return
    print_machine()
    for name in options.cases:
        if name == "cold_start":
            print_table(["from a cold process", "s"], cold_start(), name)
            continue
        _, values, columns = CASES[name]
        found = ((value, in_fresh_process(__file__, name, value)) for value in values)
        rows = ([value, *(figure(figures[key]) for key in columns)] for value, figures in found)
        (varied,) = inspect.signature(CASES[name][0]).parameters
        print_table([varied, *columns.values()], rows, name)


if __name__ == "__main__":
    main()
