"""Tabulates a distribution from its CDF, where its density is no safe guide.

It is fitted by a polynomial on each panel of the coordinate v of `coordinates.py`, and panels that
misfit are halved. The polynomials' slopes are the density of a `Tabulated`. Histograms, folded
distributions and SciPy's awkward families come this way.

The CDF stays finite where the density is singular, and shows every mode however narrow.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial import legendre

from jaxuq.distributions.coordinates import SinhMap, Support
from jaxuq.distributions.tabulated import (
    ORDER,
    TO_LEGENDRE,
    TOLERANCE,
    Tabulated,
    TabulatedSubstitution,
)
from jaxuq.numerics.compiling import compiled
from jaxuq.numerics.mapping import map_values
from jaxuq.numerics.panels import unit_rule

Values = Float[np.ndarray, "*n"]
# A jump of unknown place takes about 25 panels, and each bin of a histogram at least one.
_MAX_PANELS = 2048
# An open tail is followed far enough to tell whether a fourth moment exists.
_OPEN_DEPTH = 1e-130
# Beside a bound, as far as normal scores are resolved.
_BOUNDED_DEPTH = 1e-22
# The round-off of a tail that is computed as 1 − F.
_ROUND_OFF = 1e-15
# A tail that stops falling below this is taken to have ended in round-off.
_NEGLIGIBLE = 1e-12
# A polynomial follows a tail that falls by this factor across its panel.
_STEEPEST = 400.0
# An error that x accounts for by moving so many floats is no misfit.
_FLOATS = 64
# Chebyshev points on [-1, 1]: every other one fixes the polynomial, and the rest check it.
_NODES = -np.cos(np.linspace(0, np.pi, 2 * ORDER + 1))
# From the values at every other node to Legendre coefficients.
_FIT = np.linalg.inv(legendre.legvander(_NODES[::2], ORDER))


class Tails(NamedTuple):
    """P(X ≤ x) and P(X > x), apart so that each keeps its digits where it is small."""

    below: Callable[[Values], Values]
    above: Callable[[Values], Values]


def tabulate_cdf(
    tails: Tails,
    support: Support,
    quartiles: Float[np.ndarray, " 3"],
    jumps: Float[np.ndarray, " jumps"],
) -> Tabulated:
    """Tabulate the distribution with these `tails`. Raises `ValueError` if they are no CDF.

    The `quartiles` only place the coordinate, and may be rough. Known `jumps` of the density save
    the search for them.
    """
    lower, middle, upper = support.to_t(jnp.asarray(quartiles))
    coordinate = SinhMap(support, middle, (upper - lower) / 2)
    if not 0 < coordinate.width < np.inf:
        raise ValueError("half of its probability lies at one value, so it has no density")
    left = _outward(tails.below, coordinate, -1, support.low is None)
    right = _outward(tails.above, coordinate, 1, support.high is None)
    known = np.clip(coordinate.to_v(jnp.asarray(jumps)), left[-1], right[-1])
    knots = np.unique(np.concatenate([left, right, known]))
    ends = np.column_stack([knots[:-1], knots[1:]])
    done = np.empty((0, 2))
    densities = np.empty((0, ORDER))
    while len(ends):
        if len(done) + len(ends) > _MAX_PANELS:
            raise ValueError(f"its CDF is too rough or noisy for {_MAX_PANELS} polynomial pieces")
        panel_densities, fits = _fit_panels(tails, coordinate, ends)
        done = np.vstack([done, ends[fits]])
        densities = np.vstack([densities, panel_densities[fits]])
        low, high = ends[~fits].T
        halfway = (low + high) / 2
        ends = np.column_stack([np.append(low, halfway), np.append(halfway, high)])
    knots = np.unique(done)
    series = densities[np.argsort(done[:, 0])] @ TO_LEGENDRE.T
    total = series[:, 0] @ np.diff(knots)
    return Tabulated(
        TabulatedSubstitution(coordinate, jnp.asarray(knots), jnp.asarray(series / total))
    )


@compiled
def _chunk_to_x(coordinate: SinhMap, v: Float[Array, " chunk"]) -> Float[Array, " chunk"]:
    return coordinate.to_x(v)


def to_x(coordinate: SinhMap, v: Values) -> Values:
    """`coordinate.to_x` for NumPy arrays of any shape."""
    return map_values(lambda chunk: _chunk_to_x(coordinate, chunk), v)


def _outward(
    tail: Callable[[Values], Values], coordinate: SinhMap, side: int, is_open: bool
) -> Float[np.ndarray, " knots"]:
    """Knots from the median to where that tail ends. Far beyond, many CDFs give nonsense."""
    v = side * np.sinh(np.linspace(0, np.arcsinh(TabulatedSubstitution.reach), 49))
    depth = _OPEN_DEPTH if is_open else _BOUNDED_DEPTH
    reached = [1.0]
    for x in to_x(coordinate, v)[1:]:
        mass = tail(np.array([x]))[0] if np.isfinite(x) else np.nan
        if np.isnan(mass) or (reached[-1] < _NEGLIGIBLE and mass >= reached[-1]):
            break
        reached.append(mass)
        if mass < depth:
            break
    if abs(reached[-1]) > TOLERANCE:
        raise ValueError("its CDF does not run from 0 to 1")
    return v[: len(reached)]


def _fit_panels(
    tails: Tails, coordinate: SinhMap, ends: Float[np.ndarray, "panels 2"]
) -> tuple[Float[np.ndarray, "panels order"], Bool[np.ndarray, " panels"]]:
    """Fit the CDF on each panel, using the nearer tail.

    Returns the density of v at each panel's Gauss nodes, and whether the panel is fine enough.
    """
    width = ends[:, 1] - ends[:, 0]
    v = ends[:, :1] + np.outer(width, (_NODES + 1) / 2)
    v[:, -1] = ends[:, 1]  # To the last digit, so that the panels' masses add up.
    x = to_x(coordinate, v)
    is_left = ends[:, 1] <= 0
    rising = np.empty_like(x)
    for rows, sign, tail in ((is_left, 1, tails.below), (~is_left, -1, tails.above)):
        if rows.any():
            rising[rows] = sign * tail(x[rows].ravel()).reshape(-1, len(_NODES))
    for place in x[~np.isfinite(rising)]:
        raise ValueError(f"its CDF has no value at {place:g}")
    mass = np.maximum(rising[:, -1] - rising[:, 0], 0)
    series = _FIT @ (rising[:, ::2] - rising[:, :1]).T
    fitted = rising[:, :1] + legendre.legval(_NODES[1::2], series)
    misfit = np.abs(fitted - rising[:, 1::2]).max(axis=1)
    outer, inner = np.sort(np.abs(rising[:, [0, -1]]), axis=1).T
    blur = _blur(v, x)
    fits = misfit <= TOLERANCE * np.sqrt(inner) + _ROUND_OFF + blur * mass
    is_steep = (inner > _STEEPEST * outer) & (inner > np.where(outer > 0, _OPEN_DEPTH, _ROUND_OFF))
    return _density(series, mass / width), (fits & ~is_steep) | (blur >= 1)


def _blur(
    v: Float[np.ndarray, "panels nodes"], x: Float[np.ndarray, "panels nodes"]
) -> Float[np.ndarray, " panels"]:
    """The share of each panel that rounding x or v cannot resolve."""
    in_v = np.spacing(1 + np.abs(v).max(axis=1)) / np.ptp(v, axis=1)
    step = np.spacing(np.abs(x).max(axis=1))
    return _FLOATS * np.maximum(in_v, step / np.maximum(np.ptp(x, axis=1), step))


def _density(
    series: Float[np.ndarray, "order+1 panels"], average: Float[np.ndarray, " panels"]
) -> Float[np.ndarray, "panels order"]:
    """The slope of each polynomial, kept from dipping below zero and scaled to its true average."""
    nodes, weights = unit_rule(ORDER)
    slopes = np.maximum(legendre.legval(2 * nodes - 1, legendre.legder(series)), 0)
    slopes[~slopes.any(axis=1)] = 1
    return slopes / (slopes @ weights)[:, None] * average[:, None]
