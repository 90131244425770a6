"""AK-MCS: the best points of a Monte Carlo pool by U or EFF."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxuq.gp.output import Prediction
from jaxuq.inputs.joint import Inputs
from jaxuq.model.mixture import Mixture
from jaxuq.model.model import Model
from jaxuq.numerics.compiling import compiled
from jaxuq.scoring.candidates import Candidates
from jaxuq.scoring.criterion import PredictionCriterion, Scores
from jaxuq.scoring.pools import Pool
from jaxuq.scoring.selection import best_of

# AK-MCS's usual bound on the coefficient of variation of the pool's estimate of pf.
_VARIATION = 0.05
# The pool is searched at every step, so it stops growing here: enough for pf ≈ 1e-4.
_LARGEST_GROWN = 2**22
# The numbers in a pool that is kept from step to step: 270 MB.
_MOST_KEPT = 2**25
# Candidates returned, so that there are others if the best cannot be run.
_BEST = 8
# AK-MCS's usual stop: every sign is then wrong with probability at most Φ(−2) = 2.3 %.
_SURE_U = 2.0
# The usual stop for EFF, here over the output's std so that units do not matter.
_SMALL_EFF = 1e-3


class _OfSystem(PredictionCriterion):
    """A criterion of whichever output decides the system's side."""

    inner: PredictionCriterion
    sign: int = eqx.field(static=True)

    @property
    def larger_is_better(self) -> bool:
        return self.inner.larger_is_better

    def __call__(self, prediction: Prediction) -> Scores:
        critical = jnp.argmin(self.sign * prediction.mean / prediction.std, axis=1)[:, None]
        of_critical = jax.tree.map(
            lambda leaf: jnp.take_along_axis(leaf, critical, 1)[:, 0], prediction
        )
        return self.inner(of_critical)


class PoolSearch:
    """Finds a pool's best points. Its last search serves both the stop and the next run."""

    def __init__(
        self, inputs: Inputs, criterion: PredictionCriterion, system: str, least: int, seed: int
    ) -> None:
        self._inputs = inputs
        self._least = least
        self._seed = seed
        self._criterion = criterion
        self._sign = 1 if system == "series" else -1
        self._last: tuple[Mixture, int, Candidates] | None = None
        self._kept: Array | None = None

    def best(
        self, model: Model, probability: float, importance_sample: Float[np.ndarray, "n d"]
    ) -> Candidates:
        """The best points first, with acquisition values that are 1 at the stop.

        The pool doubles until it would give `probability` a coefficient of variation of 5 %. If
        that takes too many points, `importance_sample` is the pool.
        """
        size = self._least
        needed = (1 - probability) / max(probability, 1e-300) / _VARIATION**2
        while size < min(needed, _LARGEST_GROWN):
            size *= 2
        if size < needed:
            return self._best(model, importance_sample)
        return self._best_of_pool(model, size)

    def _best_of_pool(self, model: Model, size: int) -> Candidates:
        # The stop and the next run get two models, which share a mixture unless runs are pending.
        if self._last is None or self._last[0] is not model.mixture or self._last[1] != size:
            self._last = model.mixture, size, self._best(model, self._pool(size))
        return self._last[2]

    def _best(self, model: Model, pool: Any) -> Candidates:
        """Search one pool, and turn the scores into multiples of the criterion's usual stop."""
        criterion = (
            self._criterion if model.output_count == 1 else _OfSystem(self._criterion, self._sign)
        )
        best, scores = best_of(model, pool, criterion, _BEST)
        x = np.asarray(_rows(pool, best)) if isinstance(pool, jax.Array) else pool[best]
        if criterion.larger_is_better:
            worth = scores / (_SMALL_EFF * np.std(np.asarray(model.y), axis=0).min() + 1e-300)
        else:
            worth = _SURE_U / (scores + 1e-12)
        return Candidates(x, worth)

    def _pool(self, size: int) -> Any:
        """Drawing the points takes longer than ruling them out, so a small pool is kept."""
        pool = Pool(self._inputs, size, self._seed)
        if size * len(self._inputs) > _MOST_KEPT:
            return pool
        if self._kept is None or len(self._kept) != size:
            self._kept = jax.device_put(pool[:])
        return self._kept


@compiled
def _rows(pool: Float[Array, "n d"], index: Int[np.ndarray, " k"]) -> Float[Array, "k d"]:
    return pool[index]
