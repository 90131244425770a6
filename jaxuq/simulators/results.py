"""Finds a run's outputs in what the solver wrote."""

import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from jaxuq.files.numbers import read_number
from jaxuq.files.rows import encodings_of

# Of a larger log only the end is read, where the result is.
_LARGEST_OUTPUT = 2**28
# Colours, and the codes with which a progress line erases itself.
_TERMINAL_CODE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
# Nastran's 1.5-3. Only the point tells it from a range or a date.
_BARE_EXPONENT = re.compile(r"([-+]?(?:\d+[.,]\d*|[.,]\d+))([-+]\d{1,3})")
# A word with two points, or an integer against a signed real: it may be fields that touch.
_CROWDED = re.compile(r"(?<![\w.+-])[-+]?(?:\d*\.[-+\deEdD]*|\d+[-+]\d*)\.[-+.\deEdD]*")
# Fortran's E format has a fixed shape, so its fields come apart even with no sign between them.
_FORTRAN_FIELD = re.compile(r"[-+]?\d\.\d+[eEdD][-+]\d\d")
# A sign that begins a real, and not an exponent.
_BEFORE_SIGN = re.compile(r"(?<=[\d.])(?=[-+]\d*\.)")
# What parts two numbers under each decimal mark.
_SEPARATORS = {".": r"\s*[;,]\s*|\s+", ",": r"\s*;\s*|,?\s+"}
# Ends each warning of a comma that could be a decimal mark.
_SAY_WHICH = 'Pass decimal="," if it has a decimal comma, or decimal="." if it has not.'


class Reading(NamedTuple):
    """`doubt` is a warning. It travels with the outputs, since nobody watches a remote worker."""

    outputs: Any
    doubt: str | None = None
    gradients: Any = None


def read_outputs(path: Path, patterns: Sequence[str], decimal: str | None) -> Reading:
    """The groups of each pattern's last match; with no patterns, the numbers on the last line."""
    if not path.is_file():
        raise FileNotFoundError(
            f"the program ended without writing {path}; see stdout.txt and stderr.txt. If it only "
            "submits a job to a queue, make it wait for the job, as `sbatch --wait` does"
        )
    text = text_of(path)
    if not patterns:
        return _last_line(text, path, decimal)
    outputs = []
    warning = None
    for pattern in patterns:
        match = _last_match(pattern, text, decimal)
        if match is None:
            raise ValueError(f"nothing in {path} matches {pattern!r}")
        outputs += _numbers(match.groups(""), path, decimal)
        if decimal is None and (number := _cut_at_a_comma(match)):
            warning = f"{number!r} in {path} was read only up to its comma. {_SAY_WHICH}"
    return Reading(outputs, warning)


def text_of(path: Path) -> str:
    """As a terminal shows it, but with each state of a progress line on a line of its own."""
    with path.open("rb") as file:
        encoding = encodings_of(file.read(4096))[0]
        file.seek(max(path.stat().st_size - _LARGEST_OUTPUT, 0))
        text = file.read().decode(encoding, "replace")
    return re.sub(r"\r+\n?", "\n", _TERMINAL_CODE.sub("", text))


def _last_line(text: str, path: Path, decimal: str | None) -> Reading:
    line = text.strip(" \t\n\f\v\0\x1a").rpartition("\n")[2].strip()
    cells = re.split(_SEPARATORS[decimal or "."], _spaced(line, decimal))
    outputs = _numbers(cells, path, decimal)
    if decimal is None and _may_have_commas_in_numbers(line):
        warning = f"{line[:80]!r} in {path} was read as {len(outputs)} numbers. {_SAY_WHICH}"
        return Reading(outputs, warning)
    return Reading(outputs)


def _may_have_commas_in_numbers(line: str) -> bool:
    if not re.search(r"\d,\d", line):
        return False
    words = re.split(_SEPARATORS[","], _spaced(line, ","))
    are_decimal = all(_number(word, ",") is not None for word in words)
    are_thousands = all(read_number(word) is not None for word in words)
    return are_decimal or are_thousands


def _cut_at_a_comma(match: re.Match[str]) -> str | None:
    for group, cell in enumerate(match.groups(""), start=1):
        rest = re.compile(r",\d+(?![\d.,])").match(match.string, match.end(group))
        if rest and re.fullmatch(r"\s*[-+]?\d+", cell):
            return cell + rest[0]
    return None


def _last_match(pattern: str, text: str, decimal: str | None) -> re.Match[str] | None:
    """A pattern for fields with spaces between them also finds those that touch."""
    counts_columns = ".{" in pattern
    versions = dict.fromkeys([text] if counts_columns else [_spaced(text, decimal), text])
    matches = []
    for version in versions:
        matches += list(re.finditer(pattern, version, re.MULTILINE))[-1:]

    def rank(match: re.Match[str]) -> tuple[int, bool]:
        line = match.string.count("\n", 0, match.end())
        return line, all(_number(cell, decimal) is not None for cell in match.groups(""))

    return max(matches, key=rank, default=None)


def _spaced(text: str, decimal: str | None) -> str:
    """With a space between fields that touch."""
    if decimal != ",":
        return _CROWDED.sub(lambda word: " ".join(_fields(word[0])), text)
    swap = str.maketrans(",.", ".,")
    return _spaced(text.translate(swap), ".").translate(swap)


def _fields(word: str) -> list[str]:
    """The word itself unless it comes apart in one way only."""
    fields = _FORTRAN_FIELD.findall(word)
    if "".join(fields) == word:
        return fields
    fields = _BEFORE_SIGN.split(word)
    if any(_number(field, ".") is None for field in fields):
        return [word]
    for left, right in pairwise(fields):
        # 1.5-32.5-4 is as well 1.5-3 and 2.5-4.
        if re.fullmatch(r"[-+]?\d*\.\d*", left) and _BARE_EXPONENT.fullmatch(right):
            return [word]
    return fields


def _numbers(cells: Sequence[str], path: Path, decimal: str | None) -> list[float]:
    numbers = []
    for cell in cells:
        number = _number(cell, decimal)
        if number is None:
            hint = ""
            if decimal != "," and _number(cell, ",") is not None:
                hint = '. For a decimal comma, pass decimal=","'
            elif _CROWDED.fullmatch(cell):
                hint = ". For fields that touch, give their widths, as in pattern='(.{8})(.{8})$'"
            raise ValueError(f"{cell[:80]!r} in {path} is not a number{hint}")
        numbers.append(number)
    return numbers


def _number(cell: str, decimal: str | None) -> float | None:
    """Solvers seldom group thousands, so the other mark is taken for a wrong setting."""
    cell = cell.strip()
    if decimal == "," and "." in cell and "," not in cell:
        return None
    if decimal != "," and "," in cell:
        return None
    if match := _BARE_EXPONENT.fullmatch(cell):
        cell = f"{match[1]}e{match[2]}"
    return read_number(cell, decimal or ".")
