"""What the goals that rest on moments share: their candidates, gains and scales of error."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxuq.estimate import Number
from jaxuq.gp.output import Output
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.samples import WeightedSample
from jaxuq.integrals.factors import Product, map_products
from jaxuq.integrals.fixed_rule import FixedRule
from jaxuq.integrals.intervals import FURTHEST_SCORE, MomentEstimates
from jaxuq.integrals.lookahead import Lookahead, lookahead
from jaxuq.integrals.measure import Measure
from jaxuq.integrals.sampled import OnRule
from jaxuq.model.functional import look_ahead_gain
from jaxuq.model.model import Model
from jaxuq.numerics.compiling import compiled
from jaxuq.numerics.plans import REPLICATES

# One Sobol sample serves a whole study, and each step draws a block of it.
_POOL_POINTS = 8192
# Points rated at each step. More find a slightly better run, at a proportional cost.
_CANDIDATES = 1024
# A mean smaller than this fraction of the output's std is judged against that fraction instead.
SMALL_MEAN = 0.25
# Stands for zero in a denominator.
_TINY = 1e-150
Values = Float[np.ndarray, "s d"]
Rows = Int[np.ndarray, "m d"]


def candidate_pool(inputs: Inputs, rng: np.random.Generator) -> Float[np.ndarray, "m d"]:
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
    size = _CANDIDATES // min(levels, 2)
    rows = np.empty((size, pool.shape[1]), dtype=int)
    for group in groups:
        rows[:, list(group)] = rng.permutation(size)[:, None] % count
    return pool[start : start + count].copy(), rows


def moment_gains(
    model: Model, measure: Measure, values: Values, rows: Rows
) -> Float[np.ndarray, "3 levels m"]:
    """The candidates' look-ahead gain, |H| σ² of [Chen] Eq. 51, and their variance."""
    by_member = map_products(_moment_gains, model, measure, values, rows)
    return np.asarray(model.mixture.average(by_member).sum(axis=0))


def sampled_gains(
    model: Model, measure: Measure, rng: np.random.Generator
) -> tuple[Float[np.ndarray, "m d"], Float[np.ndarray, "3 m"]]:
    """Without a closed form: points where the moments are unsure, and their `moment_gains`.

    They are those of the output that is least well known.
    """
    rule = FixedRule.of(measure).replicate(int(rng.integers(REPLICATES)))
    outputs = [OnRule.of(output, rule) for output in model.outputs()]
    shares = [o.residual_variance / (o.predictor_variance + _TINY) for o in outputs]
    turn = int(np.argmax(shares))
    rows, slopes = outputs[turn].where_unsure(rng)
    x = np.asarray(rule.x)[rows]
    moments = model.functional(x, slopes, turn)
    variance = outputs[turn].predictor_variance + outputs[turn].residual_variance + _TINY
    of_mean, of_variance = moments.gain() / variance
    akem = np.abs(moments.covariance[0]) * moments.run_variance
    gains = np.stack([of_mean + of_variance / variance, akem, moments.run_variance])
    return x, gains * (np.abs(rule.scores[rows]).max(axis=1) < FURTHEST_SCORE)


def held_gains(
    model: Model,
    measure: Measure,
    values: Values,
    rows: Rows,
    at: Float[np.ndarray, "a h"],
    weights: Float[np.ndarray, "2 a"],
) -> Float[np.ndarray, "levels m"]:
    """The gain in a weighted sum of the moments' variances, with the held inputs `at` each row."""
    return np.asarray(map_products(_held_gains, model, measure, values, rows, at, weights)[0])


@compiled
def _moment_gains(
    output: Output, product: Product, values: Float[Array, "s d"], rows: Int[Array, "m d"]
) -> Float[Array, "3 levels m"]:
    """Each method's acquisition values, in standardised units."""
    posterior = output.posterior
    ahead = lookahead(output, product, values, rows, product.at[None])
    spread = jnp.maximum(jnp.var(posterior.runs.y, where=posterior.at_target), 1e-12)
    gain = _weighted_gain(ahead, 1 / spread[None], 1 / spread[None] ** 2)
    akem = jnp.abs(ahead.with_mean[:, 0]) * ahead.variance * posterior.widened_variance
    return posterior.widened_variance * jnp.stack([gain, akem, ahead.variance])


@compiled
def _held_gains(
    output: Output,
    product: Product,
    values: Float[Array, "s d"],
    rows: Int[Array, "m d"],
    at: Float[Array, "a h"],
    weights: Float[Array, "2 a"],
) -> Float[Array, "levels m"]:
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


def mean_size(moments: MomentEstimates) -> Number:
    """What the mean's error is relative to: max(|mean|, std / 4)."""
    return np.maximum(np.abs(moments.mean.value), SMALL_MEAN * np.sqrt(variance_size(moments)))


def variance_size(moments: MomentEstimates) -> Number:
    """The variance of a constant output is round-off, which has no relative error."""
    mean = moments.mean.value
    return moments.variance.value + 1e-24 * (np.square(mean) + (mean == 0))
