"""`jaxuq analyze`: what the runs that you already have can tell."""

import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxuq.checks import JaxuqWarning, as_count, list_rows
from jaxuq.cli.columns import MAX_ROWS, Choice, Columns, assign
from jaxuq.cli.reply import Reply
from jaxuq.cli.runs import TableRuns, list_lines, source_notes
from jaxuq.cli.slopes import slope_columns
from jaxuq.cli.study_file import StudyFile
from jaxuq.cli.subsets import most_runs, rows_to_fit, validate_on
from jaxuq.display import Sheet, printable
from jaxuq.distributions.families import uniform
from jaxuq.files.models import save
from jaxuq.files.tables import Table
from jaxuq.fitting.fitter import METHODS
from jaxuq.fitting.gradients import within_limit
from jaxuq.fitting.partial_runs import fit_with_gaps
from jaxuq.inputs.joint import Inputs, require_kinds
from jaxuq.model.model import Model
from jaxuq.model.remarks import rows_of
from jaxuq.model.validation import TableWarning
from jaxuq.quantities.moment_functions import moment_intervals
from jaxuq.quantities.sobol_intervals import sobol_intervals
from jaxuq.report.page import Source, write_report
from jaxuq.study.history import History
from jaxuq.study.record import Failure
from jaxuq.study.result import Result

# The keys of a study file that also apply to runs made elsewhere.
_FIT_OPTIONS = ("kernel", "trend", "noise", "gradient_noise", "seed")


def analyze(arguments: Namespace) -> Reply:
    file = StudyFile.read(arguments.study) if arguments.study else None
    if file:
        require_kinds(file.inputs, "jaxuq analyze")
    table, columns, runs = _read_runs(arguments, file)
    notes = [*source_notes(table), *columns.notes(), *runs.notes()]
    if np.any(runs.is_usable & ~runs.worked):
        notes.append("The outputs that those lines do have are used.")
    if not file:
        notes.append("With no --study, each input is taken as uniform over its range in the table.")
    inputs = file.inputs if file else _over_their_ranges(list(columns.inputs), runs.x)
    options = {k: v for k, v in (file.options if file else {}).items() if k in _FIT_OPTIONS}
    options |= {"noise": "fit"} if arguments.noisy else {}
    x = runs.x[runs.is_usable]
    y = runs.y[runs.is_usable]
    level = runs.levels[runs.is_usable]
    lines = runs.lines[runs.is_usable]
    most = most_runs(len(columns.outputs))
    if arguments.max_runs is not None:
        most = as_count(arguments.max_runs, "--max-runs", least=2, most=most)
    fitted = rows_to_fit(x, level, most)
    rest = ~fitted
    if rest.any():
        notes.append(
            f"There are over {most:,} runs, so the model is fitted to {fitted.sum():,} well-spread "
            "ones, and checked on the others."
        )
    gradients = runs.gradients_of(np.flatnonzero(runs.is_usable)[fitted])
    if gradients is None:
        options.pop("gradient_noise", None)
    else:
        gradients = within_limit(gradients, METHODS["auto"].members)
    options |= {"method": "auto"}
    model, singles = fit_with_gaps(x[fitted], y[fitted], level[fitted], gradients, inputs, options)
    if len(singles) > 1:
        model = replace(model, output_names=tuple(columns.outputs))
    if arguments.save:
        save(model, arguments.save)
    analyses = {}
    for name, single, values in zip(columns.outputs, singles, y.T, strict=True):
        has_it = np.isfinite(values)
        unseen = rest & has_it
        held_out = None
        if unseen.any():
            held_out = validate_on(single, x[unseen], values[unseen], level[unseen])
        analysis = _analysis(single, inputs, x[has_it], lines[has_it])
        analyses[name] = analysis | {"held_out": held_out}
    if arguments.report:
        _write_page(arguments, model, inputs, runs, analyses, notes, options.get("seed", 0))
    text = [line for name, analysis in analyses.items() for line in _describe(name, analysis)]
    count = int(runs.worked.sum())
    data = {
        "runs": count,
        "fitted_runs": int(fitted.sum()),
        "failed_lines": runs.failed_lines,
        "sheet": table.sheet,
        "columns": columns._asdict(),
        "outputs": analyses,
    }
    return Reply("\n".join([f"{count} runs.", *notes, *text]), data)


