"""A pytree as one array, for compiled code that is called thousands of times on little data.

Such a call spends most of its time on comparing the tree's structure and checking each leaf,
and on an accelerator each leaf is a transfer of its own.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxuq.checks import is_transforming
from jaxuq.numerics.compiling import Function, compiled_lightly

# A larger leaf stays on its own, since unpacking would copy it at every call.
_LARGEST_PACKED = 2**14


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the leaves lie. Equal layouts are one object, so that they compare at once."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]


_layout = functools.cache(Layout)


@partial(jax.tree_util.register_dataclass, data_fields=["flat", "large"], meta_fields=["layout"])
@dataclass(frozen=True)
class Packed:
    """A pytree whose small leaves are joined in one float64 array, `flat`."""

    layout: Layout
    flat: Any
    large: list[Any]

    @classmethod
    def of(cls, tree: Any, xp: Any = np) -> "Packed":
        """Pack `tree` with the array module `xp`. Its integers must be exact in float64."""
        leaves, structure = jax.tree.flatten(tree)
        arrays = [xp.asarray(leaf) for leaf in leaves]
        layout = _layout(structure, tuple(a.shape for a in arrays), tuple(a.dtype for a in arrays))
        small = [array.ravel() for array in arrays if array.size <= _LARGEST_PACKED]
        large = [array for array in arrays if array.size > _LARGEST_PACKED]
        return cls(layout, xp.concatenate([np.zeros(0), *small], dtype=float), large)

    def unpack(self) -> Any:
        """Rebuild the tree from its small leaves, end to end in `flat`, and its `large` ones."""
        leaves = []
        start = 0
        large = iter(self.large)
        for shape, dtype in zip(self.layout.shapes, self.layout.dtypes, strict=True):
            size = math.prod(shape)
            if size > _LARGEST_PACKED:
                leaves.append(next(large))
                continue
            leaves.append(self.flat[start : start + size].reshape(shape).astype(dtype))
            start += size
        return jax.tree.unflatten(self.layout.structure, leaves)


def for_host(function: Function, jit: Callable[..., Function] = compiled_lightly) -> Function:
    """Compile `function` to return NumPy arrays, with one packed array sent each way.

    Under a JAX transformation it is an ordinary call.
    """
    plain = jit(function)

    @jit
    @functools.wraps(function)
    def of_packed(arguments: Packed) -> Packed:
        return Packed.of(function(*arguments.unpack()), jnp)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if is_transforming():
            return plain(*arguments)
        return jax.tree.map(np.asarray, of_packed(Packed.of(arguments))).unpack()

    return call
