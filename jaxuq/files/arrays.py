"""The fields of a journal, each in a `.npy` file beside it. See docs/formats.md.

A file is named by the SHA-256 of its content, and is whole on disk before the line that names it
is written. So a kill leaves at most a file that nothing names, and damage is always noticed.
"""

import hashlib
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxuq.files.atomic import replacing, sync_folder

_FOLDER = "fields"
# The only key of what stands for an array in a journal's line.
_KEY = "array"


def has_arrays(entry: Any) -> bool:
    if isinstance(entry, dict):
        return any(map(has_arrays, entry.values()))
    return isinstance(entry, np.ndarray)


def stored(entry: Any, folder: Path) -> Any:
    """Write the entry's arrays, and return it with their names in their place."""
    if isinstance(entry, dict):
        return {key: stored(value, folder) for key, value in entry.items()}
    if not isinstance(entry, np.ndarray):
        return entry
    content = io.BytesIO()
    np.save(content, entry, allow_pickle=False)
    digest = hashlib.sha256(content.getbuffer()).hexdigest()
    if not (folder / _FOLDER).is_dir():
        (folder / _FOLDER).mkdir()
        sync_folder(folder)
    with replacing(folder / _FOLDER / f"{digest}.npy") as file:
        file.write(content.getbuffer())
    return {_KEY: digest}


def loaded(entry: Any, folder: Path) -> Any:
    """The entry with the arrays that it names."""
    if not isinstance(entry, dict):
        return entry
    if list(entry) != [_KEY]:
        return {key: loaded(value, folder) for key, value in entry.items()}
    digest = str(entry[_KEY])
    path = folder / _FOLDER / f"{digest}.npy"
    content = path.read_bytes() if re.fullmatch("[0-9a-f]{64}", digest) and path.is_file() else b""
    if hashlib.sha256(content).hexdigest() != digest:
        raise DamagedFieldError(
            f"{str(path)!r} is missing, was edited or is damaged. Nothing was changed: restore it, "
            "or delete the line of the journal that names it to do without its run."
        )
    return np.load(io.BytesIO(content), allow_pickle=False)


class DamagedFieldError(ValueError):
    """The journal is whole, but a file that it names is not."""
