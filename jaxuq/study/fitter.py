"""How a study refits its model as the runs come in."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxuq.checks import JaxuqWarning, as_floats, require_choice
from jaxuq.inputs.joint import Inputs
from jaxuq.integrals.measure import require_moment
from jaxuq.surrogate.fitting import fit, read_noise
from jaxuq.surrogate.kernels import KERNELS
from jaxuq.surrogate.model import Model
from jaxuq.surrogate.training import distinct_rows, warn_if_degenerate
from jaxuq.surrogate.trends import DEGREES, Trend

Points = Float[np.ndarray, "n d"]
Values = Float[np.ndarray, "n k"]
# Up to this many runs, padding costs less than compiling for each smaller size would.
_FIRST_CAPACITY = 104
_GROWTH_BETWEEN_SEARCHES = 1.15


class Fitter:
    """Warm starts from the last model, with a wide search whenever the runs have grown enough.

    The options are checked here, before any simulator time is spent.
    """

    def __init__(self, inputs: Inputs, kernel: str, trend: str, noise: Any, seed: int) -> None:
        require_choice(kernel, KERNELS, "kernel")
        require_choice(trend, DEGREES, "trend")
        if noise is not None and not isinstance(noise, str) and as_floats(noise, "noise").ndim:
            raise ValueError("A study's noise must be None, 'fit' or one standard deviation.")
        self._exact = read_noise(noise, (1, 1)) is None and not isinstance(noise, str)
        for name in inputs:
            require_moment(inputs, name, 2 * max(DEGREES[trend], 0))
        self.least_runs = max(Trend.size_of(trend, len(inputs)) + 1, 2)
        self._inputs, self._seed = inputs, seed
        self._options: dict[str, Any] = {"kernel": kernel, "trend": trend, "noise": noise}
        self._last: Model | None = None
        self._searched_at = 0

    def check(self, x: Points, y: Values) -> None:
        if len(x) and self._exact:
            distinct_rows(x, y, np.ones(len(x), bool))

    def warn(self, x: Points, y: Values) -> None:
        warn_if_degenerate(x, y, self._inputs.names)

    def refit(self, x: Points, y: Values, most_runs: int) -> Model:
        wide = len(x) >= _GROWTH_BETWEEN_SEARCHES * self._searched_at
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxuqWarning)  # The result repeats any that still hold.
            self._last = fit(
                x,
                y,
                inputs=self._inputs,
                starts=4 if wide else 1,
                warm_start=self._last,
                seed=self._seed + len(x),
                capacity=min(most_runs, _FIRST_CAPACITY),
                **self._options,
            )
        self._searched_at = len(x) if wide else self._searched_at
        return self._last
