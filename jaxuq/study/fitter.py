"""How a study refits its model as the runs come in."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxuq.checks import JaxuqWarning, as_floats, as_generator, require_choice
from jaxuq.inputs.joint import Inputs
from jaxuq.integrals.measure import require_moment
from jaxuq.surrogate.ensemble import Candidate
from jaxuq.surrogate.fitting import MEMBERS, check_choices, read_starts
from jaxuq.surrogate.model import Model
from jaxuq.surrogate.options import read_noise, set_up
from jaxuq.surrogate.recipes import Recipes, assemble
from jaxuq.surrogate.threads import lapack_threads_for
from jaxuq.surrogate.training import distinct_rows, warn_if_degenerate
from jaxuq.surrogate.trends import DEGREES, Trend

Points = Float[np.ndarray, "n d"]
Values = Float[np.ndarray, "n k"]
# Up to this many runs, padding costs less than compiling for each smaller size would.
_FIRST_CAPACITY = 104
_GROWTH_BETWEEN_SEARCHES = 1.15


class _Fit(NamedTuple):
    runs: int
    recipes: Recipes
    leads: list[Candidate]
    model: Model


class Fitter:
    """Warm starts from the last model, with a wide search whenever the runs have grown enough.

    The options are checked here, before any simulator time is spent.
    """

    def __init__(
        self,
        inputs: Inputs,
        method: str,
        kernel: str | None,
        trend: str | None,
        noise: Any,
        seed: int,
    ) -> None:
        require_choice(method, ("ensemble", "single"), "fit_method")
        check_choices(method, kernel, trend)
        if noise is not None and not isinstance(noise, str) and as_floats(noise, "noise").ndim:
            raise ValueError("A study's noise must be None, 'fit' or one standard deviation.")
        self._exact = read_noise(noise, (1, 1)) is None and not isinstance(noise, str)
        for name in inputs:
            require_moment(inputs, name, 2 * max(DEGREES.get(trend or "constant", 0), 0))
        self.least_runs = max(Trend.size_of(trend or "constant", len(inputs)) + 1, 2)
        self._inputs, self._noise, self._seed = inputs, noise, seed
        self.method, self._kernel, self._trend = method, kernel, trend
        self._last: _Fit | None = None
        self._searched_at = 0

    def check(self, x: Points, y: Values) -> None:
        if len(x) and self._exact:
            distinct_rows(x, y, np.ones(len(x), bool))

    def warn(self, x: Points, y: Values) -> None:
        warn_if_degenerate(x, y, self._inputs.names)

    def lead(self, x: Points, y: Values, most_runs: int) -> Model:
        """One posterior, which is enough to choose the next run."""
        return self._refit(x, y, most_runs).model

    def model(self, x: Points, y: Values, most_runs: int) -> Model:
        """The model that answers rest on. Asking for it does not change the runs that follow."""
        fitted = self._refit(x, y, most_runs)
        if self.method == "single":
            return fitted.model
        with lapack_threads_for(len(x)):
            return fitted.recipes.calibrated(fitted.leads, as_generator(self._seed))

    def _refit(self, x: Points, y: Values, most_runs: int) -> _Fit:
        if self._last is not None and self._last.runs == len(x):
            return self._last
        capacity, centred = min(most_runs, _FIRST_CAPACITY), self._trend != "zero"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxuqWarning)  # The result repeats any that still hold.
            setup = set_up(
                x,
                y,
                self._inputs,
                self._noise,
                None,
                None,
                capacity,
                centred,
                MEMBERS[self.method],
            )
        wide = len(x) >= _GROWTH_BETWEEN_SEARCHES * self._searched_at
        self._searched_at = len(x) if wide else self._searched_at
        earlier = None if self._last is None else self._last.model
        offsets = read_starts(setup, 4 if wide else 1, earlier, self._seed + len(x))
        recipes = Recipes(setup, self._kernel, self._trend, shared=self.method == "ensemble")
        with lapack_threads_for(len(x)):
            leads = recipes.leads(offsets)
            self._last = _Fit(len(x), recipes, leads, assemble(setup, leads))
        return self._last
