"""A user's own density, tabulated once as piecewise polynomials.

It holds the density of the coordinate v of `coordinates.py`, as a Legendre series on each panel.

The table is plain arrays, so the function may use NumPy, and need not be picklable.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Bool, Float
from numpyro.distributions import constraints

from jaxuq.checks import is_concrete
from jaxuq.distributions.coordinates import Support, Values, locate
from jaxuq.distributions.substitutions import OnSinhMap
from jaxuq.numerics.panels import find_panel, panel_rule, unit_rule

# Every integral visits every panel, so a density that needs more is refused.
MAX_PANELS = 512
# The coefficients of each panel's polynomial, which Gauss nodes of this order integrate exactly.
ORDER = 8
# The share of the mass that a panel may misplace.
TOLERANCE = 1e-9
# From the values at a panel's Gauss nodes to Legendre coefficients.
TO_LEGENDRE = np.linalg.inv(
    np.polynomial.legendre.legvander(2 * unit_rule(ORDER)[0] - 1, ORDER - 1)
)


class TabulatedSubstitution(OnSinhMap):
    """A density of v with a row of `legendre` coefficients for each panel between the `knots`."""

    knots: Float[Array, " knots"]
    legendre: Float[Array, "knots-1 order"]

    def edges(self, low: Array, high: Array, panels: int) -> Float[Array, " edges"]:
        return self.knots

    def span(self, power: int | Array = 0) -> tuple[Array, Array, Bool[Array, ""]]:
        return self.knots[0], self.knots[-1], super().span(power)[2]

    def log_density(self, v: Values) -> Values:
        """Sum the panel's Legendre series, by the polynomials' three-term recurrence."""
        panel = find_panel(self.knots, v)
        low = self.knots[panel]
        high = self.knots[panel + 1]
        s = jnp.clip((2 * v - low - high) / (high - low), -1, 1)
        density = jnp.zeros_like(v)
        previous = jnp.zeros_like(v)
        current = jnp.ones_like(v)
        for k in range(ORDER):
            density += self.legendre[panel, k] * current
            previous, current = current, ((2 * k + 1) * s * current - k * previous) / (k + 1)
        positive = (density > 0) & (v >= self.knots[0]) & (v <= self.knots[-1])
        return jnp.where(positive, jnp.log(jnp.where(positive, density, 1)), -jnp.inf)


class Tabulated(dist.Distribution):
    """The distribution behind `uq.from_pdf`."""

    pytree_data_fields = ("substitution",)

    def __init__(self, substitution: TabulatedSubstitution) -> None:
        self.substitution = substitution
        super().__init__(validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        low = self.substitution.coordinate.support.low
        high = self.substitution.coordinate.support.high
        if low is None:
            return constraints.real if high is None else constraints.less_than(high)
        return constraints.greater_than(low) if high is None else constraints.interval(low, high)

    def log_prob(self, value: Values) -> Values:
        coordinate = self.substitution.coordinate
        v = coordinate.to_v(jnp.asarray(value))
        log_slope = coordinate.log_slope(v) + coordinate.support.log_slope(coordinate.to_t(v))
        return jnp.where(
            self.support(value), self.substitution.log_density(v) - log_slope, -jnp.inf
        )

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Values:
        return self.substitution.from_score(jax.random.normal(key, sample_shape))


def tabulate(pdf: Callable[[Values], ArrayLike], support: Support) -> Tabulated:
    """Tabulate and normalise `pdf`. Raises `ValueError` if it is no density."""

    def in_t(t: Values) -> Values:
        x = support.to_x(t)
        # Some densities, such as SciPy's gaussian_kde, take only a flat array of finite numbers.
        flat = jnp.where(jnp.isfinite(x), x, support.to_x(jnp.zeros(()))).ravel()
        with np.errstate(all="ignore"):
            values = jnp.broadcast_to(jnp.asarray(pdf(flat), dtype=float), flat.shape)
        values = values.reshape(x.shape)
        if is_concrete(values) and np.nanmin(values, initial=0) < -1e-12 * np.nanmax(values):
            raise ValueError(f"the density is negative at x = {x.ravel()[np.nanargmin(values)]:g}")
        usable = jnp.isfinite(values) & (values > 0) & jnp.isfinite(x)
        log_values = jnp.log(jnp.where(usable, values, 1)) + support.log_slope(t)
        return jnp.where(usable, log_values, -jnp.inf)

    def density(v: Values) -> Values:
        return jnp.exp(in_t(coordinate.to_t(v)) + coordinate.log_slope(v))

    with jax.disable_jit():  # So that `pdf` sees real arrays.
        coordinate = locate(support, in_t)
    knots = _choose_knots(density)
    v, _ = panel_rule(knots[:-1], knots[1:], ORDER)
    legendre = density(v) @ TO_LEGENDRE.T
    total = legendre[:, 0] @ jnp.diff(knots)
    return Tabulated(TabulatedSubstitution(coordinate, knots, legendre / total))


def _choose_knots(density: Callable[[Values], Values]) -> Float[Array, " knots"]:
    """Panel edges: adapted to the density, or even ones if it is being traced."""
    probe = np.sinh(
        np.arcsinh(TabulatedSubstitution.reach) * np.linspace(-1, 1, MAX_PANELS * ORDER)
    )
    values = jax.lax.stop_gradient(density(jnp.asarray(probe).reshape(MAX_PANELS, -1))).ravel()
    if not is_concrete(values):
        live = values > 1e-30 * values.max()
        low, high = (end * jnp.max(jnp.where(live, end * probe, 0.1)) for end in (-1, 1))
        return jnp.sinh(jnp.linspace(jnp.arcsinh(low), jnp.arcsinh(high), MAX_PANELS // 4 + 1))
    return _refine(density, probe, np.asarray(values))


def _refine(
    density: Callable[[Values], Values],
    probe: Float[np.ndarray, " m"],
    values: Float[np.ndarray, " m"],
) -> Float[Array, " knots"]:
    """Halve panels until the polynomials fit, which also closes in on kinks and jumps."""
    (live_at,) = np.nonzero(values > 1e-280 * values.max())
    if len(live_at) == 0:
        raise ValueError("the density is zero wherever it was tried; give tighter bounds")
    if max(values[0], values[-1]) > TOLERANCE * values.max() or values.max() > 1e250:
        raise ValueError("the density has no finite integral")
    ends = probe[np.clip(live_at[[0, -1]] + [-1, 1], 0, len(probe) - 1)]
    knots = np.sinh(np.linspace(np.arcsinh(ends[0]), np.arcsinh(ends[1]), 65))
    while len(knots) <= MAX_PANELS:
        coarse = _misfits(density, knots) > TOLERANCE
        if not coarse.any():
            return jnp.asarray(knots)
        knots = np.union1d(knots, (knots[:-1] + knots[1:])[coarse] / 2)
    raise ValueError(
        f"the density is too rough for {MAX_PANELS} polynomial pieces; "
        "state a histogram as a scipy.stats.rv_histogram"
    )


def _misfits(
    density: Callable[[Values], Values], knots: Float[np.ndarray, " knots"]
) -> Float[np.ndarray, " knots-1"]:
    """Per panel, the share of the mass that the polynomial misplaces, weighted up in the tails."""
    count = len(knots) - 1
    width = np.diff(knots)

    def sample(where: Float[np.ndarray, " order"]) -> Float[np.ndarray, "panels order"]:
        v = np.zeros((MAX_PANELS, ORDER))  # One shape, so that each operation compiles once.
        v[:count] = knots[:-1, None] + np.outer(width, where)
        return np.asarray(jax.lax.stop_gradient(density(jnp.asarray(v))))[:count]

    legendre = sample(unit_rule(ORDER)[0]) @ TO_LEGENDRE.T
    checks = np.linspace(0, 1, ORDER)
    fitted = np.polynomial.legendre.legval(2 * checks - 1, legendre.T)
    mass = legendre[:, 0] * width
    tail = np.minimum(np.cumsum(mass), np.cumsum(mass[::-1])[::-1])
    misplaced = np.abs(fitted - sample(checks)).mean(axis=1) * width
    return misplaced / mass.sum() / np.sqrt(tail / mass.sum() + 1e-16)
