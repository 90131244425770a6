"""The probability of a union of linear events in pure JAX, with its derivative.

It is the importance sampling of `tails.union_curve`, for one stage. A sampled probability is a step
function, so its derivative is sampled too, as the flux through the faces of the safe polyhedron:

    dP = Σᵢ φ(βᵢ) E[(u · daᵢ − dβᵢ) 1(no other event happens at u) | aᵢ · u = βᵢ]

A point of the union drops onto the plane of the event that it is deepest in. The points that land
on that event's face have the face's own distribution, so one sample serves P and all its slopes.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, logsumexp, ndtri
from jax.scipy.stats import norm
from jaxtyping import Array, Float, UInt32
from scipy.special import stdtrit

from jaxuq.numerics.compiling import compiled
from jaxuq.numerics.plans import REPLICATES, sobol_points

# Points tested against all the events at a time.
BLOCK = 1024
# In each of the eight replicates: about a million points in all.
MOST_SAMPLES = 2**17
# The eigenvalues that are dropped hold this share of the variance.
DROPPED_VARIANCE = 1e-10
# A correlation matrix may have eigenvalues this far below zero by round-off, beside its largest.
ROUND_OFF = 1e-8
# Past this index an event is certain or impossible in float64, and Φ still has a logarithm.
_LARGEST_INDEX = 40.0
# In standard deviations. An event that is passed by less is the same event, but for round-off.
_SAME_PLANE = 1e-9
# The binary digits of a Sobol point in SciPy.
_BITS = 30


class Union(NamedTuple):
    """Its probability, the half-width of that one's 95 % interval, and the eigenvectors used."""

    probability: Float[Array, ""]
    error: Float[Array, ""]
    modes: Any


class _Sums(NamedTuple):
    """Over the blocks so far, in units of the sum of the events' probabilities."""

    blocks: Any
    value: Any
    square: Any
    on_face: Float[Array, " n"]
    places: Float[Array, "n n"]

    @property
    def error(self) -> Float[Array, ""]:
        """Student's factor stays that of the fewest blocks, since each block may be the last."""
        variance = (self.square - self.value**2 / self.blocks) / (self.blocks - 1)
        return stdtrit(REPLICATES - 1, 0.975) * jnp.sqrt(jnp.maximum(variance, 0) / self.blocks)


@jax.custom_jvp
def union_of(
    index: Float[Array, " n"], correlation: Float[Array, "n n"], rtol: Any, key: Array
) -> Union:
    """P(Zᵢ ≥ indexᵢ for some i), for standard normal Z. It is NaN if `correlation` is none."""
    return _sampled(index, correlation, rtol, key)[0]


@union_of.defjvp
def _union_jvp(primals: Any, tangents: Any) -> tuple[Union, Union]:
    union, by_index, by_correlation = _sampled(*primals)
    change = by_index @ tangents[0] + jnp.sum(by_correlation * tangents[1])
    return union, Union(change, jnp.zeros(()), np.zeros((), jax.dtypes.float0))


