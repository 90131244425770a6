"""The kernel between rows of which some observe a slope: gradient-enhanced Kriging.

Differentiating k = Πₖ p(zₖ − z′ₖ) along input i replaces one factor p by p′, so a slope's kernel is
still a product over the inputs. It is computed as k times p′ / p, or p″ / p for two slopes along
the same input.

A row's *tangent* is dz / dt along its input and zero along the others. A value's is all zero.
Only a metric with directions has `Oblique` ones, which take a sum over the coordinates.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxuq.gp.kernels import Kernel

Tangents = Float[Array, "_ d"] | None  # None if every row is a value.


class Oblique(NamedTuple):
    """Tangents that each have a part along several coordinates."""

    parts: Float[Array, "_ d"]


def covariances(
    kernel: Kernel,
    a: Float[Array, "m d"],
    b: Float[Array, "q d"],
    along_a: Tangents | Oblique = None,
    along_b: Tangents | Oblique = None,
) -> Float[Array, "m q"]:
    """The prior covariance over σ² between two sets of rows, each a value or a slope."""
    matrix = kernel.scaled_matrix(a, b)
    if isinstance(along_a, Oblique) or isinstance(along_b, Oblique):
        return matrix * _oblique_factors(kernel, a, b, along_a, along_b)
    if along_b is not None:
        return matrix * slope_factors(kernel, a, b, along_a, along_b)
    return matrix if along_a is None else matrix * _ratios(kernel, a, b, along_a)[0]


def slope_factors(
    kernel: Kernel,
    a: Float[Array, "m d"],
    b: Float[Array, "q d"],
    along_a: Tangents,
    along_b: Float[Array, "q d"],
) -> Float[Array, "m q"]:
    """The factors that turn the kernel between points into the covariance between their rows.

    Two values have the factor 1. Each slope brings its tangent times p′ / p, but two along the same
    input bring their tangents times −p″ / p.
    """
    of_b, _ = _ratios(kernel, b, a, along_b)
    if along_a is None:
        return of_b.T
    of_a, second = _ratios(kernel, a, b, along_a)
    both = along_a @ along_b.T
    return jnp.where(both > 0, -both * second, of_a * of_b.T)


def factor_gradients(
    kernel: Kernel, z: Float[Array, "n d"], along: Float[Array, "n d"], weights: Float[Array, "n n"]
) -> tuple[Float[Array, "n d"], Float[Array, "n d"]]:
    """The gradients of Σ weights × `slope_factors` among the rows, in `z` and in `along`.

    The weights are symmetric, so only each pair's first row is differentiated. That halves the time
    of a likelihood's gradient, beside automatic differentiation.
    """
    chosen = (along > 0).astype(z.dtype)
    gain = along.sum(axis=1, keepdims=True)
    gaps = _gaps_along(z, z, chosen)
    _, (first, second) = jax.jvp(kernel.derivative_ratios, (gaps,), (jnp.ones_like(gaps),))
    both = along @ along.T
    of_other = slope_factors(kernel, z, z, None, along)
    pulls = weights * jnp.where(both > 0, -both * second, 2 * gain * first * of_other)
    in_z = chosen * pulls.sum(axis=1, keepdims=True) - (chosen.T @ pulls).T
    # A factor is proportional to the tangent of each of its rows.
    sums = jnp.sum(weights * slope_factors(kernel, z, z, along, along), axis=1, keepdims=True)
    return in_z, 2 * chosen * sums / jnp.where(gain > 0, gain, 1)


def stretched(tangents: Tangents | Oblique, ratio: Float[Array, " d"]) -> Any:
    """The tangents in coordinates that are `ratio` times as large."""
    return jax.tree.map(lambda parts: parts * ratio[None], tangents)


def _oblique_factors(
    kernel: Kernel, a: Float[Array, "m d"], b: Float[Array, "q d"], along_a: Any, along_b: Any
) -> Float[Array, "m q"]:
    """`slope_factors` by the product rule. A side that is not `Oblique` holds only values."""
    u = (jnp.zeros_like(a) if along_a is None else along_a.parts)[:, None]
    v = (jnp.zeros_like(b) if along_b is None else along_b.parts)[None]
    first, second = kernel.derivative_ratios(a[:, None] - b[None])
    of_a = jnp.where(u.any(axis=2), jnp.sum(u * first, axis=2), 1)
    of_b = jnp.where(v.any(axis=2), -jnp.sum(v * first, axis=2), 1)
    return of_a * of_b - jnp.sum(u * v * (second - first**2), axis=2)


def _ratios(
    kernel: Kernel, a: Float[Array, "m d"], b: Float[Array, "q d"], along_a: Float[Array, "m d"]
) -> tuple[Float[Array, "m q"], Float[Array, "m q"]]:
    """The factor for differentiating each row of `a`, and p″ / p along that row's input."""
    first, second = kernel.derivative_ratios(_gaps_along(a, b, (along_a > 0).astype(a.dtype)))
    gain = along_a.sum(axis=1, keepdims=True)
    return jnp.where(gain > 0, gain * first, 1), second


def _gaps_along(
    a: Float[Array, "m d"], b: Float[Array, "q d"], chosen: Float[Array, "m d"]
) -> Float[Array, "m q"]:
    """a − b along the input that is `chosen` for each row of `a`."""
    # A product with ones and zeros is exact, and its transpose is faster than a scatter.
    return jnp.sum(chosen * a, axis=1, keepdims=True) - chosen @ b.T
