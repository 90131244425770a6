"""Finds where a table begins, how it is split into cells, and what its columns are called.

The first rows of the file are split in every way that `rows.py` offers. If the wanted names are
known, the first row that holds them all settles both the header and the reading. Otherwise the
reading that shows the most numbers wins, and the header is a row of words above them.
"""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from statistics import multimode
from typing import Any, NamedTuple

from jaxuq.files.numbers import bare, is_number, is_word
from jaxuq.files.rows import SPACES, Reading, readings_of

# Room for any title or preamble, without reading a large file once for each delimiter.
_WITHIN = 100
# The shapes of a spreadsheet's errors in any language: #DIV/0!, #¿NOMBRE?, #Н/Д, #NV.
_ERROR = re.compile(r"#[¡¿]?[^\W\d][\w/.]*[!?]|#\w/\w|#NV")
Row = tuple[int, list[Any]]


class Header(NamedTuple):
    """The rows of data follow `line`. A table without a header has only empty headings."""

    reading: Reading
    line: int
    headings: list[str]

    @property
    def words(self) -> list[str]:
        return [heading for heading in self.headings if heading]


class _Top(NamedTuple):
    """The first rows that are not blank, in one way of reading the file."""

    reading: Reading
    rows: list[Row]


def find_header(
    path: Path, names: Sequence[str], sheet: str | None, may_lack: bool, may_have_title: bool
) -> Header:
    """Find the first row that holds `names`, or with none given the likeliest row of words.

    With `may_lack`, a table of bare numbers is taken too. With `may_have_title`, a row of words
    that does not fit the numbers below it is their title, as solvers print one, and no header.
    """
    tops = list(_tops(path, sheet))
    headers = [_header(top, row) for top in tops for row in top.rows]
    lacking = [[name for name in names if not positions(h.headings, name)] for h in headers]
    if names and [] in lacking:
        return headers[lacking.index([])]
    likeliest = _likeliest(tops, may_have_title) if may_lack or not names else None
    if likeliest and (not names if likeliest.words else may_lack):
        return likeliest
    is_workbook = sheet is None and any(top.reading.sheet for top in tops)
    hint = ". Hidden sheets are read only with --sheet" * is_workbook
    if path.suffix.lower() == ".xlsx" and not any(top.reading.sheet for top in tops):
        hint = ". Despite its name it is not a workbook, or its start is damaged"
    if not names:
        raise ValueError(f"none of its first {_WITHIN} rows is a header above numbers{hint}")
    missing = min(lacking, key=len, default=names)
    if len(missing) < len(names):
        nearest = headers[lacking.index(list(missing))]
        raise ValueError(f"it has no column for {missing}; its columns are {nearest.words}{hint}")
    raise ValueError(f"none of its first {_WITHIN} rows is a header with {list(names)}{hint}")


def positions(headings: Sequence[str], name: str) -> list[int]:
    """The places of the headings that equal `name`, or else match it in any case and spacing."""
    exact = [i for i, heading in enumerate(headings) if heading == name]
    return exact or [i for i, heading in enumerate(headings) if loosely(heading) == loosely(name)]


def loosely(name: str) -> str:
    """A form of a name in which case, spacing, underscores and Unicode variants do not count."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def is_blank(cells: Sequence[Any]) -> bool:
    return not any(str(cell).strip() for cell in cells)


def is_comment(cells: Sequence[Any]) -> bool:
    """Whether a row starts with #. A spreadsheet's error, such as #N/A, does not count."""
    first = str(cells[0]).strip()
    return first.startswith("#") and not (first.isupper() and _ERROR.fullmatch(first))


def is_numbered(cells: Sequence[Any]) -> bool:
    """Whether its first cell could be a run's label, such as #8."""
    is_label = re.fullmatch(r"# ?\d+", str(cells[0]).strip()) is not None
    return is_label and any(map(is_number, cells[1:]))


def uncommented(cells: Sequence[Any], reading: Reading) -> list[str]:
    """A row's cells as bare text without a leading #, which NumPy puts before a header."""
    first, *others = (str(cell).strip() for cell in cells)
    if first != "#" or reading.delimiter == SPACES:
        first = first.lstrip("# ")
    texts = [first, *others] if first or reading.delimiter != SPACES else others
    return list(map(bare, texts))


