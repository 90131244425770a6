"""A model's number of runs, which traced code can know without compiling for each number.

Runs are padded, so that one compiled program serves a growing model. But `model.y` has a row for
each run, so a program that reads it is right for that number alone. The number therefore travels
in the pytree's structure, where two numbers count as the same until traced code has read one.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxuq.checks import Numbers, array_module, is_concrete

# The numbers that some traced program has read.
_READ: set[int] = set()


class _Key:
    """What JAX compares, to tell whether a compiled program suits another model."""

    def __init__(self, count: int) -> None:
        self.count = count

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Key):
            return False
        return self.count == other.count or _READ.isdisjoint((self.count, other.count))

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return f"{self.count} runs"


@jax.tree_util.register_pytree_node_class
class RunCount:
    """`value` is always right, but may be traced. `static` gives it as a number.

    Attributes:
        key: has the number with which the model entered the trace. A loop's carry must keep it.
        added: the runs that the model has gained in the trace.
    """

    def __init__(self, value: Int[Numbers, ""], key: _Key | None = None, added: int = 0) -> None:
        self.value = value
        self.key = key
        self.added = added

    def __getstate__(self) -> dict[str, Any]:
        return {"value": self.value}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        RunCount.__init__(self, **fields)

    def __repr__(self) -> str:
        return f"RunCount({self.value})"

    def tree_flatten(self) -> tuple[tuple[Any], _Key | None]:
        return (self.value,), _Key(int(self.value)) if self.is_known else self.key

    @classmethod
    def tree_unflatten(cls, key: _Key | None, leaves: tuple[Any]) -> "RunCount":
        return cls(leaves[0], key)

    @property
    def is_known(self) -> bool:
        """JAX also puts placeholders, and the leaves of several models, in a pytree."""
        is_array = isinstance(self.value, np.ndarray | np.generic | jax.Array)
        is_count = is_array and self.value.shape == () and self.value.dtype.kind == "i"
        return is_count and is_concrete(self.value)

    def plus(self, runs: int) -> "RunCount":
        if self.is_known:
            return RunCount(np.asarray(int(self.value) + runs))
        return RunCount(self.value + runs, self.key, self.added + runs)

    def static(self) -> int:
        """It misses the runs that a traced loop or an inner `jit` added."""
        if self.is_known:
            return int(self.value)
        assert self.key is not None, "Every traced count was once a known one."
        _READ.add(self.key.count)
        return self.key.count + self.added

    def rows(self, is_run: Bool[Numbers, "k padded"]) -> Int[Numbers, "n k"]:
        """The last rows that are runs. If `static` is wrong they lie past the end, and give NaN."""
        count = self.static()
        value = count if self.is_known else self.value
        xp = array_module(is_run, value)
        is_run = xp.asarray(is_run)
        first = is_run.sum(axis=1, keepdims=True) - count
        in_order = xp.argsort(~is_run, axis=1, stable=True)
        rows = xp.take_along_axis(in_order, first + np.arange(count)[None], axis=1)
        is_right = (value == count) & (first >= 0)
        return xp.where(is_right, rows, is_run.shape[1]).T
