"""Runs are padded to a few sizes, so that a growing study rarely compiles anything new.

JAX compiles a function once for each shape of its arguments. Rows of padding are an identity block
in the correlation matrix and have zero weights, so they change no answer. Trends and metrics are
padded likewise, so that different posteriors can be stacked in one pytree.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Shaped

from jaxuq.checks import Numbers, array_module, is_concrete
from jaxuq.gp.metric import Warp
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
    """Pad the outputs' trends and metrics to common shapes, so that they can be stacked."""
    terms = max(len(output.posterior.trend) for output in outputs)
    degree = max(len(output.posterior.trend.recurrence) for output in outputs)
    metrics = [output.posterior.metric for output in outputs]
    coordinates = max(metric.coordinate_count for metric in metrics)
    is_warped = any(metric.warp is not None for metric in metrics)

    def padded(output: Output) -> Output:
        posterior: Any = output.posterior
        more = terms - len(posterior.trend)
        if more or len(posterior.trend.recurrence) < degree:
            xp = array_module(posterior)
            posterior = dataclasses.replace(
                posterior,
                trend=posterior.trend.padded(terms, degree),
                weights=xp.pad(posterior.weights, (0, more)),
                trend_factor=xp.pad(posterior.trend_factor, (0, more)),
            )
        posterior = _with_idle_parts(posterior, coordinates, is_warped)
        return dataclasses.replace(output, posterior=posterior)

    return list(map(padded, outputs))


def _with_idle_parts(posterior: Any, coordinates: int, is_warped: bool) -> Posterior:
    """With directions of zero, up to so many coordinates, and with a warp that bends nothing."""
    metric = posterior.metric
    levels = posterior.levels
    dim = len(metric.length)
    xp = array_module(metric, levels)
    if more := coordinates - metric.coordinate_count:
        given = np.zeros((dim, 0)) if metric.directions is None else metric.directions
        metric = dataclasses.replace(metric, directions=xp.pad(given, ((0, 0), (0, more))))
        if levels.count > 1:
            ratios = xp.pad(levels.length_ratio, ((0, 0), (0, more)), constant_values=1)
            levels = dataclasses.replace(levels, length_ratio=ratios)
    if is_warped and metric.warp is None:
        straight: Any = np.zeros(dim, bool), np.zeros(dim), np.ones(dim)
        metric = dataclasses.replace(metric, warp=Warp(*straight))
    return dataclasses.replace(posterior, metric=metric, levels=levels)


def without_idle_directions(outputs: Output) -> Output:
    """A stack whose directions only pad it has a closed form again. A traced one stays as it is."""
    posterior: Any = outputs.posterior
    directions = posterior.metric.directions
    if directions is None or not is_concrete(directions) or np.any(np.asarray(directions)):
        return outputs
    levels = posterior.levels
    if levels.count > 1:
        ratios = levels.length_ratio[..., : directions.shape[-2]]
        levels = dataclasses.replace(levels, length_ratio=ratios)
    metric = dataclasses.replace(posterior.metric, directions=None)
    posterior = dataclasses.replace(posterior, metric=metric, levels=levels)
    return dataclasses.replace(outputs, posterior=posterior)
