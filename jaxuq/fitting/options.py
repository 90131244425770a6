"""Reads the options of `uq.fit` into one task per output."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxuq.checks import (
    Numbers,
    array_module,
    as_count,
    as_floats,
    is_concrete,
    require_choice,
)
from jaxuq.fitting import training
from jaxuq.fitting.adjoints import without_faults
from jaxuq.fitting.categories import first_categories
from jaxuq.fitting.cokriging import LevelHyperparameters
from jaxuq.fitting.gradients import Slopes, merged, require_room
from jaxuq.fitting.hyperparameters import HyperparameterSpace
from jaxuq.fitting.search import Task
from jaxuq.fitting.warping import propose_warps
from jaxuq.gp.cross_validation import first_at_point
from jaxuq.gp.kernels import SquaredExponential
from jaxuq.gp.links import Link, Logarithm, Transform
from jaxuq.gp.metric import Warp
from jaxuq.gp.output import Scaling
from jaxuq.gp.padding import MAX_RUNS, pad_rows, padded_size
from jaxuq.gp.posterior import Runs
from jaxuq.gp.trends import Trend
from jaxuq.inputs.joint import Inputs, require_inputs
from jaxuq.inputs.levels import Labels
from jaxuq.labelled import by_name, by_output, by_row, is_series, names_in, output_names_in
from jaxuq.model.fidelity import read_fidelity
from jaxuq.model.gradients import along_continuous, as_gradients, known_in, require_no_infinity

# Of each input's slopes, so many are kept back from a polynomial: one run is left out at a time,
# and one must still show whether it fits.
_SPARE_SLOPES = 2


class Setup(NamedTuple):
    """The tasks have the default kernel and trend, for the caller to replace.

    Attributes:
        values, noise_std: what the tasks' processes were run with, before standardising.
        links: the transforms that the user asked for, which `values` have been through.
        slopes: likewise for the gradients, if any. In a task their rows follow the values'.
    """

    tasks: list[Task]
    t: Float[Numbers, "n d"]
    level: Int[np.ndarray, " n"]
    inputs: Inputs | None
    names: tuple[str, ...] | None
    values: Float[Numbers, "n k"]
    noise_std: Float[Numbers, "n k"] | None
    is_centred: bool
    links: tuple[Link, ...] | None = None
    is_piece: bool = False
    slopes: Slopes | None = None
    output_names: tuple[str, ...] | None = None

    @property
    def labels(self) -> Labels | None:
        return None if self.inputs is None else self.inputs.labels

    @property
    def x(self) -> Float[Numbers, "n d"]:
        return self.tasks[0].x.restore(self.t)

    @property
    def row_count(self) -> int:
        """The values and slopes."""
        return len(self.t) + (0 if self.slopes is None else len(self.slopes.run))

    @property
    def spare_gradients(self) -> int:
        """How many polynomials in each input the slopes alone could fit and check."""
        if self.slopes is None:
            return 0
        columns = self.slopes.column[self.slopes.is_known.all(axis=1)]
        return max(int(np.bincount(columns, minlength=self.t.shape[1]).min()) - _SPARE_SLOPES, 0)

    def of_output(self, index: int) -> "Setup":
        """The methods below are for such a setup of one output, with no fixed variance or ρ."""
        noise_std = None if self.noise_std is None else self.noise_std[:, [index]]
        values = self.values[:, [index]]
        slopes = None if self.slopes is None else self.slopes.of_output(index)
        tasks = [self.tasks[index]]
        return self._replace(tasks=tasks, values=values, noise_std=noise_std, slopes=slopes)

    @property
    def run_of_row(self) -> Int[np.ndarray, " rows"]:
        """For each value, and then each known slope."""
        runs = self.tasks[0].runs
        return np.arange(len(self.t)) if runs.run is None else runs.run[runs.real]

    def latent_rows(self, link: Transform) -> Float[np.ndarray, " rows"]:
        """What those would be through `link`: centred, in standardised inputs, and not scaled."""
        values, _, slopes = _through(link, self.values, None, self.slopes)
        centred = values[:, 0] - values[:, 0].mean()
        if slopes is None:
            return centred
        in_t = slopes.values[:, 0] * self.tasks[0].x.scale[slopes.column]
        return np.append(centred, in_t[slopes.is_known[:, 0]])

    def transformed(self, link: Transform) -> "Setup":
        values, noise_std, slopes = _through(link, self.values, self.noise_std, self.slopes)
        scaling = _output_scaling(values, self.level, self.is_centred)
        task = _with_values(self.tasks[0], values, noise_std, scaling, self.level, 0, slopes)
        return self._replace(tasks=[task], values=values, noise_std=noise_std, slopes=slopes)

    def at_rows(self, is_kept: Bool[np.ndarray, " n"]) -> "Setup":
        """Of exact runs at one level. The scalings and the padded size stay."""
        task = self.tasks[0]
        size = len(task.runs.y)
        t = self.t[is_kept]
        y = np.asarray(task.runs.y)[: len(is_kept)][is_kept]
        runs = Runs(pad_rows(t, size, "edge"), pad_rows(y, size), np.arange(size) < len(t))
        return self._replace(
            tasks=[task._replace(runs=runs)],
            t=t,
            level=self.level[is_kept],
            values=self.values[is_kept],
            is_piece=True,
        )

    def with_directions(self, directions: Float[np.ndarray, "d r"]) -> "Setup":
        task = self.tasks[0]
        return self._replace(
            tasks=[task._replace(space=replace(task.space, directions=directions))]
        )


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
    noise = noise_for(inputs, noise)
    is_plain = not level.any() and gradients is None and is_concrete(points, values)
    if inputs is not None and inputs.scatter is not None and not is_plain:
        raise ValueError("uq.scatter needs one fidelity level, no gradients and a fit outside jit.")
    noise_std = read_noise(by_name(noise, output_names, "noise"), values.shape)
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
        slopes = _read_slopes(gradients, gradient_noise, runs, keep, names, labels, members)
    elif gradient_noise is not None:
        raise ValueError("gradient_noise has no use without gradients.")
    if is_concrete(points, values, noise_std):
        points = points[keep]
        values = values[keep]
        level = level[keep]
        noise_std = None if noise_std is None else noise_std[keep]
        training.warn_if_degenerate(points, values, inputs or names, slopes is not None)

    (count, dim) = points.shape
    outputs = values.shape[1]
    links = None
    if takes_logarithm:
        links = (Logarithm(),) * outputs
        values, noise_std, slopes = _through(Logarithm(), values, noise_std, slopes)
    run = np.arange(count) if slopes is None else np.append(np.arange(count), slopes.run)
    size = padded_size(max(len(run), as_count(capacity, "capacity", 0, MAX_RUNS)))
    length, free = _read_length_scale(length_scale, dim, names)
    std = None if process_std is None else _positive(process_std, (outputs,), "process_std")
    x_scaling, warp = _input_scaling(points, inputs, free)
    if any(labels or ()):
        x_scaling = _keeping_codes(x_scaling, np.array(list(map(bool, labels or ()))))
    y_scaling = _output_scaling(values, level, centred)
    several = level.max() > 0
    ratios = _read_rho(rho, level.max(), outputs)
    t = x_scaling.standardise(points)
    padded = pad_rows(t if slopes is None else t[run], size, mode="edge")
    real = np.arange(size) < count

    def task(k: int) -> Task:
        scale = y_scaling.scale[:, k]
        scaled_rho = None if ratios is None else ratios[:, k] * scale[:-1] / scale[1:]
        cokriging = None
        if several:
            rows = _rows_per_level(t, level, slopes, k)
            cokriging = LevelHyperparameters(len(scale), scaled_rho, rows)
        space = HyperparameterSpace(
            SquaredExponential(),
            Trend.named("constant", dim),
            length / x_scaling.scale,
            free if free.any() else None,
            warp,
            None if std is None else (std[k] / scale[-1]) ** 2,
            None,
            fits_noise,
            cokriging,
            categories=first_categories(
                inputs, t, (values[:, k] - y_scaling.centre[level, k]) / scale[level]
            ),
        )
        runs = Runs(padded, np.zeros(size), real, pad_rows(level[run], size) if several else None)
        if slopes is not None:
            runs = replace(
                runs,
                real=pad_rows(np.append(real[:count], slopes.is_known[:, k]), size),
                slope=pad_rows(np.append(np.zeros(count, int), slopes.column + 1), size),
                run=pad_rows(run, size),
            )
        empty = Task(space, runs, x_scaling, y_scaling)
        return _with_values(empty, values, noise_std, y_scaling, level, k, slopes)

    tasks = [task(k) for k in range(outputs)]
    setup = Setup(tasks, t, level, inputs, names, values, noise_std, centred, links)
    return setup._replace(slopes=slopes, output_names=output_names)


def _by_label(option: Any, names: Sequence[str] | None, argument: str) -> Any:
    """An option that has one value for each of `names`, as a row. Others stay as they are."""
    is_by_name = is_series(option) and any(name in option.index for name in names or ())
    if isinstance(option, Mapping) and all(np.ndim(value) == 0 for value in option.values()):
        is_by_name = True
    return by_name(option, names, argument, is_one_row=True) if is_by_name else option


def _rows_per_level(
    t: Float[Numbers, "n d"], level: Int[np.ndarray, " n"], slopes: Slopes | None, output: int
) -> Int[np.ndarray, " levels"]:
    """An output's values and slopes, less those of repeats."""
    rows = np.ones(len(t), int)
    if slopes is not None:
        rows += np.bincount(slopes.run[slopes.is_known[:, output]], minlength=len(t))
    if is_concrete(t):
        rows *= first_at_point(np.asarray(t), level) == np.arange(len(t))
    return np.bincount(level, rows).astype(int)


