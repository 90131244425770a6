"""Keeps compiled programs from using up the memory maps that Linux allows a process.

Each program holds some hundreds, and XLA crashes when none is left. The usual limit of 65,530 is
reached by a handful of different fields, whose programs compile for each count of components.
"""

import gc
from pathlib import Path

import jax

_IN_USE = Path("/proc/self/maps")
_LIMIT = Path("/proc/sys/vm/max_map_count")
# This leaves 20,000 of the usual limit, and a study of a field adds about 10,000.
_MOST_SHARE = 0.7


def release_compiled_programs(most_share: float = _MOST_SHARE) -> None:
    """Have JAX forget its programs, if more than this share of the maps is in use."""
    try:
        is_crowded = _IN_USE.read_bytes().count(b"\n") > most_share * int(_LIMIT.read_text())
    except OSError:  # Other systems have no such files.
        return
    if is_crowded:
        jax.clear_caches()
        gc.collect()
