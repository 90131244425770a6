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
from jaxuq.distributions.strata import Strata, strata_of_lines
from jaxuq.inputs.joint import Inputs
from jaxuq.integrals.lines import free_points, read_free
from jaxuq.integrals.measure import Measure
from jaxuq.model import mixture as mixtures
from jaxuq.model.model import Model
from jaxuq.numerics.compiling import with_static
from jaxuq.numerics.mapping import map_first_axis
from jaxuq.numerics.plans import balanced_normal
from jaxuq.reliability.quantiles import read_levels, side_and_mass

Grid = Float[Array, "strata lines nodes"]
Nodes = Float[np.ndarray, "lines nodes"]
# The default. It suits a tail that lies in one direction, and the cost is in proportion.
_LINES = 256
# All the lines' nodes are held in memory at once.
_MOST_LINES = 2**14
# Nodes on each line, a tenth of a standard deviation apart, out to a tail of Φ(−7.5) ≈ 3e-14.
_ALONG = np.linspace(-7.5, 7.5, 151)
_STEP = _ALONG[1] - _ALONG[0]
# Each aims the lines at the slope where the last one put the quantile.
_AIMS = 3
# Enough halvings to use up float64's 53 bits.
_BISECTIONS = 60
# A level within this fraction of a step of the CDF is on that step, as 0.9 is for 1 − 0.1.
_ON_A_STEP = 1e-9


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
    direction or two opposite ones. Discrete inputs are summed over their values. It has no error
    bar: for that use `uq.quantile_intervals`.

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
    free = [inputs.names[i] for column, i in enumerate(measure.order) if column not in measure.held]
    laws = {name: inputs[name] for name in free}
    strata, count = strata_of_lines(laws, count, "uq.quantile_intervals")
    if len(strata) > 1:
        tails[:, 1] *= 1 + _ON_A_STEP * tails[:, 0]
    found = _of_model(model, measure, strata, tails, -ndtri(tails[:, 1]), count)
    shape = wanted.shape + (model.output_count,) * (model.output_count > 1)
    return OutputTail(found[..., 0].reshape(shape), found[..., 1].reshape(shape))


@with_static(5)
def _of_model(
    model: Model,
    measure: Measure,
    strata: Strata,
    tails: Float[Array, "levels 2"],
    distances: Float[Array, " levels"],
    lines: int,
) -> Float[Array, "levels k 2"]:
    u = balanced_normal(lines, len(strata.sampled), np.random.default_rng(0))
    # The lines are staggered, so that the errors of interpolation average out.
    t = _ALONG[None] + _STEP * (np.arange(len(u))[:, None] / len(u) - 0.5)

    def of_level(output: Model, item: tuple[Array, Array]) -> Float[Array, " 2"]:
        (side, mass), distance = item

        def of_stratum(scores: Float[Array, " free"]) -> Float[Array, "lines nodes"]:
            def signed(u: Float[Array, "m sampled"]) -> Float[Array, " m"]:
                x = free_points(measure, strata.joined(scores[None], u))
                return side * mixtures.means(output.mixture, x)

            return _on_lines(signed, u, t, distance)

        values = map_first_axis(of_stratum, strata.scores)
        level = _solve(values, strata.weights, t, mass)
        excess = _average(jnp.maximum(values - level, 0), strata.weights, t)
        return side * jnp.stack([level, level + excess / mass])

    by_output = [jax.lax.map(partial(of_level, o), (tails, distances)) for o in model.outputs()]
    return jnp.stack(by_output, axis=1)


def _on_lines(
    g: Callable[[Array], Array], u: Float[np.ndarray, "lines sampled"], t: Nodes, distance: Array
) -> Float[Array, "lines nodes"]:
    """g along lines through u. The tail lies at negative t, where Φ keeps its digits."""
    if not u.size:
        return jnp.broadcast_to(g(jnp.asarray(u))[:, None], t.shape)

    def aim(_: int, direction: Float[Array, " sampled"]) -> Float[Array, " sampled"]:
        values = g(u + distance * direction[None])
        slope = (values - values.mean()) @ u
        # Where g is flat, the slope is round-off, whose derivative must not be magnified.
        round_off = np.finfo(float).eps * jnp.abs(values).max() + 1e-150
        slope = slope / (jnp.abs(slope).max() + round_off) + 1e-9
        return slope / jnp.linalg.norm(slope)

    direction = jax.lax.fori_loop(0, _AIMS, aim, jnp.zeros(u.shape[1]))
    feet = u - jnp.outer(u @ direction, direction)
    nodes = feet[:, None] - t[..., None] * direction[None, None]
    return g(nodes.reshape(-1, u.shape[1])).reshape(t.shape)


def _average(values: Grid, weights: Float[Array, " strata"], t: Nodes) -> Float[Array, ""]:
    return weights @ jnp.sum(values * _STEP * norm.pdf(t)[None], axis=2).mean(axis=1)


def _solve(
    values: Grid, weights: Float[Array, " strata"], t: Nodes, mass: Array
) -> Float[Array, ""]:
    """The level that is exceeded with probability `mass`, with its implicit derivatives."""
    still = jax.lax.stop_gradient(values)

    def mass_above(values: Grid, level: Array) -> Float[Array, ""]:
        return weights @ jax.vmap(lambda stratum: _mass_above(stratum, t, level))(values)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_low = mass_above(still, middle) > mass
        return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

    def polish(_: int, level: Array) -> Array:
        reached, slope = jax.jvp(partial(mass_above, values), (level,), (jnp.ones(()),))
        step = (mass - reached) / jnp.where(slope < 0, slope, -1) * (slope < 0)
        return level + (step - jax.lax.stop_gradient(step))

    low, high = jax.lax.fori_loop(0, _BISECTIONS, halve, (still.min(), still.max()))
    # Two Newton steps of zero length give the root its first and second derivatives.
    root = jax.lax.fori_loop(0, 2, polish, high)
    # A value that has probability of its own is no root. The level then moves as that value does.
    is_at = (low <= still) & (still <= high)
    is_flat = is_at & jnp.roll(is_at, 1, axis=2)
    own = _average(is_flat, weights, t)
    atom = high + _average(is_flat * (values - still), weights, t) / jnp.where(own > 0, own, 1)
    return jnp.where(own > 0, atom, root)


def _mass_above(values: Float[Array, "lines nodes"], t: Nodes, level: Array) -> Float[Array, ""]:
    """Whole steps between nodes count by their probability, and cut ones up to their root."""
    is_above = values > level
    starts, ends = is_above[:, :-1], is_above[:, 1:]
    is_cut = starts != ends
    share = (level - values[:, :-1]) / jnp.where(is_cut, jnp.diff(values, axis=1), 1)
    at_root = ndtr(t[:, :-1] + np.diff(t, axis=1) * jnp.where(is_cut, share, 0))
    below = norm.cdf(t)
    masses = jnp.where(ends, below[:, 1:], at_root) - jnp.where(starts, below[:, :-1], at_root)
    return jnp.mean(jnp.sum(masses, axis=1, where=starts | ends))
