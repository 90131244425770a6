"""What the goals that rest on moments share: their candidates, gains and scales of error."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxuq.estimate import Number
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.samples import WeightedSample
from jaxuq.integrals.intervals import MomentEstimates
from jaxuq.integrals.lookahead import Lookahead

_POOL_POINTS, _CANDIDATES = 8192, 1024
# A mean smaller than this share of the output's std is judged against that share instead.
SMALL_MEAN = 0.25


def candidate_pool(inputs: Inputs, rng: np.random.Generator) -> Float[np.ndarray, "m d"]:
    return np.asarray(WeightedSample.over(inputs, _POOL_POINTS, rng).x)


def draw_candidates(
    pool: Float[np.ndarray, "m d"],
    groups: list[tuple[int, ...]],
    levels: int,
    rng: np.random.Generator,
) -> tuple[Float[np.ndarray, "s d"], Int[np.ndarray, "candidates d"]]:
    """A block of the Sobol pool, and random ways to recombine its independent `groups`."""
    count = 64 if len(groups) > 1 and max(map(len, groups)) == 1 else 256
    start, size = count * rng.integers(len(pool) // count), _CANDIDATES // min(levels, 2)
    rows = np.empty((size, pool.shape[1]), dtype=int)
    for group in groups:
        rows[:, list(group)] = rng.permutation(size)[:, None] % count
    return pool[start : start + count].copy(), rows


def gains(
    ahead: Lookahead, of_means: Float[Array, " a"], of_variances: Float[Array, " a"]
) -> Float[Array, "levels m"]:
    """By how much each run lowers a weighted sum of the moments' posterior variances, over σ²."""
    told = jnp.einsum("a,lam->lm", of_means, ahead.with_mean**2)
    return (told + jnp.einsum("a,lam->lm", of_variances, ahead.with_variance**2)) / ahead.variance


def mean_size(moments: MomentEstimates) -> Number:
    return np.maximum(np.abs(moments.mean.value), SMALL_MEAN * np.sqrt(variance_size(moments)))


def variance_size(moments: MomentEstimates) -> Number:
    """The variance of a constant output is round-off, which has no relative error."""
    mean = moments.mean.value
    return moments.variance.value + 1e-24 * (np.square(mean) + (mean == 0))
