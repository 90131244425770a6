"""Reads dictionaries and Series by their labels, without importing pandas."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any


def own_labels(data: Any) -> list[Hashable] | None:
    """The keys of a dictionary or the index of a Series. A list has none."""
    if isinstance(data, Mapping):
        return list(data)
    index = getattr(data, "index", None)
    return None if index is None or callable(index) else list(index)


def entries(data: Any) -> list[Any]:
    """In the order of `own_labels`."""
    return list(data.values() if isinstance(data, Mapping) else data)


def places(labels: Sequence[Any], wanted: Sequence[Any]) -> list[int] | None:
    """Where each that is wanted stands among the labels, if the two pair off one to one."""
    if list(labels) == list(wanted):
        return list(range(len(labels)))
    place = {label: index for index, label in enumerate(labels)}
    if len(place) == len(labels) == len(wanted) and set(place) == set(wanted):
        return [place[label] for label in wanted]
    return None


def one_for_each(given: Any, items: Any, name: str, key: Callable[[Any], Any] = str) -> Any:
    """`given` in the order of `items`, if it is labelled. Items and labels are compared by `key`.

    Its labels are the items themselves, or the rows of a table of which both are columns.
    """
    labels = own_labels(given)
    if labels is None:
        return given
    rows = own_labels(items)
    is_numbered = hasattr(getattr(given, "index", None), "step")  # As pandas does by default.
    if rows is None and is_numbered and labels == list(range(len(labels))):
        rows = list(range(len(items)))
    by_item = places(list(map(key, labels)), list(map(key, entries(items))))
    by_row = None if rows is None else places(labels, rows)
    if by_item and by_row and by_item != by_row:
        raise ValueError(f"the labels of {name} may be values or rows; give a dictionary or a list")
    if not (order := by_item or by_row):
        raise ValueError(
            f"the labels of {name}, {labels}, must be those that they are for, each once; "
            "or give a plain list in the same order"
        )
    listed = entries(given)
    return [listed[place] for place in order]
