"""The variances behind Sobol indices under one posterior, in closed form, and their errors.

The posterior mean μ is a sum of products over independent factors. So E[μ | X_S] replaces each
factor outside S by its mean, and its variance is a quadratic form in a `Gram` matrix (Sobol', 2001;
Oakley and O'Hagan, 2004).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxuq.gp.output import Output
from jaxuq.inputs.samples import WeightedSample
from jaxuq.integrals.factors import Product, concatenate
from jaxuq.integrals.gram import Gram
from jaxuq.integrals.spread import OnSample
from jaxuq.numerics.compiling import compiled
from jaxuq.numerics.extended import Extended, quadratic_forms
from jaxuq.numerics.mapping import map_first_axis


def input_rows(columns: list[Int[Array, "_ b"]], order: Int[Array, " d"]) -> Int[Array, " factors"]:
    """From each stack's columns, the rows that put its factors in the order of their inputs."""
    return jnp.argsort(jnp.concatenate([order[stack].min(axis=1) for stack in columns]))


@compiled
def grams_of(product: Product) -> tuple[list[Gram], list[Int[Array, "_ b"]]]:
    return [map_first_axis(Gram.of, stack) for stack in product.stacks], product.columns


def _all_grams(
    output: Output, product: Product, fixed: Any, order: Int[Array, " d"]
) -> tuple[Gram, Float[Array, " parts"], Int[Array, " factors"]]:
    """Every factor's `Gram`, the weights of the scaled parts in μ, and the factors' `input_rows`.

    `fixed` is None, or `grams_of` further factors.
    """
    stacks, columns = grams_of(product)
    more_stacks, more_columns = fixed or ([], [])
    grams = concatenate(stacks + more_stacks)
    weights = output.posterior.part_weights * product.held * grams.scale.prod(axis=0)
    return grams, weights, input_rows(columns + more_columns, order)


@compiled
def closed_variances(
    output: Output,
    product: Product,
    fixed: Any,
    order: Int[Array, " d"],
    subsets: Bool[Array, "m factors"],
) -> Float[Array, " m"]:
    """Var E[μ | X_S] for each subset S: the other factors enter by their means alone."""
    grams, weights, rows = _all_grams(output, product, fixed, order)
    means = grams.mean.head + grams.mean.tail

    def include(total: Gram, item: tuple[Gram, Array]) -> tuple[Gram, None]:
        gram, is_member = item
        return jax.lax.cond(is_member, lambda: total.times(gram), lambda: total), None

    def of_subset(is_member: Bool[Array, " factors"]) -> Float[Array, ""]:
        total, _ = jax.lax.scan(include, Gram.unit(len(weights)), (grams, is_member))
        others = jnp.where(is_member[:, None], 1, means).prod(axis=0)
        return quadratic_forms((weights * others)[None], total.covariance())[0]

    return jax.lax.map(of_subset, subsets[:, jnp.argsort(rows)])


@compiled
def factor_variances(
    output: Output, product: Product, fixed: Any, order: Int[Array, " d"]
) -> tuple[Float[Array, " factors"], Float[Array, " factors"], Float[Array, ""]]:
    """Var E[μ | Xₖ] and E Var[μ | all but Xₖ] for each factor, and Var μ.

    `fixed` is as in `_all_grams`.
    """
    grams, weights, rows = _all_grams(output, product, fixed, order)
    unit = Gram.unit(len(weights))

    def forwards(before: Gram, gram: Gram) -> tuple[Gram, tuple[Extended, Extended]]:
        return before.times(gram), (before.mean, before.second_moment())

    def backwards(after: tuple[Extended, Extended], item: tuple) -> tuple[tuple, Array]:
        gram, (mean, second) = item
        others = mean.times(after[0])
        first = quadratic_forms((weights * (others.head + others.tail))[None], gram.covariance())
        total = quadratic_forms(weights[None], gram.covariance().times(second).times(after[1]))
        onward = after[0].times(gram.mean), after[1].times(gram.second_moment())
        return onward, jnp.concatenate([first, total])

    whole, before = jax.lax.scan(forwards, unit, grams)
    _, parts = jax.lax.scan(
        backwards, (unit.mean, unit.second_moment()), (grams, before), reverse=True
    )
    return parts[rows, 0], parts[rows, 1], quadratic_forms(weights[None], whole.covariance())[0]


@compiled
def factor_errors(
    output: Output, product: Product, order: Int[Array, " d"], sample: WeightedSample
) -> tuple[Float[Array, "2 factors"], Float[Array, "2 factors"], Float[Array, ""]]:
    """The first and total indices, their variances to first order, and the unexplained share.

    An index is E[effect²] / D, so a change δg of the process moves it by
    2 E[(effect − index × (μ − μ̄)) δg] / D.
    """
    first, total, variance = factor_variances(output, product, None, order)
    indices = jnp.stack([first, total]) / variance
    weights = output.posterior.part_weights
    rows = input_rows(product.columns, order)
    at_sample = product.map(lambda f: f.slice.features(sample.x[:, f.slice.columns]))[rows]
    means = product.map(lambda f: f.rule.root_weights**2 @ f.slice.features(f.rule.nodes))[rows]
    whole = at_sample.prod(axis=0) @ weights
    centre = means.prod(axis=0) @ weights
    alone = jnp.einsum("fmn,fn,n->fm", at_sample, all_but_one(means), weights) - centre
    in_all = whole[None] - jnp.einsum("fmn,fn,n->fm", all_but_one(at_sample), means, weights)
    slopes = (
        2
        * (jnp.stack([alone, in_all]) - indices[..., None] * (whole - centre)[None, None])
        / variance
    )
    variances = OnSample.of(output, sample).variances_of_averages(slopes.reshape(indices.size, -1))
    residual = sample.weights @ output.posterior.predict(output.x.standardise(sample.x))[1]
    return indices, variances.reshape(indices.shape), residual / (residual + variance)


def all_but_one(factors: Float[Array, "factors ..."]) -> Float[Array, "factors ..."]:
    """For each factor, the product of the others."""
    one = jnp.ones_like(factors[:1])
    before = jnp.cumprod(jnp.concatenate([one, factors[:-1]]), axis=0)
    return before * jax.lax.cumprod(jnp.concatenate([factors[1:], one]), reverse=True)
