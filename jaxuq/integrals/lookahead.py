"""How much one more run would tell about the output's mean and variance, in closed form.

A run at x lowers the posterior variance of a linear functional A of the process by
Cov(A, g(x))² / Var g(x). The mean is such a functional, and to first order so is the variance:
δD = 2 E[(μ − μ̄) δg]. For the mean, the covariance is H of [Chen] Eq. 46.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxuq.gp.output import Output
from jaxuq.integrals.factors import Factor, Product
from jaxuq.integrals.gram import Gram
from jaxuq.numerics.extended import Extended, matrix_product, outer
from jaxuq.numerics.mapping import map_first_axis


class Lookahead(NamedTuple):
    """For a run at each level and candidate, in standardised units and over σ².

    `variance` is that of the run's output, noise included. The covariances have one row for each
    of the a values of the held inputs.
    """

    variance: Float[Array, "levels m"]
    with_mean: Float[Array, "levels a m"]
    with_variance: Float[Array, "levels a m"]


def lookahead(
    output: Output,
    product: Product,
    values: Float[Array, "s d"],
    rows: Int[Array, "m d"],
    at: Float[Array, "a h"],
) -> Lookahead:
    """The candidates are `values[rows[j, k], k]`; correlated inputs must share their rows.

    Drawing each coordinate from a few values needs only that many 1-D integrals per input.
    """
    posterior = output.posterior
    size = len(product.random_mean)
    terms = len(product.double_mean)
    x = jnp.take_along_axis(values, rows, axis=0)

    def include(total: tuple, factor: Factor) -> tuple:
        part = factor.slice
        (scale, mean, second) = total
        nodes = part.coordinates(factor.rule.nodes)
        new = part.coordinates(values[:, part.columns])
        features = jnp.hstack([part.features(factor.rule.nodes), *part.kernels(nodes, new)])
        gram = Gram.of_features(features, factor.rule.root_weights)
        of_candidates = (size + j * len(values) + rows[:, part.columns[0]] for j in range(terms))
        wanted = jnp.concatenate([jnp.arange(size), *of_candidates])
        factor_mean = Extended(*(half[wanted] for half in gram.mean))
        factor_second = Extended(*(half[:, :size][wanted] for half in gram.second_moment()))
        return scale * gram.scale[:size], mean.times(factor_mean), second.times(factor_second)

    count = size + terms * len(rows)
    start = jnp.ones(size), Extended.ones((count,)), Extended.ones((count, size))
    scale, mean, second = product.fold(include, start)
    covariance = second.plus(outer(mean, Extended(*(-half[:size] for half in mean))))
    held = product.held_at(at) * scale[None]
    with_predictor = matrix_product(covariance, (posterior.part_weights[None] * held).T).T
    near = jnp.ones((len(at), count - size))
    if (part := product.held_slice) is not None:
        near = jnp.hstack(part.kernels(part.coordinates(at), part.coordinates(x[:, part.columns])))

    # Rows: the means, then the linearised variances. Columns: the parts, then the candidates.
    factors = jnp.hstack([held, near])
    prior = jnp.vstack([factors * (mean.head + mean.tail)[None], factors * 2 * with_predictor])
    known = posterior.collapse(prior[:, :size])
    by_term = prior[:, size:].reshape(-1, terms, len(x))

    def of_level(level: Array) -> Lookahead:
        run = posterior.for_level(level)
        features = run.features(output.x.standardise(x))
        shared = posterior.levels.loadings() * run.levels.loadings()
        left = jnp.einsum("atm,t->am", by_term, shared) - posterior.explained(known, features)
        variance = jnp.maximum(1 - run.explained_diagonal(features), 0)
        return Lookahead(variance + run.jitter + run.mean_noise, *jnp.split(left, 2))

    return map_first_axis(of_level, jnp.arange(terms))
