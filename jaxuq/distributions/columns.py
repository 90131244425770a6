"""Applies each input's distribution to its column, compiling once per family."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from scipy.special import log_ndtr, ndtr

from jaxuq.checks import Numbers, is_concrete
from jaxuq.distributions.marginals import Marginal

Tree = TypeVar("Tree")
Laws = Sequence[dist.Distribution]
Column = Float[Array, " n"]
# Values for each compiled call. Fewer mean more calls; more waste work on padding.
_CHUNK = 1024
# An even grid of normal scores, for averages by the trapezoidal rule. It fits in one chunk, and
# leaves out 2e-19 of the probability.
TABLE_SCORES = np.linspace(-9, 9, 1023)


def stack_alike(
    trees: Sequence[Tree], labels: Sequence[Any] | None = None
) -> list[tuple[tuple[int, ...], Tree]]:
    """Stack pytrees of equal structure and label, so that each kind is compiled once."""
    kinds: dict[Any, list[int]] = {}
    for index, tree in enumerate(trees):
        leaves, structure = jax.tree.flatten(tree)
        kind = (structure, tuple(map(jnp.shape, leaves)), labels[index] if labels else None)
        kinds.setdefault(kind, []).append(index)
    return [
        (tuple(rows), jax.tree.map(lambda *leaves: jnp.stack(leaves), *(trees[i] for i in rows)))
        for rows in kinds.values()
    ]


def _map_columns(
    function: Callable[[dist.Distribution, Any], Column], laws: Laws, values: Float[Numbers, "n d"]
) -> Float[Numbers, "n d"]:
    if is_concrete(laws, values):
        # Chunks of one size, since a quantile takes seconds to compile for each new shape.
        padded = np.pad(np.asarray(values), ((0, -len(values) % _CHUNK), (0, 0)), mode="edge")
        with jax.core.eval_context():
            for column, law in zip(padded.T, laws, strict=True):
                for start in range(0, len(column), _CHUNK):
                    column[start : start + _CHUNK] = np.asarray(
                        function(law, column[start : start + _CHUNK])
                    )
        return padded[: len(values)]
    groups = stack_alike(laws)
    columns = [
        jax.vmap(function, in_axes=(0, 1), out_axes=1)(stacked, values[:, np.array(rows)])
        for rows, stacked in groups
    ]
    order = np.argsort(np.concatenate([rows for rows, _ in groups]))
    return jnp.concatenate(columns, axis=1)[:, order]


@jax.jit
def _to_score(law: dist.Distribution, x: Column) -> Column:
    return Marginal.of(law).to_score(x)


@jax.jit
def _from_score(law: dist.Distribution, score: Column) -> Column:
    return Marginal.of(law).from_score(score)


@jax.jit
def _log_density(law: dist.Distribution, x: Column) -> Column:
    return jnp.where(law.support(x), law.log_prob(x), -jnp.inf)


@jax.jit
def _has_moment(law: dist.Distribution, power: int) -> Array:
    return Marginal.of(law).has_moment(power)


def to_scores(laws: Laws, x: Float[Numbers, "n d"]) -> Float[Numbers, "n d"]:
    return _map_columns(_to_score, laws, x)


def from_scores(laws: Laws, scores: Float[Numbers, "n d"]) -> Float[Numbers, "n d"]:
    if not is_concrete(laws, scores):
        return _map_columns(_from_score, laws, scores)
    x = np.array(scores, dtype=float)
    for column, law in zip(x.T, laws, strict=True):
        column[:] = _quantiles_on_host(law, column)
    return x


def quantile_table(laws: Laws) -> Float[Numbers, "scores d"]:
    """Each law's quantiles at `TABLE_SCORES`."""
    return from_scores(laws, np.tile(TABLE_SCORES[:, None], len(laws)))


def _quantiles_on_host(law: Any, score: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Samplers ask for many small batches, so the commonest laws skip the device."""
    if type(law) is dist.Normal:
        return float(law.loc) + float(law.scale) * score
    if type(law) is dist.LogNormal:
        return np.exp(_quantiles_on_host(law.base_dist, score))
    if type(law) is dist.Gumbel:
        tail = np.maximum(-log_ndtr(score), np.finfo(float).tiny)
        return float(law.loc) - float(law.scale) * np.log(tail)
    if type(law) is dist.Uniform:
        return float(law.low) + (float(law.high) - float(law.low)) * ndtr(score)
    return _map_columns(_from_score, [law], score[:, None])[:, 0]


def log_densities(laws: Laws, x: Float[Numbers, "n d"]) -> Float[Numbers, "n d"]:
    return _map_columns(_log_density, laws, x)


def lacks_moment(law: dist.Distribution, power: int) -> bool:
    """Whether E|X|^power is known to be infinite. Of a traced law nothing is known."""
    if type(law) in (dist.Normal, dist.Uniform, dist.LogNormal) or not is_concrete(law):
        return False
    with jax.core.eval_context():
        return not _has_moment(law, power)
