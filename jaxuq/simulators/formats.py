"""How a number is written into a deck, and which value the solver then reads.

A field of eight characters cannot hold a float64. If the study recorded the point that it asked
for, the rounding would look like noise. So a `Placeholder` gives both the `text` of a value and the
`rounded` value that this text stands for, and `rounding.py` moves the point there first.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Integral

# CalculiX reads this many characters of a number, and drops the rest without a word.
FREE_WIDTH = 20
# Our own specification: a width to pack digits into, as in `8`, `<8` or `8nastran`.
_PACKED = re.compile(r"(?P<align>[<>^]?)(?P<width>[1-9]\d*)(?P<nastran>nastran)?")
# A width for a label or a count.
_TEXT = re.compile(r"(?P<align>[<>^]?)(?P<width>[1-9]\d*)")
# Python's format specification, for floats.
_PYTHON = re.compile(
    r"(?:.?[<>=^])?[-+ ]?z?#?0?(?P<width>\d*)[,_]?(?P<precision>\.\d+)?(?P<type>[eEfFgGn%]?)"
)
# The same for whole numbers. `n` serves both, and is this one only for a count.
_WHOLE = re.compile(r"(?:.?[<>=^])?[-+ ]?#?0?(?P<width>\d*)[,_]?(?P<type>[dboxXn])")


class FormatError(ValueError):
    """A value cannot be written as its placeholder asks. That is the deck's fault, not a run's."""


class Count(float):
    """A discrete input's whole number, which a bare placeholder writes with no point."""


@dataclass(frozen=True)
class Placeholder:
    """`{{name:spec}}`. `longest` is the most characters that the solver reads, if that is known."""

    name: str
    spec: str = ""
    longest: int | None = None

    def __str__(self) -> str:
        return "{{" + self.name + (f":{self.spec}" if self.spec else "") + "}}"

    def text(self, value: float | str) -> str:
        """What is written for a number, a `Count` or a category's label."""
        whole = _WHOLE.fullmatch(self.spec)
        if whole and (whole["type"] != "n" or isinstance(value, Count | Integral)):
            return self._whole(value, whole)
        if isinstance(value, str):
            return self._label(value)
        if isinstance(value, Count) and (not self.spec or _TEXT.fullmatch(self.spec)):
            return self._label(str(int(value)), ">")
        text, _ = self._written(float(value))
        return text

    def rounded(self, value: float) -> float:
        """The value that `text` stands for. For a whole number's format, the nearest it takes."""
        whole = _WHOLE.fullmatch(self.spec)
        if whole and whole["type"] != "n" and math.isfinite(value):
            self._whole(round(value), whole)  # It may not fit.
            return float(round(value))
        _, rounded = self._written(float(value))
        return rounded

    def _whole(self, value: float | str, spec: re.Match[str]) -> str:
        """Write a whole number, or a label that is one. A label never passes through a float."""
        is_whole = re.fullmatch(r"[-+]?\d+", value) if isinstance(value, str) else value % 1 == 0
        if not is_whole:
            raise FormatError(
                f"{self} writes whole numbers, and {value} is not one. Round it, or use "
                f"{Placeholder(self.name)}."
            )
        try:
            text = format(int(value), self.spec)
        except ValueError:
            raise FormatError(f"{self} has no valid format, such as d or 8d.") from None
        if spec["width"] and len(text) > int(spec["width"]):
            raise FormatError(f"{self} writes {text!r}, which overflows its field. Widen it.")
        self._require_readable(text)
        return text

    def _label(self, text: str, usual_side: str = "<") -> str:
        if not self.spec:
            return text
        if (spec := _TEXT.fullmatch(self.spec)) is None:
            raise FormatError(f"{self} has no valid format for a label, such as 8 or >8.")
        if len(text) > int(spec["width"]):
            raise FormatError(f"{self} has no room for {text!r}. Widen it.")
        return format(text, f"{spec['align'] or usual_side}{spec['width']}")

    def _written(self, value: float) -> tuple[str, float]:
        """The text of a real number, and the value that a solver reads from it."""
        if not math.isfinite(value):
            raise FormatError(f"{self} cannot be filled with {value}.")
        if not self.spec:
            return _free(value)
        packed = _PACKED.fullmatch(self.spec)
        text, rounded = self._packed(value, packed) if packed else self._formatted(value)
        self._require_readable(text)
        return text, rounded

    def _require_readable(self, text: str) -> None:
        if self.longest is not None and len(text.strip()) > self.longest:
            raise FormatError(
                f"{self} writes {text.strip()!r}, but the solver reads only {self.longest} "
                f"characters of a number. Use {Placeholder(self.name)}, which fits."
            )

    def _packed(self, value: float, spec: re.Match[str]) -> tuple[str, float]:
        """Write as many digits as fit the width, in whichever spelling is short enough."""
        width = int(spec["width"])
        for number in _roundings(value):
            for text in _short_spellings(number, is_nastran=bool(spec["nastran"])):
                if len(text) <= width:
                    return format(text, f"{spec['align'] or '>'}{width}"), float(number)
        raise FormatError(f"{self} has no room for even one digit of {value:g}. Widen it.")

    def _formatted(self, value: float) -> tuple[str, float]:
        """Write by Python's format, and refuse a text that overflows its field."""
        spec = _PYTHON.fullmatch(self.spec)
        try:
            text = format(value, self.spec)
        except ValueError:
            spec = None
        if spec is None:
            raise FormatError(f"{self} has no valid format for a number, such as .6e or 8.")
        if spec["width"] and len(text) > int(spec["width"]):
            raise FormatError(
                f"{self} writes {text!r}, which is {len(text)} characters and overflows its field. "
                f"{Placeholder(self.name, spec['width'])} packs the most digits into that width. "
                "If the field is free, leave the width out."
            )
        digits = format(value, (spec["precision"] or "") + spec["type"].replace("n", "g"))
        return text, float(digits.replace("%", "e-2"))


