"""`uq.run`: a study that calls the simulator itself."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float
from tqdm.auto import tqdm

from jaxuq.goals.goal import Answer, Goal
from jaxuq.inputs.joint import Inputs
from jaxuq.study.result import Result, describe
from jaxuq.study.study import Study

# When this many runs have failed and none has worked, the fault is not in the inputs.
_HOPELESS = 20


def run(
    goal: Goal[Answer],
    simulator: Callable[[Float[np.ndarray, " d"]], Any],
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

    `options` are those of `uq.Study`, such as `seed`, `data` and `noise`.
    """
    if not callable(simulator):
        raise TypeError(f"simulator must be a function of one point; got {simulator!r}.")
    study = Study(goal, inputs, budget=budget, **options)
    try:
        with tqdm(total=study.budget, unit="call", disable=not progress) as bar:
            while not study.done:
                error = _call(simulator, study)
                if study.run_count == 0 and (study.calls == _HOPELESS or study.done):
                    raise RuntimeError(
                        f"The simulator failed on all of its first {study.calls} calls. "
                        f"The last time: {study.failures[-1].reason}"
                    ) from error
                if progress and study.history:
                    bar.set_postfix_str(
                        ", ".join(describe(study.history[-1].answer)), refresh=False
                    )
                bar.update()
    except KeyboardInterrupt:
        if study.run_count == 0:
            raise
        return dataclasses.replace(study.result(), reason="interrupted")
    return study.result()


def _call(simulator: Callable[[Any], Any], study: Study[Any]) -> Exception | None:
    """Make one run. An output that the study refuses counts as a failure too."""
    x = study.ask().x
    try:
        study.tell(x, np.reshape(simulator(x[0].copy()), (1, -1)))
    except Exception as error:
        study.tell(x, np.nan, reasons=[f"{type(error).__name__}: {error}"])
        return error
    return None
