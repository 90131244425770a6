"""How objects show themselves: as tables, as pictures and as a report.

A result describes itself once, as a `Sheet`, which prints as text in a terminal and as HTML in a
notebook. Pictures and the HTML report are made by `plot/` and `report/`, which import every kind of
result, so no result can import them in turn. They `register` their functions here instead, and a
result's `plot` or `report` method asks for one by name.
"""

import dataclasses
import html
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxuq.checks import import_extra, is_concrete

# A longer table shows only its two ends, so that it stays about a screen high.
_MOST_ROWS = 60
# A longer array shows only its ends, so that a cell stays within a line.
_MOST_VALUES = 6
# Stands for what is left out.
_GAP = "…"
# Filled by `plot/` and `report/` when `jaxuq/__init__.py` imports them.
_RENDERERS: dict[str, Callable[..., Any]] = {}


class Sheet(NamedTuple):
    """A table between a title and notes. Any part may be empty."""

    title: str = ""
    header: Sequence[str] = ()
    rows: Sequence[Sequence[Any]] = ()
    notes: Sequence[str] = ()

    def text(self, most_rows: int = _MOST_ROWS) -> str:
        rows = [list(map(printable, self.header))] * bool(self.header) + self._cells(most_rows)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        return "\n".join(filter(None, [printable(self.title), *lines, *map(printable, self.notes)]))

    def html(self) -> str:
        def tagged(tag: str, texts: Sequence[str]) -> str:
            opening = f'<{tag} style="text-align: left">'
            return "".join(f"{opening}{html.escape(printable(text))}</{tag}>" for text in texts)

        rows = [tagged("th", self.header), *(tagged("td", row) for row in self._cells())]
        table = "".join(f"<tr>{row}</tr>" for row in rows if row)
        title = tagged("p", [self.title] * bool(self.title))
        body = f"{title}<table>{table}</table>{tagged('p', self.notes)}"
        # The class keeps MathJax from reading a name with dollar signs as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'

    def _cells(self, most_rows: int = _MOST_ROWS) -> list[list[str]]:
        rows = list(self.rows)
        half = most_rows // 2
        if len(rows) > most_rows:
            rows = [*rows[:half], [_GAP] * len(rows[0]), *rows[-half:]]
        return [[as_text(value) for value in row] for row in rows]


class Displayed:
    """A base class whose `repr`, and whose HTML in a notebook, come from its `_sheet`.

    By default that has a row for each field. A dataclass must be made with `repr=False`.
    """

    def _sheet(self) -> Sheet:
        return Sheet(rows=list(shown_fields(self)))

    def __repr__(self) -> str:
        return self._sheet().text() if is_concrete(self) else f"{type(self).__name__}(traced)"

    def _repr_html_(self) -> str | None:
        return self._sheet().html() if is_concrete(self) else None


def register(**renderers: Callable[..., Any]) -> None:
    """Make each function known to `render`, under the name of its keyword."""
    _RENDERERS.update(renderers)


def render(name: str, /, *arguments: Any, **options: Any) -> Any:
    """Call the function that was registered as `name`."""
    return _RENDERERS[name](*arguments, **options)


def draw(picture: str, *arguments: Any, **options: Any) -> Any:
    """Render a picture, or say how to install matplotlib. Returns the matplotlib axes."""
    import_extra("matplotlib", "plot")
    return render(picture, *arguments, **options)


def sheet_of(answer: Any) -> Sheet:
    """The table of an answer. A user's own goal may answer with any dataclass."""
    return (
        answer._sheet() if isinstance(answer, Displayed) else Sheet(rows=list(shown_fields(answer)))
    )


def shown_fields(holder: Any) -> Iterator[tuple[str, Any]]:
    """The name and value of each field that has a `repr`, and of each entry of a dictionary."""
    for field in dataclasses.fields(holder):
        value = getattr(holder, field.name)
        if field.repr and isinstance(value, Mapping):
            yield from ((f"{field.name}.{key}", entry) for key, entry in value.items())
        elif field.repr and value is not None:
            yield field.name, value


def as_text(value: Any, digits: int = 6) -> str:
    """Format one cell: numbers to `digits` digits, and a long array by its ends or its shape."""
    if not (isinstance(value, float) or hasattr(value, "shape")):
        return printable(str(value))
    if np.ndim(value) > 1 and np.size(value) > _MOST_VALUES:
        return " × ".join(map(str, np.shape(value))) + " values"
    numbers = np.asarray(value).ravel().tolist()
    return abridged(numbers, lambda n: f"{n:.{digits}g}" if isinstance(n, float) else str(n))


def abridged(items: Sequence[Any], text: Callable[[Any], str] = str) -> str:
    """Join the items' texts with commas. Of a long list, only the ends and the count are shown."""
    if len(items) <= _MOST_VALUES:
        return ", ".join(map(text, items))
    return f"{text(items[0])}, {_GAP}, {text(items[-1])} ({len(items)} values)"


def printable(text: str) -> str:
    """Spell out control characters, so that a name cannot steer the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
