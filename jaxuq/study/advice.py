"""What to tell the user of a study that has not converged: what is short, why, and what to do."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxuq.challenges.challenger import outlying_run
from jaxuq.goals.goal import FASTEST_DECAY
from jaxuq.goals.question_goal import QuestionGoal
from jaxuq.gp.padding import MAX_RUNS
from jaxuq.model.model import Model
from jaxuq.model.remarks import is_rough, noise_share
from jaxuq.study.assess import Assessment

# Errors are taken to fall at least as runs^(−1/2), as those of plain sampling do.
_SLOWEST_DECAY = 0.5
# Failed runs are named as a cause from this share of the calls on.
_MANY_FAILURES = 0.1
# So is noise, if it has this share of the error of a run that is left out.
_MOSTLY_NOISE = 0.5


def advice(assessment: Assessment[Any], answer: Any) -> str:
    """One line, or nothing if the goal has no error to compare with a tolerance."""
    settings = assessment.answers.settings
    goal = settings.goal
    if not isinstance(goal, QuestionGoal) or goal.rule.is_published or not goal.rule.rtol:
        return ""
    question = goal.rule.question
    rtol = goal.rule.rtol
    error = question.relative_error(answer)
    if error <= rtol:
        return "the intervals meet the tolerance, and more calls must confirm them"
    subject = question.least_known(answer)
    if error < 1:
        times = f"{error / rtol:.3g} times rtol = {rtol:g}"
        parts = [f"{subject} is known to {_rounded_up(100 * error):g} %, which is {times}"]
    else:
        parts = [f"{subject} is not yet known to within its own size"]
    # The forecast takes an earlier fit, which a study that is still under way should not wait for.
    if settings.is_spent(assessment.record):
        parts += _causes(assessment)
        if error < 1:
            forecast = _forecast(assessment, error, rtol)
            parts.append(f"{forecast}, and rtol = {_rounded_up(error):g} is met already")
    return "; ".join(parts)


def _causes(assessment: Assessment[Any]) -> list[str]:
    """The causes that the runs show, or else that there is none but their number."""
    record = assessment.record
    model = assessment.answers.model(record)
    model = model if isinstance(model, Model) else getattr(model, "modes", None)

    def found() -> Iterator[str]:
        if len(record.failures) >= _MANY_FAILURES * record.finished:
            yield f"{len(record.failures)} of {record.finished} runs failed, and taught it nothing"
        if model is not None and noise_share(model) > _MOSTLY_NOISE:
            yield "the runs are noisy, and noise averages out slowly"
        elif record.surprises or (model is not None and is_rough(model)):
            yield "the response is rough, as at a kink, a jump or a narrow peak"
        if outlying_run(record.complete().y) is not None:
            yield "the output has a heavy tail, so a few runs decide the answer"

    return list(found()) or ["the response looks smooth, and only needs more runs"]


def _forecast(assessment: Assessment[Any], error: float, rtol: float) -> str:
    """The calls that would meet the tolerance, if the error falls as it has since half of them."""
    record = assessment.record
    answers = assessment.answers
    settings = answers.settings
    runs = len(record.x)
    halfway = min(record.checkpoints, key=lambda at: abs(at.runs - runs / 2), default=None)
    decay = _SLOWEST_DECAY
    if halfway is not None and halfway.runs < runs:
        fall = settings.goal.shortfall(answers.step(record, halfway).answer) * rtol / error
        decay = np.log(fall + np.finfo(float).tiny) / np.log(runs / halfway.runs)
    growth = (error / rtol) ** (1 / np.clip(decay, _SLOWEST_DECAY, FASTEST_DECAY))
    if runs * growth > MAX_RUNS:
        return f"at this rate no study of up to {MAX_RUNS} runs would meet it"
    budget = settings.budget
    # Runs that were given cost nothing, but as many again would.
    cost = record.finished_per_level(budget.levels) @ budget.costs
    return f"about {math.ceil(_rounded_up(cost * (growth - 1)))} more calls should meet it"


def _rounded_up(value: float) -> float:
    """To two digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return math.ceil(value / unit) * unit
