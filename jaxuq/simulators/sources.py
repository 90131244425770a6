"""Tells whether the files that a finished run was made from are still the same.

A reopened study reuses a run that it finds on disk, but not if its mesh or its solver has changed
since. So the supervisor stores a fingerprint of each source with the outcome.
"""

import contextlib
import hashlib
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

# Reading a larger file would take seconds of each run, so its size and date stand for it.
_LARGEST_READ = 2**28


def fingerprints(paths: Iterable[str]) -> dict[str, str | None]:
    """Each file's SHA-256, or its size and date if it is large. None for a file that is gone."""
    return {path: _fingerprint(Path(path)) for path in paths}


def named_files(arguments: Sequence[str], folder: Path) -> dict[str, int]:
    """The files outside a run's folder that arguments name, with the times they were written.

    An argument names a file by itself, or as in `--mesh=path`.
    """
    words = [word for argument in arguments for word in (argument, argument.partition("=")[2])]
    times = {}
    for word in words:
        path = Path(os.path.normpath(folder / word))
        with contextlib.suppress(OSError, ValueError):  # Most words are no paths.
            if path.is_file() and not path.is_relative_to(folder):
                times[str(path)] = path.stat().st_mtime_ns
    return times


def copies_are_current(files: Mapping[str, str], outcome: Path) -> bool:
    """Judge a run that has no fingerprints, by comparing its copies with their sources.

    A copy may also differ because the solver changed or removed it. Its source is then the older.
    """
    for name, source in files.items():
        copy = outcome.parent / name
        if _fingerprint(copy) == _fingerprint(Path(source)):
            continue
        status = os.stat(source)
        last_change = max(status.st_mtime_ns, status.st_ctime_ns)  # A move keeps the first.
        if last_change > (copy if copy.exists() else outcome).stat().st_mtime_ns:
            return False
    return True


def _fingerprint(path: Path) -> str | None:
    if not path.is_file():
        return None
    status = path.stat()
    if status.st_size <= _LARGEST_READ:
        # A program may be run by those who may not read it.
        with contextlib.suppress(PermissionError), path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    return f"{status.st_size} bytes at {status.st_mtime_ns}"
