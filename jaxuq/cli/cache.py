"""The command line's cache of compiled programs. They will be run, so it is private."""

import os
import stat
from pathlib import Path

import jax
from platformdirs import user_cache_path

# Set to anything but an empty string, it does what `--no-cache` does.
_SWITCH = "JAXUQ_NO_CACHE"
# In bytes. A study's programs take a few megabytes, and JAX drops those that were used longest ago.
_LARGEST = 500_000_000


def keep_compilations(is_wanted: bool) -> None:
    """A folder that the user has given JAX is left alone. Without a safe one, nothing is kept."""
    if not is_wanted or os.environ.get(_SWITCH):
        jax.config.update("jax_enable_compilation_cache", False)
    elif not jax.config.jax_compilation_cache_dir and (folder := _private_folder()):  # type: ignore[attr-defined]
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.config.update("jax_compilation_cache_max_size", _LARGEST)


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
