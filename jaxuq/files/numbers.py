"""Numbers as people, spreadsheets and Fortran write them.

Python's `float` knows neither decimal commas, groups of thousands nor 1.5D+03. `read_number` does,
and also tells a missing value, such as #N/A, from text that is no number at all.
"""

import re
from typing import Any

# Typographic minus signs and full-width characters, as ASCII.
_PLAIN = str.maketrans("\N{MINUS SIGN}\N{EN DASH}０１２３４５６７８９．，－＋", "--0123456789.,-+")
# What may stand between groups of thousands, beside the other decimal mark.
_GROUPERS = (
    " '\N{RIGHT SINGLE QUOTATION MARK}\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
)
# Fortran drops the letter from an exponent of three digits.
_EXPONENT = r"(?:[eEdD]([-+]?\d+)|([-+]\d{3}))?"
# For each decimal mark, the groups are the sign, whole part, fraction and either exponent.
_PATTERNS = {
    mark: re.compile(
        rf"([-+]?)([1-9]\d{{0,2}}(?:[{other}{_GROUPERS}]\d{{3}})+|\d*)(?:[{mark}](\d*))?{_EXPONENT}"
    )
    for mark, other in (".,", ",.")
}
# What people and programs write where a run gave no number.
_NO_VALUE = re.compile(
    r"""
    -{0,2} | \? | \N{EM DASH} | n/?a | n\.a\. | <na> | null | none | missing | failed | error
    | [-+]? (inf | infinity | ∞)
    | [-+]? [qs]?nan[qs]? (\(\w*\))?      # C's, such as -nan(ind)
    | [-+]? 1[.,]\#[a-z]+\d* (e[-+]\d+)?  # older Windows', such as 1.#QNAN0
    | [^\W\d]+ \s?:\s? 5\d\d              # LibreOffice's Err:502, in any language
    | \# (?![-+.,\s]*\d) .*               # a spreadsheet's error, but not #8
    | \* .*                               # a Fortran field that overflowed
    """,
    re.VERBOSE,
)


class Uncalculated:
    """Stands for a formula whose value the workbook does not hold."""

    def __str__(self) -> str:
        return "=?"


def bare(text: str) -> str:
    """Strip the ="…" or the apostrophe that makes a spreadsheet keep a cell as text."""
    text = text.strip()
    return (text[2:-1] if text.startswith('="') else text.removeprefix("'")).strip()


def read_number(text: str, decimal: str = ".") -> float | None:
    """Read a number with this `decimal` mark. NaN is a missing value, and None is other text."""
    text = bare(text).translate(_PLAIN)
    if _NO_VALUE.fullmatch(text.casefold()):
        return float("nan")
    match = _PATTERNS[decimal].fullmatch(text)
    if match is None or not (match[2] or match[3]) or (match[5] and match[3] is None):
        return None
    whole = re.sub(r"\D", "", match[2])
    return float(f"{match[1]}{whole or 0}.{match[3] or 0}e{match[4] or match[5] or 0}")


def is_number(cell: Any) -> bool:
    """Whether a cell is a number by either decimal mark, or an uncalculated formula."""
    values = (read_number(str(cell), mark) for mark in ".,")
    return isinstance(cell, Uncalculated) or any(v is not None and v == v for v in values)


def is_word(cell: Any) -> bool:
    """Whether a cell is neither a number nor the mark of a missing one."""
    return not is_number(cell) and read_number(str(cell)) is None
