"""The posterior variance of the output variance D, which sets the width of its interval.

Var D = 4 ∬ (μ − μ̄) C (μ′ − μ̄) + 2 ∬ C², with C the posterior covariance about the mean. This is
the one integral taken over a weighted net of points. The net's own error adds to it, so the
interval errs on the wide side.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxuq.inputs.net import Net
from jaxuq.surrogate.output import Output

_SECOND_ORDER_POINTS = 128


def variances_of_averages(
    output: Output, net: Net, slopes: Float[Array, "q m"]
) -> Float[Array, " q"]:
    """The posterior variance of E[slope × g] for each row, in standardised units."""
    posterior, t = output.posterior, output.x.standardise(net.x)
    weighted = slopes * net.weights[None]
    prior = jnp.sum(weighted @ posterior.correlation(t, t) * weighted, axis=1)
    left = prior - posterior.explained_diagonal(weighted @ posterior.features(t))
    return posterior.variance * jnp.maximum(left, 0)


@jax.jit
def variance_of_variance(output: Output, net: Net) -> Float[Array, ""]:
    """In standardised units."""
    posterior, t = output.posterior, output.x.standardise(net.x)
    mean = posterior.features(t) @ posterior.weights
    first = variances_of_averages(output, net, 2 * (mean - net.weights @ mean)[None])[0]

    few, weights = t[:_SECOND_ORDER_POINTS], net.weights[:_SECOND_ORDER_POINTS]
    weights = weights / weights.sum()
    covariance = posterior.covariance(few, few)
    covariance -= (weights @ covariance)[None]
    covariance -= (covariance @ weights)[:, None]
    return first + 2 * weights @ covariance**2 @ weights
