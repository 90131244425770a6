"""Chooses a distribution for a column of measurements, for `uq.from_samples`.

The fits of `candidates.py` compete within the user's bounds. If the winner passes a natural bound
that the measurements keep (0, or 1 for fractions), they compete again within it. Measurements that
lie on such a bound become a narrow peak there. The result carries an account of all this in words.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist

from jaxuq.checks import as_floats, require_choice, require_finite, warn
from jaxuq.distributions.candidates import CLOSE, Fit, Values, fit_all, fit_cut, fit_mirrored
from jaxuq.distributions.classes import Measured
from jaxuq.distributions.discrete import constant
from jaxuq.distributions.families import mixture, uniform
from jaxuq.distributions.outliers import far_from_the_rest
from jaxuq.distributions.validation import checked
from jaxuq.labelled import is_series

FAMILIES = ("normal", "lognormal", "gamma", "weibull", "gumbel", "beta", "uniform", "smooth")
# AICc needs more measurements than three parameters, and one to spare.
_LEAST_COUNT = 5
# A law crosses zero if it has more than this probability past it, as a normal one does from a
# coefficient of variation of 0.27.
_PAST_ZERO = 1e-4
# The same for 1. It can be less, since the fits must also show that the values are fractions.
_PAST_ONE = 1e-6
# The same for either, if the measurements come within their standard deviation of it.
_PAST_IF_CROWDED = 1e-12
# In nats. Values below 1 are no fractions if every law that ends there fits so much worse.
_NO_FRACTIONS = 2 * CLOSE
# Measurements that lie on a bound get a peak of this width, as a fraction of the range of all.
_PEAK_WIDTH = 1e-9
# The wild measurements that a warning lists.
_MOST_LISTED = 10


class _Contest(NamedTuple):
    """The fits within some bounds. `peaks` has the share of the measurements on each bound."""

    low: float
    high: float
    fits: dict[str, Fit]
    peaks: dict[float, float]

    def winner(self, family: str | None) -> str:
        """The name of the user's `family` if there is one, and else of the best fit."""
        return family or max(self.fits, key=lambda name: self.fits[name].score)


def fit_measurements(
    measurements: Any, low: float | None, high: float | None, family: str | None, place: str = ""
) -> dist.Distribution:
    """Choose and fit the distribution of one column. Warnings start with `place`.

    Where `low` or `high` is None, a natural bound may be adopted.
    """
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
    _warn_of_wild(
        values, measurements.index if is_series(measurements) else range(len(values)), place
    )
    contest = _Contest(*ends, fit_all(values, *ends), {})
    contest = _with_natural_bounds(values, contest, family, low is None, high is None)
    if contest[:2] != ends and len(np.setdiff1d(values, contest[:2])) < 2:
        message = (
            f"{place}The measurements take only the values {np.unique(values).tolist()}, which no "
            "continuous distribution suits. Use uq.discrete."
        )
        warn(message)
    chosen = contest.winner(family)
    if chosen not in contest.fits:
        raise ValueError(
            f"A {family} distribution cannot have these measurements and bounds; "
            f"{list(contest.fits)} can."
        )
    law = _with_peaks(contest.fits[chosen].build(), contest, _PEAK_WIDTH * np.ptp(values))
    account = _account(values, chosen, contest, ends)
    return Measured(checked(law, "The fitted distribution"), chosen, account)


def _warn_of_wild(values: Values, rows: Sequence[Hashable], place: str) -> None:
    """Warn of measurements that lie far from the rest, and name their rows."""
    is_wild = far_from_the_rest(values)
    if not is_wild.any():
        return
    wild = [f"{values[i]:.10g} in row {rows[i]}" for i in np.flatnonzero(is_wild).tolist()]
    more = f" and {len(wild) - _MOST_LISTED} more" * (len(wild) > _MOST_LISTED)
    rest = values[~is_wild]
    message = (
        f"{place}The measurements have {', '.join(wild[:_MOST_LISTED])}{more}, far from the "
        f"others ({rest.min():.4g} to {rest.max():.4g}). All are fitted, so correct or remove any "
        "that is a slip of units or marks a missing value."
    )
    warn(message)


def _with_natural_bounds(
    values: Values, contest: _Contest, family: str | None, is_low_open: bool, is_high_open: bool
) -> _Contest:
    """Measurements of one sign keep it, and fractions stay below 1, where no bound was given."""
    if is_low_open and values.min() >= 0 and _crosses(values, contest, family, 0.0):
        contest = _within(values, 0.0, contest.high, contest, family)
    if not is_high_open:
        return contest
    if values.max() <= 0 and _crosses(values, contest, family, 0.0):
        return _within(values, contest.low, 0.0, contest, family)
    may_be_fractions = values.min() >= 0 and values.max() <= 1 and (is_low_open or contest.low >= 0)
    if may_be_fractions and _crosses(values, contest, family, 1.0):
        fractions = _within(values, max(contest.low, 0.0), 1.0, contest, family)
        if values.max() == 1 or _suits(fractions, contest, family):
            return fractions
    return contest


