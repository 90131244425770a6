"""`Study`: the loop, driven by the user."""

import warnings
from collections.abc import Sequence
from typing import Generic, Literal

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxuq.checks import (
    JaxuqWarning,
    as_count,
    as_generator,
    as_points,
    require_x64,
)
from jaxuq.goals.goal import Answer, Goal, Step
from jaxuq.inputs.joint import Inputs, require_inputs
from jaxuq.study.fitter import Fitter
from jaxuq.study.proposals import Proposer
from jaxuq.study.record import Record
from jaxuq.study.result import Batch, Failure, Result
from jaxuq.surrogate.model import Model
from jaxuq.surrogate.padding import MAX_RUNS

_POOL_POINTS = 2048
# Errors are taken to fall no faster than this power of the runs; the wait is at most this factor.
_FASTEST_DECAY, _LONGEST_WAIT = 6, 1.15


class Study(Generic[Answer]):
    """Asks for simulator runs and learns from them. You make the runs, or let `uq.run`.

    Args:
        goal: the question, such as `uq.goals.Moments()`.
        inputs: the simulator's inputs.
        budget: the most calls to ask for, the first design and failed runs included.
        data: runs that you already have, as `(x, y)`. They do not count against the budget.
        first_design: how many space-filling runs come before learning, `data` included.
        fit_method: "ensemble" for calibrated intervals or "single" for speed; else the goal's.
        kernel, trend: as in `uq.fit`.
        noise: None, "fit", or the noise's standard deviation.
        seed: the same seed and the same calls give the same points.
    """

    def __init__(
        self,
        goal: Goal[Answer],
        inputs: Inputs,
        *,
        budget: int | None = None,
        data: tuple[ArrayLike, ArrayLike] | None = None,
        first_design: int | None = None,
        fit_method: str | None = None,
        kernel: str | None = None,
        trend: str | None = None,
        noise: float | Literal["fit"] | None = None,
        seed: int = 0,
    ) -> None:
        require_x64()
        require_inputs(inputs)
        if not isinstance(goal, Goal):
            raise TypeError(f"goal must be an instance, such as uq.goals.Moments(); got {goal!r}.")
        self.goal, self.inputs = goal, inputs
        least = 2 if data is None else 0
        self.budget = None if budget is None else as_count(budget, "budget", least, MAX_RUNS)
        self._fitter = Fitter(inputs, fit_method or goal.fit_method, kernel, trend, noise, seed)
        self._proposer = Proposer(goal, inputs, as_generator(seed))
        self._pool = self._proposer.plan(_POOL_POINTS, "sobol")
        self._spread = np.ptp(np.quantile(self._pool, [0.16, 0.84], axis=0), axis=0)
        self._record, self._given = Record.empty(len(inputs)), 0
        self._history: list[Step[Answer]] = []
        self._model: Model | None = None
        if data is not None:
            if not isinstance(data, tuple | list) or len(data) != 2:
                raise TypeError("data must be a pair (x, y).")
            self.tell(*data)
            self._given = self._record.finished
        as_count(self._given + (self.budget or 0), "data plus budget", 0, MAX_RUNS)
        self._first_size = self._size_first_design(first_design)
        self._first = self._proposer.plan(self._first_size - len(self._record.x), "lhs")

    @property
    def calls(self) -> int:
        """The runs told so far, failed ones included and `data` not."""
        return self._record.finished - self._given

    @property
    def run_count(self) -> int:
        """The successful runs so far, `data` included."""
        return len(self._record.x)

    @property
    def failures(self) -> tuple[Failure, ...]:
        return self._record.failures

    @property
    def pending(self) -> Float[np.ndarray, "q d"]:
        """The points that were asked for and not yet told."""
        return self._record.pending.copy()

    @property
    def done(self) -> bool:
        """Whether the goal is met or the budget is spent."""
        return self.calls >= self._most_calls or self._convergence() is not None

    @property
    def history(self) -> tuple[Step[Answer], ...]:
        """The answers that `done` and `result` have worked out so far."""
        return tuple(self._history)

    def ask(self, q: int = 1) -> Batch:
        """The next `q` points, or as many as the budget has left.

        Each allows for those before it and for all that are pending.
        """
        left = self._most_calls - self.calls - len(self._record.pending)
        count = max(0, min(as_count(q, "q"), left))
        if count == 0 and self.calls < self._most_calls:
            message = "Pending points fill the budget. Tell their outputs, or cancel them."
            warnings.warn(message, JaxuqWarning, stacklevel=2)
        record, model = self._record, None
        for _ in range(count):
            if len(self._first) and len(record.x) + len(record.pending) < self._first_size:
                point, self._first = self._first[0], self._first[1:]
            elif not self._can_learn():
                point = self._proposer.farthest_point(record)
            else:
                if model is None:
                    lead = self._fitter.lead(record.x, record.y, self._most_runs)
                    model = lead.believe(record.pending)
                point = self._proposer.best_point(model, record)
                model = model.believe(point[None]) if count > 1 else model
            record = record.asked(point)
        self._record = record
        return Batch(record.pending[len(record.pending) - count :].copy(), np.zeros(count, int))

    def tell(self, x: ArrayLike, y: ArrayLike, *, reasons: Sequence[str] | None = None) -> None:
        """Report finished runs, asked for or not, in any order.

        NaN marks a failed run; `reasons` may say why, one per row. After an error nothing of
        this call is kept.
        """
        points = as_points(x, len(self.inputs), self.inputs.names)
        record = self._record.told(points, y, reasons).released(points, self._spread)
        self._fitter.check(record.x, record.y)
        self._record = record

    def cancel(self, x: ArrayLike) -> None:
        """Give up pending points, which frees their share of the budget."""
        points = as_points(x, len(self.inputs), self.inputs.names)
        self._record = self._record.released(points, self._spread)

    def result(self) -> Result[Answer]:
        """The answer from the runs so far. The study can go on afterwards."""
        record = self._record
        if len(record.x) == 0:
            last = f" The last failure: {record.failures[-1].reason}" if record.failures else ""
            raise RuntimeError(f"No run has succeeded yet, so there is no result.{last}")
        model, convergence = self._refresh(), self._convergence()
        self._fitter.warn(record.x, record.y)
        spent = self.calls >= self._most_calls
        unfinished = f"the budget of {self._most_calls} calls is spent" if spent else "not finished"
        result = Result(
            answer=self._history[-1].answer,
            calls=self.calls,
            converged=convergence is not None,
            reason=convergence or unfinished,
            model=model,
            history=self.history,
            x=record.x.copy(),
            y=(record.y[:, 0] if record.y.shape[1] == 1 else record.y).copy(),
            failures=record.failures,
            failed_probability=float(self._proposer.failure_chance(self._pool, record).mean()),
        )
        if record.failures:
            message = (
                f"{len(record.failures)} runs failed, where about {result.failed_probability:.1%} "
                "of the probability lies; the answer extrapolates there. See result.failures."
            )
            warnings.warn(message, JaxuqWarning, stacklevel=2)
        return result

    @property
    def _most_calls(self) -> int:
        return MAX_RUNS - self._given if self.budget is None else self.budget

    @property
    def _most_runs(self) -> int:
        return self._given + self._most_calls

    def _size_first_design(self, wanted: int | None) -> int:
        least, available = self._fitter.least_runs, len(self._record.x) + self._most_calls
        if available < least:
            raise ValueError(f"This trend needs {least} runs, but the budget allows {available}.")
        if wanted is not None:
            return as_count(wanted, "first_design", least, available)
        return min(max(self.goal.first_design_size(len(self.inputs)), least), available)

    def _can_learn(self) -> bool:
        """A model of a constant output has no errors to steer by."""
        y = self._record.y
        return len(y) >= self._fitter.least_runs and bool(np.ptp(y, axis=0).any())

    def _refresh(self) -> Model:
        record = self._record
        if self._model is None or self._history[-1].runs != len(record.x):
            model = self._fitter.model(record.x, record.y, self._most_runs)
            answer = self.goal.estimate(model, self._proposer.context)
            self._model = model
            self._history.append(Step(self.calls, len(record.x), answer))
        return self._model

    def _convergence(self) -> str | None:
        runs = len(self._record.x)
        if runs < self._first_size or not self._estimate_is_due():
            return None
        self._refresh()
        # Equal outputs may only mean that the runs have missed a step, so look for longer.
        if not self._can_learn() and runs < 4 * self._first_size:
            return None
        return self.goal.stop(self._history)

    def _estimate_is_due(self) -> bool:
        """An ensemble costs ten single fits, so skip it while the goal is out of reach."""
        if self._fitter.method == "single" or not self._history:
            return True
        last, runs = self._history[-1], len(self._record.x)
        growth = min(self.goal.shortfall(last.answer) ** (1 / _FASTEST_DECAY), _LONGEST_WAIT)
        return runs == last.runs or not runs < last.runs * growth
