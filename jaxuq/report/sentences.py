"""Each goal's question, and its answer in a sentence.

They open the report. `_SENTENCES` at the end has a function for each type of answer, and the answer
of a user's own goal is read out field by field.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxuq.display import as_text, shown_fields
from jaxuq.estimate import Estimate
from jaxuq.goals.density import DensityEstimates
from jaxuq.goals.envelope import EnvelopeEstimates
from jaxuq.goals.failure import FailureEstimates
from jaxuq.goals.lifetime import LifetimeEstimates
from jaxuq.goals.minimum import MinimumEstimates
from jaxuq.goals.moment_bounds import BoundEstimates
from jaxuq.goals.quality_loss import LossEstimates
from jaxuq.goals.quantile import QuantileEstimates
from jaxuq.goals.robust_design import DesignEstimates
from jaxuq.integrals.intervals import MomentEstimates
from jaxuq.quantities.calibration_answer import CalibrationEstimates
from jaxuq.quantities.failure_bounds import FailureBoundEstimates
from jaxuq.quantities.field_moments import FieldEstimates, cell_of
from jaxuq.study.result import Result

Names = Sequence[str]
# With more outputs, the sentence leaves the rest to the table below it.
_MOST_OUTPUTS = 3
# And so with more calibrated inputs.
_MOST_INPUTS = 6


def question_and_answer(result: Result[Any], outputs: Names) -> tuple[str, str]:
    return _SENTENCES.get(type(result.answer), _of_own_goal)(result, outputs)


def listed(words: Sequence[str]) -> str:
    """Join words as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _subject(outputs: Names) -> str:
    return listed(outputs) if len(outputs) <= _MOST_OUTPUTS else f"the {len(outputs)} outputs"


def _for_each(outputs: Names, sentence: Callable[[str, Any], str]) -> str:
    """Join a `sentence` for each of the first outputs. It gets the name, and the output's index."""
    picks = [(..., k) for k in range(len(outputs))] if len(outputs) > 1 else [...]
    return " ".join(map(sentence, outputs[:_MOST_OUTPUTS], picks))


def _moments(result: Result[Any], outputs: Names) -> tuple[str, str]:
    def sentence(name: str, pick: Any) -> str:
        variance = result.variance[pick]
        std = Estimate(*np.sqrt(np.clip([variance.value, variance.low, variance.high], 0, None)))
        return f"The mean of {name} is {result.mean[pick]}, and its standard deviation {std}."

    return f"What are the mean and the spread of {_subject(outputs)}?", _for_each(outputs, sentence)


def _quantiles(result: Result[Any], outputs: Names) -> tuple[str, str]:
    def sentence(name: str, pick: Any) -> str:
        found = result.quantile[pick]
        by_level = [found[k] for k in range(found.value.size)] if np.ndim(found.value) else [found]
        parts = [
            f"{quantile} with a probability of {100 * level:.10g} %"
            for level, quantile in zip(np.ravel(result.levels), by_level, strict=True)
        ]
        return f"The value of {name} stays below {listed(parts)}."

    return f"What are the quantiles of {_subject(outputs)}?", _for_each(outputs, sentence)


def _bounds(result: Result[Any], outputs: Names) -> tuple[str, str]:
    widest = np.argmin(result.alphas)

    def sentence(name: str, pick: Any) -> str:
        lower, upper, least, most = (
            getattr(result, f"{moment}_{end}")[widest][pick]
            for moment in ("mean", "variance")
            for end in ("lower", "upper")
        )
        return (
            f"At α = {result.alphas[widest]:g} the mean of {name} lies between {lower} and "
            f"{upper}, and its variance between {least} and {most}."
        )

    question = f"Within what bounds do the mean and the variance of {_subject(outputs)} lie?"
    return question, _for_each(outputs, sentence)


def _failure_question(result: Result[Any], outputs: Names) -> str:
    which = "all of" if getattr(result.goal, "system", None) == "parallel" else "any of"
    subject = f"{which} {_subject(outputs)}" if len(outputs) > 1 else outputs[0]
    if len(outputs) > 1 and result.goal is None:
        subject = f"the system of {_subject(outputs)}"
    return f"How likely is {subject} to be zero or less, which is a failure?"


def _failure_bounds(result: Result[Any], outputs: Names) -> tuple[str, str]:
    widest = np.argmin(result.alphas) if np.ndim(result.alphas) else ()
    worst = {name: np.asarray(at)[widest] for name, at in result.attained_at["upper"].items()}
    lower, upper = result.lower[widest], result.upper[widest]
    answer = f"The probability of failure lies between {lower} and {upper}."
    if worst:
        answer += f" It is greatest at {_point(worst)}."
    return _failure_question(result, outputs), answer


