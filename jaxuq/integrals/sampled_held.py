"""`HeldMoments` for a model that has no closed form."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.inputs.samples import WeightedSample
from jaxuq.integrals.fixed_rule import FixedRule
from jaxuq.integrals.intervals import MomentEstimates, sampled_estimates, stacked
from jaxuq.integrals.measure import Measure
from jaxuq.integrals.sampled import OnRule
from jaxuq.model import mixture as mixtures
from jaxuq.model.mixture import Mixture
from jaxuq.model.model import Model
from jaxuq.numerics.compiling import compiled

Points = Float[np.ndarray, "a h"]
# A search only has to find where an extreme lies, so a small rule does.
_SEARCH_POINTS = 256
# The rule for each estimate, of which there are dozens. Its error is in their intervals.
_ESTIMATE_POINTS = 8192


class SampledHeldMoments:
    """Of a model of one output. The held inputs must be independent of the others."""

    def __init__(self, model: Model, measure: Measure) -> None:
        self._model = model
        self._measure = measure
        self._columns = np.array(sorted(measure.held), int)
        rule = FixedRule.of(measure, _SEARCH_POINTS)
        self._sample = WeightedSample(rule.x, rule.weights)

    def summary(self, at: Points) -> Float[np.ndarray, "3 a"]:
        """The mean, the predictor's variance, and a bound on the standard error of the mean."""
        return np.asarray(_summary(self._model.mixture, self._sample, self._columns, at))

    def slopes(
        self, at: Points, weights: Float[np.ndarray, "2 a"]
    ) -> tuple[Float[np.ndarray, " a"], Points]:
        """A weighted sum of the first two of `summary` at each point, and its gradient."""
        mixture = self._model.mixture
        return jax.device_get(_slopes(mixture, self._sample, self._columns, at, weights))

    def estimates(self, at: Points, sample: WeightedSample) -> MomentEstimates:
        distinct, rows = np.unique(at, axis=0, return_inverse=True)
        rules = (FixedRule.of(self.holding(values), _ESTIMATE_POINTS) for values in distinct)
        found = [sampled_estimates(self._model, OnRule.of(self._model, rule)) for rule in rules]
        return stacked([found[row] for row in rows.ravel()], keeps_axis=True)

    def holding(self, values: Float[np.ndarray, " h"]) -> Measure:
        return replace(self._measure, held=dict(zip(self._columns.tolist(), values, strict=True)))


def _at_point(
    mixture: Mixture, sample: WeightedSample, columns: Array, values: Float[Array, " h"]
) -> Float[Array, " 3"]:
    prediction = mixtures.predict(mixture, sample.x.at[:, columns].set(values[None]))
    mean = sample.weights @ prediction.mean
    variance = sample.weights @ (prediction.mean - mean) ** 2
    return jnp.stack([mean, variance, sample.weights @ jax.lax.stop_gradient(prediction).std])


@compiled
def _summary(
    mixture: Mixture, sample: WeightedSample, columns: Array, at: Float[Array, "a h"]
) -> Float[Array, "3 a"]:
    return jax.lax.map(lambda values: _at_point(mixture, sample, columns, values), at).T


@compiled
def _slopes(
    mixture: Mixture,
    sample: WeightedSample,
    columns: Array,
    at: Float[Array, "a h"],
    weights: Float[Array, "2 a"],
) -> tuple[Float[Array, " a"], Float[Array, "a h"]]:
    @jax.value_and_grad
    def weighted(values: Float[Array, " h"], pair: Float[Array, " 2"]) -> Float[Array, ""]:
        return pair @ _at_point(mixture, sample, columns, values)[:2]

    return jax.lax.map(lambda item: weighted(*item), (at, weights.T))
