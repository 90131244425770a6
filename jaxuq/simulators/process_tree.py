"""Finds and ends every process that a run has started, on any system.

A solver is often a script that starts other programs, and ending only the script would leave them
with their cores and licences. The supervisor uses this module, so it must not import JAX.
"""

import contextlib
import hashlib
import os
import time
from collections.abc import Callable

import psutil

# How long a solver has to return its licence and close its files before it is killed.
GRACE_SECONDS = 10.0
# How long a killed process may take to go, as when it waits for a network drive.
DYING_SECONDS = 10.0
# Short beside any solver's run, and long enough for a new process to show its environment.
_PAUSE_SECONDS = 0.02
# How a question about a process is refused. On macOS, reading its environment or its long name can
# also raise OSError, up to psutil 7.2.1, and SystemError in 7.2.2.
REFUSALS = (psutil.Error, OSError, SystemError)


def end_despite_interrupts(end: Callable[[float], None]) -> None:
    """Calls `end(grace)` until it is through. Ctrl-C takes away the grace, and is raised last."""
    interrupt = None
    while True:
        try:
            end(0.0 if interrupt else GRACE_SECONDS)
            break
        except KeyboardInterrupt as error:
            interrupt = error
    if interrupt:
        raise interrupt


class ProcessTree:
    """A run's processes, known by an inherited variable, by their session and by their parents.

    The variable finds those that left their process group or lost their parent, even for another
    program that knows only the tree's `name`. macOS hides the environment of its own programs, such
    as `sh`, so whoever can must also `adopt` the first process.
    """

    def __init__(self, name: str) -> None:
        self._variable = "JAXUQ_RUN_" + hashlib.sha256(os.fsencode(name)).hexdigest()[:16].upper()
        self._session: int | None = None
        self._members: set[psutil.Process] = set()
        self._adopted: list[psutil.Process] = []

    @property
    def environment(self) -> dict[str, str]:
        """The variable to add to the environment of the tree's first process."""
        return {self._variable: "1"}

    def adopt(self, pid: int) -> None:
        """Count in a process and its descendants. Any thread may call this."""
        with contextlib.suppress(psutil.Error):
            self._adopted.append(psutil.Process(pid))

    def adopt_session(self, leader: int) -> None:
        """Count in a session's leader and its followers, which may clear their environments."""
        self._session = leader
        self.adopt(leader)

    def living(self) -> list[psutil.Process]:
        """Some of the members that are still alive, or an empty list if all have ended."""
        if known := [process for process in self._members if _is_alive(process)]:
            return known
        if members := self._search():
            return members
        time.sleep(_PAUSE_SECONDS)  # One search can miss a process that is just being handed over.
        return self._search()

    def end(self, grace: float = GRACE_SECONDS) -> None:
        """Ask all to stop, and kill what is left after `grace`. Returns when they are gone."""
        if not self.living():
            return
        # Parents first, so that a script does not go on to its next step.
        for process in sorted(self._search(), key=_birth):
            with contextlib.suppress(psutil.Error):
                process.terminate()
        deadline = time.monotonic() + grace
        try:
            while self.living() and time.monotonic() < deadline:
                time.sleep(_PAUSE_SECONDS)
        finally:  # A second Ctrl-C only cuts the grace short.
            self._kill()

    def _kill(self) -> None:
        deadline = time.monotonic() + DYING_SECONDS
        while left := self._search():
            if time.monotonic() > deadline:
                raise OSError(
                    f"the processes {[survivor.pid for survivor in left]} could not be ended"
                )
            for process in left:
                with contextlib.suppress(psutil.Error):
                    process.kill()
            time.sleep(_PAUSE_SECONDS)

    def _search(self) -> list[psutil.Process]:
        """Look through all the system's processes for the living members."""
        members = set(filter(_is_alive, [*self._members, *self._adopted]))
        for pid in psutil.pids():
            with contextlib.suppress(*REFUSALS):
                if self._has(process := psutil.Process(pid)):
                    members.add(process)
        for process in list(members):
            with contextlib.suppress(psutil.Error):
                members.update(process.children(recursive=True))
        self._members = set(filter(_is_alive, members))
        if not self._members:
            self._session = None  # Its number is free now, and may go to a stranger.
        return list(self._members)

    def _has(self, process: psutil.Process) -> bool:
        if hasattr(os, "getsid") and os.getsid(process.pid) == self._session:
            return True
        return self._variable in process.environ()


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _birth(process: psutil.Process) -> tuple[float, int]:
    try:
        return process.create_time(), process.pid
    except psutil.Error:
        return 0.0, process.pid
