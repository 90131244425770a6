"""`uq.fit`: reads the options, then runs one compiled search per output."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxuq.checks import (
    Numbers,
    array_module,
    as_count,
    as_floats,
    as_generator,
    column_names,
    is_concrete,
    require_choice,
    require_x64,
)
from jaxuq.inputs.joint import Inputs, require_inputs
from jaxuq.surrogate import training
from jaxuq.surrogate.hyperparameters import Family, fit_posterior
from jaxuq.surrogate.kernels import KERNELS
from jaxuq.surrogate.metric import Warp
from jaxuq.surrogate.model import Model, Output, Scaling, map_first_axis, require_model
from jaxuq.surrogate.padding import MAX_RUNS, pad_rows, padded_size
from jaxuq.surrogate.posterior import Runs
from jaxuq.surrogate.resolution import LEAST_PANELS, panels_needed
from jaxuq.surrogate.threads import lapack_threads_for
from jaxuq.surrogate.trends import DEGREES, Trend
from jaxuq.surrogate.warping import propose_warps

MAX_STARTS = 32


def fit(
    x: ArrayLike,
    y: ArrayLike,
    *,
    inputs: Inputs | None = None,
    kernel: str = "squared_exponential",
    trend: str = "constant",
    noise: ArrayLike | Literal["fit"] | None = None,
    length_scale: ArrayLike | Mapping[str, float] | None = None,
    process_std: ArrayLike | None = None,
    starts: int | None = None,
    warm_start: Model | None = None,
    seed: int = 0,
    capacity: int = 0,
) -> Model:
    """Fit a Kriging model by restricted maximum likelihood, with weak priors.

    Args:
        x: the points, `(n, d)`.
        y: the outputs, `(n,)`, or `(n, k)` for k outputs with hyperparameters of their own.
        inputs: names the columns, and lets the fit warp skewed and heavy-tailed inputs.
        kernel: "squared_exponential", "matern32" or "matern52", as a product over the inputs.
        trend: "zero", "constant", "linear" or "quadratic".
        noise: None for exact data, "fit", or the noise's standard deviation: one number, one
            per run, or an array that broadcasts to the shape of `y`.
        length_scale: fixes all the length scales, or some by name, in the inputs' units.
        process_std: fixes the prior standard deviation, in the output's units.
        starts: how many searches to run. By default more for few runs, where they are cheap.
        warm_start: an earlier model with the same options; the first search starts from it.
        seed: for the starting points.
        capacity: pad for at least this many runs, so that growing to it compiles nothing.
    """
    require_x64()
    require_choice(kernel, KERNELS, "kernel")
    require_choice(trend, DEGREES, "trend")
    if inputs is not None:
        require_inputs(inputs)
    names = inputs.names if inputs is not None else column_names(x)
    points, values = training.read_runs(x, y, names)
    noise_std = read_noise(noise, values.shape)
    fits_noise = isinstance(noise, str)
    if is_concrete(points, values, noise_std):
        exact = np.full(len(points), not fits_noise) if noise_std is None else ~noise_std.any(1)
        keep = training.distinct_rows(np.asarray(points), np.asarray(values), exact)
        points, values = points[keep], values[keep]
        noise_std = None if noise_std is None else noise_std[keep]
        training.warn_if_degenerate(np.asarray(points), np.asarray(values), names)

    (count, dim), outputs = points.shape, values.shape[1]
    size = padded_size(max(count, as_count(capacity, "capacity", 0, MAX_RUNS)))
    length, free = _read_length_scale(length_scale, dim, names)
    x_scaling, warp = _input_scaling(points, inputs, free)
    centre = training.middle(values) * (trend != "zero")
    y_scaling = training.scaling_of(values, centre)
    t = x_scaling.standardise(points)
    runs = Runs(
        pad_rows(t, size, mode="edge"),
        pad_rows(y_scaling.standardise(values), size).T,
        np.arange(size) < count,
    )
    variance = noise_variance = None
    if process_std is not None:
        variance = (_positive(process_std, (outputs,), "process_std") / y_scaling.scale) ** 2
    if noise_std is not None:
        noise_variance = pad_rows((noise_std / y_scaling.scale[None]) ** 2, size).T
    family = Family(
        KERNELS[kernel],
        _read_trend(trend, t),
        length / x_scaling.scale,
        free if free.any() else None,  # type: ignore[arg-type]
        warp,
        variance,
        noise_variance,
        fits_noise,
    )
    offsets, starts = _starting_points(family, outputs, count, starts, warm_start, seed)
    with lapack_threads_for(size):
        fitted = _fit_outputs(family, runs, x_scaling, y_scaling, offsets, starts)
        stacked, optimum = jax.block_until_ready(fitted)
    warped = (False,) * dim if warp is None else tuple(np.asarray(warp.active).tolist())
    if not is_concrete(stacked):
        return Model(stacked, optimum, names, warped, LEAST_PANELS)
    if not np.isfinite(stacked.posterior.weights).all():
        raise ValueError("The fit is not finite. Check the scales of the fixed hyperparameters.")
    return Model(stacked, optimum, names, warped, panels_needed(stacked.posterior))


@jax.jit
def _fit_outputs(
    family: Family,
    runs: Runs,
    x: Scaling,
    y: Scaling,
    offsets: Float[Array, "k starts free"],
    starts: Array,
) -> tuple[Output, Float[Array, "k free"]]:
    """The leading axis of `runs.y`, `y`, `offsets` and the two variances counts the outputs."""

    def fit_one(
        values: Array, y: Scaling, offsets: Array, variance: Array | None, noise: Array | None
    ) -> tuple[Output, Array]:
        own = dataclasses.replace(family, variance=variance, noise_variance=noise)
        posterior, optimum = fit_posterior(own, Runs(runs.t, values, runs.real), offsets, starts)
        return Output(posterior, x, y), optimum

    return map_first_axis(fit_one, runs.y, y, offsets, family.variance, family.noise_variance)


def _positive(value: Any, shape: tuple[int, ...], name: str, zero: bool = False) -> Any:
    numbers = as_floats(value, name)
    try:
        numbers = array_module(numbers).broadcast_to(numbers, shape)
    except ValueError:
        raise ValueError(f"{name} must be one number or {shape}; got {numbers.shape}.") from None
    if is_concrete(numbers) and not np.all(
        (numbers >= 0 if zero else numbers > 0) & (numbers < np.inf)
    ):
        raise ValueError(f"{name} must be finite and {'not negative' if zero else 'positive'}.")
    return numbers


def read_noise(noise: Any, shape: tuple[int, ...]) -> Any:
    """The known standard deviations, shaped like the outputs; None if exact or fitted."""
    if isinstance(noise, str | bool):
        require_choice(noise, ["fit"], "noise, if not None or a standard deviation,")
        return None
    if noise is None:
        return None
    std = as_floats(noise, "noise")
    std = _positive(std[:, None] if std.shape == shape[:1] else std, shape, "noise", zero=True)
    return None if is_concrete(std) and not std.any() else std


def _read_length_scale(
    given: Any, dim: int, names: Sequence[str] | None
) -> tuple[Float[Numbers, " d"], Bool[np.ndarray, " d"]]:
    """The fixed length scales, with ones for the others, and which are free."""
    free = np.full(dim, given is None)
    if isinstance(given, Mapping):
        if names is None:
            raise ValueError("length_scale is given by name, so pass inputs= too.")
        for name in given:
            require_choice(name, names, "A name in length_scale")
        free = np.array([name not in given for name in names])
        given = [given.get(name, 1.0) for name in names]
    return _positive(1.0 if given is None else given, (dim,), "length_scale"), free


def _input_scaling(
    points: Float[Numbers, "n d"], inputs: Inputs | None, free: Bool[np.ndarray, " d"]
) -> tuple[Scaling, Warp | None]:
    """Standardise the inputs. One with a fixed length scale is never warped."""
    centre = training.middle(points)
    if inputs is None:
        return training.scaling_of(points, centre), None
    active, median, origin, softness = propose_warps(inputs)
    active = active & free
    if not active.any():
        return training.scaling_of(points, centre), None
    xp = array_module(points)
    scaling = training.scaling_of(points, xp.where(active, median, centre))
    # A heavy tail inflates the spread, which the warp is about to take back.
    typical = 1.5 * xp.median(xp.abs(points - median[None]), axis=0)
    scale = xp.where(active & (typical > 0), typical, scaling.scale)
    origin, softness = (
        xp.where(active, (origin - median) / scale, 0),
        xp.where(active, softness / scale, 1),
    )
    return Scaling(scaling.centre, scale), Warp(active, origin, softness)


def _read_trend(name: str, t: Float[Numbers, "n d"]) -> Trend:
    (count, dim), terms = t.shape, Trend.size_of(name, t.shape[1])
    if terms > 1 and count <= terms:
        raise ValueError(
            f"A {name} trend in {dim} inputs has {terms} terms, so it needs more than {terms} "
            f"distinct runs; got {count}. Add runs or choose a lower trend."
        )
    trend = Trend.named(name, dim)
    if terms > 1 and is_concrete(t):
        basis = np.stack([np.prod(t**powers, axis=1) for powers in np.asarray(trend.powers)])
        if np.linalg.matrix_rank(basis, rtol=1e-10) < terms:
            raise ValueError(
                f"These runs cannot determine a {name} trend: an input takes too few values, or "
                "some move together. Add runs or choose a lower trend."
            )
    return trend


def _starting_points(
    family: Family, outputs: int, count: int, starts: int | None, warm: Model | None, seed: int
) -> tuple[Float[Numbers, "k starts free"], int]:
    """Offsets from the prior's centre: none, then shorter length scales, then random ones."""
    free = family.free_count
    if not free and (starts is not None or warm is not None):
        raise ValueError("Every hyperparameter is fixed, so starts and warm_start have no use.")
    offsets: Any = as_generator(seed).normal(-0.5, 1.0, (outputs, MAX_STARTS, free))
    offsets[:, 0], offsets[:, 1] = 0, -1.5
    if warm is not None:
        require_model(warm)
        if warm.optimum.shape != (outputs, free):
            raise ValueError("warm_start must have the same inputs, outputs and options.")
        xp = array_module(warm.optimum)
        offsets = xp.concatenate([xp.asarray(warm.optimum)[:, None], offsets[:, :-1]], axis=1)
    if starts is None:
        starts = 4 if count <= 64 or family.fits_noise else 1
    return offsets, as_count(starts, "starts", most=MAX_STARTS)
