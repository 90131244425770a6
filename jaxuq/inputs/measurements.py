"""`uq.from_samples`: inputs that are known by measurements.

This module reads the table and estimates the copula. `distributions/measured.py` chooses the
distribution of each column.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from jaxuq.checks import prefixed, require_choice, require_x64
from jaxuq.distributions.measured import fit_measurements
from jaxuq.inputs.joint import Inputs
from jaxuq.labelled import by_row, is_series, named_columns, names_in
from jaxuq.tracing import host_only

Bound = float | Mapping[str, float] | None


@host_only(instead="a family such as uq.normal")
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
    names = names_in(measurements)
    if names is None:
        if others is not None or any(isinstance(o, Mapping) for o in options):
            raise ValueError("others, and options by name, are for a table with named columns.")
        return fit_measurements(measurements, low, high, family)  # type: ignore[arg-type]
    for option in (option for option in options if isinstance(option, Mapping)):
        for name in option:
            require_choice(name, names, "A name in low, high or family")
    if both := set(names) & set(others or ()):
        raise ValueError(f"{sorted(both)} are both in the table and in others.")
    columns = _columns(measurements, names)
    laws = {}
    for name in names:
        least, most, kind = (o.get(name) if isinstance(o, Mapping) else o for o in options)
        place = f"Column {name!r}"
        with prefixed(place):
            laws[name] = fit_measurements(columns[name], least, most, kind, f"{place}: ")
    return Inputs(laws | dict(others or {}), copula_correlation=_correlations(columns) or None)


def _by_name(option: Any) -> Any:
    """Turn a Series, such as a table's `min()`, into a dictionary. Anything else is unchanged."""
    if is_series(option) and not option.index.is_unique:
        raise ValueError(f"low, high and family may name a column once; got {list(option.index)}.")
    return option.to_dict() if is_series(option) else option


def _columns(table: Any, names: tuple[str, ...]) -> dict[str, Any]:
    """The table's columns with their rows paired. A Series keeps its index, for warnings."""
    if isinstance(table, list | tuple):
        return dict(zip(names, named_columns(table, names, "measurements") or (), strict=True))
    columns = {name: table[name] for name in names}
    counts = {np.size(column) for column in columns.values()}
    if len(counts) > 1:
        raise ValueError(f"The columns must be equally long; their lengths are {sorted(counts)}.")
    labelled = {f"Column {name!r}": column for name, column in columns.items()}
    return dict(zip(names, by_row(counts.pop(), **labelled), strict=True))


def _correlations(table: dict[str, Any]) -> dict[tuple[str, str], float]:
    """Estimate the copula from the normal scores of the ranks, Φ⁻¹(rank / (n + 1)).

    Ranks are used because no wrong family or wild value can upset them.
    """
    columns = {name: np.asarray(column, float) for name, column in table.items()}
    names = [name for name, values in columns.items() if np.ptp(values)]
    if len(names) < 2:
        return {}
    if (count := len(columns[names[0]])) < len(names) + 2:
        raise ValueError(f"Correlating {len(names)} columns takes {len(names) + 2} rows or more.")
    matrix = np.corrcoef([ndtri(rankdata(columns[name]) / (count + 1)) for name in names])
    return {(a, b): matrix[i, j] for i, a in enumerate(names) for j, b in enumerate(names[:i])}
