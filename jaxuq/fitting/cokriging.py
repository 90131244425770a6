"""The hyperparameters that Co-Kriging adds, for each level above the cheapest.

A level is ρ times the one below plus a process of its own ([Hybrid] Eq. 9). The search runs over r,
the correlation of the two levels, from which ρ follows.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxuq.checks import Numbers
from jaxuq.gp.levels import Levels
from jaxuq.gp.output import Scaling
from jaxuq.gp.posterior import Posterior
from jaxuq.gp.trends import Trend
from jaxuq.interval_rules import rules

Vector = Float[Array, " k"]
# Of the prior on artanh r. It allows anything from no correlation to a difference of 1e-4.
COUPLING_PRIOR = (2.0, 4.0)
# The bound on artanh r at a level whose runs cannot test it. About half of it is then its own.
_UNTESTED_COUPLING = 1.0
# The length scales of that own part, in standard deviations of the inputs: it may bend once or so.
_UNTESTED_LENGTH = 2.0


class LevelHyperparameters(eqx.Module):
    """`rho`, if it is fixed, is in the units of the standardised outputs.

    `rows` has each level's number of distinct values and slopes.
    """

    count: int = eqx.field(static=True)
    rho: Float[Numbers, " levels-1"] | None
    rows: Int[Numbers, " levels"]

    def levels(
        self,
        free: dict[str, Vector],
        first_length: Float[Array, " d"],
        free_length: Bool[Numbers, " d"] | None,
        trend: Trend,
    ) -> Levels:
        """From the free numbers: "coupling", and any of the levels' lengths and weights."""
        is_untested = self._is_untested(trend)
        length_ratio = jnp.ones((self.count, len(first_length)))
        if free_length is not None:
            lengths = jnp.exp(free["level_lengths"]).reshape(self.count - 1, -1)
            # Runs that are fitted exactly would favour a process too smooth to add anything.
            lengths = jnp.where(is_untested[:, None], _UNTESTED_LENGTH, lengths)
            length_ratio = length_ratio.at[1:].set(
                jnp.where(free_length, first_length[None] / lengths, 1)
            )
        if "level_directions" in free:  # Each level has the same, at length scales of its own.
            stretches = jnp.exp(free["level_directions"]).reshape(self.count - 1, -1)
            stretches = jnp.vstack([jnp.ones_like(stretches[:1]), stretches])
            length_ratio = jnp.hstack([length_ratio, stretches])
        coupling = free["coupling"]
        if self.rho is None:
            bounded = _UNTESTED_COUPLING * jnp.tanh(coupling / _UNTESTED_COUPLING)
            coupling = jnp.where(is_untested, bounded, coupling)
            correlation = jnp.tanh(coupling)
            innovation = 1 / jnp.cosh(coupling)
            weight = jnp.append(jnp.exp(free["weights"]), 1.0) if "weights" in free else None
        else:
            correlation = jnp.sign(self.rho) * jnp.sqrt(jax.nn.sigmoid(2 * coupling))
            innovation = jnp.sqrt(jax.nn.sigmoid(-2 * coupling))
            weight = jnp.append(jax.lax.cumprod(self.rho / correlation, reverse=True), 1.0)
        return Levels(correlation, innovation, length_ratio, weight, jnp.array(self.count - 1))

    def widening(self, posterior: Posterior, y: Scaling) -> Float[Array, ""]:
        """What gives each level that is fitted exactly an error as large as the output's spread.

        Its own few runs may agree by chance, so that of the level below counts too: in full, unless
        that level's values are larger, as they may be in other units. `y` is by level.
        """
        if not rules().untested_terms:
            return jnp.ones(())
        size = jnp.hypot(y.centre, y.scale)
        below = y.scale[:-1] * jnp.minimum(size[1:] / size[:-1], 1)
        spread = jnp.maximum(below / y.scale[1:], 1)
        levels = posterior.levels
        own = posterior.variance * (levels.innovation / levels.weight[1:]) ** 2
        return jnp.max(spread**2 / own, where=self._is_untested(posterior.trend), initial=1.0)

    def _is_untested(self, trend: Trend) -> Bool[Array, " levels-1"]:
        """With no run to spare, ρ and the trend fit a level exactly, whatever it holds."""
        spare = (self.rows - trend.terms_per_level(self.count))[1:]
        return spare <= (self.rho is None)
