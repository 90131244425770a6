"""Predictions at hundreds of points or more: the hot path of scoring and sampling.

The formulas are those of `Posterior.predict`. Here the points lie along the last axis, where XLA
vectorises, and the candidates' shared code branches past the kernel and the trend that one does
not use.
"""

import math
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxuq.gp.kernels import AnyKernel, SquaredExponential
from jaxuq.gp.metric import Metric, Warp
from jaxuq.gp.output import Output, Prediction
from jaxuq.gp.posterior import RESOLUTION, Posterior

# An exponent z · z′ − |z|² / 2 − |z′|² / 2 is off by |z|² times the round-off. Up to this |z|² that
# is under a tenth of the jitter of a single run. Past it the differences are taken.
_LARGEST_SQUARE = 64.0
# From these numbers of rows on, W is multiplied in two blocks and in four. More blocks skip more of
# its zeros, but each needs enough rows to multiply efficiently.
_TWO_BLOCKS = 96
_FOUR_BLOCKS = 256
# Kernel values in a chunk of points: as many as a CPU keeps in its cache.
_CHUNK_ENTRIES = 2**18
# With fewer points in a chunk, the loop's overhead outweighs what the cache saves.
_LEAST_CHUNK = 512
# A chunk is evaluated whole, so a larger one would waste work on a short pool.
_MOST_CHUNK = 4096


class Parts(NamedTuple):
    """The standardised mean, and the two parts of the variance over w σ²: 1 − |Wφ|² and |Vφ|²."""

    mean: Float[Array, " m"]
    of_process: Float[Array, " m"]
    of_trend: Float[Array, " m"]


def chunk_size(runs: int) -> int:
    """How many points to predict at once against `runs` runs: a power of two."""
    return min(max(2 ** int(math.log2(_CHUNK_ENTRIES / runs)), _LEAST_CHUNK), _MOST_CHUNK)


def predict(output: Output, x: Float[Array, "m d"]) -> Prediction:
    """The mean and the variance in the user's units, as `Output.predict` gives them."""
    mean, of_process, of_trend = parts(output, x)
    variance = output.posterior.widened_variance * jnp.maximum(of_process + of_trend, RESOLUTION)
    return output.prediction(mean, variance)


def mean(output: Output, x: Float[Array, "m d"]) -> Float[Array, " m"]:
    """The mean alone, in the user's units. It costs n operations a point, and not n²."""
    t = _standardised(output, x)
    posterior = output.posterior
    correlations = _correlations(posterior, t)
    return output.y.restore(_linear(posterior, t, correlations, with_variance=False)[0])


def parts(output: Output, x: Float[Array, "m d"]) -> Parts:
    """Predict in standardised units, with the variance in the parts that pruning bounds apart."""
    t = _standardised(output, x)
    posterior = output.posterior
    correlations = _correlations(posterior, t)
    size = posterior.size
    count = 1 if size < _TWO_BLOCKS else 2 if size < _FOUR_BLOCKS else 4
    explained = jnp.zeros(len(x))
    for start, stop in pairwise(size * block // count for block in range(count + 1)):
        white = posterior.inverse_cholesky[start:stop, :stop] @ correlations[:stop]
        explained += jnp.sum(white**2, axis=0)
    standard_mean, of_trend = _linear(posterior, t, correlations, with_variance=True)
    return Parts(standard_mean, 1 - explained, of_trend)


def _standardised(output: Output, x: Float[Array, "m d"]) -> Float[Array, "d m"]:
    """Standardise the points, and put them along the last axis."""
    # The barrier stores the transpose. XLA would else read `x` with a stride for every run.
    return jax.lax.optimization_barrier(output.x.standardise(x).T)


def _coordinates(metric: Metric, t: Float[Array, "d m"]) -> Float[Array, "coordinates m"]:
    """Apply the metric. An asinh costs as much as ten runs, so only warped inputs get one."""

    def bend(item: tuple[Warp, Float[Array, " m"]]) -> Float[Array, " m"]:
        warp, row = item
        alone = jax.tree.map(lambda leaf: leaf[None], warp)
        return jax.lax.cond(warp.active, lambda: alone(row[:, None])[:, 0], lambda: row)

    warped = t if metric.warp is None else jax.lax.map(bend, (metric.warp, t))
    return jax.lax.optimization_barrier(replace(metric, warp=None)(warped.T).T)


def _correlations(posterior: Posterior, t: Float[Array, "d m"]) -> Float[Array, "n m"]:
    """The kernel between the runs and the points, by a matrix product where that is accurate."""
    runs = posterior.runs
    kernel = posterior.kernel
    z = _coordinates(posterior.metric, t)
    at_runs = posterior.metric(runs.t)

    def by_differences() -> Float[Array, "n m"]:
        along = runs.tangents(posterior.metric), None
        return posterior.levels.matrix(kernel, at_runs, z.T, runs.level, None, along)

    is_plain = runs.level is None and runs.slope is None
    if not is_plain or not isinstance(kernel, SquaredExponential | AnyKernel):
        return by_differences()
    is_smooth = getattr(kernel, "rate", 0.0) == 0
    is_safe = jnp.sum(at_runs**2, axis=1).max() <= _LARGEST_SQUARE
    return jax.lax.cond(is_smooth & is_safe, partial(_by_product, at_runs, z), by_differences)


def _by_product(runs: Float[Array, "n d"], z: Float[Array, "d m"]) -> Float[Array, "n m"]:
    """The squared exponential, with its exponent from one matrix product."""
    left = jnp.column_stack([runs, -jnp.sum(runs**2, axis=1) / 2])
    right = jnp.vstack([z, jnp.ones(z.shape[1])])
    # With a spare row the exponential cannot overwrite its argument, which XLA does not vectorise.
    products = jax.lax.optimization_barrier(jnp.pad(left, ((0, 1), (0, 0))) @ right)
    return jnp.exp(products[:-1] - jnp.sum(z**2, axis=0)[None] / 2)


def _linear(
    posterior: Posterior,
    t: Float[Array, "d m"],
    correlations: Float[Array, "n m"],
    with_variance: bool,
) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """Evaluate what is linear in φ: the mean, and Vφ, of which the squared norm is returned.

    The norm is zero unless `with_variance`. A constant trend skips the terms that only pad it.
    """
    size = posterior.size
    trend = posterior.trend

    def with_terms(count: int, degree: int) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        used = replace(posterior, trend=trend.first(count, degree))
        rows = jnp.vstack([posterior.weights, posterior.trend_factor[: count * with_variance]])
        products = rows[:, :size] @ correlations + rows[:, size : size + count] @ used.terms(t.T).T
        return products[0], jnp.sum(products[1:] ** 2, axis=0)

    whole = partial(with_terms, len(trend), len(trend.recurrence))
    constants = posterior.levels.count
    if len(trend) <= constants:
        return whole()
    is_constant = ~(jnp.any(trend.powers) | jnp.any(trend.active[constants:]))
    return jax.lax.cond(is_constant, partial(with_terms, constants, 0), whole)
