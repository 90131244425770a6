"""Distributions on a few values: constants, ordered numbers, and categories.

One class, `Discrete`, serves all three. Each value owns a band of normal scores as wide as its
probability. `atom_at` maps a score to the value whose band holds it, and `atom_score` maps a value
to the middle of its band, so samplers in normal space need no special case.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.custom_derivatives import SymbolicZero
from jax.scipy import special as traced_special
from jaxtyping import Array, Float
from numpyro.distributions import constraints
from scipy import special

from jaxuq.checks import Numbers, array_module

Values = Float[Numbers, "*n"]
# Keeps the score of a value that has no probability finite.
_LEAST_TAIL = 1e-300


class Discrete(dist.Distribution):
    """A distribution on the increasing `values`. With `labels` those are the codes 0, 1, 2…"""

    pytree_data_fields = ("values", "probabilities")
    pytree_aux_fields = ("labels",)

    def __init__(
        self,
        values: Float[Array, " levels"],
        probabilities: Float[Array, " levels"],
        labels: tuple[str, ...] = (),
    ) -> None:
        self.values = values
        self.probabilities = probabilities
        self.labels = labels
        super().__init__(validate_args=False)

    @property
    def is_discrete(self) -> bool:
        return True

    @property
    def support(self) -> constraints.Constraint:
        return constraints.interval(self.values[0], self.values[-1])

    @property
    def mean(self) -> Float[Array, ""]:
        return self.probabilities @ self.values

    @property
    def variance(self) -> Float[Array, ""]:
        return self.probabilities @ (self.values - self.mean) ** 2

    def log_prob(self, value: Values) -> Values:
        is_at = jnp.asarray(value)[..., None] == self.values
        return jnp.log(jnp.sum(is_at * self.probabilities, axis=-1))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Values:
        return jax.random.choice(key, self.values, sample_shape, p=self.probabilities)


def level_count(law: dist.Distribution) -> float:
    """How many values it can take: 1 for a constant, and infinitely many if it is continuous."""
    return law.values.shape[-1] if isinstance(law, Discrete) else np.inf


def nearest_level(values: Float[Numbers, " levels"], x: Values) -> Any:
    """The index of the value that is nearest to each x."""
    return array_module(values, x).searchsorted((values[1:] + values[:-1]) / 2, x)


def atom_at(values: Float[Numbers, " levels"], probabilities: Any, scores: Values) -> Values:
    """The value at each normal score: the quantile function."""
    xp = array_module(values, probabilities, scores)
    steady = probabilities if xp is np else _not_differentiated(probabilities)
    thresholds = _scores_of_cuts(steady, 1.0)[:-1]
    return xp.asarray(values)[xp.searchsorted(thresholds, scores)]


def atom_score(values: Float[Numbers, " levels"], probabilities: Any, x: Values) -> Values:
    """The normal score of the middle of the probability that the nearest value has."""
    xp = array_module(values, probabilities, x)
    return xp.asarray(_scores_of_cuts(probabilities, 0.5))[nearest_level(values, x)]


def _scores_of_cuts(probabilities: Any, share: float) -> Float[Numbers, " levels"]:
    """The normal score at the fraction `share` of each value's probability.

    It is computed from the nearer tail, which keeps its digits.
    """
    xp = array_module(probabilities)
    ndtri = special.ndtri if xp is np else traced_special.ndtri
    before = xp.concatenate([xp.zeros(1), xp.cumsum(probabilities[:-1])])
    after = xp.concatenate([xp.cumsum(probabilities[:0:-1])[::-1], xp.zeros(1)])
    below = before + share * probabilities
    above = after + (1 - share) * probabilities
    return xp.where(below < above, 1, -1) * ndtri(xp.maximum(xp.minimum(below, above), _LEAST_TAIL))


@jax.custom_jvp
def _not_differentiated(probabilities: Array) -> Array:
    """The identity, which raises an error if it is differentiated."""
    return probabilities


def _refuse_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Any]:
    """A sampled point does not move with the probabilities, so JAX would give a slope of zero."""
    if not isinstance(tangents[0], SymbolicZero):
        raise ValueError(
            "This answer comes from a sample, so it has no gradient in a discrete input's "
            "probabilities. Hold the input at each value with at=, and weigh those answers."
        )
    return primals[0], tangents[0]


_not_differentiated.defjvp(_refuse_derivative, symbolic_zeros=True)
