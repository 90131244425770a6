"""Reads a user's gradients, for gradient-enhanced Kriging.

Each known slope becomes one more row of the correlation matrix, after the rows of the values. So
slopes count against the limit on a model's size, which is checked here too.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxuq.checks import Numbers, array_module, is_concrete, warn
from jaxuq.fitting.adjoints import without_faults
from jaxuq.fitting.training import MAX_FACTOR_ENTRIES, read_noise
from jaxuq.gp.padding import MAX_RUNS, padded_size
from jaxuq.inputs.levels import Labels
from jaxuq.labelled import by_name
from jaxuq.model.gradients import known_in, read_gradients


class Slopes(NamedTuple):
    """A row for each run and input at which some output's slope is known.

    Attributes:
        run, column: which run and input each row is of.
        values: in the user's units; zero where they are not known.
        noise_std: None if they are exact, or if `fits_noise`.
    """

    run: Int[np.ndarray, " s"]
    column: Int[np.ndarray, " s"]
    values: Float[Numbers, "s k"]
    is_known: Bool[np.ndarray, "s k"]
    noise_std: Float[Numbers, "s k"] | None
    fits_noise: bool

    @classmethod
    def of(
        cls, gradients: Float[Numbers, "n k d"], noise_std: Any, fits_noise: bool
    ) -> "Slopes | None":
        """None if no slope is known."""
        is_known = known_in(gradients)
        run, column = np.nonzero(is_known.any(axis=1))
        if len(run) == 0:
            return None
        values = array_module(gradients).where(is_known, gradients, 0)[run, :, column]
        noise_std = None if noise_std is None else noise_std[run, :, column]
        return cls(run, column, values, is_known[run, :, column], noise_std, fits_noise)

    def of_output(self, index: int) -> "Slopes":
        return self._replace(
            values=self.values[:, [index]],
            is_known=self.is_known[:, [index]],
            noise_std=None if self.noise_std is None else self.noise_std[:, [index]],
        )

    def over(self, divisors: Float[Numbers, "s #k"]) -> "Slopes":
        noise_std = None if self.noise_std is None else self.noise_std / divisors
        return self._replace(values=self.values / divisors, noise_std=noise_std)

    def mean_squares(self, output: int) -> Float[Numbers, " s"]:
        """For each row, that of the known slopes along its input."""
        is_along = self.column[:, None] == np.unique(self.column)[None]
        counts = self.is_known[:, output].astype(int) @ is_along
        return is_along @ (self.values[:, output] ** 2 @ is_along / np.maximum(counts, 1))


def read_slopes(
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
    given = read_gradients(gradients, shape, names, labels)
    noise_std = read_noise(by_name(noise, names, "gradient_noise"), shape, "gradient_noise")
    can_compare = is_concrete(runs, given)
    given = merged(given, np.column_stack([points, level]), keep) if can_compare else given[keep]
    _require_room(len(keep), int(known_in(given).any(axis=1).sum()), members * shape[1])
    if can_compare:
        given = without_faults(points[keep], values[keep], given, level[keep], names)
    noise_std = None if noise_std is None else noise_std[keep]
    return Slopes.of(given, noise_std, isinstance(noise, str))


def most_rows(posteriors: int) -> int:
    """The values and slopes that a model of so many outputs × members can hold."""
    entries = MAX_FACTOR_ENTRIES / posteriors
    return next((n for n in range(MAX_RUNS, 1, -1) if padded_size(n) ** 2 <= entries), 1)


def _require_room(runs: int, slopes: int, posteriors: int) -> None:
    if runs + slopes > (most := most_rows(posteriors)):
        raise ValueError(
            f"{runs:,} runs and {slopes:,} slopes are over the limit of {most:,} in all. Put NaN "
            "for the gradients of some runs, or for the inputs that matter least."
        )


def within_limit(gradients: Float[np.ndarray, "n k d"], members: int) -> Float[np.ndarray, "n k d"]:
    """With NaN for those of the last runs, if the model has no room for them."""
    rows = len(gradients) + np.cumsum((~np.isnan(gradients)).any(axis=1).sum(axis=1))
    most = most_rows(members * gradients.shape[1])
    fits = rows <= most
    if not fits.all():
        message = (
            f"The model holds {most:,} runs and slopes in all, so it uses the gradients of the "
            f"first {fits.sum():,} runs only."
        )
        warn(message)
    return np.where(fits[:, None, None], gradients, np.nan)


def merged(
    gradients: Float[np.ndarray, "n k d"],
    points: Float[np.ndarray, "n columns"],
    kept: Int[np.ndarray, " m"],
) -> Float[np.ndarray, "m k d"]:
    """Those of the `kept` runs. A repeat that is dropped supplies what its twin lacks."""
    filled = gradients[kept]
    for row in np.setdiff1d(np.arange(len(points)), kept):
        twin = (points[kept] == points[row]).all(axis=1).argmax()
        filled[twin] = np.where(np.isnan(filled[twin]), gradients[row], filled[twin])
    return filled
