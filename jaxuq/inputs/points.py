"""Reads users' points: columns by name, and categories by label.

In an array a category is its label's place, which is how a study asks for it. In anything that has
names or words it is the label, even where that is a number.
"""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxuq.checks import Numbers, array_module, as_floats, as_points, is_concrete, list_rows
from jaxuq.inputs.levels import Labels
from jaxuq.labelled import by_name, is_series, named_columns
from jaxuq.numerics.device_rows import are_device_points, checked_on_device
from jaxuq.numerics.devices import whole_on_devices_of

# The labels that `uq.categorical` makes of booleans, which a table may hold as numbers.
_BOOLEANS = {"False": 0.0, "True": 1.0}


def labelled_points(
    x: Any,
    dim: int | None,
    names: Sequence[str] | None,
    labels: Labels | None = None,
    argument: str = "x",
    first_row: int = 0,
    defaults: Mapping[str, float] | None = None,
) -> Float[Numbers, "n d"]:
    """Read an array, a table or dictionaries as finite points, one per row, with coded categories.

    `defaults` has the values of the names that `x` may leave out. Errors name the `argument`, and
    count its rows from `first_row`.
    """
    if names is None:
        in_order = by_name(x, None, argument, is_one_row=dim not in (None, 1))
        return as_points(in_order, dim, argument, first_row)
    # With one input, a series is its values, unless it is indexed by that input's name.
    is_one_row = is_series(x) and (len(names) > 1 or names[0] in x.index)
    columns = named_columns(x, names, argument, is_one_row, defaults)
    has_labels = columns is not None
    if columns is None and any(labels or ()):
        columns, has_labels = _by_position(x, len(names), argument)
    if columns is None:
        return as_points(x, dim, argument, first_row)
    numbers = []
    for name, column, known in zip(names, columns, labels or [None] * len(names), strict=True):
        place = f"{argument}'s column {name!r}"
        cells = array_module(column).atleast_1d(column)
        codes = _checked_codes(cells, known, has_labels, place, first_row) if known else cells
        numbers.append(as_floats(codes, place))
    return as_points(array_module(numbers).stack(numbers, axis=1), dim, argument, first_row)


def points_where_they_lie(
    x: Any,
    dim: int | None,
    names: Sequence[str] | None,
    labels: Labels | None = None,
    argument: str = "x",
) -> Float[Numbers, "n d"]:
    """`labelled_points`, for `by_rows`: a JAX array stays on its devices.

    Only the codes of categories are read on the host, and are then sent back.
    """
    if not are_device_points(x, dim):
        return labelled_points(x, dim, names, labels, argument)
    if not any(labels or ()):
        return checked_on_device(x, argument)
    points = labelled_points(x, dim, names, labels, argument)
    return points if whole_on_devices_of(x) is None else jax.device_put(points, x.sharding)


def _by_position(x: Any, dim: int, argument: str) -> tuple[list[Any] | None, bool]:
    """Split unnamed data into columns, or None for a wrong shape, and tell if it holds words."""
    is_numeric = getattr(getattr(x, "dtype", None), "kind", "O") in "fiu" or not is_concrete(x)
    cells = as_floats(x, argument) if is_numeric else np.array(x, object)
    if cells.ndim < 2 and (dim == 1 or cells.shape == (dim,)):
        cells = cells.reshape(-1, dim)
    if cells.shape[1:] != (dim,):
        return None, False
    has_words = not is_numeric and any(isinstance(cell, str | bool) for cell in cells.flat)
    return [cells[:, column] for column in range(dim)], has_words


def held_code(value: Any, labels: Sequence[str] | None, place: str) -> Any:
    """Read one value of an input as `at=` gives it. A category's label becomes its place."""
    if not labels:
        return value
    if not is_concrete(value):
        return _codes_of_numbers(as_floats(value, place), labels, are_labels=True)
    cell = np.asarray(value).tolist()
    (code,) = _codes_of_cells([cell], labels, are_labels=True)
    if np.isnan(code):
        raise ValueError(f"{place} must be one of {list(labels)}; got {value!r}.")
    return code


def _checked_codes(
    cells: Any, labels: Sequence[str], are_labels: bool, place: str, first_row: int
) -> Float[Numbers, " n"]:
    """Turn a column of categories into their places, and refuse any cell that is none of them."""
    if cells.dtype.kind in "fiub":
        codes = _codes_of_numbers(as_floats(cells, place), labels, are_labels)
    else:
        codes = _codes_of_cells(cells.tolist(), labels, are_labels)
    if not is_concrete(codes) or not np.isnan(codes).any():
        return codes
    rows = np.flatnonzero(np.isnan(codes))
    wanted = f"It takes the labels {list(labels)}, or their places from 0."
    if _are_confusable(labels):
        wanted = (
            f"A table or a dict takes the labels {list(labels)}, and an array of numbers their "
            "places from 0. inputs.labelled(x) turns places into labels."
        )
    raise ValueError(
        f"{place} has {cells[rows].tolist()[0]!r} in {list_rows(first_row + rows)}. {wanted}"
    )


def _codes_of_cells(
    cells: Sequence[Any], labels: Sequence[str], are_labels: bool
) -> Float[np.ndarray, " n"]:
    """The place of each cell of text or numbers, or NaN. Text is always read as a label."""
    places = {label: float(place) for place, label in enumerate(labels)}
    is_number = np.array([isinstance(cell, Real) for cell in cells], bool)
    codes = np.array([places.get(str(cell).strip(), np.nan) for cell in cells])
    numbers = np.array([cell for cell in cells if isinstance(cell, Real)], float)
    codes[is_number] = _codes_of_numbers(numbers, labels, are_labels)
    return codes


def _codes_of_numbers(
    numbers: Float[Numbers, "*n"], labels: Sequence[str], are_labels: bool
) -> Any:
    """The place of the category that each number stands for, or NaN.

    A number may be a label or a place. If the two can be confused, `are_labels` decides.
    """
    xp = array_module(numbers)
    is_confusable = _are_confusable(labels)
    codes = xp.full(numbers.shape, np.nan)
    if not (is_confusable and are_labels):
        is_place = (numbers >= 0) & (numbers < len(labels)) & (numbers == xp.round(numbers))
        codes = xp.where(is_place, numbers, codes)
    if are_labels or not is_confusable:
        values = _values_of(labels)
        for place, value in enumerate(values):
            if values.count(value) == 1 and np.isfinite(value):
                codes = xp.where(numbers == value, place, codes)
    return codes


def _are_confusable(labels: Sequence[str]) -> bool:
    """Whether a label is a number that is also the place of another, as in [1, 2, 3]."""
    places = range(len(labels))
    return any(value in places and value != place for place, value in enumerate(_values_of(labels)))


def _values_of(labels: Sequence[str]) -> list[float]:
    """Each label as a number, or NaN."""
    values = []
    for label in labels:
        try:
            values.append(float(_BOOLEANS.get(label, label)))
        except ValueError:
            values.append(np.nan)
    return values
