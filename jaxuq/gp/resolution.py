"""Where, and how finely, a quadrature must sample one input to resolve the kernel.

The integrands of the moments are kernels centred at the runs. A rule that follows only the input's
density would step over them when the length scale is short. So `integrals/` also ends its panels at
`kernel_cuts`.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.gp.posterior import Posterior

# Panels for each input's kernel, at the least. More cost time in every integral; fewer would make
# more models double it, and so compile again.
LEAST_PANELS = 18


def shortest_lengths(stacked: Posterior) -> Float[np.ndarray, "posteriors d"]:
    """The length scales in standardised units, each of the level where it is shortest."""
    length = np.asarray(stacked.metric.length)
    if stacked.levels.count == 1:
        return length
    return length / np.asarray(stacked.levels.length_ratio).max(axis=-2)[..., : length.shape[-1]]


def panels_needed(stacked: Posterior) -> int:
    """How many panels of the kernel's `panel_width` cover all that is within reach of a run.

    The count is for the most demanding input. It is rounded up to `LEAST_PANELS` times a power of
    two, so that few models need a compilation of their own.
    """
    # Ignoring the warp can understate the span, but the density's own panels follow the warp.
    z = np.asarray(stacked.runs.t) / shortest_lengths(stacked)[..., None, :]
    reach = stacked.kernel.reach
    covered = np.minimum(np.diff(np.sort(z, axis=-2), axis=-2), 2 * reach).sum(axis=-2).max()
    needed = (covered + 2 * reach) / stacked.kernel.panel_width
    return LEAST_PANELS * 2 ** max(0, int(np.ceil(np.log2(needed / LEAST_PANELS))))


def kernel_cuts(z: Float[Array, " n"], reach: float, panels: int) -> Float[Array, " panels+1"]:
    """Evenly spaced values that cover everything within `reach` of a run, and skip the rest."""
    z = jnp.sort(z)
    z = jnp.concatenate([z[:1] - reach, z, z[-1:] + reach])
    gaps = jnp.minimum(jnp.diff(z), 2 * reach)
    ends = jnp.cumsum(gaps)
    along = ends[-1] * np.linspace(0, 1, panels + 1)
    gap = jnp.sum(ends[None, :-1] < along[:, None], axis=1)
    left = ends[gap] - along
    return jnp.where(2 * left < gaps[gap], z[gap + 1] - left, z[gap] + gaps[gap] - left)
