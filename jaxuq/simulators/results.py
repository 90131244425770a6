"""Finds a run's outputs in what the solver wrote.

They are the groups in the last match of the user's patterns, or else the numbers on the last line.
The danger is a wrong number that looks right. So this module allows for Fortran's fields that touch
or overflow, for decimal commas, and for a last value of NaN, which a pattern for digits would skip
in favour of an earlier step's number.
"""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from jaxuq.checks import as_floats
from jaxuq.files.numbers import read_number
from jaxuq.files.rows import encodings_of
from jaxuq.labelled import Names, by_name, names_in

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
# Ends each warning of a run that gave only some of its outputs.
_OTHERS_KEPT = "That output is NaN, and the others are kept."
# Ends each warning of a separator that may only close the line.
_LAST_IS_EMPTY = "Its last output is taken to be NaN; if there is no such output, give a pattern."
# Ends each warning of a number that may not be the result.
_NARROW_IT = "If that was the result, give the pattern more of the words before the number."
# What programs print for NaN and infinity: C, Fortran and AIX, and Microsoft's older C, which also
# rounds `1.#INF` to `1.#J` and `1.$`. Fortran fills a field that overflows with stars.
_NO_VALUE = re.compile(
    r"[-+]?(?<![a-zA-Z_])(?i:[qs]?nan[qs]?(?:\(\w*\))?|inf(?:inity)?)(?![a-zA-Z_])"
    r"|[-+]?1[.,](?:\#[A-Z]+\d*(?:[eE][-+]\d+)?|\$)"
    r"|\*{2,}"
)
# Beside numbers, other words for a missing value make a message, such as "error 5".
_EMPTY_CELLS = {"", "na", "n/a", "#n/a", "none", "null"}
# Where a field that overflows meets its neighbour.
_BESIDE_STARS = re.compile(r"(?<=[\d.])(?=\*\*)|(?<=\*\*)(?=[-+.]*\d)")
# So many stars may be two fields of five or more, and then the columns after them are not known.
_SEVERAL_FIELDS = "*" * 10
# In a regular expression: an escape, a set of characters, or a bracket of a group.
_SYNTAX = re.compile(r"\\.|\[\^?\]?(?:\\.|[^]\\])*\]|\((?:\?P<|\?)?|\)", re.DOTALL)


class Reading(NamedTuple):
    """What one run returned.

    Attributes:
        doubt: warnings, one on each line. They travel along, since nobody watches a remote worker.
        is_whole: False if some outputs could not be found, which another try may find.
        names: the outputs' labels, if they had any.
        shape: that of `outputs` before `as_numbers` made them flat.
    """

    outputs: Any
    doubt: str | None = None
    gradients: Any = None
    is_whole: bool = True
    names: Names | None = None
    shape: tuple[int, ...] | None = None

    def as_numbers(self) -> "Reading":
        """A copy whose `outputs` are a flat array, with their `names` if they had labels."""
        what = "The simulator's output"
        names = names_in(self.outputs, is_one_row=True)
        y = as_floats(by_name(self.outputs, names, what, is_one_row=True), what)
        if names is not None and len(names) != y.size:  # A table of curves is read row by row.
            if len(names) > 1 and isinstance(self.outputs, Mapping):
                raise ValueError(f"{what} must have one number for each of {list(names)}.")
            names = None
        shape = y.shape if self.shape is None else self.shape
        return self._replace(outputs=y.flatten(), names=names or self.names, shape=shape)


def require_written(path: Path) -> None:
    if not path.is_file():
        raise FileNotFoundError(
            f"the program ended without writing {path}; see stdout.txt and stderr.txt. If it only "
            "submits a job to a queue, make it wait for the job, as `sbatch --wait` does"
        )


