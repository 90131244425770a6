"""The hyperparameters that Co-Kriging adds, for each level above the cheapest."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxuq.checks import Numbers
from jaxuq.gp.levels import Levels

Vector = Float[Array, " k"]
# Of the prior on artanh r. It allows anything from no correlation to a difference of 1e-4.
COUPLING_PRIOR = (2.0, 4.0)


class LevelHyperparameters(eqx.Module):
    """`rho`, if it is fixed, is in the units of the standardised outputs."""

    count: int = eqx.field(static=True)
    rho: Float[Numbers, " levels-1"] | None

    def levels(
        self,
        free: dict[str, Vector],
        first_length: Float[Array, " d"],
        free_length: Bool[Numbers, " d"] | None,
    ) -> Levels:
        """From the free numbers: "coupling", and if present "level_lengths" and "weights"."""
        length_ratio = jnp.ones((self.count, len(first_length)))
        if free_length is not None:
            lengths = jnp.exp(free["level_lengths"]).reshape(self.count - 1, -1)
            length_ratio = length_ratio.at[1:].set(
                jnp.where(free_length, first_length[None] / lengths, 1)
            )
        coupling = free["coupling"]
        if self.rho is None:
            correlation = jnp.tanh(coupling)
            innovation = 1 / jnp.cosh(coupling)
            weight = jnp.append(jnp.exp(free["weights"]), 1.0) if "weights" in free else None
        else:
            correlation = jnp.sign(self.rho) * jnp.sqrt(jax.nn.sigmoid(2 * coupling))
            innovation = jnp.sqrt(jax.nn.sigmoid(-2 * coupling))
            weight = jnp.append(jax.lax.cumprod(self.rho / correlation, reverse=True), 1.0)
        return Levels(correlation, innovation, length_ratio, weight, jnp.array(self.count - 1))
