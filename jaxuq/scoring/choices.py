"""The combinations of a box's discrete inputs: all of them, or those about one point.

Gradients cannot move a discrete input. So a search rates every combination if there are few, and
otherwise climbs by `Moves` that change one or two inputs at a time.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxuq.distributions.atoms import Discrete, nearest_level
from jaxuq.inputs.box import Box, Points

Point = Float[np.ndarray, " d"]
# Up to so many combinations are all rated. That takes about as long as a few local searches.
MOST_LISTED = 4096
# Along a list of numbers, a move takes any number of steps up to this, or a power of two.
_ALL_STEPS = 8
# A short move goes to any label, or takes up to so many steps. Two can pass a poor choice.
_SHORT_STEPS = 2
# The pairs of moves grow as the square of the inputs, so beyond this many they are sampled.
_MOST_PAIRS = 1024


class Moves(NamedTuple):
    """The moves from the point `start`. Move i sets the input `columns[i]` to `values[i]`."""

    start: Point
    columns: Int[np.ndarray, " m"]
    values: Float[np.ndarray, " m"]
    is_short: Bool[np.ndarray, " m"]

    def made(self, together: Int[np.ndarray, "n k"]) -> Points:
        """Apply each row of moves to `start`. They are given by index, and −1 is no move."""
        points = np.tile(self.start, (len(together), 1))
        rows, places = np.nonzero(together >= 0)
        moves = together[rows, places]
        points[rows, self.columns[moves]] = self.values[moves]
        return points

    def singles(self) -> Points:
        """The points that are one move from `start`."""
        return self.made(np.arange(len(self.columns))[:, None])

    def pairs(self, rng: np.random.Generator) -> Points:
        """The points after short moves of two inputs, which can follow a constraint or a valley."""
        short = np.flatnonzero(self.is_short)
        pairs = np.argwhere(self.columns[short, None] < self.columns[short])
        return self.made(short[rng.permutation(pairs)[:_MOST_PAIRS]])


class Choices:
    """The inputs that have a list of two or more values.

    Attributes:
        count: of their combinations; 1 if there are no such inputs.
        is_continuous: of each input in the box.
    """

    def __init__(self, box: Box) -> None:
        self._laws = {
            column: law
            for column, law in enumerate(box.laws)
            if isinstance(law, Discrete) and len(law.values) > 1
        }
        self.count = math.prod(len(law.values) for law in self._laws.values())
        self.is_continuous = np.array([not isinstance(law, Discrete) for law in box.laws])

    def key(self, point: Point) -> tuple[float, ...]:
        """The point's discrete values, as a hashable name for its combination."""
        return tuple(point[list(self._laws)].tolist())

    def every(self, point: Point) -> Points:
        """All the combinations, with the other inputs as in `point`."""
        points = np.tile(point, (self.count, 1))
        grids = np.meshgrid(*(np.asarray(law.values) for law in self._laws.values()))
        for column, grid in zip(self._laws, grids, strict=True):
            points[:, column] = grid.ravel()
        return points

    def moves(self, point: Point) -> Moves:
        """List the moves from `point`: to any other label, or by some steps along numbers."""
        found = []
        for column, law in self._laws.items():
            values = np.asarray(law.values)
            steps = np.abs(np.arange(len(values)) - nearest_level(values, point[column]))
            if law.labels:  # They have no order.
                steps = np.sign(steps)
            is_power_of_two = steps & (steps - 1) == 0
            is_move = (steps > 0) & ((steps <= _ALL_STEPS) | is_power_of_two)
            columns = np.full(is_move.sum(), column)
            found.append((columns, values[is_move], steps[is_move] <= _SHORT_STEPS))
        return Moves(point, *map(np.concatenate, zip(*found, strict=True)))
