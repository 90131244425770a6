"""`uq.from_samples`: inputs that are known by measurements."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from jaxuq.checks import column_names, prefixed, require_choice, require_x64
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

    Args:
        measurements: at least five numbers. Or a table of joint measurements: a data frame, or a
            dictionary of equally long columns.
        low, high: bounds that the quantity cannot pass. For a table, by name.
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
    names = tuple(measurements) if isinstance(measurements, Mapping) else column_names(measurements)
    if names is None:
        if others is not None or any(isinstance(o, Mapping) for o in (low, high, family)):
            raise ValueError("others, and options by name, are for a table with named columns.")
        return fit_measurements(measurements, low, high, family)  # type: ignore[arg-type]
    for option in (option for option in (low, high, family) if isinstance(option, Mapping)):
        for name in option:
            require_choice(name, names, "A name in low, high or family")
    if both := set(names) & set(others or ()):
        raise ValueError(f"{sorted(both)} are both in the table and in others.")
    laws = {}
    for name in names:
        own: Any = [o.get(name) if isinstance(o, Mapping) else o for o in (low, high, family)]
        with prefixed(f"Column {name!r}"):
            laws[name] = fit_measurements(measurements[name], *own)
    columns = {name: np.asarray(measurements[name], float) for name in names}
    return Inputs(laws | dict(others or {}), copula_correlation=_correlations(columns) or None)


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
