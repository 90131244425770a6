"""Checks a user's runs, matches their labels, and merges their repeats.

This is the one way in for data: from `uq.fit`, `uq.log_likelihood` and a study. Checks that need
the values are skipped for traced arrays.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxuq.checks import Numbers, is_concrete
from jaxuq.fitting import training
from jaxuq.fitting.gradients import Slopes, read_slopes
from jaxuq.gp.links import Logarithm
from jaxuq.inputs.joint import Inputs, require_inputs
from jaxuq.inputs.levels import Labels
from jaxuq.labelled import Names, by_name, by_output, by_row, is_series, names_in, output_names_in
from jaxuq.model.fidelity import read_fidelity, traced_fidelity


class Known(NamedTuple):
    """What an earlier fit says of the runs. With `levels`, their fidelity may be traced."""

    names: Names | None = None
    labels: Labels | None = None
    output_names: Names | None = None
    levels: int | None = None


class Observations(NamedTuple):
    """Distinct runs in the user's units. `noise_std` is None if they are exact, or `fits_noise`."""

    points: Float[Numbers, "n d"]
    values: Float[Numbers, "n k"]
    level: Int[Numbers, " n"]
    level_count: int
    noise_std: Float[Numbers, "n k"] | None
    fits_noise: bool
    slopes: Slopes | None
    inputs: Inputs | None
    names: Names | None
    labels: Labels | None
    output_names: Names | None


def read_observations(
    x: Any,
    y: Any,
    inputs: Inputs | None,
    *,
    fidelity: Any = None,
    noise: Any = None,
    gradients: Any = None,
    gradient_noise: Any = None,
    members: int = 1,
    takes_logarithm: bool = False,
    known: Known | None = None,
) -> Observations:
    """The arguments are those of `uq.fit`, but for the last three.

    Args:
        members: the most posteriors that an output will have, for the limit on memory.
        takes_logarithm: whether the outputs must be positive.
    """
    known = known or Known()
    names, labels = names_and_labels(x, inputs, known)
    points = training.read_points(x, inputs, names, labels)
    output_names = known.output_names or output_names_in(y, len(points))
    noise = by_label(noise, output_names, "noise")
    gradient_noise = by_label(gradient_noise, names, "gradient_noise")
    _, y, fidelity, noise, gradients, gradient_noise = by_row(
        len(points),
        x=x,
        y=y,
        fidelity=fidelity,
        noise=noise,
        gradients=gradients,
        gradient_noise=gradient_noise,
    )
    y = by_output(y, output_names, len(points), gradients if known.output_names else None)
    values = training.read_outputs(y, points, members)
    level, level_count = _read_levels(fidelity, len(points), known.levels)
    noise = training.noise_for(inputs, noise)
    is_plain = level_count == 1 and gradients is None and is_concrete(points, values)
    if inputs is not None and inputs.scatter is not None and not is_plain:
        raise ValueError("uq.scatter needs one fidelity level, no gradients and a fit outside jit.")
    noise_std = training.read_noise(by_name(noise, output_names, "noise"), values.shape)
    fits_noise = isinstance(noise, str)
    if takes_logarithm:
        Logarithm().require_in_range(values.min(axis=1))
    keep = np.arange(len(points))
    can_compare = is_concrete(points, values, noise_std, level)
    if can_compare:
        exact = np.full(len(points), not fits_noise) if noise_std is None else ~noise_std.any(1)
        keep = training.distinct_rows(points, values, exact, level)
    slopes = None
    if gradients is not None:
        if gradient_noise is None and (fits_noise or noise_std is not None):
            gradient_noise = "fit"
        runs = points, values, level
        slopes = read_slopes(gradients, gradient_noise, runs, keep, names, labels, members)
    elif gradient_noise is not None:
        raise ValueError("gradient_noise has no use without gradients.")
    if can_compare:
        points = points[keep]
        values = values[keep]
        level = level[keep]
        noise_std = None if noise_std is None else noise_std[keep]
        training.warn_if_degenerate(points, values, inputs or names, slopes is not None)
    return Observations(
        points,
        values,
        level,
        level_count,
        noise_std,
        fits_noise,
        slopes,
        inputs,
        names,
        labels,
        output_names,
    )


def by_label(option: Any, names: Sequence[str] | None, argument: str) -> Any:
    """An option that has one value for each of `names`, as a row. Others stay as they are."""
    is_by_name = is_series(option) and any(name in option.index for name in names or ())
    if isinstance(option, Mapping) and all(np.ndim(value) == 0 for value in option.values()):
        is_by_name = True
    return by_name(option, names, argument, is_one_row=True) if is_by_name else option


def names_and_labels(
    x: Any, inputs: Inputs | None, known: Known
) -> tuple[Names | None, Labels | None]:
    if inputs is None:
        return known.names or names_in(x), known.labels
    require_inputs(inputs)
    if known.names not in (None, inputs.names):
        raise ValueError(
            f"The hyperparameters are of the inputs {known.names}, in that order, but inputs has "
            f"{inputs.names}."
        )
    return inputs.names, inputs.labels


def _read_levels(fidelity: Any, runs: int, known: int | None) -> tuple[Int[Numbers, " n"], int]:
    """Each run's level, and how many there are."""
    if known is not None and not is_concrete(fidelity):
        return traced_fidelity(fidelity, runs), known
    level = read_fidelity(0 if fidelity is None else fidelity, runs)
    return level, int(level.max()) + 1
