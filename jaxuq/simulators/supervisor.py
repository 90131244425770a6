"""Makes one run of a command, as a process of its own: `python supervisor.py < order.json`.

It outlives a study that is killed, and leaves `outcome.json` in the run's folder. A resumed study
sends the same order again, waits on the lock, and finds that outcome instead of repeating the run.
It imports nothing of jaxuq, which would take seconds.
"""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from typing import Any

from filelock import FileLock


def supervise(order: dict[str, Any]) -> None:
    folder = Path(order["folder"])
    outcome = folder / "outcome.json"
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(folder.with_name(f".{folder.name}.lock")):
        with contextlib.suppress(OSError, ValueError, KeyError):
            if json.loads(outcome.read_bytes())["order"] == order["digest"]:
                return
        shutil.rmtree(folder, ignore_errors=True)  # What an unfinished run left must not be read.
        for name, text in order["decks"].items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(text.encode("latin-1"))
        for name, source in order["files"].items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(source, folder / name)
        folder.mkdir(exist_ok=True)
        code = _execute(order["arguments"], folder, order["timeout"])
        outcome.write_text(json.dumps({"order": order["digest"], "exit_code": code}))


def _execute(arguments: list[str], folder: Path, timeout: float | None) -> int | None:
    """The exit code, or None past the time limit. Nothing that the command started lives on."""
    with (folder / "stdout.txt").open("wb") as out, (folder / "stderr.txt").open("wb") as err:
        process = subprocess.Popen(
            arguments,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=out,
            stderr=err,
            start_new_session=True,
        )
    try:
        return process.wait(timeout)
    except subprocess.TimeoutExpired:
        return None
    finally:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL) if os.name == "posix" else process.kill()
        process.wait()


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("the run was cancelled"))
    try:
        supervise(json.load(sys.stdin))
    except OSError as error:
        sys.exit(str(error))
