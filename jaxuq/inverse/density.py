"""The posterior's density: the priors of the unknowns, times the likelihood.

The unknowns are the inputs, and then any unknown noise. Each has a score, but for constant inputs.
"""

from typing import Any

import equinox as eqx
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from jaxuq.checks import Numbers, array_module, as_count
from jaxuq.distributions.atoms import level_count
from jaxuq.distributions.columns import from_scores, log_densities
from jaxuq.inputs.copula import MAX_GROUP
from jaxuq.inputs.joint import Inputs
from jaxuq.inverse.likelihood import Level, Likelihood, Points
from jaxuq.numerics.pytrees import Node

Scores = Float[Numbers, "m dim"]
Values = Float[Numbers, "m unknowns"]
# Stands for a likelihood of zero, or one that overflowed. Unlike −∞, a power of zero cancels it.
_LEAST_LOG = -1e300
# Bounds the unknowns, so that a score far out in a proposal's tail gives no infinity.
LARGEST_VALUE = 1e100


class Priors(Node):
    """Those of the `inputs`, of which the columns `free` vary, and of any unknown `noise`."""

    inputs: Inputs
    noise: dist.Distribution | None
    free: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, inputs: Inputs, noise: dist.Distribution | None) -> "Priors":
        laws = enumerate(inputs.distributions)
        free = tuple(column for column, law in laws if level_count(law) > 1)
        if not free:
            raise ValueError("Every input is constant. Give those to be calibrated a prior.")
        # The posterior correlates them all, and the mixtures that sample it cost their cube.
        as_count(len(free), "The number of inputs to calibrate", most=MAX_GROUP)
        return cls(inputs, noise, free)

    @property
    def dim(self) -> int:
        """The number of scores."""
        return len(self.free) + (self.noise is not None)

    @property
    def are_continuous(self) -> bool:
        return not self.inputs.is_discrete[list(self.free)].any()

    def inputs_at(self, scores: Float[Numbers, "m _"]) -> Points:
        spread_out = np.eye(len(self.inputs))[list(self.free)]
        return self.inputs.at_scores(scores[:, : len(self.free)] @ spread_out)

    def values_at(self, scores: Scores) -> Values:
        with np.errstate(over="ignore"):
            parts = [self.inputs_at(scores)]
            if self.noise is not None:
                parts.append(from_scores([self.noise], scores[:, -1:]))
        return array_module(parts).hstack(parts).clip(-LARGEST_VALUE, LARGEST_VALUE)

    def split(self, values: Values) -> tuple[Points, Level]:
        """The inputs and the noise's level, as a likelihood takes them."""
        x = values[:, : len(self.inputs)]
        return x, np.ones((len(x), 1)) if self.noise is None else values[:, -1:]

    def at(self, scores: Scores) -> tuple[Points, Level]:
        """The same from scores."""
        return self.split(self.values_at(scores))


class PosteriorDensity(Node):
    """The prior times the likelihood. Its integral is the evidence."""

    priors: Priors
    likelihood: Likelihood

    def log_likelihoods(self, scores: Float[np.ndarray, "m dim"]) -> Float[np.ndarray, "m 2"]:
        """The cautious one and the plain one, on the host."""
        with np.errstate(all="ignore"):  # Far out in a proposal's tail, a trend may overflow.
            x, level = self.priors.at(scores)
            found = self.likelihood.cautious_and_plain(x, level)
        return np.where(np.isfinite(found), found.clip(_LEAST_LOG, -_LEAST_LOG), _LEAST_LOG)

    def log_at_scores(self, scores: Scores) -> Float[Numbers, " m"]:
        """The log density of the scores, up to a constant."""
        x, level = self.priors.at(scores)
        return self.likelihood.log(x, level) - (scores**2).sum(axis=1) / 2

    def log_at(self, x: Points, level: Level) -> Float[Numbers, " m"]:
        """The log density of the unknowns in their own units, and −∞ outside their support."""
        log_prior: Any = self.priors.inputs.log_prob(x)
        if self.priors.noise is not None:
            log_prior = log_prior + log_densities([self.priors.noise], level)[:, 0]
        with np.errstate(all="ignore"):  # A noise outside its support may be zero.
            total = log_prior + self.likelihood.log(x, level)
        return array_module(total).where(log_prior > -np.inf, total, -np.inf)
