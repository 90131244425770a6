"""A pytree as one array, for compiled code that is called thousands of times on little data.

Such a call spends most of its time on comparing the tree's structure and checking each leaf.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

# A larger leaf stays on its own, since unpacking would copy it at every call.
_LARGEST_PACKED = 2**14


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the leaves lie. Equal layouts are one object, so that they compare at once."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    def unpack(self, flat: Float[Array, " size"], large: list[Array]) -> Any:
        leaves = []
        start = 0
        unpacked = iter(large)
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            size = math.prod(shape)
            if size > _LARGEST_PACKED:
                leaves.append(next(unpacked))
                continue
            leaves.append(flat[start : start + size].reshape(shape).astype(dtype))
            start += size
        return jax.tree.unflatten(self.structure, leaves)


_layout = functools.cache(Layout)


class Packed(NamedTuple):
    """On the device. Pass `layout` as a static argument."""

    layout: Layout
    flat: Float[Array, " size"]
    large: list[Array]


def pack(tree: Any) -> Packed:
    """Its integers must be small enough for float64 to hold them."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = [np.asarray(leaf) for leaf in leaves]
    layout = _layout(structure, tuple(a.shape for a in arrays), tuple(a.dtype for a in arrays))
    small = [array.ravel() for array in arrays if array.size <= _LARGEST_PACKED]
    large = [array for array in arrays if array.size > _LARGEST_PACKED]
    return Packed(layout, *jax.device_put((np.concatenate(small, dtype=float), large)))
