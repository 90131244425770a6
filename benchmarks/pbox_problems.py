"""Problems whose inputs are only partly known, and their bounds by brute force."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from itertools import product

import numpy as np
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.special import ndtr
from scipy.stats import qmc
from trials import Check, Problem, Trial, by_name, of_rows

import jaxuq as uq
from jaxuq import goals

# The truths' own relative error: that of their grids, or of the digits that are published.
TRUTH_ERROR = 2e-3
# Cells along each of two random inputs, over which the failure region is summed.
CELLS = 2000


def failure_trial(function: Callable, laws: dict, truth: Callable, budget: int = 100) -> Trial:
    judge = by_name(lambda: dict(zip(("lower", "upper"), truth(), strict=True)), TRUTH_ERROR)
    return Trial(goals.FailureBounds(), of_rows(function), uq.Inputs(laws), budget, judge)


def on_grid(
    margins: Sequence[Callable], spans: Sequence[tuple[float, float]], families: Sequence[list]
) -> tuple[float, float]:
    """The bounds over each margin of two inputs, and each pair of their distributions."""
    edges = [np.linspace(*span, CELLS + 1) for span in spans]
    first, second = (
        np.diff([law.cdf(ends) for law in family])
        for ends, family in zip(edges, families, strict=True)
    )
    a, b = np.meshgrid(*((ends[1:] + ends[:-1]) / 2 for ends in edges), indexing="ij")
    found = [first @ (margin(a, b) <= 0) @ second.T for margin in margins]
    return np.min(found), np.max(found)


def lognormal(mean: float, cov: float) -> stats.rv_continuous:
    return stats.lognorm(np.sqrt(np.log1p(cov**2)), scale=mean / np.sqrt(1 + cov**2))


def oscillator() -> Trial:
    """Of Schöbi and Sudret (2017). Its lower bound lies where the force has a mean of zero."""

    def margin(x: np.ndarray) -> np.ndarray:
        c1, c2, mass, reach, force, duration = x.T
        frequency = np.sqrt((c1 + c2) / mass)
        return 3 * reach - np.abs(2 * force / (c1 + c2) * np.sin(frequency * duration / 2))

    laws = {
        "c1": uq.normal(1, 0.1),
        "c2": uq.normal(0.1, 0.01),
        "m": uq.normal(1, 0.05),
        "r": uq.normal(uq.interval(0.49, 0.51), 0.05),
        "F": uq.normal(uq.interval(-0.2, 0.2), 0.5),
        "t": uq.normal(uq.interval(0.95, 1.05), 0.2),
    }
    return failure_trial(margin, laws, lambda: (2.431e-3, 9.066e-3))


def branches() -> Trial:
    """Four failure modes in series, with both parameters of one input in doubt."""
    function = uq.problems.four_branch().function

    @cache
    def truth() -> tuple[float, float]:
        means = np.linspace(-0.5, 0.5, 41)
        first = [stats.norm(*pair) for pair in product(means, np.linspace(0.8, 1, 5))]
        second = [stats.norm(mean, 1) for mean in np.linspace(-0.3, 0.4, 29)]
        margin = [lambda a, b: function(np.stack([a, b], axis=-1))]
        return on_grid(margin, [(-8, 8), (-8.1, 8)], [first, second])

    laws = {
        "a": uq.normal(uq.interval(-0.5, 0.5), uq.interval(0.8, 1)),
        "b": uq.normal(uq.interval(-0.3, 0.4), 1),
    }
    return failure_trial(function, laws, truth, 150)


def resonance() -> Trial:
    """An interval with a narrow resonance inside it, beside a p-box."""

    def margin_at(z: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return 3.4 - 0.2 * z - 0.9 / (1 + ((z + 0.35) / 0.15) ** 2) - a + 0.1 * b**2

    @cache
    def truth() -> tuple[float, float]:
        margins = [
            partial(margin_at, z)
            for z in (-1, *np.linspace(-0.38, -0.32, 13), *np.linspace(-0.2, 1, 13))
        ]
        first = [stats.norm(mean, 1) for mean in (-0.2, 0.2)]
        return on_grid(margins, [(-8, 8), (-8, 8)], [first, [stats.norm()]])

    laws = {
        "z": uq.interval(-1, 1),
        "a": uq.normal(uq.interval(-0.2, 0.2), 1),
        "b": uq.normal(0, 1),
    }
    return failure_trial(lambda x: margin_at(*x.T), laws, truth)


def skewed() -> Trial:
    """A lognormal strength against a Gumbel load. Its bounds are a hundredfold apart."""

    def margin_at(strength: np.ndarray, load: np.ndarray) -> np.ndarray:
        return strength - load * (1 + load / 40)

    @cache
    def truth() -> tuple[float, float]:
        first = [lognormal(*pair) for pair in product((10, 12), (0.08, 0.14))]
        scale = 0.7 * np.sqrt(6) / np.pi
        second = [stats.gumbel_r(mean - np.euler_gamma * scale, scale) for mean in (4, 5)]
        return on_grid([margin_at], [(3, 25), (0, 20)], [first, second])

    laws = {
        "strength": uq.lognormal(mean=uq.interval(10, 12), cov=uq.interval(0.08, 0.14)),
        "load": uq.gumbel(mean=uq.interval(4, 5), std=0.7),
    }
    return failure_trial(lambda x: margin_at(*x.T), laws, truth)


def frame() -> Trial:
    """RP8 of the TNO set, with a range for each mean. It is monotone, so corners bound it."""
    means = np.array([120, 120, 120, 120, 50, 40.0])
    covs = np.array([0.1, 0.1, 0.1, 0.1, 0.2, 0.2])
    weights = np.array([1, 2, 2, 1, -5, -5])
    changes = np.array([0.02, 0.02, 0.02, 0.02, 0.05, 0.05])

    def probability(side: int) -> float:
        shifted = means * (1 + side * np.sign(weights) * changes)
        *others, last = map(lognormal, shifted, covs)
        cube = qmc.Sobol(len(others), rng=0).random_base2(20)
        x = np.column_stack([law.ppf(column) for law, column in zip(others, cube.T, strict=True)])
        return last.sf(x @ weights[:-1] / -weights[-1]).mean()

    laws = {
        f"x{k}": uq.lognormal(mean=uq.interval(mean * (1 - change), mean * (1 + change)), cov=cov)
        for k, (mean, cov, change) in enumerate(zip(means, covs, changes, strict=True), start=1)
    }
    return failure_trial(
        lambda x: x @ weights, laws, cache(lambda: tuple(map(probability, (1, -1))))
    )


def tie() -> Trial:
    """Two maxima that nearly tie. At the greater, a curved limit state misleads the lines."""

    def margin(x: np.ndarray) -> np.ndarray:
        t = (x[:, 0] + 1) / 2
        return 3 + 1.6 * t + 4 * t * (1 - t) - x[:, 1] - 0.2 * t * np.sum(x[:, 2:] ** 2, axis=1)

    def probability(t: float) -> float:
        distance = 3 + 1.6 * t + 4 * t * (1 - t)
        return stats.chi2(4).expect(lambda square: ndtr(0.2 * t * square - distance))

    @cache
    def truth() -> tuple[float, float]:
        return minimize_scalar(probability, bounds=(0, 1)).fun, probability(1)

    laws = {"a": uq.interval(-1, 1)} | {f"u{k}": uq.normal(0, 1) for k in range(5)}
    return failure_trial(margin, laws, truth, 150)


def short_column(ratio: bool) -> Trial:
    """Of Dakota's tests. Each bound of the ratio lies where one of each moment does."""

    def margin(x: np.ndarray) -> np.ndarray:
        width, depth, force, moment, strength = x.T
        capacity = width * depth * strength
        return 1 - 4 * moment / (capacity * depth) - (force / capacity) ** 2

    def judge(result: uq.Result) -> Iterator[Check]:
        pairs = (
            (result.mean_lower, result.variance_upper),
            (result.mean_upper, result.variance_lower),
        )
        for name, truth, (mean, variance) in zip(
            ("lower", "upper"), (-2.1874, 11.5902), pairs, strict=True
        ):
            found = getattr(result, f"ratio_{name}")
            if found is None:
                ends = np.array([mean.low, mean.high])[:, None] / np.sqrt(
                    [variance.low, variance.high]
                )
                value = mean.value / np.sqrt(variance.value)
                found = uq.Estimate(value, ends.min(axis=(0, 1)), ends.max(axis=(0, 1)))
            yield Check(name, found[0], truth, slack=1e-4)

    laws = {
        "b": uq.interval(5, 15),
        "h": uq.interval(15, 25),
        "P": uq.normal(500, 100),
        "M": uq.normal(2000, 400),
        "Y": uq.lognormal(mean=5, std=0.5),
    }
    inputs = uq.Inputs(laws, correlation={("P", "M"): 0.5})
    return Trial(goals.MomentBounds(ratio=ratio), of_rows(margin), inputs, 100, judge)


