"""A fit's runs once they are read: standardised, padded, and laid out as one search per output.

`options.set_up` makes the first `Setup` of a fit. The forms derive others from it: of a transformed
output, of one piece's runs, or with directions among the hyperparameters.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxuq.checks import Numbers, array_module, is_concrete
from jaxuq.fitting.categories import first_categories
from jaxuq.fitting.cokriging import LevelHyperparameters
from jaxuq.fitting.gradients import Slopes
from jaxuq.fitting.hyperparameters import HyperparameterSpace
from jaxuq.fitting.observations import Observations
from jaxuq.fitting.scaling import output_scaling
from jaxuq.fitting.search import Task
from jaxuq.gp.cross_validation import first_at_point
from jaxuq.gp.links import Link, Transform
from jaxuq.gp.output import Scaling
from jaxuq.gp.padding import pad_rows, padded_size
from jaxuq.gp.posterior import Runs
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.levels import Labels

# Of each input's slopes, so many are kept back from a polynomial: one run is left out at a time,
# and one must still show whether it fits.
_SPARE_SLOPES = 2


class Setup(NamedTuple):
    """The runs of a fit, with a task for each output.

    Attributes:
        tasks: with the default kernel and trend, which each candidate replaces by its own.
        t, level: the standardised points, and their fidelity levels.
        values, noise_std: what the tasks' processes were run with, before standardising.
        links: the transforms that the user asked for, which `values` have been through.
        slopes: likewise for the gradients, if any. In a task their rows follow the values'.
        is_piece: whether the runs are only those of one piece of a piecewise output.
    """

    tasks: list[Task]
    t: Float[Numbers, "n d"]
    level: Int[Numbers, " n"]
    level_count: int
    inputs: Inputs | None
    names: tuple[str, ...] | None
    labels: Labels | None
    values: Float[Numbers, "n k"]
    noise_std: Float[Numbers, "n k"] | None
    is_centred: bool
    links: tuple[Link, ...] | None = None
    is_piece: bool = False
    slopes: Slopes | None = None
    output_names: tuple[str, ...] | None = None

    @classmethod
    def of(cls, runs: Observations, t: Float[Numbers, "n d"], is_centred: bool) -> "Setup":
        """With no tasks yet. `t` has the runs' standardised points."""
        shared = {name: value for name, value in runs._asdict().items() if name in cls._fields}
        return cls(tasks=[], t=t, is_centred=is_centred, **shared)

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

    def with_tasks(
        self,
        space: HyperparameterSpace,
        x_scaling: Scaling,
        capacity: int | None,
        process_std: Float[Numbers, " k"] | None = None,
        rho: Float[Numbers, "levels-1 k"] | None = None,
    ) -> "Setup":
        """`space` has what the outputs share. `process_std` and `rho` are in the user's units.

        Without a `capacity` there is no padding.
        """
        level = self.level
        y_scaling = output_scaling(self.values, level, self.level_count, self.is_centred)
        size = self.row_count if capacity is None else padded_size(max(self.row_count, capacity))
        runs = self._padded_runs(size)
        tasks = []
        for k in range(self.values.shape[1]):
            scale = y_scaling.scale[:, k]
            cokriging = None
            if self.level_count > 1:
                ratios = None if rho is None else rho[:, k] * scale[:-1] / scale[1:]
                cokriging = LevelHyperparameters(len(scale), ratios, self._rows_per_level(k))
            y = (self.values[:, k] - y_scaling.centre[level, k]) / scale[level]
            own = replace(
                space,
                variance=None if process_std is None else (process_std[k] / scale[-1]) ** 2,
                cokriging=cokriging,
                categories=first_categories(self.inputs, self.t, y),
            )
            if self.slopes is not None:
                is_real = np.append(np.ones(len(y), bool), self.slopes.is_known[:, k])
                runs = replace(runs, real=pad_rows(is_real, len(runs.y)))
            tasks.append(self._with_values(Task(own, runs, x_scaling, y_scaling), y_scaling, k))
        return self._replace(tasks=tasks)

    def of_output(self, index: int) -> "Setup":
        if len(self.tasks) == 1:
            return self
        noise_std = None if self.noise_std is None else self.noise_std[:, [index]]
        values = self.values[:, [index]]
        slopes = None if self.slopes is None else self.slopes.of_output(index)
        tasks = [self.tasks[index]]
        return self._replace(tasks=tasks, values=values, noise_std=noise_std, slopes=slopes)

    # The public methods below are for a setup of one output, with no fixed variance or ρ.

    @property
    def run_of_row(self) -> Int[np.ndarray, " rows"]:
        """For each value, and then each known slope."""
        runs = self.tasks[0].runs
        return np.arange(len(self.t)) if runs.run is None else runs.run[runs.real]

    @property
    def scale_of_runs(self) -> Float[np.ndarray, " n"]:
        """What each run's value was divided by."""
        return np.ravel(self.tasks[0].y.scale)[self.level]

    def latent_rows(self, link: Transform) -> Float[np.ndarray, " rows"]:
        """What those would be through `link`: centred, in standardised inputs, and not scaled."""
        values, _, slopes = through(link, self.values, None, self.slopes)
        centred = values[:, 0] - values[:, 0].mean()
        if slopes is None:
            return centred
        in_t = slopes.values[:, 0] * self.tasks[0].x.scale[slopes.column]
        return np.append(centred, in_t[slopes.is_known[:, 0]])

    def transformed(self, link: Transform) -> "Setup":
        """The same runs, with the latent values that `link` turns into their outputs."""
        values, noise_std, slopes = through(link, self.values, self.noise_std, self.slopes)
        latent = self._replace(values=values, noise_std=noise_std, slopes=slopes)
        scaling = output_scaling(values, self.level, self.level_count, self.is_centred)
        return latent._replace(tasks=[latent._with_values(self.tasks[0], scaling, 0)])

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

    def without(self, is_held: Bool[np.ndarray, " n"]) -> "Setup":
        """For a search that must not see these runs, which keep their rows. It has no slopes."""
        task = self.tasks[0]
        is_seen = np.asarray(task.runs.real) & ~pad_rows(is_held, len(task.runs.y))
        return self._replace(tasks=[task._replace(runs=replace(task.runs, real=is_seen))])

    def with_space(self, **changes: Any) -> "Setup":
        """With other fields of its `HyperparameterSpace`."""
        task = self.tasks[0]
        return self._replace(tasks=[task._replace(space=replace(task.space, **changes))])

    def _padded_runs(self, size: int) -> Runs:
        """Where each row lies, with no values yet."""
        count = len(self.t)
        slopes = self.slopes
        run = np.arange(count) if slopes is None else np.append(np.arange(count), slopes.run)
        t = pad_rows(self.t if slopes is None else self.t[run], size, mode="edge")
        level = pad_rows(self.level[run], size) if self.level_count > 1 else None
        runs = Runs(t, np.zeros(size), np.arange(size) < count, level)
        if slopes is None:
            return runs
        slope = np.append(np.zeros(count, int), slopes.column + 1)
        return replace(runs, slope=pad_rows(slope, size), run=pad_rows(run, size))

    def _rows_per_level(self, output: int) -> Int[Numbers, " levels"]:
        """An output's values and slopes, less those of repeats."""
        count = len(self.t)
        rows = np.ones(count, int)
        if self.slopes is not None:
            rows += np.bincount(self.slopes.run[self.slopes.is_known[:, output]], minlength=count)
        if is_concrete(self.t, self.level):
            rows *= first_at_point(np.asarray(self.t), self.level) == np.arange(count)
        return rows @ (self.level[:, None] == np.arange(self.level_count)[None])

    def _with_values(self, task: Task, scaling: Scaling, column: int) -> Task:
        """Fill in one output's standardised rows and noise. `scaling` has a row for each level."""
        level = self.level
        size = len(task.runs.y)
        centre = scaling.centre[:, column]
        scale = scaling.scale[:, column]
        y = pad_rows((self.values[:, column] - centre[level]) / scale[level], size)
        space = task.space
        variances = None
        if self.noise_std is not None:
            variances = pad_rows((self.noise_std[:, column] / scale[level]) ** 2, size)
        if (slopes := self.slopes) is not None:

            def placed(rows: Float[Numbers, " s"]) -> Float[Numbers, " padded"]:
                return pad_rows(array_module(rows).pad(rows, (len(level), 0)), size)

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


def through(
    link: Transform, values: Float[Numbers, "n k"], noise_std: Any, slopes: Slopes | None
) -> tuple[Any, Any, Slopes | None]:
    """The latent values, their noise to first order, and their slopes by the chain rule."""
    latent = link.inverse(values)
    steepness = link.slope(latent)
    noise_std = None if noise_std is None else noise_std / steepness
    return latent, noise_std, None if slopes is None else slopes.over(steepness[slopes.run])
