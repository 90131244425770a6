"""Studies that each meet one hazard, for the rules that the usual studies seldom call on.

They run only when they are asked for, as `rules.py` does.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import bands
import numpy as np
from outside_problems import Case, failure_case, from_uqtestfuns, greatest, named, standard
from responses import moment_case, response_cases
from scipy import stats
from trials import Check, Problem, Trial, of_rows, outside, quantile, sampled

import jaxuq as uq
from jaxuq import goals

# The points at which a pointwise band is judged.
BAND_POINTS = 512
# A study is cut short at so many runs for each input, and a few more.
RUNS_PER_INPUT = 4
# Responses that a polynomial follows near the centre alone.
BOUNDED = {
    "saturation": lambda x: np.tanh(1.5 * x),
    "wave": lambda x: np.sin(2 * x + 1),
    "resonance": lambda x: 1 / (1 + x**2),
}


def square(dim: int) -> uq.Inputs:
    return named([uq.uniform(-1, 1)] * dim)


def with_band(function: Callable, inputs: uq.Inputs, count: int) -> Trial:
    """A model of so many space-filling runs, judged by its pointwise band."""

    def judge(result: uq.Result) -> Iterator[Check]:
        x = np.asarray(inputs.sample(BAND_POINTS))
        prediction = result.model.predict(x)
        mean = np.asarray(prediction.mean)
        reach = result.model.coverage_factor * np.asarray(prediction.std)
        y = function(x)
        yield Check("band", uq.Estimate(mean, mean - reach, mean + reach), y, y.std())

    return Trial(goals.Moments(), of_rows(function), inputs, count, judge, {"first_design": count})


def cut_short(make: Callable[[], Case]) -> Trial:
    trial = outside(make)
    return trial._replace(budget=RUNS_PER_INPUT * (len(trial.inputs) + 1))


def fewest_runs(make: Callable[[], Case]) -> Trial:
    return outside(make)._replace(budget=3)


def on_factorial(levels: int) -> Trial:
    def function(x: np.ndarray) -> np.ndarray:
        return x[:, 0] ** 2 + x[:, 1] + np.sin(np.pi * x[:, 1]) / 2

    x = np.array(list(itertools.product(np.linspace(-1, 1, levels), repeat=2)))
    inputs = square(2)
    judge = sampled(function, inputs)
    return Trial(goals.Moments(), of_rows(function), inputs, 0, judge, {"data": (x, function(x))})


def indices() -> Trial:
    """Of a product, whose third factor is too fast for the runs to follow."""
    sizes = np.array([1.0, 0.5, 0.3])
    frequencies = np.pi * np.array([1, 1, 6])
    parts = sizes**2 / 2
    whole = np.prod(1 + parts) - 1

    def judge(result: uq.Result) -> Iterator[Check]:
        found = uq.sobol_intervals(result.model, result.inputs)
        yield Check("first", found.first, parts / whole, 1.0)
        yield Check("total", found.total, (1 + whole) * parts / (1 + parts) / whole, 1.0)

    function = of_rows(lambda x: np.prod(1 + sizes * np.sin(frequencies * x), axis=1))
    return Trial(goals.Moments(), function, square(3), 30, judge, {"first_design": 30})


def kinked_density() -> Trial:
    """The sum of two uniform inputs has a triangular density."""

    def judge(result: uq.Result) -> Iterator[Check]:
        y = np.array([-1.99, 0.0, 1.99])
        found = uq.output_distribution(result.model, result.inputs, y).pdf
        yield Check("pdf", found, (2 - np.abs(y)) / 4, 0.5)

    return Trial(goals.Moments(), np.sum, square(2), 20, judge)


def failure(g: Callable, dim: int, probability: float, budget: int = 60) -> Trial:
    case = partial(failure_case, "", g, standard(dim), probability)
    return outside(case)._replace(budget=budget)


def moments(function: Callable, dim: int) -> Trial:
    return outside(partial(moment_case, "", function, named(standard(dim))))._replace(budget=60)


def bounded_response(response: Callable) -> Trial:
    """A model of 30 space-filling runs, of which none lies far out in a normal input."""
    trial = moments(lambda x: response(x[:, 0]) + 0.3 * x[:, 1] + 0.1 * x[:, 1] * x[:, 2], 3)
    return trial._replace(budget=30, options={"first_design": 30})


def of_hazards() -> Iterator[Problem]:
    tail = stats.norm.sf
    trials: dict[str, Callable[[], Trial]] = {
        "factorial_2": partial(on_factorial, 2),
        "factorial_3": partial(on_factorial, 3),
        "indices": indices,
        "kinked_density": kinked_density,
        # The tail lies along a narrow ridge, of which so few runs see only a part.
        "ridge_quantile": lambda: quantile(*from_uqtestfuns("McLainS5", None), 0.98, 20),
        # The simulator crashes where a second mode would have failed.
        "crash": partial(
            failure,
            lambda a, b: np.where(b > 2.5, np.nan, 2.5 - a),
            2,
            1 - (1 - tail(2.5)) ** 2,
            30,
        ),
        "step": partial(failure, lambda a, b: np.where(a > 3, -1.0, 1.0), 2, tail(3), 30),
        "shallow_parallel": partial(
            failure, lambda a, b, c: greatest(2 - a, -0.01 * (0.5 + b)), 3, tail(2) * tail(-0.5)
        ),
        "steep_series": partial(
            failure, lambda a, b, c: np.minimum(3 - a, 50 * (3 - b)), 3, 1 - (1 - tail(3)) ** 2
        ),
        "stop_in_tail": partial(moments, lambda x: x[:, 0] + 8 * np.maximum(x[:, 1] - 2.3, 0), 2),
    }
    for name, response in BOUNDED.items():
        trials[name] = partial(bounded_response, response)
    for name, function in bands.FUNCTIONS.items():
        trials[f"band_{name.replace(' ', '_')}"] = partial(with_band, function, square(18), 30)
    for name, make in response_cases().items():
        trials[f"short_{name}"] = partial(cut_short, make)
        trials[f"fewest_{name}"] = partial(fewest_runs, make)
    yield from (Problem("hazards", name, make, ()) for name, make in trials.items())
