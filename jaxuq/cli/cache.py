"""The command line's cache of compiled programs. They will be run, so it is private.

JAX's own limit on the size is not used. It puts every read behind one lock, scans the folder at
every write, and refuses all writes once a killed command has left an entry without its timestamp.
"""

import contextlib
import os
import re
import stat
from collections.abc import Iterable
from pathlib import Path

import jax
from platformdirs import user_cache_path

# Set to anything but an empty string, it does what `--no-cache` does.
_SWITCH = "JAXUQ_NO_CACHE"
# In bytes. A study's programs take a few megabytes.
_LARGEST = 500_000_000
# JAX warns so of an entry, and compiles instead. The group starts the name of the entry's file.
_BAD_ENTRY = re.compile(r"Error (?:reading|writing) persistent compilation cache entry for '(.+?)'")


class Cache:
    """From its creation, JAX keeps its programs in `folder`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._changed = folder.stat().st_mtime_ns
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.config.update("jax_compilation_cache_max_size", -1)

    def tidy(self, messages: Iterable[str]) -> list[str]:
        """Deals with a command's warnings about the cache, and gives back the others."""
        matches = {message: _BAD_ENTRY.match(message) for message in messages}
        # JAX never writes over an entry, so one that was cut short would stay so for good.
        spoilt = tuple(f"{match[1]}-" for match in matches.values() if match)
        with contextlib.suppress(OSError):
            if spoilt or self._folder.stat().st_mtime_ns != self._changed:
                self._prune(spoilt)
        return [message for message, match in matches.items() if not match]

    def _prune(self, spoilt: tuple[str, ...]) -> None:
        """Keeps the entries that were used last. Another command may be deleting them too."""
        entries = []
        for path in self._folder.iterdir():
            with contextlib.suppress(OSError):
                status = path.stat()
                if path.name.startswith(spoilt):
                    path.unlink()
                else:
                    entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
        total = 0
        for _, size, path in sorted(entries, reverse=True):
            total += size
            if total > _LARGEST:
                with contextlib.suppress(OSError):
                    path.unlink()


def keep_compilations(is_wanted: bool) -> Cache | None:
    """A folder that the user has given JAX is left alone. Without a safe one, nothing is kept."""
    if not is_wanted or os.environ.get(_SWITCH):
        jax.config.update("jax_enable_compilation_cache", False)
    elif not jax.config.jax_compilation_cache_dir and (folder := _private_folder()):  # type: ignore[attr-defined]
        return Cache(folder)
    return None


def _private_folder() -> Path | None:
    try:
        folder = user_cache_path("jaxuq", appauthor=False)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # No home, or one that cannot be written.
        return None
    if not os.access(folder, os.W_OK):
        return None
    if not hasattr(os, "getuid"):  # On Windows the user's own folders are private.
        return folder
    is_shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return folder if status.st_uid == os.getuid() and not is_shared else None
