"""The posterior variance of the output variance D, which sets the width of its interval.

Var D = 4 ∬ (μ − μ̄) C (μ′ − μ̄) + 2 ∬ C², with C the posterior covariance about the mean. This is
the one integral taken over a weighted Sobol sample. The sample's own error adds to it, so the
interval errs on the wide side.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxuq.gp.cross_validation import shifts_of
from jaxuq.gp.output import Output
from jaxuq.gp.posterior import Posterior
from jaxuq.inputs.samples import WeightedSample
from jaxuq.numerics.compiling import compiled_lightly
from jaxuq.numerics.packing import for_host

# The term 2 ∬ C² needs the full posterior covariance, so it takes only the sample's first points.
_SECOND_ORDER_POINTS = 128


class Spread(NamedTuple):
    """How uncertain D is, in standardised units.

    Attributes:
        variance: its posterior variance.
        jackknife: the sum over the runs of the square of how far D moves if that run is left out.
    """

    variance: Float[Array, ""]
    jackknife: Float[Array, ""]


class OnSample(NamedTuple):
    """A posterior at the points of a sample, in standardised units."""

    posterior: Posterior
    weights: Float[Array, " m"]
    features: Float[Array, "m n+p"]
    correlation: Float[Array, "m m"]

    @classmethod
    def of(cls, output: Output, sample: WeightedSample) -> "OnSample":
        posterior = output.posterior
        t = output.x.standardise(sample.x)
        return cls(posterior, sample.weights, posterior.features(t), posterior.correlation(t, t))

    def variances_of_averages(self, slopes: Float[Array, "q m"]) -> Float[Array, " q"]:
        """The posterior variance of E[slope × g] for each row."""
        weighted = slopes * self.weights[None]
        prior = jnp.sum(weighted @ self.correlation * weighted, axis=1)
        left = prior - self.posterior.explained_diagonal(weighted @ self.features)
        return self.posterior.widened_variance * jnp.maximum(left, 0)

    def spread(self) -> Spread:
        """To first order, D errs as the average of 2 (μ − μ̄) g does."""
        mean = self.features @ self.posterior.weights
        slopes = 2 * (mean - self.weights @ mean)
        second_order = 2 * self.posterior.widened_variance**2 * jnp.sum(self.centred() ** 2)
        variance = self.variances_of_averages(slopes[None])[0] + second_order
        shifts = shifts_of(self.posterior, self.weights * slopes @ self.features)
        return Spread(variance, shifts.sum())

    def centred(self) -> Float[Array, "s s"]:
        """C over w σ² at the first few points, weighted so that its squares sum to ∬ C²."""
        few = slice(_SECOND_ORDER_POINTS)
        features = self.features[few]
        weights = self.weights[few] / self.weights[few].sum()
        left = self.correlation[few, few] - self.posterior.explained(features, features)
        left -= (weights @ left)[None]
        left -= (left @ weights)[:, None]
        return left * jnp.sqrt(jnp.outer(weights, weights))


@for_host
def shifts_of_sum(
    output: Output, x: Float[Array, "m d"], weights: Float[Array, " m"]
) -> Float[Array, " n"]:
    """The jackknife of a weighted sum of the process, in its own units. See `shifts_of`."""
    features = output.posterior.features(output.x.standardise(x))
    return shifts_of(output.posterior, output.y.scale * weights @ features)


@compiled_lightly
def spread_of_variance(output: Output, sample: WeightedSample) -> Spread:
    return OnSample.of(output, sample).spread()
