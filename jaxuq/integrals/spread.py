"""The posterior variance of the output variance D, which sets the width of its interval.

Var D = 4 ∬ (μ − μ̄) C (μ′ − μ̄) + 2 ∬ C², with C the posterior covariance about the mean. This is
the one integral taken over a weighted net of points. The net's own error adds to it, so the
interval errs on the wide side.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.plans import sobol
from jaxuq.surrogate.model import Output

_SECOND_ORDER_POINTS = 256


class Net(NamedTuple):
    """Sobol points spread wider than the inputs, so that tails count, and weighted back."""

    x: Float[Array, "m d"]
    weights: Float[Array, " m"]

    @classmethod
    def over(cls, inputs: Inputs, size: int, rng: np.random.Generator) -> "Net":
        widening = np.sqrt(1 + 0.5 / np.sqrt(len(inputs)))
        u = widening * ndtri(sobol(size, len(inputs), rng))
        weights = np.exp(-np.sum(u**2, axis=1) * (1 - widening**-2) / 2)
        return cls(inputs.from_normal(u), jnp.asarray(weights / weights.sum()))


def variance_of_variance(output: Output, net: Net) -> Float[Array, ""]:
    """In standardised units."""
    posterior, t = output.posterior, output.x.standardise(net.x)
    features = posterior.features(t)
    mean = features @ posterior.weights
    slope = 2 * net.weights * (mean - net.weights @ mean)
    prior = slope @ posterior.correlation(t, t) @ slope
    first = posterior.variance * (prior - posterior.explained_diagonal((slope @ features)[None])[0])

    few, weights = t[:_SECOND_ORDER_POINTS], net.weights[:_SECOND_ORDER_POINTS]
    weights = weights / weights.sum()
    covariance = posterior.covariance(few, few)
    covariance -= (weights @ covariance)[None]
    covariance -= (covariance @ weights)[:, None]
    return jnp.maximum(first, 0) + 2 * weights @ covariance**2 @ weights
