"""`uq.fit_field`: it reads the runs' fields, reduces them, and fits the leading components."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxuq.checks import (
    JaxuqWarning,
    as_count,
    as_floats,
    list_rows,
    require_choice,
    require_x64,
)
from jaxuq.fitting.fitter import Fitter
from jaxuq.fitting.modes import MOST_MODES, choose_modes
from jaxuq.fitting.observations import Known, names_and_labels
from jaxuq.fitting.training import distinct_rows, read_points
from jaxuq.gp.kernels import Kernel
from jaxuq.inputs.joint import Inputs
from jaxuq.labelled import by_row, names_in
from jaxuq.model.cells import Cells, chunks, require_room
from jaxuq.model.fidelity import read_fidelity
from jaxuq.model.field import FieldModel
from jaxuq.model.reduction import Reduction, Snapshots
from jaxuq.numerics.devices import computed_beside
from jaxuq.numerics.memory_maps import release_compiled_programs
from jaxuq.tracing import host_only


@host_only(instead="a model that you fitted beforehand")
def fit_field(
    x: ArrayLike,
    y: ArrayLike,
    *,
    inputs: Inputs | None = None,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    components: int | None = None,
    fidelity: ArrayLike | None = None,
    method: str = "auto",
    kernel: str | Kernel | None = None,
    trend: str | None = None,
    seed: int = 0,
) -> FieldModel:
    """Fit a model of a whole field: a grid, a mesh's nodes, or any other array of one shape.

    The field's leading principal components each get a Kriging model. What they leave is
    interpolated too, and its error is a part of every variance. The runs must be free of noise.

    Args:
        x: the points, `(n, d)`.
        y: their fields, `(n, *shape)`. Up to 10 million cells, and 250 million values in all.
        inputs: names the columns, and lets the fit warp skewed and heavy-tailed inputs.
        weights: how much each cell counts, such as its area or volume. They have the field's shape,
            or that of its first axes. Use them also to balance components of different units.
        mask: True for each cell to leave out, shaped like `weights`. By default those are the cells
            that are NaN, or masked, in every run. Predictions and maps are NaN there.
        components: how many get hyperparameters of their own, up to 32. By default
            cross-validation chooses.
        fidelity: each run's level, as in `uq.fit`. All levels must have the same cells.
        method: "auto", "ensemble" or "single", as in `uq.fit`.
        kernel, trend, seed: as in `uq.fit`.

    Returns:
        A `FieldModel`, for its `predict` and for `uq.moments`, `uq.sobol` and their intervals.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = np.asarray(inputs.design(20))
        >>> y = np.array([[[a, b], [a + b, a * b]] for a, b in x])
        >>> field = uq.fit_field(x, y, inputs=inputs)
        >>> print(uq.moments(field, inputs).mean.round(2))
        [[1.  0.5]
         [1.5 0.5]]
    """
    require_x64()
    require_choice(method, ("auto", "ensemble", "single"), "method")
    fitter = Fitter.read(method, inputs, kernel, trend, None, seed, may_choose_form=False)
    count = None if components is None else as_count(components, "components", most=MOST_MODES)
    if inputs is not None and inputs.scatter is not None:
        raise ValueError("uq.fit_field needs runs without noise, so it cannot take uq.scatter.")
    points = read_points(x, inputs, *names_and_labels(x, inputs, Known()))
    _, y, fidelity = by_row(len(points), x=x, y=y, fidelity=fidelity)
    levels = read_fidelity(0 if fidelity is None else fidelity, len(points))
    values, cells = _read_fields(y, len(points), weights, mask)
    kept = distinct_rows(points, values, np.ones(len(points), bool), levels)
    snapshots = Snapshots.of(values if len(kept) == len(values) else values[kept], cells)
    names = names_in(x) if inputs is None else None
    places = points[kept] if names is None else dict(zip(names, points[kept].T, strict=True))
    set_up = partial(fitter.set_up, places, fidelity=levels[kept])
    set_up(Reduction.of(snapshots, 1).scores)  # Its warnings hold of the field, and are given once.

    def search() -> FieldModel:
        with warnings.catch_warnings(action="ignore", category=JaxuqWarning):
            if count is None:
                reduction, fit = choose_modes(snapshots, fitter, set_up)
            else:
                reduction = Reduction.of(snapshots, count)
                fit = fitter.fit(set_up(reduction.scores))
            return reduction.model(fitter.model(fit))

    release_compiled_programs()
    return computed_beside(x, search)


def _read_fields(
    y: Any, runs: int, weights: Any, mask: Any
) -> tuple[Float[np.ndarray, "n k"], Cells]:
    """The flat fields, and their cells. An array of floats is not copied."""
    if isinstance(y, list | tuple):
        shapes = [np.shape(field) for field in y]
        if odd := [row for row, shape in enumerate(shapes) if shape != shapes[0]]:
            raise ValueError(
                f"The field in row {odd[0]} of y has shape {shapes[odd[0]]}, but the first has "
                f"{shapes[0]}. Every run must give the same cells."
            )
    elif hasattr(y, "shape"):  # Refuse before a memory-mapped file is read.
        require_room(runs, tuple(y.shape[1:]))
    is_plain = isinstance(y, np.ndarray) and not np.ma.isMaskedArray(y) and y.dtype.kind == "f"
    fields = np.asarray(y if is_plain else as_floats(y, "y"))
    if fields.shape[:1] != (runs,) or fields.size == 0:
        raise ValueError(f"x has {runs} rows, so y must be ({runs}, *shape); got {fields.shape}.")
    shape = fields.shape[1:]
    require_room(runs, shape)
    values = fields.reshape(runs, -1)
    given = np.concatenate([np.isfinite(values[:, part]).sum(0) for part in chunks(len(values.T))])
    cells = Cells.read(shape, weights, (given == 0).reshape(shape) if mask is None else mask)
    if len(faulty := np.flatnonzero((given < runs) & ~cells.is_masked)):
        rows = list_rows(np.flatnonzero(~np.isfinite(values[:, faulty[0]])))
        cell = tuple(map(int, np.unravel_index(faulty[0], shape)))
        raise ValueError(
            f"y has NaN or inf at cell {cell}, in {rows}. Remove those runs, or leave such cells "
            "out with mask=."
        )
    return values, cells
