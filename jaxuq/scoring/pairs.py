"""A posterior's mean at every pair of a sample and a grid point, without forming the pairs."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.gp.kernels import AnyKernel, SquaredExponential
from jaxuq.gp.output import Output
from jaxuq.gp.padding import pad_rows, resize
from jaxuq.inputs.paths import Layout
from jaxuq.inputs.processes import Process
from jaxuq.integrals.factors import Slice
from jaxuq.model.host import HostModel
from jaxuq.numerics.compiling import compiled_for_speed
from jaxuq.reliability.critical_points import Critical, PathFunctional

# Keeps one block's means at 8 MB, whatever the size of the grid.
_PAIRS_PER_BLOCK = 2**20
# Every block is padded to its full size, so on a small grid a larger one would waste work.
_MOST_SAMPLES = 512


class Pairs:
    """The mean of the member of most weight. Each call takes at most `block` samples."""

    def __init__(self, model: HostModel, layout: Layout, most: int = _MOST_SAMPLES) -> None:
        output = model.best_member()
        inputs = layout.inputs
        self._layout = layout
        self.block = int(np.clip(_PAIRS_PER_BLOCK // len(layout.grid), 1, most))
        self._columns = tuple(
            map(tuple, (inputs.columns(), layout.grid_columns, inputs.columns(Process)))
        )
        lean = _without_padding(output) if inputs.columns(Process) else output
        self._constants = jax.device_put((lean, layout.grid, layout.means, layout.modes))

    def means(self, u: Float[np.ndarray, "s dim"]) -> Float[np.ndarray, "s points"]:
        x, xi = self._layout.split(pad_rows(u, self.block, "edge"))
        return np.asarray(_means(self._columns, x, xi, *self._constants))[: len(u)]


def locate(outputs: list[Pairs], rule: PathFunctional, u: Float[np.ndarray, "s dim"]) -> Critical:
    """Each sample's critical points, a block at a time."""
    size = outputs[0].block
    blocks = (u[start : start + size] for start in range(0, len(u), size))
    found = (rule.locate(np.dstack([pairs.means(block) for pairs in outputs])) for block in blocks)
    return Critical(*map(np.concatenate, zip(*found, strict=True)))


def _without_padding(output: Output) -> Output:
    """The same mean from fewer runs, terms and degrees. A process pays for each at every pair."""
    posterior = output.posterior
    trend = output.posterior.trend
    runs = min(_rounded_up(posterior.runs.rows_in_use, 16), posterior.size)
    terms = min(_rounded_up(trend.active.sum(), 8), len(trend))
    lean = resize(posterior, runs)
    trend = jax.tree.map(lambda leaf: leaf[:terms], replace(trend, recurrence=None))
    trend = replace(
        trend, recurrence=posterior.trend.recurrence[: _rounded_up(trend.powers.max(initial=0), 4)]
    )
    is_smooth = isinstance(posterior.kernel, AnyKernel) and posterior.kernel.rate == 0
    lean = replace(
        lean,
        kernel=SquaredExponential() if is_smooth else posterior.kernel,
        trend=trend,
        weights=lean.weights[: runs + terms],
        trend_factor=lean.trend_factor[:terms, : runs + terms],
    )
    return replace(output, posterior=lean)


def _rounded_up(count: Any, step: int) -> int:
    """Few sizes, so few compilations."""
    return int(count + -count % step)


def _at_pairs(
    columns: tuple[tuple[int, ...], ...],
    x: Float[Array, "s d"],
    xi: Float[Array, "s terms"],
    output: Output,
    grid: Float[Array, "points coordinates"],
    means: Float[Array, "points processes"],
    modes: Float[Array, "points processes terms"],
) -> Float[Array, "s points"]:
    """The kernel is a product, so only a process's factor has to be worked out for each pair."""
    random, coordinates, processes = (
        Slice.of(output, jnp.array(c)) if c else None for c in columns
    )
    assert coordinates is not None
    rows = jnp.tile(output.posterior.part_weights, (len(x), 1))
    if random is not None:
        rows *= random.features(x[:, random.columns])
    on_grid = coordinates.features(grid)
    if processes is None:
        return output.y.centre + output.y.scale * (rows @ on_grid.T)
    size = len(processes.length_ratio) * len(processes.runs)
    by_run = on_grid[:, :size].T
    by_term = on_grid[:, size:]

    def along(sample: tuple[Array, Array]) -> Float[Array, " points"]:
        row, values = sample
        kernels = jnp.hstack(processes.to_runs(values)).T
        return row[:size] @ (kernels * by_run) + (processes.terms(values) * by_term) @ row[size:]

    values = means[None] + jnp.einsum("gpr,sr->sgp", modes, xi)
    return output.y.centre + output.y.scale * jax.lax.map(along, (rows, values))


_means = compiled_for_speed(_at_pairs, 0)
