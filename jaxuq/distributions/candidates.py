"""The distributions that compete for a column of measurements, each within given bounds.

Parametric families are fitted by maximum likelihood, and scored by their log likelihood less the
small-sample penalty of AICc (Hurvich and Tsai, 1989). A kernel density estimate is scored by
leave-one-out, which is on the same scale. `measured.py` picks among them.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float
from scipy import optimize, special, stats

from jaxuq.distributions.families import from_pdf
from jaxuq.distributions.validation import checked

Values = Float[np.ndarray, " n"]
# In nats. A family whose score is so near to the best fits about as well (an AIC within 4).
CLOSE = 2.0
# Families are compared on a random part of more than this, since a kernel estimate costs n².
_MOST_COMPARED = 2000
# Of Silverman's width. The narrower ones suit several peaks.
_WIDTH_SHARES = (1.0, 0.5, 0.25)
# In widths: where a smooth estimate ends on a side that has no bound.
_KERNEL_REACH = 8.0
# The same in scales, for a family that is cut. An exponential tail is below 1e-17 there.
_CUT_REACH = 40.0
# How far the cut may move a family, in its scales and in their logarithm. On data that fall from
# the bound like an exponential, a normal would drift off without end.
_CUT_MOVES = (-10.0, 10.0), (-1.5, 1.5)
# The level at which the families' tails are compared.
_FAR_LEVEL = 0.999


class Fit(NamedTuple):
    """One fitted candidate.

    Attributes:
        score: an estimate of the log density of as many new measurements. Larger is better.
        build: makes the distribution, which may be costly and is done only for the winner.
        cdf: shows how much probability lies past a natural bound.
        frozen: SciPy's distribution, if it is one.
        far: the 99.9 % quantile of a parametric family that is not cut, for comparing tails.
    """

    score: float
    build: Callable[[], Any]
    cdf: Callable[[float], float]
    frozen: Any = None
    far: float | None = None


def fit_all(values: Values, low: float, high: float) -> dict[str, Fit]:
    """Fit every family that suits the bounds, and the smooth estimate. Returns them by name."""
    compared = _compared(values)
    with warnings.catch_warnings(action="ignore"):  # A family that overflows just loses.
        fits = dict(_parametric(values, compared, low, high))
    return fits | {"smooth": _smooth(values, compared, low, high)}


def fit_mirrored(values: Values, high: float) -> dict[str, Fit]:
    """Fit the families of positive values to the distances below `high`."""
    with warnings.catch_warnings(action="ignore"):
        fits = dict(_parametric(-values, -_compared(values), -high, np.inf))
    return {name: _mirrored(fit) for name, fit in fits.items()}


def fit_cut(values: Values, frozen: Any, low: float, high: float) -> Fit:
    """Truncate a family at the bounds and fit it again, from its fit `frozen` without them."""
    *shapes, loc, scale = frozen.args

    def law_at(moves: Float[np.ndarray, " 2"]) -> Any:
        if shapes:  # It starts at `loc`, which stays.
            return shapes[0] * np.exp(moves[0] / _CUT_MOVES[0][1]), loc, scale * np.exp(moves[1])
        return loc + scale * moves[0], scale * np.exp(moves[1])

    def log_density(x: Any, law: Any) -> Any:
        above = frozen.dist.logsf([low, high], *law)
        return frozen.dist.logpdf(x, *law) - above[0] - np.log(-np.expm1(above[1] - above[0]))

    def misfit(moves: Float[np.ndarray, " 2"]) -> float:
        total = log_density(compared, law_at(moves)).sum()
        return -total if np.isfinite(total) else np.inf

    compared = _compared(values)
    with warnings.catch_warnings(action="ignore"):
        options = {"initial_simplex": 0.1 * np.eye(3, 2, -1)}
        found = optimize.minimize(
            misfit, np.zeros(2), method="Nelder-Mead", bounds=_CUT_MOVES, options=options
        )
    law = law_at(found.x)
    first = max(low, values.min() - _CUT_REACH * law[-1])
    last = high if shapes else min(high, values.max() + _CUT_REACH * law[-1])

    def cdf(x: float) -> float:
        above = frozen.dist.sf([low, x, high], *law)
        return (above[0] - above[1]) / (above[0] - above[2])

    def build() -> dist.Distribution:
        with warnings.catch_warnings(action="ignore"):  # SciPy overflows far out in a tail.
            return from_pdf(lambda x: np.exp(log_density(np.asarray(x), law)), first, last)

    return Fit(-found.fun - _cost_of_two(len(compared)), build, cdf)


def _compared(values: Values) -> Values:
    """The measurements on which candidates are scored: all, or a fixed random part of many."""
    return values[np.random.default_rng(0).permutation(len(values))[:_MOST_COMPARED]]


def _cost_of_two(count: int) -> float:
    """The penalty in nats of k = 2 parameters: k + k (k + 1) / (n − k − 1), half of AICc's."""
    return 2 + 6 / (count - 3)


