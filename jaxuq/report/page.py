"""The report's sections, in the order in which a reader needs them.

Each section is a function that yields HTML elements, and `_SECTIONS` at the end lists them. A
section that yields nothing is left out. `Result.report` and the command line both come through
`write_report`.
"""

import dataclasses
import io
import os
import platform
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from numpyro.distributions import Distribution

from jaxuq.checks import JaxuqWarning, import_extra, list_rows
from jaxuq.display import as_text, sheet_of, shown_fields
from jaxuq.estimate import Estimate
from jaxuq.files.atomic import replacing
from jaxuq.files.meshes import geometry_of
from jaxuq.goals.density import DensityEstimates
from jaxuq.goals.envelope import EnvelopeEstimates
from jaxuq.goals.goal import Goal
from jaxuq.model.field import FieldModel, processes_of
from jaxuq.model.model import Model
from jaxuq.model.remarks import form_notes, noise_notes, rows_of
from jaxuq.model.validation import Validation
from jaxuq.quantities.calibration_answer import CalibrationEstimates
from jaxuq.quantities.field_moments import FieldEstimates
from jaxuq.report import markup, measurements
from jaxuq.report.drivers import MOST_OUTPUTS, drivers_of
from jaxuq.report.markup import bullets, from_sheet, node, note, table
from jaxuq.report.sentences import question_and_answer
from jaxuq.study.result import Result

Content = Iterator[Element]
# A browser is slow to lay out a table of more.
_MOST_CELLS = 100_000
# With more columns of outputs, as of a curve, a run shows only their least and greatest.
_MOST_COLUMNS = 12
# Each has three pictures, and a vector has no more components than this.
_MOST_COMPONENTS = 3
# In inches and dots per inch: as wide as the page's text, and sharp in print.
_PICTURE_SIZE = (6.4, 3.8)
_SQUARE_SIZE = (6.4, 6.4)
_PICTURE_DPI = 150
# The libraries whose versions can change a result. `import jaxuq` has loaded them all.
_LIBRARIES = ("jaxuq", "jax", "numpy", "scipy", "numpyro")


class Source(NamedTuple):
    """Where runs that no study chose came from: their lines in a table, and how that was read."""

    lines: Sequence[int]
    notes: Sequence[str]
    doubts: Sequence[str]


class _Subject(NamedTuple):
    """What every section is given. For curves, `model` is that of their principal components."""

    result: Result[Any]
    outputs: Sequence[str]
    model: Model
    validation: Validation
    source: Source | None
    is_running: bool


def require_page(path: str | os.PathLike[str]) -> None:
    """Check a report's path. Its suffix keeps a slip from overwriting a study file or a table."""
    target = Path(path)
    if target.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"A report's name must end in .html; got {target.name!r}.")
    if target.is_dir():
        raise IsADirectoryError(f"{str(target)!r} is a folder. Give the report another name.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(target.parent)!r} to write into.")


def write_report(
    result: Result[Any],
    path: str | os.PathLike[str],
    title: str | None = None,
    outputs: Sequence[str] | None = None,
    source: Source | None = None,
    is_running: bool = False,
) -> None:
    """Write the page of a result, in place of any file at `path`.

    `source` is for a table of runs that no study chose, and `is_running` for a study under way.
    """
    require_page(path)
    model = processes_of(result.model)
    with warnings.catch_warnings(action="ignore", category=JaxuqWarning):  # The page lists them.
        names = _output_names(result, outputs)
        validation = _validation(result, model, source)
        subject = _Subject(result, names, model, validation, source, is_running)
        question, answer = question_and_answer(result, names)
        content = [node("h1", title or question), *[node("p", question)] * bool(title)]
        content += [node("p", answer, style="answer")]
        content += [note("Square brackets hold 95 % intervals.")]
        for heading, section in _SECTIONS.items():
            if parts := list(section(subject)):
                content.append(node("section", node("h2", heading), *parts))
    page = markup.document(title or question, content, is_running)
    with replacing(path) as file:
        file.write(page)


def _output_names(result: Result[Any], given: Sequence[str] | None) -> list[str]:
    if isinstance(result.answer, FieldEstimates):
        return ["the field"]
    count = result.y.size // len(result.y)
    if given is None and isinstance(result.answer, CalibrationEstimates):
        given = result.answer.output_names
    if given is None:
        return [f"output {k}" for k in range(count)] if count > 1 else ["the output"]
    names = [given] if isinstance(given, str) else list(map(str, given))
    if len(names) != count:
        raise ValueError(f"outputs must name each of the {count} outputs; got {len(names)}.")
    return names


