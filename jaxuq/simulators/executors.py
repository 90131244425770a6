"""One interface to a user's `concurrent.futures` executor or Dask client.

`Workers` needs three things of it: to take a run, to say how many should be under way, and to say
whether those are lost.
"""

import contextlib
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from jaxuq.checks import as_count
from jaxuq.simulators.portable import FORK_REFUSAL

# Each run under way is a point that every later proposal must allow for.
_MOST_WORKERS = 1000


class Executor:
    """Takes runs, and says how many to keep under way."""

    def __init__(self, executor: Any, workers: int | None) -> None:
        self._executor = executor
        self._count = _read_count(workers)

    def capacity(self) -> int:
        """How many runs to keep under way."""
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
    """A Dask client. Unless `workers` is given, its capacity is the cluster's threads."""

    def __init__(self, client: Any, workers: int | None) -> None:
        super().__init__(client.get_executor(pure=False), workers)
        self._client = client
        self._follows_cluster = workers is None

    def capacity(self) -> int:
        """Count anew, as a queue delivers workers late. With none, one run is still queued."""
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
    """Read `executor=` and `workers=`. With no executor, return the number of workers."""
    if executor is None:
        return _read_count(workers)
    if hasattr(executor, "get_executor"):
        return _Dask(executor, workers)
    if not hasattr(executor, "submit"):
        raise TypeError(f"executor must be an Executor or a Dask client; got {executor!r}.")
    if _is_known_to_fork(executor):
        raise ValueError(FORK_REFUSAL)
    if workers is None:
        raise ValueError("With an executor, pass workers= too: how many runs to keep under way.")
    return Executor(executor, workers)


def _is_known_to_fork(executor: Any) -> bool:
    """Whether a `ProcessPoolExecutor` forks, which only a private attribute tells.

    Other executors that fork are found out by their first run.
    """
    context = getattr(executor, "_mp_context", None)
    return context is not None and context.get_start_method() == "fork"
