"""A posterior's mean at every pair of a sample and a grid point, without forming the pairs."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.inputs.paths import Layout
from jaxuq.inputs.processes import Process
from jaxuq.integrals.factors import Slice
from jaxuq.surrogate.output import Output
from jaxuq.surrogate.padding import pad_rows

_PAIRS_PER_BLOCK, _MOST_SAMPLES = 2**20, 512


def block_size(layout: Layout) -> int:
    return int(np.clip(_PAIRS_PER_BLOCK // len(layout.grid), 1, _MOST_SAMPLES))


def grid_means(
    output: Output, layout: Layout, u: Float[np.ndarray, "s dim"]
) -> Float[np.ndarray, "s points"]:
    """For at most `block_size` samples."""
    inputs, count = layout.inputs, len(u)
    columns = tuple(inputs.columns()), tuple(layout.grid_columns), tuple(inputs.columns(Process))
    x, xi = layout.split(pad_rows(u, block_size(layout), "edge"))
    return np.asarray(_means(output, columns, x, xi, layout.grid, layout.means, layout.modes))[
        :count
    ]


@partial(jax.jit, static_argnums=1)
def _means(
    output: Output,
    columns: tuple[tuple[int, ...], ...],
    x: Float[Array, "s d"],
    xi: Float[Array, "s terms"],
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
        return output.y.restore(rows @ on_grid.T)
    size = len(processes.stretch) * len(processes.runs)

    def along(sample: tuple[Array, Array]) -> Float[Array, " points"]:
        row, values = sample[0], means + modes @ sample[1]
        kernels = jnp.hstack(processes.kernels(processes.coordinates(values), processes.runs))
        trend = (processes.terms(values) * on_grid[:, size:]) @ row[size:]
        return (kernels * on_grid[:, :size]) @ row[:size] + trend

    return output.y.restore(jax.lax.map(along, (rows, xi)))