def _validation(result: Result[Any], model: Model, source: Source | None) -> Validation:
    """Validate the model, with its outlying rows numbered as in the page's table of runs."""
    found = model.validate()
    if isinstance(result.model, FieldModel):  # The later components are too small to judge by.
        found = model.output(0).validate()
    if source is not None:
        return dataclasses.replace(found, doubts=tuple(source.doubts))
    runs = [row + 1 for row in rows_of(model, found.wild_rows, result.x)]
    words = list_rows(found.wild_rows), list_rows(runs).replace("row", "run")
    doubts = (doubt.replace(*words) if runs else doubt for doubt in found.doubts)
    return dataclasses.replace(found, doubts=tuple(doubts))


def _trust(subject: _Subject) -> Content:
    """The verdict, and then every doubt and remark that bears on it."""
    result = subject.result
    doubts = list(subject.validation.doubts)
    if isinstance(result.answer, CalibrationEstimates):
        doubts = [*result.answer.doubts, *doubts]
    if result.failures:
        doubts.append(
            f"{len(result.failures)} of the runs failed. The answer extrapolates where they lie"
            + f", which is about {100 * result.crash_probability:.2g} % of the probability"
            * (subject.source is None)
            + "."
        )
    if not getattr(result, "feasible", True):
        doubts.append("The design does not meet its constraints.")
    verdict, style = _verdict(subject, bool(doubts))
    yield node("p", verdict, style=f"verdict {style}")
    remarks = [each for each in sheet_of(result.answer).notes if each not in doubts]
    remarks += form_notes(subject.model)
    remarks += noise_notes(subject.model) if result.inputs.scatter is None else []
    if result.advice and subject.source is None:
        remarks.insert(0, result.advice)
    if result.surprises:
        remarks.append(f"the model failed {result.surprises} of its challenges")
    remarks.append(f"not ruled out, beyond the model's own doubt: {result.not_ruled_out}")
    yield bullets([*doubts, *(f"{each[0].upper()}{each[1:].rstrip('.')}." for each in remarks)])


def _verdict(subject: _Subject, has_doubts: bool) -> tuple[str, str]:
    """One sentence on whether the answer can be trusted, and the CSS class to show it in."""
    result = subject.result
    if subject.is_running:
        return f"Not yet. The study is under way, and has made {result.calls} calls.", ""
    if subject.source is not None:
        if has_doubts:
            return "Not as it stands. The runs raise the doubts below.", ""
        return "With care. The model predicts its runs, but no new run has tested it.", "doubtful"
    stop = f"after {' + '.join(map(str, result.calls_per_level))} calls: {result.reason}."
    if not result.converged:
        return f"Not to the accuracy that was asked for. The study ended {stop}", ""
    if result.goal is not None and not result.goal.is_challenged:
        return f"With care, since no run has challenged the model. It stopped {stop}", "doubtful"
    if has_doubts:
        return f"With care, for the reasons below. The study converged {stop}", "doubtful"
    return f"Yes, as far as the runs can show. The study converged {stop}", "sound"


