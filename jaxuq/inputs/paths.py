"""Inputs with grids and processes, as functions of independent standard normal variables.

The simulator is called at one instant and place at a time. It gets the random inputs, the
coordinates, and each process's value there. A `Layout` builds those points from one vector u for
each history, which is what lifetimes, losses and reliability over time sample or search.
"""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from jaxuq.checks import as_count, as_generator, require_choice
from jaxuq.inputs.joint import Inputs, require_inputs
from jaxuq.inputs.processes import MAX_MODE_ENTRIES, Process
from jaxuq.inputs.ranges import MAX_GRID_POINTS, Grid
from jaxuq.tracing import host_only


@dataclass(frozen=True)
class Layout:
    """The map from a standard normal vector u and a grid point to the simulator's inputs.

    u has a normal score for each random input, and then the coefficients ξ of the processes' terms.
    The points of all the grids are numbered in one row, with time running fastest.
    """

    inputs: Inputs
    grid_columns: list[int]
    shape: tuple[int, ...]
    grid: Float[np.ndarray, "points coordinates"]
    means: Float[np.ndarray, "points processes"]
    modes: Float[np.ndarray, "points processes terms"]

    @classmethod
    def of(cls, inputs: Inputs, time: str | None = None) -> "Layout":
        """Lay out the grids in the order of the inputs, but with the one named `time` last."""
        names = [inputs.names[column] for column in inputs.columns(Grid)]
        if not names:
            raise ValueError("No input is a uq.grid, so there is no time or space to look over.")
        if time is not None:
            require_choice(time, names, "time")
            names.sort(key=lambda name: name == time)
        shape = tuple(inputs[name].points for name in names)
        size = as_count(math.prod(shape), "The number of grid points", most=MAX_GRID_POINTS)
        index = dict(zip(names, np.indices(shape).reshape(len(shape), size), strict=True))
        processes = [inputs[inputs.names[column]] for column in inputs.columns(Process)]
        ends = np.cumsum([0, *(process.modes.shape[-1] for process in processes)])
        entries = size * len(processes) * int(ends[-1])
        as_count(entries, "Grid points × processes × terms", 0, MAX_MODE_ENTRIES)
        means = np.empty((size, len(processes)))
        modes = np.zeros((size, len(processes), ends[-1]))
        for i, process in enumerate(processes):
            position = tuple(index[name] for name in process.over)
            means[:, i] = process.mean[position]
            modes[:, i, ends[i] : ends[i + 1]] = process.modes[position]
        grid = np.column_stack([inputs[name].values[index[name]] for name in names])
        return cls(inputs, [inputs.names.index(name) for name in names], shape, grid, means, modes)

    @classmethod
    def in_time(cls, inputs: Inputs, time: str | None) -> "Layout":
        """Like `of`, but `time` may be left out only if there is a single grid."""
        if time is None and len(inputs.columns(Grid)) > 1:
            raise ValueError("Several inputs are grids, so name the one that is time: time='t'.")
        return cls.of(inputs, time)

    @property
    def dim(self) -> int:
        """The length of u."""
        return len(self.inputs.columns()) + self.modes.shape[-1]

    @property
    def time(self) -> str:
        return self.inputs.names[self.grid_columns[-1]]

    @property
    def times(self) -> Float[np.ndarray, " instants"]:
        return self.grid[: self.shape[-1], -1]

    def split(
        self, u: Float[np.ndarray, "n dim"]
    ) -> tuple[Float[np.ndarray, "n d"], Float[np.ndarray, "n terms"]]:
        """Split u into points with their random inputs filled in, and the processes' ξ."""
        random = self.inputs.columns()
        scores = np.zeros((len(u), len(self.inputs)))
        scores[:, random] = u[:, : len(random)]
        return np.array(self.inputs.from_normal(scores)), u[:, len(random) :]

    def points(
        self, u: Float[np.ndarray, "n dim"], index: Int[np.ndarray, "n m"]
    ) -> Float[np.ndarray, "n m d"]:
        """What the simulator gets for each sample, at m grid points of the sample's own."""
        x, xi = self.split(u)
        x = np.repeat(x[:, None], index.shape[1], axis=1)
        x[..., self.grid_columns] = self.grid[index]
        for column, position in zip(np.moveaxis(x, 1, 0), index.T, strict=True):
            values = self.means[position] + np.einsum("npr,nr->np", self.modes[position], xi)
            column[:, self.inputs.columns(Process)] = values
        return x


@host_only(instead="Inputs.sample")
def sample_paths(inputs: Inputs, n: int, seed: int = 0) -> Float[np.ndarray, "n *grid d"]:
    """Random histories of the inputs over their grids, as the simulator would get them.

    Args:
        inputs: with at least one `uq.grid`.
        n: how many histories.
        seed: for the draws.

    Returns:
        An array `(n, *grid, d)`, with one axis for each grid input.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "t": uq.grid(0.0, 1.0, 3)})
        >>> paths = uq.sample_paths(inputs, 4)
        >>> print(paths.shape, paths[0, :, 1])
        (4, 3, 2) [0.  0.5 1. ]
    """
    require_inputs(inputs)
    layout = Layout.of(inputs)
    n = as_count(n, "n")
    as_count(n * len(layout.grid) * len(inputs), "n × grid points × inputs", most=MAX_MODE_ENTRIES)
    u = as_generator(seed).standard_normal((n, layout.dim))
    index = np.broadcast_to(np.arange(len(layout.grid)), (n, len(layout.grid)))
    return layout.points(u, index).reshape(n, *layout.shape, len(inputs))
