"""Chooses a study's next point, keeping away from where runs have failed."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from jaxuq.challenges.challenger import crash_discount
from jaxuq.checks import as_generator, require_choice
from jaxuq.distributions.columns import to_scores
from jaxuq.goals.goal import Goal
from jaxuq.gp.levels import MAX_LEVELS
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.levels import balanced, snapped
from jaxuq.model.mixture import relative_gain_by_level
from jaxuq.numerics.plans import PLANS
from jaxuq.study.crashes import CrashMap
from jaxuq.study.record import Points, Record

Point = Float[np.ndarray, " d"]
CallCosts = Float[np.ndarray, " levels"]
# The sample that gives each input's spread, and the probability of a crash. More resolve rarer
# crashes, in proportionate time.
_POOL_POINTS = 2048
# The candidates for the farthest point. More find slightly wider gaps, in proportionate time.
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

    def first_design(self, counts: Int[np.ndarray, " levels"], method: str | None) -> list[Points]:
        """The points of each level. Those of a costlier level are run at the cheaper ones too."""
        require_choice("lhs" if method is None else method, PLANS, "plan")
        x = np.empty((0, len(self._inputs)))
        for count, seed in zip(counts.tolist()[::-1], self._design_seeds, strict=False):
            if count > len(x):
                if method is None:
                    plan = self._goal.first_design(self._inputs, count - len(x), seed)
                else:
                    plan = np.asarray(self._inputs.design(count - len(x), seed, method=method))
                x = np.vstack([x, balanced(plan, self._inputs.distributions, as_generator(seed))])
        return [x[:count] for count in counts]

    def generator(self, record: Record) -> np.random.Generator:
        """For the next point of `record`, the same in whichever process it is asked for."""
        return np.random.default_rng([self._seed, 1 + record.asks, record.finished])

    def best_run(self, model: Any, record: Record, call_costs: CallCosts) -> tuple[Point, int]:
        """The point and level of most gain per cost. A level over the budget has infinite cost."""
        x, gain = self._goal.candidates(model, self.context, self.generator(record))
        x = snapped(x, self._inputs.distributions)
        if gain.ndim == 1 and len(call_costs) > 1:
            gain = gain * np.asarray(relative_gain_by_level(model.mixture, x))
        gain = np.nan_to_num(gain) / call_costs[:, None]
        for level, row in enumerate(gain):
            # Past a failure the model stays uncertain, so the gain alone would lead back there.
            row *= crash_discount(self.crash_chance(x, record, level))
            taken = record.tried(level)[np.sum(record.level == level) if self._is_noisy else 0 :]
            row[(cdist(x, taken, "chebyshev") == 0).any(axis=1)] = 0
        level, best = divmod(int(gain.argmax()), len(x))
        if gain.max() > 0:
            return x[best], level
        level = int(np.flatnonzero(np.isfinite(call_costs))[-1])
        return self.farthest_point(record, level), level

    def farthest_point(self, record: Record, level: int) -> Point:
        """Explore: the point farthest from all that were tried, in probability."""
        candidates = self._sobol(_EXPLORED_POINTS, self.generator(record))
        tried = record.tried(level)
        if len(tried) == 0:
            return candidates[0]
        gaps = cdist(ndtr(self._scores(candidates)), ndtr(self._scores(tried))).min(axis=1)
        # Just over 1, so that distance still decides where every run is sure to fail.
        return candidates[np.argmax(gaps * (1.001 - self.crash_chance(candidates, record, level)))]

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
