"""Ways to apply a function along an axis, each chosen for memory or compile time."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.checks import array_module, is_traced

Tree = TypeVar("Tree")
# Values for each compiled call. Fewer mean more calls; more waste work on padding.
_CHUNK = 1024


def map_first_axis(function: Callable[..., Tree], *stacked: Any) -> Tree:
    """`lax.map`, without the loop when there is one item."""
    if len(jax.tree.leaves(stacked)[0]) > 1:
        return jax.lax.map(lambda items: function(*items), stacked)
    result = function(*jax.tree.map(lambda leaf: leaf[0], stacked))
    return jax.tree.map(lambda leaf: leaf[None], result)


def map_chunks(function: Callable[[Array], Tree], rows: Array, size: int) -> Tree:
    """Apply `function` to `size` rows at a time, which bounds its working memory."""
    if len(rows) <= size:
        return function(rows)
    padded = jnp.pad(rows, ((0, -len(rows) % size),) + ((0, 0),) * (rows.ndim - 1), mode="edge")
    results = jax.lax.map(function, padded.reshape(-1, size, *rows.shape[1:]))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[: len(rows)], results)


def map_values(
    function: Callable[[Any], Any], values: Float[np.ndarray, "*n"]
) -> Float[np.ndarray, "*n"]:
    """Call a compiled elementwise function on chunks of one size, so that it compiles once."""
    chunks = np.pad(values.ravel(), (0, -values.size % _CHUNK), mode="edge").reshape(-1, _CHUNK)
    with jax.core.eval_context():
        mapped = np.ravel([function(chunk) for chunk in chunks])
    return mapped[: values.size].reshape(values.shape)


def map_compiled(function: Callable[[Any], Tree], stacked: Any) -> Tree:
    """Call compiled code once per item, so that stacks of every length share it.

    The results are on the host. Under a transformation this is `map_first_axis`.
    """
    if is_traced(stacked):
        return map_first_axis(function, stacked)
    leaves, structure = jax.tree.flatten(stacked)
    items = zip(*map(np.asarray, leaves), strict=True)
    found = [function(jax.tree.unflatten(structure, item)) for item in items]
    stack = array_module(found).stack
    return jax.tree.map(lambda *leaves: stack(leaves), *found)
