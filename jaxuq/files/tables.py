"""Tables of numbers as people save them, and CSV that is safe to open in a spreadsheet.

`Table` is how the command line reads runs and pools. It accepts what spreadsheets and solvers
write, in any common encoding, delimiter and decimal mark. Where a cell could be read in two ways,
it raises an error that names the line.
"""

import csv
import io
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxuq.checks import list_rows, prefixed, warn
from jaxuq.files.body import Body, label_in
from jaxuq.files.headers import find_header, positions
from jaxuq.files.numbers import Uncalculated, read_number
from jaxuq.inputs.levels import Labels

# Rows converted at a time, so that a large pool is streamed.
_BLOCK = 32_768
# Such as "3 mm": a number that cannot be read, which must not make its column pass for text.
_WITH_UNIT = re.compile(r"[-+]?\d[\d.,]*( [^\d\s]\S*|%)")


class Block(NamedTuple):
    """Rows of a table, with NaN for a cell that has no value, and each row's line in the file."""

    values: Float[np.ndarray, "n columns"]
    lines: Int[np.ndarray, " n"]


class Column(NamedTuple):
    """A look at one column, to tell what it is for. `Table.read` gives the exact values.

    `numbers` has NaN for a cell without one. `texts` counts what those cells hold instead, and
    `words` is how many of them are neither a gap nor a faulty number.
    """

    name: str
    has_heading: bool
    numbers: Float[np.ndarray, " n"]
    texts: Counter[str]
    words: int


