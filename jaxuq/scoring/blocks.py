"""Evaluates a function on one block of a pool, on every device, with one compiled program.

A *block* is what is read from the pool at a time. It has a fixed shape, so that pools of any size
share their compiled code. Inside that code it is cut into *chunks*, which fit a CPU's cache and are
dealt out to the devices. `uq.score` and `uq.select` both work through `Devices.evaluate`.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from jaxuq.gp import bulk
from jaxuq.numerics.compiling import compiled_for_speed
from jaxuq.numerics.devices import gathered

Function = Callable[[Any, Float[Array, "m d"]], Float[Array, "m ..."]]
# Points read and scored at a time: one shape to compile, and a bound on memory. A `Pool` draws each
# block from its own key, so changing this changes its points.
BLOCK = 32_768
# An accelerator evaluates a block whole, so a short pool gets a short one.
_SHORT_BLOCK = 512


class Devices:
    """The devices that share the work on a pool.

    They are those that hold the pool, or else those that the user has chosen, or else all local
    ones.
    """

    def __init__(self, pool: Any = None) -> None:
        self.mesh = Mesh(np.array(_devices_for(pool)), ("pool",), axis_types=(AxisType.Auto,))
        self.are_cpus = self.mesh.devices[0].platform == "cpu"

    @contextlib.contextmanager
    def in_use(self) -> Iterator["Devices"]:
        """Set our mesh for the duration if the user has set one, since the two would clash."""
        with contextlib.nullcontext() if jax.sharding.get_mesh().empty else jax.set_mesh(self.mesh):
            yield self

    def replicate(self, tree: Any) -> Any:
        """Copy to every device once, so that no block has to."""
        everywhere = NamedSharding(self.mesh, PartitionSpec())
        return jax.device_put(jax.tree.map(gathered, tree), everywhere)

    def block_size(self, points: int) -> int:
        """The rows in a block. A CPU skips chunks past the last point, so one size serves it."""
        return _SHORT_BLOCK if points <= _SHORT_BLOCK and not self.are_cpus else BLOCK

    def chunk_size(self, runs: int) -> int:
        """The points to evaluate at once against `runs` runs. An accelerator takes them all."""
        return bulk.chunk_size(runs) if self.are_cpus else BLOCK

    def evaluate(
        self, function: Function, state: Any, rows: Float[Array, "block d"], count: int, chunk: int
    ) -> Float[Array, "block ..."]:
        """`function(state, points)` for the first `count` rows; later results mean nothing."""
        return _evaluate(function, self.mesh, chunk, state, rows, count)


def _devices_for(pool: Any) -> list[Any]:
    """List the devices in the order of preference that `Devices` describes."""
    if isinstance(pool, jax.Array) and pool.committed:
        return sorted(pool.devices(), key=lambda device: device.id)
    if not (mesh := jax.sharding.get_mesh()).empty:
        return list(mesh.local_devices)
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    if default is None or isinstance(default, str):
        return jax.local_devices(backend=default)
    return [default]


def _on_devices(
    function: Function, mesh: Mesh, chunk: int, state: Any, rows: Array, count: Any
) -> Array:
    """Loop on each device over its share of the chunks that hold the first `count` rows."""
    size = len(rows)
    chunk = max(min(chunk, size // mesh.size), 1)

    def on_device(state: Any, chunks: Array, count: Array) -> Array:
        def step(k: int, results: Array) -> Array:
            return results.at[k, 0].set(of_chunk(state, chunks[k, 0]))

        of_chunk = jax.jit(function)  # So that finding its shape and calling it trace it once.
        like = of_chunk.eval_shape(state, chunks[0, 0])
        steps = -(-count // (chunk * mesh.size))
        return jax.lax.fori_loop(0, steps, step, jnp.zeros((len(chunks), 1, *like.shape)))

    # Chunks are dealt to the devices in turn, so that a short block is shared out too.
    rows = jnp.pad(rows, ((0, -size % (chunk * mesh.size)), (0, 0)))
    dealt = PartitionSpec(None, "pool")
    whole = PartitionSpec()
    results = jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, dealt, whole), out_specs=dealt, check_vma=False
    )(state, rows.reshape(-1, mesh.size, chunk, rows.shape[1]), count)
    return results.reshape(-1, *results.shape[3:])[:size]


_evaluate = compiled_for_speed(_on_devices, 0, 1, 2)
