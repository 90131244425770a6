"""`uq.save` and `uq.load`: a zip of arrays and a JSON manifest. See docs/formats.md.

The manifest is the model's tree of objects, in which each array is the name of a `.npy` member.
Only the types of `stored_names.py` can be built from it, so a file cannot run code as a pickle can.
"""

import json
import os
import zipfile
import zlib
from typing import Any

import jax
import numpy as np

from jaxuq.checks import is_concrete, require_x64
from jaxuq.files.atomic import replacing
from jaxuq.files.stored_names import MODEL_TYPES
from jaxuq.gp.kernels import Kernel
from jaxuq.model.field import FieldModel, processes_of
from jaxuq.model.model import Model
from jaxuq.tracing import host_only

# Tells a model file from any other zip.
FORMAT = "jaxuq-model"
# Raised whenever an older release would misread the file.
VERSION = 6
# A small zip can unpack to more than the memory. This is twice what `uq.fit` allows its factors.
MAX_BYTES = 4 * 2**30
# The member that describes the model, and names its arrays.
_MANIFEST = "manifest.json"
# The stored name of each class.
_NAMES = {stored.kind: name for name, stored in MODEL_TYPES.items()}


@host_only(instead="the model as a result, and save it outside")
def save(model: Model | FieldModel, path: str | os.PathLike[str]) -> None:
    """Write a model to a file. An old file of that name is replaced only once the new is whole.

    Args:
        model: a `Model` or a `FieldModel`, with one of the built-in kernels.
        path: the file. Its folder must exist.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = np.asarray(inputs.design(20))
        >>> model = uq.fit(x, np.sin(x[:, 0]) + x[:, 1], inputs=inputs)
        >>> uq.save(model, "model.zip")
        >>> uq.load("model.zip").run_count
        20
    """
    if not isinstance(model, Model | FieldModel) or not is_concrete(model):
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


@host_only()
def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that `uq.save` wrote. No code in the file is ever run.

    Args:
        path: the file.

    Returns:
        The `Model` or `FieldModel`.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = np.asarray(inputs.design(20))
        >>> model = uq.fit(x, np.sin(x[:, 0]) + x[:, 1], inputs=inputs)
        >>> uq.save(model, "model.zip")
        >>> print(f"{uq.load('model.zip').predict([[1.0, 0.5]]).mean[0]:.2f}")  # sin 1 + 0.5
        1.34
    """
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


# What unpacking a damaged file, or building a model from its parts, can raise.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, MemoryError, RuntimeError),
    *(LookupError, TypeError, ValueError, AttributeError, ArithmeticError),
)


def _describe(node: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """Turn an object into its part of the manifest, and add its arrays to `arrays`."""
    if type(node) in _NAMES:
        parts = {
            field: _describe(getattr(node, attribute), f"{name}.{field}", arrays)
            for field, attribute in MODEL_TYPES[_NAMES[type(node)]].fields.items()
        }
        return {"type": _NAMES[type(node)], "fields": parts}
    if isinstance(node, Kernel):
        raise TypeError(
            f"A model file holds no code, so it cannot hold your kernel {type(node).__name__}. "
            "Pickle the model instead, or keep its runs and fit it again."
        )
    if isinstance(node, jax.Array | np.ndarray | np.generic):
        arrays[f"{name}.npy"] = np.asarray(node)
        return {"array": f"{name}.npy"}
    if isinstance(node, tuple):
        return [_describe(part, f"{name}.{index}", arrays) for index, part in enumerate(node)]
    return node


def _rebuild(node: Any, archive: zipfile.ZipFile) -> Any:
    """Build the object that a part of the manifest describes."""
    if not isinstance(node, dict):
        return tuple(_rebuild(part, archive) for part in node) if isinstance(node, list) else node
    if "array" in node:
        with archive.open(node["array"]) as member:
            return np.lib.format.read_array(member, allow_pickle=False)
    kind, attributes = MODEL_TYPES[node["type"]]
    parts = {attributes[field]: _rebuild(part, archive) for field, part in node["fields"].items()}
    # A type that has gained a field supplies it for the files that lack it.
    return kind(**kind.completed(parts) if hasattr(kind, "completed") else parts)


def _checked(model: Any) -> Any:
    """Put a loaded model on the device, once a traced prediction shows that its shapes fit."""
    if not isinstance(model, Model | FieldModel):
        raise ValueError("it holds no model")
    dim = processes_of(model).dim
    jax.eval_shape(lambda loaded: loaded.predict(np.zeros((1, dim))), model)
    return jax.device_put(model)
