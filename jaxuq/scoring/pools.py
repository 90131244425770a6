"""Pools of candidates, read a block at a time: arrays, `.npy` files and generated samples.

`open_pool` turns each kind into a `Source`, which is all that `uq.score` and `uq.select` know of
it. A generated pool, a file or a NumPy array of numbers is never copied whole.
"""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxuq.checks import as_count, as_key
from jaxuq.gp.padding import pad_rows
from jaxuq.inputs.joint import Inputs, require_inputs
from jaxuq.inputs.points import labelled_points
from jaxuq.model.model import Model, columns_in, read_points
from jaxuq.numerics.compiling import compiled, compiled_for_speed, with_static
from jaxuq.scoring.blocks import BLOCK, Devices
from jaxuq.tracing import host_only

# More than could be scored in any reasonable time, so a larger size is a mistake.
MAX_POOL = 10**12


@dataclass(frozen=True)
class Pool:
    """`size` random points of `inputs`, generated on the device when needed and never stored.

    `pool[index]` gives the points at an index or an array of them. A larger pool with the same
    seed begins with the same points.

    Args:
        inputs: the distribution to draw from.
        size: how many points, up to 10¹².
        seed: an integer or a JAX key.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> pool = uq.Pool(inputs, 10**9)
        >>> print(len(pool), pool[:30_000].mean(axis=0).round(1))
        1000000000 [1.  0.5]
    """

    inputs: Inputs
    size: int
    seed: int | Array = 0

    def __post_init__(self) -> None:
        require_inputs(self.inputs)
        object.__setattr__(self, "size", as_count(self.size, "size", most=MAX_POOL))
        if not isinstance(self.seed, jax.Array):
            object.__setattr__(self, "seed", as_count(self.seed, "seed", least=0))

    def __len__(self) -> int:
        return self.size

    @host_only(name="Indexing a uq.Pool", instead="Inputs.sample")
    def __getitem__(self, index: ArrayLike | slice) -> Float[np.ndarray, "*n d"]:
        rows = (
            np.arange(*index.indices(self.size)) if isinstance(index, slice) else np.asarray(index)
        )
        if rows.dtype.kind not in "iu" or np.any((rows < -self.size) | (rows >= self.size)):
            raise IndexError(f"A pool of {self.size:,} points takes whole numbers below that.")
        blocks, within = np.divmod(rows.astype(int) % self.size, BLOCK)
        points = np.empty((*rows.shape, len(self.inputs)))
        for number in np.unique(blocks):
            points[blocks == number] = np.asarray(self._block(int(number)))[
                within[blocks == number]
            ]
        return points

    def _block(self, number: int, order: tuple[int, ...] | None = None) -> Float[Array, "block d"]:
        return _generate(self.inputs, self.seed, number, order)


@with_static(3)
def _generate(inputs: Inputs, seed: Array, number: int, order: tuple[int, ...] | None) -> Array:
    """Draw block `number` of a `Pool`, with its columns in `order`."""
    points = inputs.sample(BLOCK, jax.random.fold_in(as_key(seed), number))
    return points if order is None else points[:, np.array(order)]


class Source(NamedTuple):
    """Any pool, checked against a model. `read(start)` gives a whole block, on the devices."""

    size: int
    read: Callable[[int], Float[Array, "block d"]]

    def blocks(self) -> Iterator[tuple[int, int, Float[Array, "block d"]]]:
        """Yield each block's first index, its number of points, and its padded rows."""
        for start in range(0, self.size, BLOCK):
            yield start, min(BLOCK, self.size - start), self.read(start)

    def point(self, index: int) -> Float[np.ndarray, "1 d"]:
        """The point at `index`, as one row on the host."""
        return np.asarray(_row(self.read(index - index % BLOCK), index % BLOCK))[None]


