"""Criteria that seek the boundary where the output equals a threshold."""

import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxuq.checks import require_finite_setting
from jaxuq.gp.output import Prediction
from jaxuq.learning.criterion import PrunableCriterion, Scores
from jaxuq.learning.improvement import expected_excess


class _Boundary(PrunableCriterion):
    threshold: ArrayLike = 0.0

    def __check_init__(self) -> None:
        require_finite_setting(self.threshold, "threshold")

    def best_mean(self, low: Scores, high: Scores) -> Scores:
        return jnp.clip(self.threshold, low, high)

    def _distance(self, prediction: Prediction) -> Scores:
        return jnp.abs(prediction.mean - self.threshold) / prediction.std


class U(_Boundary):
    """|mean − threshold| / std: how sure the model is of the side. Smaller is better."""

    @property
    def larger_is_better(self) -> bool:
        return False

    def __call__(self, prediction: Prediction) -> Scores:
        return self._distance(prediction)


class EFF(_Boundary):
    """Expected feasibility, E max(2 std − |g − threshold|, 0)."""

    def __call__(self, prediction: Prediction) -> Scores:
        # A tent is the second difference of a ramp.
        u = self._distance(prediction)
        ramps = expected_excess(jnp.stack([2 - u, -u, -2 - u]))
        return prediction.std * (ramps[0] - 2 * ramps[1] + ramps[2])
