"""Criteria that seek the output's minimum or maximum.

All rest on the expected improvement of Jones, Schonlau and Welch (1998). For a minimum it is E
max(best − g(x), 0) = σ [φ(z) + z Φ(z)], where z = (best − μ) / σ.
"""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, ArrayLike, Float
from scipy.special import ndtr

from jaxuq.checks import require_finite_setting
from jaxuq.gp.output import Prediction
from jaxuq.model import mixture as mixtures
from jaxuq.model.model import Model
from jaxuq.scoring.criterion import PrunableCriterion, Scores

Values = Float[Array, "*n"]
# Below z = −8, φ(z) + z Φ(z) loses digits to cancellation, and a continued fraction takes over.
_FAR = 8.0
# Of that continued fraction, which converges the faster the further out z is.
_FRACTION_TERMS = 16


def expected_excess(z: Values) -> Values:
    """E max(Z + z, 0) = φ(z) + z Φ(z), for a standard normal Z."""
    return jnp.maximum(jnp.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) + z * erfc(-z / np.sqrt(2)) / 2, 0)


def expected_improvement(mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """E max(mean + std × Z, 0) for a standard normal Z, in NumPy. `std` may be zero."""
    z = np.clip(mean, -40 * std, 40 * std) / np.maximum(std, 1e-300)
    return np.maximum(std * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) + mean * ndtr(z), 0)


def noise_discount(variance: Any, noise_std: Any) -> Any:
    """The factor by which AEI discounts a run that noise would blur.

    It is 1 − noise_std / √(variance + noise_std²), written so that nothing cancels.
    """
    total = (variance + noise_std**2) ** 0.5
    return variance / (total * (total + noise_std))


def log_expected_excess(z: Values) -> Values:
    """log(φ(z) + z Φ(z)). In the far tail, Laplace's continued fraction avoids cancellation."""
    near = z > -_FAR
    depth = jnp.where(near, _FAR, -z)
    ratio = jnp.zeros_like(depth)
    for k in range(_FRACTION_TERMS, 0, -1):
        ratio = k / (depth + ratio)
    far = jnp.log(ratio) - jnp.log(depth + ratio) - depth**2 / 2 - np.log(2 * np.pi) / 2
    return jnp.where(near, jnp.log(expected_excess(jnp.where(near, z, 0))), far)


class _Improvement(PrunableCriterion):
    """A criterion that compares the prediction with `best`, by default that at the best run."""

    best: ArrayLike | None = None
    maximise: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        require_finite_setting(self.best, "best")

    @property
    def _sign(self) -> int:
        return 1 if self.maximise else -1

    def bind(self, model: Model) -> "_Improvement":
        return self if self.best is not None else replace(self, best=self._incumbent(model))

    def _incumbent(self, model: Model, caution: float = 0.0) -> Float[Array, "*k"]:
        """The predicted mean at the best run; `caution` stds count against each run."""
        at_runs = mixtures.predict(model.mixture, mixtures.runs(model.mixture)[0])
        merit = (self._sign * at_runs.mean - caution * at_runs.std).T
        is_run = jnp.broadcast_to(model.mixture.take(0).posterior.at_target, merit.shape)
        best = jnp.argmax(jnp.where(is_run, merit, -jnp.inf), axis=-1)
        return jnp.take_along_axis(at_runs.mean, best[None], axis=0)[0]

    def best_mean(self, low: Scores, high: Scores) -> Scores:
        return high if self.maximise else low

    def _standard_improvement(self, prediction: Prediction) -> Scores:
        """z: how far the mean improves on `best`, in standard deviations."""
        if self.best is None:
            raise ValueError("Give best=, or use uq.score, which takes it from the model's runs.")
        return self._sign * (prediction.mean - self.best) / prediction.std


class EI(_Improvement):
    """Expected improvement: σ [φ(z) + z Φ(z)], with z = (best − μ) / σ ([Hybrid] Eq. 58).

    Args:
        best: the value to improve on; by default the model's mean at its best run.
        maximise: seek the maximum instead of the minimum, which flips the sign of z.

    Example:
        >>> prediction = uq.Prediction(jnp.zeros(1), jnp.ones(1))
        >>> print(uq.criteria.EI(best=0.0)(prediction).round(3))  # φ(0)
        [0.399]
    """

    def __call__(self, prediction: Prediction) -> Scores:
        return prediction.std * expected_excess(self._standard_improvement(prediction))


class LogEI(_Improvement):
    """The logarithm of `EI`. It stays finite, and keeps a gradient, where that underflows.

    Args:
        best, maximise: as in `EI`.

    Example:
        >>> prediction = uq.Prediction(jnp.array([100.0]), jnp.ones(1))
        >>> print(uq.criteria.LogEI(best=0.0)(prediction).round(1))  # About log(φ(100) / 100²)
        [-5010.1]
    """

    def __call__(self, prediction: Prediction) -> Scores:
        return jnp.log(prediction.std) + log_expected_excess(self._standard_improvement(prediction))


class AEI(_Improvement):
    """Augmented EI, for noisy outputs: EI × (1 − noise_std / √(σ² + noise_std²)).

    Without noise it is the AEI of [Hybrid] Eq. 53.

    Args:
        best: by default the mean at the run with the least μ + σ ([Hybrid] Eq. 54).
        maximise: as in `EI`.
        noise_std: by default the model's.

    Example:
        >>> prediction = uq.Prediction(jnp.zeros(1), jnp.array([16.0]))
        >>> criterion = uq.criteria.AEI(best=0.0, noise_std=3.0)
        >>> print(criterion(prediction).round(3))  # 4 φ(0) (1 − 3 / 5)
        [0.638]
    """

    noise_std: ArrayLike | None = None

    def bind(self, model: Model) -> "AEI":
        best = self._incumbent(model, 1.0) if self.best is None else self.best
        noise_std = model.noise_std if self.noise_std is None else self.noise_std
        return replace(self, best=best, noise_std=noise_std)

    def __call__(self, prediction: Prediction) -> Scores:
        if self.noise_std is None:
            raise ValueError("Give noise_std=, or use uq.score, which takes it from the model.")
        discount = noise_discount(prediction.variance, jnp.abs(self.noise_std))
        return prediction.std * expected_excess(self._standard_improvement(prediction)) * discount