class Table:
    """A table in a file. Its header is found among the first rows, by `names` if given.

    `decimal` is "." or ",". It is needed only where the numbers themselves do not show it.
    A column without a heading is called by its place, as in "column 3".
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        names: Sequence[str] = (),
        decimal: str | None = None,
        *,
        sheet: str | None = None,
        may_lack_header: bool = False,
        may_have_title: bool = False,
    ) -> None:
        self.path = Path(path)
        self._is_mark_given = decimal is not None
        self._marks = {decimal} if decimal else set()
        with self._naming_the_file():
            self._header = find_header(self.path, names, sheet, may_lack_header, may_have_title)
        headings = self._header.headings
        self._names = [name or f"column {k}" for k, name in enumerate(headings, start=1)]

    @property
    def columns(self) -> list[str]:
        return self._header.words or self._names

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self._names)

    @property
    def has_header(self) -> bool:
        return bool(self._header.words)

    @property
    def sheet(self) -> str | None:
        return self._header.reading.sheet

    def column_of(self, name: str) -> str | None:
        """The heading that matches `name`, exactly or else in any case and spacing, or None."""
        matches = positions(self._names, name)
        return self._names[matches[0]] if matches else None

    def column_for(self, reference: str) -> str:
        """The column that a user means by a heading, or else by its place, counted from 1."""
        is_place = reference.isdecimal() and 1 <= int(reference) <= len(self._names)
        if is_place and self.column_of(reference) is None:
            return self._names[int(reference) - 1]
        with self._naming_the_file():
            return self._names[self._position(reference)]

    def survey(self, most: int) -> list[Column]:
        """Look at every column. No cell is refused, since its column may not be needed."""
        width = len(self._names)
        blocks: list[Float[np.ndarray, "_ columns"]] = []
        texts: list[Counter[str]] = [Counter() for _ in range(width)]
        with self._naming_the_file(), closing(Body(self._header, range(width)).runs()) as rows:
            while chunk := [cells for _, cells in islice(rows, _BLOCK)]:
                blocks.append(np.array([list(map(_glance, cells)) for cells in chunk]))
                for row, column in np.argwhere(np.isnan(blocks[-1])).tolist():
                    texts[column][str(chunk[row][column]).strip()] += 1
                if sum(map(len, blocks)) > most:
                    raise ValueError(f"it has over the limit of {most:,} rows")
        columns = zip(self._names, self._header.headings, np.vstack(blocks).T, texts, strict=True)
        return [
            Column(name, bool(heading), numbers, tally, _count_words(tally))
            for name, heading, numbers, tally in columns
        ]

    def read(
        self, names: Sequence[str], required: int, most: int, labels: Labels | None = None
    ) -> Block:
        """Read up to `most` rows of the named columns. The first `required` may have no gaps.

        `labels` are those of the first columns. A label is read as its place among them.
        """
        blocks = []
        count = 0
        for block in self.blocks(names, required, labels):
            blocks.append(block)
            if (count := count + len(block.lines)) > most:
                raise ValueError(f"{self.path}: it has over the limit of {most:,} rows.")
        return Block(*map(np.concatenate, zip(*blocks, strict=True)))

    def blocks(
        self, names: Sequence[str], required: int, labels: Labels | None = None
    ) -> Iterator[Block]:
        """Stream what `read` returns. It ends with a warning if lines like runs were left out."""
        with self._naming_the_file():
            body = Body(self._header, self._places(names), labels or ())
        with self._naming_the_file(), closing(body.runs()) as rows:
            while chunk := list(islice(rows, _BLOCK)):
                for line, cells in chunk if any(labels or ()) else ():
                    _code_labels(line, cells, names, labels or ())
                block = self._convert(chunk, names)
                for row, column in np.argwhere(~np.isfinite(block.values[:, :required])):
                    raise ValueError(f"line {block.lines[row]} has no value for {names[column]!r}")
                yield block
        if body.skipped:
            lines = list_rows(body.skipped).replace("row", "line")
            warn(
                f"{self.path}: left out {lines}. A row is not taken for a run if it starts with # "
                "or a word such as total or mean, or stands above the header."
            )

    def _naming_the_file(self) -> AbstractContextManager[None]:
        return prefixed(str(self.path), end=".")

    def _places(self, names: Sequence[str]) -> list[int]:
        places = [self._position(name) for name in names]
        if len(set(places)) < len(names):
            raise ValueError(
                f"{list(names)} do not each have a column of their own in {self.columns}"
            )
        return places

    def _position(self, name: str) -> int:
        matches = positions(self._names, name)
        if len(matches) != 1:
            count = "several columns" if matches else "no column"
            raise ValueError(f"it has {count} for {name!r}; its columns are {self.columns}")
        return matches[0]

    def _convert(self, rows: list[tuple[int, list[Any]]], names: Sequence[str]) -> Block:
        """Turn rows of cells into numbers, and learn the table's decimal mark on the way.

        A cell that the two marks read differently follows the cells that allow only one.
        """
        lines = np.array([line for line, _ in rows])
        cells = np.array([row_cells for _, row_cells in rows], object)
        for row, column in np.argwhere(_is_uncalculated(cells)) if self.sheet else ():
            raise ValueError(
                f"line {lines[row]} has a formula for {names[column]!r} that was never calculated. "
                "Open the workbook in a spreadsheet, recalculate all of it, and save it"
            )
        if self._marks == {"."} and "_" not in "".join(map(str, cells.flat)):  # Python reads 1_0.
            with suppress(ValueError):
                return Block(cells.astype(float), lines)
        (point, fits_point), (comma, fits_comma) = (_read_cells(cells, mark) for mark in ".,")
        for row, column in np.argwhere(~fits_point & ~fits_comma):
            raise ValueError(
                f"line {lines[row]} has {cells[row, column]!r} for {names[column]!r}, which is "
                "not a number"
            )
        for mark, only in ((".", ~fits_comma), (",", ~fits_point)):
            # A spreadsheet leaves numbers such as 1.5e9 as it found them, so they show nothing.
            if not self._is_mark_given and any("e" not in cell.lower() for cell in cells[only]):
                self._marks.add(mark)
        for row, column in np.argwhere(np.abs(point - comma) > 0) if len(self._marks) != 1 else ():
            if self._marks or "," in cells[row, column] or self._header.reading.delimiter == ";":
                raise ValueError(
                    f"line {lines[row]} has {cells[row, column]!r}, which could be "
                    f"{point[row, column]:g} or {comma[row, column]:g}. Give --decimal"
                )
        by_comma = fits_comma if self._marks == {","} else ~fits_point
        return Block(np.where(by_comma, comma, point), lines)


def _code_labels(line: int, cells: list[Any], names: Sequence[str], labels: Labels) -> None:
    """Replace each category in a row by its place among its labels, in place."""
    for column, known in enumerate(labels):
        if known:
            if (code := label_in(cells[column], known)) is None:
                raise ValueError(
                    f"line {line} has {cells[column]!r} for {names[column]!r}, which is not one of "
                    f"{list(known)}"
                )
            cells[column] = str(code)


def _is_uncalculated(cells: np.ndarray) -> np.ndarray:
    return np.reshape([isinstance(cell, Uncalculated) for cell in cells.flat], cells.shape)


def _glance(cell: Any) -> float:
    """The number in a cell by either decimal mark, or NaN."""
    text = str(cell)
    try:
        value = np.nan if "_" in text else float(text)  # Python reads 1_0.
    except ValueError:
        readings = (read_number(text, mark) for mark in ".,")
        value = next((reading for reading in readings if reading is not None), np.nan)
    return value if abs(value) < np.inf else np.nan


def _count_words(texts: Counter[str]) -> int:
    def is_word(text: str) -> bool:
        is_faulty = text == str(Uncalculated()) or _WITH_UNIT.fullmatch(text)
        return read_number(text) is None and not is_faulty

    return sum(count for text, count in texts.items() if is_word(text))


def _read_cells(cells: np.ndarray, mark: str) -> tuple[np.ndarray, np.ndarray]:
    """The values, with NaN where there is none, and which cells can be read with that mark."""
    read = [read_number(cell, mark) if isinstance(cell, str) else cell for cell in cells.flat]
    values = np.array(read, float).reshape(cells.shape)
    fits = np.reshape([value is not None for value in read], cells.shape)
    return np.where(np.isinf(values), np.nan, values), fits


def as_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Write rows as CSV text.

    Text that a spreadsheet would run as a formula gets an apostrophe, which `Table` drops.
    """

    def guarded(cell: Any) -> Any:
        is_risky = isinstance(cell, str) and re.match(r"\s*[-=+@'#]|[\t\r]", cell)
        return f"'{cell}" if is_risky else cell

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(guarded, row) for row in (header, *rows))
    return text.getvalue()
