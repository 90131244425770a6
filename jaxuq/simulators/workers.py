"""Where the simulator runs: in this thread, in threads, in processes, or on a user's executor.

A study calls `Workers.start` for each point and `Workers.collect` for what has finished, and does
not need to know where. With one worker and no executor, `start` makes the run itself.
"""

import contextlib
import queue
import tempfile
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxuq.inputs.joint import Inputs
from jaxuq.labelled import Names
from jaxuq.simulators.command import Command
from jaxuq.simulators.executors import Executor
from jaxuq.simulators.gradients import of_command, of_function
from jaxuq.simulators.portable import Portable, Raised
from jaxuq.simulators.process_pool import ProcessPool
from jaxuq.simulators.process_tree import end_despite_interrupts
from jaxuq.simulators.results import Reading
from jaxuq.simulators.rounding import deck_values
from jaxuq.simulators.simulator import Simulator
from jaxuq.simulators.supervision import allow_run, cancel_runs

Point = Float[np.ndarray, " d"]
# How often a wait looks up: for Ctrl-C on Windows, for new workers, and for a lost cluster.
_GLANCE_SECONDS = 1.0


class Outcome(NamedTuple):
    """One finished run, at the point `x` and the fidelity `level`.

    Attributes:
        y: the outputs, or NaN if the run failed.
        reason, error: why it failed, in words and as the exception.
        doubt: a warning about `y`.
        names: the outputs' labels, if the simulator gave any.
        shape: that in which the simulator gave `y`.
    """

    x: Point
    level: int
    y: Float[np.ndarray, " k"]
    reason: str | None = None
    error: BaseException | None = None
    doubt: str | None = None
    gradients: Float[np.ndarray, "k d"] | None = None
    names: Names | None = None
    shape: tuple[int, ...] | None = None

    @property
    def field(self) -> Float[np.ndarray, "..."]:
        return self.y if self.shape is None else self.y.reshape(self.shape)

    @classmethod
    def of(cls, x: Point, level: int, get: Callable[[], Reading | Raised]) -> "Outcome":
        """Call `get` for a run's result, and turn an error into a failed run.

        It raises if the run could not be made, which is no fault of its point.
        """
        try:
            returned = get()
        except (InterruptedError, BrokenExecutor):
            raise
        except CancelledError as error:
            raise InterruptedError("The executor was closed, or it cancelled a run.") from error
        except Exception as error:
            returned = Raised.of(error)
        if isinstance(returned, Raised):
            return cls(x, level, np.full(1, np.nan), returned.reason, returned.error)
        y, doubt, gradients, _, names, shape = returned
        return cls(x, level, y, doubt=doubt, gradients=gradients, names=names, shape=shape)


class Workers:
    """Starts runs and gathers their outcomes.

    `keep` is called with each outcome the moment it is known, from whichever thread has it, so that
    a finished run is safe even if the study is busy.

    Attributes:
        busy: the runs that were started and are not yet collected.
        capacity: how many to keep under way.
    """

    def __init__(
        self,
        simulators: Sequence[Simulator],
        inputs: Inputs,
        executor: Executor | int,
        folder: Path | None,
        keep: Callable[[Outcome], None],
    ) -> None:
        """`executor` is the user's, or else how many runs to make at once on this computer."""
        self._simulators = simulators
        self._inputs = inputs
        self._keep = keep
        self._in_order = threading.Lock()
        if folder is None and any(
            isinstance(simulator.function, Command) for simulator in simulators
        ):
            folder = Path(tempfile.mkdtemp(prefix="jaxuq-"))
        self._runs = None if folder is None else folder.absolute() / "runs"
        self._threads = None
        self._executor = None
        if isinstance(executor, Executor):
            self._executor = executor
        elif executor > 1:
            self._threads = ThreadPoolExecutor(executor)
            self._executor = Executor(self._threads, executor)
        self._processes = ProcessPool()
        self._is_closed = False
        self._finished: queue.SimpleQueue[Outcome | BaseException] = queue.SimpleQueue()
        self._futures: set[Future[Any]] = set()
        self._unfinished_folders: set[Path] = set()
        self._lock = threading.Lock()
        self.busy = 0
        self.capacity = self._capacity()

    def start(self, x: Point, level: int, number: int) -> None:
        """Start a run. `number` names a command's folder. Raises `OSError` if it cannot begin."""
        simulator = self._simulators[level]
        folder = None
        function: Any = simulator.function
        if simulator.gradients:
            by_jax = simulator.gradients == "jax"
            function = partial(of_function, function, by_jax, self._inputs.names)
        call: Callable[[], Any]
        if isinstance(simulator.function, Command):
            assert self._runs is not None
            folder = self._runs / f"{number:04d}"
            allow_run(folder)
            with self._lock:
                self._unfinished_folders.add(folder)
            values = deck_values(self._inputs, x)
            call = partial(simulator.function._reading, values, folder)
            if simulator.gradients:
                call = partial(of_command, call, self._inputs.names)
            call = Portable(call)
        elif self._threads is not None or simulator.timeout is not None:
            call = partial(self._processes.call, Portable(function), x, simulator.timeout)
        else:
            call = partial(Portable(function), x.copy())
        if self._executor is None:
            self.busy += 1
            self._finish(x, level, folder, call)
            return
        future = self._executor.submit(call)
        self.busy += 1
        self._futures.add(future)
        future.add_done_callback(lambda done: self._finish(x, level, folder, done.result))

    def collect(self, block: bool) -> list[Outcome | BaseException]:
        """Return what has finished. An exception stands for a run that could not be made.

        Blocking ends early, with nothing, when more workers arrive.
        """
        outcomes: list[Outcome | BaseException] = []
        while self.busy and (not self._finished.empty() or (block and not outcomes)):
            with contextlib.suppress(queue.Empty):
                outcomes.append(self._finished.get(timeout=_GLANCE_SECONDS))
                self.busy -= 1
            if not outcomes and self._executor is not None and self._executor.is_lost():
                self._cancel_futures()
            if not outcomes and self._capacity() > self.capacity:
                break
        if block:
            self.capacity = self._capacity()
        return outcomes

    def close(self) -> None:
        """Ends the commands, wherever they run, and the functions that run here."""
        self._is_closed = True
        end_despite_interrupts(self._end)

    def _end(self, grace: float) -> None:
        with self._lock:
            folders = list(self._unfinished_folders)
        # Dask reports a running task as cancelled, so the futures say nothing about the solvers.
        cancel_runs(folders, grace)
        self._cancel_futures()
        self._processes.close(grace)
        if self._threads is not None:
            self._threads.shutdown(wait=grace > 0)

    def _capacity(self) -> int:
        return 1 if self._executor is None else self._executor.capacity()

    def _cancel_futures(self) -> None:
        for future in self._futures:
            future.cancel()

    def _finish(self, x: Point, level: int, folder: Path | None, get: Callable[[], Any]) -> None:
        """Keep and queue an outcome. A failure after `close` may be our doing, and is dropped."""
        try:
            outcome = Outcome.of(x, level, get)
        except BaseException as error:
            self._finished.put(error)
            return
        with self._lock:
            self._unfinished_folders.discard(folder)
        if outcome.reason is None or not self._is_closed:
            with self._in_order:  # A reopened study must meet its runs in the order that it did.
                self._keep(outcome)
                self._finished.put(outcome)
