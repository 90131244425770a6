"""Moves a study's points to values that its commands write exactly.

The study then records the very point that the solver saw, and a short field adds no noise. Rounding
may not leave an input's range, and a point that it turns into an earlier run is moved on.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxuq.distributions.atoms import Discrete
from jaxuq.distributions.columns import from_scores
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.levels import snapped
from jaxuq.inputs.ranges import Span
from jaxuq.simulators.command import Command
from jaxuq.simulators.formats import Count, FormatError, Placeholder, common_value
from jaxuq.simulators.simulator import Simulator

Point = Float[np.ndarray, " d"]
# Quantiles at these normal scores stand for the ends of the support, and for the middle.
_LANDMARKS = np.array([-9.0, 0.0, 9.0])
# A format is tried on these before any run. Studies seldom go further out.
_USUAL_SCORES = np.linspace(-4, 4, 65)
# With fewer values of an input, no curvature in it can be seen.
_LEAST_VALUES = 3
# Shares of the way to the median. Doubling cannot jump over a value that can be written.
_INWARD = 2.0 ** np.arange(-52, 1)
# Shares of the way to other points, where a point that has not been run is looked for.
_OUTWARD = 2.0 ** np.arange(-6, 1)
# How many other points; a power of two, as Sobol plans want.
_DIRECTIONS = 256


@dataclass(frozen=True)
class _Column:
    """One input, as one command writes it."""

    placeholders: Sequence[Placeholder]
    low: float
    median: float
    high: float

    def rounded(self, value: float) -> float:
        """The nearest value that is written exactly, and that the input can take."""
        low = min(self.low, value)
        high = max(self.high, value)
        for share in (0.0, *_INWARD):
            rounded = common_value(self.placeholders, value + share * (self.median - value))
            if low <= rounded <= high:
                return rounded
        raise self._too_coarse("no value")

    def check(self, usual: Float[np.ndarray, " m"]) -> None:
        """Refuse a format that leaves too few different values of the input's `usual` ones."""
        written = {self.rounded(value) for value in usual.tolist()}
        if len(written) < min(_LEAST_VALUES, len(set(usual.tolist()))):
            raise self._too_coarse(f"only {sorted(written)}")

    def _too_coarse(self, what: str) -> FormatError:
        return FormatError(
            f"{' with '.join(map(str, self.placeholders))} can write {what} in the range of "
            f"{self.placeholders[0].name!r}. Use a format with more digits."
        )


class Rounding:
    """Rounds a point for the command of its fidelity level. A function's points are unchanged.

    It is made before any run, and refuses formats that overflow or are too coarse for their inputs.
    """

    def __init__(self, simulators: Sequence[Simulator], inputs: Inputs) -> None:
        self._inputs = inputs
        self._levels: list[dict[int, _Column]] = [
            _columns(simulator.function, inputs) if isinstance(simulator.function, Command) else {}
            for simulator in simulators
        ]

    def __call__(self, point: Point, level: int) -> Point:
        rounded = np.array(point, dtype=float)
        for index, column in self._levels[level].items():
            rounded[index] = column.rounded(float(point[index]))
        return rounded

    def applies_to(self, level: int) -> bool:
        """Whether this fidelity level's points are rounded at all."""
        return bool(self._levels[level])

    def untried_near(
        self, point: Point, level: int, tried: Float[np.ndarray, "n d"]
    ) -> Point | None:
        """A nearby point that can be written and is not among `tried`, or None."""
        others = np.asarray(self._inputs.design(_DIRECTIONS, method="sobol"))
        steps = np.concatenate([share * (others - point) for share in _OUTWARD])
        spread = others.std(axis=0)
        lengths = np.linalg.norm(steps / np.where(spread > 0, spread, 1), axis=1)
        known = set(map(tuple, tried.tolist()))
        for step in steps[np.argsort(lengths)]:
            neighbour = self(snapped(point + step, self._inputs.distributions), level)
            if tuple(neighbour.tolist()) not in known:
                return neighbour
        return None


def deck_values(inputs: Inputs, point: Point) -> dict[str, float | str]:
    """A point's values by name: labels for categories, and `Count`s for whole-number inputs."""
    pairs = zip(inputs.names, inputs.distributions, point.tolist(), strict=True)
    return {name: _for_deck(law, value) for name, law, value in pairs}


def _for_deck(law: Any, value: float) -> float | str:
    if not isinstance(law, Discrete):
        return value
    if law.labels:
        return law.labels[int(value)]
    values = np.asarray(law.values)
    return Count(value) if len(values) > 1 and np.all(values % 1 == 0) else value


def _require_distinct(placeholders: Sequence[Placeholder], law: Discrete) -> None:
    """Refuse a format that writes two values of a discrete input alike. Those cannot be moved."""
    values = np.asarray(law.values).tolist()
    for placeholder in placeholders:
        if len({placeholder.text(_for_deck(law, value)) for value in values}) < len(values):
            raise FormatError(f"{placeholder} writes two values alike. Give it more digits.")


def _columns(command: Command, inputs: Inputs) -> dict[int, _Column]:
    """A checked `_Column` for each continuous input that the command writes, by position."""
    scores = np.tile(np.append(_LANDMARKS, _USUAL_SCORES)[:, None], len(inputs))
    landmarks, usual = np.split(from_scores(inputs.distributions, scores), [len(_LANDMARKS)])
    placeholders = command._placeholders()
    columns = {}
    for index, (name, spec) in enumerate(zip(inputs.names, inputs.specs, strict=True)):
        if of_input := [placeholder for placeholder in placeholders if placeholder.name == name]:
            if isinstance(inputs.distributions[index], Discrete):
                _require_distinct(of_input, inputs.distributions[index])
                continue
            if index == inputs.scatter:
                continue
            low, median, high = landmarks[:, index].tolist()
            if isinstance(spec, Span):  # Its ends belong to it.
                low = float(spec.low)
                high = float(spec.high)
            columns[index] = _Column(of_input, low, median, high)
            columns[index].check(usual[:, index])
    return columns
