"""Evaluates a function of points on one block: in chunks, on every device, at one shape."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from jaxuq.checks import Numbers
from jaxuq.learning.pools import BLOCK

Function = Callable[[Any, Float[Array, "m d"]], Float[Array, "m ..."]]
# Kernel values per chunk. A CPU wants them in its cache, an accelerator wants large products.
_CPU_CHUNK_ENTRIES = 2**20
# With fewer points in a chunk, the loop's overhead outweighs what the cache saves.
_LEAST_CHUNK = 256
# A chunk is evaluated whole, so a larger one would waste work on a short pool.
_MOST_CHUNK = 4096


def chunk_size(runs: int) -> int:
    """How many points to evaluate at once against `runs` runs: a power of two."""
    if jax.default_backend() != "cpu":
        return BLOCK
    return int(np.clip(2 ** int(np.log2(_CPU_CHUNK_ENTRIES / runs)), _LEAST_CHUNK, _MOST_CHUNK))


@functools.cache
def _mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("pool",), axis_types=(AxisType.Auto,))


def replicate(tree: Any) -> Any:
    """Copy to every device once, so that no block has to."""
    return jax.device_put(tree, NamedSharding(_mesh(), PartitionSpec()))


def evaluate(
    function: Function, state: Any, rows: Float[Numbers, "rows d"], count: int, chunk: int
) -> Float[Array, "padded ..."]:
    """`function(state, points)` for the first `count` rows; later results mean nothing.

    Chunks past `count` are skipped at run time, so a short block costs little and compiles nothing.
    """
    if len(rows) < BLOCK:
        padded = np.zeros((BLOCK, rows.shape[1]))
        padded[:count] = rows[:count]
        rows = padded
    return _evaluate(function, min(chunk, BLOCK), state, rows, count)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _evaluate(function: Function, chunk: int, state: Any, rows: Array, count: Array) -> Array:
    devices = _mesh().size
    chunk = min(chunk, BLOCK // devices)

    def on_device(state: Any, chunks: Array, count: Array) -> Array:
        def step(k: int, results: Array) -> Array:
            return results.at[k, 0].set(function(state, chunks[k, 0]))

        like = jax.eval_shape(function, state, chunks[0, 0])
        steps = -(-count // (chunk * devices))
        return jax.lax.fori_loop(0, steps, step, jnp.zeros((len(chunks), 1, *like.shape)))

    # Chunks are dealt to the devices in turn, so that a short block is shared out too.
    rows = jnp.pad(rows, ((0, -BLOCK % (chunk * devices)), (0, 0)))
    dealt = PartitionSpec(None, "pool")
    whole = PartitionSpec()
    results = jax.shard_map(
        on_device, mesh=_mesh(), in_specs=(whole, dealt, whole), out_specs=dealt, check_vma=False
    )(state, rows.reshape(-1, devices, chunk, rows.shape[1]), count)
    return results.reshape(-1, *results.shape[3:])
