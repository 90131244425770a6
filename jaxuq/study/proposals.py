"""Chooses a study's next point, keeping away from where runs have failed."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from jaxuq.checks import as_generator
from jaxuq.distributions.columns import to_scores
from jaxuq.goals.goal import Goal
from jaxuq.gp.levels import MAX_LEVELS
from jaxuq.inputs.joint import Inputs
from jaxuq.model.mixture import share_told
from jaxuq.study.crashes import CrashMap
from jaxuq.study.record import Points, Record

Point = Float[np.ndarray, " d"]
CallCosts = Float[np.ndarray, " levels"]
_POOL_POINTS = 2048
_EXPLORED_POINTS = 1024


class Proposer:
    """Holds the goal's `context`, and a `pool` of the inputs. No choice changes a later one."""

    def __init__(self, goal: Goal[Any], inputs: Inputs, seed: int, is_noisy: bool) -> None:
        self._goal = goal
        self._inputs = inputs
        self._seed = seed
        self._is_noisy = is_noisy  # Only then is a run worth repeating.
        rng = as_generator(seed)
        self.context = goal.prepare(inputs, rng)
        self.pool = self._sobol(_POOL_POINTS, rng)
        self._design_seeds = rng.integers(2**63, size=MAX_LEVELS).tolist()

    def first_design(self, counts: Int[np.ndarray, " levels"]) -> list[Points]:
        """The points of each level. Those of a costlier level are run at the cheaper ones too."""
        x = np.empty((0, len(self._inputs)))
        for count, seed in zip(counts.tolist()[::-1], self._design_seeds, strict=False):
            if count > len(x):
                x = np.vstack([x, self._goal.first_design(self._inputs, count - len(x), seed)])
        return [x[:count] for count in counts]

    def generator(self, record: Record) -> np.random.Generator:
        """For the next point of `record`, the same in whichever process it is asked for."""
        return np.random.default_rng([self._seed, 1 + record.asks, record.finished])

    def best_run(self, model: Any, record: Record, call_costs: CallCosts) -> tuple[Point, int]:
        """The point and level of most worth for the price, which is infinite if out of reach."""
        x, worth = self._goal.candidates(model, self.context, self.generator(record))
        if worth.ndim == 1 and len(call_costs) > 1:
            worth = worth * np.asarray(share_told(model.mixture, x))
        worth = np.nan_to_num(worth) / call_costs[:, None]
        for level, row in enumerate(worth):
            # Past a failure the model stays uncertain, so worth alone would lead back there.
            row *= np.maximum(1 - 2 * self.crash_chance(x, record, level), 0) ** 2
            taken = record.tried(level)[np.sum(record.level == level) if self._is_noisy else 0 :]
            row[(cdist(x, taken, "chebyshev") == 0).any(axis=1)] = 0
        level, best = divmod(int(worth.argmax()), len(x))
        if worth.max() > 0:
            return x[best], level
        level = int(np.flatnonzero(np.isfinite(call_costs))[-1])
        return self.farthest_point(record, level), level

    def farthest_point(self, record: Record, level: int) -> Point:
        """Explore: the point farthest from all that were tried, in probability."""
        fresh = self._sobol(_EXPLORED_POINTS, self.generator(record))
        tried = record.tried(level)
        if len(tried) == 0:
            return fresh[0]
        gaps = cdist(ndtr(self._scores(fresh)), ndtr(self._scores(tried))).min(axis=1)
        return fresh[np.argmax(gaps * (1.001 - self.crash_chance(fresh, record, level)))]

    def crash_chance(self, x: Points, record: Record, level: int) -> Float[np.ndarray, " m"]:
        worked = record.x[record.level == level]
        failed = record.crashes
        crashed = failed.x[failed.fidelity == level]
        if len(crashed) == 0 or len(worked) == 0:
            return np.full(len(x), float(len(crashed) > 0))
        return CrashMap(self._scores(worked), self._scores(crashed)).chance(self._scores(x))

    def _sobol(self, size: int, rng: np.random.Generator) -> Points:
        return np.asarray(self._inputs.design(size, int(rng.integers(2**63)), method="sobol"))

    def _scores(self, x: Points) -> Points:
        return to_scores(self._inputs.distributions, x)
