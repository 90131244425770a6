"""`uq.run`: a study that calls the simulator itself."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from jaxuq.checks import JaxuqWarning, as_count
from jaxuq.display import as_text, printable, shown_fields
from jaxuq.goals.goal import Answer, Goal
from jaxuq.inputs.joint import Inputs, require_inputs
from jaxuq.simulators.simulator import Simulator, Simulators, read_simulators
from jaxuq.simulators.workers import Outcome, Workers
from jaxuq.study import entries
from jaxuq.study.result import Batch, Result
from jaxuq.study.study import Study, ledger_of

# When this many runs have failed and none has worked, the fault is not in the inputs.
_HOPELESS = 20
_MOST_WORKERS = 1000


def run(
    goal: Goal[Answer],
    simulator: Simulators,
    inputs: Inputs,
    *,
    budget: int = 200,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = True,
    **options: Any,
) -> Result[Answer]:
    """Run `simulator` where it teaches most, until the goal is met or `budget` calls are made.

    A call that raises or returns NaN is recorded in `result.failures` and the study goes on.
    Ctrl-C returns the result so far.

    Args:
        simulator: a function of one point, a NumPy array in the order of `inputs`, that returns
            one number or k; or a `uq.Command`; or a list of `uq.Simulator`, cheapest first.
        budget: with several simulators, in calls of the costliest.
        workers: how many runs go on at once: commands in threads, functions in spawned processes.
        executor: makes the runs instead; a `concurrent.futures.Executor` or a Dask client.
        options: those of `uq.Study`, such as `seed`, `data`, `noise` and `folder`. With `folder`,
            running the same thing again resumes.
    """
    require_inputs(inputs)
    simulators = read_simulators(simulator, inputs.names, is_local=executor is None)
    executor, count = _read_executor(executor, workers)
    costs = [each.cost for each in simulators]
    with Study(goal, inputs, budget=budget, costs=costs, **options) as study:
        loop = _Loop(study, simulators, count, executor)
        with tqdm(
            total=study.budget, initial=int(study.cost), unit="call", disable=not progress
        ) as bar:
            obstacle = loop.run(bar)
    if obstacle is None:
        return study.result()
    if not study.has_result:
        raise obstacle
    if isinstance(obstacle, KeyboardInterrupt):
        return dataclasses.replace(study.result(), reason="interrupted")
    warnings.warn(f"The study stopped early: {obstacle}", JaxuqWarning, stacklevel=2)
    return dataclasses.replace(study.result(), reason=f"stopped early: {obstacle}")


def _read_executor(executor: Any, workers: int | None) -> tuple[Any, int]:
    if hasattr(executor, "get_executor"):
        workers = sum(executor.nthreads().values()) or None if workers is None else workers
        executor = executor.get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be an Executor or a Dask client; got {executor!r}.")
    if executor is not None and workers is None:
        raise ValueError("With an executor, pass workers= too: how many runs to keep under way.")
    return executor, as_count(1 if workers is None else workers, "workers", most=_MOST_WORKERS)


class _Loop:
    """Proposes a point whenever a worker is free, allowing for the runs under way."""

    def __init__(
        self, study: Study[Any], simulators: list[Simulator], count: int, executor: Any
    ) -> None:
        self._study, self._count, self._journal = study, count, ledger_of(study).journal
        folder = None if self._journal is None else self._journal.folder
        self._workers = Workers(simulators, study.inputs.names, count, executor, folder, self._keep)
        self._obstacle: BaseException | None = None
        self._last_error: BaseException | None = None
        self._started = 0

    def run(self, bar: Any) -> BaseException | None:
        """Until the study is done, or the obstacle that is returned stops it."""
        study = self._study
        unfinished = list(zip(study.pending.x, study.pending.fidelity, strict=True))
        try:
            while True:
                self._fill(unfinished)
                if not self._workers.busy:
                    break
                self._take(block=True)
                if study.history:
                    bar.set_postfix_str(_in_one_line(study.history[-1].answer), refresh=False)
                bar.update(int(study.cost + 1e-9) - bar.n)
        except KeyboardInterrupt as interrupt:
            self._obstacle = interrupt
        finally:
            self._workers.close()
        self._take(block=False)
        if self._obstacle is None and study.run_count == 0:
            if self._journal is not None:  # Once the simulator is mended, these must not count.
                self._journal.write([{"event": "restarted"}])
            raise RuntimeError(
                f"The simulator failed on all of its first {study.calls} calls. "
                f"The last time: {study.failures[-1].reason}"
            ) from self._last_error
        return self._obstacle

    def _fill(self, unfinished: list[tuple[np.ndarray, int]]) -> None:
        study = self._study
        while self._workers.busy < self._count and self._obstacle is None:
            if not unfinished:
                is_hopeless = study.run_count == 0 and study.calls >= _HOPELESS
                if is_hopeless or not study.can_ask or study.done:
                    return
                try:
                    batch = study.ask(self._count - self._workers.busy)
                except OSError as error:
                    self._obstacle = error
                    return
                unfinished += zip(batch.x, batch.fidelity, strict=True)
            if self._journal is not None and self._journal.trouble is not None:
                self._obstacle = self._journal.trouble
                return
            x, level = unfinished.pop(0)
            self._started += 1
            number = (
                self._started
                if self._journal is None
                else entries.number_of(self._journal.entries, x, level)
            )
            self._workers.start(x, int(level), number)

    def _keep(self, outcome: Outcome) -> None:
        if self._journal is None:
            return
        try:
            self._journal.write(entries.told(_batch_of(outcome), outcome.y, [outcome.reason]))
        except (OSError, ValueError) as error:
            lost = f"x = {outcome.x.tolist()}, y = {outcome.y.tolist()}"
            earlier = f"{self._obstacle} " if self._obstacle else ""
            self._obstacle = OSError(f"{earlier}A run is not in the journal ({error}): {lost}.")

    def _take(self, block: bool) -> None:
        for outcome in self._workers.collect(block):
            if isinstance(outcome, Outcome):
                ledger_of(self._study).take(_batch_of(outcome), outcome.y, outcome.reason)
                self._last_error = outcome.error or self._last_error
            elif isinstance(outcome, Exception | KeyboardInterrupt):
                self._obstacle = self._obstacle or outcome
            else:
                raise outcome


def _in_one_line(answer: Any) -> str:
    shown = (f"{name} {as_text(value)}" for name, value in shown_fields(answer))
    return printable(", ".join(shown))[:120]


def _batch_of(outcome: Outcome) -> Batch:
    return Batch(outcome.x[None], np.array([outcome.level]))
