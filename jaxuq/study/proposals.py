"""Chooses a study's next point, keeping away from where runs have failed."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from jaxuq.goals.goal import Goal
from jaxuq.inputs.columns import to_scores
from jaxuq.inputs.joint import Inputs
from jaxuq.study.failures import FailureMap
from jaxuq.study.record import Points, Record
from jaxuq.surrogate.model import Model

Point = Float[np.ndarray, " d"]


class Proposer:
    """Holds a study's random state, and the goal's `context`."""

    def __init__(self, goal: Goal[Any], inputs: Inputs, rng: np.random.Generator) -> None:
        self._goal, self._inputs, self._rng = goal, inputs, rng
        self.context = goal.prepare(inputs, rng)

    def plan(self, n: int, method: str) -> Points:
        if n <= 0:
            return np.empty((0, len(self._inputs)))
        return np.asarray(self._inputs.design(n, int(self._rng.integers(2**63)), method=method))

    def best_point(self, model: Model, record: Record) -> Point:
        x, worth = self._goal.candidates(model, self.context, self._rng)
        # Past a failure the model stays uncertain, so worth alone would lead back there.
        worth = np.nan_to_num(worth) * np.maximum(1 - 2 * self.failure_chance(x, record), 0) ** 2
        gaps = cdist(x, np.vstack([record.failed, record.pending]), "chebyshev")
        worth[(gaps == 0).any(axis=1)] = 0
        return x[worth.argmax()] if worth.max() > 0 else self.farthest_point(record)

    def farthest_point(self, record: Record) -> Point:
        """Explore: the point farthest from all that were tried, in probability."""
        fresh = self.plan(1024, "sobol")
        if len(record.tried) == 0:
            return fresh[0]
        gaps = cdist(ndtr(self._scores(fresh)), ndtr(self._scores(record.tried))).min(axis=1)
        return fresh[np.argmax(gaps * (1.001 - self.failure_chance(fresh, record)))]

    def failure_chance(self, x: Points, record: Record) -> Float[np.ndarray, " m"]:
        if not record.failures or len(record.x) == 0:
            return np.full(len(x), float(bool(record.failures)))
        outcomes = FailureMap(self._scores(record.x), self._scores(record.failed))
        return outcomes.chance(self._scores(x))

    def _scores(self, x: Points) -> Points:
        return to_scores(self._inputs.distributions, x)
