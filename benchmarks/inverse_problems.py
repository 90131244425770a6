"""Problems of calibration, and their posteriors by brute force on the simulator itself.

Each function takes a point in each row. The truth shares no code with the product's samplers.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from report import sized
from scipy import special, stats
from trials import Check, Problem, Trial, of_rows

import jaxuq as uq

# The points of a truth, over the prior or about a narrow peak. Either gives 0.001 std or so.
OVER_PRIOR = sized(2**22, 2**12)
ABOUT_PEAK = sized(2**16, 2**10)
ADAPTATIONS = 10
LEAST_EFFECTIVE = sized(4000, 1)
# That error, in posterior stds and in nats.
TRUTH_ERROR = 0.002
# Values that a function returns at once.
MOST_VALUES = 2**22


class Posterior(NamedTuple):
    mean: np.ndarray
    std: np.ndarray
    log_evidence: float


class Case(NamedTuple):
    """`log_likelihood` takes the outputs, and then the noise if that is among the `unknowns`.

    A posterior that `is_narrow` has one peak, which a sample of the prior would hardly meet.
    """

    goal: uq.goals.Calibration
    function: Callable
    priors: uq.Inputs
    log_likelihood: Callable
    is_narrow: bool = False
    unknowns: uq.Inputs | None = None
    simulator: Any = None
    options: Mapping[str, Any] = {}

    def log_likelihood_at(self, x: np.ndarray) -> np.ndarray:
        count = len(self.priors)
        rows = max(MOST_VALUES // np.size(self.function(x[:1, :count])), 1)
        parts = np.split(x, range(rows, len(x), rows))
        return np.concatenate(
            [self.log_likelihood(self.function(p[:, :count]), *p[:, count:].T) for p in parts]
        )


def with_noise(function: Callable, priors: uq.Inputs, observed: Any, std: Any, **more: Any) -> Case:
    def log_likelihood(y: np.ndarray) -> np.ndarray:
        return stats.norm.logpdf(observed, y, std).sum(axis=1)

    return Case(uq.goals.Calibration(observed, std), function, priors, log_likelihood, **more)


def measured(function: Callable, at: Any, std: Any) -> np.ndarray:
    """The outputs at one point, with noise that is the same for every seed of a study."""
    exact = function(np.array([at], float))[0]
    return exact + std * np.random.default_rng(0).standard_normal(exact.shape)


def from_log_likelihood(case: Case) -> Case:
    goal = uq.goals.Calibration(log_likelihood=True)
    return case._replace(goal=goal, simulator=of_rows(case.log_likelihood_at))


def concentration(x: np.ndarray) -> np.ndarray:
    """The chemical spill of Bliznyuk et al. (2008), at three places and four times."""
    place, time = (a.ravel() for a in np.meshgrid([0, 1, 2.5], [15, 30, 45, 60], indexing="ij"))
    mass, diffusion, location, moment = x.T[:, :, None]

    def plume(distance: np.ndarray, age: np.ndarray) -> np.ndarray:
        return mass / np.sqrt(diffusion * age) * np.exp(-(distance**2) / (4 * diffusion * age))

    second = plume(place - location, np.abs(time - moment))
    return plume(place, time) + (time > moment) * second


def spill_priors() -> uq.Inputs:
    ranges = {"M": (7, 13), "D": (0.02, 0.12), "L": (0.01, 3), "tau": (30.01, 30.295)}
    return uq.Inputs({name: uq.uniform(*ends) for name, ends in ranges.items()})


def spill(observed: Any = None) -> Case:
    if observed is None:
        observed = [9.78, 6.87, 11.45, 10.18, 7.58, 6.20, 14.69, 11.50, 2.06, 3.03, 11.04, 9.52]
    return with_noise(concentration, spill_priors(), observed, 0.2, is_narrow=True)


def spill_of_two_levels() -> Case:
    def coarse(x: np.ndarray) -> np.ndarray:
        return 0.9 * concentration(x * [1, 1.1, 1, 1]) + 0.3

    levels = [uq.Simulator(of_rows(coarse), cost=0.1), uq.Simulator(of_rows(concentration))]
    return spill()._replace(simulator=levels)


def spill_of_unknown_noise() -> Case:
    case = spill()
    prior = uq.lognormal(mean=0.5, cov=1.0)
    unknowns = uq.Inputs({name: case.priors[name] for name in case.priors} | {"noise": prior})

    def log_likelihood(y: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return stats.norm.logpdf(case.goal.observed, y, noise[:, None]).sum(axis=1)

    goal = uq.goals.Calibration(case.goal.observed, prior)
    return case._replace(goal=goal, log_likelihood=log_likelihood, unknowns=unknowns)


def normals(count: int, std: float) -> uq.Inputs:
    return uq.Inputs({f"x{k}": uq.normal(0.0, std) for k in range(count)})


def banana() -> Case:
    """PyVBMC's first example, as two residuals."""

    def residuals(x: np.ndarray) -> np.ndarray:
        return np.column_stack([x[:, 0] ** 2 - x[:, 1], x[:, 0]])

    return with_noise(residuals, normals(2, 3.0), [0.0, 1.0], np.sqrt([0.5, 50.0]))


