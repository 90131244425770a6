"""Where the simulator runs: in this thread, in threads, in processes, or on a user's executor."""

import contextlib
import queue
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import loky
import numpy as np
from jaxtyping import Float

from jaxuq.checks import as_floats
from jaxuq.simulators.command import Command, cancel_runs_in
from jaxuq.simulators.simulator import Function, Simulator

Point = Float[np.ndarray, " d"]
# These say that a run could not be made, which is no fault of its point.
_NOT_MADE = (InterruptedError, BrokenExecutor, CancelledError)


class Outcome(NamedTuple):
    """`y` is NaN if the run failed, and `reason` then says why."""

    x: Point
    level: int
    y: Float[np.ndarray, " k"]
    reason: str | None = None
    error: BaseException | None = None

    @classmethod
    def of(cls, x: Point, level: int, get: Callable[[], Any]) -> "Outcome":
        try:
            return cls(x, level, as_floats(get(), "The simulator's output").flatten())
        except _NOT_MADE:
            raise
        except Exception as error:
            return cls(x, level, np.full(1, np.nan), f"{type(error).__name__}: {error}", error)


class Workers:
    """`keep` is called with each outcome the moment it is known, from whichever thread has it."""

    def __init__(
        self,
        simulators: Sequence[Simulator],
        names: Sequence[str],
        count: int,
        executor: Any,
        folder: Path | None,
        keep: Callable[[Outcome], None],
    ) -> None:
        self._simulators, self._names = simulators, names
        self._executor, self._keep = executor, keep
        if folder is None and any(isinstance(each.function, Command) for each in simulators):
            folder = Path(tempfile.mkdtemp(prefix="jaxuq-"))
        self._runs = None if folder is None else folder.absolute() / "runs"
        self._threads = ThreadPoolExecutor(count) if count > 1 and executor is None else None
        self._processes, self._is_closed = _Processes(), False
        self._finished: queue.SimpleQueue[Outcome | BaseException] = queue.SimpleQueue()
        self._futures: set[Future[Any]] = set()
        self.busy = 0

    def start(self, x: Point, level: int, number: int) -> None:
        simulator = self._simulators[level]
        call: Callable[[], Any]
        if isinstance(simulator.function, Command):
            assert self._runs is not None
            values = dict(zip(self._names, x.tolist(), strict=True))
            call = partial(simulator.function.run, values, self._runs / f"{number:04d}")
        elif self._threads is not None or simulator.timeout is not None:
            call = partial(self._processes.call, simulator.function, x, simulator.timeout)
        else:
            call = partial(simulator.function, x.copy())
        self.busy += 1
        if (executor := self._executor or self._threads) is None:
            self._finish(x, level, call)
            return
        future = executor.submit(call)
        self._futures.add(future)
        future.add_done_callback(lambda done: self._finish(x, level, done.result))

    def collect(self, block: bool) -> list[Outcome | BaseException]:
        """What has finished; an exception stands for a run that could not be made."""
        found: list[Outcome | BaseException] = []
        while self.busy and (not self._finished.empty() or (block and not found)):
            with contextlib.suppress(queue.Empty):  # A timeout lets Ctrl-C through everywhere.
                found.append(self._finished.get(timeout=1))
                self.busy -= 1
        return found

    def close(self) -> None:
        """Ends whatever is still running here, and cancels what an executor has not begun."""
        self._is_closed = True
        while unfinished := [
            future for future in self._futures if not future.cancel() and not future.done()
        ]:
            if self._runs is not None:
                cancel_runs_in(self._runs)
            self._processes.close()
            if self._threads is None:
                break
            wait(unfinished, timeout=0.1)
        self._processes.close()
        if self._threads is not None:
            self._threads.shutdown()

    def _finish(self, x: Point, level: int, get: Callable[[], Any]) -> None:
        try:
            outcome = Outcome.of(x, level, get)
        except BaseException as error:
            self._finished.put(error)
            return
        if outcome.reason is None or not self._is_closed:
            self._keep(outcome)
            self._finished.put(outcome)


class _Processes:
    """One spawned process per call under way, so that a hang or a crash costs only its own run."""

    def __init__(self) -> None:
        self._idle: list[Any] = []
        self._all: list[Any] = []

    def call(self, function: Function, x: Point, timeout: float | None) -> Any:
        try:
            process = self._idle.pop()
        except IndexError:
            process = loky.ProcessPoolExecutor(1, env={"JAX_ENABLE_X64": "1"})
            self._all.append(process)
        try:  # The function's imports happen here, outside its time limit.
            process.submit(callable, function).result()
        except Exception as error:
            raise InterruptedError(
                f"The simulator could not be sent to a process: {error}"
            ) from error
        future = process.submit(function, x)
        if not wait([future], timeout).done:
            process.shutdown(kill_workers=True)
            raise TimeoutError(f"it was ended after {timeout:g} s")
        if isinstance(future.exception(), BrokenExecutor | SystemExit):
            process.shutdown(kill_workers=True)
            raise RuntimeError("its process died")
        self._idle.append(process)
        return future.result()

    def close(self) -> None:
        while self._all:
            self._all.pop().shutdown(kill_workers=True)
