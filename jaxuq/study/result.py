"""What a study hands back, and how that follows from the assessment of its record."""

import os
import pickle
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic

import numpy as np
from jaxtyping import Float, Int

from jaxuq.challenges.challenger import Unseen
from jaxuq.display import Displayed, Sheet, draw, render, sheet_of
from jaxuq.goals.goal import Answer, Goal, answer_field
from jaxuq.inputs.joint import Inputs
from jaxuq.model.model import Model
from jaxuq.model.remarks import form_notes, noise_notes
from jaxuq.study.advice import advice
from jaxuq.study.assess import Assessment, evidence_of
from jaxuq.study.crashes import crash_chance
from jaxuq.study.history import History
from jaxuq.study.record import Failure

_ALL_RUN = "every combination of the inputs' values has been run"


@dataclass(frozen=True, repr=False)
class Result(Displayed, Generic[Answer]):
    """A study's answer and how it got there. The answer's fields are attributes too.

    Attributes:
        answer: the goal's estimates, such as `mean` and `variance`.
        calls: the simulator calls that the study was told of, failed ones included.
        calls_per_level: the same for each simulator, cheapest first.
        cost: what the calls took of the budget, in calls of the costliest simulator.
        converged: whether the goal's stopping rule is met.
        reason: why the study stopped, or that it has not.
        model: the surrogate of the successful runs, less any remote challenges that it passed,
            and of the outputs that failed runs did give.
        history: the answer after each refit.
        x, y, fidelity: the successful runs, those given as `data` first.
        failures: the others.
        crash_probability: an estimate of the share of the inputs' probability where the
            simulator fails. The answer extrapolates the surrogate there.
        goal, inputs: those of the study. A goal that holds a lambda is None after pickling.
        unseen_probability: how much probability could still lie in a jump or peak that no run has
            met, or for `FailureProbability` in another failure mode. It is not in the intervals,
            but for that of a failure study that was surprised and has not converged.
        not_ruled_out: the same, in words.
        surprises: how many of the runs that challenged the model proved it wrong.
        gradients: those of the successful runs, with NaN where unknown; None if there are none.
        seed: that of the study.
        advice: if it has not converged, which answer is short and by how much. Once the budget is
            spent, also why, about how many more calls it needs, and which tolerance it has met.
    """

    answer: Answer
    calls: int
    calls_per_level: tuple[int, ...]
    cost: float
    converged: bool
    reason: str
    model: Any  # A `Model`, or a `FieldModel` if the simulator returns fields or curves.
    history: History[Answer]
    x: Float[np.ndarray, "n d"]
    y: Float[np.ndarray, "n *k"]
    fidelity: Int[np.ndarray, " n"]
    failures: tuple[Failure, ...]
    crash_probability: float
    goal: Goal[Answer] | None
    inputs: Inputs
    unseen_probability: float = 1.0
    not_ruled_out: str = "anything that no run has met"
    surprises: int = 0
    gradients: Float[np.ndarray, "n *k d"] | None = None
    seed: int | None = None
    advice: str = ""

    def __getattr__(self, name: str) -> Any:
        return answer_field(self, name)

    def __getstate__(self) -> dict[str, Any]:
        try:
            pickle.dumps(self.goal)
        except (pickle.PicklingError, AttributeError, TypeError):
            return vars(self) | {"goal": None}
        return vars(self)

    def plot(self, kind: str | None = None, *, ax: Any = None, **options: Any) -> Any:
        """Draw the goal's natural picture, or another `kind`. Returns the matplotlib axes.

        | goal | kinds, the default first, and their options |
        |---|---|
        | every one | "convergence" (`quantity`, `output`) |
        | `Moments` | "convergence"; "sobol", "shapley", "distribution" (`output`) |
        | `Quantile` | "distribution", "shapley" (`output`) |
        | `MomentBounds` | "membership" (`quantity`, `output`), "cdf" (`alpha`, `output`) |
        | `FailureBounds` | "cdf" (`alpha`, `output`), "membership", "boundary" |
        | `Envelope` | "envelope" (`positions`) |
        | `FieldMoments` | "mean", "std", "error", "leading", "total" (`at`, `mesh`); "sobol" |
        | `FailureProbability` | "boundary" (`along`, `at`, `output`), "shapley" |
        | `Lifetime` | "survival", "curve" |
        | `QualityLoss` | "convergence", "worst_at" (`along`) |
        | `Density` | "density" (`positions`), "reliability" (`positions`) |
        | `RobustDesign` | "limit_states" (`along`) if it has any, "pareto_front" (`points`) |
        | `Calibration` | "corner" (`along`); "fit", "residuals" (`positions`) |
        """
        return draw("result", self, kind, ax, **options)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        outputs: Sequence[str] | None = None,
    ) -> None:
        """Write one self-contained HTML page, for a reader who has no Python.

        It has the answer, how far it can be trusted, the inputs, convergence, what drives the
        answer, validation, the runs and the versions. Its pictures need matplotlib.

        Args:
            path: ends in `.html`. A file that is there is replaced.
            title: by default the goal's question.
            outputs: a name for each of the simulator's outputs.
        """
        render("report", self, path, title, outputs)

    def _sheet(self) -> Sheet:
        notes = [f"{' + '.join(map(str, self.calls_per_level))} calls; {self.reason}"]
        if self.advice:
            notes.append(self.advice)
        if self.failures:
            share = f"about {self.crash_probability:.1%} of the probability"
            notes.append(f"{len(self.failures)} runs failed, in {share}")
        if self.surprises:
            notes.append(f"the model failed {self.surprises} of its challenges")
        if isinstance(self.model, Model):
            notes += form_notes(self.model)
            notes += noise_notes(self.model) if self.inputs.scatter is None else []
        notes.append(f"not ruled out: {self.not_ruled_out}")
        sheet = sheet_of(self.answer)
        return sheet._replace(notes=[*sheet.notes, *notes])


