"""`uq.from_samples`: inputs that are known by measurements."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from jaxuq.checks import column_names, prefixed, require_choice, require_x64
from jaxuq.distributions.labelled import entries, own_labels, places
from jaxuq.distributions.measured import fit_measurements
from jaxuq.inputs.joint import Inputs

Bound = float | Mapping[str, float] | None


def from_samples(
    measurements: Any,
    *,
    low: Bound = None,
    high: Bound = None,
    family: str | Mapping[str, str] | None = None,
    others: Mapping[str, Any] | None = None,
) -> Any:
    """The distribution that suits some measurements best. Print it to see what it assumes.

    Families are fitted by maximum likelihood and compared by AICc, beside a smooth estimate that
    can have several peaks. The doubt about the choice is in no interval of an answer.
    A warning names any measurement that lies far from the rest.

    Args:
        measurements: at least five numbers. Or a table of joint measurements: a data frame, or a
            dictionary of equally long columns. Those that are Series are paired by their index.
        low, high: bounds that the quantity cannot pass. For a table, by name. By default
            measurements of one sign keep it, and fractions stay below 1; ±inf lifts that.
        family: "normal", "lognormal", "gamma", "weibull", "gumbel", "beta", "uniform" or "smooth",
            to choose it yourself. For a table, by name.
        others: for a table, further inputs to follow its columns, independent of them.

    Returns:
        A NumPyro distribution, with its `family` and an `account` in words. For a table,
        `uq.Inputs` with the correlations of the columns' normal scores.

    Example:
        >>> strengths = np.random.default_rng(0).lognormal(5.0, 0.6, 500)
        >>> uq.from_samples(strengths).family
        'lognormal'
    """
    require_x64()
    options = [_by_name(option) for option in (low, high, family)]
    names = tuple(measurements) if isinstance(measurements, Mapping) else column_names(measurements)
    if names is None:
        if others is not None or any(isinstance(o, Mapping) for o in options):
            raise ValueError("others, and options by name, are for a table with named columns.")
        return fit_measurements(measurements, low, high, family)  # type: ignore[arg-type]
    for option in (option for option in options if isinstance(option, Mapping)):
        for name in option:
            require_choice(name, names, "A name in low, high or family")
    if both := set(names) & set(others or ()):
        raise ValueError(f"{sorted(both)} are both in the table and in others.")
    laws = {}
    for name in names:
        least, most, kind = (o.get(name) if isinstance(o, Mapping) else o for o in options)
        place = f"Column {name!r}"
        with prefixed(place):
            laws[name] = fit_measurements(measurements[name], least, most, kind, f"{place}: ")
    columns = _paired({name: measurements[name] for name in names})
    return Inputs(laws | dict(others or {}), copula_correlation=_correlations(columns) or None)


def _by_name(option: Any) -> Any:
    """A Series, such as a table's `min()`, as a dictionary."""
    labels = own_labels(option)
    if labels is not None and len(set(labels)) < len(labels):
        raise ValueError(f"low, high and family may name each column once; got {labels}.")
    return option if labels is None else dict(zip(labels, entries(option), strict=True))


def _paired(columns: dict[str, Any]) -> dict[str, np.ndarray]:
    """With the rows of each labelled column in the order of the first."""
    paired = {name: np.asarray(entries(column), float) for name, column in columns.items()}
    indexes = {name: rows for name, column in columns.items() if (rows := own_labels(column))}
    first = next(iter(indexes), "")
    for name, rows in indexes.items():
        if (order := places(rows, indexes[first])) is None:
            raise ValueError(
                f"The rows of {first!r} and {name!r} cannot be paired: their indexes differ, or "
                "repeat a label. Align them, or give plain arrays in the same order."
            )
        if rows != indexes[first] and len(indexes) < len(columns):
            raise ValueError(
                f"The rows of {first!r} and {name!r} are in different orders, so "
                f"{[other for other in columns if other not in indexes]} need an index too."
            )
        paired[name] = paired[name][order]
    return paired


def _correlations(columns: dict[str, np.ndarray]) -> dict[tuple[str, str], float]:
    """Of the ranks' normal scores, which no wrong family or wild value can upset."""
    counts = {len(values) for values in columns.values()}
    if len(counts) > 1:
        raise ValueError(f"The columns must be equally long; their lengths are {sorted(counts)}.")
    names = [name for name, values in columns.items() if np.ptp(values)]
    if len(names) < 2:
        return {}
    if (count := counts.pop()) < len(names) + 2:
        raise ValueError(f"Correlating {len(names)} columns takes {len(names) + 2} rows or more.")
    matrix = np.corrcoef([ndtri(rankdata(columns[name]) / (count + 1)) for name in names])
    return {(a, b): matrix[i, j] for i, a in enumerate(names) for j, b in enumerate(names[:i])}
