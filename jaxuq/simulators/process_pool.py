"""Runs Python functions in processes that can be ended.

A thread cannot be stopped, and a crash in compiled code would take the study with it. So a function
that has a time limit, or runs beside others, gets a process of its own. loky spawns it, and can
send it lambdas and functions from a notebook.
"""

import os
import threading
import uuid
from concurrent.futures import BrokenExecutor, wait
from typing import Any

import loky
import numpy as np
from jaxtyping import Float

from jaxuq.simulators.process_tree import GRACE_SECONDS, ProcessTree
from jaxuq.simulators.simulator import Function
from jaxuq.simulators.supervisor import GPU_SHARING


class _Worker:
    """One worker, with the solvers that its function starts."""

    def __init__(self, environment: dict[str, str], pool: ProcessTree) -> None:
        self._tree = ProcessTree(uuid.uuid4().hex)
        self._pool = pool
        self._pid: int | None = None
        environment = environment | self._tree.environment | pool.environment
        self.executor = loky.ProcessPoolExecutor(1, env=environment)

    def prepare(self, function: Function) -> None:
        """Send the function once, so that its imports happen outside its time limit."""
        if self._pid is None:
            self._pid = self.executor.submit(os.getpid).result()
            self._tree.adopt(self._pid)
            self._pool.adopt(self._pid)
        self.executor.submit(callable, function).result()

    def end(self) -> None:
        self._tree.end()  # Before loky does it, which would kill them unasked.
        self.executor.shutdown(kill_workers=True)


class ProcessPool:
    """One spawned process per call under way, so that a hang or a crash costs only its own run."""

    def __init__(self) -> None:
        self._idle: list[_Worker] = []
        self._all: list[_Worker] = []
        self._tree = ProcessTree(uuid.uuid4().hex)
        self._is_closed = False
        self._lock = threading.Lock()

    def call(self, function: Function, x: Float[np.ndarray, " d"], timeout: float | None) -> Any:
        """Call `function(x)` in an idle or new process, which is ended if `timeout` passes."""
        process = self._take()
        try:
            process.prepare(function)
        except Exception as error:
            raise InterruptedError(
                f"The simulator could not be sent to a process: {error}"
            ) from error
        future = process.executor.submit(function, x)
        if not wait([future], timeout).done:
            process.end()
            raise TimeoutError(f"it was ended after {timeout:g} s")
        if isinstance(future.exception(), BrokenExecutor):
            process.end()
            raise RuntimeError("its process died")
        self._idle.append(process)
        return future.result()

    def close(self, grace: float = GRACE_SECONDS) -> None:
        """End every process. Each has `grace` seconds to stop before it is killed."""
        with self._lock:
            self._is_closed = True
        if self._all:
            self._tree.end(grace)
        while self._all:
            self._all[-1].executor.shutdown(kill_workers=True)
            self._all.pop()

    def _take(self) -> _Worker:
        with self._lock:
            if self._is_closed:
                raise InterruptedError("the run was cancelled")
            if self._idle:
                return self._idle.pop()
            sharing = {name: os.environ.get(name, value) for name, value in GPU_SHARING.items()}
            process = _Worker({"JAX_ENABLE_X64": "1"} | sharing, self._tree)
            self._all.append(process)
            return process
