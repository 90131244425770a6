"""`uq.save_maps`: a field's maps as a VTK file for ParaView, or as NumPy's `.npz`."""

import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxuq.checks import as_floats, import_extra, require_choice
from jaxuq.estimate import Estimate
from jaxuq.files.atomic import replacing
from jaxuq.files.meshes import geometry_of
from jaxuq.inputs.joint import Inputs
from jaxuq.model.field import FieldModel
from jaxuq.quantities.field_moments import FieldEstimates, std_of
from jaxuq.quantities.moment_functions import moment_intervals
from jaxuq.quantities.sobol import sobol
from jaxuq.study.result import Result
from jaxuq.tracing import host_only

# By suffix, meshio's format. The legacy one is at the version that every ParaView reads.
_FORMATS = {".vtu": "vtu", ".vtk": "vtk42", ".npz": None}


@host_only(instead="the maps as results, and save them outside")
def save_maps(
    source: Result[Any] | FieldModel | Mapping[str, Any],
    path: str | os.PathLike[str],
    *,
    inputs: Inputs | None = None,
    mesh: Any = None,
) -> None:
    """Write a field's maps to a file. An old one of that name is replaced once the new is whole.

    They are `mean` and `std`, each also with `_low` and `_high` for its 95 % interval; the Sobol
    indices of each input, such as `first_0_load` and `total_0_load`; and `leading_input`, which is
    the number in those names of the input with the largest total index, or −1 where nothing varies.

    Args:
        source: the result of `goals.FieldMoments`, a `FieldModel`, or your own maps by name.
        path: ends in `.vtu` or `.vtk`, which need the extra `jaxuq[mesh]`, or in `.npz`.
        inputs: for a model, their distribution.
        mesh: a mesh file or a `meshio.Mesh`, whose nodes or elements the field's first axis runs
            over. For a grid, a list of the coordinates along each axis. Further axes are
            components. By default it is the goal's, or else a grid of unit steps.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = np.asarray(inputs.design(20))
        >>> uq.save_maps(uq.fit_field(x, x, inputs=inputs), "maps.npz", inputs=inputs)
        >>> print(dict(np.load("maps.npz"))["leading_input"])  # The field is (a, b)
        [0 1]
    """
    kind = require_maps_file(path)
    if isinstance(source, Result) and mesh is None:
        mesh = getattr(source.goal, "mesh", None)
    maps = _flattened(source if isinstance(source, Mapping) else _maps_of(source, inputs))
    if kind is None:
        # `np.savez` would take a map called "file" for its own argument.
        with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
            for name, values in maps.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, values, allow_pickle=False)
        return
    with tempfile.TemporaryDirectory() as folder:  # meshio writes only to a name.
        draft = Path(folder) / "maps"
        _on_mesh(maps, mesh).write(draft, file_format=kind)
        with draft.open("rb") as written, replacing(path) as file:
            shutil.copyfileobj(written, file)


def require_maps_file(path: str | os.PathLike[str]) -> str | None:
    """Check that maps can be written there, and return meshio's format if they need one."""
    target = Path(path)
    require_choice(target.suffix.lower(), _FORMATS, "The suffix of a file of maps")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(target.parent)!r} to write into.")
    if (kind := _FORMATS[target.suffix.lower()]) is not None:
        import_extra("meshio", "mesh")
    return kind


def _maps_of(source: Any, inputs: Inputs | None) -> dict[str, Any]:
    found: Any
    if isinstance(source, Result) and isinstance(source.answer, FieldEstimates):
        if inputs is not None:
            raise ValueError("A result has its own inputs. For others, pass result.model.")
        model, inputs, found = source.model, source.inputs, source.answer
    elif isinstance(source, FieldModel):
        if inputs is None:
            raise ValueError("The maps of a model need its inputs' distribution. Pass inputs=.")
        model, found = source, moment_intervals(source, inputs)
    else:
        raise TypeError(
            "source must be the result of goals.FieldMoments, a model from uq.fit_field, or maps "
            f"by name; got {type(getattr(source, 'answer', source)).__name__}."
        )
    indices = sobol(model, inputs)
    maps = {"mean": found.mean, "std": std_of(found.variance), "leading_input": indices.leading}
    for row, name in enumerate(indices.names):
        maps[f"first_{row}_{name}"] = indices.first[row]
        maps[f"total_{row}_{name}"] = indices.total[row]
    return maps


def _flattened(maps: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """An array for each end of an estimate, under names that every format can hold."""
    arrays = {}
    for given, values in maps.items():
        ends = {"": values}
        if isinstance(values, Estimate):
            ends = {"": values.value, "_low": values.low, "_high": values.high}
        for end, array in ends.items():
            # meshio puts names into XML as they are, and the legacy format ends them at a space.
            name = re.sub(r"[^\w+.-]", "_", f"{given}{end}", flags=re.ASCII)
            if name in arrays:
                raise ValueError(f"Two maps would both be called {name!r}. Rename one.")
            is_whole = np.asarray(array).dtype.kind in "iu"
            arrays[name] = np.asarray(array if is_whole else as_floats(array, f"The map {name!r}"))
    if len(shapes := {array.shape for array in arrays.values()}) != 1:
        raise ValueError(f"There must be maps, all of one shape; got the shapes {sorted(shapes)}.")
    return arrays


def _on_mesh(maps: dict[str, np.ndarray], given: Any) -> Any:
    """A `meshio.Mesh` that holds the maps."""
    shape = next(iter(maps.values())).shape
    mesh = geometry_of(given, shape).as_mesh()
    components = (-1,) if len(shape) > mesh.rank else ()
    count = np.prod(shape[: mesh.rank])
    flat = {name: values.reshape(count, *components) for name, values in maps.items()}
    points = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.points.shape[1])))
    make = import_extra("meshio", "mesh").Mesh
    if mesh.is_at_nodes:
        return make(points, mesh.blocks, point_data=flat)
    ends = np.cumsum([len(elements) for _, elements in mesh.blocks])[:-1]
    return make(points, mesh.blocks, cell_data={k: np.split(v, ends) for k, v in flat.items()})
