"""Criteria that seek to pin down the output's mean over the inputs."""

import abc
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxuq.gp.output import Output
from jaxuq.inputs.joint import Inputs, require_inputs
from jaxuq.integrals.factors import Product, map_products
from jaxuq.integrals.measure import Measure
from jaxuq.learning.criterion import Criterion, Scores
from jaxuq.model.functional import look_ahead_gain
from jaxuq.model.model import Model, columns_in

Values = Float[Array, " m"]


class _OfMean(Criterion):
    inputs: Inputs
    _products: Product | None = eqx.field(default=None, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        require_inputs(self.inputs)

    def bind(self, model: Model) -> "_OfMean":
        return replace(
            self,
            _products=map_products(
                lambda _, product: product, model, Measure.read(model, self.inputs, None)
            ),
        )

    def at(self, model: Model, x: Float[Array, "m d"]) -> Scores:
        in_order = x[:, jnp.argsort(jnp.array(columns_in(model, self.inputs)))]

        def of_output(output: Output, product: Product) -> Values:
            posterior = output.posterior
            means = product.map(lambda f: f.kernel_mean(f.slice.coordinates(x[:, f.slice.columns])))
            features = posterior.features(output.x.standardise(x))
            prior = means.prod(axis=0) @ posterior.levels.loadings() ** 2
            left = prior - posterior.explained(posterior.collapse(product.mean[None]), features)[0]
            process = posterior.variance * output.y.scale**2
            variance = output.predict(x).variance
            noise = process * (posterior.jitter + posterior.mean_noise)
            return self._score(process * left, variance, noise, in_order)

        return model.mixture.map(of_output, self._products)

    @abc.abstractmethod
    def _score(self, h: Values, variance: Values, noise: Array, x: Float[Array, "m d"]) -> Values:
        """`h` is the posterior covariance of the output at x with the output's mean."""


class VarianceReduction(_OfMean):
    """By how much a run would lower V(ȳ), the posterior variance of the mean over `inputs`."""

    def _score(self, h: Values, variance: Values, noise: Array, x: Float[Array, "m d"]) -> Values:
        return look_ahead_gain(h, variance + noise)


class L(_OfMean):
    """AKEM's |H| × variance × density, with H a point's covariance with the mean over `inputs`."""

    def _score(self, h: Values, variance: Values, noise: Array, x: Float[Array, "m d"]) -> Values:
        return jnp.abs(h) * variance * jnp.exp(self.inputs.log_prob(x))
