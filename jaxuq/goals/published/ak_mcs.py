"""AK-MCS (Echard, Gayton and Lemaire 2011): runs the best point of a Monte Carlo pool.

The probability and its interval are still the question's own. The pool only steers and stops.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from jaxuq.goals.rule import PublishedRule
from jaxuq.inputs.joint import Inputs
from jaxuq.model.model import Model
from jaxuq.quantities.failure import LEARNING_POINTS, FailureEstimates
from jaxuq.quantities.quantity import CrashChance, Seeded
from jaxuq.reliability.failure_region import FailureRegion
from jaxuq.scoring.ak_mcs import PoolSearch
from jaxuq.scoring.boundary import EFF, U
from jaxuq.scoring.candidates import Candidates
from jaxuq.scoring.criterion import PredictionCriterion


class _Context(NamedTuple):
    """Holds the question's own context, and the pool that is kept from step to step."""

    seeded: Seeded
    search: PoolSearch


@dataclass(frozen=True)
class _ByPool(PublishedRule[FailureEstimates]):
    """Runs the best point by a subclass's `criterion`, from a pool of at least `pool` points."""

    pool: int = 100_000
    criterion: ClassVar[type[PredictionCriterion]]

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> _Context:
        seeded = super().prepare(inputs, rng)
        search = PoolSearch(inputs, self.criterion(), self.question.system, self.pool, seeded.seed)
        return _Context(seeded, search)

    def estimate(
        self, model: Model, context: _Context, chance: CrashChance | None
    ) -> FailureEstimates:
        answer, sample = self.question.sampled(model, context.seeded, self.rtol, chance)
        best = context.search.best(model, answer.probability.value, sample.x)
        return replace(answer, _pool_shortfall=float(best.worth[0]))

    def candidates(self, model: Model, context: _Context, rng: np.random.Generator) -> Candidates:
        region = FailureRegion(model, context.seeded.inputs, self.question.system, rng)
        sample = region.sample(LEARNING_POINTS)
        return context.search.best(model, sample.probability()[0], sample.x)

    def shortfall(self, answer: FailureEstimates) -> float:
        return answer._pool_shortfall if self.rtol else np.inf


class ByU(_ByPool):
    """Runs the least U = |μ| / σ."""

    criterion = U

    def reason(self) -> str:
        return "every point of the pool has U of at least 2"


class ByEff(_ByPool):
    """Runs the largest expected feasibility (Bichon et al. 2008)."""

    criterion = EFF

    def reason(self) -> str:
        return "no point of the pool has an EFF over 0.001 of the output's spread"
