"""How a study refits its model as the runs come in."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxuq.checks import JaxuqWarning, as_floats, as_generator, require_choice
from jaxuq.fitting.candidates import CandidateModels, assemble
from jaxuq.fitting.ensemble import Candidate
from jaxuq.fitting.fit import MEMBERS, check_choices, read_starts
from jaxuq.fitting.options import determines_trend, read_noise, set_up
from jaxuq.fitting.training import distinct_rows, warn_if_degenerate
from jaxuq.goals.goal import Goal
from jaxuq.gp.kernels import Kernel
from jaxuq.gp.trends import DEGREES, Trend
from jaxuq.inputs.joint import Inputs
from jaxuq.integrals.measure import require_moment
from jaxuq.model.curves import Reduction
from jaxuq.model.model import Model, widened
from jaxuq.numerics.threads import lapack_threads_for
from jaxuq.study.record import Checkpoint, Record

# Up to this many runs, padding costs less than compiling for each smaller size would.
_FIRST_CAPACITY = 104
# The runs grow by this factor between wide searches. Less costs time; more may keep a poor optimum.
_GROWTH_BETWEEN_SEARCHES = 1.15
# The starts of such a search, as many as `uq.fit` gives few runs.
_WIDE_STARTS = 4
# Each surprise multiplies the model's variance by this.
_WIDENING = 2.0
# A cap, so that a study with many surprises can still meet its tolerance.
_MOST_WIDENINGS = 3


class _Fit(NamedTuple):
    runs: int
    candidate_models: CandidateModels
    leads: list[Candidate]
    model: Model
    reduction: Reduction | None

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
    ) -> None:
        require_choice(method, ("ensemble", "single"), "fit_method")
        check_choices(method, kernel, trend)
        if noise is not None and not isinstance(noise, str) and as_floats(noise, "noise").ndim:
            raise ValueError("A study's noise must be None, 'fit' or one standard deviation.")
        self.is_exact = read_noise(noise, (1, 1)) is None and not isinstance(noise, str)
        if goal.takes_curves and not self.is_exact:
            raise ValueError("noise cannot be used with a goal whose simulator returns curves.")
        for name in inputs:
            require_moment(inputs, name, 2 * max(DEGREES.get(trend or "constant", 0), 0))
        self.least_runs = max(Trend.size_of(trend or "constant", len(inputs)) + 1, 2)
        self._inputs = inputs
        self._noise = noise
        self._seed = seed
        self.method = method
        self._kernel = kernel
        self._trend = trend
        self._takes_curves = goal.takes_curves
        # Positions among the candidate models: the squared exponential, and Matérn 5/2.
        self._rivals: tuple[int, ...] = (0, 1) if goal.expects_kinks else (0,)
        self.forget()

    def forget(self) -> None:
        """For when a run was withdrawn."""
        self._last: _Fit | None = None
        self._searched: _Fit | None = None

    def check(self, runs: Record) -> None:
        if len(runs.x) and self.is_exact:
            self._distinct(runs)

    def warn(self, runs: Record) -> None:
        # Curves may well share a value, such as their start.
        y = runs.y[:, [np.ptp(runs.y, axis=0).argmax()]] if self._takes_curves else runs.y
        warn_if_degenerate(runs.x, y, self._inputs.names)
        if not self.has_enough(runs):
            message = f"These runs cannot determine a {self._trend} trend, so a constant stands in."
            warnings.warn(message, JaxuqWarning, stacklevel=3)

    def has_enough(self, runs: Record) -> bool:
        """Whether every level's runs determine the trend that was asked for."""
        levels = (runs.x[runs.level == level] for level in np.unique(runs.level))
        return all(determines_trend(self._trend or "constant", x) for x in levels)

    def lead(self, runs: Record, most_runs: int) -> Any:
        """One posterior, which is enough to choose the next run."""
        fitted = self._refit(runs, most_runs)
        return fitted.for_goal(fitted.model)

    def model(self, runs: Record, most_runs: int, surprises: int) -> Any:
        """The model that answers rest on. Asking for it does not change the runs that follow."""
        fitted = self._refit(runs, most_runs)
        model = fitted.model
        if self.method == "ensemble":
            with lapack_threads_for(len(runs.x)):
                model = fitted.candidate_models.calibrated(fitted.leads, as_generator(self._seed))
        return fitted.for_goal(widened(model, _WIDENING ** min(surprises, _MOST_WIDENINGS)))

    def _distinct(self, runs: Record) -> Int[np.ndarray, " kept"]:
        return distinct_rows(runs.x, runs.y, np.full(len(runs.x), self.is_exact), runs.level)

    def _refit(self, runs: Record, most_runs: int) -> _Fit:
        count = len(runs.x)
        if self._last is not None and self._last.runs == count:
            return self._last
        earlier = runs.until(Checkpoint(_last_search(count), 0))
        levels = np.bincount(earlier.level[self._distinct(earlier)], minlength=runs.level.max() + 1)
        if levels.min() < self.least_runs:
            earlier = runs
        if self._searched is None or self._searched.runs != len(earlier.x):
            self._searched = self._fit(earlier, most_runs, None)
        is_same = self._searched.runs == count
        self._last = self._searched if is_same else self._fit(runs, most_runs, self._searched)
        return self._last

    def _fit(self, runs: Record, most_runs: int, start: _Fit | None) -> _Fit:
        count = len(runs.x)
        kept = self._distinct(runs)
        reduction = Reduction.of(runs.y[kept]) if self._takes_curves else None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxuqWarning)  # The result repeats any that still hold.
            setup = set_up(
                runs.x[kept],
                runs.y[kept] if reduction is None else reduction.scores,
                self._inputs,
                fidelity=runs.level[kept],
                noise=self._noise,
                capacity=min(most_runs, _FIRST_CAPACITY),
                centred=self._trend != "zero",
                members=MEMBERS[self.method],
            )
        if start is None:
            offsets = read_starts(setup, _WIDE_STARTS, None, self._seed + count)
            rivals = [self._rivals] * len(offsets)
        else:
            offsets = read_starts(setup, 1, start.model, self._seed + count)
            rivals = [(lead.model_index,) for lead in start.leads]
        trend = self._trend if self.has_enough(runs) else "constant"
        candidate_models = CandidateModels(
            setup, self._kernel, trend, shared=self.method == "ensemble"
        )
        with lapack_threads_for(count):
            leads = candidate_models.leads(offsets, rivals)
            return _Fit(count, candidate_models, leads, assemble(setup, leads), reduction)


def _last_search(runs: int) -> int:
    """The greatest count of runs, up to `runs`, at which the search is wide."""
    count = 1
    while (following := math.ceil(_GROWTH_BETWEEN_SEARCHES * count)) <= runs:
        count = following
    return count
