"""The ways in which a file could be a table: each encoding, delimiter and worksheet in turn.

Nothing is decided here. Each way is a `Reading`, and `headers.py` picks the one that shows a table.
"""

import codecs
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TextIO

from jaxuq.files.quotes import split_rows
from jaxuq.files.workbooks import sheet_rows, sheets_of

Rows = Iterator[tuple[int, list[Any]]]
# Stands for the delimiter of columns that are parted by any run of blanks.
SPACES = "spaces"
# Byte order marks. UTF-32's come first, as its little-endian one begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Legacy encodings to try when a file is not Unicode.
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "mac_roman",
    "cp850",
    "cp932",
    "gbk",
    "cp949",
)
# Enough bytes to tell the encoding by.
_PEEK = 2**20
# A file without line ends must not be read into memory whole.
_LONGEST_LINE = 2**20


class Reading(NamedTuple):
    """One way to split a file into rows. A worksheet has no `delimiter`.

    `rows(width)` starts afresh, and gives each row's line number and cells. `width` is the
    header's, or None while that is looked for.
    """

    delimiter: str | None
    rows: Callable[[int | None], Rows]
    sheet: str | None = None


def encodings_of(start: bytes) -> tuple[str, ...]:
    """The encodings to try: the one that the first bytes show, or else the legacy code pages."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return (encoding,)
    if start.count(0) > len(start) / 4:
        return ("utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be",)
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return _CODE_PAGES
    return ("utf-8",)


def readings_of(path: Path, sheet: str | None) -> Iterator[Reading]:
    """Yield every reading of a file. A workbook's are its visible sheets, or the named one."""
    with path.open("rb") as file:
        start = file.read(_PEEK)
    # The signatures of an OLE container, and then of a zip.
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old or encrypted Excel file. Save it as .xlsx or CSV")
    if start.startswith(b"PK\x03\x04"):
        for name in sheets_of(path, sheet):
            yield Reading(None, partial(_workbook_rows, path, name), name)
        return
    if sheet is not None:
        raise ValueError("it is not a workbook, so --sheet has no use")
    for encoding in encodings_of(start):
        for delimiter in ("\t", ";", ",", "|", SPACES):
            yield Reading(delimiter, partial(_text_rows, path, encoding, delimiter))


def _workbook_rows(path: Path, sheet: str, width: int | None) -> Rows:
    return sheet_rows(path, sheet)


def _text_rows(path: Path, encoding: str, delimiter: str, width: int | None) -> Rows:
    with path.open(encoding=encoding, errors="replace") as file:
        lines = _lines(file)
        if delimiter == SPACES:
            lines = (re.sub(r"[ \t]+", " ", line).strip() for line in lines)
            delimiter = " "
        yield from split_rows(lines, delimiter, width)


def _lines(file: TextIO) -> Iterator[str]:
    """Yield lines without their ends, NULs, byte order marks or DOS's end-of-file mark."""
    for number, line in enumerate(iter(partial(file.readline, _LONGEST_LINE), ""), start=1):
        if len(line) == _LONGEST_LINE:
            raise ValueError(f"line {number} is over the limit of {_LONGEST_LINE:,} characters")
        yield line.replace("\0", "").strip("\n\x1a\ufeff")
