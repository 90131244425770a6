"""The cells of an .xlsx workbook, as its owner sees them."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from jaxuq.checks import import_extra

# A small zip can unpack to more than the memory.
_LARGEST_WORKBOOK = 2**30


class Uncalculated:
    """Stands for a formula whose value the workbook does not hold."""

    def __str__(self) -> str:
        return "=?"


def sheets_of(path: Path, chosen: str | None) -> list[str]:
    """A hidden sheet often holds old runs, so it is read only if it is `chosen`."""
    with _opened(path, values=True) as book:
        states = {sheet.title: sheet.sheet_state for sheet in book.worksheets}
    if chosen is None:
        return [name for name, state in states.items() if state == "visible"]
    if chosen not in states:
        raise ValueError(f"it has no sheet {chosen!r}; its sheets are {list(states)}")
    return [chosen]


def sheet_rows(path: Path, name: str) -> Iterator[tuple[int, list[Any]]]:
    """Each row's number, and its cells as numbers, text or `Uncalculated`."""
    # openpyxl gives either a cell's formula or its last value, so the sheet is read both ways.
    with (
        _opened(path, values=True) as values,
        _opened(path, values=False) as formulas,
        closing(_cells(values[name])) as shown,
        closing(_cells(formulas[name])) as written,
    ):
        is_stale = _awaits_calculation(path)
        for line, row in enumerate(zip(shown, written, strict=True), start=1):
            yield line, [_content(*cell, is_stale) for cell in zip(*row, strict=True)]


@contextmanager
def _opened(path: Path, values: bool) -> Iterator[Any]:
    openpyxl = import_extra("openpyxl", "tables")
    with path.open("rb") as file:
        try:
            if sum(part.file_size for part in zipfile.ZipFile(file).infolist()) > _LARGEST_WORKBOOK:
                raise ValueError("it unpacks to over the limit of 1 GiB")
            with warnings.catch_warnings(action="ignore"):  # About styles, which do not matter.
                book = openpyxl.load_workbook(file, read_only=True, data_only=values)
            yield book
        except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, EOFError) as error:
            raise ValueError(f"it is not a whole .xlsx workbook ({error})") from None


def _cells(sheet: Any) -> Any:
    sheet.reset_dimensions()  # Some programs state too few rows.
    yield from sheet.iter_rows()


def _awaits_calculation(path: Path) -> bool:
    """Libraries that cannot calculate ask the spreadsheet to, which drops the request on saving.

    openpyxl reports that request even where the file has none, so it is read here.
    """
    with zipfile.ZipFile(path) as archive:
        parts = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        books = [ElementTree.fromstring(archive.read(name)) for name in parts]
    settings = (element for book in books for element in book.iterfind("{*}calcPr"))
    return any(element.get("fullCalcOnLoad") in ("1", "true") for element in settings)


def _content(shown: Any, written: Any, is_stale: bool) -> Any:
    value = shown.value
    if written.data_type == "f":
        # A formula that gave "" has no value either, but is marked as text.
        is_missing = value is None and shown.data_type != "str"
        # XlsxWriter stores 0 unless it is told the value.
        if is_missing or (is_stale and value == 0):
            return Uncalculated()
    if value is None:
        return ""
    return value if type(value) in (int, float) else str(value)
