"""The cells of a field: its shape, each cell's weight, and which cells are left out.

A cell is one number of the field, such as one component of the displacement at one node. Inside the
package a field is flat, in NumPy's order.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxuq.checks import as_count, as_floats

# One field of so many cells takes 80 MB, and an answer holds six maps of that size.
MAX_CELLS = 10**7
# The runs times their cells. They take 2 GB, and a fit needs about twice as much again.
MAX_VALUES = 250 * 10**6
# The cells worked on at a time, so that no step copies all the runs.
CHUNK = 2048


class Cells(NamedTuple):
    """`weights` sum to one, and are zero where a cell `is_masked`."""

    shape: tuple[int, ...]
    weights: Float[np.ndarray, " k"]
    is_masked: Bool[np.ndarray, " k"]

    @classmethod
    def read(cls, shape: tuple[int, ...], weights: Any = None, mask: Any = None) -> "Cells":
        """`weights` and `mask` have the field's shape, or that of its first axes."""
        require_room(1, shape)
        is_masked = _on_cells(read_mask(False if mask is None else mask), shape, "mask")
        sizes = _on_cells(read_weights(1.0 if weights is None else weights), shape, "weights")
        sizes = np.where(is_masked, 0.0, sizes)
        if not sizes.any():
            raise ValueError("Every cell of the field is masked, or has a weight of zero.")
        return cls(shape, sizes / sizes.sum(), is_masked)

    def shaped(self, values: Float[np.ndarray, "*m k"]) -> Float[np.ndarray, "..."]:
        """A copy as users see it: in the field's shape, and NaN where it is masked."""
        return np.where(self.is_masked, np.nan, values).reshape(*values.shape[:-1], *self.shape)


def read_weights(weights: Any) -> Float[np.ndarray, "..."]:
    values = np.asarray(as_floats(weights, "weights"))
    if not np.all((values >= 0) & (values < np.inf)):
        raise ValueError("weights must be finite and not negative, as areas and volumes are.")
    return values


def read_mask(mask: Any) -> Bool[np.ndarray, "..."]:
    values = np.asarray(mask)
    if values.dtype != bool:
        raise ValueError(
            f"mask must be True for each cell to leave out, and else False; got {values.dtype}."
        )
    return values


def require_room(runs: int, shape: tuple[int, ...]) -> None:
    """Refuse a field, or so many of them, past the limits on memory."""
    count = as_count(math.prod(shape), "The number of cells in a field", most=MAX_CELLS)
    if runs * count > MAX_VALUES:
        raise ValueError(
            f"{runs:,} runs of {count:,} cells are over the limit of {MAX_VALUES:,} values. Keep "
            f"to {MAX_VALUES // count:,} runs, or return a part of the field."
        )


def chunks(count: int) -> Iterator[slice]:
    """The cells, a chunk at a time."""
    return (slice(start, start + CHUNK) for start in range(0, count, CHUNK))


def norm(values: Float[np.ndarray, "..."], weights: Float[np.ndarray, " k"]) -> float:
    """The weighted root mean square of a map. Its masked cells, which are NaN, have no weight."""
    return float(np.sqrt(weights @ np.where(weights > 0, np.ravel(values), 0) ** 2))


def _on_cells(values: np.ndarray, shape: tuple[int, ...], name: str) -> np.ndarray:
    if values.shape != shape[: values.ndim]:
        raise ValueError(
            f"{name} has shape {values.shape}, but the field has shape {shape}. Give it the "
            "field's shape, or that of its first axes."
        )
    return np.repeat(values.ravel(), math.prod(shape[values.ndim :]))
