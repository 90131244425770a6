"""`Study`: the loop, driven by the user."""

import copy
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Generic, Literal

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from jaxuq.challenges.challenger import Challenge, Unseen, predicted
from jaxuq.checks import JaxuqWarning, as_count, list_rows, require_x64, to_device
from jaxuq.files.journal import Journal
from jaxuq.fitting.scatter import warn_if_not_normal
from jaxuq.goals.goal import Answer, Goal
from jaxuq.gp.kernels import Kernel
from jaxuq.inputs.joint import Inputs, require_inputs
from jaxuq.inputs.levels import effective_dimension, snapped, spreads, with_exact_constants
from jaxuq.labelled import by_name, by_row
from jaxuq.model.fidelity import read_fidelity
from jaxuq.model.model import Model
from jaxuq.model.remarks import rows_of, table_faults
from jaxuq.numerics.threads import lapack_threads_for
from jaxuq.study import stored
from jaxuq.study.answers import Answers
from jaxuq.study.budget import Budget
from jaxuq.study.combinations import Combinations
from jaxuq.study.first_design import FirstDesign
from jaxuq.study.gradients import first_design_size, for_user, parts_of_data, through
from jaxuq.study.history import History
from jaxuq.study.ledger import Ask, Ledger
from jaxuq.study.normal_space import fitter_class
from jaxuq.study.proposals import Proposer
from jaxuq.study.record import Record
from jaxuq.study.result import Batch, Failure, Result
from jaxuq.study.review import Review, Reviewer

# Equal outputs may only mean that the runs have missed a step, so look for this long.
_FIRST_DESIGNS_IF_CONSTANT = 4
_ALL_RUN = "every combination of the inputs' values has been run"
Rounding = Callable[[Float[np.ndarray, " d"], int], Float[np.ndarray, " d"]]


