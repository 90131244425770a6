"""Checks the options that a search is given, and turns them and its runs into a `Setup`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxuq.checks import (
    Numbers,
    array_module,
    as_count,
    as_floats,
    as_positive,
    is_concrete,
    require_choice,
)
from jaxuq.fitting.hyperparameters import HyperparameterSpace
from jaxuq.fitting.observations import by_label, read_observations
from jaxuq.fitting.scaling import input_scaling, keeping_codes
from jaxuq.fitting.setups import Setup, through
from jaxuq.gp.kernels import Kernel
from jaxuq.gp.links import Logarithm
from jaxuq.gp.padding import MAX_RUNS
from jaxuq.gp.trends import Trend
from jaxuq.inputs.joint import Inputs
from jaxuq.labelled import is_series, names_in


def set_up(
    x: Any,
    y: Any,
    inputs: Inputs | None,
    *,
    kernel: str | Kernel | None = None,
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
    runs = read_observations(
        x,
        y,
        inputs,
        fidelity=fidelity,
        noise=noise,
        gradients=gradients,
        gradient_noise=gradient_noise,
        members=members,
        takes_logarithm=takes_logarithm,
    )
    dim = runs.points.shape[1]
    outputs = runs.values.shape[1]
    links = None
    if takes_logarithm:
        links = (Logarithm(),) * outputs
        values, noise_std, slopes = through(Logarithm(), runs.values, runs.noise_std, runs.slopes)
        runs = runs._replace(values=values, noise_std=noise_std, slopes=slopes)
    capacity = as_count(capacity, "capacity", 0, MAX_RUNS)
    length, free = _read_length_scale(length_scale, dim, runs.names)
    if process_std is not None:
        by_output = by_label(process_std, runs.output_names, "process_std")
        process_std = as_positive(by_output, (outputs,), "process_std")
    rho = _read_rho(rho, runs.level_count - 1, outputs)
    scaling, warp = input_scaling(runs.points, inputs, free)
    if any(runs.labels or ()):
        scaling = keeping_codes(scaling, np.array(list(map(bool, runs.labels or ()))))
    space = replace(
        HyperparameterSpace.plain(length / scaling.scale, Trend.named("constant", dim)),
        free_length=free if free.any() else None,
        warp=warp,
        fits_noise=runs.fits_noise,
    )
    if isinstance(kernel, Kernel):  # Its fields are among the free hyperparameters.
        space = replace(space, kernel=kernel)
    setup = Setup.of(runs, scaling.standardise(runs.points), centred)._replace(links=links)
    return setup.with_tasks(space, scaling, capacity, process_std, rho)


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
    return as_positive(1.0 if given is None else given, (dim,), "length_scale"), free