def _failure(result: Result[Any], outputs: Names) -> tuple[str, str]:
    return (
        _failure_question(result, outputs),
        f"The probability of failure is {result.probability}, which is a reliability index of "
        f"{result.reliability_index}.",
    )


def _lifetime(result: Result[Any], outputs: Names) -> tuple[str, str]:
    answer = f"The mean lifetime is {result.mean}, in the units of {result.time}."
    if result.is_lower_bound:
        answer += f" That is a lower bound: {100 * result.survivors:.3g} % outlive the window."
    return "How long does it last until it first fails?", answer


def _loss(result: Result[Any], outputs: Names) -> tuple[str, str]:
    return (
        f"What quality loss is to be expected at the worst {listed([*result.worst_at])}?",
        f"The expected worst-case loss is {result.loss}.",
    )


def _envelope(result: Result[Any], outputs: Names) -> tuple[str, str]:
    lowest = np.argmin(result.lower.value)
    highest = np.argmax(result.upper.value)
    return (
        "Within what envelope does the curve stay?",
        f"It stays between {result.lower[lowest]}, at position {lowest}, and "
        f"{result.upper[highest]}, at position {highest}.",
    )


def _field(result: Result[Any], outputs: Names) -> tuple[str, str]:
    cell = cell_of(np.nanargmax, result.variance)
    return (
        "Where does the field vary, and by how much?",
        f"It varies most at cell {cell}, with a mean of {result.mean[cell]} and a standard "
        f"deviation of {result.std[cell]}.",
    )


def _density(result: Result[Any], outputs: Names) -> tuple[str, str]:
    widest = np.argmax(result.std.value)
    answer = (
        f"Its spread is widest at instant {widest}, with a mean of {result.mean[widest]} and a "
        f"standard deviation of {result.std[widest]}."
    )
    if result.reliability is not None:
        answer += f" It stays within its limits with a probability of {result.reliability[-1]}."
    return "How is the response distributed over time?", answer


def _design(result: Result[Any], outputs: Names) -> tuple[str, str]:
    found = f"{_point(result.design)}, with an objective of {result.objective}."
    opening = "The best design found has"
    if not result.feasible:
        opening = "No design was found that meets the constraints. The nearest has"
    return "Which design is best under the uncertainty?", f"{opening} {found}"


def _minimum(result: Result[Any], outputs: Names) -> tuple[str, str]:
    return (
        f"Where is {outputs[0]} least?",
        f"The least value found is {result.minimum}, at {_point(result.design)}.",
    )


def _calibration(result: Result[Any], outputs: Names) -> tuple[str, str]:
    informed = [name for name in result.answer.draws if name not in result.uninformed]
    labels = result.inputs.labels or [None] * len(result.names)
    parts = [
        f"{name} is {as_text(result.mean.value[k], 4)}, with a standard deviation of "
        f"{as_text(result.std.value[k], 2)}"
        for k, name in enumerate(result.names)
        if name in informed and not labels[k]
    ]
    answer = f"Given the measurements, {'; '.join(parts[:_MOST_INPUTS])}." * bool(parts)
    if len(result.modes) > 1:
        answer = f"The measurements allow {len(result.modes)} separate solutions, listed below."
    if result.uninformed:
        answer += f" They do not inform {listed(result.uninformed)}."
    question = "Which values of the inputs agree with the measurements?"
    return question, answer.strip() or "The table below has the probability of each."


def _of_own_goal(result: Result[Any], outputs: Names) -> tuple[str, str]:
    fields = [f"{name} is {as_text(value)}" for name, value in shown_fields(result.answer)]
    return f"A study of {_subject(outputs)}", f"Its {listed(fields or ['answer is empty'])}."


def _point(design: dict[str, Any]) -> str:
    return listed([f"{name} = {as_text(value, 5)}" for name, value in design.items()])


_SENTENCES: dict[type, Callable[[Result[Any], Names], tuple[str, str]]] = {
    BoundEstimates: _bounds,
    CalibrationEstimates: _calibration,
    DensityEstimates: _density,
    DesignEstimates: _design,
    EnvelopeEstimates: _envelope,
    FailureBoundEstimates: _failure_bounds,
    FailureEstimates: _failure,
    FieldEstimates: _field,
    LifetimeEstimates: _lifetime,
    LossEstimates: _loss,
    MinimumEstimates: _minimum,
    MomentEstimates: _moments,
    QuantileEstimates: _quantiles,
}
