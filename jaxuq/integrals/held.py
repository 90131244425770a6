"""The moments as functions of the held inputs, with the random ones integrated once.

An input is held if it is fixed at a value. These are [Hybrid] Eqs. 34, 40 and 41.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.gp.output import Output
from jaxuq.gp.posterior import RESOLUTION
from jaxuq.inputs.samples import WeightedSample
from jaxuq.integrals.factors import Product, map_products
from jaxuq.integrals.intervals import MomentEstimates, moment_estimates
from jaxuq.integrals.measure import Measure
from jaxuq.integrals.moments import OutputMoments, gram_of, output_moments, with_fixed_gram
from jaxuq.integrals.spread import OnSample, Spread
from jaxuq.model.model import Model
from jaxuq.numerics.compiling import compiled
from jaxuq.numerics.mapping import map_compiled

Points = Float[np.ndarray, "a h"]


class HeldMoments:
    """Of a model of one output. Points list the held inputs in the order of its columns."""

    def __init__(self, model: Model, measure: Measure) -> None:
        self._model = model
        self._members = (
            model.mixture.outputs,
            map_products(lambda _, p: with_fixed_gram(p), model, measure),
        )

    def summary(self, at: Points) -> Float[np.ndarray, "3 a"]:
        """The mean, the predictor's variance, and the standard error of the mean."""
        mixture = self._model.mixture
        mean, variance, mean_variance = np.moveaxis(self._map_members(_summary, at), 1, 0)
        mean_variance = mean_variance + mixture.deviations(mean) ** 2
        mean, variance, mean_variance = (
            mixture.average(values)[0] for values in (mean, variance, mean_variance)
        )
        return np.stack([mean, variance, np.sqrt(mean_variance)])

    def slopes(
        self, at: Points, weights: Float[np.ndarray, "2 a"]
    ) -> tuple[Float[np.ndarray, " a"], Points]:
        """A weighted sum of the first two of `summary` at each point, and its gradient."""
        value, slope = self._model.mixture.average(self._map_members(_slopes, at, weights))
        return value[0], slope[0]

    def estimates(self, at: Points, sample: WeightedSample) -> MomentEstimates:
        return moment_estimates(self._model, *self._map_members(_in_full, at, sample))

    def _map_members(self, function: Callable[..., Any], *arguments: object) -> Any:
        return map_compiled(lambda member: function(*member, *arguments), self._members)


def _mean_and_variance(
    output: Output, product: Product, at: Float[Array, "a h"]
) -> Float[Array, "2 a"]:
    rows = output.posterior.part_weights[None] * product.held_at(at)
    variance = output.y.scale**2 * gram_of(product).variances(rows)
    return jnp.stack([output.y.restore(rows @ product.random_mean), variance])


@compiled
def _summary(output: Output, product: Product, at: Float[Array, "a h"]) -> Float[Array, "3 a"]:
    posterior = output.posterior
    means = posterior.collapse(product.held_at(at) * product.random_mean[None])
    left = posterior.left_of(means, product.prior_of_mean(output))
    mean_variance = output.y.scale**2 * posterior.widened_variance * jnp.maximum(left, RESOLUTION)
    return jnp.vstack([_mean_and_variance(output, product, at), mean_variance])


@compiled
def _slopes(
    output: Output, product: Product, at: Float[Array, "a h"], weights: Float[Array, "2 a"]
) -> tuple[Float[Array, " a"], Float[Array, "a h"]]:
    both, pull_back = jax.vjp(lambda at: _mean_and_variance(output, product, at), at)
    return jnp.sum(weights * both, axis=0), pull_back(weights)[0]


@compiled
def _in_full(
    output: Output, product: Product, at: Float[Array, "a h"], sample: WeightedSample
) -> tuple[OutputMoments, Spread]:
    """The moments at each point, and how uncertain the variance is."""
    columns = jnp.zeros(0, int) if product.held_slice is None else product.held_slice.columns

    def holding(values: Float[Array, " h"]) -> WeightedSample:
        return sample._replace(x=sample.x.at[:, columns].set(values[None]))

    shared = OnSample.of(output, holding(at[0]))  # Its prior correlation is the same for all.

    def at_point(values: Float[Array, " h"]) -> tuple[OutputMoments, Spread]:
        features = output.posterior.features(output.x.standardise(holding(values).x))
        spread = shared._replace(features=features).spread()
        moments = output_moments(output, replace(product, at=values))
        return moments, jax.tree.map(lambda leaf: leaf * (product.fixed_gram is not None), spread)

    return jax.lax.map(at_point, at)
