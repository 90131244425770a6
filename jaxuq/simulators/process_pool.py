"""Runs Python functions in processes that can be ended."""

import os
import uuid
from concurrent.futures import BrokenExecutor, wait
from typing import Any

import loky
import numpy as np
from jaxtyping import Float

from jaxuq.simulators.process_tree import ProcessTree
from jaxuq.simulators.simulator import Function
from jaxuq.simulators.supervisor import GPU_SHARING


class _Process:
    """One worker, with the solvers that its function starts."""

    def __init__(self, environment: dict[str, str]) -> None:
        self._tree = ProcessTree(uuid.uuid4().hex)
        self.executor = loky.ProcessPoolExecutor(1, env=environment | self._tree.environment)

    def end(self) -> None:
        self._tree.end()  # Before loky does it, which would kill them unasked.
        self.executor.shutdown(kill_workers=True)


class ProcessPool:
    """One spawned process per call under way, so that a hang or a crash costs only its own run."""

    def __init__(self) -> None:
        self._idle: list[_Process] = []
        self._all: list[_Process] = []
        self._tree = ProcessTree(uuid.uuid4().hex)

    def call(self, function: Function, x: Float[np.ndarray, " d"], timeout: float | None) -> Any:
        process = self._take()
        try:  # The function's imports happen here, outside its time limit.
            process.executor.submit(callable, function).result()
        except Exception as error:
            raise InterruptedError(
                f"The simulator could not be sent to a process: {error}"
            ) from error
        future = process.executor.submit(function, x)
        if not wait([future], timeout).done:
            process.end()
            raise TimeoutError(f"it was ended after {timeout:g} s")
        if isinstance(future.exception(), BrokenExecutor | SystemExit):
            process.end()
            raise RuntimeError("its process died")
        self._idle.append(process)
        return future.result()

    def close(self) -> None:
        if self._all:
            self._tree.end()
        while self._all:
            self._all.pop().executor.shutdown(kill_workers=True)

    def _take(self) -> _Process:
        try:
            return self._idle.pop()
        except IndexError:
            sharing = {name: os.environ.get(name, value) for name, value in GPU_SHARING.items()}
            process = _Process({"JAX_ENABLE_X64": "1"} | sharing | self._tree.environment)
            self._all.append(process)
            return process