@compiled
def _sampled(
    index: Float[Array, " n"], correlation: Float[Array, "n n"], rtol: Any, key: Array
) -> tuple[Union, Float[Array, " n"], Float[Array, "n n"]]:
    """The union, and its probability's derivatives in `index` and in `correlation`."""
    variances, vectors = jnp.linalg.eigh(correlation)
    is_valid = variances[0] >= -ROUND_OFF * variances[-1]
    is_valid &= jnp.allclose(correlation, correlation.T) & ~jnp.isnan(index).any()
    is_kept = jnp.cumsum(jnp.maximum(variances, 0)) > DROPPED_VARIANCE * variances.sum()
    # The first coordinates of a Sobol sequence are the evenest, so they take the largest modes.
    stds = jnp.sqrt(jnp.where(is_kept, variances, 0))[::-1]
    vectors = vectors[:, ::-1]
    directions = vectors * stds[None]
    lengths = jnp.linalg.norm(directions, axis=1, keepdims=True)
    directions /= jnp.where(lengths > 0, lengths, 1)

    is_certain = jnp.any(index == -jnp.inf)
    index = jnp.clip(index, -_LARGEST_INDEX, _LARGEST_INDEX)
    sums = _until_precise(index, directions, rtol, key)
    log_probability = log_ndtr(-index)
    unit = jnp.where(is_valid, jnp.exp(logsumexp(log_probability)) * ~is_certain, jnp.nan)
    flux = unit / sums.blocks * jnp.exp(norm.logpdf(index) - log_probability)

    # The directions A = V S move by V M, where (sₖ + sₗ) Mₖₗ = (Vᵀ dR V)ₖₗ, which keeps A Aᵀ = R.
    by_modes = vectors.T @ (flux[:, None] * sums.places * (stds > 0)[None])
    pairs = stds[:, None] + stds[None]
    by_pairs = (by_modes + by_modes.T) / (2 * jnp.where(pairs > 0, pairs, 1))
    probability = jnp.minimum(is_certain + unit * sums.value / sums.blocks, 1)
    union = Union(probability, unit * sums.error, is_kept.sum())
    return union, -flux * sums.on_face, vectors @ by_pairs @ vectors.T


def _until_precise(
    index: Float[Array, " n"], directions: Float[Array, "n n"], rtol: Any, key: Array
) -> _Sums:
    """Each block is the same Sobol points under a random digital shift, and so a replicate."""
    digits = _sobol_digits(len(index) + 2)

    def goes_on(sums: _Sums) -> Any:
        is_rough = sums.error > rtol * sums.value / sums.blocks
        is_affordable = sums.blocks < REPLICATES * MOST_SAMPLES // BLOCK
        return (sums.blocks < REPLICATES) | (is_rough & is_affordable)

    def with_block(sums: _Sums) -> _Sums:
        shift = jax.random.bits(jax.random.fold_in(key, sums.blocks), digits.shape[1:], jnp.uint32)
        cube = ((digits ^ (shift[None] % 2**_BITS)) + 0.5).astype(float) / 2**_BITS
        return jax.tree.map(jnp.add, sums, _of_block(index, directions, cube))

    start = _Sums(0, 0.0, 0.0, jnp.zeros_like(index), jnp.zeros_like(directions))
    return jax.lax.while_loop(goes_on, with_block, start)


def _of_block(
    index: Float[Array, " n"], directions: Float[Array, "n n"], cube: Float[Array, "m n+2"]
) -> _Sums:
    log_probability = log_ndtr(-index)
    which = jnp.searchsorted(jnp.cumsum(jax.nn.softmax(log_probability))[:-1], cube[:, 0])
    beyond = jnp.maximum(jnp.exp(log_probability[which]) * cube[:, 1], jnp.finfo(float).tiny)
    u = ndtri(cube[:, 2:])
    along = directions[which]
    u += (-ndtri(beyond) - jnp.sum(u * along, axis=1))[:, None] * along
    depths = u @ directions.T - index[None]
    weights = 1 / (len(u) * jnp.maximum(jnp.sum(depths >= 0, axis=1), 1))

    deepest = depths.argmax(axis=1)
    depth = depths.max(axis=1, keepdims=True)
    dropped = u - depth * directions[deepest]
    at_dropped = depths - depth * (directions @ directions.T)[deepest]
    on_face = weights * (at_dropped.max(axis=1) <= _SAME_PLANE)
    by_event = functools.partial(jax.ops.segment_sum, segment_ids=deepest, num_segments=len(index))
    value = weights.sum()
    return _Sums(1, value, value**2, by_event(on_face), by_event(on_face[:, None] * dropped))


@functools.lru_cache(maxsize=8)
def _sobol_digits(dim: int) -> UInt32[np.ndarray, "block dim"]:
    return (sobol_points(BLOCK, dim, np.random.default_rng(0)) * 2**_BITS).astype(np.uint32)
