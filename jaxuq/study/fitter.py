"""How a study refits its model as the runs come in.

The fit itself is that of `uq.fit`, in `fitting/fitter.py`. A study adds three things: the sizes to
pad for, a cache, and when to search widely. That happens at fixed counts of runs, and every fit in
between starts from the last such search. So a model depends on its runs alone, and a reopened study
finds the same one.
"""

import math
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxuq.checks import JaxuqWarning, as_floats, require_choice, warn
from jaxuq.fitting.adjoints import without_faults
from jaxuq.fitting.fitter import METHODS, WIDE_STARTS, Fit, Fitter
from jaxuq.fitting.forms.choice import MOST_OUTPUTS, Forms
from jaxuq.fitting.gradients import merged, within_limit
from jaxuq.fitting.modes import choose_modes
from jaxuq.fitting.partial_runs import joined, rows_of_output
from jaxuq.fitting.rehearsal import compile_ahead
from jaxuq.fitting.setups import Setup
from jaxuq.fitting.training import distinct_rows, noise_for, read_noise, warn_if_degenerate
from jaxuq.fitting.trends.fixed import determines_trend
from jaxuq.goals.goal import Goal
from jaxuq.gp.kernels import Kernel
from jaxuq.gp.links import Logarithm
from jaxuq.gp.own_kernels import require_differentiable
from jaxuq.gp.trends import DEGREES, Trend
from jaxuq.inputs.joint import Inputs
from jaxuq.integrals.measure import require_moment
from jaxuq.labelled import by_name
from jaxuq.model.cells import Cells
from jaxuq.model.gradients import along_continuous
from jaxuq.model.model import Model, widened
from jaxuq.model.reduction import Reduction, Snapshots
from jaxuq.study.record import Checkpoint, Record

# The rows that a study pads for: few sizes, since each compiles anew. Past these, padding
# costs more than compiling.
_CAPACITIES = (48, 128, 200, 320, 512)
# The runs grow by this factor between wide searches. Less costs time; more may keep a poor optimum.
_GROWTH_BETWEEN_SEARCHES = 1.15
# The modes of a curve. The searches of its goals compile for their number, so it stays the same.
_CURVE_MODES = 5
# Sampling the hyperparameters takes too long to repeat for each run.
_METHODS = sorted(name for name, method in METHODS.items() if not method.samples)


class _CachedFit(NamedTuple):
    """A fit with the runs that it is of, its uncalibrated model, and for curves their reduction."""

    runs: Record
    fit: Fit
    model: Model
    reduction: Reduction | None

    def is_of(self, runs: Record) -> bool:
        return np.array_equal(self.runs.x, runs.x) and np.array_equal(self.runs.y, runs.y)

    def for_goal(self, model: Model) -> Any:
        return model if self.reduction is None else self.reduction.model(model)


