"""`Estimate`: a value with its 95 % interval, the form in which studies give their answers.

It prints with only the digits that its interval supports.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float

from jaxuq.checks import array_module, host_error, is_concrete
from jaxuq.display import abridged

if TYPE_CHECKING:
    Number = Any  # Which of the two it is depends on the number of outputs.
else:
    Number = float | Float[np.ndarray, "*shape"]
# An interval narrower than this fraction of its size is round-off, and sets no digits.
_ROUND_OFF = 1e-12


@dataclass(frozen=True, repr=False)
class Estimate:
    """A `value` with its 95 % interval from `low` to `high`. Each is a float or an array.

    Indexing applies to all three, and `float` gives the value.

    Args:
        value: the best estimate.
        low, high: the ends of the interval.

    Example:
        >>> estimate = uq.Estimate(2.0, 1.5, 2.25)
        >>> estimate
        2.00 [1.50, 2.25]
        >>> print(estimate.error)
        0.5
    """

    value: Number
    low: Number
    high: Number

    def __post_init__(self) -> None:
        if not is_concrete(vars(self)):
            raise host_error("Estimate", "plain arrays")
        for name in ("value", "low", "high"):
            number = np.asarray(getattr(self, name), dtype=float)
            object.__setattr__(self, name, number if number.ndim else float(number))

    @property
    def error(self) -> Number:
        """The distance from the value to the farther end of the interval."""
        with np.errstate(invalid="ignore"):  # An infinite value may equal an end.
            return array_module(self).fmax(self.high - self.value, self.value - self.low)

    def __getitem__(self, index: Any) -> "Estimate":
        return Estimate(*(np.asarray(end)[index] for end in (self.value, self.low, self.high)))

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        ends = [np.ravel(end) for end in (self.value, self.low, self.high)]

        def text(index: int) -> str:
            value, low, high = with_matching_digits(*(float(end[index]) for end in ends))
            return f"{value} [{low}, {high}]"

        return abridged(range(len(ends[0])), text)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class TracedEstimate(Estimate):
    """An `Estimate` of JAX arrays, and a pytree, which can leave a transformation."""

    def __post_init__(self) -> None:
        """Leaves stay as they are given."""

    def __getitem__(self, index: Any) -> "Estimate":
        return jax.tree.map(lambda end: end[index], self)

    def __repr__(self) -> str:
        return super().__repr__() if is_concrete(self) else "Estimate(traced)"


def with_matching_digits(value: float, low: float, high: float) -> tuple[str, str, str]:
    """Show two digits of the interval's width, and the numbers down to the same place."""
    size = max(abs(low), abs(high))
    if not _ROUND_OFF * size < high - low < math.inf:
        return f"{value:.6g}", f"{low:.6g}", f"{high:.6g}"
    place = _exponent(high - low) - 1

    def text(number: float) -> str:
        if not math.isfinite(number):
            return str(number)
        # Where zero is ruled out, as for a probability, a small number keeps its own digits.
        last_place = min(place, _exponent(number) - 1) if number and not low < 0 < high else place
        rounded = round(number, -last_place) + 0.0
        # The range in which Python's "g" format writes no exponent.
        if -4 <= _exponent(rounded or size) < 6:
            return f"{rounded:.{max(-last_place, 0)}f}"
        return f"{rounded:.{max(_exponent(rounded) - last_place, 0)}e}" if rounded else "0"

    return text(value), text(low), text(high)


def _exponent(number: float) -> int:
    """The power of ten of a number's first digit."""
    return math.floor(math.log10(abs(number)))
