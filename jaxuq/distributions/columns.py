"""Applies each input's distribution to its column, compiling once per family.

These functions convert arrays of points to and from normal scores for `Inputs`. Traced data goes
through `Marginal`, mapped over the inputs of each family. Concrete data stays in NumPy, by a closed
formula where there is one, and else by compiled calls on chunks of one size, or a spline of those.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from scipy.special import log_ndtr, ndtr, ndtri, softmax

from jaxuq.checks import Numbers, is_concrete
from jaxuq.distributions.atoms import Discrete, atom_at, atom_score
from jaxuq.distributions.classes import Measured, Triangular
from jaxuq.distributions.marginals import Marginal
from jaxuq.distributions.quantile_maps import FromQuantiles
from jaxuq.distributions.substitutions import LEAST_TAIL
from jaxuq.numerics.compiling import compiled, compiled_lightly
from jaxuq.numerics.interpolation import interpolated
from jaxuq.numerics.mapping import map_values

Tree = TypeVar("Tree")
Laws = Sequence[dist.Distribution]
Column = Float[Array, " n"]
# An even grid of normal scores, for averages by the trapezoidal rule. It fits in one chunk, and
# leaves out 2e-19 of the probability.
TABLE_SCORES = np.linspace(-9, 9, 1023)
TABLE_WEIGHTS = softmax(-(TABLE_SCORES**2) / 2)
# Each quantile is a search. A spline of them costs about three tables, and pays beyond that.
_MOST_SEARCHES = 4 * len(TABLE_SCORES)


def stack_alike(
    trees: Sequence[Tree], labels: Sequence[Any] | None = None
) -> list[tuple[tuple[int, ...], Tree]]:
    """Stack pytrees of equal structure and label, so that each kind is compiled once.

    Returns for each kind the positions of its trees, and their stack.
    """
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
    """Apply `function(law, column)` to each column, on the host if the data is concrete."""
    if is_concrete(laws, values):
        mapped = np.array(values, dtype=float)
        for column, law in zip(mapped.T, laws, strict=True):
            column[:] = _on_host(function, law, column)
        return mapped
    groups = stack_alike(laws)
    columns = [
        jax.vmap(function, in_axes=(0, 1), out_axes=1)(stacked, values[:, np.array(rows)])
        for rows, stacked in groups
    ]
    order = np.argsort(np.concatenate([rows for rows, _ in groups]))
    return jnp.concatenate(columns, axis=1)[:, order]


@compiled
def _to_score(law: dist.Distribution, x: Column) -> Column:
    return Marginal.of(law).to_score(x)


@compiled
def _from_score(law: dist.Distribution, score: Column) -> Column:
    return Marginal.of(law).from_score(score)


@compiled
def _log_density(law: dist.Distribution, x: Column) -> Column:
    return jnp.where(law.support(x), law.log_prob(x), -jnp.inf)


@compiled_lightly
def _has_moment(law: dist.Distribution, power: int) -> Array:
    """Whether E|X|^power of a continuous law is finite, as judged from the far tails."""
    return jnp.stack([part.span(power)[2] for part in Marginal.of(law).parts]).all()


def to_scores(laws: Laws, x: Float[Numbers, "n d"]) -> Float[Numbers, "n d"]:
    """The normal score Φ⁻¹(F(x)) of each entry, under its column's distribution."""
    return _map_columns(_to_score, laws, x)


def from_scores(laws: Laws, scores: Float[Numbers, "n d"]) -> Float[Numbers, "n d"]:
    """The quantile F⁻¹(Φ(score)) of each entry: the inverse of `to_scores`."""
    return _map_columns(_from_score, laws, scores)


def quantile_table(laws: Laws) -> Float[Numbers, "scores d"]:
    """Each law's quantiles at `TABLE_SCORES`."""
    return from_scores(laws, np.tile(TABLE_SCORES[:, None], len(laws)))


def _on_host(
    function: Callable[[dist.Distribution, Any], Column], law: Any, values: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """Apply `function` to one concrete column.

    Samplers ask for many small batches of quantiles, so the commonest families skip the device.
    """
    if isinstance(law, Measured):
        return _on_host(function, law.base_dist, values)
    if isinstance(law, Discrete) and function is not _log_density:
        convert = atom_at if function is _from_score else atom_score
        return convert(np.asarray(law.values), np.asarray(law.probabilities), values)
    if isinstance(law, FromQuantiles) and function is not _log_density:
        table = np.asarray(law.transforms[0].scores), np.asarray(law.transforms[0].quantiles)
        return np.interp(values, *(table if function is _from_score else table[::-1]))
    if function is _to_score and (scores := _common_scores(law, values)) is not None:
        return scores
    family = type(law) if function is _from_score else None
    if family is dist.Normal:
        return float(law.loc) + float(law.scale) * values
    if family is dist.LogNormal:
        return np.exp(_on_host(function, law.base_dist, values))
    if family is dist.Gumbel:
        tail = np.maximum(-log_ndtr(values), np.finfo(float).tiny)
        return float(law.loc) - float(law.scale) * np.log(tail)
    if family is dist.Uniform:
        return float(law.low) + (float(law.high) - float(law.low)) * ndtr(values)
    if family is Triangular:
        return _triangular_quantiles(float(law.low), float(law.mode_at), float(law.high), values)
    exact = partial(map_values, partial(function, law))
    if function is _from_score and len(values) > _MOST_SEARCHES:
        return interpolated(exact, TABLE_SCORES, values)
    return exact(values)


def _triangular_quantiles(
    low: float, mode: float, high: float, scores: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """Each side is measured from its own end, where its tail keeps its digits."""
    width = high - low
    below_mode = (mode - low) / width
    rising = low + width * np.sqrt(ndtr(scores) * below_mode)
    falling = high - width * np.sqrt(ndtr(-scores) * (1 - below_mode))
    return np.where(ndtr(scores) < below_mode, rising, falling)


def _common_scores(law: Any, x: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"] | None:
    """The normal scores of a normal, lognormal or uniform input in NumPy, and else None."""
    if type(law) is dist.Normal:
        return (x - float(law.loc)) / float(law.scale)
    if type(law) is dist.LogNormal:
        return _common_scores(law.base_dist, np.log(np.maximum(x, 1e-300)))
    if type(law) is not dist.Uniform:
        return None
    below = x - float(law.low)
    above = float(law.high) - x
    tail = np.minimum(below, above) / (float(law.high) - float(law.low))
    return np.where(below < above, 1, -1) * ndtri(np.maximum(tail, LEAST_TAIL))


def log_densities(laws: Laws, x: Float[Numbers, "n d"]) -> Float[Numbers, "n d"]:
    """The log density of each entry under its column's distribution, −inf outside its support."""
    return _map_columns(_log_density, laws, x)


def lacks_moment(law: dist.Distribution, power: int) -> bool:
    """Whether E|X|^power is known to be infinite. Of a traced law nothing is known."""
    if type(law) in (dist.Normal, dist.Uniform, dist.LogNormal, Discrete) or not is_concrete(law):
        return False
    with jax.core.eval_context():
        return not _has_moment(law, power)