def result_of(assessment: Assessment[Answer]) -> Result[Answer]:
    """The result of a record that has enough runs for a model. That model is on the host."""
    record = assessment.record
    answers = assessment.answers
    settings = answers.settings
    runs = record.complete()
    answer, _, veto = assessment.conclusion
    stop = assessment.stop
    unseen = settings.challenger.unseen(evidence_of(record, answers))
    has_run_all = settings.has_tried_all(record.settled())[-1]
    if has_run_all and not runs.failures:  # There is nothing left to challenge it.
        unseen = Unseen(0.0, "nothing")
        stop = _ALL_RUN if settings.goal.shortfall(answer) <= 1 else stop
    if record.surprises and stop is None:
        answer = settings.goal.with_unseen(answer, unseen.probability)
    budget = settings.budget
    fitted = settings.modelled(record.fitted())
    model = answers.fitter.for_user(answers.model(record), fitted, budget.most_runs)
    if isinstance(model, Model) and model.output_count == len(record.output_names or ()):
        model = replace(model, output_names=record.output_names)
    finished = record.finished_per_level(budget.levels)
    crashes = crash_chance(settings.inputs, runs, settings.costliest, settings.pool)
    reason = stop or (_ALL_RUN if has_run_all else _why_not(assessment))
    return Result(
        answer=answer,
        calls=record.finished - sum(settings.given),
        calls_per_level=tuple((finished - budget.given).tolist()),
        cost=budget.spent(finished),
        converged=stop is not None and veto is None,
        reason=reason if veto is None else f"{reason}, but {veto}",
        model=model,
        history=History(answers.history),
        x=runs.x.copy(),
        y=_for_user(runs.y) if runs.cells is None else runs.cells.shaped(runs.y),
        fidelity=runs.level.copy(),
        failures=runs.failures,
        crash_probability=float(crashes.mean()),
        goal=settings.goal,
        inputs=settings.inputs,
        unseen_probability=unseen.probability,
        not_ruled_out=unseen.words,
        surprises=record.surprises,
        gradients=None if runs.gradients is None else _for_user(runs.gradients),
        seed=settings.seed,
        advice="" if stop or has_run_all else advice(assessment, answer),
    )


def _for_user(values: Float[np.ndarray, "n k ..."]) -> Float[np.ndarray, "n ..."]:
    """Copy the runs' values, without the axis of the outputs if there is only one."""
    return (values[:, 0] if values.shape[1] == 1 else values).copy()


def _why_not(assessment: Assessment[Any]) -> str:
    """The reason of a study that has not converged."""
    settings = assessment.answers.settings
    is_spent = settings.is_spent(assessment.record)
    reason = f"{settings.budget} is spent" if is_spent else "not finished"
    if assessment.met is None:
        return reason
    return f"{reason}; {assessment.met}, but that is before {assessment.awaited}"
