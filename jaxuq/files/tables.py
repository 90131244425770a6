"""Tables of numbers as people save them, and CSV that is safe to open in a spreadsheet."""

import csv
import io
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxuq.files.numbers import bare, read_number
from jaxuq.files.rows import SPACES, Reading, readings_of

_HEADER_WITHIN, _BLOCK = 100, 32_768


class Block(NamedTuple):
    """NaN stands for a cell with no value."""

    values: Float[np.ndarray, "n columns"]
    lines: Int[np.ndarray, " n"]


class Table:
    """Finds the header among the first rows, by the `names` it must hold if they are known.

    `decimal` is "." or ",". It is needed only where the numbers themselves do not show it.
    """

    def __init__(
        self, path: str | os.PathLike[str], names: Sequence[str] = (), decimal: str | None = None
    ) -> None:
        self._path, self._is_mark_given = Path(path), decimal is not None
        self._marks = {decimal} if decimal else set()
        with self._naming_the_file():
            self._reading, self._header_line, self._header, _ = _find_header(self._path, names)

    @property
    def columns(self) -> list[str]:
        return [name for name in self._header if name]

    def column_of(self, name: str) -> str | None:
        """Its heading: the same letters if there is one, else in any case and spacing."""
        found = _positions(self._header, name)
        return self._header[found[0]] if found else None

    def read(self, names: Sequence[str], required: int, most: int) -> Block:
        """Those columns, of which the first `required` must have a value in every row."""
        blocks, count = [], 0
        for block in self.blocks(names, required):
            blocks.append(block)
            if (count := count + len(block.lines)) > most:
                raise ValueError(f"{self._path}: it has over the limit of {most:,} rows.")
        return Block(*map(np.concatenate, zip(*blocks, strict=True)))

    def blocks(self, names: Sequence[str], required: int) -> Iterator[Block]:
        with self._naming_the_file(), closing(self._data_rows(names)) as rows:
            is_empty = True
            while chunk := list(islice(rows, _BLOCK)):
                block, is_empty = self._convert(chunk, names), False
                for row, column in np.argwhere(~np.isfinite(block.values[:, :required])):
                    raise ValueError(f"line {block.lines[row]} has no value for {names[column]!r}")
                yield block
            if is_empty:
                raise ValueError("it has a header but no rows")

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{self._path}: {error}.") from None

    def _data_rows(self, names: Sequence[str]) -> Any:
        positions = [self._position(name) for name in names]
        if len(set(positions)) < len(names):
            raise ValueError(
                f"{list(names)} do not each have a column of their own in {self.columns}"
            )
        width, is_first = len(self._header), True
        for line, cells in self._reading.rows():
            if line <= self._header_line or _is_blank(cells) or _is_comment(cells):
                continue
            wanted = [cells[i] if i < len(cells) else "" for i in positions]
            is_units = is_first and _is_units(wanted)
            is_first = False
            if is_units or [bare(str(c)) for c in wanted] == [self._header[i] for i in positions]:
                continue
            if any(str(cell).strip() for cell in cells[width:]):
                raise ValueError(
                    f"line {line} has {len(cells)} cells, but the header has {width}. Decimal "
                    "commas need another delimiter, or quotes"
                )
            # Between spaces a gap cannot be seen, unless it can only be the last column read.
            least = width - (positions[-1] == width - 1)
            if self._reading.delimiter == SPACES and len(cells) < least:
                raise ValueError(
                    f"line {line} has {len(cells)} of {width} cells. Write nan in a gap"
                )
            yield line, wanted

    def _position(self, name: str) -> int:
        found = _positions(self._header, name)
        if len(found) != 1:
            count = "several columns" if found else "no column"
            raise ValueError(f"it has {count} for {name!r}; its columns are {self.columns}")
        return found[0]

    def _convert(self, rows: list[tuple[int, list[Any]]], names: Sequence[str]) -> Block:
        """A cell that two decimal marks read differently follows those that allow only one."""
        lines, cells = (
            np.array([line for line, _ in rows]),
            np.array([own for _, own in rows], object),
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
            if self._marks or "," in cells[row, column] or self._reading.delimiter == ";":
                raise ValueError(
                    f"line {lines[row]} has {cells[row, column]!r}, which could be "
                    f"{point[row, column]:g} or {comma[row, column]:g}. Give --decimal"
                )
        by_comma = fits_comma if self._marks == {","} else ~fits_point
        return Block(np.where(by_comma, comma, point), lines)


def _read_cells(cells: np.ndarray, mark: str) -> tuple[np.ndarray, np.ndarray]:
    """The values, with NaN where there is none, and which cells can be read with that mark."""
    read = [read_number(cell, mark) if isinstance(cell, str) else cell for cell in cells.flat]
    values = np.array(read, float).reshape(cells.shape)
    fits = np.reshape([value is not None for value in read], cells.shape)
    return np.where(np.isinf(values), np.nan, values), fits


def _is_number(cell: Any) -> bool:
    values = [read_number(str(cell), mark) for mark in ".,"]
    return any(value is not None and value == value for value in values)


def _is_units(cells: Sequence[Any]) -> bool:
    """A row under the header with no number in it."""
    return not any(re.match(r"\W*\d(?!/)", str(cell)) for cell in cells)


def _loosely(name: str) -> str:
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def _positions(header: Sequence[str], name: str) -> list[int]:
    exact = [i for i, heading in enumerate(header) if heading == name]
    return exact or [i for i, heading in enumerate(header) if _loosely(heading) == _loosely(name)]


def _is_blank(cells: Sequence[Any]) -> bool:
    return not any(str(cell).strip() for cell in cells)


def _is_comment(cells: Sequence[Any]) -> bool:
    """A spreadsheet's error, such as #N/A, is none."""
    first = str(cells[0]).strip()
    return first.startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]|#N/A|#NV", first)


