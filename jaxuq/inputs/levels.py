"""Helpers for the columns of points that are constant, discrete or categorical.

Points are arrays of floats throughout, in which a category is its label's place in the list.
Searches and round-off may leave a discrete input between its values. These functions put it back,
and adapt a first design to such inputs. A *level* here is a discrete value, not a fidelity.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from jaxuq.checks import is_concrete, list_rows
from jaxuq.distributions.atoms import Discrete, level_count, nearest_level
from jaxuq.distributions.classes import OwnScatter

# For each input: None if it is continuous, () if it takes a few numbers, or else its labels.
Labels = tuple[tuple[str, ...] | None, ...]
Points = Float[np.ndarray, "n d"]
# A first design runs every value of an input that has no more than this, and every category.
_FEW_VALUES = 5
# A table's constant may differ by this fraction, as when a spreadsheet has rounded it.
_ROUNDED = 1e-3


def labels_of(laws: Sequence[dist.Distribution]) -> Labels | None:
    """The `Labels` of these distributions, or None if every one is continuous."""
    found = tuple(
        getattr(law, "labels", ()) if isinstance(law, Discrete | OwnScatter) else None
        for law in laws
    )
    return None if all(labels is None for labels in found) else found


def value_in_runs(law: dist.Distribution) -> float | None:
    """The value of an input that is the same in every run, or None if it varies."""
    if isinstance(law, OwnScatter):
        return 0.0
    return float(law.values[0]) if level_count(law) == 1 and is_concrete(law) else None


def constants_of(names: Sequence[str], laws: Sequence[Any]) -> dict[str, float]:
    """The inputs that a table may leave out, with their values."""
    values = {name: value_in_runs(law) for name, law in zip(names, laws, strict=True)}
    return {name: value for name, value in values.items() if value is not None}


def with_exact_constants(x: Points, names: Sequence[str], laws: Sequence[Any]) -> Points:
    """A copy of `x` with each constant input at its declared value.

    A model would take differences in the last digits for a varying input. A value that differs by
    more than rounding is refused.
    """
    exact = np.array(x)
    for column, name, law in zip(exact.T, names, laws, strict=True):
        if isinstance(law, OwnScatter):  # A plan has values for it, which no run can have used.
            column[:] = 0
        elif (value := value_in_runs(law)) is not None:
            if len(rows := np.flatnonzero(np.abs(column - value) > _ROUNDED * abs(value))):
                raise ValueError(
                    f"Input {name!r} is the constant {value:g}, but x has {column[rows[0]]:g} in "
                    f"{list_rows(rows)}."
                )
            column[:] = value
    return exact


def snapped(
    x: Float[np.ndarray, "*n d"], laws: Sequence[dist.Distribution]
) -> Float[np.ndarray, "*n d"]:
    """A copy of `x` that can be run: discrete inputs at their nearest values, scatter at zero."""
    valid = np.array(x, float)
    for column, law in enumerate(laws):
        if isinstance(law, Discrete):
            values = np.asarray(law.values)
            valid[..., column] = values[nearest_level(values, valid[..., column])]
        elif isinstance(law, OwnScatter):
            valid[..., column] = 0
    return valid


def by_label(values: dict[str, Any], laws: Sequence[dist.Distribution]) -> dict[str, Any]:
    """One point as users see it: snapped, with labels for categories. Each value has its law."""
    valid = snapped(np.array(list(values.values())), laws).tolist()
    return {
        name: law.labels[int(value)] if getattr(law, "labels", ()) else value
        for name, law, value in zip(values, laws, valid, strict=True)
    }


def balanced(x: Points, laws: Sequence[dist.Distribution], rng: np.random.Generator) -> Points:
    """A first design that runs each of an input's few values equally often, however rare it is."""
    plan = snapped(x, laws)
    for column, law in enumerate(laws):
        if isinstance(law, Discrete) and (law.labels or level_count(law) <= _FEW_VALUES):
            values = np.asarray(law.values)[np.asarray(law.probabilities) > 0]
            plan[:, column] = rng.permutation(np.resize(values, len(x)))
    return plan


def effective_dimension(laws: Sequence[dist.Distribution]) -> int:
    """The dimension that sizes a design: a constant counts as 0, and n categories as n − 1."""
    counts = (len(getattr(law, "labels", ())) or 1 + (value_in_runs(law) is None) for law in laws)
    return max(int(sum(count - 1 for count in counts)), 1)


def spreads(pool: Points, laws: Sequence[dist.Distribution]) -> Float[np.ndarray, " d"]:
    """A typical distance along each input, from a sample `pool` of them.

    It spans the central 68 %, which is ±1σ of a normal input. For a discrete one it is the least
    step.
    """
    found = np.ptp(np.quantile(pool, [0.16, 0.84], axis=0), axis=0)
    for column, law in enumerate(laws):
        if isinstance(law, Discrete):
            steps = np.diff(np.asarray(law.values))
            found[column] = steps.min() if len(steps) else abs(pool[0, column]) or 1
    return found
