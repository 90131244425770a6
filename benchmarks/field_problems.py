"""Simulators that return fields, and their maps by brute force."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from report import sized
from trials import Check, Problem, Trial, of_rows

import jaxuq as uq

# Sobol points behind the true maps, which they give to about this share of a map's norm.
TRUTH_POINTS = 2**16
TRUTH_ERROR = 3e-4
# Of the whole of Campbell2D, by brute force.
CAMPBELL_FIRST = np.array([0.057, 0.150, 0.033, 0.140, 0, 0.179, 0.094, 0.178])
CAMPBELL_TOTAL = np.array([0.072, 0.165, 0.153, 0.143, 0.078, 0.279, 0.129, 0.195])


class FieldCase(NamedTuple):
    """`function` takes a point in each row."""

    function: Callable[[np.ndarray], np.ndarray]
    inputs: uq.Inputs
    budget: int


def on_grid(x: np.ndarray, low: float, high: float, side: int) -> tuple[np.ndarray, ...]:
    """The two coordinates and then each input, all broadcast to runs × side × side."""
    z = np.linspace(low, high, side)
    return z[None, :, None], z[None, None, :], *np.asarray(x).T[:, :, None, None]


def campbell_field(x: np.ndarray, side: int = 64) -> np.ndarray:
    """Campbell2D, of Marrel, Iooss, Jullien, Laurent and Volkova (2011)."""
    z1, z2, x1, x2, x3, x4, x5, x6, x7, x8 = on_grid(x, -90, 90, side)
    first = x1 * np.exp(-((0.8 * z1 + 0.2 * z2 - 10 * x2) ** 2) / (60 * x1**2))
    second = x5 * (x3 - 2) * np.exp(-((0.4 * z1 + 0.6 * z2 - 20 * x6) ** 2) / (40 * x5**2))
    slopes = (x2 + x4) * np.exp((0.5 * z1 + 0.5 * z2) * x1 / 500)
    return first + second + slopes + (x6 + x8) * np.exp((0.3 * z1 + 0.7 * z2) * x7 / 250)


def campbell() -> FieldCase:
    inputs = uq.Inputs({f"x{k}": uq.uniform(-1, 5) for k in range(1, 9)})
    return FieldCase(campbell_field, inputs, 150)


def plume() -> FieldCase:
    """A cloud that a wind carries and that spreads, so that its peak moves over the grid."""

    def function(x: np.ndarray) -> np.ndarray:
        z1, z2, mass, speed, angle, spread = on_grid(x, -1, 1, 32)
        distance = (z1 + 0.5 - speed * np.cos(angle)) ** 2 + (z2 - speed * np.sin(angle)) ** 2
        return mass / spread * np.exp(-distance / (4 * spread))

    laws = {
        "mass": uq.lognormal(mean=1, cov=0.2),
        "speed": uq.weibull(mean=0.6, cov=0.25),
        "angle": uq.normal(0, 0.3),
        "spread": uq.uniform(0.02, 0.05),
    }
    return FieldCase(function, uq.Inputs(laws), 150)


def front() -> FieldCase:
    """A steep front whose place and tilt vary. It takes many components."""

    def function(x: np.ndarray) -> np.ndarray:
        z1, z2, place, tilt, height = on_grid(x, 0, 1, 32)
        return height * (1 + np.tanh((z1 - place - tilt * (z2 - 0.5)) / 0.05))

    laws = {
        "place": uq.normal(0.5, 0.08),
        "tilt": uq.uniform(-0.3, 0.3),
        "height": uq.normal(1, 0.1),
    }
    return FieldCase(function, uq.Inputs(laws), 150)


def slab() -> FieldCase:
    """The deflection of a simply supported plate under a point load, by Navier's series."""

    def function(x: np.ndarray) -> np.ndarray:
        z1, z2, load, modulus, thickness, along, across = on_grid(x, 0, 1, 24)
        total = 0
        for m, n in np.ndindex(5, 5):
            m, n = np.pi * (m + 1), np.pi * (n + 1)
            at_load = np.sin(m * along) * np.sin(n * across) / (m**2 + n**2) ** 2
            total = total + at_load * np.sin(m * z1) * np.sin(n * z2)
        return load / (modulus * thickness**3) * total

    laws = {
        "load": uq.gumbel(mean=1e4, cov=0.2),
        "modulus": uq.lognormal(mean=3e10, cov=0.1),
        "thickness": uq.normal(0.2, 0.008),
        "along": uq.uniform(0.3, 0.7),
        "across": uq.uniform(0.3, 0.7),
    }
    return FieldCase(function, uq.Inputs(laws), 150)


CASES = {make.__name__: make for make in (campbell, plume, front, slab)}


@cache
def true_maps(name: str) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance."""
    case = CASES[name]()
    x = np.asarray(case.inputs.design(sized(TRUTH_POINTS, 512), seed=1, method="sobol"))
    sums = 0
    for start in range(0, len(x), 512):
        y = case.function(x[start : start + 512])
        sums = sums + np.stack([y.sum(axis=0), (y**2).sum(axis=0)])
    mean, square = sums / len(x)
    return mean, square - mean**2


def field_trial(name: str) -> Trial:
    case = CASES[name]()

    def judge(result: uq.Result) -> Iterator[Check]:
        for quantity, truth in zip(("mean", "variance"), true_maps(name), strict=True):
            size = np.sqrt(np.mean(truth**2))
            yield Check(f"{quantity} map", getattr(result, quantity), truth, size, TRUTH_ERROR)

    return Trial(uq.goals.FieldMoments(), of_rows(case.function), case.inputs, case.budget, judge)


def of_fields() -> Iterator[Problem]:
    return (Problem("fields", name, partial(field_trial, name)) for name in CASES)
