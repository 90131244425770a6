"""Where a field's cells lie: on a grid, or at the nodes or elements of a mesh that meshio reads."""

import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxuq.checks import as_floats, import_extra

# meshio's names for the elements of a grid of one, two and three axes.
_GRID_ELEMENTS = ("line", "quad", "hexahedron")
# A hexahedron's corners in VTK's order. The first two are a line's, and the first four a quad's.
_CORNERS = np.array(
    [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
)
Blocks = list[tuple[str, Int[np.ndarray, "elements corners"]]]


class Grid(NamedTuple):
    """The coordinates along each of the field's first axes. Any further axes are components."""

    axes: tuple[Float[np.ndarray, " _"], ...]

    @property
    def rank(self) -> int:
        """How many of the field's axes tell where a cell lies."""
        return len(self.axes)

    def as_mesh(self) -> "Mesh":
        sizes = tuple(map(len, self.axes))
        points = np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(-1, self.rank)
        numbers = np.arange(len(points)).reshape(sizes)
        corners = [
            numbers[
                tuple(slice(step, size - 1 + step) for step, size in zip(at, sizes, strict=True))
            ]
            for at in _CORNERS[: 2**self.rank, : self.rank]
        ]
        elements = np.column_stack(list(map(np.ravel, corners)))
        return Mesh(points, [(_GRID_ELEMENTS[self.rank - 1], elements)], self.rank, True)


class Mesh(NamedTuple):
    """The field's first `rank` axes run over its nodes, or else over the elements of `blocks`."""

    points: Float[np.ndarray, "nodes dim"]
    blocks: Blocks
    rank: int
    is_at_nodes: bool

    def as_mesh(self) -> "Mesh":
        return self


def geometry_of(mesh: Any, shape: tuple[int, ...]) -> Grid | Mesh:
    """Read the argument `mesh` for a field of this shape. `uq.save_maps` says what it may be."""
    if not shape:
        raise ValueError("This field is one number, so it has no map.")
    if isinstance(mesh, Grid | Mesh):
        return mesh
    if mesh is None:
        return Grid(tuple(np.arange(float(size)) for size in shape[: len(_GRID_ELEMENTS)]))
    if isinstance(mesh, str | os.PathLike):
        mesh = read_mesh(Path(mesh))
    if hasattr(mesh, "points") and hasattr(mesh, "cells"):
        return _matched(mesh, shape)
    if not isinstance(mesh, list | tuple):
        raise TypeError(
            "mesh must be a mesh file, a meshio.Mesh, or a list of the coordinates along each axis "
            f"of a grid; got {type(mesh).__name__}."
        )
    axes = tuple(np.asarray(as_floats(axis, "mesh")) for axis in mesh)
    sizes = [axis.shape for axis in axes]
    if not 0 < len(axes) <= len(_GRID_ELEMENTS) or sizes != [(n,) for n in shape[: len(axes)]]:
        raise ValueError(
            f"mesh must give the coordinates along the first one to three axes of a field of shape "
            f"{shape}; got arrays of the shapes {sizes[:4]}."
        )
    return Grid(axes)


def read_mesh(path: Path) -> Any:
    """A `meshio.Mesh`, from any format that meshio knows by its suffix."""
    meshio = import_extra("meshio", "mesh")
    if not path.is_file():
        raise FileNotFoundError(f"There is no mesh file {str(path)!r}.")
    try:
        return meshio.read(path)
    except SystemExit:  # meshio prints why it cannot read a file, and then ends the program.
        raise ValueError(f"meshio cannot read {str(path)!r} as a {path.suffix} file.") from None
    except Exception as error:  # Its readers let any error of parsing through.
        raise ValueError(
            f"meshio cannot read {str(path)!r}: {type(error).__name__}: {error}"
        ) from None


def _matched(mesh: Any, shape: tuple[int, ...]) -> Mesh:
    """Nodes come before elements. Those of a boundary or a set need have no values."""
    points = np.asarray(mesh.points, float)
    highest = max((block.dim for block in mesh.cells), default=0)
    every = [(block.type, np.asarray(block.data)) for block in mesh.cells]
    solid = [pair for pair, block in zip(every, mesh.cells, strict=True) if block.dim == highest]
    counts = [sum(len(elements) for _, elements in blocks) for blocks in (solid, every)]
    choices = (len(points), solid, True), (counts[0], solid, False), (counts[1], every, False)
    for count, blocks, is_at_nodes in choices:
        for rank in range(1, len(shape) + 1):
            if math.prod(shape[:rank]) == count:
                return Mesh(points, blocks, rank, is_at_nodes)
    raise ValueError(
        f"The mesh has {len(points):,} nodes and {counts[0]:,} elements, but the field has shape "
        f"{shape}. Its first axis must run over one or the other."
    )
