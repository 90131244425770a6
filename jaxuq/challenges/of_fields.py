"""Challenges of a field, which are placed by its first component and judged in norm.

Among a million cells, some would always seem to have a heavy tail, or to be mispredicted.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxuq.challenges.challenger import Challenge, Challenger, Evidence, Outputs, predicted
from jaxuq.inputs.joint import Inputs
from jaxuq.model.cells import norm


class FieldChallenger(Challenger):
    """`weights` are those of the goal, for the field's first axes."""

    def __init__(self, inputs: Inputs, seed: int, weights: Float[np.ndarray, "..."]) -> None:
        super().__init__(inputs, seed)
        self._weights = weights.ravel()

    def is_due_early(self, evidence: Evidence, shortfall: float, budget_spent: float) -> bool:
        return super().is_due_early(_of_first_component(evidence), shortfall, budget_spent)

    def propose(self, evidence: Evidence, rng: np.random.Generator) -> Challenge | None:
        placed = super().propose(_of_first_component(evidence), rng)
        return None if placed is None else predicted(evidence.model, placed.x)

    def is_surprise(self, challenge: Challenge, y: Outputs) -> bool:
        """The test of one output, with each map's norm in place of its size."""
        weights = self._weights.repeat(y.shape[1] // len(self._weights)) * np.isfinite(
            challenge.mean
        )
        maps = y[-1] - challenge.mean, challenge.std, y[:-1].std(axis=0), challenge.mean
        return bool(self.is_too_far(*(norm(each, weights) for each in maps)))


def _of_first_component(evidence: Evidence) -> Evidence:
    first = evidence.model.modes.output(0)
    return replace(evidence, model=first, y=first.on_host().medians(evidence.x))