def read_outputs(path: Path, patterns: Sequence[str], decimal: str | None) -> Reading:
    """Read the groups of each pattern's last match, or with no patterns the last line.

    An output that is not found is NaN, with a warning. If none is found, that is an error.
    """
    text = text_of(path)
    if not patterns:
        return _last_line(text, path, decimal)
    outputs: list[float] = []
    faults = []
    doubts = []
    for pattern in patterns:
        match, passed_over = _result_match(pattern, text, decimal)
        if match is None:
            faults.append(f"nothing in {path} matches {pattern!r}")
            outputs += [math.nan] * re.compile(pattern).groups
            continue
        for cell in _cells(match):
            number = _number(cell, decimal)
            outputs.append(math.nan if number is None else number)
            if number is None:
                faults.append(_complaint(cell, path, decimal))
        if passed_over is not None:
            doubts.append(f"{pattern!r} passed over {passed_over!r} in {path}. {_NARROW_IT}")
        if decimal is None and (cut := _cut_at_a_comma(match)):
            doubts.append(f"{cut!r} in {path} was read only up to its comma. {_SAY_WHICH}")
    if faults and all(map(math.isnan, outputs)):
        raise ValueError(faults[0])
    doubts += [f"In a run, {fault}. {_OTHERS_KEPT}" for fault in faults]
    return Reading(outputs, "\n".join(doubts) or None, is_whole=not faults)


def text_of(path: Path) -> str:
    """Read a log without terminal codes, with each state of a progress line on its own line."""
    with path.open("rb") as file:
        encoding = encodings_of(file.read(4096))[0]
        file.seek(max(path.stat().st_size - _LARGEST_OUTPUT, 0))
        text = file.read().decode(encoding, "replace")
    return re.sub(r"\r+\n?", "\n", _TERMINAL_CODE.sub("", text))


def _last_line(text: str, path: Path, decimal: str | None) -> Reading:
    """Read the numbers on the last line that is not blank."""
    line = text.strip(" \t\n\f\v\0\x1a").rpartition("\n")[2].strip()
    # Beside decimal commas and semicolons, a space groups thousands. So does one that cannot break.
    separator = r"\s*;\s*" if decimal == "," and ";" in line else _SEPARATORS[decimal or "."]
    words = re.split(separator, _spaced(line, decimal), flags=re.ASCII)
    cells = [re.sub(r'^"(.*)"$', r"\1", word) for word in words]
    outputs = []
    for cell in cells:
        number = _number(cell, decimal)
        if number is None or (len(cells) > 1 and math.isnan(number) and not _is_one_field(cell)):
            raise ValueError(_complaint(cell, path, decimal))
        outputs.append(number)
    if decimal is None and _may_have_commas_in_numbers(line):
        warning = f"{line[:80]!r} in {path} was read as {len(outputs)} numbers. {_SAY_WHICH}"
        return Reading(outputs, warning)
    if not words[-1] and not all(map(math.isnan, outputs)):
        warning = f"{line[-80:]!r} in {path} ends with a separator. {_LAST_IS_EMPTY}"
        return Reading(outputs, warning)
    return Reading(outputs)


def _is_one_field(cell: str) -> bool:
    """Whether a cell with no value stands for just one output, so that the others can be placed."""
    if cell.casefold() in _EMPTY_CELLS:
        return True
    return _NO_VALUE.fullmatch(cell) is not None and _SEVERAL_FIELDS not in cell


def _may_have_commas_in_numbers(line: str) -> bool:
    """Whether the line could also be read with commas as decimal or thousands marks."""
    if not re.search(r"\d,\d", line):
        return False
    words = re.split(_SEPARATORS[","], _spaced(line, ","))
    are_decimal = all(_number(word, ",") is not None for word in words)
    are_thousands = all(read_number(word) is not None for word in words)
    return are_decimal or are_thousands


def _cut_at_a_comma(match: re.Match[str]) -> str | None:
    """The text of a number such as 3,14 of which a group took only the 3, or None."""
    for group, cell in enumerate(match.groups(""), start=1):
        rest = re.compile(r",\d+(?![\d.,])").match(match.string, match.end(group))
        if rest and re.fullmatch(r"\s*[-+]?\d+", cell):
            return cell + rest[0]
    return None


def _result_match(
    pattern: str, text: str, decimal: str | None
) -> tuple[re.Match[str] | None, str | None]:
    """Find the last match, even one that has no value. Also returns any mark that it passed over.

    A pattern for digits skips a last `NaN`, and would give an earlier step's number for it.
    """
    plain = _last_match(pattern, text, decimal)
    if not _NO_VALUE.search(text):
        return plain, None
    wide = _last_match(_also_for_no_value(pattern), text, decimal)
    if plain is None or wide is None:
        return plain or wide, None
    skipped = [cell for cell in wide.groups("") if _NO_VALUE.fullmatch(cell)]
    if not skipped or _line_of(wide.string, wide.end()) < _line_of(plain.string, plain.start()):
        return plain, None
    is_later = _line_of(wide.string, wide.end()) > _line_of(plain.string, plain.end())
    is_later |= wide.string == plain.string and wide.start() >= plain.end()
    may_be_a_banner = not wide[0].replace("*", "").strip()
    if is_later and not may_be_a_banner:
        return wide, None
    has_seen_it = any(_NO_VALUE.fullmatch(cell.strip()) for cell in _cells(plain))
    return plain, None if has_seen_it else skipped[0]


