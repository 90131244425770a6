"""Criteria that seek the boundary where the output equals a threshold.

They serve reliability, where only the side of the limit state matters. Both favour points whose
mean is near the threshold and whose std is large.
"""

import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxuq.checks import require_finite_setting
from jaxuq.gp.output import Prediction
from jaxuq.scoring.criterion import PrunableCriterion, Scores
from jaxuq.scoring.improvement import expected_excess


class _Boundary(PrunableCriterion):
    """A criterion that is best where the predicted mean equals `threshold`."""

    threshold: ArrayLike = 0.0

    def __check_init__(self) -> None:
        require_finite_setting(self.threshold, "threshold")

    def best_mean(self, low: Scores, high: Scores) -> Scores:
        return jnp.clip(self.threshold, low, high)

    def _distance(self, prediction: Prediction) -> Scores:
        """The distance from the mean to the threshold, in standard deviations."""
        return jnp.abs(prediction.mean - self.threshold) / prediction.std


class U(_Boundary):
    """U = |μ − threshold| / σ, the learning function of AK-MCS ([Wei] Paper II, Eq. 7).

    The predicted side of the threshold is wrong with probability Φ(−U), so smaller is better.

    Args:
        threshold: the output's value at the limit state.

    Example:
        >>> prediction = uq.Prediction(jnp.array([3.0, 0.0]), jnp.array([4.0, 4.0]))
        >>> print(uq.criteria.U(threshold=1.0)(prediction))
        [1.  0.5]
    """

    @property
    def larger_is_better(self) -> bool:
        return False

    def __call__(self, prediction: Prediction) -> Scores:
        return self._distance(prediction)


class EFF(_Boundary):
    """The expected feasibility function, E max(2σ − |g − threshold|, 0). Larger is better.

    Args:
        threshold: the output's value at the limit state.

    Example:
        >>> prediction = uq.Prediction(jnp.zeros(1), jnp.ones(1))
        >>> print(uq.criteria.EFF()(prediction).round(3))  # 2 (2Φ(2) − 1) − 2 (φ(0) − φ(2))
        [1.219]
    """

    def __call__(self, prediction: Prediction) -> Scores:
        # A tent is the second difference of a ramp.
        u = self._distance(prediction)
        ramps = expected_excess(jnp.stack([2 - u, -u, -2 - u]))
        return prediction.std * (ramps[0] - 2 * ramps[1] + ramps[2])
