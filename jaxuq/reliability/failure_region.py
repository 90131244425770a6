"""A weighted sample of where a surrogate fails, or may."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import log_ndtr, softmax

from jaxuq.inputs.joint import Inputs
from jaxuq.interval_rules import rules
from jaxuq.model.host import CHUNK
from jaxuq.model.model import Model
from jaxuq.numerics.plans import REPLICATES, effective_count, replicate_error, resample
from jaxuq.reliability.region import CAUTION, PILOT_POINTS, SEEDS, Region

Values = Float[np.ndarray, " n"]
# With a smaller effective sample size in those regions, subset simulation searches too.
_LEAST_EFFECTIVE_SIZE = 30
# Keeps the square of a U finite, where a model is exact.
_LARGEST_U = 1e8


def system_margin(values: Float[np.ndarray, "... k"], system: str) -> Float[np.ndarray, "..."]:
    """The system fails where this is at or below zero."""
    return np.min(values, axis=-1) if system == "series" else np.max(values, axis=-1)


class Sample(NamedTuple):
    """Importance points, in standard normal space as `u` and in the inputs' units as `x`.

    `margin_in_stds` is μ / σ, a signed U, of the `critical` output that decides the system's side.
    """

    u: Float[np.ndarray, "n d"]
    x: Float[np.ndarray, "n d"]
    log_weights: Values
    margin_in_stds: Values
    critical: Int[np.ndarray, " n"]

    @property
    def fails(self) -> Bool[np.ndarray, " n"]:
        return self.margin_in_stds <= 0

    @property
    def log_weights_of_doubt(self) -> Values:
        """Of the points as a sample of where the model fails, or may."""
        return self.log_weights + log_ndtr(-self.margin_in_stds / CAUTION)

    @property
    def effective_size(self) -> float:
        """Of that sample. It is zero if the model is sure that every point is safe."""
        probabilities = softmax(self.log_weights_of_doubt)
        return (self.margin_in_stds.min() < _LARGEST_U) * float(effective_count(probabilities))

    def probability(self) -> tuple[float, float]:
        """pf and its sampling error. The rarer side is summed, so that 0 and 1 are exact."""
        weights = np.exp(self.log_weights)
        is_likely = weights @ self.fails > weights @ ~self.fails
        rarer = (weights * (self.fails != is_likely)).reshape(REPLICATES, -1).mean(axis=1)
        error = rules().skew_allowance * replicate_error(rarer)
        return float(1 - rarer.mean() if is_likely else rarer.mean()), float(error)

    def near_limit_state(self, rng: np.random.Generator) -> tuple["Sample", Values]:
        """Points whose sign may be wrong, and the probability that each stands for."""
        probabilities = softmax(self.log_weights + log_ndtr(-np.abs(self.margin_in_stds) / CAUTION))
        rows, counts = np.unique(resample(probabilities, CHUNK, rng), return_counts=True)
        weights = (
            np.exp(self.log_weights[rows]) / len(self.x) * counts / (CHUNK * probabilities[rows])
        )
        return Sample(*(field[rows] for field in self)), weights

    def misclassification(self) -> Values:
        """Φ(−U), the probability of a wrong sign, with σ widened by `CAUTION`."""
        return np.exp(log_ndtr(-np.abs(self.margin_in_stds) / CAUTION))


class FailureRegion(Region):
    """Aims importance sampling at every failure region that the model does not rule out."""

    def __init__(self, model: Model, inputs: Inputs, system: str, rng: np.random.Generator) -> None:
        super().__init__(model, inputs, rng)
        self._system = system
        self._sign = 1 if system == "series" else -1
        pilot = self.sample(PILOT_POINTS)
        seeds = pilot.u[resample(softmax(pilot.log_weights_of_doubt), SEEDS, rng)]
        self._by_subsets = 0.0
        # Failure may be too rare for the pilot sample, or the inputs too many.
        if pilot.effective_size < self._least_effective_size:
            found = self._descend(self._cautious_margin)
            # A few points would pass for the whole region, if it has more inputs than they span.
            kept = seeds[::2] if pilot.effective_size > len(inputs) / 10 else seeds[:0]
            seeds = np.vstack([kept, found.u[rng.choice(len(found.u), SEEDS)]])
            self._by_subsets = found.reached * found.probability * np.exp(2 * found.variation)
        self._aim_at(self._rare_values.widened(seeds))

    @property
    def _least_effective_size(self) -> int:
        """A cluster's centre errs in every input, so it takes a point for each."""
        return max(_LEAST_EFFECTIVE_SIZE, len(self._inputs))

    def missed(self, sample: Sample) -> float:
        """How likely failure may be, if `sample` has all but missed where subsets found it."""
        return self._by_subsets if sample.effective_size < _LEAST_EFFECTIVE_SIZE / 3 else 0.0

    def sample(self, size: int) -> Sample:
        _, u, x, log_weights = self._draw(size)
        mean, std = self.model.margins(x)
        signed_u = np.nan_to_num(mean / std).clip(-_LARGEST_U, _LARGEST_U)
        critical = np.argmin(self._sign * signed_u, axis=1)
        return Sample(u, x, log_weights, self.margin(signed_u), critical)

    def larger_sample(self, last: Sample, size: int) -> Sample:
        """Aimed at where `last` fails, and no longer at where it only might."""
        probabilities = softmax(last.log_weights[last.fails]) if last.fails.any() else np.ones(1)
        if probabilities @ probabilities < 1 / self._least_effective_size:
            seeds = last.u[last.fails][resample(probabilities, SEEDS, self._rng)]
            self._aim_at(self._rare_values.widened(seeds))
        return self.sample(size)

    def margin(self, values: Float[np.ndarray, "... k"]) -> Float[np.ndarray, "..."]:
        return system_margin(values, self._system)

    def _cautious_margin(self, u: Float[np.ndarray, "n d"]) -> Values:
        """μ − 2σ."""
        mean, std = self.model.margins(self._inputs.at_scores(u))
        return self.margin((mean - CAUTION * std) / self.model.scales)