def _also_for_no_value(pattern: str) -> str:
    """Rewrite a pattern so that each of its groups also takes NaN, inf or stars."""
    captures: list[bool] = []

    def widened(token: re.Match[str]) -> str:
        if token[0].startswith("("):
            captures.append(token[0] != "(?")
        elif token[0] == ")" and captures and captures.pop():
            return f"|{_NO_VALUE.pattern})"
        return token[0]

    try:
        return re.compile(_SYNTAX.sub(widened, pattern)).pattern
    except re.error:  # A group in a look-behind must keep its width.
        return pattern


def _last_match(pattern: str, text: str, decimal: str | None) -> re.Match[str] | None:
    """The last match, in the text as it is or with spaces put between fields that touch."""
    versions = dict.fromkeys([text] if _counts_columns(pattern) else [_spaced(text, decimal), text])
    matches = []
    for version in versions:
        matches += list(re.finditer(pattern, version, re.MULTILINE))[-1:]

    def rank(match: re.Match[str]) -> tuple[int, bool]:
        are_numbers = all(_number(cell, decimal) is not None for cell in match.groups(""))
        return _line_of(match.string, match.end()), are_numbers

    return max(matches, key=rank, default=None)


def _counts_columns(pattern: str) -> bool:
    """Whether a pattern goes by fixed widths, so that no space may be put into the text."""
    return ".{" in pattern


def _line_of(text: str, position: int) -> int:
    return text.count("\n", 0, position)


def _cells(match: re.Match[str]) -> list[str]:
    """The groups, with "nan" for one that is only a piece of `1.#INF` or the like."""
    line_start = match.string.rfind("\n", 0, match.start()) + 1
    next_break = match.string.find("\n", match.end())
    line_end = len(match.string) if next_break < 0 else next_break
    marks = [mark.span() for mark in _NO_VALUE.finditer(match.string, line_start, line_end)]
    cells = []
    is_astray = False
    for group, cell in enumerate(match.groups(""), start=1):
        start, end = match.span(group)
        is_marked = any(start < mark_end and mark_start < end for mark_start, mark_end in marks)
        cells.append("nan" if is_marked or is_astray else cell)
        is_astray |= _SEVERAL_FIELDS in cell and not _counts_columns(match.re.pattern)
    return cells


def _spaced(text: str, decimal: str | None) -> str:
    """Put a space between fields that touch, as in 1.5E+00-2.5E+00."""
    if decimal != ",":
        text = _BESIDE_STARS.sub(" ", text) if "**" in text else text
        return _CROWDED.sub(lambda word: " ".join(_fields(word[0])), text)
    swap = str.maketrans(",.", ".,")
    return _spaced(text.translate(swap), ".").translate(swap)


def _fields(word: str) -> list[str]:
    """Split a word into the numbers that touch in it, if it comes apart in one way only."""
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


def _complaint(cell: str, path: Path, decimal: str | None) -> str:
    hint = ""
    if decimal != "," and "," in cell and _number(cell, ",") is not None:
        hint = '. For a decimal comma, pass decimal=","'
    elif _CROWDED.fullmatch(cell) or _SEVERAL_FIELDS in cell:
        hint = ". For fields that touch, give their widths, as in pattern='(.{8})(.{8})$'"
    return f"{cell[:80]!r} in {path} is not a number{hint}"


def _number(cell: str, decimal: str | None) -> float | None:
    """Read a cell as a solver's number. NaN is a missing value, and None is other text.

    Solvers seldom group thousands, so the other decimal mark is taken for a wrong setting.
    """
    cell = cell.strip()
    if _NO_VALUE.fullmatch(cell):
        return math.nan
    if decimal == "," and "." in cell and "," not in cell:
        return None
    if decimal != "," and "," in cell:
        return None
    if match := _BARE_EXPONENT.fullmatch(cell):
        cell = f"{match[1]}e{match[2]}"
    return read_number(cell, decimal or ".")