def _read_slopes(
    gradients: Any,
    noise: Any,
    runs: tuple[Float[Numbers, "n d"], Float[Numbers, "n k"], Int[np.ndarray, " n"]],
    keep: Int[np.ndarray, " kept"],
    names: Sequence[str] | None,
    labels: Labels | None,
    members: int,
) -> Slopes | None:
    """Of the runs to `keep`, among the points, outputs and levels in `runs`."""
    points, values, level = runs
    shape = (len(points), values.shape[1], points.shape[1])
    given = along_continuous(as_gradients(gradients, shape, names), labels)
    require_no_infinity(given)
    noise_std = read_gradient_noise(by_name(noise, names, "gradient_noise"), shape)
    if is_concrete(points, values, given):
        given = merged(given, np.column_stack([points, level]), keep)
    else:
        given = given[keep]
    require_room(len(keep), int(known_in(given).any(axis=1).sum()), members * shape[1])
    if is_concrete(points, values, given):
        given = without_faults(points[keep], values[keep], given, level[keep], names)
    noise_std = None if noise_std is None else noise_std[keep]
    return Slopes.of(given, noise_std, isinstance(noise, str))


def noise_for(inputs: Inputs | None, noise: Any) -> Any:
    """A stochastic simulator's noise is always fitted."""
    if inputs is None or inputs.scatter is None:
        return noise
    if noise is not None and not isinstance(noise, str):
        raise ValueError("With uq.scatter the noise is fitted, so leave noise out.")
    return noise or "fit"


