"""The output's mean and variance under one posterior, in closed form.

These are E[ȳ], V(ȳ) and E[D] of [Chen] Eqs. 8, 22 and 27, made from the one-dimensional integrals
of a `Product`. `OutputMoments` holds them, whichever integrator found them.
"""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxuq.display import Displayed
from jaxuq.gp.output import Output
from jaxuq.gp.posterior import RESOLUTION
from jaxuq.integrals.factors import Product
from jaxuq.integrals.gram import Gram
from jaxuq.model.model import Model
from jaxuq.numerics.compiling import compiled

# Stands for zero, where a square root would have no derivatives.
LEAST_VARIANCE = 1e-200


class OutputMoments(Displayed, eqx.Module):
    """Moments over the inputs of the surrogate g; scalars, or `(k,)` for several outputs.

    Attributes:
        mean: the expected output mean, E[ȳ].
        variance: the expected output variance,
            E[D] = `predictor_variance` + `residual_variance` − `mean_variance`. The last two
            count as they were fitted, so a calibrated model's widening does not move it.
        mean_variance: V(ȳ), the posterior variance of the output mean.
        predictor_variance: the variance of the posterior mean over the inputs.
        residual_variance: the posterior variance, averaged over the inputs.

    Of an ensemble, each is the members' average; their disagreement about the mean is added to
    `mean_variance` and `residual_variance`.
    """

    mean: Float[Array, "*k"]
    variance: Float[Array, "*k"]
    mean_variance: Float[Array, "*k"]
    predictor_variance: Float[Array, "*k"]
    residual_variance: Float[Array, "*k"]

    @property
    def std(self) -> Float[Array, "*k"]:
        """The root of `variance`."""
        return jnp.sqrt(self.variance)

    @property
    def mean_std(self) -> Float[Array, "*k"]:
        """√V(ȳ), the standard error of `mean`."""
        return jnp.sqrt(self.mean_variance)


def combine_members(model: Model, members: OutputMoments) -> OutputMoments:
    """The members' disagreement about the mean adds to its variance."""
    mixture = model.mixture
    between = mixture.deviations(members.mean) ** 2
    widened = replace(
        members,
        mean_variance=members.mean_variance + between,
        residual_variance=members.residual_variance + between,
    )
    combined = mixture.average(widened)
    if mixture.members > 1:
        unexplained = mixture.of_leaders(members.variance - members.predictor_variance)
        combined = replace(combined, variance=combined.predictor_variance + unexplained)
    return mixture.for_user(combined)


def gram_of(product: Product) -> Gram:
    start = (
        Gram.unit(len(product.random_mean)) if product.fixed_gram is None else product.fixed_gram
    )
    return product.fold(lambda total, factor: total.times(Gram.of(factor)), start)


@compiled
def with_fixed_gram(product: Product) -> Product:
    """With its Gram matrix worked out, so that moving the held inputs costs little."""
    return replace(product, stacks=(), fixed_gram=gram_of(product)) if product.stacks else product


@compiled
def output_moments(output: Output, product: Product) -> OutputMoments:
    posterior = output.posterior
    held = product.held
    total = gram_of(product)
    predictor = total.variances((posterior.part_weights * held)[None])[0]

    inverse_cholesky = jnp.pad(posterior.inverse_cholesky, ((0, 0), (0, len(posterior.trend))))
    rows = posterior.expand(jnp.concatenate([inverse_cholesky, posterior.trend_factor]))
    spread = total.variances(rows * held[None])
    means = posterior.collapse(jnp.stack([product.mean, total.feature_means() * held]))
    mean_variance, of_rule_mean = posterior.left_of(
        means, jnp.stack([product.prior_of_mean(output), 1])
    )
    residual = of_rule_mean - spread[: posterior.size].sum() + spread[posterior.size :].sum()

    # The jitter keeps both far above this floor, which only protects a caller's square root.
    mean_variance = jnp.maximum(mean_variance, RESOLUTION)
    residual = jnp.maximum(residual, RESOLUTION)
    unit = output.y.scale**2
    process = output.y.scale**2 * posterior.widened_variance
    variance = jnp.zeros(())  # A constant, so that a caller's square root has derivatives.
    if product.stacks or product.fixed_gram is not None:
        # Within round-off of zero, the difference would only swamp the variance of narrow inputs.
        unexplained = jnp.where(
            residual - mean_variance < 100 * RESOLUTION, 0, residual - mean_variance
        )
        variance = unit * (predictor + posterior.variance * unexplained)
        variance = jnp.maximum(variance, LEAST_VARIANCE)
    return OutputMoments(
        mean=output.y.centre + output.y.scale * (means[0] @ posterior.weights),
        variance=variance,
        mean_variance=process * mean_variance,
        predictor_variance=unit * predictor,
        residual_variance=process * residual,
    )
