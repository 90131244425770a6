"""Public problems that others set, with their true values.

The moments are those of UQTestFuns. The failure probabilities are of the TNO black-box reliability
challenge (Rózsás and Slobbe, 2019), as otbenchmark lists it, and of UQTestFuns. Those marked held
out took no part in choosing any default.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import uqtestfuns
from scipy import special, stats

import jaxuq as uq

MOMENT_BUDGET = 120
FAILURE_BUDGET = 150
# The relative error of 2¹⁹ Sobol points, on a smooth function.
SOBOL_ERROR = 1e-4
# UQTestFuns leaves the number of inputs of some functions open.
HELD_OUT_DIMENSION = 4
MOMENT_PROBLEMS = {
    "Franke1": None,
    "CantileverBeam2D": None,
    "GenzDiscontinuous": 2,
    "GenzProductPeak": 5,
    "GenzCornerPeak": 5,
    "McLainS5": None,
    "SobolG": 6,
    "DampedOscillator": None,
    "DetteExp": None,
    "Piston": None,
    "Flood": None,
    "Welch20D": None,
}
# These shaped our defaults under other names, have a constant output or a curve for one, or are too
# slow for their true moments to be sampled.
NOT_HELD_OUT = {
    "Borehole",
    "CoffeeCup",
    "FourBranch",
    "Friedman6D",
    "Ishigami",
    "LinkletterInert",
    "OTLCircuit",
    "RSDampedOscillator",
    "SolarCell",
    "UndampedOscillator",
}


class Case(NamedTuple):
    """`function` takes a point in each row. `truth` gives the answer's fields by name.

    An interval counts as holding if it comes within `truth_error` of that, which matters only
    where the model is exact and the reference is not.
    """

    name: str
    goal: uq.goals.Goal
    function: Callable[[np.ndarray], np.ndarray]
    inputs: uq.Inputs
    budget: int
    truth: Callable[[], dict[str, float]]
    truth_error: float = 0.0


def named(laws: list) -> uq.Inputs:
    return uq.Inputs({f"x{k + 1}": law for k, law in enumerate(laws)})


def standard(dim: int) -> list:
    return [uq.normal(0.0, 1.0)] * dim


def normals(*pairs: tuple[float, float]) -> list:
    return [uq.normal(mean, std) for mean, std in pairs]


def lognormals(*pairs: tuple[float, float]) -> list:
    return [uq.lognormal(mean=mean, std=std) for mean, std in pairs]


def law_of(marginal: uqtestfuns.Marginal) -> object:
    p = [float(parameter) for parameter in marginal.parameters]
    makers = {
        "uniform": lambda: uq.uniform(*p),
        "normal": lambda: uq.normal(*p),
        "lognormal": lambda: uq.lognormal(log_mean=p[0], log_std=p[1]),
        "triangular": lambda: uq.triangular(p[0], p[2], p[1]),
        "gumbel": lambda: stats.gumbel_r(*p),
        "trunc-normal": lambda: uq.truncated_normal(p[0], p[1], low=p[2]),
        "trunc-gumbel": lambda: uq.from_pdf(stats.gumbel_r(*p[:2]).pdf, low=p[2], high=p[3]),
    }
    return makers[marginal.distribution]()


def from_uqtestfuns(name: str, dim: int | None) -> tuple[Callable, uq.Inputs]:
    make = getattr(uqtestfuns, name)
    try:
        function = make()
    except (TypeError, ValueError):
        function = make(dim or HELD_OUT_DIMENSION)
    if dim is not None:
        function = make(dim)
    return function, named([law_of(marginal) for marginal in function.prob_input.marginals])


def sampled_moments(function: Callable, inputs: uq.Inputs) -> dict[str, float]:
    y = function(np.asarray(inputs.design(2**19, method="sobol")))
    return {"mean": float(y.mean()), "variance": float(y.var())}


def sampled_probability(function: Callable, inputs: uq.Inputs) -> dict[str, float]:
    """Importance sampling from normals of three widths, which needs no design point."""
    widths = np.array([1.0, 1.6, 2.4])
    dim = len(inputs)
    total = 0.0
    for seed, width in enumerate(widths):
        u = width * special.ndtri(stats.qmc.Sobol(dim, rng=seed).random_base2(20) + 2.0**-31)
        square = np.sum(u**2, axis=1, keepdims=True)
        ratios = np.exp(square * (1 - widths**-2) / 2) / widths**dim
        x = np.asarray(inputs.from_normal(np.clip(u, -8, 8)))
        total += np.mean((function(x) <= 0) / ratios.sum(axis=1))
    return {"probability": float(total)}


def corner_peak_moments(slopes: np.ndarray) -> dict[str, float]:
    """Of (1 + slopes · x)^−(d + 1) on the unit cube, whose integrals are sums over the corners."""
    dim = len(slopes)
    corners = np.array(list(itertools.product((0, 1), repeat=dim)))

    def integral(power: int) -> float:
        terms = (-1) ** corners.sum(axis=1) * (1 + corners @ slopes) ** (dim - power)
        return float(terms.sum() / np.prod(slopes * np.arange(power - dim, power)))

    mean = integral(dim + 1)
    return {"mean": mean, "variance": integral(2 * dim + 2) - mean**2}


def lognormal_moments(function: Callable, inputs: uq.Inputs) -> dict[str, float]:
    """Of a product of powers of lognormal inputs, whose logarithm is linear in their scores."""
    scores = np.vstack([np.zeros(len(inputs)), np.eye(len(inputs))])
    median, *others = function(np.asarray(inputs.from_normal(scores)))
    log_variance = np.sum(np.log(others / median) ** 2)
    mean = float(median * np.exp(log_variance / 2))
    return {"mean": mean, "variance": mean**2 * float(np.expm1(log_variance))}


def moment_case(name: str, dim: int | None = None) -> Case:
    function, inputs = from_uqtestfuns(name, dim)
    truth = partial(sampled_moments, function, inputs)
    if name == "GenzCornerPeak":  # A sample of 2¹⁹ points misses half of its variance.
        truth = partial(corner_peak_moments, function.parameters["aa"])
    if name == "Sulfur":  # It misses 0.3 % of this one's.
        truth = partial(lognormal_moments, function, inputs)
    return Case(name, uq.goals.Moments(), function, inputs, MOMENT_BUDGET, truth, SOBOL_ERROR)


def failure_case(name: str, g: Callable, laws: list, probability: float | None = None) -> Case:
    """`g` takes one argument for each input. Without `probability`, it is found by sampling."""
    inputs = named(laws)

    def function(x: np.ndarray) -> np.ndarray:
        return g(*x.T)

    def truth() -> dict[str, float]:
        if probability is None:
            return sampled_probability(function, inputs)
        return {"probability": probability}

    return Case(name, uq.goals.FailureProbability(), function, inputs, FAILURE_BUDGET, truth)


def least(*margins: np.ndarray) -> np.ndarray:
    return np.min(margins, axis=0)


def greatest(*margins: np.ndarray) -> np.ndarray:
    return np.max(margins, axis=0)


def rp55(a, b):
    t = np.abs(a - b)
    return least(0.2 + 0.6 * t**4 - t / 2**0.5, 5 / 2**0.5 - 2.2 - t)


def rp110(a, b):
    first = np.where(a <= 3.5, 0.85 - 0.1 * a, 4 - a)
    return least(first, np.where(b <= 2, 2.3 - b, 0.5 - 0.1 * b))


def truss(chord_modulus, web_modulus, chord_area, web_area, *loads):
    chords = np.array([36, 100, 140, 140, 100, 36]) @ np.array(loads)
    webs = 2 * 2**0.5 * np.array([1, 3, 5, 5, 3, 1]) @ np.array(loads)
    return 0.12 - chords / (chord_modulus * chord_area) - webs / (web_modulus * web_area)


def oscillator_case() -> Case:
    function, inputs = from_uqtestfuns("RSDampedOscillator", None)
    laws = [inputs[name] for name in inputs]
    return failure_case("RSDampedOscillator", lambda *x: function(np.stack(x, 1)), laws, 4.76e-3)


def moment_cases() -> dict[str, Callable[[], Case]]:
    return {name: partial(moment_case, name, dim) for name, dim in MOMENT_PROBLEMS.items()}


def held_out_moment_cases() -> dict[str, Callable[[], Case]]:
    names = [str(name).removesuffix("()") for name in uqtestfuns.list_functions(tabulate=False)]
    rest = [name for name in names if name not in {*MOMENT_PROBLEMS, *NOT_HELD_OUT}]
    return {name: partial(moment_case, name) for name in rest}


def failure_cases() -> dict[str, Callable[[], Case]]:
    members = lognormals((2.1e11, 2.1e10), (2.1e11, 2.1e10), (2e-3, 2e-4), (1e-3, 1e-4))
    problems = {
        "RP8": (
            lambda a, b, c, d, e, f: a + 2 * b + 2 * c + d - 5 * e - 5 * f,
            lognormals(*[(120, 12)] * 4, (50, 10), (40, 8)),
            7.898e-4,
        ),
        "RP22": (lambda a, b: 2.5 - (a + b) / 2**0.5 + 0.1 * (a - b) ** 2, standard(2), 4.2073e-3),
        "RP25": (lambda a, b: greatest(a**2 - 8 * b + 16, 32 - 16 * a + b), standard(2), 4.1486e-5),
        "RP31": (lambda a, b: 2 - b + 256 * a**4, standard(2), 3.2267e-3),
        "RP35": (
            lambda a, b: least(2 - b + np.exp(-0.1 * a**2) + (0.2 * a) ** 4, 4.5 - a * b),
            standard(2),
            3.4789e-3,
        ),
        "RP53": (
            lambda a, b: np.sin(2.5 * a) + 2 - (a**2 + 4) * (b - 1) / 20,
            normals((1.5, 1), (2.5, 1)),
            3.1321e-2,
        ),
        "RP55": (rp55, [uq.uniform(-1, 1)] * 2, 0.56001),
        "RP63": (
            lambda a, *rest: 0.1 * np.sum(np.square(rest), axis=0) - 4.5 - a,
            standard(100),
            3.7694e-4,
        ),
        "RP77": (
            lambda a, b, c: np.where(c <= 5, a - b - c, c - b),
            normals((10, 0.5), (0, 1), (4, 1)),
            2.6908e-7,
        ),
        "RP107": (lambda *x: 5 * 10**0.5 - np.sum(x, axis=0), standard(10), 2.8665e-7),
        "RP110": (rp110, standard(2), 3.1958e-5),
        "truss": (truss, members + [uq.gumbel(mean=5e4, std=7.5e3)] * 6, 1.51e-3),
    }
    cases = {name: partial(failure_case, name, *problem) for name, problem in problems.items()}
    return cases | {"RSDampedOscillator": oscillator_case}


def rp14(strength, diameter, force, length, torque):
    return strength - 32 / (np.pi * diameter**3) * np.hypot(force * length / 4, torque)


def rp38(x1, x2, x3, x4, x5, x6, x7):
    above = x4**2 - 4 * x5 * x6 * x7**2 + x4 * (x6 + 4 * x5 + 2 * x6 * x7)
    below = x4 * x5 * (x4 + x6 + 2 * x6 * x7)
    return 15.59e4 - x1 * x2**3 / (2 * x3**3) * above / below


def rp57(a, b):
    return least(greatest(b**3 - a**2 + 3, 2 - a - 8 * b), (a + 3) ** 2 + (b + 3) ** 2 - 4)


def rp60(x1, x2, x3, x4, load):
    shared = least(x2, x3, x4) - load / 2
    return least(x1 - load, greatest(shared, x4 - load, least(x2, x3) - load))


def rp91(x1, x2, x3, x4, x5):
    linear = 0.847 + 0.96 * x2 + 0.986 * x3 - 0.216 * x4
    squares = 0.077 * x2**2 + 0.11 * x3**2 + 7 / 378 * x4**2
    products = x3 * x2 + 0.106 * x2 * x4 + 0.11 * x3 * x4
    stress = np.sqrt(x3**2 + x4**2 - x3 * x4 + 3 * x5**2)
    return least(linear + squares - products, 84000 * x1 / stress - 1, 84000 * x1 / np.abs(x4) - 1)


def held_out_failure_cases() -> dict[str, Callable[[], Case]]:
    shaft = [uq.uniform(70, 80), uq.normal(39, 0.1), uq.gumbel(mean=1500, std=350)]
    means = (350, 50.8, 3.81, 173, 9.38, 33.1, 0.036)
    problems = {
        "RP14": (rp14, shaft + normals((400, 0.1), (250_000, 35_000))),
        "RP24": (
            lambda a, b: 2.5 - 0.2357 * (a - b) + 0.00463 * (a + b - 20) ** 4,
            normals((10, 3), (10, 3)),
        ),
        "RP28": (lambda a, b: a * b - 146.14, normals((78064, 11710), (0.0104, 0.00156))),
        "RP33": (lambda a, b, c: least(3 * 3**0.5 - a - b - c, 3 - c), standard(3)),
        "RP38": (rp38, normals(*[(mean, mean / 10) for mean in means])),
        "RP54": (
            lambda *x: np.sum(x, axis=0) - 8.951,
            [uq.gamma(mean=1.0, std=1.0)] * 20,
            stats.gamma(20).cdf(8.951),
        ),
        "RP57": (rp57, standard(2)),
        "RP60": (rp60, lognormals((2200, 220), (2100, 210), (2300, 230), (2000, 200), (1200, 480))),
        "RP75": (lambda a, b: 3 - a * b, standard(2)),
        "RP89": (lambda a, b: least(8 - a**2 - b, 6 - a / 5 - b), standard(2)),
        "RP91": (rp91, normals((0.07433, 0.005), (0.1, 0.01), (13, 60), (4751, 48), (-684, 11))),
        "RP111": (lambda a, b: 12.5 - np.abs(a * b), standard(2)),
    }
    return {name: partial(failure_case, name, *problem) for name, problem in problems.items()}
