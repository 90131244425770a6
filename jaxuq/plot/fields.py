"""Maps of a field: a curve along one axis, or colours on a grid or a flat mesh."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from jaxuq.checks import as_count, as_floats, import_extra, require_choice
from jaxuq.files.meshes import Grid, Mesh, geometry_of
from jaxuq.numerics.memory import remembered
from jaxuq.plot.axes import PLAIN, Axes, axes_for, literal
from jaxuq.quantities.sobol import SobolIndices, sobol
from jaxuq.study.result import Result

Index = int | Sequence[int] | None
# How each flat element is cut into triangles. Those of higher order list their corners first.
_TRIANGLES = {"triangle": [[0, 1, 2]], "quad": [[0, 1, 2], [0, 2, 3]]}
# A mesh is flat if its extent along an axis is below this share of its largest.
_FLAT = 1e-9


def draw_map(
    values: ArrayLike,
    ax: Axes | None,
    *,
    mesh: Any = None,
    at: Index = None,
    label: str = "",
    categories: Sequence[str] = (),
) -> Axes:
    """`at` picks a component, or a grid's slice. With `categories`, the values are their places."""
    field = np.asarray(as_floats(values, "The map"))
    geometry = geometry_of(mesh, field.shape)
    if isinstance(geometry, Grid):
        geometry = Grid(geometry.axes[:2])
    shown, place = _picked(field, geometry.rank, at)
    label += place
    if isinstance(geometry, Grid) and geometry.rank == 1:
        ax = axes_for(ax, "position", label)
        ax.plot(geometry.axes[0], shown, "." if categories else "-")
        if categories:
            ax.set_yticks(range(len(categories)), list(map(literal, categories)), **PLAIN)
        return ax
    style: dict[str, Any] = {"rasterized": True}
    if categories:
        style |= _palette(len(categories))
    if isinstance(geometry, Grid):
        ax = axes_for(ax, "first axis", "second axis")
        image: Any = ax.pcolormesh(*geometry.axes, shown.T, shading="nearest", **style)
    else:
        ax, image = _on_triangles(geometry, shown.ravel(), ax, style, bool(categories))
    bar = ax.figure.colorbar(image, ax=ax)
    bar.set_label(literal(label), **PLAIN)
    if categories:
        bar.set_ticks(range(len(categories)), labels=list(map(literal, categories)), **PLAIN)
    return ax


def draw_moment(
    name: str, result: Result[Any], ax: Axes | None, *, mesh: Any = None, at: Index = None
) -> Axes:
    """The map of the "mean", of the "std", or of the mean's "error" bar."""
    values = result.mean.error if name == "error" else getattr(result, name).value
    label = "error bar of the mean" if name == "error" else name
    return draw_map(values, ax, mesh=_mesh_of(result, mesh), at=at, label=label)


def draw_leading(
    result: Result[Any], ax: Axes | None, *, mesh: Any = None, at: Index = None
) -> Axes:
    """The input of the largest total index at each cell. The key has only those that lead."""
    indices = _indices_of(result)
    rows, places = np.unique(np.append(-1, indices.leading), return_inverse=True)
    values = np.where(places[1:] > 0, places[1:] - 1.0, np.nan).reshape(result.model.shape)
    names = [indices.names[row] for row in rows[1:]]
    mesh = _mesh_of(result, mesh)
    return draw_map(values, ax, mesh=mesh, at=at, label="leading input", categories=names)


def draw_total(
    result: Result[Any],
    ax: Axes | None,
    *,
    of: str | None = None,
    mesh: Any = None,
    at: Index = None,
) -> Axes:
    """The total index `of` one input; by default of the one that leads in the whole field."""
    indices = _indices_of(result)
    assert indices.whole is not None
    name = indices.names[int(indices.whole.leading)] if of is None else of
    require_choice(name, indices.names, "of")
    values = indices.total[indices.names.index(name)]
    return draw_map(values, ax, mesh=_mesh_of(result, mesh), at=at, label=f"total index of {name}")


@remembered
def _indices_of(result: Result[Any]) -> SobolIndices:
    """They take seconds for a large field, and each component has a picture of its own."""
    return sobol(result.model, result.inputs)


def _mesh_of(result: Result[Any], mesh: Any) -> Any:
    return getattr(result.goal, "mesh", None) if mesh is None else mesh


def _picked(field: np.ndarray, rank: int, at: Index) -> tuple[np.ndarray, str]:
    """The values at one index of the axes that are not drawn, and words that say which."""
    others = field.shape[rank:]
    index = [0] * len(others) if at is None else np.ravel(at).tolist()
    if len(index) != len(others):
        raise ValueError(f"at must have an index for each axis that is not drawn: {list(others)}.")
    index = [as_count(each, "at", 0, size - 1) for each, size in zip(index, others, strict=True)]
    return field[(..., *index)], f", at {', '.join(map(str, index))}" * bool(index)


def _palette(count: int) -> dict[str, Any]:
    colours = import_extra("matplotlib", "plot").colormaps["tab10" if count <= 10 else "tab20"]
    listed = import_extra("matplotlib.colors", "plot").ListedColormap
    palette = listed([colours(place % colours.N) for place in range(count)])
    return {"cmap": palette, "vmin": -0.5, "vmax": count - 0.5}


def _on_triangles(
    mesh: Mesh, values: Float[np.ndarray, " k"], ax: Axes | None, style: dict, is_categorical: bool
) -> tuple[Axes, Any]:
    triangles, elements = _triangles(mesh)
    extents = np.ptp(mesh.points, axis=0)
    plane = np.flatnonzero(extents > _FLAT * extents.max())
    if len(plane) != 2 or len(triangles) == 0:
        raise ValueError(
            "Only a mesh of triangles or quads in a plane of the axes can be drawn. For any other, "
            "write its maps with uq.save_maps and open them in ParaView."
        )
    ax = axes_for(ax, *("xyz"[axis] for axis in plane))
    ax.set_aspect("equal")
    x, y = mesh.points[:, plane].T
    if mesh.is_at_nodes and not is_categorical:
        style = style | {"mask": np.isnan(values[triangles]).any(axis=1), "shading": "gouraud"}
        return ax, ax.tripcolor(x, y, values, triangles=triangles, **style)
    # A blend of two categories would be a third, so a triangle takes its corners' median.
    colours = np.median(values[triangles], axis=1) if mesh.is_at_nodes else values[elements]
    return ax, ax.tripcolor(x, y, triangles=triangles, facecolors=colours, **style)


def _triangles(mesh: Mesh) -> tuple[Int[np.ndarray, "m 3"], Int[np.ndarray, " m"]]:
    """The nodes of each triangle, and the element that it is a part of."""
    triangles = [np.empty((0, 3), int)]
    elements = [np.empty(0, int)]
    start = 0
    for kind, nodes in mesh.blocks:
        for corners in _TRIANGLES.get(kind.rstrip("0123456789"), []):
            triangles.append(nodes[:, corners])
            elements.append(start + np.arange(len(nodes)))
        start += len(nodes)
    return np.vstack(triangles), np.concatenate(elements)
