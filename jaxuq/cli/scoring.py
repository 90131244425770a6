"""`jaxuq score`: the best candidates of a pool, by a saved model."""

from argparse import Namespace
from typing import Any

import numpy as np

from jaxuq import criteria
from jaxuq.checks import as_count
from jaxuq.cli.reply import Reply
from jaxuq.files.models import load
from jaxuq.files.tables import Table, as_csv
from jaxuq.model.model import Model
from jaxuq.scoring.blocks import Devices
from jaxuq.scoring.pools import open_pool
from jaxuq.scoring.scoring import score as score_points
from jaxuq.scoring.selection import select

# The choices of --criterion. The first two seek a boundary, and the rest an extreme.
CRITERIA = ("U", "EFF", "EI", "LogEI", "AEI")


def score(arguments: Namespace) -> Reply:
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
    return Reply(text.rstrip("\n"), {"criterion": arguments.criterion, "best": best})


def _criterion(arguments: Namespace) -> Any:
    make = getattr(criteria, arguments.criterion)
    seeks_boundary = arguments.criterion in CRITERIA[:2]
    if arguments.maximise if seeks_boundary else arguments.threshold is not None:
        unused = "--maximise" if seeks_boundary else "--threshold"
        raise ValueError(f"{unused} has no use with --criterion {arguments.criterion}.")
    return make(arguments.threshold or 0.0) if seeks_boundary else make(maximise=arguments.maximise)
