"""A user's executor or Dask client, and functions made fit to be sent to one."""

import contextlib
import os
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxuq.checks import as_count, as_floats, enable_x64
from jaxuq.simulators.results import Reading
from jaxuq.simulators.simulator import Function
from jaxuq.simulators.supervisor import GPU_SHARING

# Each run under way is a point that every later proposal must allow for.
_MOST_WORKERS = 1000


class Executor:
    """Takes runs, and says how many to keep under way."""

    def __init__(self, executor: Any, workers: int | None) -> None:
        self._executor = executor
        self._count = _read_count(workers)

    def capacity(self) -> int:
        return self._count

    def is_lost(self) -> bool:
        """Whether runs under way will never be heard of again."""
        return False

    def submit(self, call: Callable[[], Any]) -> Future[Any]:
        try:
            return self._executor.submit(call)
        except Exception as error:
            raise InterruptedError(f"The executor takes no more runs: {error}") from error


class _Dask(Executor):
    def __init__(self, client: Any, workers: int | None) -> None:
        super().__init__(client.get_executor(pure=False), workers)
        self._client = client
        self._follows_cluster = workers is None

    def capacity(self) -> int:
        """Counted anew, as a queue delivers workers late. One run is queued even with none."""
        if self._follows_cluster and self._client.status == "running":
            with contextlib.suppress(Exception):  # Submitting will tell what is wrong.
                threads = sum(self._client.nthreads().values())
                self._count = min(max(threads, 1), _MOST_WORKERS)
        return self._count

    def is_lost(self) -> bool:
        return self._client.status in ("closing", "closed")


def _read_count(workers: int | None) -> int:
    return as_count(1 if workers is None else workers, "workers", most=_MOST_WORKERS)


def read_executor(executor: Any, workers: int | None) -> Executor | int:
    """With no executor, the number of workers."""
    if executor is None:
        return _read_count(workers)
    if hasattr(executor, "get_executor"):
        return _Dask(executor, workers)
    if not hasattr(executor, "submit"):
        raise TypeError(f"executor must be an Executor or a Dask client; got {executor!r}.")
    if workers is None:
        raise ValueError("With an executor, pass workers= too: how many runs to keep under way.")
    return Executor(executor, workers)


class PortableCall:
    """`function(x)` in float64, in whichever thread or process it ends up."""

    def __init__(self, function: Function, x: Float[np.ndarray, " d"]) -> None:
        self._function = function
        self._x = x

    def __call__(self) -> Float[np.ndarray, "..."] | Reading:
        with jax.enable_x64(True):
            returned = self._function(self._x)
            if isinstance(returned, Reading):
                return returned
            return as_floats(returned, "The simulator's output")

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle restores arguments in order, so the function's arrays and imports come later."""
        return _restore, (_Preparation(), self._function, self._x)


class _Preparation:
    def __reduce__(self) -> tuple[Any, ...]:
        return _prepare_process, ()


def _prepare_process() -> None:
    for name, value in GPU_SHARING.items():
        os.environ.setdefault(name, value)
    enable_x64()


def _restore(_: None, function: Function, x: Float[np.ndarray, " d"]) -> PortableCall:
    return PortableCall(function, x)
