"""A study's runs on disk, one checksummed line each. See docs/formats.md.

Lines are appended, and are synced before the study goes on, so a crash costs at most the line that
was being written. The first line describes the inputs, so that a folder cannot be reopened for
another problem. This module keeps the entries safe, and `study/` gives them their meaning.
"""

import codecs
import contextlib
import json
import os
import re
import threading
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxuq.distributions.atoms import Discrete
from jaxuq.distributions.classes import Measured
from jaxuq.distributions.columns import from_scores
from jaxuq.files import arrays
from jaxuq.files.atomic import replacing, sync
from jaxuq.files.locks import lock_folder
from jaxuq.files.stored_names import INPUT_KINDS
from jaxuq.inputs.joint import Inputs

# Tells a journal from any other file of JSON lines.
FORMAT = "jaxuq-journal"
# Raised whenever an older release would misread the journal.
VERSION = 4
# Version 3 only adds gradients, and 4 fields. A journal without them stays open to older releases.
_WITHOUT_GRADIENTS = 2
_WITHOUT_FIELDS = 3
Entry = dict[str, Any]
# How every line begins.
_START = b'{"crc32": '
# Given back when the disk is full, so that the runs under way can still be written.
_RESERVE_BYTES = 2**20
# The stored name of each class of input.
_KINDS = {kind: name for name, kind in INPUT_KINDS.items()}
# An input's quantiles at these normal scores identify it when a folder is reopened.
_SCORES = np.array([-2.0, -1.0, 0.0, 1.0, 2.0])
# They may differ by this share of their range, as between two machines.
_ROUND_OFF = 1e-6
# The middle three may differ by this share between two families fitted to the same measurements.
_REFITTED = 0.15


class Journal:
    """An open journal. It holds the folder's lock until `close`, and any thread may write.

    Attributes:
        entries: all that were read or written, without the header. `arrays.loaded` gives the
            fields that one names.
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
        self._failed_at: int | None = None
        self._lock = lock_folder(self.folder)
        try:
            self.entries = self._open(_header(inputs, levels))
        except BaseException:
            self.close()
            raise

    def write(self, entries: list[Entry]) -> None:
        """Append entries, which are on disk when this returns. If it raises, none counts."""
        with self._writing:
            if not self._lock.is_locked:
                raise ValueError("This study is closed. Open its folder again to go on.")
            try:
                self._write(entries)
            except OSError as error:
                self.trouble = error
                self._reserve.unlink(missing_ok=True)
                self._write(entries)

    def close(self) -> None:
        with self._writing:
            if self._lock.is_locked:
                self._reserve.unlink(missing_ok=True)
                self._lock.release()

    def _write(self, entries: list[Entry]) -> None:
        """Any fields go first, so that no line names a file that is not there."""
        written = [arrays.stored(entry, self.folder) for entry in entries]
        lines = b"".join(map(_line, written))
        self._upgrade(max(map(_version_for, entries), default=_WITHOUT_GRADIENTS))
        self._append(lines)
        self.entries += written

    def _upgrade(self, version: int) -> None:
        """Raise the header's version to keep older releases out. The entries stay valid."""
        if self._header["version"] >= version:
            return
        header = self._header | {"version": version}
        content = self._path.read_bytes()[: self._failed_at]
        _, *others = content.removeprefix(codecs.BOM_UTF8).lstrip().splitlines(keepends=True)
        with replacing(self._path) as file:
            file.writelines([_line(header), *others])
        self._header = header
        self._failed_at = None

    def _append(self, lines: bytes) -> None:
        """Append to the file as it stands, which its owner may have edited, and sync it.

        What a failed write left behind is cut off first.
        """
        with self._path.open("r+b", buffering=0) as file:
            if self._failed_at is not None:
                file.truncate(self._failed_at)
            file.seek(-1, os.SEEK_END)
            if file.read(1) != b"\n":
                lines = b"\n" + lines
            self._failed_at = file.tell()
            written = 0
            while written < len(lines):
                written += os.write(file.fileno(), lines[written:])
            sync(file.fileno())
        self._failed_at = None

    def _open(self, header: Entry) -> list[Entry]:
        """Create or read the journal, check it against `header`, and return its entries."""
        if not self._path.exists():
            with replacing(self._path) as file:
                file.write(_line(header))
        content = self._path.read_bytes()
        # An editor may add a byte-order mark, blank lines, and line ends of its own.
        lines = content.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)
        torn = lines.pop() if len(lines) > 1 and _is_torn(lines[-1]) else b""
        entries = {k: _parse(line) for k, line in enumerate(lines, start=1) if line.strip()}
        self._header = _require_same(next(iter(entries.values()), None), header, self._path)
        if damaged := [number for number, entry in entries.items() if entry is None]:
            raise ValueError(
                f"Line {damaged[0]} of {str(self._path)!r} was edited, or is damaged. Nothing was "
                "changed: restore that line, or delete it to do without its run. To correct a "
                "run, withdraw it and tell it again."
            )
        if torn:
            self._set_aside(torn, len(content) - len(torn))
        with contextlib.suppress(OSError):
            self._reserve.write_bytes(os.urandom(_RESERVE_BYTES))  # Zeros might take no space.
        return [entry for entry in entries.values() if entry is not None][1:]

    def _set_aside(self, torn: bytes, start: int) -> None:
        """Move an unfinished last line to a `.torn` file, as it may hold a costly output."""
        with contextlib.suppress(OSError):  # On a full or read-only disk, the study still opens.
            with self._path.with_suffix(".torn").open("ab") as file:
                file.write(torn + b"\n")
                file.flush()
                sync(file.fileno())
            os.truncate(self._path, start)
            return
        self._failed_at = start


