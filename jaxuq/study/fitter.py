"""How a study refits its model as the runs come in."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxuq.checks import JaxuqWarning, as_floats, require_choice
from jaxuq.fitting.adjoints import without_faults
from jaxuq.fitting.candidates import CalibrationOptions, CandidateModels
from jaxuq.fitting.fit import CALIBRATED, MEMBERS, check_choices, read_starts
from jaxuq.fitting.forms.choice import MOST_OUTPUTS, Fitted, Forms
from jaxuq.fitting.gradients import merged, require_differentiable, within_limit
from jaxuq.fitting.options import noise_for, read_gradient_noise, read_noise, set_up
from jaxuq.fitting.partial_runs import joined, rows_of_output
from jaxuq.fitting.rehearsal import compile_ahead
from jaxuq.fitting.training import distinct_rows, warn_if_degenerate
from jaxuq.fitting.trends.fixed import determines_trend
from jaxuq.goals.goal import Goal
from jaxuq.gp.kernels import Kernel
from jaxuq.gp.links import Logarithm
from jaxuq.gp.trends import DEGREES, Trend
from jaxuq.inputs.joint import Inputs
from jaxuq.integrals.measure import require_moment
from jaxuq.labelled import by_name
from jaxuq.model.curves import Reduction
from jaxuq.model.gradients import along_continuous
from jaxuq.model.model import Model, widened
from jaxuq.numerics.threads import lapack_threads_for
from jaxuq.study.record import Checkpoint, Record

# The rows that a study pads for: few sizes, since each compiles anew. Past these, padding
# costs more than compiling.
_CAPACITIES = (48, 128, 200, 320, 512)
# The runs grow by this factor between wide searches. Less costs time; more may keep a poor optimum.
_GROWTH_BETWEEN_SEARCHES = 1.15
# The starts of such a search, as many as `uq.fit` gives few runs.
_WIDE_STARTS = 4
# Each surprise multiplies the model's variance by this.
_WIDENING = 2.0
# A cap, so that a study with many surprises can still meet its tolerance.
_MOST_WIDENINGS = 3


class _Fit(NamedTuple):
    runs: Record
    fitted: Fitted
    model: Model
    reduction: Reduction | None

    def is_of(self, runs: Record) -> bool:
        return np.array_equal(self.runs.x, runs.x) and np.array_equal(self.runs.y, runs.y)

    def for_goal(self, model: Model) -> Any:
        return model if self.reduction is None else self.reduction.model(model)


class Fitter:
    """Searches widely at fixed counts of runs, and in between starts from the last such search.

    A model therefore depends on its runs alone, and a reopened study finds the same one.
    The options are checked here, before any simulator time is spent.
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
        require_choice(method, (*CALIBRATED, "single"), "fit_method")
        check_choices(method, kernel, trend)
        noise = noise_for(inputs, noise)
        if inputs.scatter is not None and levels > 1:
            raise ValueError("uq.scatter needs one fidelity level.")
        if noise is not None and not isinstance(noise, str) and as_floats(noise, "noise").ndim:
            raise ValueError("A study's noise must be None, 'fit' or one standard deviation.")
        self.is_exact = read_noise(noise, (1, 1)) is None and not isinstance(noise, str)
        if goal.takes_curves and not self.is_exact:
            raise ValueError("noise cannot be used with a goal whose simulator returns curves.")
        gradient_noise = by_name(gradient_noise, inputs.names, "gradient_noise", is_one_row=True)
        if not isinstance(gradient_noise, str) and np.ndim(gradient_noise) > 1:
            raise ValueError("A study's gradient_noise must be 'fit', one number or one per input.")
        read_gradient_noise(gradient_noise, (1, 1, len(inputs)))
        self._gradient_noise = gradient_noise
        for name in inputs:
            require_moment(inputs, name, 2 * max(DEGREES.get(trend or "constant", 0), 0))
        self.least_runs = max(Trend.size_of(trend or "constant", len(inputs)) + 1, 2)
        # Most studies stop within twice their first design.
        self._usual_runs = 2 * levels * goal.first_design_size(len(inputs))
        self._inputs = inputs
        self._noise = noise
        self._seed = seed
        self.method = method
        self.is_calibrated = method in CALIBRATED
        self._calibration = CalibrationOptions.of(method, inputs, seed)
        self._kernel = kernel
        self._trend = trend
        self._takes_curves = goal.takes_curves
        self._expects_kinks = goal.expects_kinks
        is_free = goal.chooses_form and kernel is None and trend is None and levels == 1
        self._forms = Forms.read(transform, method in CALIBRATED and is_free, goal.models_margins)
        self._takes_logarithm = transform == "log" and not goal.models_margins
        if transform in ("log", "auto") and not goal.takes_transform:
            raise ValueError(
                f"goals.{type(goal).__name__} cannot use transform={transform!r}. Return the "
                "transformed output from the simulator, or leave the option out."
            )
        self.forget()

    def forget(self) -> None:
        """For when a run was withdrawn."""
        # By output where those are fitted apart, and else under None.
        self._last: dict[int | None, _Fit] = {}
        self._searched: dict[int | None, _Fit] = {}

    def check(self, runs: Record) -> None:
        for part in self._apart(runs, merges=False) if runs.partial else [runs]:
            if len(part.x) and self.is_exact:
                self._distinct(part)
        if len(runs.x) and self._takes_logarithm:
            Logarithm().require_in_range(np.nanmin(runs.y, axis=1))
        if runs.gradients is not None:
            self.check_gradients()

    def check_gradients(self) -> None:
        if self._inputs.scatter is not None:
            raise ValueError("gradients cannot be used with uq.scatter.")
        if self._takes_curves:
            raise ValueError("gradients cannot be used with a goal whose simulator returns curves.")
        if isinstance(self._kernel, Kernel):
            require_differentiable(self._kernel)

    def warn(self, runs: Record) -> None:
        fitted = runs.fitted().complete()
        runs = runs.complete()
        # Curves may well share a value, such as their start.
        y = runs.y[:, [np.ptp(runs.y, axis=0).argmax()]] if self._takes_curves else runs.y
        warn_if_degenerate(runs.x, y, self._inputs, runs.gradients is not None)
        kept = self._distinct(fitted)
        if (gradients := self._gradients(fitted, kept)) is not None:
            x = fitted.x[kept]
            without_faults(x, fitted.y[kept], gradients, fitted.level[kept], self._inputs.names)
        if not self.has_enough(runs):
            message = f"These runs cannot determine a {self._trend} trend, so a constant stands in."
            warnings.warn(message, JaxuqWarning, stacklevel=3)

    def has_enough(self, runs: Record) -> bool:
        """Whether every level's runs determine the trend that was asked for."""
        levels = (runs.x[runs.level == level] for level in np.unique(runs.level))
        return all(determines_trend(self._trend or "constant", x, self._inputs) for x in levels)

    def compile_ahead(self, x: Float[np.ndarray, "n d"], most_runs: int) -> None:
        """Start to compile what a first design at `x` will need."""
        if self.method == "single" or self._takes_curves or self._trend is not None:
            return
        with warnings.catch_warnings(action="ignore"):
            setup = set_up(
                x,
                np.arange(len(x), dtype=float),
                self._inputs,
                noise=self._noise,
                capacity=self._capacity(len(x), None, most_runs),
            )
        compile_ahead(CandidateModels(setup, self._kernel, None, shared=True))

    def for_acquisition(self, runs: Record, most_runs: int) -> Any:
        """One posterior, which is enough to choose the next run."""
        if not runs.partial:
            fit = self._refit(runs, most_runs, self._forms)
            return fit.for_goal(fit.model)
        # Where an output has failed, its variance must not draw more runs, which would lack it too.
        leads = [
            fit.model.believe(runs.x[is_missing], runs.level[is_missing])
            for fit, is_missing in zip(
                self._refit_apart(runs, most_runs), np.isnan(runs.y).T, strict=True
            )
        ]
        return self._joined(leads, runs)

    def model(self, runs: Record, most_runs: int, surprises: int) -> Any:
        """The model that answers rest on. Asking for it does not change the runs that follow."""
        widening = _WIDENING ** min(surprises, _MOST_WIDENINGS)
        if not runs.partial:
            fit = self._refit(runs, most_runs, self._forms)
            return fit.for_goal(widened(self._calibrated(fit), widening))
        models = list(map(self._calibrated, self._refit_apart(runs, most_runs)))
        return widened(self._joined(models, runs), widening)

    def for_user(self, model: Any, runs: Record, most_runs: int) -> Any:
        """What a result holds, given what `model` returned."""
        return model

    def _calibrated(self, fit: _Fit) -> Model:
        if self.method not in CALIBRATED:
            return fit.model
        with lapack_threads_for(fit.fitted.models.setup.row_count):
            return fit.fitted.calibrated(self._calibration)

    def _apart(self, runs: Record, merges: bool) -> list[Record]:
        """Each output with the runs that have it."""
        places = np.column_stack([runs.x, runs.level])
        return [
            runs.of_output(output, rows_of_output(places, runs.y, output, merges))
            for output in range(runs.y.shape[1])
        ]

    def _refit_apart(self, runs: Record, most_runs: int) -> list[_Fit]:
        parts = self._apart(runs, merges=self.is_exact)
        forms = self._forms
        if len(parts) > MOST_OUTPUTS and not forms.are_warped:
            forms = Forms()
        return [self._refit(part, most_runs, forms, output) for output, part in enumerate(parts)]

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
        return within_limit(gradients, MEMBERS[self.method])

    def _refit(self, runs: Record, most_runs: int, forms: Forms, output: int | None = None) -> _Fit:
        if (last := self._last.get(output)) is not None and last.is_of(runs):
            return last
        earlier = runs.until(Checkpoint(last_search(len(runs.x)), 0))
        levels = np.bincount(earlier.level[self._distinct(earlier)], minlength=runs.level.max() + 1)
        if levels.min() < self.least_runs:
            earlier = runs
        searched = self._searched.get(output)
        if searched is None or not searched.is_of(earlier):
            searched = self._fit(earlier, most_runs, forms, None)
        last = searched if searched.is_of(runs) else self._fit(runs, most_runs, forms, searched)
        self._searched[output] = searched
        self._last[output] = last
        return last

    def _fit(self, runs: Record, most_runs: int, forms: Forms, start: _Fit | None) -> _Fit:
        count = len(runs.x)
        kept = self._distinct(runs)
        reduction = Reduction.of(runs.y[kept]) if self._takes_curves else None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxuqWarning)  # The result repeats any that still hold.
            gradients = self._gradients(runs, kept)
            setup = set_up(
                runs.x[kept],
                runs.y[kept] if reduction is None else reduction.scores,
                self._inputs,
                fidelity=runs.level[kept],
                noise=self._noise,
                capacity=self._capacity(len(kept), gradients, most_runs),
                centred=self._trend != "zero",
                members=MEMBERS[self.method],
                takes_logarithm=self._takes_logarithm,
                gradients=gradients,
                gradient_noise=None if gradients is None else self._gradient_noise,
            )
        if start is not None and (start.fitted.models.setup.slopes is None) != (
            setup.slopes is None
        ):
            start = None  # Slopes change which hyperparameters and forms there are.
        trend = self._trend if self.has_enough(runs) else "constant"
        models = CandidateModels(setup, self._kernel, trend, shared=self.method in CALIBRATED)
        seed = self._seed + count
        with lapack_threads_for(setup.row_count):
            if start is None:
                offsets = read_starts(setup, _WIDE_STARTS, None, seed)
                leads = models.leads(offsets, self._expects_kinks)
                fitted = Fitted.choose(models, leads, forms, seed)
            else:
                fitted = start.fitted.continued(models, forms)
            return _Fit(runs, fitted, fitted.single(), reduction)


def last_search(runs: int) -> int:
    """The greatest count of runs, up to `runs`, at which the search is wide."""
    count = 1
    while (following := math.ceil(_GROWTH_BETWEEN_SEARCHES * count)) <= runs:
        count = following
    return count