def banana_alone() -> Case:
    """As that example has it: a log-likelihood without its constant."""

    def log_likelihood(y: np.ndarray) -> np.ndarray:
        return -(y[:, 0] ** 2) - (y[:, 1] - 1) ** 2 / 100

    return from_log_likelihood(banana()._replace(log_likelihood=log_likelihood))


def bent() -> Case:
    """Under normal priors, where the log-likelihood falls exponentially on one side."""

    def function(x: np.ndarray) -> np.ndarray:
        a, b = x.T
        return np.column_stack([np.exp(a / 2), np.sin(a / 2 + b), a + b**2 / 2])

    priors = uq.Inputs({"a": uq.normal(0.5, 1.0), "b": uq.normal(-0.2, 0.7)})
    return with_noise(function, priors, [1.6, 0.4, 0.9], 0.1)


def square(centre: float) -> Case:
    """With the prior's `centre` off zero, the two modes have different weights."""
    return with_noise(np.square, uq.Inputs({"x": uq.normal(centre, 3.0)}), [4.0], 0.2)


LINEAR_MAP = np.random.default_rng(0).standard_normal((10, 12))


def linear() -> Case:
    def function(x: np.ndarray) -> np.ndarray:
        return x @ LINEAR_MAP

    observed = measured(function, np.linspace(-1, 1, 10), 0.3)
    return with_noise(function, normals(10, 1.0), observed, 0.3, is_narrow=True)


def four_modes() -> Case:
    """The residuals of Himmelblau's function, bent so that no polynomial fits them."""

    def residuals(x: np.ndarray) -> np.ndarray:
        a, b = x.T
        return np.column_stack([a**2 + b + np.sin(b), a + b**2 + np.cos(a)])

    priors = uq.Inputs({name: uq.uniform(-5, 5) for name in "ab"})
    return with_noise(residuals, priors, [11.0, 7.0], 0.7)


def minor_mode() -> Case:
    """A dip, far from the main solution, only just reaches the observation."""

    def function(x: np.ndarray) -> np.ndarray:
        a, b = x.T
        return np.column_stack([np.exp(a) - 3.6 * np.exp(-((a - 1.4) ** 2) / 0.3), b + a * b / 3])

    priors = uq.Inputs({"a": uq.uniform(-2, 2), "b": uq.normal(0.0, 1.0)})
    return with_noise(function, priors, [0.2, 0.5], 0.05)


def ridge() -> Case:
    """Only a curved combination of the three inputs is observed."""

    def frequency(x: np.ndarray) -> np.ndarray:
        return (x[:, 2] * np.sqrt(x[:, 0] / x[:, 1]))[:, None]

    laws = uq.lognormal(mean=2.0, cov=0.3), uq.weibull(mean=1.0, cov=0.2), uq.uniform(0.5, 1.5)
    return with_noise(frequency, uq.Inputs(dict(zip("abc", laws, strict=True))), [1.5], 0.01)


