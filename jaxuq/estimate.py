"""A value with an error bar."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    Number = Any  # Which of the two it is depends on the number of outputs.
else:
    Number = float | Float[np.ndarray, "*shape"]
_MOST_SHOWN = 12


@dataclass(frozen=True)
class Estimate:
    """A value with its 95 % interval. Floats, or arrays if there are several."""

    value: Number
    low: Number
    high: Number

    def __post_init__(self) -> None:
        for name in ("value", "low", "high"):
            number = np.asarray(getattr(self, name), dtype=float)
            object.__setattr__(self, name, number if number.ndim else float(number))

    @property
    def error(self) -> Number:
        """The distance from the value to the farther end of the interval."""
        with np.errstate(invalid="ignore"):  # An infinite value may equal an end.
            return np.fmax(self.high - self.value, self.value - self.low)

    def __getitem__(self, index: Any) -> "Estimate":
        return Estimate(*(np.asarray(end)[index] for end in (self.value, self.low, self.high)))

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        triples = zip(*map(np.ravel, (self.value, self.low, self.high)), strict=True)
        shown = [_with_matching_digits(*triple) for triple in triples]
        return ", ".join(shown if len(shown) <= _MOST_SHOWN else [*shown[:2], "…", shown[-1]])


def _with_matching_digits(value: float, low: float, high: float) -> str:
    """Show two digits of the interval's width, and as many of the value as that takes."""
    size, width = max(abs(low), abs(high)), float(high) - float(low)
    known = size > 0 and 0 < width < np.inf
    digits = (
        int(np.clip(np.floor(np.log10(size)) - np.floor(np.log10(width)) + 2, 2, 12))
        if known
        else 6
    )
    return f"{value:.{digits}g} [{low:.{digits}g}, {high:.{digits}g}]"