def _answer(subject: _Subject) -> Content:
    """The answer as a table, and its pictures."""
    result = subject.result
    if isinstance(result.answer, DensityEstimates | EnvelopeEstimates):
        curves = {name: c for name, c in shown_fields(result.answer) if isinstance(c, Estimate)}
        positions = range(min(len(subject.outputs), _MOST_CELLS // len(curves)))
        rows = [[k, *(curve[k] for curve in curves.values())] for k in positions]
        yield table(["position", *curves], rows)
        yield from _if_cut(len(rows), len(subject.outputs))
    else:
        yield from from_sheet(sheet_of(result.answer)._replace(notes=()))
    if isinstance(result.answer, CalibrationEstimates):
        yield note("The brackets are the doubt that the runs leave. The std is the inputs' own.")
        caption = "The posterior of each input, and its draws for each pair."
        yield from _picture(partial(result.plot, "corner"), caption, _SQUARE_SIZE)
    elif isinstance(result.answer, FieldEstimates):
        yield from _maps(result)
    elif len(subject.outputs) > 1 and isinstance(result.model, Model):
        yield note(f"Lists of values are in the order {', '.join(subject.outputs)}.")
    for kind, caption in _PICTURES.get(type(result.answer).__name__, {}).items():
        yield from _picture(partial(result.plot, kind), caption + _of_first(subject))


def _maps(result: Result[Any]) -> Content:
    """Those of each component, or of the first few slices of a solid grid."""
    try:
        geometry = geometry_of(getattr(result.goal, "mesh", None), result.model.shape)
    except (ValueError, TypeError, ImportError, OSError) as error:
        yield note(f"The maps are left out here. {error}")
        return
    places = list(np.ndindex(result.model.shape[min(geometry.rank, 2) :]))
    for at in places[:_MOST_COMPONENTS]:
        for kind, caption in _MAPS.items():
            yield from _picture(partial(result.plot, kind, mesh=geometry, at=at), caption)
    yield from _if_cut(_MOST_COMPONENTS, len(places))


def _measurements(subject: _Subject) -> Content:
    """Only a calibration has any."""
    result = subject.result
    if not isinstance(result.answer, CalibrationEstimates):
        return
    yield from measurements.narrowing(result.answer)
    yield from measurements.agreement(result.answer, subject.outputs)
    if result.observed is not None:
        caption = "The observations, and the outputs that the posterior gives."
        yield from _picture(partial(result.plot, "fit"), caption)
        caption = "The same in units of the noise. A pattern here points to a discrepancy."
        yield from _picture(partial(result.plot, "residuals"), caption)


def _inputs(subject: _Subject) -> Content:
    yield from from_sheet(sheet_of(subject.result.inputs))


def _convergence(subject: _Subject) -> Content:
    result = subject.result
    if not result.history:
        return
    caption = "The estimate against the calls of the simulator." + _of_first(subject)
    if isinstance(result.answer, CalibrationEstimates | FieldEstimates):
        caption = "The error that the stop waits for, against the calls of the simulator."
    yield from _picture(partial(result.plot, "convergence"), caption)
    steps = node("details", node("summary", "Each estimate on the way"))
    steps.extend(from_sheet(sheet_of(result.history)))
    yield steps


def _drivers(subject: _Subject) -> Content:
    """Tables of each input's share of the answer, the largest first."""
    if isinstance(subject.result.answer, CalibrationEstimates):
        return  # Its runs lie in the posterior, and tell little of shares over the prior.
    try:
        for caption, names, shares in drivers_of(subject.result, subject.outputs):
            *_, last = shares.values()
            rows = [
                [names[k], *(share[k] for share in shares.values()), markup.bar(last.value[k])]
                for k in np.argsort(-last.value, kind="stable")
            ]
            yield node("p", caption)
            yield table(["input", *shares, ""], rows)
    except ValueError as error:
        yield node("p", f"That cannot be told. {error}")
        return
    if any(spec is not None for spec in subject.result.inputs.specs):
        yield note(
            "These are shares of the model's output, with the inputs that are not random spread "
            "over their ranges. Far from the runs they are a rough guide."
        )
    if len(subject.outputs) > MOST_OUTPUTS and isinstance(subject.result.model, Model):
        yield note(f"Only the first {MOST_OUTPUTS} outputs are shown.")


def _checks(subject: _Subject) -> Content:
    """The leave-one-out validation of the model."""
    model = subject.result.model
    is_curve = isinstance(model, FieldModel)
    yield node(
        "p",
        "Each run was predicted from the others. Q² is the share of the variation that was "
        "predicted, and coverage the share of the runs within their 95 % intervals."
        + " These are of the first principal component."
        * is_curve,
    )
    if is_curve:
        yield node("p", f"Of all the values together, Q² is {model.validate().q2:.4g}.")
    yield from from_sheet(sheet_of(subject.validation)._replace(notes=()))
    caption = "Each run against its prediction." + _of_first(subject)
    yield from _picture(subject.model.plot_leave_one_out, caption)


def _failures(subject: _Subject) -> Content:
    result = subject.result
    if not result.failures:
        yield node("p", "None.")
        return
    shown = result.failures[: _MOST_CELLS // (len(result.inputs) + 1)]
    points = result.inputs.labelled(np.array([failure.x for failure in shown]))
    rows = [[failure.reason, *x.values()] for failure, x in zip(shown, points, strict=True)]
    yield table(["reason", *result.inputs], rows)
    yield from _if_cut(len(shown), len(result.failures))


def _runs(subject: _Subject) -> Content:
    """The table of runs, cut short if it would be too large for a browser."""
    result = subject.result
    y = result.y.reshape(len(result.y), -1)
    names = [name.removeprefix("the ") for name in subject.outputs]
    if len(names) > _MOST_COLUMNS or len(names) < y.shape[1]:
        y = np.column_stack([np.nanmin(y, axis=1), np.nanmax(y, axis=1)])
        names = ["least output", "greatest output"]
    has_levels = len(result.calls_per_level) > 1
    source = subject.source
    header = ["line" if source else "run", *result.inputs, *["fidelity"] * has_levels, *names]
    numbers = source.lines if source else range(1, len(y) + 1)
    points = result.inputs.labelled(result.x[: _MOST_CELLS // len(header)])
    rows = [
        [number, *x.values(), *[level] * has_levels, *values]
        for number, x, level, values in zip(numbers, points, result.fidelity, y, strict=False)
    ]
    yield from map(note, source.notes if source else ())
    yield table(header, rows)
    yield from _if_cut(len(rows), len(y))


def _provenance(subject: _Subject) -> Content:
    result = subject.result
    rows: list[Any] = [
        ["written", datetime.now().astimezone().strftime("%Y-%m-%d %H:%M %Z")],
        *[["goal", _settings(result.goal)]] * (subject.source is None),
        ["seed", "not known" if result.seed is None else result.seed],
        ["model", sheet_of(result.model).title],
        *([name, sys.modules[name].__version__] for name in _LIBRARIES),
        ["Python", platform.python_version()],
    ]
    yield table([], rows)


def _settings(goal: Goal[Any] | None) -> str:
    """The goal as the call that would make it."""

    def described(value: Any) -> str:
        if isinstance(value, dict):
            return f"({', '.join(map(str, value))})"
        if isinstance(value, list | tuple) and len(value) > _MOST_COLUMNS:
            return f"({len(value):,} values)"
        if isinstance(value, list | tuple):
            return f"({', '.join(map(described, value))})"
        if isinstance(value, Distribution) or hasattr(value, "cells"):  # A law, or a mesh.
            return type(value).__name__
        return getattr(value, "__name__", "a function") if callable(value) else as_text(value)

    if not dataclasses.is_dataclass(goal):
        return "not known" if goal is None else type(goal).__name__
    values = {field.name: getattr(goal, field.name) for field in dataclasses.fields(goal)}
    given = (f"{name}={described(value)}" for name, value in values.items() if value is not None)
    return f"{type(goal).__name__}({', '.join(given)})"


def _picture(
    plot: Callable[..., Any], caption: str, size: tuple[float, float] = _PICTURE_SIZE
) -> Content:
    """Draw a picture as an embedded PNG. One that cannot be drawn becomes a note."""
    if find_spec("matplotlib") is None:
        yield note("A picture is left out here. It needs matplotlib, from the extra jaxuq[plot].")
        return
    png = io.BytesIO()
    try:
        with (
            # The page has no formula, and must not depend on LaTeX being installed.
            import_extra("matplotlib", "plot").rc_context({"text.usetex": False}),
            # A name in a script that the font lacks is still right in the text.
            warnings.catch_warnings(action="ignore", category=UserWarning),
        ):
            figures = import_extra("matplotlib.figure", "plot")
            figure = figures.Figure(size, layout="constrained")
            plot(ax=figure.subplots())
            figure.savefig(png, format="png", dpi=_PICTURE_DPI, metadata={"Software": None})
    except ValueError as error:
        yield note(f"A picture is left out here. {error}")
        return
    yield markup.figure(png.getvalue(), caption)


def _of_first(subject: _Subject) -> str:
    """The end of a caption that says which of several outputs is shown."""
    is_choice = isinstance(subject.result.model, Model) and subject.model.output_count > 1
    return f" Where outputs differ, it shows {subject.outputs[0]}." * is_choice


def _if_cut(shown: int, count: int) -> Content:
    if shown < count:
        yield note(f"These are the first {shown:,} of {count:,}.")


# The pictures of each kind of answer, with their captions. None is a goal's default.
_PICTURES: dict[str, dict[str | None, str]] = {
    "BoundEstimates": {
        None: "The bounds of the mean at each level of membership.",
        "cdf": "The least and the greatest probability that the output is below each value.",
    },
    "FailureBoundEstimates": {
        None: "The least and the greatest probability that the output is below each value."
    },
    "DensityEstimates": {None: "The density of the response at each instant."},
    "DesignEstimates": {None: "The design that was found."},
    "EnvelopeEstimates": {None: "The least and greatest value at each position."},
    "FailureEstimates": {None: "The limit state and the runs, in a slice through the inputs."},
    "LifetimeEstimates": {None: "The probability of surviving until each instant."},
    "LossEstimates": {"worst_at": "Where the worst loss lies."},
    "MomentEstimates": {"distribution": "The density of the output."},
    "QuantileEstimates": {None: "The density of the output, and its quantiles."},
}
_MAPS = {
    "mean": "The mean at each cell.",
    "std": "The standard deviation at each cell.",
    "leading": "The input that drives each cell most, by its total Sobol index.",
}
_SECTIONS: dict[str, Callable[[_Subject], Content]] = {
    "Can it be trusted?": _trust,
    "The answer in full": _answer,
    "What the measurements tell": _measurements,
    "Inputs": _inputs,
    "Convergence": _convergence,
    "What drives the answer": _drivers,
    "Validation": _checks,
    "Failed runs": _failures,
    "Runs": _runs,
    "Versions and settings": _provenance,
}