class _Header(NamedTuple):
    reading: Reading
    line: int
    headings: list[str]
    is_above_numbers: bool

    @property
    def words(self) -> list[str]:
        return [heading for heading in self.headings if heading]


def _possible_headers(path: Path) -> Iterator[_Header]:
    for reading in readings_of(path):
        try:
            top = [row for row in islice(reading.rows(), _HEADER_WITHIN) if not _is_blank(row[1])]
        except ValueError:
            if reading.delimiter is None:
                raise
            continue
        for i, (line, cells) in enumerate(top):
            first, *others = (str(cell).strip() for cell in cells)
            first = first.lstrip("# ")  # NumPy and many solvers put # before the header.
            headings = [first, *others] if first or reading.delimiter != SPACES else others
            # A row of units may come between.
            below = islice((own for _, own in top[i + 1 :] if not _is_comment(own)), 2)
            is_above_numbers = any(any(map(_is_number, own)) for own in below)
            yield _Header(reading, line, list(map(bare, headings)), is_above_numbers)


def _find_header(path: Path, names: Sequence[str]) -> _Header:
    """Without names, it is the widest row of words that stands above numbers."""
    if not names:
        rows = [
            h
            for h in _possible_headers(path)
            if h.is_above_numbers and not any(map(_is_number, h.words))
        ]
        if not rows:
            raise ValueError(f"none of its first {_HEADER_WITHIN} rows is a header above numbers")
        return max(
            rows, key=lambda h: (len(h.words) > 1, h.reading.delimiter != SPACES, len(h.words))
        )
    missing, nearest = list(names), None
    for header in _possible_headers(path):
        lacks = [name for name in names if not _positions(header.headings, name)]
        if not lacks:
            return header
        if 0 < len(lacks) < len(missing):
            missing, nearest = lacks, header
    if nearest:
        raise ValueError(f"it has no column for {missing}; its columns are {nearest.words}")
    raise ValueError(f"none of its first {_HEADER_WITHIN} rows is a header with {list(names)}")


def as_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A name that a spreadsheet would run as a formula gets an apostrophe, which `Table` drops."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["'" * bool(re.match(r"\s*[-=+@'#]|[\t\r]", name)) + name for name in header])
    writer.writerows(rows)
    return text.getvalue()
