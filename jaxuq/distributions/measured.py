"""Chooses a distribution for a column of measurements."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float
from scipy import stats

from jaxuq.checks import as_floats, require_choice, require_finite
from jaxuq.distributions.classes import Measured
from jaxuq.distributions.discrete import constant
from jaxuq.distributions.families import from_pdf
from jaxuq.distributions.validation import checked

Values = Float[np.ndarray, " n"]
FAMILIES = ("normal", "lognormal", "gamma", "weibull", "gumbel", "beta", "uniform", "smooth")
# AICc needs more measurements than three parameters, and one to spare.
_LEAST_COUNT = 5
# Families are compared on a random part of more than this, since a kernel estimate costs n².
_MOST_COMPARED = 2000
# In nats. A family whose score is so near to the best fits about as well (an AIC within 4).
_CLOSE = 2.0
# Of Silverman's width. The narrower ones suit several peaks.
_WIDTH_SHARES = (1.0, 0.5, 0.25)
# In widths: where a smooth estimate ends on a side that has no bound.
_KERNEL_REACH = 8.0
# The level at which the families' tails are compared in the account.
_FAR_LEVEL = 0.999


class _Fit(NamedTuple):
    """`score` estimates the log density of as many new measurements. `frozen` is SciPy's."""

    score: float
    build: Callable[[], Any]
    frozen: Any = None


def fit_measurements(
    measurements: Any, low: float | None, high: float | None, family: str | None
) -> dist.Distribution:
    values = np.asarray(as_floats(measurements, "measurements"))
    if values.ndim != 1 or len(values) < _LEAST_COUNT:
        raise ValueError(
            f"It needs a list of at least {_LEAST_COUNT} measurements, or a table with named "
            f"columns; got shape {values.shape}."
        )
    require_finite(values, "measurements")
    ends = -np.inf if low is None else float(low), np.inf if high is None else float(high)
    if not ends[0] <= values.min() <= values.max() <= ends[1]:
        raise ValueError(
            f"The measurements run from {values.min():g} to {values.max():g}, past the bounds."
        )
    if not np.ptp(values):
        return constant(values[0])
    if family is not None:
        require_choice(family, FAMILIES, "family")
    compared = np.random.default_rng(0).permutation(len(values))[:_MOST_COMPARED]
    with warnings.catch_warnings(action="ignore"):  # A family that overflows just loses.
        fits = dict(_parametric(values, values[compared], *ends))
    fits["smooth"] = _smooth(values, values[compared], *ends)
    if family is not None and family not in fits:
        raise ValueError(
            f"A {family} distribution cannot have these measurements and bounds; {list(fits)} can."
        )
    chosen = family or max(fits, key=lambda name: fits[name].score)
    law = checked(fits[chosen].build(), "The fitted distribution")
    return Measured(law, chosen, _account(values, chosen, fits))


def _parametric(
    values: Values, compared: Values, low: float, high: float
) -> Iterator[tuple[str, _Fit]]:
    """By maximum likelihood, scored by AICc. Each family keeps within the bounds."""
    choices: dict[str, tuple[Any, dict[str, float]]] = {}
    if np.isinf([low, high]).all():
        choices |= {"normal": (stats.norm, {}), "gumbel": (stats.gumbel_r, {})}
    origin = low if np.isfinite(low) else 0.0
    if np.isinf(high) and values.min() > origin:
        positive = {"lognormal": stats.lognorm, "gamma": stats.gamma, "weibull": stats.weibull_min}
        choices |= {name: (kind, {"floc": origin}) for name, kind in positive.items()}
    if np.isfinite([low, high]).all():
        even = stats.uniform(low, high - low)
        yield "uniform", _Fit(even.logpdf(compared).sum(), lambda: even, even)
        choices["beta"] = stats.beta, {"floc": low, "fscale": high - low}
    unit = np.ptp(values)  # SciPy's searches have absolute tolerances.
    for name, (kind, fixed) in choices.items():
        try:
            *shapes, loc, scale = kind.fit(values / unit, **{k: v / unit for k, v in fixed.items()})
        except (ValueError, RuntimeError):
            continue
        frozen = kind(*shapes, fixed.get("floc", loc * unit), fixed.get("fscale", scale * unit))
        # Each of these has two parameters, which cost k + k (k + 1) / (n − k − 1).
        score = frozen.logpdf(compared).sum() - 2 - 6 / (len(compared) - 3)
        if np.isfinite(score):
            yield name, _Fit(score, lambda frozen=frozen: frozen, frozen)  # type: ignore[misc]


def _smooth(values: Values, compared: Values, low: float, high: float) -> _Fit:
    """A kernel estimate, reflected at the bounds, and scored by leaving each measurement out."""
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

    # Its tails are those of its kernel, and so it must be clearly better than any family.
    return _Fit(max(scores) - _CLOSE, build)


def _account(values: Values, chosen: str, fits: dict[str, _Fit]) -> str:
    count = len(values)
    best = max(fit.score for fit in fits.values())
    close = {name: fit for name, fit in fits.items() if fit.frozen and fit.score > best - _CLOSE}
    words = f"{'a smooth estimate' if chosen == 'smooth' else chosen}, from {count:,} measurements."
    if rivals := [name for name in close if name != chosen]:
        far = [fit.frozen.ppf(_FAR_LEVEL) for fit in close.values()]
        words += (
            f" {', '.join(rivals).capitalize()} would fit about as well, with 99.9 % quantiles "
            f"from {min(far):.4g} to {max(far):.4g}."
        )
    beyond = 100 * (1 - 0.05 ** (1 / count))  # The 95 % bound that needs no family.
    return (
        f"{words} Its tails below {values.min():.4g} and above {values.max():.4g} are assumed: "
        f"up to {beyond:.2g} % may lie in each."
    )
