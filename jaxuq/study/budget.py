"""What a study may spend, counted in calls of its costliest level."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxuq.checks import as_count, as_floats
from jaxuq.gp.levels import MAX_LEVELS
from jaxuq.gp.padding import MAX_RUNS

Counts = Int[np.ndarray, " levels"]
# In calls. Sums of fractional costs are inexact, and must not lose the last call that fits.
_ROUND_OFF = 1e-9
# A cheaper level's first design is larger by the root of the cost ratio, up to this factor.
_MOST_EXTRA = 4


@dataclass(frozen=True)
class Budget:
    """Holds the `limit` and each level's cost, both in calls of the costliest level.

    Counts of runs that are passed to it include the `given` ones, which cost nothing.
    """

    limit: int | None
    costs: Float[np.ndarray, " levels"]
    given: Counts

    @classmethod
    def read(cls, limit: Any, costs: Any, least: int) -> "Budget":
        """Check a user's `budget`, which must be `least` or more, and `costs`."""
        values = np.asarray(as_floats([1.0] if costs is None else costs, "costs"))
        if values.ndim != 1 or not np.all((values > 0) & (values < np.inf)):
            raise ValueError(f"costs must be a positive number for each level; got {costs}.")
        as_count(len(values), "The number of fidelity levels", most=MAX_LEVELS)
        if np.any(np.diff(values) < 0):
            raise ValueError(f"List the levels cheapest first; got costs {values.tolist()}.")
        limit = None if limit is None else as_count(limit, "budget", least, MAX_RUNS)
        return cls(limit, values / values[-1], np.zeros(len(values), int))

    def after(self, given: Counts) -> "Budget":
        """Return the budget of a study that starts with so many runs of `data`."""
        as_count(int(given.sum()) + (self.limit or 0), "data plus budget", 0, MAX_RUNS)
        return replace(self, given=given)

    @property
    def levels(self) -> int:
        return len(self.costs)

    @property
    def most_runs(self) -> int:
        calls = MAX_RUNS if self.limit is None else self.limit / self.costs[0] + _ROUND_OFF
        return int(min(self.given.sum() + calls, MAX_RUNS))

    def spent(self, runs: Counts) -> float:
        return float((runs - self.given) @ self.costs)

    def call_costs(self, runs: Counts) -> Float[np.ndarray, " levels"]:
        """Of one more call of each level; infinite where it does not fit."""
        left = np.inf if self.limit is None else self.limit - self.spent(runs) + _ROUND_OFF
        return np.where((self.costs <= left) & (runs.sum() < MAX_RUNS), self.costs, np.inf)

    def first_sizes(self, wanted: int | None, usual: int, least: int, have: Counts) -> Counts:
        """The runs that each level needs before learning. The default shrinks to the budget."""
        extra = np.minimum(self.costs**-0.5, _MOST_EXTRA)

        def fits(sizes: Counts) -> bool:
            more = np.maximum(sizes - have, 0)
            left = MAX_RUNS if self.limit is None else self.limit
            return more @ self.costs <= left + _ROUND_OFF and (have + more).sum() <= MAX_RUNS

        if not fits(np.full(self.levels, least)):
            raise ValueError(f"This trend needs {least} runs a level, more than {self} allows.")
        if wanted is not None:
            sizes = np.ceil(as_count(wanted, "first_design", least) * extra).astype(int)
            if not fits(sizes):
                raise ValueError(f"first_design is {wanted}, more than {self} allows.")
            return sizes
        largest = usual if self.levels == 1 else usual // 2 + 1
        choices = (np.ceil(size * extra).astype(int) for size in range(largest, least - 1, -1))
        return next(filter(fits, choices), np.full(self.levels, least))

    def __str__(self) -> str:
        if self.limit is None:
            return f"the limit of {MAX_RUNS} runs"
        return f"the budget of {self.limit} calls" + " of the costliest level" * (self.levels > 1)
