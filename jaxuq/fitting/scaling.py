"""The centres and scales that standardise a fit's inputs and outputs.

The priors of the hyperparameters are stated for standardised data, so a fit does not depend on the
user's units. Everything here also works on traced arrays.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxuq.checks import Numbers, array_module, is_concrete
from jaxuq.fitting.warping import propose_warps
from jaxuq.gp.metric import Warp
from jaxuq.gp.output import Scaling
from jaxuq.inputs.joint import Inputs


def scaling_of(values: Float[Numbers, "n k"], centre: Float[Numbers, " k"]) -> Scaling:
    """Scale by the root mean square about `centre`, or by the size of a constant column."""
    xp = array_module(values, centre)
    deviation = values - centre[None]
    largest = xp.abs(deviation).max(axis=0)  # Dividing by it keeps the squares in range.
    varies = largest > 1e-15 * xp.abs(centre)
    unit = xp.where(varies, largest, xp.where(centre != 0, xp.abs(centre), 1.0))
    square = xp.where(varies, xp.mean((deviation / unit[None]) ** 2, axis=0), 1.0)
    return Scaling(centre, unit * xp.sqrt(square))


def middle(values: Float[Numbers, "n k"]) -> Float[Numbers, " k"]:
    """The column means, exact for a constant column."""
    return values[0] + (values - values[:1]).mean(axis=0)


def output_scaling(
    values: Float[Numbers, "n k"], level: Int[Numbers, " n"], level_count: int, centred: bool
) -> Scaling:
    """One row for each level, since a cheap model may have units of its own."""
    if not is_concrete(level):
        return _by_traced_level(values, level, level_count, centred)
    counts = np.bincount(level)
    if len(counts) > 1 and counts.min() < 2:
        raise ValueError(
            f"fidelity level {counts.argmin()} has {counts.min()} distinct runs. Number the levels "
            "from 0, the cheapest, without gaps, and give each at least 2 runs."
        )
    rows = (values[level == index] for index in range(len(counts)))
    scalings = [scaling_of(at_level, middle(at_level) * centred) for at_level in rows]
    return jax.tree.map(lambda *leaves: array_module(values).stack(leaves), *scalings)


def _by_traced_level(
    values: Float[Numbers, "n k"], level: Int[Array, " n"], level_count: int, centred: bool
) -> Scaling:
    """It is NaN if a level has no runs, or a run no level."""
    is_at = level[None] == jnp.arange(level_count)[:, None]

    def of_level(rows: Bool[Array, " n"]) -> Scaling:
        centre = jnp.mean(values, axis=0, where=rows[:, None]) * centred
        diluted = scaling_of(jnp.where(rows[:, None], values, centre[None]), centre)
        is_sound = is_at.any(axis=0).all()
        return Scaling(centre, jnp.where(is_sound, diluted.scale / jnp.sqrt(rows.mean()), jnp.nan))

    return jax.vmap(of_level)(is_at)


def input_scaling(
    points: Float[Numbers, "n d"], inputs: Inputs | None, free: Bool[np.ndarray, " d"]
) -> tuple[Scaling, Warp | None]:
    """Standardise the inputs. One with a fixed length scale is never warped."""
    centre = middle(points)
    if inputs is None or (proposal := propose_warps(inputs, free)) is None:
        return scaling_of(points, centre), None
    active, median, origin, softness = proposal
    xp = array_module(points, median)
    scaling = scaling_of(points, xp.where(active, median, centre))
    # A heavy tail inflates the spread, which the warp is about to take back.
    # For a normal, the std is about 1.5 times the median absolute deviation.
    typical = 1.5 * xp.median(xp.abs(points - median[None]), axis=0)
    scale = xp.where(active & (typical > 0), typical, scaling.scale)
    origin = xp.where(active, (origin - median) / scale, 0)
    softness = xp.where(active, softness / scale, 1)
    return Scaling(scaling.centre, scale), Warp(active, origin, softness)


def keeping_codes(scaling: Scaling, is_category: Bool[np.ndarray, " d"]) -> Scaling:
    """A category's code is an index, so it is neither shifted nor scaled."""
    xp = array_module(scaling)
    return Scaling(
        xp.where(is_category, 0, scaling.centre), xp.where(is_category, 1, scaling.scale)
    )