def read_gradient_noise(noise: Any, shape: tuple[int, int, int]) -> Any:
    """The known standard deviations, shaped like the gradients; None if exact or fitted."""
    if isinstance(noise, str | bool):
        require_choice(noise, ["fit"], "gradient_noise, if not None or a standard deviation,")
        return None
    if noise is None:
        return None
    std = as_floats(noise, "gradient_noise")
    is_by_run = shape[1] == 1 and std.ndim == 2
    std = _positive(std[:, None] if is_by_run else std, shape, "gradient_noise", zero=True)
    return None if is_concrete(std) and not std.any() else std


def _with_values(
    task: Task,
    values: Float[Numbers, "n k"],
    noise_std: Float[Numbers, "n k"] | None,
    scaling: Scaling,
    level: Int[np.ndarray, " n"],
    column: int,
    slopes: Slopes | None,
) -> Task:
    """`scaling` has a row for each level."""
    size = len(task.runs.y)
    centre = scaling.centre[:, column]
    scale = scaling.scale[:, column]
    y = pad_rows((values[:, column] - centre[level]) / scale[level], size)
    space = task.space
    variances = None
    if noise_std is not None:
        variances = pad_rows((noise_std[:, column] / scale[level]) ** 2, size)
    if slopes is not None:

        def placed(rows: Float[Numbers, " s"]) -> Float[Numbers, " padded"]:
            return pad_rows(array_module(rows).pad(rows, (len(values), 0)), size)

        slopes = slopes.over((scale[level[slopes.run]] / task.x.scale[slopes.column])[:, None])
        y = y + placed(slopes.values[:, column])
        if slopes.noise_std is not None:
            of_slopes = placed(slopes.noise_std[:, column] ** 2)
            variances = of_slopes if variances is None else variances + of_slopes
        if slopes.fits_noise:
            space = replace(space, slope_squares=placed(slopes.mean_squares(column)))
    space = replace(space, noise_variance=variances)
    units = Scaling(centre, scale) if len(scale) > 1 else Scaling(centre[0], scale[0])
    return Task(space, replace(task.runs, y=y), task.x, units)


