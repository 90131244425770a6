"""A study's runs on disk, one checksummed line each. See docs/formats.md."""

import contextlib
import json
import os
import threading
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxuq.distributions.atoms import Discrete
from jaxuq.distributions.columns import from_scores
from jaxuq.files.atomic import replacing, sync
from jaxuq.files.locks import lock_folder
from jaxuq.files.stored_names import INPUT_KINDS
from jaxuq.inputs.joint import Inputs

# Tells a journal from any other file of JSON lines.
FORMAT = "jaxuq-journal"
# Raised whenever an older release would misread the journal.
VERSION = 3
# Version 3 only adds gradients, so a journal without them stays open to older releases.
_WITHOUT_GRADIENTS = 2
Entry = dict[str, Any]
# Given back when the disk is full, so that the runs under way can still be written.
_RESERVE_BYTES = 2**20
# The stored name of each class of input.
_KINDS = {kind: name for name, kind in INPUT_KINDS.items()}
# An input's quantiles at these normal scores identify it when a folder is reopened.
_SCORES = np.array([-2.0, -1.0, 0.0, 1.0, 2.0])


class Journal:
    """Holds the folder's lock until `close`. Writing is safe from any thread.

    Attributes:
        entries: all that were read or written, without the header.
        trouble: the error of a full disk. The reserve then takes the entries that are still due.
    """

    def __init__(self, folder: str | os.PathLike[str], inputs: Inputs, levels: int) -> None:
        self.folder = Path(folder).absolute()
        self.folder.mkdir(parents=True, exist_ok=True)
        self._path = self.folder / "journal.jsonl"
        self._reserve = self.folder / ".reserve"
        self._writing = threading.Lock()
        self.trouble: OSError | None = None
        self._header: Entry = {}
        self._size = 0
        self._lock = lock_folder(self.folder)
        try:
            self.entries = self._open(_header(inputs, levels))
        except BaseException:
            self.close()
            raise

    def write(self, entries: list[Entry]) -> None:
        """They are on disk when this returns. If it raises, none is."""
        lines = b"".join(map(_line, entries))
        with self._writing:
            if not self._lock.is_locked:
                raise ValueError("This study is closed. Open its folder again to go on.")
            version = VERSION if any("gradients" in e for e in entries) else _WITHOUT_GRADIENTS
            try:
                self._upgrade(version)
                self._append(lines)
            except OSError as error:
                self.trouble = error
                self._reserve.unlink(missing_ok=True)
                self._upgrade(version)
                self._append(lines)
            self.entries += entries

    def close(self) -> None:
        with self._writing:
            if self._lock.is_locked:
                self._reserve.unlink(missing_ok=True)
                self._lock.release()

    def _upgrade(self, version: int) -> None:
        """Each version only adds to the last, so a new header keeps old releases out."""
        if self._header["version"] >= version:
            return
        header = self._header | {"version": version}
        whole = _line(header) + self._path.read_bytes()[: self._size].partition(b"\n")[2]
        with replacing(self._path) as file:
            file.write(whole)
        self._header = header
        self._size = len(whole)

    def _append(self, lines: bytes) -> None:
        with self._path.open("r+b", buffering=0) as file:
            file.truncate(self._size)  # Drops whatever a failed write left.
            file.seek(self._size)
            written = 0
            while written < len(lines):
                written += os.write(file.fileno(), lines[written:])
            sync(file.fileno())
        self._size += len(lines)

    def _open(self, header: Entry) -> list[Entry]:
        if not self._path.exists():
            with replacing(self._path) as file:
                file.write(_line(header))
        *lines, unended = self._path.read_bytes().split(b"\n")
        entries = [_parse(line) for line in lines]
        self._header = _require_same(entries[0] if entries else None, header, self._path)
        if None in entries[:-1]:
            raise ValueError(
                f"Line {entries.index(None) + 1} of {str(self._path)!r} is damaged. Nothing was "
                "changed: restore that line, or delete it to do without its run."
            )
        # Only the last line can be torn, and its writer was never told that it was safe.
        whole = len(lines) - (entries[-1] is None)
        self._size = sum(len(line) + 1 for line in lines[:whole])
        kept = [entry for entry in entries[1:] if entry is not None]
        if entries[-1] is not None and (last := _parse(unended)) is not None:
            self._append(_line(last))
            kept.append(last)
        with contextlib.suppress(OSError):
            self._reserve.write_bytes(os.urandom(_RESERVE_BYTES))  # Zeros might take no space.
        return kept


def _line(entry: Entry) -> bytes:
    body = json.dumps(entry, allow_nan=False)
    return f'{{"crc32": {zlib.crc32(body.encode())}, "entry": {body}}}\n'.encode()


def _parse(line: bytes) -> Entry | None:
    try:
        entry = json.loads(line)["entry"]
        return entry if _line(entry).strip() == line.strip() else None
    except (ValueError, KeyError, TypeError):
        return None


def _header(inputs: Inputs, levels: int) -> Entry:
    quantiles = from_scores(inputs.distributions, np.tile(_SCORES[:, None], len(inputs)))
    copula = np.eye(len(inputs)) if inputs.copula_correlation is None else inputs.copula_correlation
    described = [
        {"name": name, "kind": _KINDS[type(spec)], "quantiles": column.tolist()}
        for name, spec, column in zip(inputs.names, inputs.specs, quantiles.T, strict=True)
    ]
    for entry, law in zip(described, inputs.distributions, strict=True):
        if isinstance(law, Discrete):  # Five quantiles may miss a value, and say nothing of labels.
            entry["values"] = list(law.labels) or np.asarray(law.values).tolist()
    return {
        "format": FORMAT,
        "version": _WITHOUT_GRADIENTS,
        "inputs": described,
        "copula": np.asarray(copula).tolist(),
        "levels": levels,
    }


def _require_same(found: Entry | None, header: Entry, path: Path) -> Entry:
    if not isinstance(found, dict) or found.get("format") != FORMAT:
        raise ValueError(f"{str(path)!r} is not a jaxuq journal, or its first line is damaged.")
    if found["version"] > VERSION:
        raise ValueError(f"{str(path)!r} is from a newer release; upgrade jaxuq.")
    if difference := _difference(found, header):
        raise ValueError(
            f"The folder {str(path.parent)!r} belongs to another study: {difference}. Use a new "
            "folder; runs that still hold can be passed as data=."
        )
    return found


def _difference(old: Entry, new: Entry) -> str | None:
    if (names := [entry["name"] for entry in old["inputs"]]) != [
        entry["name"] for entry in new["inputs"]
    ]:
        return f"its inputs are {names}"
    for before, now in zip(old["inputs"], new["inputs"], strict=True):
        gap = np.abs(np.subtract(before["quantiles"], now["quantiles"])).max()
        is_other = any(before.get(key) != now.get(key) for key in ("kind", "values"))
        if is_other or gap > 1e-6 * np.ptp(now["quantiles"]):
            return f"its input {now['name']!r} is different"
    if not np.allclose(old["copula"], new["copula"], atol=1e-6):
        return "its correlations are different"
    return None if old["levels"] == new["levels"] else f"it has {old['levels']} fidelity levels"
