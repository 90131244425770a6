"""Starts the supervisors of runs, and calls them off.

This is the study's side of `supervisor.py`. The order goes to the supervisor's stdin as JSON, and
apart from an error message all else passes through files, so that it also works between hosts that
share a drive.
"""

import contextlib
import json
import logging
import subprocess
import sys
import time
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Any

from jaxuq.simulators.process_tree import DYING_SECONDS, GRACE_SECONDS, end_despite_interrupts
from jaxuq.simulators.supervisor import (
    CANCEL_FILE,
    POLL_SECONDS,
    RUNNING_FILE,
    WAITING_FILE,
    tree_of,
)

# An empty package stands in for jaxuq, whose own `__init__` would import JAX.
_START = """
import sys, types
sys.modules["jaxuq"] = types.ModuleType("jaxuq")
sys.modules["jaxuq"].__path__ = [sys.argv[1]]
from jaxuq.simulators.supervisor import main
main()
"""
# Where the supervisor finds jaxuq's modules.
_PACKAGE = Path(__file__).parents[1]
# A run that waits so long for a background process says so, since that may never end.
_QUIET_SECONDS = 60.0
# Ends each message about a process that outlived its program.
BACKGROUND_ADVICE = 'If that is only a helper, such as a licence client, pass background="end".'


def supervised(order: dict[str, Any]) -> dict[str, Any]:
    """Have a supervisor carry out the order, and return the contents of its `outcome.json`."""
    folder = Path(order["folder"])
    with subprocess.Popen(
        [sys.executable, "-P", "-c", _START, str(_PACKAGE)],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        errors="replace",
        # Keeps it alive when the study is killed. Each system ignores the other's setting.
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    ) as process:
        try:
            complaint = _wait(process, json.dumps(order), folder)
        except BaseException:
            try:
                end_despite_interrupts(partial(cancel_runs, [folder.parent]))
            finally:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(GRACE_SECONDS)
            raise
    if process.returncode:  # The fault is not the point's, so it must not be recorded as failed.
        if not complaint:  # It was killed, and so could not end its solver.
            end_despite_interrupts(tree_of(folder).end)
            folder.with_name(RUNNING_FILE).unlink(missing_ok=True)
        reason = complaint.strip()[-300:] or "its supervisor was killed"
        raise InterruptedError(f"The run in {folder} could not be made: {reason}")
    return json.loads((folder / "outcome.json").read_bytes())


def allow_run(folder: Path) -> None:
    """Takes back an earlier cancellation."""
    (folder / CANCEL_FILE).unlink(missing_ok=True)


def cancel_runs(folders: Collection[Path], grace: float = GRACE_SECONDS) -> None:
    """End these runs' solvers on whichever host, and keep those that are queued from starting.

    With no grace, those on this host are killed, and the others are not waited for.
    """
    untold = []
    for folder in folders:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / CANCEL_FILE).touch()
        except OSError:  # On a full disk, at least those on this host can be reached.
            untold.append(folder)
    for folder in untold if grace else folders:
        for attempt in folder.glob("try-*"):
            tree_of(attempt).end(grace)
    if not grace:
        return
    # A supervisor whose host went down never answers.
    deadline = time.monotonic() + grace + DYING_SECONDS
    for folder in folders:
        while (folder / RUNNING_FILE).exists() and time.monotonic() < deadline:
            time.sleep(POLL_SECONDS)


def _wait(process: subprocess.Popen[str], order: str, folder: Path) -> str:
    """Send the order, wait for the supervisor to exit, and return what it wrote to stderr."""
    assert process.stdin is not None
    with contextlib.suppress(OSError), process.stdin:  # If it died at once, stderr says why.
        process.stdin.write(order)
    process.stdin = None
    has_said = False
    while True:
        with contextlib.suppress(subprocess.TimeoutExpired):
            return process.communicate(timeout=_QUIET_SECONDS)[1]
        with contextlib.suppress(FileNotFoundError):
            names = folder.with_name(WAITING_FILE).read_text(encoding="utf-8")
            if not has_said:
                message = "The program in %s has ended. Waiting for %s, which it started. %s"
                logging.getLogger("jaxuq").warning(message, folder, names, BACKGROUND_ADVICE)
            has_said = True
