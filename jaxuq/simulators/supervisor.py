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
from jaxuq.simulators.process_tree import REFUSALS, ProcessTree
from jaxuq.simulators.programs import find_among, find_program, require_plain_text
from jaxuq.simulators.sources import copies_are_current, fingerprints, named_files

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


def tree_of(folder: Path) -> ProcessTree:
    """The processes of the try in `folder`, as seen from outside its supervisor."""
    tree = ProcessTree(str(folder))
    with contextlib.suppress(ValueError, *REFUSALS):
        pid, birth = json.loads(_leader_file(folder).read_bytes())
        if psutil.Process(pid).create_time() == birth:  # Else the number is a stranger's now.
            tree.adopt_session(pid)
    return tree


def _leader_file(folder: Path) -> Path:
    """The file with the id and the start time of the solver's first process."""
    return folder.with_name(f".{folder.name}.leader")


class _Supervisor:
    """Carries out one order: the arguments, decks, files and time limit of one try."""

    def __init__(self, order: dict[str, Any]) -> None:
        self._order = order
        self._folder = Path(order["folder"])
        self._tree = ProcessTree(order["folder"])
        self._waits = order["background"] == "wait"
        self._is_signalled = False
        self._folder.parent.mkdir(parents=True, exist_ok=True)
        self._lock = lock_at(self._folder.with_name(f".{self._folder.name}.lock"))

    def on_signal(self, *_: object) -> None:
        self._is_signalled = True

    def supervise(self) -> None:
        """Make the run and write its outcome, unless the folder already holds it."""
        outcome = self._folder / "outcome.json"
        with self._turn():
            if self._is_made(outcome):
                return
            self._stop_if_cancelled()
            if self._folder.exists():  # What an unfinished run left must not run on, or be read.
                tree_of(self._folder).end()
                shutil.rmtree(self._folder, ignore_errors=True)
            sources = fingerprints(self._order["files"].values())
            self._lay_out()
            arguments = self._arguments()
            named = named_files(arguments, self._folder)
            of_named = fingerprints(named)
            ending = self._execute(arguments)
            # A named file that was written meanwhile is no source, but a log or the like.
            untouched = named.items() & named_files(arguments, self._folder).items()
            sources |= {path: of_named[path] for path, _ in untouched}
            made = {"order": self._order["digest"], "sources": sources, "waits": self._waits}
            outcome.write_text(json.dumps(made | ending))

    def _is_made(self, outcome: Path) -> bool:
        """Whether the folder holds this very run, finished."""
        try:
            made = json.loads(outcome.read_bytes())
        except (OSError, ValueError):
            return False
        if made.get("order") != self._order["digest"]:
            return False
        if "sources" not in made:  # The first release noted none.
            return copies_are_current(self._order["files"], outcome)
        return made["waits"] == self._waits and made["sources"] == fingerprints(made["sources"])

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        """Wait for the try's lock, and mark the run as under way while it is held."""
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
        """Write the decks and copy the files into the try's folder."""
        self._folder.mkdir(exist_ok=True)
        for name, text in self._order["decks"].items():
            (self._folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self._folder / name).write_bytes(text.encode("latin-1"))
        for name, source in self._order["files"].items():
            (self._folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(source, self._folder / name)

    def _arguments(self) -> list[str]:
        """The command line with the program's full path, which Windows would not find."""
        program, *rest = self._order["arguments"]
        in_folder = find_among(program, [*self._order["decks"], *self._order["files"]])
        if in_folder is not None and in_folder in self._order["decks"]:
            (self._folder / in_folder).chmod(0o755)
        resolved = str(self._folder / in_folder) if in_folder else find_program(program)
        arguments = [resolved or program, *rest]
        require_plain_text(arguments)
        return arguments

    def _execute(self, arguments: list[str]) -> dict[str, Any]:
        """Run the command to its end, and then end whatever it has left running."""
        place = {"PWD": str(self._folder.resolve())}  # Only shells keep it up to date themselves.
        with (
            (self._folder / "stdout.txt").open("wb") as out,
            (self._folder / "stderr.txt").open("wb") as err,
        ):
            process = subprocess.Popen(
                arguments,
                cwd=self._folder,
                env=GPU_SHARING | os.environ | place | self._tree.environment,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )
        try:
            self._tree.adopt_session(process.pid)
            with contextlib.suppress(*REFUSALS):
                birth = psutil.Process(process.pid).create_time()
                _leader_file(self._folder).write_text(json.dumps([process.pid, birth]))
            return self._wait(process)
        finally:
            self._tree.end()
            process.wait()
            _leader_file(self._folder).unlink(missing_ok=True)

    def _wait(self, process: subprocess.Popen[bytes]) -> dict[str, Any]:
        """Wait for the solver, and return its exit code, which is None past the time limit."""
        deadline = time.monotonic() + (self._order["timeout"] or math.inf)
        while process.returncode is None:
            if time.monotonic() > deadline:
                return {"exit_code": None}
            renew(self._lock)
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(POLL_SECONDS)
            # Also once it has exited: a scheduler's signal ends it too, and that is no failure.
            self._stop_if_cancelled()
        if process.returncode == 0 and self._waits:
            return self._wait_for_background(deadline)
        return {"exit_code": process.returncode}

    def _wait_for_background(self, deadline: float) -> dict[str, Any]:
        """Wait for what the solver left running, and name it in `WAITING_FILE`."""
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
        with contextlib.suppress(*REFUSALS):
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
