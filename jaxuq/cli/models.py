"""The commands that work on runs or a model that you already have: analyze and score."""

import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxuq import criteria
from jaxuq.checks import JaxuqWarning, as_count
from jaxuq.cli.report import Report
from jaxuq.cli.runs import FIDELITY, Runs
from jaxuq.cli.study_file import StudyFile
from jaxuq.display import printable
from jaxuq.files.models import load, save
from jaxuq.files.tables import Table, as_csv
from jaxuq.inputs.families import uniform
from jaxuq.inputs.joint import Inputs, require_kinds
from jaxuq.integrals.intervals import moment_intervals, sobol_intervals
from jaxuq.learning.pools import open_pool
from jaxuq.learning.scoring import score as score_points
from jaxuq.learning.selection import select
from jaxuq.surrogate.fitting import fit
from jaxuq.surrogate.model import Model

CRITERIA = ("U", "EFF", "EI", "LogEI", "AEI")


def analyze(arguments: Namespace) -> Report:
    file = StudyFile.read(arguments.study) if arguments.study else None
    if file:
        require_kinds(file.inputs, "jaxuq analyze")
    outputs = arguments.output or (file and file.outputs) or []
    table = Table(arguments.table, [*(file.inputs if file else []), *outputs], arguments.decimal)
    taken = {table.column_of(name) for name in (*(file.inputs if file else []), *outputs, FIDELITY)}
    others = [name for name in table.columns if name not in taken]
    if not outputs and (not others or (file and len(others) > 1)):
        raise ValueError(f"{arguments.table}: say which of {others} is the output, with --output.")
    outputs = outputs or [others.pop()]
    runs = Runs.read(table, file.inputs.names if file else others, outputs)
    notes, good = runs.notes(), runs.worked
    if not good.any():
        raise ValueError(f"{arguments.table}: no row has a value for all of {outputs}.")
    if not file:
        notes.append("With no --study, each input is taken as uniform over its range in the table.")
    inputs = file.inputs if file else _over_their_ranges(others, runs.x)
    options = (
        {k: v for k, v in file.options.items() if k in ("kernel", "trend", "noise", "seed")}
        if file
        else {}
    )
    options |= {"noise": "fit"} if arguments.noisy else {}
    fidelity = None if runs.fidelity is None else runs.fidelity[good]
    model = fit(
        runs.x[good], runs.y[good], inputs=inputs, fidelity=fidelity, method="ensemble", **options
    )
    if arguments.save:
        save(model, arguments.save)
    found = {
        name: _analysis(own, inputs) for name, own in zip(outputs, model.outputs(), strict=True)
    }
    lines = [line for name, own in found.items() for line in _describe(name, own)]
    data = {"runs": int(good.sum()), "failed_lines": runs.failed_lines, "outputs": found}
    return Report("\n".join([f"{good.sum()} runs.", *notes, *lines]), data)


def _over_their_ranges(names: Sequence[str], x: np.ndarray) -> Inputs:
    if fixed := [name for name, column in zip(names, x.T, strict=True) if np.ptp(column) == 0]:
        raise ValueError(f"{fixed} never vary in the table. Remove them, or give --study.")
    return Inputs({name: uniform(c.min(), c.max()) for name, c in zip(names, x.T, strict=True)})


def _analysis(model: Model, inputs: Inputs) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore", category=JaxuqWarning):  # The report lists them.
        validation = model.validate()
    moments, indices = moment_intervals(model, inputs), sobol_intervals(model, inputs)
    shares = {
        name: {"first": indices.first[i], "total": indices.total[i]}
        for i, name in enumerate(indices.names)
    }
    return {
        "validation": validation,
        "mean": moments.mean,
        "variance": moments.variance,
        "sobol": shares,
    }


def _describe(name: str, found: dict[str, Any]) -> Iterator[str]:
    yield from (
        f"\n{printable(name)}",
        str(found["validation"]),
        f"mean {found['mean']}",
        f"variance {found['variance']}",
    )
    for own, shares in found["sobol"].items():
        yield f"Sobol indices of {printable(own)}: first {shares['first']}, total {shares['total']}"


def score(arguments: Namespace) -> Report:
    model, count = load(arguments.model), as_count(arguments.count, "--count")
    if not isinstance(model, Model):
        raise ValueError(f"{arguments.model} is a model of curves, which has no single score.")
    if model.output_count > 1 and arguments.output is None:
        raise ValueError(f"The model has {model.output_count} outputs. Pick one with --output.")
    model, criterion = model.output(arguments.output or 0), _criterion(arguments)
    if arguments.pool.suffix.lower() == ".npy":
        source, names = (
            open_pool(arguments.pool, model),
            model.names or [f"x{k + 1}" for k in range(model.dim)],
        )
        places = select(model, arguments.pool, criterion, min(count, source.size))
        x, label = np.vstack([source.point(index) for index in places]), "index"
    else:
        table = Table(arguments.pool, model.names or (), arguments.decimal)
        names, label = model.names or table.columns, "line"
        x, places = np.empty((0, model.dim)), np.empty(0, int)
        if len(names) != model.dim:
            raise ValueError(f"{arguments.pool} has {len(names)} columns, for {model.dim} inputs.")
        for values, lines in table.blocks(names, len(names)):
            x, places = np.vstack([x, values]), np.append(places, lines)
            best = select(model, x, criterion, min(count, len(x)))
            x, places = x[best], places[best]
    rows = list(
        zip(places.tolist(), x.tolist(), score_points(model, x, criterion).tolist(), strict=True)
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
    make, seeks_boundary = (
        getattr(criteria, arguments.criterion),
        arguments.criterion in CRITERIA[:2],
    )
    if arguments.maximise if seeks_boundary else arguments.threshold is not None:
        unused = "--maximise" if seeks_boundary else "--threshold"
        raise ValueError(f"{unused} has no use with --criterion {arguments.criterion}.")
    return make(arguments.threshold or 0.0) if seeks_boundary else make(maximise=arguments.maximise)
