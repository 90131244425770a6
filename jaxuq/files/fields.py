"""Reads the field that a solver wrote: from NumPy's files, a mesh file or a table."""

import math
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxuq.checks import as_floats, prefixed, require_choice
from jaxuq.files.meshes import read_mesh
from jaxuq.files.tables import Table
from jaxuq.model.cells import MAX_CELLS, require_room

# True for all that a file has; else one name, or several.
Selection = bool | str | Sequence[str]
# Those of meshio's formats that hold results. Not Tecplot's .dat, by which most mean a table.
_MESH_SUFFIX = re.compile(r"\.(avs|e|ex2|exo|h5m|mdpa|med|msh|ply|tec|vtk|vtu|xdmf|xmf)")


def read_field(path: Path, field: Selection, decimal: str | None) -> Float[np.ndarray, "..."]:
    """Several names are joined along a last axis. A cell without a value is NaN."""
    names = [] if field is True else [field] if isinstance(field, str) else list(field or ())
    suffix = path.suffix.lower()
    if suffix == ".npy":
        if names:
            raise ValueError(f"{path} holds one array with no name, so pass field=True.")
        with prefixed(str(path), kinds=(ValueError, EOFError)):
            return _checked(np.lib.format.open_memmap(path, mode="r"))
    if suffix == ".npz":
        with prefixed(str(path), kinds=(ValueError, EOFError, zipfile.BadZipFile)):
            return _joined(_from_archive(path, names), field)
    if _MESH_SUFFIX.fullmatch(suffix):
        mesh = read_mesh(path)
        with prefixed(str(path)):
            # An array at the nodes goes before one of the same name in the elements.
            arrays = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items()}
            arrays |= mesh.point_data
            return _joined([_checked(arrays[name]) for name in _chosen(names, arrays)], field)
    headings = [name for name in names if not name.isdecimal()]
    table = Table(path, headings, decimal, may_lack_header=not headings, may_have_title=True)
    columns = list(map(table.column_for, names or map(str, range(1, table.width + 1))))
    values = table.read(columns, required=0, most=MAX_CELLS // len(columns)).values
    return values[:, 0] if len(columns) == 1 and not isinstance(field, list | tuple) else values


def _from_archive(path: Path, names: list[str]) -> list[np.ndarray]:
    with zipfile.ZipFile(path) as archive:
        members = {name.removesuffix(".npy"): name for name in archive.namelist()}
        arrays = []
        for name in _chosen(names, members):
            # No dtype of ours has more than 16 bytes, and the header is short.
            if archive.getinfo(members[name]).file_size > 17 * MAX_CELLS:
                raise ValueError(f"{name!r} is over the limit of {MAX_CELLS:,} cells.")
            with archive.open(members[name]) as member:
                arrays.append(_checked(np.lib.format.read_array(member, allow_pickle=False)))
        return arrays


def _chosen(names: list[str], present: dict) -> list[str]:
    """With no names, the only array that there is."""
    if not names and len(present) != 1:
        raise ValueError(f"field must name one of its arrays, which are {list(present)}.")
    for name in names:
        require_choice(name, present, "field")
    return names or list(present)


def _checked(values: np.ndarray) -> Float[np.ndarray, "..."]:
    require_room(1, values.shape)
    return np.array(as_floats(values, "The field"))


def _joined(arrays: list[np.ndarray], field: Selection) -> Float[np.ndarray, "..."]:
    if not isinstance(field, list | tuple):
        return arrays[0]
    if len({array.shape[:1] for array in arrays}) > 1 or arrays[0].ndim == 0:
        shapes = [array.shape for array in arrays]
        raise ValueError(f"The arrays {list(field)} must be equally long; got the shapes {shapes}.")
    if len({array.shape for array in arrays}) == 1:
        return np.stack(arrays, axis=-1)
    return np.hstack([array.reshape(len(array), math.prod(array.shape[1:])) for array in arrays])