class Study(Generic[Answer]):
    """Asks for simulator runs and learns from them. You make the runs, or let `uq.run`.

    Args:
        goal: the question, such as `uq.goals.Moments()`.
        inputs: the simulator's inputs.
        budget: the most calls to ask for, the first design and failed runs included. With
            `costs`, it is in calls of the costliest level.
        costs: for several fidelity levels, the cost of a call of each, cheapest first.
        data: runs that you already have, as `(x, y)`, `(x, y, fidelity)` or
            `(x, y, fidelity, gradients)`, where `fidelity` may be None. They do not count against
            the budget, and replace as much of the first design as they cover.
        first_design: how many space-filling runs come before learning, `data` included. Cheaper
            levels get more.
        fit_method: "auto", "ensemble" or "single", as in `uq.fit`. By default it is "auto", and
            "single" under a published rule.
        kernel, trend: as in `uq.fit`.
        noise: None, "fit", or the noise's standard deviation.
        folder: keeps a journal there, and takes up the runs that it already has. It is locked
            until `close`, or the end of a `with` block.
        seed: the same seed and the same calls give the same points.
        min_runs: do not stop before this many successful runs, `data` included. Those past the
            goal all challenge the model, and so lower `result.unseen_probability`.
        transform: as in `uq.fit`. `Moments`, `Quantile` and `FailureProbability` choose by
            default, and `MomentBounds` and `Minimum` take "log" or "auto". For a margin, "log" is
            an asinh.
        gradients: whether the runs will come with gradients, which makes the first design a
            quarter as large. Those that are told are used either way.
        gradient_noise: as in `uq.fit`: None, "fit", one standard deviation, or one per input.
        plan: the first design's `method`, as in `Inputs.design`: "lhs", "sobol" or "hammersley".
            By default it is the goal's own Latin hypercube.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> study = uq.Study(uq.goals.Moments(), inputs, budget=30)
        >>> while not study.done:
        ...     x = study.ask().x
        ...     study.tell(x, x[:, 0] * x[:, 1])
        >>> print(f"{study.result().mean.value:.2f}")  # E[a] E[b]
        0.50
    """

    def __init__(
        self,
        goal: Goal[Answer],
        inputs: Inputs,
        *,
        budget: int | None = None,
        costs: Sequence[float] | None = None,
        data: tuple[ArrayLike, ...] | None = None,
        first_design: int | None = None,
        fit_method: str | None = None,
        kernel: str | Kernel | None = None,
        trend: str | None = None,
        noise: float | Literal["fit"] | None = None,
        folder: str | os.PathLike[str] | None = None,
        seed: int = 0,
        min_runs: int = 0,
        transform: str | None = "default",
        gradients: bool = False,
        gradient_noise: ArrayLike | Literal["fit"] | None = None,
        plan: str | None = None,
    ) -> None:
        require_x64()
        require_inputs(inputs)
        if not isinstance(goal, Goal):
            raise TypeError(f"goal must be an instance, such as uq.goals.Moments(); got {goal!r}.")
        self.goal = goal
        self.inputs = inputs
        self._seed = seed
        self._options = {
            "budget": budget,
            "costs": costs,
            "fit_method": fit_method,
            "kernel": kernel,
            "trend": trend,
            "noise": noise,
            "seed": seed,
            "min_runs": min_runs,
            "transform": transform,
            "gradient_noise": gradient_noise,
        }
        self._rounding: Rounding | None = None
        self._budget = Budget.read(budget, costs, least=2 if data is None else 0)
        if goal.takes_curves and self._budget.levels > 1:
            raise ValueError(f"goals.{type(goal).__name__} cannot use several fidelity levels.")
        self._fitter = fitter_class(goal, inputs, self._budget.levels)(
            goal,
            inputs,
            fit_method or goal.fit_method,
            kernel,
            trend,
            noise,
            seed,
            transform,
            self._budget.levels,
            gradient_noise,
        )
        self._proposer = Proposer(goal, inputs, seed, not self._fitter.is_exact)
        is_exact = self._fitter.is_exact  # Only a noisy run is worth repeating.
        self._combinations = Combinations.of(inputs.distributions) if is_exact else None
        spread = spreads(self._proposer.pool, inputs.distributions)
        self._spread = spread
        self._ledger = Ledger(spread, self._check, self._is_surprise, goal.takes_partial_runs)
        if data is not None:
            x, y, fidelity, slopes = parts_of_data(data)
            batch, y, _, slopes = self._read_runs(x, y, fidelity, None, slopes)
            self._ledger.start_with(batch, y, slopes)
            self._budget = self._budget.after(self._finished())
        are_cheap = self._fitter.method == "single" and not goal.has_costly_estimate
        self._answers = Answers(goal, self._fit, self._estimate, are_cheap, self._record.finished)
        self._reviewer = Reviewer(
            goal,
            goal.challenger(inputs, self._proposer.context, seed),
            self._answers,
            self._proposer,
            self._modelled,
            self._budget.levels - 1,
            as_count(min_runs, "min_runs", 0, self._budget.most_runs),
        )
        self._last_review: tuple[Record | None, Review] = (None, Review())
        usual = first_design_size(goal, effective_dimension(inputs.distributions), gradients)
        if gradients:
            self._fitter.check_gradients()
        self._first_sizes = self._budget.first_sizes(
            first_design, usual, self._fitter.least_runs, self._runs_per_level()
        )
        plans = self._proposer.first_design(self._first_sizes, plan)
        self._first = FirstDesign(inputs, plans, spread)
        if folder is not None:
            self._ledger.resume(Journal(folder, inputs, self._budget.levels))

    def __getstate__(self) -> dict[str, Any]:
        if self._ledger.journal is not None:
            raise TypeError(
                "A study with a folder cannot be pickled. Open the folder again instead."
            )
        return {
            "goal": self.goal,
            "inputs": self.inputs,
            "options": self._options,
            "record": self._record,
            "given": self._ledger.given,
            "first_sizes": self._first_sizes,
            "first_plans": self._first.plans,
            "answers": self._answers.steps,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = stored.from_version_1(state) if "_ledger" in state else state
        data = stored.given_data(state["record"], state["given"])
        Study.__init__(self, state["goal"], state["inputs"], data=data, **state["options"])
        self._ledger.record = state["record"]
        self._first_sizes = state["first_sizes"]
        self._first.plans = list(state["first_plans"])
        self._answers.steps = dict(state["answers"])

    def __repr__(self) -> str:
        state = f"{self.calls} calls of {self._budget}, {len(self.pending)} pending"
        return f"Study of {type(self.goal).__name__}: {state}"

    def __enter__(self) -> "Study[Answer]":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Unlock the folder. The result can still be read."""
        self._ledger.close()

    @property
    def budget(self) -> int | None:
        """The most calls, or None."""
        return self._budget.limit

    @property
    def calls(self) -> int:
        """The runs told so far, failed ones included and `data` not."""
        return int((self._finished() - self._budget.given).sum())

    @property
    def cost(self) -> float:
        """What those took of the budget, in calls of the costliest level."""
        return self._budget.spent(self._finished())

    @property
    def run_count(self) -> int:
        """The successful runs so far, `data` included."""
        return int(self._record.is_complete.sum())

    @property
    def failures(self) -> tuple[Failure, ...]:
        """The runs that did not give all of their outputs."""
        return self._record.complete().failures

    @property
    def pending(self) -> Batch:
        """The points that were asked for and not yet told."""
        return copy.deepcopy(self._record.pending)

    @property
    def done(self) -> bool:
        """Whether the goal is met and its challenges are passed, or no run is left to make."""
        return self._is_spent() or self._checkpoint().convergence is not None

    @property
    def can_ask(self) -> bool:
        """Whether the budget has room for a point beside those that are pending."""
        return bool(np.isfinite(self._call_costs(self._record)).any())

    @property
    def history(self) -> History[Answer]:
        """The answers that `done` and `result` have worked out so far."""
        return History(self._answers.history)

    def ask(self, q: int = 1) -> Batch:
        """The next points to run. Each allows for those before it and for all that are pending.

        Args:
            q: how many.

        Returns:
            A `Batch` of `q` points, or of as many as the budget, or a discrete space, has left.
        """
        wanted = as_count(q, "q")
        is_challenging = self.can_ask and self._checkpoint().challenge is not None
        record = self._record
        lead = None
        asks: list[Ask] = []
        while len(asks) < wanted and np.isfinite(call_costs := self._call_costs(record)).any():
            challenge = self._challenge(record, call_costs) if is_challenging else None
            is_challenging = challenge is not None
            if challenge is not None:
                point = challenge.x
                level = self._budget.levels - 1
            else:
                point, level = self._without_model(record, np.isfinite(call_costs))
            if point is None:
                if lead is None:
                    lead = self._fitter.for_acquisition(
                        self._fitted(record), self._budget.most_runs
                    )
                    lead = lead.believe(record.pending.x, record.pending.fidelity)
                with lapack_threads_for(len(record.x)):
                    point, level = self._proposer.best_run(lead, record, call_costs)
            point = self._to_run(point, level, record)
            if challenge is not None and not np.array_equal(point, challenge.x):
                challenge = predicted(self._answers.model(record), point, challenge.is_remote)
            if lead is not None and len(asks) + 1 < wanted:
                lead = lead.believe(point[None], level)
            asks.append((point, level, challenge))
            record = record.asked(*asks[-1])
        if len(asks) < wanted and self._has_tried_all(record)[-1]:
            message = f"Only {len(asks)} of the combinations of the inputs' values were left."
            warnings.warn(message, JaxuqWarning, stacklevel=2)
        elif not asks and not self._is_spent():
            message = "Pending points fill the budget. Tell their outputs, or cancel them."
            warnings.warn(message, JaxuqWarning, stacklevel=2)
        new = slice(len(self._record.pending), None)
        self._ledger.ask(asks)
        return Batch(record.pending.x[new].copy(), record.pending.fidelity[new].copy())

    def tell(
        self,
        x: ArrayLike,
        y: ArrayLike,
        fidelity: ArrayLike | None = None,
        *,
        reasons: Sequence[str] | None = None,
        gradients: ArrayLike | None = None,
    ) -> None:
        """Report finished runs, asked for or not, in any order.

        After an error nothing of this call is kept.

        Args:
            x: the points, `(n, d)`. A data frame, a series or a dict is matched by name.
            y: their outputs, `(n,)` or `(n, k)`, or by name. NaN marks a failed run, whose other
                outputs still count.
            fidelity: their levels; needed if there are several.
            reasons: one for each row, to say why it failed if it did.
            gradients: dy/dx, `(n, d)` or `(n, k, d)`, with NaN where it is not known.
        """
        self._ledger.tell(*self._read_runs(x, y, fidelity, reasons, gradients))

    def cancel(self, x: ArrayLike, fidelity: ArrayLike | None = None) -> None:
        """Give up pending points, which frees their share of the budget.

        Args:
            x: the points, `(n, d)`.
            fidelity: their levels; needed if there are several.
        """
        self._ledger.cancel(self._read(x, fidelity))

    def withdraw(self, x: ArrayLike, fidelity: ArrayLike | None = None) -> None:
        """Take back told runs, failed or not, which frees their share of the budget.

        To correct a run, withdraw it and tell it again.

        Args:
            x: the runs' points, `(n, d)`.
            fidelity: their levels; needed if there are several.
        """
        self._ledger.withdraw(self._read(x, fidelity))
        self._fitter.forget()
        self._answers.forget()

    def result(self) -> Result[Answer]:
        """The answer from the runs so far. The study can go on afterwards.

        Returns:
            A `Result`, with the goal's estimates as attributes.
        """
        record = self._record
        runs = record.complete()
        if not self.has_result:
            last = f" The last failure: {runs.failures[-1].reason}" if runs.failures else ""
            lack = "No run has" if self._budget.levels == 1 else "Not every level has two runs that"
            raise RuntimeError(f"{lack} succeeded yet, so there is no result.{last}")
        review = self._review(record.reviewed()) if self._is_review_due() else Review()
        answer = self._answers.step(record).answer
        unseen = self._reviewer.unseen(record)
        if self._has_run_all() and not runs.failures:  # There is nothing left to challenge it.
            unseen = Unseen(0.0, "nothing")
            if self.goal.shortfall(answer) <= 1:
                review = Review(_ALL_RUN)
        if record.surprises and review.convergence is None:
            answer = self.goal.with_unseen(answer, unseen.probability)
        self._fitter.warn(record)
        model = self._fitter.for_user(
            self._answers.model(record), self._fitted(record), self._budget.most_runs
        )
        if isinstance(model, Model) and model.output_count == len(record.output_names or ()):
            model = replace(model, output_names=record.output_names)
        self._warn_of_wild_data(model)
        warn_if_not_normal(model, self.inputs)
        result = Result(
            answer=answer,
            calls=self.calls,
            calls_per_level=tuple((self._finished() - self._budget.given).tolist()),
            cost=self.cost,
            converged=review.convergence is not None,
            reason=review.convergence or self._why_not(review),
            model=to_device(model),
            history=self.history,
            x=runs.x.copy(),
            y=(runs.y[:, 0] if runs.y.shape[1] == 1 else runs.y).copy(),
            fidelity=runs.level.copy(),
            failures=runs.failures,
            crash_probability=float(self._crash_chance(record, self._proposer.pool).mean()),
            goal=self.goal,
            inputs=self.inputs,
            unseen_probability=unseen.probability,
            not_ruled_out=unseen.words,
            surprises=record.surprises,
            gradients=for_user(runs.gradients),
            seed=self._seed,
        )
        if runs.failures:
            kept = f" The outputs that {len(record.partial)} of them gave are used."
            message = (
                f"{len(runs.failures)} runs failed, where about {result.crash_probability:.1%} "
                "of the probability lies; the answer extrapolates there."
                f"{kept if record.partial else ''} See result.failures."
            )
            warnings.warn(message, JaxuqWarning, stacklevel=2)
        return result

    @property
    def has_result(self) -> bool:
        """Whether enough runs have succeeded for `result` to fit a model."""
        return bool(self._runs_per_level().min() >= min(self._budget.levels, 2))

    @property
    def _record(self) -> Record:
        return self._ledger.record

    def _check(self, record: Record) -> None:
        self._fitter.check(self._modelled(record))

    def _read(self, x: ArrayLike, fidelity: ArrayLike | None = None) -> Batch:
        return self._read_runs(x, None, fidelity, None, None)[0]

    def _read_runs(
        self, x: ArrayLike, y: Any, fidelity: Any, reasons: Any, gradients: Any
    ) -> tuple[Batch, Any, list[str] | None, Any]:
        """With the rows of them all in one order, and the slopes in that of the inputs."""
        points = self.inputs.read_points(x)
        points = with_exact_constants(points, self.inputs.names, self.inputs.distributions)
        count = len(points)
        levels = self._budget.levels
        if fidelity is None and levels > 1:
            raise ValueError("This study has several levels, so pass each run's fidelity too.")
        _, y, fidelity, reasons, gradients = by_row(
            count, x=x, y=y, fidelity=fidelity, reasons=reasons, gradients=gradients
        )
        batch = Batch(points, read_fidelity(0 if fidelity is None else fidelity, count, levels))
        slopes = by_name(gradients, self.inputs.names, "gradients", is_one_row=count == 1)
        return batch, y, None if reasons is None else list(reasons), slopes

    def _finished(self) -> Int[np.ndarray, " levels"]:
        return self._record.finished_per_level(self._budget.levels)

    def _runs_per_level(self) -> Int[np.ndarray, " levels"]:
        record = self._record
        return np.bincount(record.level[record.is_complete], minlength=self._budget.levels)

    def _call_costs(self, record: Record) -> Float[np.ndarray, " levels"]:
        pending = np.bincount(record.pending.fidelity, minlength=self._budget.levels)
        costs = self._budget.call_costs(self._finished() + pending)
        has_tried_all = self._has_tried_all(record)
        return np.where(has_tried_all | has_tried_all[-1], np.inf, costs)

    def _is_spent(self) -> bool:
        """Whether no run is to come, for want of budget or of new points."""
        if self._has_run_all():
            return True
        costs = self._budget.call_costs(self._finished())
        return bool(np.all(np.isinf(costs) | self._has_tried_all(self._record.settled())))

    def _has_tried_all(self, record: Record) -> Bool[np.ndarray, " levels"]:
        """Whether each level has no point left, as can happen if all the inputs are discrete."""
        combinations = self._combinations
        if combinations is None:
            return np.zeros(self._budget.levels, bool)
        tried = map(record.tried, range(self._budget.levels))
        return np.array(list(map(combinations.are_all_in, tried)))

    def _has_run_all(self) -> bool:
        return bool(self._has_tried_all(self._record.settled())[-1])

    def _to_run(self, point: np.ndarray, level: int, record: Record) -> Float[np.ndarray, " d"]:
        """With valid discrete values, not run before, and as the solver will be sent it."""
        point = snapped(point, self.inputs.distributions)
        if self._combinations is not None:
            tried = record.tried(level)
            if (tried == point).all(axis=1).any():
                point = self._combinations.likeliest_untried(tried)
        return point if self._rounding is None else self._rounding(point, level)

    def _modelled(self, record: Record) -> Record:
        if len(record.x) == 0:
            return record
        context = self._proposer.context
        return through(record, lambda x, y: self.goal.modelled(x, y, context), self._spread)

    def _fitted(self, record: Record) -> Record:
        return self._modelled(record.fitted())

    def _fit(self, record: Record) -> Any:
        return self._fitter.model(self._fitted(record), self._budget.most_runs, record.surprises)

    def _estimate(self, model: Any, record: Record) -> Answer:
        if not record.failures and not record.partial:
            return self.goal.estimate(model, self._proposer.context)
        chance = partial(self._crash_chance, record)
        return self.goal.estimate_with_crashes(model, self._proposer.context, chance)

    def _is_surprise(self, challenge: Challenge, record: Record) -> bool:
        return self._reviewer.is_surprise(challenge, record)

    def _crash_chance(self, record: Record, x: Float[np.ndarray, "m d"]) -> Float[np.ndarray, " m"]:
        return self._proposer.crash_chance(x, record.complete(), self._budget.levels - 1)

    def _without_model(self, record: Record, affordable: np.ndarray) -> tuple[Any, int]:
        """A run of the first design, or one that explores; no point if the model should choose."""
        for level in np.flatnonzero(affordable).tolist():
            if len(missing := self._first.missing(record, level)):
                return missing[0], level
        if self._can_learn():
            return None, 0
        levels = np.append(record.level, record.pending.fidelity)
        counts = np.bincount(levels, minlength=self._budget.levels)
        level = int(np.where(affordable, counts / self._first_sizes, np.inf).argmin())
        return self._proposer.farthest_point(record, level), level

    def _can_learn(self) -> bool:
        """A model of a constant output has no errors to steer by."""
        if self._runs_per_level().min() < self._fitter.least_runs:
            return False
        costliest = self._record.y[self._record.level == self._budget.levels - 1]
        return bool(np.any(np.nanmax(costliest, axis=0) > np.nanmin(costliest, axis=0)))

    def _is_review_due(self) -> bool:
        record = self._record
        if len(record.x) < self._first_sizes.sum() or not self.has_result:
            return False
        if any(len(self._first.missing(record, level)) for level in range(self._budget.levels)):
            return False
        return self._answers.is_due(record)

    def _checkpoint(self) -> Review:
        """Review the answer if that is due. Later stops can then rest on it."""
        if not self._is_review_due():
            return Review()
        self._ledger.review()
        return self._review(self._record)

    def _review(self, record: Record) -> Review:
        if self._last_review[0] is not record:
            limit = self._budget.limit
            with lapack_threads_for(len(record.x)):
                review = self._reviewer.review(record, self.cost / limit if limit else 0.0)
            least = _FIRST_DESIGNS_IF_CONSTANT * self._first_sizes.sum()
            is_blind = not self._can_learn() and len(record.x) < least
            self._last_review = record, Review() if is_blind else review
        return self._last_review[1]

    def _challenge(
        self, record: Record, call_costs: Float[np.ndarray, " levels"]
    ) -> Challenge | None:
        """Only the costliest level can test the model."""
        return self._review(record).challenge if np.isfinite(call_costs[-1]) else None

    def _warn_of_wild_data(self, model: Any) -> None:
        """Of the study's own runs, one that stands out is a peak that it went to look for."""
        given = self._record.is_complete[: self._ledger.given.runs].sum()
        if given == 0 or not isinstance(model, Model):
            return
        rows = rows_of(model, table_faults(model).wild_rows, self._record.complete().x)
        if wild := [row for row in rows if row < given]:
            message = (
                f"Among the successful runs of data, the output in {list_rows(wild)} is far from "
                "what the others imply: an outlier. Correct or remove it if that run went wrong."
            )
            warnings.warn(message, JaxuqWarning, stacklevel=3)

    def _why_not(self, review: Review) -> str:
        if self._has_run_all():
            return _ALL_RUN
        reason = f"{self._budget} is spent" if self._is_spent() else "not finished"
        if review.met is None:
            return reason
        return f"{reason}; {review.met}, but that is before {review.awaited}"


def ledger_of(study: Study[Any]) -> Ledger:
    """For the package's own drivers of a study. Users do not need it."""
    return study._ledger


def round_points_with(study: Study[Any], rounding: Rounding) -> None:
    """From now on ask for `rounding(point, level)`: the values that a solver will be sent."""
    study._rounding = rounding
    study._first.round_with(rounding)


def start_compiling(study: Study[Any]) -> None:
    """If its first design is yet to be run, and it has one level."""
    x = study._first.missing(study._record, 0)
    if study._budget.levels == 1 and len(x) > max(study.run_count, 1):
        study._fitter.compile_ahead(x, study._budget.most_runs)
