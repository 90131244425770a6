"""Inputs that are not random variables: ranges, and grids in time or space.

Intervals and fuzzy numbers ([Hybrid] Eqs. 1 to 5) stand for lack of knowledge, so an answer is
bounded over them and not averaged. Grids are the coordinates along which a history runs. Each is a
`NonRandomInput`, as are processes and design variables.
"""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
import numpyro.distributions as dist
from jaxtyping import ArrayLike, Float

from jaxuq.checks import as_count, is_concrete, require_constant
from jaxuq.distributions.parameters import (
    ParameterRange,
    Scalar,
    as_bounds,
    as_number,
    constructor,
    require,
)

# Every sample is a path over all of them, so time and memory grow in proportion.
MAX_GRID_POINTS = 100_000


class NonRandomInput(eqx.Module):
    """The spec of an input that is no random variable.

    `label` names its kind in messages, and `remedy` ends the one that refuses it. Each kind also
    has a `summary`, for the table that `Inputs` prints.
    """

    label: ClassVar[str]
    remedy: ClassVar[str]

    @abc.abstractmethod
    def cover(self) -> dist.Distribution:
        """The distribution over which a surrogate must be accurate, and from which plans draw."""

    def among(self, inputs: Mapping[str, Any]) -> "NonRandomInput":
        """Complete this spec with what it needs of the other inputs, as a process does its grid."""
        return self


class Span(NonRandomInput):
    """An input that covers [low, high] evenly."""

    low: Scalar
    high: Scalar

    def cover(self) -> dist.Distribution:
        return dist.Uniform(self.low, self.high, validate_args=False)

    def summary(self) -> tuple[str, str]:
        """Its kind and its range, in words."""
        kind = self.label.split(maxsplit=1)[1]
        return kind, f"{self.low:.6g} to {self.high:.6g}{self._details()}"

    def _details(self) -> str:
        return ""


class Interval(Span, ParameterRange):
    """A value that is known only to lie in [low, high]."""

    label: ClassVar[str] = "an interval"
    remedy: ClassVar[str] = ", or use goals.MomentBounds, goals.FailureBounds or goals.Envelope"

    def cut(self, alpha: float) -> tuple[float, float]:
        """The α-cut, which for an interval is the whole of it at every `alpha`."""
        return _plain(self.low), _plain(self.high)


class Fuzzy(Span, ParameterRange):
    """A trapezoidal fuzzy number: membership is 1 on the core, and 0 at `low` and `high`."""

    label: ClassVar[str] = "a fuzzy number"
    remedy: ClassVar[str] = ", or use goals.MomentBounds or goals.FailureBounds"
    core_low: Scalar
    core_high: Scalar

    def cut(self, alpha: float) -> tuple[float, float]:
        """The α-cut: the ends of the values whose membership is at least `alpha`."""
        low = (1 - alpha) * _plain(self.low) + alpha * _plain(self.core_low)
        return low, (1 - alpha) * _plain(self.high) + alpha * _plain(self.core_high)

    def _details(self) -> str:
        return ", peak " + " to ".join(dict.fromkeys(f"{end:.6g}" for end in self.cut(1)))


def _plain(end: Scalar) -> Any:
    """A float, unless it is traced."""
    return float(end) if is_concrete(end) else end


class Grid(Span):
    """A coordinate of time or space, with `points` even steps that include both ends."""

    label: ClassVar[str] = "a grid in time or space"
    remedy: ClassVar[str] = ", or use goals.Lifetime, goals.QualityLoss or jaxuq.reliability"
    points: int = eqx.field(static=True)

    @property
    def values(self) -> Float[np.ndarray, " points"]:
        require_constant(self, "A grid that is looked over")
        return np.linspace(float(self.low), float(self.high), self.points)

    def _details(self) -> str:
        return f", {self.points} points"


@constructor
def interval(low: ArrayLike, high: ArrayLike) -> Interval:
    """A value that is known only to lie in [low, high].

    Returns:
        An entry for `uq.Inputs`, or a distribution's parameter.

    Example:
        >>> gap = uq.interval(2.0, 2.5)
        >>> print(gap.low, gap.high)
        2.0 2.5
    """
    return Interval(*as_bounds(low, high))


@constructor
def fuzzy(*corners: ArrayLike) -> Fuzzy:
    """A fuzzy number, whose membership is 1 at its peak and falls linearly to 0 at its ends.

    Args:
        corners: `low, peak, high` for a triangle, or `low, first peak, last peak, high` for a
            trapezoid.

    Returns:
        An entry for `uq.Inputs`, or a distribution's parameter.

    Example:
        >>> uq.fuzzy(1.0, 2.0, 4.0).cut(0.5)  # The α-cut, where the membership is at least 0.5
        (1.5, 3.0)
    """
    if len(corners) not in (3, 4):
        raise TypeError("fuzzy takes (low, peak, high) or (low, first peak, last peak, high).")
    low, high = as_bounds(corners[0], corners[-1])
    first = as_number(corners[1], "the peak")
    last = as_number(corners[-2], "the peak")
    require((low <= first) & (first <= last) & (last <= high), f"{corners} must not decrease")
    return Fuzzy(low, high, first, last)


@constructor
def grid(low: ArrayLike, high: ArrayLike, points: int = 100) -> Grid:
    """A coordinate of time or space, looked at in even steps.

    Args:
        low, high: its ends, which are both among the points.
        points: how many.

    Returns:
        An entry for `uq.Inputs`.

    Example:
        >>> print(uq.grid(0.0, 1.0, 5).values)
        [0.   0.25 0.5  0.75 1.  ]
    """
    return Grid(*as_bounds(low, high), as_count(points, "points", 2, MAX_GRID_POINTS))