def _crosses(values: Values, contest: _Contest, family: str | None, bound: float) -> bool:
    """Whether the winner passes a bound that the measurements keep, or needs it to be fitted."""
    fit = contest.fits.get(contest.winner(family))
    if fit is None:
        return True
    past = fit.cdf(bound) if values.max() > bound else 1 - fit.cdf(bound)
    is_crowded = np.abs(values - bound).min() < values.std()
    return past > (_PAST_IF_CROWDED if is_crowded else _PAST_ONE if bound else _PAST_ZERO)


def _within(
    values: Values, low: float, high: float, before: _Contest, family: str | None
) -> _Contest:
    """The contest within a natural bound. The winner from `before` takes part, cut at it."""
    inner, peaks = _off_the_bounds(values, low, high)
    fits = fit_all(inner, low, high)
    if np.isinf(low):
        fits |= fit_mirrored(inner, high)
    name = before.winner(family)
    if name not in fits:
        # A family of the whole line has a fit without bounds, and the others one from `low` up.
        start = -np.inf if name in ("normal", "gumbel") else low
        if whole := fit_all(inner, start, np.inf).get(name):
            fits[name] = fit_cut(inner, whole.frozen, low, high)
    return _Contest(low, high, fits, peaks)


def _off_the_bounds(values: Values, low: float, high: float) -> tuple[Values, dict[float, float]]:
    """Take the measurements off the bounds, where no family has any probability.

    Several on one bound are removed, and returned as that bound's share. A single one is moved
    inside.
    """
    inner = values[(low < values) & (values < high)]
    if len(inner) < _LEAST_COUNT - 1 or not np.ptp(inner):
        return values, {}
    peaks = {}
    for bound in (low, high):
        if (count := np.sum(values == bound)) > 1:
            peaks[bound] = count / len(values)
        elif count:
            nearest = inner.min() if bound == low else inner.max()
            inner = np.append(inner, (bound + nearest) / 2)
    return inner, peaks


def _suits(fractions: _Contest, unbounded: _Contest, family: str | None) -> bool:
    """Whether the measurements are fitted about as well as fractions as they are unbounded.

    A family that is only cut at 1 does not count, since that always fits better than before.
    """
    names = [family] if family in ("beta", "uniform") else ["beta", "uniform", "smooth"]
    least = max(fit.score for fit in unbounded.fits.values()) - _NO_FRACTIONS
    return any(fit.score > least for name, fit in fractions.fits.items() if name in names)


def _with_peaks(law: Any, contest: _Contest, width: float) -> Any:
    """Mix `law` with a narrow uniform peak at each bound that holds measurements."""
    if not contest.peaks:
        return law
    peaks = [
        uniform(max(bound - width, contest.low), min(bound + width, contest.high))
        for bound in contest.peaks
    ]
    shares = list(contest.peaks.values())
    return mixture([law, *peaks], [1 - sum(shares), *shares])


def _account(values: Values, chosen: str, contest: _Contest, given: tuple[float, float]) -> str:
    """Say in words what was chosen, what else would fit, and what is only assumed."""
    count = len(values)
    best = max(fit.score for fit in contest.fits.values())
    close = {
        name: fit.far
        for name, fit in contest.fits.items()
        if fit.far is not None and fit.score > best - CLOSE
    }
    words = f"{'a smooth estimate' if chosen == 'smooth' else chosen}, from {count:,} measurements."
    for name, bound, end in zip(("low", "high"), contest[:2], given, strict=True):
        if bound != end:
            words += f" None is past {bound:g}, so it ends there; {name}={end} lifts that."
    for bound, share in contest.peaks.items():
        words += f" It keeps {100 * share:.3g} % at {bound:g}."
    if others := [name for name in close if name != chosen]:
        words += (
            f" {', '.join(others).capitalize()} would fit about as well, with 99.9 % quantiles "
            f"from {min(close.values()):.4g} to {max(close.values()):.4g}."
        )
    beyond = 100 * (1 - 0.05 ** (1 / count))  # The 95 % bound that needs no family.
    return (
        f"{words} Its tails below {values.min():.4g} and above {values.max():.4g} are assumed: "
        f"up to {beyond:.2g} % may lie in each."
    )