def _version_for(entry: Entry) -> int:
    """The first version that can hold it."""
    if arrays.has_arrays(entry):
        return VERSION
    return _WITHOUT_FIELDS if "gradients" in entry else _WITHOUT_GRADIENTS


def _is_torn(line: bytes) -> bool:
    """Whether a last line is the start of an entry whose writing was interrupted."""
    # After a power cut, blocks that were never written read as zeros.
    written = line.partition(b"\0")[0]
    if line.endswith((b"\n", b"\r")) or not _START.startswith(written[: len(_START)]):
        return False
    syntax = re.sub(rb'"(?:[^"\\]|\\.)*"?', b"", line)
    return written != line or syntax.count(b"{") > syntax.count(b"}")


def _line(entry: Entry) -> bytes:
    """Encode an entry as one line of JSON, with the CRC-32 of its text."""
    body = json.dumps(entry, allow_nan=False)
    return f'{{"crc32": {zlib.crc32(body.encode())}, "entry": {body}}}\n'.encode()


def _parse(line: bytes) -> Entry | None:
    """Decode a line, or return None if its checksum fails. Its spacing does not count."""
    try:
        found = json.loads(line)
        return found["entry"] if json.loads(_line(found["entry"])) == found else None
    except (ValueError, KeyError, TypeError):
        return None


def _header(inputs: Inputs, levels: int) -> Entry:
    """Describe the study's inputs closely enough to tell them from another study's."""
    quantiles = from_scores(inputs.distributions, np.tile(_SCORES[:, None], len(inputs)))
    copula = np.eye(len(inputs)) if inputs.copula_correlation is None else inputs.copula_correlation
    described = [
        {"name": name, "kind": _KINDS[type(spec)], "quantiles": column.tolist()}
        for name, spec, column in zip(inputs.names, inputs.specs, quantiles.T, strict=True)
    ]
    for entry, law in zip(described, inputs.distributions, strict=True):
        if isinstance(law, Discrete):  # Five quantiles may miss a value, and say nothing of labels.
            entry["values"] = list(law.labels) or np.asarray(law.values).tolist()
        if isinstance(law, Measured):
            entry["measured"] = True
    return {
        "format": FORMAT,
        "version": _WITHOUT_GRADIENTS,
        "inputs": described,
        "copula": np.asarray(copula).tolist(),
        "levels": levels,
    }


def _require_same(found: Entry | None, header: Entry, path: Path) -> Entry:
    """Return the header that was `found`, if it is readable and describes the same study."""
    if not isinstance(found, dict) or found.get("format") != FORMAT:
        raise ValueError(
            f"{str(path)!r} is not a jaxuq journal in UTF-8, or its first line is damaged."
        )
    if found["version"] > VERSION:
        raise ValueError(f"{str(path)!r} is from a newer release; upgrade jaxuq.")
    if difference := _difference(found, header):
        raise ValueError(
            f"The folder {str(path.parent)!r} belongs to another study: {difference}. Use a new "
            "folder; runs that still hold can be passed as data=."
        )
    return found


def _has_same_quantiles(before: Entry, now: Entry) -> bool:
    """Whether two descriptions of an input have the same quantiles, up to round-off.

    A header without "measured" may be of a law that was fitted with no natural bounds, so it is
    compared more loosely.
    """
    gaps = np.abs(np.subtract(before["quantiles"], now["quantiles"]))
    if "measured" in now and "measured" not in before:
        return bool(gaps[1:-1].max() <= _REFITTED * np.ptp(now["quantiles"]))
    return bool(gaps.max() <= _ROUND_OFF * np.ptp(now["quantiles"]))


def _has_same_values(before: Entry, now: Entry) -> bool:
    """Whether two inputs have the same labels, or the same values up to round-off."""
    old, new = (np.array(entry.get("values", [])) for entry in (before, now))
    if old.shape != new.shape or not old.dtype.kind == new.dtype.kind == "f":
        return old.tolist() == new.tolist()
    return bool(np.all(np.abs(old - new) <= 4 * np.spacing(np.abs(new).max(initial=0))))


def _difference(old: Entry, new: Entry) -> str | None:
    """The first difference between two headers in words, or None if they agree."""
    if (names := [entry["name"] for entry in old["inputs"]]) != [
        entry["name"] for entry in new["inputs"]
    ]:
        return f"its inputs are {names}"
    for before, now in zip(old["inputs"], new["inputs"], strict=True):
        is_other = before["kind"] != now["kind"] or not _has_same_values(before, now)
        if is_other or not _has_same_quantiles(before, now):
            return f"its input {now['name']!r} is different"
    if not np.allclose(old["copula"], new["copula"], atol=1e-6):
        return "its correlations are different"
    return None if old["levels"] == new["levels"] else f"it has {old['levels']} fidelity levels"