def _of_scipy(score: float, frozen: Any) -> Fit:
    return Fit(score, lambda: frozen, frozen.cdf, frozen, frozen.ppf(_FAR_LEVEL))


def _mirrored(fit: Fit) -> Fit:
    """Turn a fit to the negated measurements into one to the measurements."""

    def build() -> dist.Distribution:
        law = checked(fit.frozen, "The fitted distribution")
        flip = dist.transforms.AffineTransform(0.0, -1.0, law.support)
        return dist.TransformedDistribution(law, flip, validate_args=False)

    return Fit(fit.score, build, lambda x: fit.frozen.sf(-x), far=-fit.frozen.isf(_FAR_LEVEL))


def _parametric(
    values: Values, compared: Values, low: float, high: float
) -> Iterator[tuple[str, Fit]]:
    """Fit and score each family that keeps within the bounds. One that fails is left out."""
    choices: dict[str, tuple[Any, dict[str, float]]] = {}
    if np.isinf([low, high]).all():
        choices |= {"normal": (stats.norm, {}), "gumbel": (stats.gumbel_r, {})}
    origin = low if np.isfinite(low) else 0.0
    if np.isinf(high) and values.min() > origin:
        positive = {"lognormal": stats.lognorm, "gamma": stats.gamma, "weibull": stats.weibull_min}
        choices |= {name: (kind, {"floc": origin}) for name, kind in positive.items()}
    if np.isfinite([low, high]).all():
        even = stats.uniform(low, high - low)
        yield "uniform", _of_scipy(even.logpdf(compared).sum(), even)
        choices["beta"] = stats.beta, {"floc": low, "fscale": high - low}
    unit = np.ptp(values)  # SciPy's searches have absolute tolerances.
    for name, (kind, fixed) in choices.items():
        try:
            *shapes, loc, scale = kind.fit(values / unit, **{k: v / unit for k, v in fixed.items()})
        except (ValueError, RuntimeError):
            continue
        frozen = kind(*shapes, fixed.get("floc", loc * unit), fixed.get("fscale", scale * unit))
        score = frozen.logpdf(compared).sum() - _cost_of_two(len(compared))
        if np.isfinite(score):
            yield name, _of_scipy(score, frozen)


def _smooth(values: Values, compared: Values, low: float, high: float) -> Fit:
    """A Gaussian kernel estimate, reflected at the bounds and scored by leave-one-out.

    Its width is the best of some fractions of 0.9 min(std, IQR / 1.34) n^(−1/5) (Silverman, 1986).
    """
    count = len(compared)
    spread = min(values.std(), np.ptp(np.quantile(values, [0.25, 0.75])) / 1.34 or np.inf)
    # Rounded measurements repeat, which would favour a spike on each.
    least = np.diff(np.unique(values)).min()
    widths = np.maximum(0.9 * spread * count**-0.2 * np.array(_WIDTH_SHARES), least)

    def kernels(x: Any, centres: Values, width: float) -> np.ndarray:
        mirrored = [centres, *(2 * end - centres for end in (low, high) if np.isfinite(end))]
        scores = (np.asarray(x)[..., None, None] - np.array(mirrored)) / width
        return np.exp(-(scores**2) / 2).sum(axis=-2) / (width * np.sqrt(2 * np.pi))

    def score(width: float) -> float:
        others = kernels(compared, compared, width) * (1 - np.eye(count))
        return float(np.log(others.sum(axis=1) / (count - 1) + 1e-300).sum())

    scores = list(map(score, widths))
    width = widths[np.argmax(scores)]

    def build() -> dist.Distribution:
        centres = np.quantile(values, (np.arange(count) + 0.5) / count, method="inverted_cdf")
        first = max(low, centres[0] - _KERNEL_REACH * width)
        last = min(high, centres[-1] + _KERNEL_REACH * width)
        return from_pdf(lambda x: kernels(x, centres, width).mean(axis=-1), first, last)

    def cdf(x: float) -> float:
        return float(special.ndtr((x - values) / width).mean())  # Away from the bounds.

    # Its tails are those of its kernel, and so it must be clearly better than any family.
    return Fit(max(scores) - CLOSE, build, cdf)
