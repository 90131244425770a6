"""Checks the runs and the options that a fit is given, and turns them into a `Setup`.

This is the one way in for data, from `uq.fit` and from a study. Checks that need the values are
skipped for traced arrays.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxuq.checks import Numbers, array_module, as_count, as_floats, is_concrete, require_choice
from jaxuq.fitting import training
from jaxuq.fitting.gradients import read_slopes
from jaxuq.fitting.hyperparameters import HyperparameterSpace
from jaxuq.fitting.scaling import input_scaling, keeping_codes
from jaxuq.fitting.setups import Setup, through
from jaxuq.gp.kernels import SquaredExponential
from jaxuq.gp.links import Logarithm
from jaxuq.gp.padding import MAX_RUNS
from jaxuq.gp.trends import Trend
from jaxuq.inputs.joint import Inputs, require_inputs
from jaxuq.labelled import by_name, by_output, by_row, is_series, names_in, output_names_in
from jaxuq.model.fidelity import read_fidelity


def set_up(
    x: Any,
    y: Any,
    inputs: Inputs | None,
    *,
    fidelity: Any = None,
    rho: Any = None,
    noise: Any = None,
    length_scale: Any = None,
    process_std: Any = None,
    capacity: int = 0,
    centred: bool = True,
    members: int = 1,
    takes_logarithm: bool = False,
    gradients: Any = None,
    gradient_noise: Any = None,
) -> Setup:
    """The arguments are those of `uq.fit`, but for three.

    Args:
        centred: whether the outputs' mean is taken off, which a zero trend must not do.
        members: the most posteriors that an output will have, for the limit on memory.
        takes_logarithm: whether the logarithm of the outputs is modelled.
    """
    if inputs is not None:
        require_inputs(inputs)
    names = inputs.names if inputs is not None else names_in(x)
    labels = None if inputs is None else inputs.labels
    points = training.read_points(x, inputs, names)
    output_names = output_names_in(y, len(points))
    noise = _by_label(noise, output_names, "noise")
    process_std = _by_label(process_std, output_names, "process_std")
    gradient_noise = _by_label(gradient_noise, names, "gradient_noise")
    _, y, fidelity, noise, gradients, gradient_noise = by_row(
        len(points),
        x=x,
        y=y,
        fidelity=fidelity,
        noise=noise,
        gradients=gradients,
        gradient_noise=gradient_noise,
    )
    y = by_output(y, output_names, len(points))
    values = training.read_outputs(y, points, members)
    level = read_fidelity(0 if fidelity is None else fidelity, len(points))
    noise = training.noise_for(inputs, noise)
    is_plain = not level.any() and gradients is None and is_concrete(points, values)
    if inputs is not None and inputs.scatter is not None and not is_plain:
        raise ValueError("uq.scatter needs one fidelity level, no gradients and a fit outside jit.")
    noise_std = training.read_noise(by_name(noise, output_names, "noise"), values.shape)
    fits_noise = isinstance(noise, str)
    if takes_logarithm:
        Logarithm().require_in_range(values.min(axis=1))
    keep = np.arange(len(points))
    if is_concrete(points, values, noise_std):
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
    if is_concrete(points, values, noise_std):
        points = points[keep]
        values = values[keep]
        level = level[keep]
        noise_std = None if noise_std is None else noise_std[keep]
        training.warn_if_degenerate(points, values, inputs or names, slopes is not None)

    dim = points.shape[1]
    outputs = values.shape[1]
    links = None
    if takes_logarithm:
        links = (Logarithm(),) * outputs
        values, noise_std, slopes = through(Logarithm(), values, noise_std, slopes)
    capacity = as_count(capacity, "capacity", 0, MAX_RUNS)
    length, free = _read_length_scale(length_scale, dim, names)
    if process_std is not None:
        process_std = training.read_positive(process_std, (outputs,), "process_std")
    rho = _read_rho(rho, level.max(), outputs)
    scaling, warp = input_scaling(points, inputs, free)
    if any(labels or ()):
        scaling = keeping_codes(scaling, np.array(list(map(bool, labels or ()))))
    space = HyperparameterSpace(
        kernel=SquaredExponential(),
        trend=Trend.named("constant", dim),
        length=length / scaling.scale,
        free_length=free if free.any() else None,
        warp=warp,
        variance=None,
        noise_variance=None,
        fits_noise=fits_noise,
    )
    t = scaling.standardise(points)
    setup = Setup([], t, level, inputs, names, values, noise_std, centred, links)
    setup = setup._replace(slopes=slopes, output_names=output_names)
    return setup.with_tasks(space, scaling, capacity, process_std, rho)


def _by_label(option: Any, names: Sequence[str] | None, argument: str) -> Any:
    """An option that has one value for each of `names`, as a row. Others stay as they are."""
    is_by_name = is_series(option) and any(name in option.index for name in names or ())
    if isinstance(option, Mapping) and all(np.ndim(value) == 0 for value in option.values()):
        is_by_name = True
    return by_name(option, names, argument, is_one_row=True) if is_by_name else option


def _read_rho(rho: Any, upper: int, outputs: int) -> Float[Numbers, "levels-1 k"] | None:
    if rho is None:
        return None
    if upper == 0:
        raise ValueError("rho links fidelity levels, but there is only one. Pass fidelity= too.")
    values = as_floats(rho, "rho")
    if values.shape not in ((), (upper,), (upper, outputs)):
        raise ValueError(f"rho must be one number or {upper} of them; got shape {values.shape}.")
    if is_concrete(values) and not np.all(np.isfinite(values) & (values != 0)):
        raise ValueError("rho must be finite and not zero. Leave out a level that is of no use.")
    columns = values.reshape(-1, 1) if values.ndim < 2 else values
    return array_module(values).broadcast_to(columns, (upper, outputs))


def _read_length_scale(
    given: Any, dim: int, names: Sequence[str] | None
) -> tuple[Float[Numbers, " d"], Bool[np.ndarray, " d"]]:
    """The fixed length scales, with ones for the others, and which are free."""
    free = np.full(dim, given is None)
    if is_series(given) and names is not None and names_in(given, is_one_row=True):
        given = dict(given)
    if isinstance(given, Mapping):
        if names is None:
            raise ValueError("length_scale is given by name, so pass inputs= too.")
        for name in given:
            require_choice(name, names, "A name in length_scale")
        free = np.array([name not in given for name in names])
        given = [given.get(name, 1.0) for name in names]
    return training.read_positive(1.0 if given is None else given, (dim,), "length_scale"), free
