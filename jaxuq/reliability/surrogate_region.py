"""A weighted sample of where a surrogate fails, or may."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import log_ndtr

from jaxuq.inputs.joint import Inputs
from jaxuq.model.host import CHUNK
from jaxuq.model.model import Model
from jaxuq.reliability.importance import NormalMixture, normalised, resample
from jaxuq.reliability.sampling import descend_subsets

Values = Float[np.ndarray, " n"]
_SCOUTS = 4096
_ENOUGH = 30
_SEEDS = 1024
# Doubt is judged as if the model's errors were this much larger than it says.
_CAUTION = 2.0


def system_margin(values: Float[np.ndarray, "... k"], system: str) -> Float[np.ndarray, "..."]:
    """The system fails where this is at or below zero."""
    return np.min(values, axis=-1) if system == "series" else np.max(values, axis=-1)


class Sample(NamedTuple):
    """`margin_in_stds` is the system's mean over its std, from its `critical` output."""

    u: Float[np.ndarray, "n d"]
    x: Float[np.ndarray, "n d"]
    log_weights: Values
    margin_in_stds: Values
    critical: Int[np.ndarray, " n"]

    @property
    def fails(self) -> Bool[np.ndarray, " n"]:
        return self.margin_in_stds <= 0

    def doubtful(self, rng: np.random.Generator) -> tuple["Sample", Values]:
        """Points whose side is in doubt, and the probability that each stands for."""
        chances = normalised(self.log_weights + log_ndtr(-np.abs(self.margin_in_stds) / _CAUTION))
        rows, counts = np.unique(resample(chances, CHUNK, rng), return_counts=True)
        weights = np.exp(self.log_weights[rows]) / len(self.x) * counts / (CHUNK * chances[rows])
        return Sample(*(field[rows] for field in self)), weights

    def doubt(self) -> Values:
        return np.exp(log_ndtr(-np.abs(self.margin_in_stds) / _CAUTION))


class FailureRegion:
    """Aims importance sampling at every region that the model does not rule out."""

    def __init__(self, model: Model, inputs: Inputs, system: str, rng: np.random.Generator) -> None:
        self.model = model.on_host()
        self._inputs = inputs
        self._rng = rng
        self._system = system
        self._sign = 1 if system == "series" else -1
        scouts = self._sample(NormalMixture.broad(len(inputs)), _SCOUTS)
        chances = normalised(scouts.log_weights + log_ndtr(-scouts.margin_in_stds / _CAUTION))
        seeds = scouts.u[resample(chances, _SEEDS, rng)]
        if 1 / (chances @ chances) < _ENOUGH:  # Too rare for the scouts, or too many inputs.
            found = descend_subsets(self._cautious_margin, len(inputs), 4 * CHUNK, rng).u
            seeds = np.vstack([seeds[::2], found[rng.choice(len(found), _SEEDS)]])
        self._mixture = NormalMixture.around(seeds, rng)

    def sample(self, size: int) -> Sample:
        return self._sample(self._mixture, size)

    def focus(self, sample: Sample) -> None:
        """From now on aim at where `sample` fails, and no longer at where it is only in doubt."""
        if sample.fails.any():
            chances = normalised(sample.log_weights[sample.fails])
            seeds = sample.u[sample.fails][resample(chances, _SEEDS, self._rng)]
            self._mixture = NormalMixture.around(seeds, self._rng)

    def margin(self, values: Float[np.ndarray, "... k"]) -> Float[np.ndarray, "..."]:
        return system_margin(values, self._system)

    def _sample(self, mixture: NormalMixture, size: int) -> Sample:
        u, log_weights = mixture.draw(size, self._rng)
        x = np.asarray(self._inputs.from_normal(u))
        mean, std = self.model.predict(x)
        each = np.nan_to_num(mean / std).clip(-1e8, 1e8)
        return Sample(u, x, log_weights, self.margin(each), np.argmin(self._sign * each, axis=1))

    def _cautious_margin(self, u: Float[np.ndarray, "n d"]) -> Values:
        """By the leading members alone, since the chains ask often."""
        mean, std = self.model.predict_by_leaders(np.asarray(self._inputs.from_normal(u)))
        return self.margin((mean - _CAUTION * std) / self.model.scales)
