"""What to tell the user of a study that has not converged: what is short, why, and what to do."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxuq.challenges.challenger import outlying_run
from jaxuq.checks import as_generator
from jaxuq.goals.question_goal import QuestionGoal
from jaxuq.gp.padding import MAX_RUNS
from jaxuq.inputs.samples import SAMPLE_POINTS
from jaxuq.model.model import Model
from jaxuq.model.remarks import is_rough, noise_share
from jaxuq.study.assess import Assessment
from jaxuq.study.settings import sobol_sample

# Errors fall as runs to minus this power. For a smooth response it is the scoreboard's median,
# which forecasts better than a study's own past does.
_SMOOTH_DECAY = 2.5
_ROUGH_DECAY = 1.5
_NOISY_DECAY = 0.5
# Failed runs are named as a cause from this share of the calls on.
_MANY_FAILURES = 0.1
# So is noise, if it has this share of the error of a run that is left out.
_MOSTLY_NOISE = 0.5


class _Cause(NamedTuple):
    words: str
    decay: float


_SMOOTH = _Cause("the response looks smooth, and only needs more runs", _SMOOTH_DECAY)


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
    if not settings.is_spent(assessment.record):
        return parts[0]
    causes = list(_causes(assessment)) or [_SMOOTH]
    parts += [cause.words for cause in causes]
    if error < 1:
        growth = (error / rtol) ** (1 / min(cause.decay for cause in causes))
        met = f"rtol = {_rounded_up(error):g} is met already"
        parts.append(f"{_forecast(assessment, growth)}, and {met}")
    return "; ".join(parts)


def _causes(assessment: Assessment[Any]) -> Iterator[_Cause]:
    record = assessment.record
    model = assessment.answers.model(record)
    model = model if isinstance(model, Model) else getattr(model, "modes", None)
    if len(record.failures) >= _MANY_FAILURES * record.finished > 0:
        words = f"{len(record.failures)} of {record.finished} runs failed, and taught it nothing"
        yield _Cause(words, _ROUGH_DECAY)
    if model is not None and noise_share(model) > _MOSTLY_NOISE:
        yield _Cause("the runs are noisy, and noise averages out slowly", _NOISY_DECAY)
    elif record.surprises or (model is not None and is_rough(model)):
        yield _Cause("the response is rough, as at a kink, a jump or a narrow peak", _ROUGH_DECAY)
    if _has_heavy_tail(assessment):
        yield _Cause("the output has a heavy tail, so a few runs decide the answer", _ROUGH_DECAY)


def _has_heavy_tail(assessment: Assessment[Any]) -> bool:
    """Among the runs, or by the model: runs that seek out a tail soon cease to stand out."""
    if outlying_run(assessment.record.complete().y) is not None:
        return True
    model = assessment.answers.model(assessment.record)
    if not isinstance(model, Model):
        return False
    x = sobol_sample(assessment.answers.settings.inputs, SAMPLE_POINTS, as_generator(0))
    return outlying_run(model.on_host().medians(x)) is not None


def _forecast(assessment: Assessment[Any], growth: float) -> str:
    """The calls that it takes for the runs to grow by this factor."""
    record = assessment.record
    if len(record.x) * growth > MAX_RUNS:
        return f"no study of up to {MAX_RUNS} runs is likely to meet it"
    budget = assessment.answers.settings.budget
    # Runs that were given cost nothing, but as many again would.
    cost = record.finished_per_level(budget.levels) @ budget.costs
    return f"about {math.ceil(_rounded_up(cost * (growth - 1)))} more calls should meet it"


def _rounded_up(value: float) -> float:
    """To two digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return math.ceil(value / unit) * unit
