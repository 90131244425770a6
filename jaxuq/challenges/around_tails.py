"""Runs that test a model of quantiles: the usual ones, and a search for a missed tail."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxuq.challenges.challenger import (
    MOST_CRASHES,
    SURPRISING_STDS,
    Challenge,
    Challenger,
    Evidence,
    Points,
    Unseen,
)
from jaxuq.challenges.failure_modes import ModeChallenger, Required
from jaxuq.inputs.joint import Inputs
from jaxuq.reliability.tail_region import side_and_mass

# A quantile with more probability than this beyond it lies where the usual challenges look.
_LARGEST_TAIL = 0.05


class _BeyondQuantiles(ModeChallenger):
    """Takes any output beyond its furthest quantile for a failure."""

    def __init__(
        self, inputs: Inputs, seed: int, limits: dict[int, Float[np.ndarray, " k"]], scale: Any
    ) -> None:
        super().__init__(inputs, seed, "series", 0.0)
        self._limits = limits
        self._scale = scale

    def margin(self, values: Float[np.ndarray, "... k"]) -> Any:
        return np.min(self._rooms(values) / self._scale, axis=(0, -1))

    def mean_margin(self, evidence: Evidence, u: Points) -> Float[np.ndarray, " n"]:
        x = self.inputs.at_scores(u)
        return self.margin(evidence.host.predict(x)[0])

    def certainty(self, evidence: Evidence, u: Points) -> Float[np.ndarray, " n"]:
        mean, std = evidence.host.predict(self.inputs.at_scores(u))
        return np.min(np.nan_to_num(self._rooms(mean) / std), axis=(0, -1))

    def _rooms(self, values: Float[np.ndarray, "... k"]) -> Float[np.ndarray, "sides ... k"]:
        return np.array([side * (limit - values) for side, limit in self._limits.items()])


class TailChallenger(Challenger):
    """After the usual challenges, looks for a part of the tail that the model has missed.

    `levels` are those of the answer's `quantile`, in order.
    """

    def __init__(self, inputs: Inputs, seed: int, levels: Float[np.ndarray, " levels"]) -> None:
        super().__init__(inputs, seed)
        self._levels = levels

    def propose(self, evidence: Evidence, rng: np.random.Generator) -> Challenge | None:
        challenge = super().propose(evidence, rng)
        can_go_far = len(evidence.with_outcome("crashed")) < MOST_CRASHES
        if challenge is None and can_go_far and (found := self._as_failure(evidence)):
            challenge = found[0].propose_outside(found[1], rng)
        return challenge and self._lenient(challenge, evidence)

    def propose_extra(self, evidence: Evidence, rng: np.random.Generator) -> Challenge:
        return self._lenient(super().propose_extra(evidence, rng), evidence)

    def unseen(self, evidence: Evidence) -> Unseen:
        if (found := self._as_failure(evidence)) is None:
            return super().unseen(evidence)
        probability, words = found[0].unseen(found[1])
        return Unseen(probability, words.replace("failure mode", "part of the tail"))

    def _quantiles(self, evidence: Evidence) -> Float[np.ndarray, "levels k"]:
        return np.reshape(evidence.answer.quantile.value, (len(self._levels), -1))

    def _as_failure(self, evidence: Evidence) -> tuple[ModeChallenger, Evidence] | None:
        """Pose the rare tails as a failure region, or return None if no level is rare enough."""
        tails = list(map(side_and_mass, self._levels))
        # The rarest level of each side comes last, and so stays.
        rows = [
            row
            for row in np.argsort([-mass for _, mass in tails])
            if tails[row][1] <= _LARGEST_TAIL
        ]
        if not rows:
            return None
        limits = {tails[row][0]: self._quantiles(evidence)[row] for row in rows}
        scale = evidence.y.std(axis=0) + np.finfo(float).tiny
        modes = _BeyondQuantiles(self.inputs, self.seed, limits, scale)
        return modes, replace(evidence, answer=Required.of(tails[rows[-1]][1]))

    def _lenient(self, challenge: Challenge, evidence: Evidence) -> Challenge:
        """An error is harmless while it is under half the distance to the nearest quantile."""
        distance = np.abs(self._quantiles(evidence) - challenge.mean).min(axis=0)
        return replace(challenge, std=np.maximum(challenge.std, distance / 2 / SURPRISING_STDS))
