"""Random responses of the kinds that engineers meet, for studies of the moments.

The published problems are too few to tell a coverage of 95 % from one of 85 %, and those that are
held out may decide nothing. These are made from a seed, so there can be any number.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from outside_problems import MOMENT_BUDGET, SOBOL_ERROR, Case, named, sampled_moments

import jaxuq as uq

Function = Callable[[np.ndarray], np.ndarray]
COUNT = 30
DIMENSIONS = (2, 3, 4, 6, 8)
# The coefficient of variation of each input that is lognormal.
SCATTER = 0.15


def weights(rng: np.random.Generator, dim: int, count: int) -> np.ndarray:
    """Unit columns, in which each input matters less than the one before."""
    columns = rng.normal(size=(dim, count)) / np.arange(1, dim + 1)[:, None]
    return columns / np.linalg.norm(columns, axis=0)


# Each takes inputs with a mean of zero and a variance of one.


def springs(rng: np.random.Generator, dim: int) -> Function:
    """Two products of powers, in series."""
    powers = 2.5 * weights(rng, dim, 2)
    return lambda z: 1 / np.exp(np.log1p(SCATTER * z) @ powers).sum(axis=1)


def waves(rng: np.random.Generator, dim: int) -> Function:
    along = weights(rng, dim, 3) * rng.uniform(0.4, 1.2, 3)
    phases = rng.uniform(0, 2 * np.pi, 3)
    return lambda z: 2 + np.sin(z @ along + phases).sum(axis=1)


def stress(rng: np.random.Generator, dim: int) -> Function:
    """The norm of two loads, over a section."""
    along = weights(rng, dim, 3)
    return lambda z: np.hypot(3 + z @ along[:, 0], 1 + z @ along[:, 1]) / (8 + z @ along[:, 2])


def resonance(rng: np.random.Generator, dim: int) -> Function:
    along = weights(rng, dim, 2)
    centre = rng.uniform(0.6, 0.8)

    def amplitude(z: np.ndarray) -> np.ndarray:
        ratio = centre * np.exp(0.1 * z @ along[:, 0])
        return (10 + z @ along[:, 1]) / np.hypot(1 - ratio**2, 0.4 * ratio)

    return amplitude


def saturation(rng: np.random.Generator, dim: int) -> Function:
    along = weights(rng, dim, 2)
    return lambda z: 3 + np.tanh(0.8 * z @ along[:, 0] + 0.3) + 0.3 * z @ along[:, 1]


def bell(rng: np.random.Generator, dim: int) -> Function:
    """Its logarithm is a full quadratic."""
    root = (np.eye(dim) + 0.3 * rng.normal(size=(dim, dim))) / dim**0.25
    centre = rng.uniform(-0.5, 0.5, dim)
    return lambda z: np.exp(-np.sum(((z - centre) @ root) ** 2, axis=1) / 2)


KINDS = (springs, waves, stress, resonance, saturation, bell)


def moment_case(name: str, function: Function, inputs: uq.Inputs, rtol: float = 0.01) -> Case:
    truth = partial(sampled_moments, function, inputs)
    return Case(name, uq.goals.Moments(rtol), function, inputs, MOMENT_BUDGET, truth, SOBOL_ERROR)


def response(index: int) -> Case:
    """The inputs are lognormal in 3 and 6 dimensions, and else uniform."""
    dim = DIMENSIONS[index % len(DIMENSIONS)]
    kind = KINDS[index % len(KINDS)]
    function = kind(np.random.default_rng([2027, index]), dim)
    reach = SCATTER * 3**0.5
    law = uq.lognormal(mean=1.0, std=SCATTER) if dim % 3 == 0 else uq.uniform(1 - reach, 1 + reach)
    return moment_case(kind.__name__, lambda x: function((x - 1) / SCATTER), named([law] * dim))


def cheap_model(case: Case) -> Function:
    """As of a coarse mesh: a tenth too low, and off by a wave with a twentieth of the spread."""
    spread = case.function(np.asarray(case.inputs.design(256))).std()
    along = weights(np.random.default_rng(2028), len(case.inputs), 1)[:, 0] / 2

    def error(x: np.ndarray) -> np.ndarray:
        return spread / 7 * np.sin((x - 1) / SCATTER @ along + 0.5)

    return lambda x: 0.9 * case.function(x) + error(x)


def shell() -> Case:
    """A steep rise at one radius, so that runs near the centre are not like the rest."""

    def function(x: np.ndarray) -> np.ndarray:
        radius = np.linalg.norm(x, axis=1)
        return 2 * np.tanh(8 * (radius - 1.85)) + radius

    return moment_case("shell", function, named([uq.uniform(0, 1)] * 10), rtol=0.05)


def response_cases() -> dict[str, Callable[[], Case]]:
    names = (f"{KINDS[index % len(KINDS)].__name__}_{index}" for index in range(COUNT))
    return {name: partial(response, index) for index, name in enumerate(names)} | {"shell": shell}