def _through(
    link: Transform, values: Float[Numbers, "n k"], noise_std: Any, slopes: Slopes | None
) -> tuple[Any, Any, Slopes | None]:
    """The latent values, their noise to first order, and their slopes by the chain rule."""
    latent = link.inverse(values)
    steepness = link.slope(latent)
    noise_std = None if noise_std is None else noise_std / steepness
    return latent, noise_std, None if slopes is None else slopes.over(steepness[slopes.run])


def _output_scaling(
    values: Float[Numbers, "n k"], level: Int[np.ndarray, " n"], centred: bool
) -> Scaling:
    """One row for each level, since a cheap model may have units of its own."""
    counts = np.bincount(level)
    if len(counts) > 1 and counts.min() < 2:
        raise ValueError(
            f"fidelity level {counts.argmin()} has {counts.min()} distinct runs. Number the levels "
            "from 0, the cheapest, without gaps, and give each at least 2 runs."
        )
    rows = (values[level == index] for index in range(len(counts)))
    scalings = [
        training.scaling_of(at_level, training.middle(at_level) * centred) for at_level in rows
    ]
    return jax.tree.map(lambda *leaves: array_module(values).stack(leaves), *scalings)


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
    if is_series(given) and names is not None and names_in(given, is_one_row=True):
        given = dict(given)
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
    if inputs is None or (proposal := propose_warps(inputs, free)) is None:
        return training.scaling_of(points, centre), None
    active, median, origin, softness = proposal
    xp = array_module(points, median)
    scaling = training.scaling_of(points, xp.where(active, median, centre))
    # A heavy tail inflates the spread, which the warp is about to take back.
    # For a normal, the std is about 1.5 times the median absolute deviation.
    typical = 1.5 * xp.median(xp.abs(points - median[None]), axis=0)
    scale = xp.where(active & (typical > 0), typical, scaling.scale)
    origin = xp.where(active, (origin - median) / scale, 0)
    softness = xp.where(active, softness / scale, 1)
    return Scaling(scaling.centre, scale), Warp(active, origin, softness)


def _keeping_codes(scaling: Scaling, is_category: Bool[np.ndarray, " d"]) -> Scaling:
    xp = array_module(scaling)
    return Scaling(
        xp.where(is_category, 0, scaling.centre), xp.where(is_category, 1, scaling.scale)
    )
