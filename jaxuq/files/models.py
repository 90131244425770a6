"""`uq.save` and `uq.load`: a zip of arrays and a JSON manifest. See docs/formats.md."""

import dataclasses
import json
import os
import zipfile
import zlib
from typing import Any

import jax
import numpy as np

from jaxuq.checks import is_concrete, require_x64
from jaxuq.files.atomic import replacing
from jaxuq.surrogate.curves import CurveModel
from jaxuq.surrogate.kernels import AnyKernel, Matern, SquaredExponential
from jaxuq.surrogate.levels import Levels, OneLevel
from jaxuq.surrogate.metric import Metric, Warp
from jaxuq.surrogate.model import Diagnostics, Model
from jaxuq.surrogate.output import Output, Scaling
from jaxuq.surrogate.posterior import Posterior, Runs
from jaxuq.surrogate.stack import Stack
from jaxuq.surrogate.trends import Trend

FORMAT, VERSION = "jaxuq-model", 1
MAX_BYTES = 4 * 2**30
_MANIFEST = "manifest.json"
# The only types that a file can name. Changing the fields of one needs a new version.
_TYPES: dict[str, Any] = {
    kind.__name__: kind
    for kinds in (
        (Model, CurveModel, Stack, Output, Scaling, Diagnostics),
        (Posterior, Runs, Trend, Metric, Warp, OneLevel, Levels),
        (SquaredExponential, Matern, AnyKernel),
    )
    for kind in kinds
}


def save(model: Model | CurveModel, path: str | os.PathLike[str]) -> None:
    """Write a model to a file. An old file of that name is replaced only once the new is whole."""
    if not isinstance(model, Model | CurveModel) or not is_concrete(model):
        raise TypeError(f"save takes a model, such as result.model; got {type(model).__name__}.")
    arrays: dict[str, np.ndarray] = {}
    manifest = {"format": FORMAT, "version": VERSION, "model": _describe(model, "model", arrays)}
    with (
        replacing(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_MANIFEST, json.dumps(manifest, indent=1))
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def load(path: str | os.PathLike[str]) -> Any:
    """Read the `Model` or `CurveModel` that `uq.save` wrote. No code in the file is ever run."""
    require_x64()
    label = repr(os.fspath(path))
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                    raise ValueError(f"it unpacks to over the limit of {MAX_BYTES >> 30} GiB")
                manifest = json.loads(archive.read(_MANIFEST))
                if manifest["format"] != FORMAT:
                    raise ValueError(f"its format is {manifest['format']!r}")
                if manifest["version"] <= VERSION:
                    return _checked(_rebuild(manifest["model"], archive))
        except _DAMAGE as error:
            raise ValueError(f"{label} is not a whole jaxuq model file: {error}") from None
    raise ValueError(
        f"{label} has format version {manifest['version']}, from a newer release. This one reads "
        f"up to version {VERSION}; upgrade jaxuq."
    )


_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, MemoryError, RuntimeError),
    *(LookupError, TypeError, ValueError, AttributeError, ArithmeticError),
)


def _describe(node: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    if type(node) in _TYPES.values():
        fields = getattr(node, "_fields", None) or [f.name for f in dataclasses.fields(node)]
        parts = {
            field: _describe(getattr(node, field), f"{name}.{field}", arrays) for field in fields
        }
        return {"type": type(node).__name__, "fields": parts}
    if isinstance(node, jax.Array | np.ndarray | np.generic):
        arrays[f"{name}.npy"] = np.asarray(node)
        return {"array": f"{name}.npy"}
    return node


def _rebuild(node: Any, archive: zipfile.ZipFile) -> Any:
    if not isinstance(node, dict):
        return tuple(node) if isinstance(node, list) else node
    if "array" in node:
        with archive.open(node["array"]) as member:
            return np.lib.format.read_array(member, allow_pickle=False)
    return _TYPES[node["type"]](
        **{name: _rebuild(part, archive) for name, part in node["fields"].items()}
    )


def _checked(model: Any) -> Any:
    """Tracing a prediction finds parts whose shapes do not fit together."""
    if not isinstance(model, Model | CurveModel):
        raise ValueError("it holds no model")
    dim = (model if isinstance(model, Model) else model.modes).dim
    jax.eval_shape(lambda own: own.predict(np.zeros((1, dim))), model)
    return jax.device_put(model)
