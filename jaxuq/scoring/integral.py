"""Criteria that seek to pin down the output's mean ȳ over the inputs.

Each is a formula in a point's posterior covariance with ȳ, which the integrator supplies.
"""

import abc
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.inputs.joint import Inputs, require_inputs
from jaxuq.integrals.integrator import integrator
from jaxuq.integrals.measure import Measure
from jaxuq.model.functional import look_ahead_gain
from jaxuq.model.model import Model, columns_in
from jaxuq.scoring.criterion import Criterion, Scores

Values = Float[Array, " m"]


class _OfMean(Criterion):
    """A criterion that is a formula in a point's covariance with the mean over `inputs`."""

    inputs: Inputs
    _scorer: Any = eqx.field(default=None, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        require_inputs(self.inputs)

    def bind(self, model: Model) -> "_OfMean":
        measure = Measure.read(model, self.inputs, None)
        return replace(self, _scorer=integrator(model, measure).mean_scorer())

    def at(self, model: Model, x: Float[Array, "m d"]) -> Scores:
        in_order = x[:, np.argsort(columns_in(model, self.inputs))]
        return self._scorer(model, x, partial(self._score, x=in_order))

    @abc.abstractmethod
    def _score(self, h: Values, variance: Values, noise: Array, x: Float[Array, "m d"]) -> Values:
        """`h` is the posterior covariance of the output at x with the output's mean."""


class VarianceReduction(_OfMean):
    """By how much a run at x would lower V(ȳ), the posterior variance of the output's mean.

    That is H(x)² / Var g(x), with H(x) = Cov(g(x), ȳ) as in [Chen] Eq. 46.

    Args:
        inputs: the distribution over which the mean is taken.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = inputs.design(30)
        >>> model = uq.fit(x, np.sin(4 * x[:, 0]) * x[:, 1] ** 2, inputs=inputs)
        >>> gains = uq.score(model, inputs.sample(100), uq.criteria.VarianceReduction(inputs))
        >>> print(0 < gains.max() < uq.moments(model, inputs).mean_variance)  # No run removes all.
        True
    """

    def _score(self, h: Values, variance: Values, noise: Array, x: Float[Array, "m d"]) -> Values:
        return look_ahead_gain(h, variance + noise)


class L(_OfMean):
    """AKEM's learning function, |H(x)| σ²(x) f(x) ([Chen] Eq. 51).

    H(x) = Cov(g(x), ȳ) is a point's posterior covariance with the output's mean (Eq. 46). It can
    be negative, so we take its absolute value, which the paper does not.

    Args:
        inputs: the distribution over which the mean is taken. f is its density.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = inputs.design(30)
        >>> model = uq.fit(x, x[:, 0] + x[:, 1], inputs=inputs)
        >>> print(uq.score(model, [[1.0, 3.0]], uq.criteria.L(inputs)))  # f = 0 where b > 2
        [0.]
    """

    def _score(self, h: Values, variance: Values, noise: Array, x: Float[Array, "m d"]) -> Values:
        return jnp.abs(h) * variance * jnp.exp(self.inputs.log_prob(x))