def common_value(placeholders: Sequence[Placeholder], value: float) -> float:
    """A value near `value` that all the placeholders write exactly, so that they agree.

    Rounding only ever drops digits, so this ends.
    """
    while True:
        before = value
        for placeholder in placeholders:
            value = placeholder.rounded(value)
        if value == before:
            return value


def _free(value: float) -> tuple[str, float]:
    """Write a value as Python prints it, but with a point and within `FREE_WIDTH` characters."""
    text = next(text for text in map(_with_point, _roundings(value)) if len(text) <= FREE_WIDTH)
    return text, float(text)


def _roundings(value: float) -> Iterator[Decimal]:
    """Yield the exact value, and then its roundings to ever fewer digits."""
    exact = Decimal(repr(value))
    yield exact
    for digits in range(len(exact.as_tuple().digits) - 1, 0, -1):
        yield Decimal(f"{value:.{digits - 1}e}")


def _with_point(number: Decimal) -> str:
    mantissa, letter, exponent = repr(float(number)).partition("e")
    return (mantissa if "." in mantissa else f"{mantissa}.0") + letter + exponent


def _short_spellings(number: Decimal, is_nastran: bool) -> Iterator[str]:
    """Yield the ways to write a number, the most familiar first.

    Moving the point can save a digit of the exponent.
    """
    sign = "-" if number < 0 else ""
    digits = "".join(map(str, number.as_tuple().digits)).strip("0")
    if not digits:
        yield from ("0.0", "0.")
        return
    whole = number.adjusted() + 1  # How many digits stand before the point.
    if whole <= 0:
        yield f"{sign}0.{'0' * -whole}{digits}"
        yield f"{sign}.{'0' * -whole}{digits}"
    else:
        yield f"{sign}{digits[:whole].ljust(whole, '0')}.{digits[whole:]}"
    for before in (1, 0, *range(2, len(digits) + 1)):
        exponent = f"{whole - before:+d}" if is_nastran else f"E{whole - before}"
        yield f"{sign}{digits[:before]}.{digits[before:]}{exponent}"
