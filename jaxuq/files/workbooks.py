"""The cells of an .xlsx workbook, as its owner sees them.

A workbook stores each formula with its last value. One that a program wrote may never have been
calculated, and then holds nothing or a false zero. Such a cell is read as `Uncalculated`, so that
it cannot pass for a run's output.
"""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from jaxuq.checks import import_extra
from jaxuq.files.numbers import Uncalculated

# A small zip can unpack to more than the memory.
_LARGEST_WORKBOOK = 2**30


def sheets_of(path: Path, chosen: str | None) -> list[str]:
    """The names of the sheets to read. A hidden one, often of old runs, must be `chosen`."""
    with _opened(path, values=True) as book:
        states = {sheet.title: sheet.sheet_state for sheet in book.worksheets}
        # openpyxl passes over a sheet whose part is gone, and another would be read in its place.
        listed = _listed(path, "sheets/{*}sheet")
        if lost := [s["name"] for s in listed if s["name"] not in book.sheetnames]:
            raise ValueError(f"its sheet {lost[0]!r} is missing")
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
    """Open a workbook for reading, with its formulas' last `values` or else the formulas."""
    openpyxl = import_extra("openpyxl", "tables")
    with path.open("rb") as file:
        with _blaming_the_file():
            size = sum(part.file_size for part in zipfile.ZipFile(file).infolist())
        if size > _LARGEST_WORKBOOK:
            raise ValueError("it unpacks to over the limit of 1 GiB")
        with _blaming_the_file():
            with warnings.catch_warnings(action="ignore"):  # About styles, which do not matter.
                book = openpyxl.load_workbook(file, read_only=True, data_only=values)
            yield book


@contextmanager
def _blaming_the_file() -> Iterator[None]:
    """Report any error as a damaged workbook, for which the libraries raise a dozen kinds."""
    try:
        yield
    except Exception as error:
        cause = error.__cause__ or error  # openpyxl wraps some in three lines of advice.
        raise ValueError(
            f"it is not a whole .xlsx workbook ({cause}). Copy it again, or save it anew from a "
            "spreadsheet as .xlsx or CSV"
        ) from None


def _cells(sheet: Any) -> Any:
    sheet.reset_dimensions()  # Some programs state too few rows.
    yield from sheet.iter_rows()


def _awaits_calculation(path: Path) -> bool:
    """Whether the workbook asks to be calculated when it is next opened.

    Libraries that cannot calculate ask that, and a spreadsheet drops the request on saving.
    openpyxl reports it even where the file has none, so it is read directly.
    """
    return any(each.get("fullCalcOnLoad") in ("1", "true") for each in _listed(path, "calcPr"))


def _listed(path: Path, tag: str) -> list[dict[str, str]]:
    """The attributes of each such element in the workbook's own part."""
    with zipfile.ZipFile(path) as archive:
        parts = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        books = [ElementTree.fromstring(archive.read(name)) for name in parts]
    return [element.attrib for book in books for element in book.iterfind("{*}" + tag)]


def _content(shown: Any, written: Any, is_stale: bool) -> Any:
    """A cell's number or text, from its `shown` value and what was `written` in it."""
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