def kinked() -> Case:
    """A spring that meets a stop, under six loads."""

    def deflections(x: np.ndarray) -> np.ndarray:
        stiffness, gap, stop = x.T[:, :, None]
        loads = np.linspace(0.5, 3, 6)
        return np.minimum(loads / stiffness, (loads + stop * gap) / (stiffness + stop))

    ranges = {"stiffness": (0.5, 2), "gap": (0.5, 2.5), "stop": (1, 6)}
    priors = uq.Inputs({name: uq.uniform(*ends) for name, ends in ranges.items()})
    return with_noise(deflections, priors, measured(deflections, [1.1, 1.4, 3], 0.04), 0.04)


def vibration(count: int) -> Case:
    """A damped oscillation at `count` instants. A wrong frequency fits a few of its cycles."""
    times = np.linspace(0, 6, count)

    def function(x: np.ndarray) -> np.ndarray:
        amplitude, damping, frequency = x.T[:, :, None]
        return amplitude * np.exp(-damping * times) * np.cos(frequency * times)

    laws = {"amplitude": (1.0, 0.3), "damping": (0.3, 0.5), "frequency": (3.0, 0.2)}
    priors = uq.Inputs({name: uq.lognormal(mean=m, cov=c) for name, (m, c) in laws.items()})
    observed = measured(function, [1.2, 0.25, 3.4], 0.05)
    return with_noise(function, priors, observed, 0.05, is_narrow=True)


def predators() -> Case:
    """Lotka and Volterra's two populations at 12 times, with a noise of 5 %."""

    def populations(x: np.ndarray) -> np.ndarray:
        birth, eaten, death, fed = x.T
        step = 0.05
        logs = np.log([[1.0], [0.5]]) + np.zeros(len(x))
        kept = []
        for index in range(1, 121):  # Leapfrog, which keeps the orbits closed.
            logs[0] += step / 2 * (birth - eaten * np.exp(logs[1]))
            logs[1] += step * (fed * np.exp(logs[0]) - death)
            logs[0] += step / 2 * (birth - eaten * np.exp(logs[1]))
            kept += list(np.exp(logs)) * (index % 10 == 0)
        return np.column_stack(kept)

    exact = populations(np.array([[1.1, 0.9, 0.8, 1.15]]))[0]
    observed = exact * (1 + 0.05 * np.random.default_rng(0).standard_normal(exact.shape))

    def log_likelihood(y: np.ndarray) -> np.ndarray:
        return stats.norm.logpdf(observed, y, 0.05 * y).sum(axis=1)

    names = "birth", "eaten", "death", "fed"
    priors = uq.Inputs({name: uq.lognormal(mean=1.0, cov=0.2) for name in names})
    goal = uq.goals.Calibration(observed, relative_noise=0.05)
    return Case(goal, populations, priors, log_likelihood, is_narrow=True)


def borehole() -> Case:
    """One measured flow, and eight inputs."""
    problem = uq.problems.borehole()

    def flow(x: np.ndarray) -> np.ndarray:
        return problem.function(x)[:, None]

    return with_noise(flow, problem.inputs, [90.0], 3.0)


def with_a_category() -> Case:
    def function(x: np.ndarray) -> np.ndarray:
        bend = np.array([0.0, 0.15, 0.6])[x[:, 2].astype(int)]
        return np.column_stack([np.exp(x[:, 0] / 2), x[:, 1] + x[:, 0], x[:, 1] ** 2 + bend])

    grade = uq.categorical(["low", "middle", "high"], [0.2, 0.5, 0.3])
    priors = uq.Inputs({"a": uq.normal(0.0, 1.0), "b": uq.normal(0.0, 1.0), "grade": grade})
    return with_noise(function, priors, [1.3, 0.9, 0.25], 0.1)


