"""Which lines of a table are runs. One that could be a run is never passed over in silence.

Below its header a table may have a row of units, repeated headers, comments and totals. `Body`
leaves those out, and notes the ones that look like runs, so that `Table` can warn of them.
"""

import re
from collections.abc import Generator, Sequence
from functools import cached_property
from typing import Any

from jaxuq.files.headers import Header, is_blank, is_comment, is_numbered, loosely, uncommented
from jaxuq.files.numbers import Uncalculated, bare, is_number, is_word
from jaxuq.files.rows import SPACES, Rows
from jaxuq.inputs.levels import Labels

# What a row that sums up the others starts with. Not min or max, which often label real runs.
_SUMMARY = re.compile(
    r"((sub|grand )?total[se]?|sum|summe|gesamt|somme|mean|average|avg|mittelwert|moyenne|std):?"
)


class Body:
    """Reads the columns at `places` from each run. `labels` are those of the first places.

    Attributes:
        skipped: the lines so far that look like runs, but are comments or totals, or stand above
            the header.
    """

    def __init__(self, header: Header, places: Sequence[int], labels: Labels = ()) -> None:
        self._header = header
        self._places = places
        self._labels = labels
        self._width = len(header.headings)
        self.skipped: list[int] = []

    def runs(self) -> Generator[tuple[int, list[Any]], None, None]:
        """Yield each run's line number and its wanted cells. Refuses a table that has none."""
        headings = self._wanted(self._header.headings)
        may_be_units = any(headings)
        is_empty = True
        for line, cells in self._rows():
            if line == self._header.line and self._header.words:
                continue
            if line <= self._header.line or self._is_comment(cells):
                self._skip(line, cells)
                continue
            if self._is_summary(cells):
                self.skipped.append(line)
                continue
            wanted = self._wanted(cells)
            is_units = may_be_units and _is_units(wanted) and not self._labelled(wanted)
            may_be_units = False
            if is_units or (any(headings) and [bare(str(cell)) for cell in wanted] == headings):
                continue
            self._require_width(line, cells)
            is_empty = False
            yield line, wanted
        if is_empty:
            but = ", other than comments and totals" * bool(self.skipped)
            raise ValueError(f"it has a header but no rows{but}")

    def _rows(self) -> Rows:
        for line, cells in self._header.reading.rows(self._width):
            if not is_blank(cells):
                yield line, cells

    def _wanted(self, cells: Sequence[Any]) -> list[Any]:
        return [cells[place] if place < len(cells) else "" for place in self._places]

    def _labelled(self, wanted: Sequence[Any]) -> set[int]:
        """The places in the row that hold one of their labels."""
        columns = zip(self._places, wanted, self._labels, strict=False)
        return {k for k, cell, known in columns if known and label_in(cell, known) is not None}

    def _is_comment(self, cells: Sequence[Any]) -> bool:
        """Whether a row is a comment. A # may also start a category or a run's number."""
        if not is_comment(cells) or 0 in self._labelled(self._wanted(cells)):
            return False
        return not is_numbered(cells) or self._starts_with_numbers

    def _is_summary(self, cells: Sequence[Any]) -> bool:
        """Whether a row starts with a word such as "total" that is not one of its categories."""
        first = next(place for place, cell in enumerate(cells) if str(cell).strip())
        is_named_so = _SUMMARY.fullmatch(str(cells[first]).strip().lower()) is not None
        return is_named_so and first not in self._labelled(self._wanted(cells))

    @cached_property
    def _starts_with_numbers(self) -> bool:
        """Whether the first column has numbers. Then #8 is commented out, and not a label."""
        return any(line > self._header.line and is_number(cells[0]) for line, cells in self._rows())

    def _skip(self, line: int, cells: Sequence[Any]) -> None:
        """Pass over a comment or a line above the header, and note it if it looks like a run."""
        texts = uncommented(cells, self._header.reading)
        headings = self._header.headings
        if line > self._header.line and texts != headings and sorted(texts) == sorted(headings):
            raise ValueError(f"line {line} is a header with the columns in another order")
        wanted = self._wanted(texts)
        labels = len(self._labelled(wanted))
        values = labels + sum(map(is_number, wanted))
        words = sum(map(is_word, wanted)) - labels
        # Such as "200 3" above a matrix.
        is_size = len(cells) < self._width and all(str(cell).strip().isdecimal() for cell in cells)
        if values > max(words, 0) and not is_size:
            self.skipped.append(line)

    def _require_width(self, line: int, cells: Sequence[Any]) -> None:
        """Refuse a row whose cells cannot be matched with the columns for certain."""
        width = self._width
        if any(str(cell).strip() for cell in cells[width:]):
            others = "the header has" if self._header.words else "most rows have"
            raise ValueError(
                f"line {line} has {len(cells)} cells, but {others} {width}. Decimal "
                "commas need another delimiter, or quotes"
            )
        # Between spaces a gap cannot be seen, unless it can only be the last column read.
        least = width - (self._places[-1] == width - 1)
        if self._header.reading.delimiter == SPACES and len(cells) < least:
            raise ValueError(f"line {line} has {len(cells)} of {width} cells. Write nan in a gap")


def label_in(cell: Any, labels: Sequence[str]) -> int | None:
    """The index of the label that a cell stands for, or None.

    A spreadsheet makes a number of a label such as 304, and may change the case of a word.
    """
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip()
    for spelling in (bare(text), text):
        if spelling in labels:
            return labels.index(spelling)
    alike = [k for k, label in enumerate(labels) if loosely(label) == loosely(bare(text))]
    return alike[0] if len(alike) == 1 else None


def _is_units(cells: Sequence[Any]) -> bool:
    """Whether no cell starts with a number, so that a row under the header may be its units."""
    return not any(
        isinstance(cell, Uncalculated) or re.match(r"\W*\d(?!/)", str(cell)) for cell in cells
    )
