"""Chooses a study's next point, keeping away from where runs have failed."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from jaxuq.goals.goal import Goal
from jaxuq.inputs.columns import to_scores
from jaxuq.inputs.joint import Inputs
from jaxuq.study.crashes import CrashMap
from jaxuq.study.record import Points, Record
from jaxuq.surrogate.stack import share_told

Point = Float[np.ndarray, " d"]
Prices = Float[np.ndarray, " levels"]


class Proposer:
    """Holds a study's random state, and the goal's `context`."""

    def __init__(
        self, goal: Goal[Any], inputs: Inputs, rng: np.random.Generator, is_noisy: bool
    ) -> None:
        self._goal, self._inputs, self._rng = goal, inputs, rng
        self._is_noisy = is_noisy  # Only then is a run worth repeating.
        self.context = goal.prepare(inputs, rng)

    def plan(self, n: int, method: str) -> Points:
        return np.asarray(self._inputs.design(n, self._seed(), method=method))

    def first_design(self, counts: Int[np.ndarray, " levels"]) -> list[tuple[Point, int]]:
        """Cheapest first. A level's points are run at every cheaper level too."""
        x = np.empty((0, len(self._inputs)))
        design: list[tuple[Point, int]] = []
        for level, count in reversed(list(enumerate(counts.tolist()))):
            if count > len(x):
                more = self._goal.first_design(self._inputs, count - len(x), self._seed())
                x = np.vstack([x, more])
            design = [(point, level) for point in x[: max(count, 0)]] + design
        return design

    def best_run(self, model: Any, record: Record, prices: Prices) -> tuple[Point, int]:
        """The point and level of most worth for the price, which is infinite if out of reach."""
        x, worth = self._goal.candidates(model, self.context, self._rng)
        if worth.ndim == 1 and len(prices) > 1:
            worth = worth * np.asarray(share_told(model.stack, x))
        worth = np.nan_to_num(worth) / prices[:, None]
        for level, row in enumerate(worth):
            # Past a failure the model stays uncertain, so worth alone would lead back there.
            row *= np.maximum(1 - 2 * self.crash_chance(x, record, level), 0) ** 2
            taken = record.tried(level)[np.sum(record.level == level) if self._is_noisy else 0 :]
            row[(cdist(x, taken, "chebyshev") == 0).any(axis=1)] = 0
        level, best = divmod(int(worth.argmax()), len(x))
        if worth.max() > 0:
            return x[best], level
        level = int(np.flatnonzero(np.isfinite(prices))[-1])
        return self.farthest_point(record, level), level

    def farthest_point(self, record: Record, level: int) -> Point:
        """Explore: the point farthest from all that were tried, in probability."""
        fresh, tried = self.plan(1024, "sobol"), record.tried(level)
        if len(tried) == 0:
            return fresh[0]
        gaps = cdist(ndtr(self._scores(fresh)), ndtr(self._scores(tried))).min(axis=1)
        return fresh[np.argmax(gaps * (1.001 - self.crash_chance(fresh, record, level)))]

    def crash_chance(self, x: Points, record: Record, level: int) -> Float[np.ndarray, " m"]:
        worked, failed = record.x[record.level == level], record.failed
        crashed = failed.x[failed.fidelity == level]
        if len(crashed) == 0 or len(worked) == 0:
            return np.full(len(x), float(len(crashed) > 0))
        return CrashMap(self._scores(worked), self._scores(crashed)).chance(self._scores(x))

    def _seed(self) -> int:
        return int(self._rng.integers(2**63))

    def _scores(self, x: Points) -> Points:
        return to_scores(self._inputs.distributions, x)
