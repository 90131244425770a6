"""How much one more run would tell about the output's mean and variance, in closed form.

A run at x lowers the posterior variance of a linear functional A of the process by
Cov(A, g(x))² / Var g(x). The mean is such a functional, and to first order so is the variance:
δD = 2 E[(μ − μ̄) δg]. For the mean, the covariance is H of [Chen] Eq. 46.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxuq.checks import array_module
from jaxuq.gp.output import Output
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.samples import WeightedSample
from jaxuq.integrals.factors import Factor, Product, map_products
from jaxuq.integrals.gram import Gram
from jaxuq.integrals.intervals import poorness
from jaxuq.integrals.measure import Measure
from jaxuq.interval_rules import rules
from jaxuq.model.functional import look_ahead_gain
from jaxuq.model.model import Model
from jaxuq.numerics.compiling import compiled
from jaxuq.numerics.extended import Extended, matrix_product, outer
from jaxuq.numerics.mapping import map_first_axis

# One Sobol sample serves a whole study, and each step draws a block of it.
_POOL_POINTS = 8192
# Points rated at each step. More find a slightly better run, at a proportional cost.
CANDIDATES = 1024
# Outputs of a greater kurtosis than a normal's have more of their variance far out.
_NORMAL_KURTOSIS = 3.0


def candidate_pool(inputs: Inputs, rng: np.random.Generator) -> Float[np.ndarray, "m d"]:
    """The points from which a study of moments draws its candidates."""
    return np.asarray(WeightedSample.over(inputs, _POOL_POINTS, rng).x)


def draw_candidates(
    pool: Float[np.ndarray, "m d"],
    groups: list[tuple[int, ...]],
    levels: int,
    rng: np.random.Generator,
) -> tuple[Float[np.ndarray, "s d"], Int[np.ndarray, "candidates d"]]:
    """A block of the Sobol pool, and random ways to recombine its independent `groups`."""
    # Each value costs a 1-D integral. Independent inputs recombine, so they need fewer values.
    count = 64 if len(groups) > 1 and max(map(len, groups)) == 1 else 256
    start = count * rng.integers(len(pool) // count)
    size = CANDIDATES // min(levels, 2)
    rows = np.empty((size, pool.shape[1]), dtype=int)
    for group in groups:
        rows[:, list(group)] = rng.permutation(size)[:, None] % count
    return pool[start : start + count].copy(), rows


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


def weight_of_variance(unexplained: Any, variance: Any, kurtosis: Any) -> Any:
    """How much the variance counts beside the mean in the choice of a run.

    A peak or a tail that holds the variance needs runs of its own, however poor the model is.
    """
    in_bulk = _NORMAL_KURTOSIS / array_module(kurtosis).maximum(kurtosis, _NORMAL_KURTOSIS)
    return 1 - rules().representative_runs * in_bulk * poorness(unexplained, variance)


def moment_gains(
    model: Model, measure: Measure, values: Float[np.ndarray, "s d"], rows: Int[np.ndarray, "m d"]
) -> Float[np.ndarray, "3 levels m"]:
    """The candidates' look-ahead gain, |H| σ² of [Chen] Eq. 51, and their variance."""
    by_member = map_products(_moment_gains, model, measure, values, rows)
    return np.asarray(model.mixture.average(by_member).sum(axis=0))


@compiled
def _moment_gains(
    output: Output, product: Product, values: Float[Array, "s d"], rows: Int[Array, "m d"]
) -> Float[Array, "3 levels m"]:
    """Each method's acquisition values, in standardised units."""
    posterior = output.posterior
    ahead = lookahead(output, product, values, rows, product.at[None])
    spread = jnp.maximum(jnp.var(posterior.runs.y, where=posterior.at_target), 1e-12)
    unexplained = posterior.widened_variance * (ahead.variance[-1].mean() - posterior.mean_noise)
    deviations = posterior.runs.y - jnp.mean(posterior.runs.y, where=posterior.at_target)
    kurtosis = jnp.mean(deviations**4, where=posterior.at_target) / spread**2
    of_variance = weight_of_variance(unexplained, spread, kurtosis) / spread**2
    gain = _weighted_gain(ahead, 1 / spread[None], of_variance[None])
    akem = jnp.abs(ahead.with_mean[:, 0]) * ahead.variance * posterior.widened_variance
    return posterior.widened_variance * jnp.stack([gain, akem, ahead.variance])


@compiled
def held_gains(
    output: Output,
    product: Product,
    values: Float[Array, "s d"],
    rows: Int[Array, "m d"],
    at: Float[Array, "a h"],
    weights: Float[Array, "2 a"],
) -> Float[Array, "levels m"]:
    """The gain in a weighted sum of the moments' variances, with the held inputs `at` each row."""
    unit = output.y.scale**2
    ahead = lookahead(output, product, values, rows, at)
    return output.posterior.widened_variance * _weighted_gain(
        ahead, unit * weights[0], unit**2 * weights[1]
    )


def _weighted_gain(
    ahead: Lookahead, of_means: Float[Array, " a"], of_variances: Float[Array, " a"]
) -> Float[Array, "levels m"]:
    """By how much each run lowers a weighted sum of the moments' posterior variances, over σ²."""
    covariances = jnp.concatenate([ahead.with_mean, ahead.with_variance], axis=1)
    gains = look_ahead_gain(covariances, ahead.variance[:, None])
    return jnp.einsum("a,lam->lm", jnp.concatenate([of_means, of_variances]), gains)
