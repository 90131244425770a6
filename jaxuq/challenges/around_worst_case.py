"""Runs that test a model of a worst case: the usual ones, and two where another could hide."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from jaxuq.challenges.challenger import (
    Challenge,
    Challenger,
    Evidence,
    Points,
    crash_discount,
    predicted,
)
from jaxuq.inputs.joint import Inputs
from jaxuq.interval_rules import rules
from jaxuq.model.model import Model

SeveritySampler = Callable[[Model, np.random.Generator], tuple[Points, Float[np.ndarray, " n"]]]
# The further challenges. The samples on either side of a target have their own worst cases.
_AT_WORST_CASES = 2


class WorstCaseChallenger(Challenger):
    """Adds challenges at severe points that lie far from the runs.

    `severity_sampler` draws points, each with how bad the model expects it to be.

    A model that has missed how a grid matters is sure of the wrong worst place, and learning only
    returns there. The usual challenges lie inside the box, where the missed effect is small.
    """

    def __init__(self, inputs: Inputs, seed: int, severity_sampler: SeveritySampler) -> None:
        super().__init__(inputs, seed)
        self._severity_sampler = severity_sampler

    def propose(self, evidence: Evidence, rng: np.random.Generator) -> Challenge | None:
        challenge = super().propose(evidence, rng)
        wanted = rules().challenges_to_pass + rules().extreme_challenges * _AT_WORST_CASES
        if challenge is not None or len(evidence.standing()) >= wanted:
            return challenge
        x, severity = self._severity_sampler(evidence.model, rng)
        distance = cdist(ndtr(self.scores(x)), ndtr(self._tried(evidence))).min(axis=1)
        acquisition = severity * distance * crash_discount(evidence.crash_chance(x))
        if not acquisition.max() > 0:
            return None
        return predicted(evidence.model, x[acquisition.argmax()])