def swell() -> Trial:
    """The moments of sin a + z b², whose greatest mean lies within the range of a's mean."""

    def judge(result: uq.Result) -> Iterator[Check]:
        mean, std, z = np.meshgrid(np.linspace(0.5, 2.5, 2001), [0.4, 0.8], [0.5, 1])
        first = np.sin(mean) * np.exp(-0.125)
        means = first + z * std**2
        variances = (1 - np.cos(2 * mean) * np.exp(-0.5)) / 2 - first**2 + 2 * z**2 * std**4
        for name, values in (("mean", means), ("variance", variances)):
            for end, truth in (("lower", values.min()), ("upper", values.max())):
                found = getattr(result, f"{name}_{end}")[0]
                yield Check(f"{name}_{end}", found, truth, values.max(), 1e-5)

    laws = {
        "a": uq.normal(uq.interval(0.5, 2.5), 0.5),
        "b": uq.normal(0, uq.interval(0.4, 0.8)),
        "z": uq.interval(0.5, 1),
    }
    function = of_rows(lambda x: np.sin(x[:, 0]) + x[:, 2] * x[:, 1] ** 2)
    return Trial(goals.MomentBounds(), function, uq.Inputs(laws), 100, judge)


FAILURES = {
    f"pbox_{make.__name__}": make for make in (oscillator, branches, resonance, skewed, frame)
}
MOMENTS = {
    "short_column": partial(short_column, False),
    "short_column_ratio": partial(short_column, True),
    "pbox_swell": swell,
}


def of_pboxes() -> Iterator[Problem]:
    yield from (Problem("p-boxes", name, make) for name, make in (FAILURES | MOMENTS).items())
    # As small a first design as gradients would give.
    few = {"first_design": 4}
    yield Problem("hazards", "pbox_resonance_few", lambda: resonance()._replace(options=few), ())
    yield Problem("hazards", "pbox_tie", tie, ())
