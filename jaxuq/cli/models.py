"""The commands that work on runs or a model that you already have: analyze and score."""

import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxuq import criteria
from jaxuq.checks import JaxuqWarning, as_count, list_rows
from jaxuq.cli.columns import MAX_ROWS, Choice, Columns, assign
from jaxuq.cli.report import Report
from jaxuq.cli.runs import TableRuns, list_lines, source_notes
from jaxuq.cli.slopes import slope_columns
from jaxuq.cli.study_file import StudyFile
from jaxuq.cli.subsets import most_runs, rows_to_fit, validate_on
from jaxuq.display import printable
from jaxuq.distributions.families import uniform
from jaxuq.files.models import load, save
from jaxuq.files.tables import Table, as_csv
from jaxuq.fitting.fit import MEMBERS, fit
from jaxuq.fitting.gradients import within_limit
from jaxuq.inputs.joint import Inputs, require_kinds
from jaxuq.integrals.intervals import moment_intervals
from jaxuq.learning.blocks import Devices
from jaxuq.learning.pools import open_pool
from jaxuq.learning.scoring import score as score_points
from jaxuq.learning.selection import select
from jaxuq.model.model import Model, rows_of
from jaxuq.model.validation import TableWarning
from jaxuq.sensitivity.intervals import sobol_intervals

# The choices of --criterion. The first two seek a boundary, and the rest an extreme.
CRITERIA = ("U", "EFF", "EI", "LogEI", "AEI")
# The keys of a study file that also apply to runs made elsewhere.
_FIT_OPTIONS = ("kernel", "trend", "noise", "gradient_noise", "seed")


def analyze(arguments: Namespace) -> Report:
    file = StudyFile.read(arguments.study) if arguments.study else None
    if file:
        require_kinds(file.inputs, "jaxuq analyze")
    table, columns, runs = _read_runs(arguments, file)
    notes = [*source_notes(table), *columns.notes(), *runs.notes()]
    if not file:
        notes.append("With no --study, each input is taken as uniform over its range in the table.")
    inputs = file.inputs if file else _over_their_ranges(list(columns.inputs), runs.x)
    options = {k: v for k, v in (file.options if file else {}).items() if k in _FIT_OPTIONS}
    options |= {"noise": "fit"} if arguments.noisy else {}
    x = runs.x[runs.worked]
    y = runs.y[runs.worked]
    level = runs.levels[runs.worked]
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
    fidelity = None if runs.fidelity is None else level[fitted]
    gradients = runs.gradients_of(np.flatnonzero(runs.worked)[fitted])
    if gradients is None:
        options.pop("gradient_noise", None)
    else:
        options["gradients"] = within_limit(gradients, MEMBERS["ensemble"])
    model = fit(
        x[fitted], y[fitted], inputs=inputs, fidelity=fidelity, method="ensemble", **options
    )
    if arguments.save:
        save(model, arguments.save)
    analyses = {}
    for name, single, values in zip(columns.outputs, model.outputs(), y.T, strict=True):
        held_out = validate_on(single, x[rest], values[rest], level[rest]) if rest.any() else None
        analyses[name] = _analysis(single, inputs, x, runs.lines[runs.worked]) | {
            "held_out": held_out
        }
    lines = [line for name, analysis in analyses.items() for line in _describe(name, analysis)]
    data = {
        "runs": len(x),
        "fitted_runs": int(fitted.sum()),
        "failed_lines": runs.failed_lines,
        "sheet": table.sheet,
        "columns": columns._asdict(),
        "outputs": analyses,
    }
    return Report("\n".join([f"{len(x)} runs.", *notes, *lines]), data)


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
    """`x` and `lines` are those of the table's successful runs."""
    with warnings.catch_warnings(action="ignore", category=JaxuqWarning):  # The report lists them.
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
    for input_name, indices in analysis["sobol"].items():
        yield (
            f"Sobol indices of {printable(input_name)}: "
            f"first {indices['first']}, total {indices['total']}"
        )


def score(arguments: Namespace) -> Report:
    model = load(arguments.model)
    count = as_count(arguments.count, "--count")
    if not isinstance(model, Model):
        raise ValueError(f"{arguments.model} is a model of curves, which has no single score.")
    if model.output_count > 1 and arguments.output is None:
        raise ValueError(f"The model has {model.output_count} outputs. Pick one with --output.")
    model = model.output(arguments.output or 0)
    criterion = _criterion(arguments)
    if arguments.pool.suffix.lower() == ".npy":
        source = open_pool(arguments.pool, model, Devices())
        # Counted from 1, as a table's columns are. Scripts read these headings.
        names = model.names or [f"x{k + 1}" for k in range(model.dim)]
        places = select(model, arguments.pool, criterion, min(count, source.size))
        x = np.vstack([source.point(index) for index in places])
        label = "index"
    else:
        table = Table(arguments.pool, model.names or (), arguments.decimal, sheet=arguments.sheet)
        names = model.names or table.columns
        label = "line"
        x = np.empty((0, model.dim))
        places = np.empty(0, int)
        if len(names) != model.dim:
            raise ValueError(f"{arguments.pool} has {len(names)} columns, for {model.dim} inputs.")
        for values, lines in table.blocks(names, len(names), model.labels):
            x = np.vstack([x, values])
            places = np.append(places, lines)
            best = select(model, x, criterion, min(count, len(x)))
            x = x[best]
            places = places[best]
    labels = model.labels or [None] * model.dim
    points = [
        [known[int(v)] if known else v for known, v in zip(labels, row, strict=True)]
        for row in x.tolist()
    ]
    rows = list(
        zip(places.tolist(), points, score_points(model, x, criterion).tolist(), strict=True)
    )
    text = as_csv(
        [label, *names, arguments.criterion], ([place, *x, value] for place, x, value in rows)
    )
    best = [
        {label: place, "x": dict(zip(names, x, strict=True)), "score": value}
        for place, x, value in rows
    ]
    return Report(text.rstrip("\n"), {"criterion": arguments.criterion, "best": best})


def _criterion(arguments: Namespace) -> Any:
    make = getattr(criteria, arguments.criterion)
    seeks_boundary = arguments.criterion in CRITERIA[:2]
    if arguments.maximise if seeks_boundary else arguments.threshold is not None:
        unused = "--maximise" if seeks_boundary else "--threshold"
        raise ValueError(f"{unused} has no use with --criterion {arguments.criterion}.")
    return make(arguments.threshold or 0.0) if seeks_boundary else make(maximise=arguments.maximise)