class Refitter:
    """Gives a study the model of any record of its runs.

    The options are those of `uq.Study`. They are checked here, before any simulator time is spent.

    Attributes:
        is_exact: whether the runs have no noise.
        is_calibrated: whether `model` fits several candidates, and so costs more than
            `for_acquisition`.
        least_runs: the fewest runs that a fidelity level needs.
    """

    def __init__(
        self,
        goal: Goal[Any],
        inputs: Inputs,
        method: str,
        kernel: str | Kernel | None,
        trend: str | None,
        noise: Any,
        seed: int,
        transform: str | None,
        levels: int,
        gradient_noise: Any,
    ) -> None:
        require_choice(method, _METHODS, "fit_method")
        self._fitter = Fitter.read(
            method, inputs, kernel, trend, transform, seed, goal.chooses_form, goal.models_margins
        )
        self.is_calibrated = self._fitter.method.is_calibrated
        returned = "fields" if goal.takes_fields else "curves"
        self._curve_goal = f"a goal whose simulator returns {returned}"
        noise = noise_for(inputs, noise)
        if inputs.scatter is not None and levels > 1:
            raise ValueError("uq.scatter needs one fidelity level.")
        if noise is not None and not isinstance(noise, str) and as_floats(noise, "noise").ndim:
            raise ValueError("A study's noise must be None, 'fit' or one standard deviation.")
        self.is_exact = read_noise(noise, (1, 1)) is None and not isinstance(noise, str)
        if goal.takes_curves and not self.is_exact:
            raise ValueError(f"noise cannot be used with {self._curve_goal}.")
        gradient_noise = by_name(gradient_noise, inputs.names, "gradient_noise", is_one_row=True)
        if not isinstance(gradient_noise, str) and np.ndim(gradient_noise) > 1:
            raise ValueError("A study's gradient_noise must be 'fit', one number or one per input.")
        read_noise(gradient_noise, (1, 1, len(inputs)), "gradient_noise")
        self._gradient_noise = gradient_noise
        for name in inputs:
            require_moment(inputs, name, 2 * max(DEGREES.get(trend or "constant", 0), 0))
        self.least_runs = max(Trend.size_of(trend or "constant", len(inputs)) + 1, 2)
        # Most studies stop within twice their first design.
        self._usual_runs = 2 * levels * goal.first_design_size(len(inputs))
        self._inputs = inputs
        self._noise = noise
        self._takes_curves = goal.takes_curves
        self._takes_fields = goal.takes_fields
        self._curve_scales = goal.curve_scales
        self._expects_kinks = goal.expects_kinks
        if transform in ("log", "auto") and not goal.takes_transform:
            raise ValueError(
                f"goals.{type(goal).__name__} cannot use transform={transform!r}. Return the "
                "transformed output from the simulator, or leave the option out."
            )
        self.forget()

    def forget(self) -> None:
        """Drop the cached fits, as is needed when a run was withdrawn."""
        # By output where those are fitted apart, and else under None.
        self._last: dict[int | None, _CachedFit] = {}
        self._searched: dict[int | None, _CachedFit] = {}

    def check(self, runs: Record) -> None:
        """Raise if these runs could not be fitted, without fitting them."""
        for part in self._apart(runs, merges=False) if runs.partial else [runs]:
            if len(part.x) and self.is_exact:
                self._distinct(part)
        if len(runs.x) and self._fitter.takes_logarithm:
            Logarithm().require_in_range(np.nanmin(runs.y, axis=1))
        if runs.gradients is not None:
            self.check_gradients()

    def check_gradients(self) -> None:
        """Raise if the goal or the options rule out gradients."""
        if self._inputs.scatter is not None:
            raise ValueError("gradients cannot be used with uq.scatter.")
        if self._takes_curves:
            raise ValueError(f"gradients cannot be used with {self._curve_goal}.")
        if isinstance(self._fitter.kernel, Kernel):
            require_differentiable(self._fitter.kernel)

    def warn(self, runs: Record) -> None:
        """Give the warnings that fits keep back while the study goes on."""
        fitted = runs.fitted().complete()
        runs = runs.complete()
        # Curves may well share a value, such as their start.
        y = runs.y[:, [np.ptp(runs.y, axis=0).argmax()]] if self._takes_curves else runs.y
        warn_if_degenerate(runs.x, y, self._inputs, runs.gradients is not None)
        kept = self._distinct(fitted)
        if (gradients := self._gradients(fitted, kept)) is not None:
            x = fitted.x[kept]
            without_faults(x, fitted.y[kept], gradients, fitted.level[kept], self._inputs.names)
        if (trend := self._fitter.trend) != self._trend_for(runs):
            message = f"These runs cannot determine a {trend} trend, so a constant stands in."
            warn(message)

    def compile_ahead(self, x: Float[np.ndarray, "n d"], most_runs: int) -> None:
        """Start to compile what a first design at `x` will need."""
        if self.is_calibrated and not self._takes_curves and self._fitter.trend is None:
            capacity = self._capacity(len(x), None, most_runs)
            compile_ahead(x, self._inputs, self._fitter.kernel, self._noise, capacity)

    def for_acquisition(self, runs: Record, most_runs: int) -> Any:
        """One posterior, which is enough to choose the next run."""
        if not runs.partial:
            cached = self._refit(self._fitter, runs, most_runs)
            return cached.for_goal(cached.model)
        # Where an output has failed, its variance must not draw more runs, which would lack it too.
        models = [
            cached.model.believe(runs.x[is_missing], runs.level[is_missing])
            for cached, is_missing in zip(
                self._refit_apart(runs, most_runs), np.isnan(runs.y).T, strict=True
            )
        ]
        return self._joined(models, runs)

    def model(self, runs: Record, most_runs: int, widening: float) -> Any:
        """The model that answers rest on. Asking for it does not change the runs that follow."""
        if not runs.partial:
            cached = self._refit(self._fitter, runs, most_runs)
            return cached.for_goal(widened(self._calibrated(cached), widening))
        models = list(map(self._calibrated, self._refit_apart(runs, most_runs)))
        return widened(self._joined(models, runs), widening)

    def for_user(self, model: Any, runs: Record, most_runs: int) -> Any:
        """What a result holds, given what `model` returned."""
        return model

    def _calibrated(self, cached: _CachedFit) -> Model:
        return self._fitter.model(cached.fit) if self.is_calibrated else cached.model

    def _trend_for(self, runs: Record) -> str | None:
        """The trend that was asked for, or a constant until every level's runs determine it."""
        trend = self._fitter.trend
        levels = (runs.x[runs.level == level] for level in np.unique(runs.level))
        is_determined = all(determines_trend(trend or "constant", x, self._inputs) for x in levels)
        return trend if is_determined else "constant"

    def _apart(self, runs: Record, merges: bool) -> list[Record]:
        """Each output with the runs that have it."""
        places = np.column_stack([runs.x, runs.level])
        return [
            runs.of_output(output, rows_of_output(places, runs.y, output, merges))
            for output in range(runs.y.shape[1])
        ]

    def _refit_apart(self, runs: Record, most_runs: int) -> list[_CachedFit]:
        """A fit for each output, for when some runs lack some of them."""
        parts = self._apart(runs, merges=self.is_exact)
        fitter = self._fitter
        if len(parts) > MOST_OUTPUTS and not fitter.forms.are_warped:
            fitter = replace(fitter, forms=Forms())
        return [self._refit(fitter, part, most_runs, output) for output, part in enumerate(parts)]

    def _joined(self, models: list[Model], runs: Record) -> Model:
        return joined(models, len(self._distinct(runs.complete())))

    def _capacity(self, runs: int, gradients: np.ndarray | None, most_runs: int) -> int:
        """A size that the study would soon outgrow is not worth compiling for."""
        rows = max(runs, min(self._usual_runs, most_runs, _CAPACITIES[1]))
        if gradients is not None:
            rows = max(runs + np.isfinite(gradients).any(axis=1).sum(), _CAPACITIES[1])
        return next((size for size in _CAPACITIES if size >= rows), 0)

    def _distinct(self, runs: Record) -> Int[np.ndarray, " kept"]:
        return distinct_rows(runs.x, runs.y, np.full(len(runs.x), self.is_exact), runs.level)

    def _gradients(self, runs: Record, kept: Int[np.ndarray, " kept"]) -> np.ndarray | None:
        if runs.gradients is None:
            return None
        gradients = merged(
            along_continuous(runs.gradients, self._inputs.labels),
            np.column_stack([runs.x, runs.level]),
            kept,
        )
        return within_limit(gradients, self._fitter.method.members)

    def _refit(
        self, fitter: Fitter, runs: Record, most_runs: int, output: int | None = None
    ) -> _CachedFit:
        """From the cache, or else by a warm start from the last wide search."""
        if (last := self._last.get(output)) is not None and last.is_of(runs):
            return last
        earlier = runs.until(Checkpoint(last_search(len(runs.x)), 0))
        levels = np.bincount(earlier.level[self._distinct(earlier)], minlength=runs.level.max() + 1)
        if levels.min() < self.least_runs:
            earlier = runs
        searched = self._searched.get(output)
        if searched is None or not searched.is_of(earlier):
            searched = self._fit(fitter, earlier, most_runs, None)
        last = searched if searched.is_of(runs) else self._fit(fitter, runs, most_runs, searched)
        self._searched[output] = searched
        self._last[output] = last
        return last

    def _fit(
        self, fitter: Fitter, runs: Record, most_runs: int, start: _CachedFit | None
    ) -> _CachedFit:
        """Go on from `start`, or without one search widely."""
        kept = self._distinct(runs)
        y = runs.y if len(kept) == len(runs.y) else runs.y[kept]
        with warnings.catch_warnings(action="ignore", category=JaxuqWarning):
            gradients = self._gradients(runs, kept)

        def set_up(values: Float[np.ndarray, "n k"]) -> Setup:
            # The result repeats any warnings that still hold.
            with warnings.catch_warnings(action="ignore", category=JaxuqWarning):
                return fitter.set_up(
                    runs.x[kept],
                    values,
                    fidelity=runs.level[kept],
                    noise=self._noise,
                    capacity=self._capacity(len(kept), gradients, most_runs),
                    gradients=gradients,
                    gradient_noise=None if gradients is None else self._gradient_noise,
                )

        searcher = replace(fitter, trend=self._trend_for(runs), seed=fitter.seed + len(runs.x))
        reduction = None
        if self._takes_curves:
            snapshots = Snapshots.of(y, runs.cells or Cells.read(y.shape[1:]), self._curve_scales)
            if not self._takes_fields:
                reduction = Reduction.of(snapshots, min(_CURVE_MODES, y.shape[1]))
            elif start is not None and start.reduction is not None and start.reduction.is_full:
                reduction = start.reduction.continued(snapshots)
            else:
                reduction, fit = choose_modes(snapshots, searcher, set_up, WIDE_STARTS)
                return _CachedFit(runs, fit, searcher.uncalibrated(fit), reduction)
        setup = set_up(y if reduction is None else reduction.scores)
        # Slopes change which hyperparameters and forms there are.
        if start is None or (start.fit.setup.slopes is None) != (setup.slopes is None):
            fit = searcher.fit(setup, WIDE_STARTS, tries_rough=self._expects_kinks)
        else:
            fit = searcher.refit(setup, start.fit)
        return _CachedFit(runs, fit, searcher.uncalibrated(fit), reduction)


def last_search(runs: int) -> int:
    """The greatest count of runs, up to `runs`, at which the search is wide."""
    count = 1
    while (following := math.ceil(_GROWTH_BETWEEN_SEARCHES * count)) <= runs:
        count = following
    return count
