"""Makes one run of a command, as a process of its own that reads its order from stdin.

It outlives a study that is killed, and leaves `outcome.json` in the run's folder. A resumed study
sends the same order again, waits on the lock, and finds that outcome instead of repeating the run.
It may import only those modules of jaxuq that do not need JAX, which would take seconds.
"""

import contextlib
import json
import math
import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil
from filelock import Timeout

from jaxuq.files.locks import break_if_abandoned, lock_at, renew
from jaxuq.simulators.process_tree import ProcessTree
from jaxuq.simulators.programs import find_among, find_program, require_plain_text

# Asks for the run to end. Unlike a signal, a file beside the run's tries reaches other hosts and
# works on Windows.
CANCEL_FILE = ".cancel"
# Exists while a supervisor has the run, so that a cancellation can wait for its end.
RUNNING_FILE = ".running"
# Names the background processes that the run is waiting for.
WAITING_FILE = ".waiting"
# How often those are looked for.
POLL_SECONDS = 0.1
# Otherwise each process that uses JAX takes three quarters of a GPU's memory.
GPU_SHARING = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}


class _Supervisor:
    def __init__(self, order: dict[str, Any]) -> None:
        self._order = order
        self._folder = Path(order["folder"])
        self._tree = ProcessTree(order["folder"])
        self._is_signalled = False
        self._folder.parent.mkdir(parents=True, exist_ok=True)
        self._lock = lock_at(self._folder.with_name(f".{self._folder.name}.lock"))

    def on_signal(self, *_: object) -> None:
        self._is_signalled = True

    def supervise(self) -> None:
        outcome = self._folder / "outcome.json"
        with self._turn():
            with contextlib.suppress(OSError, ValueError, KeyError):
                if json.loads(outcome.read_bytes())["order"] == self._order["digest"]:
                    return
            self._stop_if_cancelled()
            if self._folder.exists():  # What an unfinished run left must not run on, or be read.
                self._tree.end()
                shutil.rmtree(self._folder, ignore_errors=True)
            self._lay_out()
            ending = self._execute()
            outcome.write_text(json.dumps({"order": self._order["digest"], **ending}))

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        while not self._lock.is_locked:
            break_if_abandoned(self._lock)
            try:
                self._lock.acquire(timeout=POLL_SECONDS)
            except Timeout:
                self._stop_if_cancelled()
        try:
            self._folder.with_name(RUNNING_FILE).touch()
            yield
        finally:
            self._folder.with_name(WAITING_FILE).unlink(missing_ok=True)
            self._folder.with_name(RUNNING_FILE).unlink(missing_ok=True)
            self._lock.release()

    def _stop_if_cancelled(self) -> None:
        if self._is_signalled or self._folder.with_name(CANCEL_FILE).exists():
            raise InterruptedError("the run was cancelled")

    def _lay_out(self) -> None:
        self._folder.mkdir(exist_ok=True)
        for name, text in self._order["decks"].items():
            (self._folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self._folder / name).write_bytes(text.encode("latin-1"))
        for name, source in self._order["files"].items():
            (self._folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(source, self._folder / name)

    def _arguments(self) -> list[str]:
        """Windows would look neither in the run's folder nor for batch files."""
        program, *rest = self._order["arguments"]
        in_folder = find_among(program, [*self._order["decks"], *self._order["files"]])
        if in_folder is not None and in_folder in self._order["decks"]:
            (self._folder / in_folder).chmod(0o755)
        resolved = str(self._folder / in_folder) if in_folder else find_program(program)
        arguments = [resolved or program, *rest]
        require_plain_text(arguments)
        return arguments

    def _execute(self) -> dict[str, Any]:
        """Nothing that the command started lives on."""
        with (
            (self._folder / "stdout.txt").open("wb") as out,
            (self._folder / "stderr.txt").open("wb") as err,
        ):
            process = subprocess.Popen(
                self._arguments(),
                cwd=self._folder,
                env=GPU_SHARING | os.environ | self._tree.environment,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )
        try:
            self._tree.adopt(process.pid)
            return self._wait(process)
        finally:
            self._tree.end()
            process.wait()

    def _wait(self, process: subprocess.Popen[bytes]) -> dict[str, Any]:
        """The exit code is None past the time limit."""
        deadline = time.monotonic() + (self._order["timeout"] or math.inf)
        while process.returncode is None:
            if time.monotonic() > deadline:
                return {"exit_code": None}
            renew(self._lock)
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(POLL_SECONDS)
            # Also once it has exited: a scheduler's signal ends it too, and that is no failure.
            self._stop_if_cancelled()
        if process.returncode == 0 and self._order["background"] == "wait":
            return self._wait_for_background(deadline)
        return {"exit_code": process.returncode}

    def _wait_for_background(self, deadline: float) -> dict[str, Any]:
        note = self._folder.with_name(WAITING_FILE)
        while left := self._tree.living():
            if not note.exists():
                note.write_text(_names_of(left), encoding="utf-8", errors="replace")
            if time.monotonic() > deadline:
                return {"exit_code": None, "background": _names_of(left)}
            renew(self._lock)
            time.sleep(POLL_SECONDS)
            self._stop_if_cancelled()
        self._stop_if_cancelled()
        return {"exit_code": 0}


def _names_of(processes: list[psutil.Process]) -> str:
    names = set()
    for process in processes:
        with contextlib.suppress(psutil.Error):
            names.add(process.name())
    return ", ".join(sorted(names))


def main() -> None:
    try:
        supervisor = _Supervisor(json.load(sys.stdin))
        signal.signal(signal.SIGTERM, supervisor.on_signal)
        signal.signal(signal.SIGINT, supervisor.on_signal)
        supervisor.supervise()
    except (OSError, ValueError) as error:
        sys.exit(str(error))
