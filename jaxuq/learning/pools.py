"""Pools of candidates, read a block at a time: arrays, `.npy` files and generated samples."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxuq.checks import Numbers, as_count, as_key, as_points, in_input_order
from jaxuq.inputs.joint import Inputs, require_inputs
from jaxuq.model.model import Model, columns_in

# Points read and scored at a time: one shape to compile, and a bound on memory. A `Pool` draws each
# block from its own key, so changing this changes its points.
BLOCK = 32_768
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
        as_key(self.seed)

    def __len__(self) -> int:
        return self.size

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
        return _generate(self.inputs, as_key(self.seed), number, order)


@partial(jax.jit, static_argnums=3)
def _generate(inputs: Inputs, key: Array, number: int, order: tuple[int, ...] | None) -> Array:
    points = inputs.sample(BLOCK, jax.random.fold_in(key, number))
    return points if order is None else points[:, np.array(order)]


class Source(NamedTuple):
    """Any pool, checked against a model. `read(start)` gives a block, or what is left."""

    size: int
    read: Callable[[int], Float[Numbers, "rows d"]]

    def blocks(self) -> Iterator[tuple[int, int, Float[Numbers, "rows d"]]]:
        """Each block's first index, its number of points, and rows that begin with those."""
        for start in range(0, self.size, BLOCK):
            yield start, min(BLOCK, self.size - start), self.read(start)

    def point(self, index: int) -> Float[np.ndarray, "1 d"]:
        return np.asarray(self.read(index - index % BLOCK))[index % BLOCK][None]


def open_pool(pool: Any, model: Model) -> Source:
    if isinstance(pool, Pool):
        order = columns_in(model, pool.inputs)
        return Source(pool.size, lambda start: pool._block(start // BLOCK, order))
    if isinstance(pool, str | os.PathLike):
        # Mapped afresh for each block, so that the pages already read leave this process.
        return _rows_of(lambda: _map_file(pool), model.dim)
    table = in_input_order(pool, model.names, "pool")
    rows = (
        np.asarray(table) if hasattr(table, "shape") else as_points(table, model.dim, name="pool")
    )
    return _rows_of(lambda: rows, model.dim)


def _rows_of(load: Callable[[], np.ndarray], dim: int) -> Source:
    shape = load().shape
    if shape[1:] != (dim,) and not (dim == 1 and len(shape) == 1):
        raise ValueError(f"pool must have shape (n, {dim}), one point per row; got {shape}.")

    def read(start: int) -> Float[np.ndarray, "rows d"]:
        return as_points(load()[start : start + BLOCK], dim, name="pool", first_row=start)

    return Source(shape[0], read)


def _map_file(path: str | os.PathLike[str]) -> np.ndarray:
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
