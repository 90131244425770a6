"""Numbers as people, spreadsheets and Fortran write them."""

import re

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
_NO_VALUE = {"", "-", "--", "?", "nan", "-nan", "na", "n/a", "null", "none", "failed", "error"}
_NO_VALUE |= {sign + word for sign in ("", "+", "-") for word in ("inf", "infinity")}


def bare(text: str) -> str:
    """Without the wrapping that makes a spreadsheet keep a cell as text."""
    text = text.strip()
    return (text[2:-1] if text.startswith('="') else text.removeprefix("'")).strip()


def read_number(text: str, decimal: str = ".") -> float | None:
    """None if it is no number with that decimal mark. NaN if it says that there is no value."""
    text = bare(text).translate(_PLAIN)
    # Spreadsheets mark errors with #, and Fortran fills a field that overflows with *.
    if text.casefold() in _NO_VALUE or text[0] in "#*":
        return float("nan")
    match = _PATTERNS[decimal].fullmatch(text)
    if match is None or not (match[2] or match[3]) or (match[5] and match[3] is None):
        return None
    whole = re.sub(r"\D", "", match[2])
    return float(f"{match[1]}{whole or 0}.{match[3] or 0}e{match[4] or match[5] or 0}")
