"""Fitting and scoring beside eight peers, on the borehole function, each in its own process."""

import argparse
import os
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from peers import LIBRARIES
from report import (
    emit,
    figure,
    in_fresh_process,
    once,
    peak_megabytes,
    print_machine,
    print_table,
    seconds,
)

SIZES = (100, 400)
LIMIT = 45  # Seconds for one library at one size.
TARGETS = {
    ("predict", 100): 5,
    ("predict", 400): 3,
    ("select", 400): 20,
    ("fit", 100): 3,
    ("fit", 400): 3,
}


def write_data(folder: Path) -> None:
    """Standardised borehole data, with the logarithm of the lognormal input."""
    import jaxuq as uq

    uq.enable_x64()
    problem = uq.problems.borehole()
    sets = {str(n): np.array(problem.inputs.design(n)) for n in SIZES}
    sets["pool"] = np.array(problem.inputs.sample(10**6, seed=1))
    values = {name: problem.function(x) for name, x in sets.items()}
    for x in sets.values():
        x[:, 1] = np.log(x[:, 1])
    for name, x in sets.items():
        np.save(folder / f"x{name}.npy", (x - sets["pool"].mean(0)) / sets["pool"].std(0))
        np.save(
            folder / f"y{name}.npy", (values[name] - values["pool"].mean()) / values["pool"].std()
        )


def measure(name: str, size: str, folder: str) -> None:
    warnings.simplefilter("ignore")
    os.environ["JAX_ENABLE_X64"] = "1"
    x, y, pool, truth = (
        np.load(f"{folder}/{part}.npy") for part in (f"x{size}", f"y{size}", "xpool", "ypool")
    )
    fit, fitted = LIBRARIES[name], []
    first = once(lambda: fitted.append(fit(x, y)) or fitted[0](pool[:2048]))
    predict = fitted[0]
    threshold = np.quantile(truth, 0.9)
    error = np.sqrt(np.mean((predict(pool[:2048])[0] - truth[:2048]) ** 2))
    emit(first=first, error=error)

    if name == "jaxuq":
        import jaxuq as uq

        select = partial(uq.select, predict.model, pool, uq.criteria.U(threshold))
        work = partial(predict, pool[: 10**5])
        work(), select()
        emit(
            predict=seconds(work, 3),
            select=seconds(select, 3),
            exhaustive=once(partial(select, prune=False)),
        )
    else:
        # Chunks of a pool are independent, so a peer's time for a part of it is scaled up.
        def per_point(chunk: int) -> float:
            def smallest_u() -> None:
                mean, std = predict(pool[:chunk])
                np.argmin(np.abs(mean - threshold) / std)

            smallest_u()
            return seconds(smallest_u, 0.4) / chunk

        best = per_point(512)
        best = min([best, *(per_point(chunk) for chunk in (2048, 8192) if best * chunk < 0.4)])
        emit(predict=best * 10**5, select=best * 10**6)
    emit(memory=peak_megabytes(), fit=first)
    if first < LIMIT / 3 or name in ("jaxuq", "GPJax"):
        emit(fit=seconds(lambda: fit(x, y)))


def matrix_product_rate() -> float:
    a = np.random.default_rng(0).normal(size=(1000, 1000))
    return 2e9 / seconds(lambda: a @ a)


def comparison(results: dict[str, dict[str, Any]], work: str, size: int) -> list[str]:
    ours = results["jaxuq"]
    peers = {name: r for name, r in results.items() if name != "jaxuq" and work in r}

    def against(eligible: Callable[[dict[str, Any]], bool]) -> str:
        times = {name: r[work] for name, r in peers.items() if eligible(r)}
        name = min(times, key=times.__getitem__, default=None)
        return "none" if name is None else f"{figure(times[name] / ours[work])}× {name}"

    accurate = against(lambda r: r["error"] <= 1.25 * ours["error"])
    row = [f"{work}, {size} runs", figure(ours[work]), accurate, against(lambda _: True)]
    return [*row, f"{TARGETS[work, size]}×"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--libraries", nargs="+", default=list(LIBRARIES), choices=LIBRARIES)
    parser.add_argument("--worker", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        return measure(*options.worker)

    print_machine()
    columns = {
        "error": "held-out RMSE / std",
        "fit": "fit, s",
        "predict": "10⁵ means and stds, s",
        "select": "smallest U of 10⁶, s",
        "first": "import, first fit and prediction, s",
        "memory": "peak MB",
    }
    results: dict[int, dict[str, dict[str, Any]]] = {size: {} for size in SIZES}
    with tempfile.TemporaryDirectory() as folder:
        write_data(Path(folder))

        def row(name: str, size: int) -> list[str]:
            limit = LIMIT * (2 if name in ("jaxuq", "GPJax") else 1)
            found = results[size][name] = in_fresh_process(
                __file__, name, size, folder, limit=limit
            )
            return [
                name,
                *(figure(found[key]) if key in found else f"over {limit} s" for key in columns),
            ]

        for size in SIZES:
            print_table(
                [f"{size} runs", *columns.values()], (row(name, size) for name in options.libraries)
            )
    header = [
        "work",
        "jaxuq, s",
        "against the fastest peer as accurate",
        "against the fastest peer",
        "target",
    ]
    print_table(header, (comparison(results[size], work, size) for work, size in TARGETS))
    rate = matrix_product_rate()
    for size in SIZES:
        share = 10**6 * size**2 / results[size]["jaxuq"]["exhaustive"] / rate
        print(
            f"\nExhaustive scoring, {size} runs: n² operations per point at {share:.0%} of the",
            end=" ",
        )
        print(f"float64 matrix-product rate ({rate / 1e9:.0f} GFLOP/s).")
    return None


if __name__ == "__main__":
    main()
