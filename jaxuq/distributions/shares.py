"""Pairs labelled probabilities or weights with the things that they are for."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxuq.labelled import is_series


def one_for_each(given: Any, items: Any, name: str, key: Callable[[Any], Any] = str) -> Any:
    """`given` in the order of `items`, if it is labelled. Items and labels are compared by `key`.

    Its labels are the items themselves, or the rows of a table of which both are columns.
    """
    if not (isinstance(given, Mapping) or is_series(given)):
        return given
    labels = list(given.keys())
    by_item = _places(list(map(key, labels)), list(map(key, items)))
    by_row = None
    if is_series(items):
        by_row = _places(labels, list(items.index))
    elif is_series(given) and hasattr(given.index, "step"):  # pandas' own numbering of the rows.
        by_row = list(range(len(items))) if labels == list(range(len(items))) else None
    if by_item and by_row and by_item != by_row:
        raise ValueError(f"the labels of {name} may be values or rows; give a dictionary or a list")
    if not (order := by_item or by_row):
        raise ValueError(
            f"the labels of {name}, {labels}, must be those that they are for, each once; "
            "or give a plain list in the same order"
        )
    shares = [share for _, share in given.items()]
    return [shares[place] for place in order]


def _places(labels: Sequence[Any], wanted: Sequence[Any]) -> list[int] | None:
    """The index among `labels` of each that is `wanted`, or None unless the two pair off."""
    if labels == wanted:
        return list(range(len(labels)))
    place = {label: index for index, label in enumerate(labels)}
    if len(place) == len(labels) == len(wanted) and set(place) == set(wanted):
        return [place[label] for label in wanted]
    return None
