"""Runs are padded to a few sizes, so that a growing study rarely compiles anything new.

JAX compiles a function once for each shape of its arguments. Rows of padding are an identity block
in the correlation matrix and have zero weights, so they change no answer. Trends and directions are
padded likewise, so that different posteriors can be stacked in one pytree.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Shaped

from jaxuq.checks import Numbers, array_module
from jaxuq.gp.output import Output
from jaxuq.gp.posterior import Posterior, Runs

# The factorisation is dense: O(n³) in time, and 200 MB for each posterior at this size.
MAX_RUNS = 5000
# Each size compiles anew, and padding wastes work. Steps of about a quarter balance the two, except
# for small sizes, where the work is cheap.
_SIZES = (48, 80, 104, 128, 160, 200, 256, 320, 400, 512, 640)


def padded_size(count: int) -> int:
    """The least size that holds `count` rows. Past the table it is a multiple of 256."""
    return next((size for size in _SIZES if size >= count), -(-count // 256) * 256)


def pad_rows(values: Shaped[Numbers, "n ..."], size: int, mode: Any = "constant") -> Any:
    """Lengthen the first axis to `size`. `mode` is that of `numpy.pad`."""
    widths = ((0, size - len(values)),) + ((0, 0),) * (values.ndim - 1)
    return array_module(values).pad(values, widths, mode=mode)


def resize(posterior: Posterior, size: int) -> Posterior:
    """Add or drop padding. `posterior` may be stacked."""
    old = posterior.size
    runs = posterior.runs
    xp = array_module(posterior)

    def along(values: Any, axis: int = -1, mode: str = "constant") -> Any:
        """Resize the first `old` entries of an axis, and keep any that follow them."""
        rows = xp.moveaxis(xp.asarray(values), axis, 0)
        resized = xp.concatenate([pad_rows(rows[: min(old, size)], size, mode), rows[old:]])
        return xp.moveaxis(resized, 0, axis)

    labels = jax.tree.map(along, (runs.level, runs.slope, runs.run))
    return dataclasses.replace(
        posterior,
        runs=Runs(along(runs.t, -2, "edge"), along(runs.y), along(runs.real), *labels),
        noise=along(posterior.noise),
        weights=along(posterior.weights),
        inverse_cholesky=along(along(posterior.inverse_cholesky), -2),
        trend_factor=along(posterior.trend_factor),
    )


def made_alike(outputs: list[Output]) -> list[Output]:
    """Pad the outputs' trends and directions to common shapes, so that they can be stacked."""
    terms = max(len(output.posterior.trend) for output in outputs)
    degree = max(len(output.posterior.trend.recurrence) for output in outputs)
    all_directions = [output.posterior.metric.directions for output in outputs]
    rank = max(0 if directions is None else directions.shape[1] for directions in all_directions)

    def padded(output: Output, directions: Any) -> Output:
        posterior: Any = output.posterior
        more = terms - len(posterior.trend)
        if more or len(posterior.trend.recurrence) < degree:
            posterior = dataclasses.replace(
                posterior,
                trend=posterior.trend.padded(terms, degree),
                weights=np.pad(posterior.weights, (0, more)),
                trend_factor=np.pad(posterior.trend_factor, (0, more)),
            )
        if rank:
            given = (
                np.zeros((len(posterior.metric.length), 0)) if directions is None else directions
            )
            widened = np.pad(given, ((0, 0), (0, rank - given.shape[1])))
            metric = dataclasses.replace(posterior.metric, directions=widened)
            posterior = dataclasses.replace(posterior, metric=metric)
        return dataclasses.replace(output, posterior=posterior)

    return list(map(padded, outputs, all_directions))
