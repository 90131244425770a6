"""Runs that test the bounds of a failure probability, along the intervals and for hidden modes.

A rare corner of a random input hardly moves a probability, but any value of an interval can set a
bound. So the runs must leave no wide gap along any interval, as a resonance could lie there.
"""

from typing import Any

import numpy as np

from jaxuq.challenges.challenger import MOST_CRASHES, Challenge, Evidence, crash_discount, predicted
from jaxuq.challenges.failure_modes import ModeChallenger
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.ranges import Fuzzy, Interval
from jaxuq.interval_rules import rules
from jaxuq.reliability.region import CAUTION

# The widest gap that may stay, as a share of an interval. It takes about as many runs as a first
# design has, and one run narrows a gap of every interval.
_WIDEST_GAP = 0.1
# The steps from the likeliest run that is near failure, towards the medians of the random inputs.
_RETREATS = np.linspace(1, 0, 21)
# So many of the runs, those of least margin, count as near failure.
_NEAR_FAILURE = 0.3


class RangeChallenger(ModeChallenger):
    """A hidden mode matters as far as it would move the upper bound."""

    def __init__(self, inputs: Inputs, seed: int, system: str, atol: float) -> None:
        super().__init__(inputs, seed, system, atol, _greatest)
        self._columns = inputs.columns(Interval, Fuzzy)

    def propose(self, evidence: Evidence, rng: np.random.Generator) -> Challenge | None:
        return self._in_range(evidence) or super().propose(evidence, rng)

    def _in_range(self, evidence: Evidence) -> Challenge | None:
        """In each interval's widest gap, and as near to failure as the model is sure of safety."""
        crashed = evidence.with_outcome("crashed")
        if not self._columns or not rules().range_search or len(crashed) >= MOST_CRASHES:
            return None
        # Remote runs are left out of the model, so they fill no gap.
        unfinished = [each.x for each in (*evidence.with_outcome("pending"), *crashed)]
        tried = np.vstack([evidence.host.run_points(), *unfinished])[:, self._columns]
        low, high = np.transpose([self.inputs.specs[column].cut(0) for column in self._columns])
        edges = np.sort(np.vstack([low, tried.clip(low, high), high]), axis=0)
        gaps = np.diff(edges, axis=0)
        if np.all(gaps <= _WIDEST_GAP * (high - low)):
            return None
        widest = gaps.argmax(axis=0), np.arange(len(low))
        u = self.scores(evidence.x)
        u[:, self._columns] = 0
        margins = self.margin(evidence.y / np.maximum(np.ptp(evidence.y, axis=0), 1e-300))
        near = u[margins <= np.quantile(margins, _NEAR_FAILURE)]
        x = self.inputs.at_scores(_RETREATS[:, None] * near[np.linalg.norm(near, axis=1).argmin()])
        x[:, self._columns] = edges[widest] + gaps[widest] / 2
        certainty = self.certainty(evidence, self.scores(x))
        is_fit = (certainty > CAUTION) & (crash_discount(evidence.crash_chance(x)) > 0)
        # A sign that the model is not sure of would pass for a surprise.
        return predicted(
            evidence.model, x[is_fit.argmax() if is_fit.any() else abs(certainty).argmax()]
        )


def _greatest(answer: Any) -> float:
    return float(np.max(answer.upper.value))
