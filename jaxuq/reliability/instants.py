"""FORM at one point of a grid, at the worst place within any interval inputs.

`over_time.py` needs a plane of the limit state at each instant. With interval inputs, which stand
for space, that is a min–max problem: the design point at the place where g is least. The two
searches alternate. The search over places is local, so probes look for other *basins*, and a basin
that is found at one instant is tried at the others.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle, islice
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

from jaxuq.checks import as_generator
from jaxuq.inputs.paths import Layout
from jaxuq.inputs.processes import Process
from jaxuq.inputs.ranges import Interval
from jaxuq.numerics.plans import sobol_points
from jaxuq.reliability.approximations import Plane, find_design_point, second_order
from jaxuq.reliability.limit_state import LimitState, Place, Vector

# The index's error is of second order in this distance from the design point.
_TOLERANCE = 0.03
# Alternations between the design point and the worst place, after which they are cycling.
_MOST_ROUNDS = 20
# A design point further out than this β is a poor start for its neighbour's search.
_LARGEST_START = 10
# After this many sets the probes repeat.
_PROBE_SETS = 128
# The first point gets this many sets, and each later point one.
_FIRST_SETS = 3
# How many local worst places are kept to be tried again. Each costs a call at every point.
_MOST_BASINS = 6
# Places that differ by less than this fraction of every interval are in one basin.
_SAME_BASIN = 0.05


class Instants:
    """Solves FORM at the points of a `Layout`, and remembers the basins that it has found.

    Its vectors u have one entry per input. At one point a process is a single normal variable. An
    interval's entry runs from 0 to 1, and a grid's is ignored.
    """

    def __init__(self, state: LimitState, layout: Layout) -> None:
        inputs = layout.inputs
        self.state = state
        self._layout = layout
        self._processes = inputs.columns(Process)
        self._places = inputs.columns(Interval)
        self._variables = inputs.columns() + self._processes
        self.start = np.isin(np.arange(len(inputs)), self._places) / 2
        self._probes = cycle(_probe_sets(len(self._places)))
        self._basins: list[Vector] = []
        self._basins_tried: dict[int, int] = {}

    def solve(self, point: int, start: Vector) -> Plane:
        """Search locally from `start`, and again from any probe at which g is then lower."""
        self._move_to(point)
        plane = self._search(start)
        if not self._places:
            return plane
        sets = islice(self._probes, 1 if self._basins_tried else _FIRST_SETS)
        return self._against(point, plane, list(np.vstack(list(sets))))

    def revised(self, planes: dict[int, Plane]) -> dict[int, Plane]:
        """Improve each point's plane with the basins that were found since it was solved."""
        return {point: self._against(point, plane, []) for point, plane in planes.items()}

    def _against(self, point: int, plane: Plane, probes: list[Vector]) -> Plane:
        """Try the `probes` and any untried basins, and return the plane of the lesser index."""
        places = [*self._basins[self._basins_tried.get(point, 0) :][-_MOST_BASINS:], *probes]
        self._basins_tried[point] = len(self._basins)
        if not places or not np.isfinite(plane.index):
            return plane
        self._move_to(point)
        starts = np.tile(plane.u, (len(places), 1))
        starts[:, self._places] = places
        starts = np.unique(starts[np.any(starts != plane.u, axis=1)], axis=0)
        values = np.array([self.state.value(start) for start in starts])
        if not np.any(values < plane.value - _TOLERANCE**2 * np.linalg.norm(plane.gradient)):
            return plane
        other = self._search(starts[values.argmin()])
        for place in (plane.u[self._places], other.u[self._places]):
            if all(np.abs(place - known).max() > _SAME_BASIN for known in self._basins):
                self._basins.append(place)
        return other if other.index < plane.index else plane

    def _search(self, start: Vector) -> Plane:
        """Find the design point and then the worst place nearby, in turn until both stay.

        This is the sequential single loop of [Wei] Paper III, Section 4.1, for its Eq. 7.
        """
        for _ in range(_MOST_ROUNDS):
            plane = find_design_point(self.state, start, self._variables, _TOLERANCE)
            if not self._places or not np.isfinite(plane.index):
                return plane
            start, fall = self._worst_place(plane)
            if fall < _TOLERANCE**2:
                return plane
        return replace(plane, reason="the worst place did not settle")

    def following(self, plane: Plane) -> Vector:
        """Where to start the search at a nearby point."""
        if not abs(plane.index) < _LARGEST_START:
            return self.start
        start = plane.u.copy()
        start[self._variables] = plane.index * plane.direction[self._variables]
        return start

    def second_order_index(self, point: int, plane: Plane) -> float:
        """SORM's index at this point, or FORM's where SORM fails."""
        self._move_to(point)
        index, _ = second_order(self.state, plane, self._variables)
        return plane.index if np.isnan(index) else index

    def in_terms(self, point: int, direction: Vector) -> Float[np.ndarray, " dim"]:
        """Express a direction in the layout's variables, which all the points share.

        The dot product of two such directions is the correlation of their points' margins.
        """
        modes = self._layout.modes[point]
        units = modes / np.maximum(np.linalg.norm(modes, axis=1, keepdims=True), 1e-300)
        return np.append(
            direction[self._layout.inputs.columns()], direction[self._processes] @ units
        )

    def _move_to(self, point: int) -> None:
        """Set the limit state's coordinates, processes and intervals for this grid point."""
        layout = self._layout
        inputs = layout.inputs
        offset, gain = np.zeros((2, len(inputs)))
        offset[layout.grid_columns] = layout.grid[point]
        offset[self._processes] = layout.means[point]
        gain[self._processes] = np.linalg.norm(layout.modes[point], axis=1)
        for column in self._places:
            low, high = inputs[inputs.names[column]].cut(0)
            offset[column] = low
            gain[column] = high - low
        self.state.place = Place(offset, gain)

    def _worst_place(self, plane: Plane) -> tuple[Vector, float]:
        """Minimise g over the intervals. Returns that u, and by how much the index falls."""
        u = plane.u.copy()
        slope = np.linalg.norm(plane.gradient)

        def value_and_slope(place: Vector) -> tuple[float, Vector]:
            u[self._places] = place
            value = plane.value if np.array_equal(u, plane.u) else self.state.value(u)
            gradient = self.state.gradient(u, value, self._places)[self._places]
            # In small units, so that the first step reaches the edge, where the worst often is.
            return (value - plane.value) / slope / _TOLERANCE**2, gradient / slope / _TOLERANCE**2

        bounds = [(0, 1)] * len(self._places)
        options: Any = {"gtol": 1e-3, "ftol": 1e-3}
        found = minimize(value_and_slope, u[self._places], jac=True, bounds=bounds, options=options)
        u[self._places] = found.x
        return u, -found.fun * _TOLERANCE**2


def _probe_sets(dim: int) -> Iterator[Float[np.ndarray, "3*dim dim"]]:
    """Yield sets of places in the unit cube, each in the gaps of the earlier ones.

    A set has one corner and two inner points for each interval.
    """
    rng = as_generator(0)
    corners = np.split(np.round(sobol_points(dim * _PROBE_SETS, dim, rng)), _PROBE_SETS)
    inner = np.split(sobol_points(2 * dim * _PROBE_SETS, dim, rng), _PROBE_SETS)
    yield from map(np.vstack, zip(corners, inner, strict=True))
