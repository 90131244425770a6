"""`uq.run`: a study that calls the simulator itself."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from jaxuq.goals.goal import Answer, Goal
from jaxuq.inputs.joint import Inputs
from jaxuq.study.result import Result, describe
from jaxuq.study.simulator import Function, Simulator, read_simulators
from jaxuq.study.study import Study

# When this many runs have failed and none has worked, the fault is not in the inputs.
_HOPELESS = 20


def run(
    goal: Goal[Answer],
    simulator: Function | Sequence[Simulator],
    inputs: Inputs,
    *,
    budget: int = 200,
    progress: bool = True,
    **options: Any,
) -> Result[Answer]:
    """Run `simulator` where it teaches most, until the goal is met or `budget` calls are made.

    `simulator` takes one point, as a NumPy array in the order of `inputs`, and returns a number,
    or k numbers for several outputs. A call that raises or returns NaN is recorded in
    `result.failures` and the study goes on. Ctrl-C returns the result so far.

    For several fidelity levels pass a list of `uq.Simulator`, cheapest first. The budget is then
    in calls of the costliest.

    `options` are those of `uq.Study`, such as `seed`, `data` and `noise`.
    """
    simulators = read_simulators(simulator)
    study = Study(goal, inputs, budget=budget, costs=[s.cost for s in simulators], **options)
    try:
        with tqdm(total=study.budget, unit="call", disable=not progress) as bar:
            while not study.done:
                error = _call(simulators, study)
                if study.run_count == 0 and (study.calls == _HOPELESS or study.done):
                    raise RuntimeError(
                        f"The simulator failed on all of its first {study.calls} calls. "
                        f"The last time: {study.failures[-1].reason}"
                    ) from error
                if progress and study.history:
                    bar.set_postfix_str(
                        ", ".join(describe(study.history[-1].answer)), refresh=False
                    )
                bar.update(int(study.cost + 1e-9) - bar.n)
    except KeyboardInterrupt:
        if not study.has_result:
            raise
        return dataclasses.replace(study.result(), reason="interrupted")
    return study.result()


def _call(simulators: Sequence[Simulator], study: Study[Any]) -> Exception | None:
    """Make one run. An output that the study refuses counts as a failure too."""
    batch = study.ask()
    x, level = batch.x, batch.fidelity[0]
    try:
        study.tell(x, np.reshape(simulators[level](x[0].copy()), (1, -1)), level)
    except Exception as error:
        study.tell(x, np.nan, level, reasons=[f"{type(error).__name__}: {error}"])
        return error
    return None
