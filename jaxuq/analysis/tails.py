"""A surrogate's quantiles and tail means as differentiable functions, by line sampling."""

from collections.abc import Callable, Mapping
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float
from scipy.special import ndtri
from scipy.stats import norm

from jaxuq.checks import as_count
from jaxuq.display import Displayed
from jaxuq.inputs.joint import Inputs
from jaxuq.integrals.lines import free_points, read_free
from jaxuq.integrals.measure import Measure
from jaxuq.model import mixture as mixtures
from jaxuq.model.model import Model
from jaxuq.numerics.compiling import with_static
from jaxuq.numerics.plans import balanced_normal
from jaxuq.reliability.quantiles import read_levels, side_and_mass

Grid = Float[Array, "lines nodes"]
# The default. It suits a tail that lies in one direction, and the cost is in proportion.
_LINES = 256
# All the lines' nodes are held in memory at once.
_MOST_LINES = 2**14
# Nodes on each line, a tenth of a standard deviation apart, out to a tail of Φ(−7.5) ≈ 3e-14.
_ALONG = np.linspace(-7.5, 7.5, 151)
# Each aims the lines at the slope where the last one put the quantile.
_AIMS = 3
# Enough halvings to use up float64's 53 bits.
_BISECTIONS = 60


class OutputTail(Displayed, eqx.Module):
    """The quantile at each level, and the mean of the outputs beyond it (CVaR).

    Each has the shape of the levels, with a last axis of k for several outputs.
    """

    quantile: Float[Array, "*shape"]
    tail_mean: Float[Array, "*shape"]


def quantile(
    model: Model,
    inputs: Inputs,
    levels: ArrayLike,
    *,
    at: Mapping[str, ArrayLike] | None = None,
    lines: int = _LINES,
) -> OutputTail:
    """Quantiles of the model's median and the means beyond them, for `jit` and `grad`.

    It samples lines, as `uq.failure_probability` does, and like that it suits a tail in one
    direction or two opposite ones. It has no error bar: for that use `uq.quantile_intervals`.

    Args:
        model, inputs, at: as in `uq.moments`.
        levels: a plain probability or a list, from 1e-6 to 1 − 1e-6. Below one half, "beyond" is
            below.
        lines: how many lines to sample.

    Returns:
        `quantile` and `tail_mean`, shaped like `levels`, with a last axis for several outputs.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = inputs.design(30)
        >>> model = uq.fit(x, x[:, 0] + x[:, 1], inputs=inputs)
        >>> found = uq.quantile(model, inputs, 0.975, at={"b": 0.0})
        >>> print(f"{found.quantile:.2f}")  # 1 + 1.96 / 2
        1.98
    """
    wanted = read_levels(levels)
    count = as_count(lines, "lines", 2, _MOST_LINES)
    tails = np.array([side_and_mass(level) for level in wanted.ravel()], float)
    measure = read_free(model, inputs, at, "quantile")
    found = _of_model(model, measure, tails, -ndtri(tails[:, 1]), count)
    shape = wanted.shape + (model.output_count,) * (model.output_count > 1)
    return OutputTail(found[..., 0].reshape(shape), found[..., 1].reshape(shape))


@with_static(4)
def _of_model(
    model: Model,
    measure: Measure,
    tails: Float[Array, "levels 2"],
    distances: Float[Array, " levels"],
    lines: int,
) -> Float[Array, "levels k 2"]:
    u = balanced_normal(lines, model.dim - len(measure.held), np.random.default_rng(0))

    def of_level(output: Model, item: tuple[Array, Array]) -> Float[Array, " 2"]:
        (side, mass), distance = item

        def signed(u: Float[Array, "m free"]) -> Float[Array, " m"]:
            return side * mixtures.means(output.mixture, free_points(measure, u))

        return side * _upper_tail(signed, u, mass, distance)

    by_output = [jax.lax.map(partial(of_level, o), (tails, distances)) for o in model.outputs()]
    return jnp.stack(by_output, axis=1)


def _upper_tail(
    g: Callable[[Array], Array], u: Float[np.ndarray, "lines free"], mass: Array, distance: Array
) -> Float[Array, " 2"]:
    def aim(_: int, direction: Float[Array, " free"]) -> Float[Array, " free"]:
        values = g(u + distance * direction[None])
        slope = (values - values.mean()) @ u
        slope = slope / (jnp.abs(slope).max() + 1e-150) + 1e-9
        return slope / jnp.linalg.norm(slope)

    direction = jax.lax.fori_loop(0, _AIMS, aim, jnp.zeros(u.shape[1]))
    # The lines are staggered, so that the errors of interpolation average out. The tail lies at
    # negative t, where Φ keeps its digits.
    step = _ALONG[1] - _ALONG[0]
    t = _ALONG[None] + step * (np.arange(len(u))[:, None] / len(u) - 0.5)
    nodes = (u - jnp.outer(u @ direction, direction))[:, None] - t[..., None] * direction[
        None, None
    ]
    values = g(nodes.reshape(-1, u.shape[1])).reshape(t.shape)
    level = _solve(values, t, mass)
    excess = jnp.mean(jnp.sum(jnp.maximum(values - level, 0) * step * norm.pdf(t), axis=1))
    return jnp.stack([level, level + excess / mass])


def _solve(values: Grid, t: Float[np.ndarray, "lines nodes"], mass: Array) -> Float[Array, ""]:
    """The level that is exceeded with probability `mass`, with its implicit derivatives."""
    still = jax.lax.stop_gradient(values)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_low = _mass_above(still, t, middle) > mass
        return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

    def polish(_: int, level: Array) -> Array:
        reached, slope = jax.jvp(partial(_mass_above, values, t), (level,), (jnp.ones(()),))
        step = (mass - reached) / jnp.where(slope < 0, slope, -1) * (slope < 0)
        return level + step - jax.lax.stop_gradient(step)

    level = jax.lax.fori_loop(0, _BISECTIONS, halve, (still.min(), still.max()))[1]
    # Two Newton steps of zero length give the root its first and second derivatives.
    return jax.lax.fori_loop(0, 2, polish, level)


def _mass_above(
    values: Grid, t: Float[np.ndarray, "lines nodes"], level: Array
) -> Float[Array, ""]:
    """Whole steps between nodes count by their probability, and cut ones up to their root."""
    is_above = values > level
    starts, ends = is_above[:, :-1], is_above[:, 1:]
    is_cut = starts != ends
    share = (level - values[:, :-1]) / jnp.where(is_cut, jnp.diff(values, axis=1), 1)
    at_root = ndtr(t[:, :-1] + np.diff(t, axis=1) * jnp.where(is_cut, share, 0))
    below = norm.cdf(t)
    masses = jnp.where(ends, below[:, 1:], at_root) - jnp.where(starts, below[:, :-1], at_root)
    return jnp.mean(jnp.sum(masses, axis=1, where=starts | ends))