CASES: dict[str, Callable[[], Case]] = {
    "spill": spill,
    "banana": banana,
    "banana_alone": banana_alone,
    "square": partial(square, 0.0),
    "square_off_centre": partial(square, 1.0),
    "linear_map": linear,
    "spill_levels": spill_of_two_levels,
    "spill_noise": spill_of_unknown_noise,
    "spill_alone": lambda: from_log_likelihood(spill()),
    "bent_alone": lambda: from_log_likelihood(bent()),
    "four_modes": four_modes,
    "four_modes_alone": lambda: from_log_likelihood(four_modes()),
    "minor_mode": minor_mode,
    "curved_ridge": ridge,
    "spring_and_stop": kinked,
    "vibration_200": partial(vibration, 200),
    "vibration_10000": partial(vibration, 10_000),
    "predators": predators,
    "predators_alone": lambda: from_log_likelihood(predators()),
    "borehole_flow": borehole,
    "measured_category": with_a_category,
}
# Too slow for the scoreboard's default run, or too like another.
ON_REQUEST = ("vibration_10000", "spill_alone", "predators_alone", "square")


def true_sample(case: Case) -> tuple[np.ndarray, np.ndarray, float]:
    """Points, their weights and the log evidence: from the prior, or from a t about the peak."""
    unknowns = case.unknowns or case.priors
    dim = len(unknowns)

    def log_density(u: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            found = case.log_likelihood_at(np.asarray(unknowns.from_normal(u)))
        return np.nan_to_num(found, nan=-np.inf) + stats.norm.logpdf(u).sum(axis=1)

    def cube(count: int, size: int) -> np.ndarray:
        return stats.qmc.Sobol(size, rng=0).random(count) + 2.0**-31

    u = special.ndtri(cube(ABOUT_PEAK if case.is_narrow else OVER_PRIOR, dim))
    log_weights = log_density(u) - stats.norm.logpdf(u).sum(axis=1)
    if case.is_narrow:
        plan = cube(ABOUT_PEAK, dim + 1)
        for _ in range(ADAPTATIONS):
            # Capped, so that the best few hundred points count alike while the t is still far off.
            weights = special.softmax(np.minimum(log_weights, np.quantile(log_weights, 0.997)))
            centre, shape = weights @ u, 1.5 * np.cov(u.T, aweights=weights)
            offsets = special.ndtri(plan[:, 1:]) / np.sqrt(stats.chi2.ppf(plan[:, :1], 4) / 4)
            u = centre + offsets @ np.linalg.cholesky(shape).T
            log_weights = log_density(u) - stats.multivariate_t.logpdf(u, centre, shape, df=4)
    weights = special.softmax(log_weights)
    assert 1 / np.sum(weights**2) >= LEAST_EFFECTIVE, "The truth rests on too few points."
    x = np.asarray(unknowns.from_normal(u))[weights > 0, : len(case.priors)]
    return x, weights[weights > 0], special.logsumexp(log_weights) - np.log(len(u))


def true_posterior(case: Case) -> Posterior:
    x, weights, log_evidence = true_sample(case)
    mean = weights @ x
    return Posterior(mean, np.sqrt(weights @ (x - mean) ** 2), log_evidence)


def checks(result: Any, truth: Posterior) -> Iterator[Check]:
    """On the scales of the goal's tolerance: the posterior's std, and two nats."""
    yield Check("mean", result.mean, truth.mean, truth.std, TRUTH_ERROR)
    yield Check("std", result.std, truth.std, truth.std, TRUTH_ERROR)
    yield Check("log_evidence", result.log_evidence, truth.log_evidence, 2.0, TRUTH_ERROR)


def trial_of(make: Callable[[], Case], budget: int = 100) -> Trial:
    case = make()

    def judge(result: uq.Result) -> Iterator[Check]:
        return checks(result, true_posterior(case))

    simulator = case.simulator or of_rows(case.function)
    return Trial(case.goal, simulator, case.priors, budget, judge, case.options)


def of_calibrations() -> Iterator[Problem]:
    for name, make in CASES.items():
        seeds = () if name in ON_REQUEST else (0,)
        yield Problem("calibration", name, partial(trial_of, make), seeds)
    for name in ("spill", "minor_mode", "predators"):  # Cut off long before they converge.
        yield Problem("calibration", f"short_{name}", partial(trial_of, CASES[name], 11), ())