def _read_runs(arguments: Namespace, file: StudyFile | None) -> tuple[Table, Columns, TableRuns]:
    names = file.inputs.names if file else ()
    outputs = (file.outputs if file else None) or ()
    choice = Choice(arguments.input or (), arguments.output or (), arguments.ignore or ())
    headings = choice.headings(names, outputs)
    table = Table(
        arguments.table, headings, arguments.decimal, sheet=arguments.sheet, may_lack_header=True
    )
    columns = assign(table, choice, names, outputs)
    sources = list(columns.inputs.values())
    results = list(columns.outputs.values())
    slopes = {
        pair: name for pair, name in slope_columns(table).items() if name in columns.gradients
    }
    try:
        runs = TableRuns.read(
            table,
            sources,
            results,
            columns.fidelity,
            MAX_ROWS,
            slopes,
            file.inputs.labels if file else None,
        )
        if not runs.worked.any():
            raise ValueError(f"{arguments.table}: no row has a value for all of {results}.")
    except ValueError as error:
        # The fault may lie in a column that was never meant to be read.
        hint = f" It was read with the inputs {sources}; see --input, --output and --ignore."
        raise ValueError(f"{error}{hint * columns.inputs_guessed}") from None
    return table, columns, runs


def _over_their_ranges(names: Sequence[str], x: np.ndarray) -> Inputs:
    if fixed := [name for name, column in zip(names, x.T, strict=True) if np.ptp(column) == 0]:
        raise ValueError(f"{fixed} never vary in the table. Leave them out, or give --study.")
    return Inputs({name: uniform(c.min(), c.max()) for name, c in zip(names, x.T, strict=True)})


def _analysis(
    model: Model, inputs: Inputs, x: Float[np.ndarray, "n d"], lines: Int[np.ndarray, " n"]
) -> dict[str, Any]:
    """`x` and `lines` are those of the table's runs that have this output."""
    with warnings.catch_warnings(action="ignore", category=JaxuqWarning):  # The reply lists them.
        validation = model.validate()
    wild_lines = lines[rows_of(model, validation.wild_rows, x)].tolist()
    if wild_lines:
        words = list_rows(validation.wild_rows), list_lines(wild_lines)
        doubts = tuple(doubt.replace(*words) for doubt in validation.doubts)
        validation = replace(validation, doubts=doubts)
    with warnings.catch_warnings(action="ignore", category=TableWarning):
        moments = moment_intervals(model, inputs)
        indices = sobol_intervals(model, inputs)
    by_input = {
        name: {"first": indices.first[i], "total": indices.total[i]}
        for i, name in enumerate(indices.names)
    }
    return {
        "validation": validation,
        "trusted": validation.trusted,
        "wild_lines": wild_lines,
        "mean": moments.mean,
        "variance": moments.variance,
        "sobol": by_input,
    }


def _describe(name: str, analysis: dict[str, Any]) -> Iterator[str]:
    yield f"\n{printable(name)}"
    yield str(analysis["validation"])
    if (rest := analysis["held_out"]) is not None:
        figures = f"RMSE {rest.rmse:.4g}, Q² {rest.q2:.4g}, coverage {rest.coverage:.4g}"
        yield f"on the runs that were not fitted: {figures}"
        yield from rest.doubts
    yield f"mean {analysis['mean']}"
    yield f"variance {analysis['variance']}"
    ranked = sorted(analysis["sobol"].items(), key=lambda item: -item[1]["total"].value)
    rows = [[input_name, indices["first"], indices["total"]] for input_name, indices in ranked]
    yield Sheet("", ["Sobol indices of", "first", "total"], rows).text(most_rows=len(rows))


def _write_page(
    arguments: Namespace,
    model: Model,
    inputs: Inputs,
    runs: TableRuns,
    analyses: dict[str, dict[str, Any]],
    notes: Sequence[str],
    seed: int,
) -> None:
    """As the result of a study that was given every run, and made none."""
    worked = runs.worked
    failures = [
        Failure(x, f"line {line} lacks an output")
        for x, line in zip(runs.x[~worked], runs.failed_lines, strict=True)
    ]
    with warnings.catch_warnings(action="ignore", category=TableWarning):
        answer = moment_intervals(model, inputs)
    result = Result(
        answer=answer,
        calls=0,
        calls_per_level=(0,) * model.level_count,
        cost=0.0,
        converged=False,
        reason="",
        model=model,
        history=History(),
        x=runs.x[worked],
        y=runs.y[worked],
        fidelity=runs.levels[worked],
        failures=tuple(failures),
        crash_probability=np.nan,
        goal=None,
        inputs=inputs,
        seed=seed,
    )
    doubts = [
        f"{name}: " * (len(analyses) > 1) + doubt
        for name, analysis in analyses.items()
        for check in filter(None, (analysis["validation"], analysis["held_out"]))
        for doubt in check.doubts
    ]
    source = Source(runs.lines[worked].tolist(), notes, doubts)
    write_report(result, arguments.report, arguments.table.name, list(analyses), source)
