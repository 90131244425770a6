"""Locks between processes, also on network drives that have none of their own.

The operating system's lock is used where there is one, since it ends with its owner. Elsewhere the
lock is a marker file. Another host cannot tell whether a marker's owner lives, so an owner may
`renew` it, and others may break one that has long been silent.
"""

import contextlib
import errno
import os
import sys
import tempfile
import time
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

if sys.platform != "win32":
    import fcntl

# What NFS without its lock daemon, Lustre without `flock`, and SMB or FUSE mounts answer.
_NO_LOCKS = {errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL}
# A dead owner's marker may be removed by one attempt and taken only by the next.
_PATIENCE_SECONDS = 0.2
# Well above the minute for which NFS caches a file's time, and the usual gap between clocks.
_SILENCE_SECONDS = 300.0
# Often enough for that, and seldom enough not to load a file server.
_RENEWAL_SECONDS = 10.0


def lock_at(path: Path) -> BaseFileLock:
    """The system's lock, or else a marker file that lapses when its owner on this host dies."""
    if _has_locks(path.parent):
        return FileLock(path, thread_local=False)
    return SoftFileLock(path.with_name(f"{path.name}.owner"), thread_local=False)


def lock_folder(folder: Path) -> BaseFileLock:
    """Takes a study's folder, or says who has it."""
    lock = lock_at(folder / ".lock")
    is_marker = isinstance(lock, SoftFileLock)
    try:
        lock.acquire(timeout=_PATIENCE_SECONDS if is_marker else 0)
    except Timeout:
        message = (
            f"Another study is writing to {str(folder)!r}. Wait for it to end, or if it is in this "
            "program, call its close()."
        )
        if is_marker:
            message += (
                " This drive has no file locks, so a study that was killed on another computer "
                f"looks the same. If none is running, delete {lock.lock_file!r}."
            )
        raise BlockingIOError(message) from None
    return lock


def renew(lock: BaseFileLock) -> None:
    """Shows other hosts that a marker's owner lives. It may be called as often as is convenient."""
    with contextlib.suppress(OSError):
        if _silence_of(lock) > _RENEWAL_SECONDS:
            os.utime(lock.lock_file)


def break_if_abandoned(lock: BaseFileLock) -> None:
    """Remove a marker that has long been silent. Only for locks whose owners call `renew`."""
    with contextlib.suppress(OSError):
        if _silence_of(lock) > _SILENCE_SECONDS:
            os.unlink(lock.lock_file)


def _silence_of(lock: BaseFileLock) -> float:
    """The seconds since a marker was renewed. It is zero for a lock of the system's."""
    if not isinstance(lock, SoftFileLock):
        return 0.0
    return time.time() - os.stat(lock.lock_file).st_mtime


def _has_locks(folder: Path) -> bool:
    """Whether the folder's drive supports the system's locks.

    It is tried directly, since some releases of filelock report any refusal as another's lock.
    """
    if sys.platform == "win32":
        return True
    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            return False
    return True