def _is_aside(cells: Sequence[Any]) -> bool:
    """Whether a row is a comment that says nothing of the table's shape."""
    return is_comment(cells) and not is_numbered(cells)


def _tops(path: Path, sheet: str | None) -> Iterator[_Top]:
    """Yield the first rows in each reading. A text reading that fails is passed over."""
    for reading in readings_of(path, sheet):
        try:
            rows = [row for row in islice(reading.rows(None), _WITHIN) if not is_blank(row[1])]
        except ValueError:
            if reading.delimiter is None:
                raise
            continue
        yield _Top(reading, rows)


def _header(top: _Top, row: Row) -> Header:
    line, cells = row
    return Header(top.reading, line, uncommented(cells, top.reading))


def _likeliest(tops: Sequence[_Top], may_have_title: bool) -> Header | None:
    """The widest row of words that stands above numbers, unless that is only their title."""
    shown = [_numbers_shown(top) for top in tops]
    most = max(shown, default=(0, 0))
    body = tops[shown.index(most)] if most[0] else None
    headers = []
    for top, (numbers, _) in zip(tops, shown, strict=True):
        for i, row in enumerate(top.rows):
            # A row of units may come between.
            below = islice((cells for _, cells in top.rows[i + 1 :] if not _is_aside(cells)), 2)
            data = next((cells for cells in below if any(map(is_number, cells))), None)
            header = _header(top, row)
            if data is None or not _could_name(header.headings, data, i == 0):
                continue
            is_split_alike = body is not None and top.reading.delimiter == body.reading.delimiter
            fits = len(header.headings) == len(data) and (is_split_alike or numbers == most[0])
            # A row of several cells that does not fit is still a header, and the misfit an error.
            is_header = fits or (is_split_alike and not is_comment(row[1]) and not may_have_title)
            if body is None or (is_header and len(header.words) > 1):
                headers.append(header)
    if headers:
        return max(
            headers, key=lambda h: (len(h.words) > 1, h.reading.delimiter != SPACES, len(h.words))
        )
    return None if body is None else _without_header(body, may_have_title)


def _could_name(headings: Sequence[str], data: Sequence[Any], is_first: bool) -> bool:
    """Whether a row could be the header of `data`, although some headings may be numbers."""
    words = [heading for heading in headings if heading]
    numbers = sum(map(is_number, words))
    if numbers == 0:
        return any(map(is_word, words))
    if is_first and words == [str(k) for k in range(len(words))]:  # As pandas writes an array.
        return True
    pairs = zip(headings, data, strict=False)
    return sum(is_word(heading) and is_number(cell) for heading, cell in pairs) > numbers


def _rows_of_numbers(top: _Top) -> list[Row]:
    return [row for row in top.rows if not _is_aside(row[1]) and any(map(is_number, row[1]))]


def _numbers_shown(top: _Top) -> tuple[int, int]:
    """Rate a reading: the right one shows most numbers side by side, then fewest words."""
    rows = [cells for _, cells in _rows_of_numbers(top)]
    # A space between digits is likelier to part two numbers than to group thousands.
    counts = [sum(is_number(c) and " " not in str(c).strip() for c in cells) for cells in rows]
    words = sum(is_word(cell) for cells in rows for cell in cells)
    return sum(count for count in counts if count > 1), -words


def _without_header(top: _Top, may_have_title: bool) -> Header:
    """An empty header, placed just above the first row of numbers that is wide enough."""
    rows = _rows_of_numbers(top)
    if may_have_title:  # A title may hold a number, such as the step's time.
        bare_rows = [
            row for row in rows if sum(map(is_word, row[1])) <= sum(map(is_number, row[1]))
        ]
        rows = bare_rows or rows
    widths = [len(cells) for _, cells in rows]
    width = max(widths if top.reading.delimiter is None else multimode(widths))
    # A first run may lack its output. A shorter row is a title, or the count of the rows.
    first = next(line for line, cells in rows if len(cells) >= min(width, max(width - 1, 3)))
    return Header(top.reading, first - 1, [""] * width)
