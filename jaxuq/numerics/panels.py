"""Composite Gauss–Legendre quadrature: a range is cut into panels, and each gets a Gauss rule.

A rule of `order` nodes is exact for polynomials up to degree 2 × order − 1 on its panel. The
callers place the edges, so that they can follow a density, a length scale or a kink.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def unit_rule(order: int) -> tuple[Float[np.ndarray, " order"], Float[np.ndarray, " order"]]:
    """Gauss–Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def panel_rule(
    low: Float[Array, "*panels"], high: Float[Array, "*panels"], order: int
) -> tuple[Float[Array, "*panels order"], Float[Array, "*panels order"]]:
    """Nodes and weights on each interval [low, high]."""
    nodes, weights = unit_rule(order)
    width = high - low
    offsets = jnp.tensordot(width, nodes, axes=0)
    return low[..., None] + offsets, jnp.tensordot(width, weights, axes=0)


def find_panel(edges: Float[Array, " edges"], v: Float[Array, "*n"]) -> Array:
    """Index of the panel that holds each value, or of the nearest one."""
    method = "compare_all" if len(edges) < 100 else "scan"  # The first compiles faster.
    return jnp.searchsorted(edges[1:-1], v, side="right", method=method)