def open_pool(pool: Any, model: Model, devices: Devices) -> Source:
    """Check any kind of pool against the model's inputs, and prepare to read it in blocks."""
    if isinstance(pool, Pool):
        return _generated(pool, columns_in(model, pool.inputs), devices)
    # The codes of categories are checked on the host.
    if isinstance(pool, jax.Array) and not jnp.iscomplexobj(pool) and not any(model.labels or ()):
        return _on_device(devices.replicate(pool), model.dim, devices)
    if isinstance(pool, str | os.PathLike):
        # Mapped afresh for each block, so that the pages already read leave this process.
        return _on_host(lambda: _map_file(pool), model, devices)
    # An array of numbers may be too large to copy, so it is read a block at a time.
    if isinstance(pool, np.ndarray | jax.Array) and pool.dtype.kind in "fiub":
        rows = np.asanyarray(pool)
        return _on_host(lambda: rows, model, devices)
    points = np.asarray(read_points(model, pool, "pool"))
    return _in_blocks(len(points), lambda start: points[start : start + BLOCK], devices)


def _generated(pool: Pool, order: tuple[int, ...], devices: Devices) -> Source:
    block = devices.block_size(pool.size)

    def read(start: int) -> Float[Array, "block d"]:
        return devices.replicate(pool._block(start // BLOCK, order))[:block]

    return Source(pool.size, read)


def _on_device(pool: Float[Array, "n *d"], dim: int, devices: Devices) -> Source:
    """Read a JAX array where it lies, with no copy to the host."""
    size = _count_points(pool.shape, dim)
    if (row := int(_first_bad_row(pool))) < size:
        raise ValueError(f"pool has NaN or inf in row {row}. Correct or remove them.")
    return Source(size, lambda start: _rows_from(pool, start, devices.block_size(size)))


def _on_host(load: Callable[[], np.ndarray], model: Model, devices: Devices) -> Source:
    """Read the array that `load` gives, and check each block as it is reached."""

    def points_from(start: int) -> Float[np.ndarray, "n d"]:
        rows = load()[start : start + BLOCK]
        return labelled_points(rows, model.dim, model.names, model.labels, "pool", start)

    return _in_blocks(_count_points(load().shape, model.dim), points_from, devices)


def _in_blocks(
    size: int, points_from: Callable[[int], Float[np.ndarray, "n d"]], devices: Devices
) -> Source:
    """Pad each block of host points to the common size, and send it to the devices."""
    block = devices.block_size(size)

    def read(start: int) -> Float[Array, "block d"]:
        rows = points_from(start)
        return devices.replicate(rows if len(rows) == block else pad_rows(rows, block))

    return Source(size, read)


def _count_points(shape: tuple[int, ...], dim: int) -> int:
    if shape[1:] != (dim,) and not (dim == 1 and len(shape) == 1):
        raise ValueError(f"pool must have shape (n, {dim}), one point per row; got {shape}.")
    return shape[0]


@compiled_for_speed
def _first_bad_row(pool: Float[Array, "n *d"]) -> Int[Array, ""]:
    """The first row with NaN or inf, or the number of rows if there is none."""

    def search() -> Int[Array, ""]:
        return jnp.argmin(jnp.isfinite(pool).ravel()) // (pool.size // len(pool))

    if len(pool) == 0:
        return jnp.zeros((), int)
    # A sum is the quickest test: 0 × x is NaN unless x is finite.
    return jax.lax.cond(jnp.isnan(jnp.sum(0 * pool)), search, lambda: jnp.asarray(len(pool)))


@with_static(2)
def _rows_from(pool: Float[Array, "n *d"], start: Any, count: int) -> Float[Array, "count d"]:
    """Take `count` rows from `start` on. The last row is repeated past the end."""
    rows = jnp.take(pool, start + jnp.arange(count), axis=0, mode="clip")
    return rows.reshape(count, -1).astype(float)


@compiled
def _row(rows: Float[Array, "block d"], index: Any) -> Float[Array, " d"]:
    return rows[index]


def _map_file(path: str | os.PathLike[str]) -> np.ndarray:
    """Map a `.npy` file of real numbers into memory, without reading it."""
    try:
        rows = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError) as error:
        raise ValueError(
            f"The pool {os.fspath(path)!r} is not a whole .npy file of numbers ({error}). "
            "Write it with numpy.save."
        ) from None
    if rows.dtype.kind not in "fiub":
        raise ValueError(f"The pool {os.fspath(path)!r} holds {rows.dtype}, not real numbers.")
    return rows
