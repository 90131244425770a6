"""How much one more run would tell about the output's mean and variance, in closed form.

A run at x lowers the posterior variance of a linear functional A of the process by
Cov(A, g(x))² / Var g(x). The mean is such a functional, and to first order so is the variance:
δD = 2 E[(μ − μ̄) δg].
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxuq.integrals.extended import Extended, matrix_product, outer
from jaxuq.integrals.factors import Factor, Product
from jaxuq.integrals.gram import Gram
from jaxuq.surrogate.output import Output


class Lookahead(NamedTuple):
    """Per candidate, in standardised units and over σ²."""

    variance: Float[Array, " m"]
    with_mean: Float[Array, " m"]
    with_variance: Float[Array, " m"]


def lookahead(
    output: Output, product: Product, levels: Float[Array, "s d"], rows: Int[Array, "m d"]
) -> Lookahead:
    """The candidates are `levels[rows[j, k], k]`; correlated inputs must share their rows.

    Drawing each coordinate from a few levels needs only that many 1-D integrals per input.
    """
    posterior, size = output.posterior, len(product.held)

    def include(total: tuple, factor: Factor) -> tuple:
        part, (scale, mean, second) = factor.slice, total
        nodes, new = part.coordinates(factor.rule.nodes), part.coordinates(levels[:, part.columns])
        features = jnp.hstack([part.features(factor.rule.nodes), part.kernel.matrix(nodes, new)])
        gram = Gram.of_features(features, factor.rule.root_weights)
        wanted = jnp.concatenate([jnp.arange(size), size + rows[:, part.columns[0]]])
        own_mean = Extended(*(half[wanted] for half in gram.mean))
        own_second = Extended(*(half[:, :size][wanted] for half in gram.second_moment()))
        return scale * gram.scale[:size], mean.times(own_mean), second.times(own_second)

    count = size + len(rows)
    start = jnp.ones(size), Extended.ones((count,)), Extended.ones((count, size))
    scale, mean, second = product.fold(include, start)
    covariance = second.plus(outer(mean, Extended(*(-half[:size] for half in mean))))
    with_predictor = matrix_product(covariance, (posterior.weights * scale)[:, None])[:, 0]

    # Rows: the mean and the linearised variance. Columns: the features, then the candidates.
    prior = jnp.stack([mean.head + mean.tail, 2 * with_predictor])
    features = posterior.features(output.x.standardise(jnp.take_along_axis(levels, rows, axis=0)))
    left = prior[:, size:] - posterior.explained(prior[:, :size] * scale[None], features)
    return Lookahead(jnp.maximum(1 - posterior.explained_diagonal(features), 0), *left)
