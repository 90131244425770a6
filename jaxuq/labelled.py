"""The one reader of data that has labels: data frames, series, dicts and records.

Columns are matched by name and rows by index. Only data without labels is read by position.
pandas is no dependency, so its objects are known by their attributes.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxuq.checks import array_module, as_floats, warn

Names = tuple[str, ...]


def is_series(data: Any) -> bool:
    """Whether `data` is a pandas Series."""
    return hasattr(data, "iloc") and data.ndim == 1


def names_in(data: Any, is_one_row: bool = False) -> Names | None:
    """The names of the columns of `data`, or None unless some label is text.

    A Series has names only if it `is_one_row`.
    """
    labels = _labels_in(data, is_one_row)
    return tuple(map(str, labels)) if any(isinstance(label, str) for label in labels) else None


def _labels_in(data: Any, is_one_row: bool) -> list[Any]:
    if is_series(data):
        return list(data.index) if is_one_row else []
    if isinstance(data, Mapping):
        return list(data)
    if _is_list_of_rows(data):
        return _labels_in(data[0], is_one_row=True)
    fields = getattr(getattr(data, "dtype", None), "names", None)
    # An Arrow table has the numbers in `columns`, and the labels in `column_names`.
    return list(fields or getattr(data, "column_names", getattr(data, "columns", ())))


def _is_list_of_rows(data: Any) -> bool:
    """Whether `data` is a list of dictionaries or Series, one for each row."""
    is_list = isinstance(data, list | tuple) and len(data) > 0
    return is_list and (isinstance(data[0], Mapping) or is_series(data[0]))


def named_columns(
    data: Any,
    names: Sequence[str] | None,
    argument: str,
    is_one_row: bool = False,
    defaults: Mapping[str, float] | None = None,
) -> list[Any] | None:
    """The columns that bear `names`, in that order. None if there are no names to match.

    Each is an array of the same length, or each is one value. Other columns are left out, and
    `defaults` stand in for some that are missing.
    """
    present = names_in(data, is_one_row)
    if present is None or names is None:
        return None
    if _is_list_of_rows(data):
        rows = [_one_row(row, names, f"{argument}[{i}]", defaults) for i, row in enumerate(data)]
        return [_as_column(list(column)) for column in zip(*rows, strict=True)]
    defaults = defaults or {}
    if missing := [name for name in names if name not in present and name not in defaults]:
        raise ValueError(
            f"{argument} has no column for {missing}; its columns are {list(present)}."
        )
    counts = Counter(present)
    if repeated := [name for name in names if counts[name] > 1]:
        raise ValueError(f"{argument} has more than one column for {repeated}.")
    keys = dict(zip(present, _labels_in(data, is_one_row), strict=True))
    columns = {name: data[keys[name]] if name in keys else defaults[name] for name in names}
    if isinstance(data, Mapping):
        index = _index_of(data)
        columns = {
            name: _in_order(column, index, f"{argument}[{name!r}]", f"the rest of {argument}")
            for name, column in columns.items()
        }
    return _equally_long({name: _as_column(column) for name, column in columns.items()}, argument)


def _one_row(
    row: Any, names: Sequence[str], argument: str, defaults: Mapping[str, float] | None
) -> list[Any]:
    values = named_columns(row, names, argument, True, defaults)
    if values is None or values[0].ndim:
        raise ValueError(f"{argument} must have one value for each of {list(names)}, by name.")
    return [value.tolist() if isinstance(value, np.ndarray) else value for value in values]


def _as_column(values: Any) -> Any:
    """Make an array in which text and numbers stay what they are, and do not all become text."""
    xp = array_module(values)
    if xp is not np:
        return xp.asarray(values)
    if isinstance(values, np.ma.MaskedArray):
        return as_floats(values, "A masked column")
    return np.array(values, object) if isinstance(values, list | tuple) else np.asarray(values)


def _equally_long(columns: dict[str, Any], argument: str) -> list[Any]:
    """Broadcast single values to the length of the other columns, which must agree."""
    shapes = {name: column.shape for name, column in columns.items()}
    found = set(shapes.values()) - {()}
    if len(found) > 1 or any(len(shape) > 1 for shape in found):
        raise ValueError(
            f"{argument} needs for each name one value, or equally many; got the shapes {shapes}."
        )
    shape = found.pop() if found else ()
    return [array_module(column).broadcast_to(column, shape) for column in columns.values()]


def by_name(data: Any, names: Sequence[str] | None, argument: str, is_one_row: bool = False) -> Any:
    """Read labelled data as numbers whose last axis follows `names`. Other data is unchanged."""
    if isinstance(data, list | tuple) and len(data) > 0 and hasattr(data[0], "columns"):
        return [by_name(table, names, argument) for table in data]
    if names is None:
        names = _lone_name(data, argument, is_one_row)
    columns = named_columns(data, names, argument, is_one_row)
    if columns is None:
        return data
    numbers = [as_floats(column, argument) for column in columns]
    return array_module(numbers).stack(numbers, axis=-1)


def _lone_name(data: Any, argument: str, is_one_row: bool) -> Names | None:
    """The name of a single column, for labelled data that has no names to be matched with.

    Several columns can go only by their order. For a dictionary that is an error, and for a table a
    warning.
    """
    names = names_in(data, is_one_row)
    if names is None or len(names) == 1:
        return names
    message = f"{argument} has the names {list(names)}, but the runs had none to match them with."
    remedy = "Pass an array, or give the runs with names too."
    if isinstance(data[0] if _is_list_of_rows(data) else data, Mapping):
        raise ValueError(f"{message} {remedy}")
    if len(set(names)) == len(names):
        warn(f"{message} It is read in that order. {remedy}")
    return None


def by_output(y: Any, names: Names | None, runs: int, gradients: Any = None) -> Any:
    """Put labelled outputs in the order of `names`. Those of one run may be a Series."""
    given = [name for name in names_in(y, runs == 1) or () if name in (names or ())]
    if gradients is not None and given != [name for name in names or () if name in given]:
        raise ValueError(
            f"y has its outputs in the order {given}, so it is not clear which gradients are "
            f"whose. Give both in the order {list(names or ())}."
        )
    return by_name(y, names, "y", is_one_row=runs == 1)


def output_names_in(y: Any, runs: int) -> Names | None:
    """The names of several outputs, or None if there is only one or they are not distinct."""
    names = names_in(y, is_one_row=runs == 1) or ()
    return names if len(set(names)) == len(names) > 1 else None


def by_row(runs: int, **arguments: Any) -> list[Any]:
    """Return the arguments, with their rows in the order of the first that has an index."""
    indexes = {name: _index_of(data) for name, data in arguments.items()}
    indexed = [name for name, index in indexes.items() if index is not None and len(index) == runs]
    if runs == 1 or not indexed:
        return list(arguments.values())
    first = indexed[0]
    return [_in_order(data, indexes[first], name, first) for name, data in arguments.items()]


def _index_of(data: Any) -> Any:
    """The labels of its rows, or None."""
    parts = data.values() if isinstance(data, Mapping) else [data]
    return next((part.index for part in parts if hasattr(part, "iloc")), None)


def _in_order(data: Any, index: Any, argument: str, first: str) -> Any:
    """Put the rows of `data` in the order of `index`, which belongs to the argument `first`."""
    if isinstance(data, Mapping):
        return {name: _in_order(part, index, argument, first) for name, part in data.items()}
    own = _index_of(data)
    if own is None or len(own) != len(index) or own.equals(index):
        return data
    has_same_rows = own.is_unique and index.is_unique and set(own) == set(index)
    # pandas numbers the rows from 0 if it is given no index. Those numbers may be the runs' labels,
    # or mean nothing, so where both readings are possible only the user can say.
    is_numbered = any(list(labels) == list(range(len(labels))) for labels in (own, index))
    if has_same_rows and not is_numbered:
        return data.loc[index]
    if is_numbered and not has_same_rows:
        return data
    raise ValueError(
        f"{argument} and {first} have different row indexes. Put them in one order with .loc, or "
        "drop an index with .reset_index(drop=True) to pair the rows as they stand."
    )
