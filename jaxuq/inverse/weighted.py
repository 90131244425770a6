"""An importance sample of the posterior, about the particles that tempering found.

Tempering's own averages err by a few per cent of a standard deviation, and do not say so. Scrambled
Sobol points from a mixture that is fitted to its particles err a tenth as much, their replicates
measure that error, and their mean weight is the evidence.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from jaxuq.inverse.clusters import Clusters, Points, Weights
from jaxuq.inverse.density import PosteriorDensity
from jaxuq.inverse.spikes import likely_places, with_spikes
from jaxuq.inverse.tempering import CAUTIOUS, PLAIN, PRIOR, Population, tempered
from jaxuq.numerics.plans import (
    REPLICATES,
    effective_count,
    replicate_error,
    replicated_sobol,
    resample,
)

# Of the mixture: up to 64 components, which follow a thin ridge round a bend.
HALVINGS = 6
# The first size of a sample. It gives the moments of a smooth posterior to about 0.005 std.
FIRST_POINTS = 2**14
# The proposal's share for the cautious posterior, which is also its defence against a missed tail.
_CAUTIOUS_SHARE = 0.25
# The draws that a better proposal is fitted to. More take longer and gain little.
_REFITTED_POINTS = 8192


class Summary(NamedTuple):
    """The mean and the standard deviation of each unknown, and the log evidence."""

    mean: Float[np.ndarray, "... unknowns"]
    std: Float[np.ndarray, "... unknowns"]
    log_evidence: Float[np.ndarray, "..."]


class PosteriorSample(NamedTuple):
    """Weighted draws, in `REPLICATES` independent parts of one length.

    Attributes:
        values: the unknowns at the `scores`, in their own units.
        log_weights, cautious_log_weights: for the posterior, and for the cautious one.
    """

    scores: Points
    values: Float[np.ndarray, "n unknowns"]
    log_weights: Weights
    cautious_log_weights: Weights

    @classmethod
    def by_tempering(
        cls, density: PosteriorDensity, particles: int, rng: np.random.Generator
    ) -> "PosteriorSample":
        places = likely_places(density)
        cautious = _cautious(density, particles, places, rng)
        plain = tempered(cautious, CAUTIOUS, PLAIN, density.log_likelihoods, rng)
        plain = with_spikes(plain, PLAIN, places, density.log_likelihoods, rng)
        wide = Clusters.of_draws(cautious.scores, HALVINGS)
        proposal = Clusters.of_draws(plain.scores, HALVINGS).joined(wide, _CAUTIOUS_SHARE)
        return cls._from(proposal, density, FIRST_POINTS, rng)

    def grown(
        self, density: PosteriorDensity, count: int, rng: np.random.Generator
    ) -> "PosteriorSample":
        """A new sample of `count` points, from a proposal that is fitted to this one."""

        def fitted(log_weights: Weights) -> Clusters:
            drawn = resample(softmax(log_weights), _REFITTED_POINTS, rng)
            rows, counts = np.unique(drawn, return_counts=True)
            return Clusters.fit(self.scores[rows], counts / len(drawn), HALVINGS)

        plain = fitted(self.log_weights)
        proposal = plain.joined(fitted(self.cautious_log_weights), _CAUTIOUS_SHARE)
        return self._from(proposal, density, count, rng)

    @classmethod
    def _from(
        cls, proposal: Clusters, density: PosteriorDensity, count: int, rng: np.random.Generator
    ) -> "PosteriorSample":
        scores = proposal.propose(replicated_sobol(count, density.priors.dim + 2, rng))
        points = Population(scores, density.log_likelihoods(scores))
        log_proposal = proposal.log_proposal(scores)
        return cls(
            scores,
            density.priors.values_at(scores),
            points.log_target(PLAIN) - log_proposal,
            points.log_target(CAUTIOUS) - log_proposal,
        )

    @property
    def weights(self) -> Weights:
        """Those of the posterior, with a sum of one."""
        return softmax(self.log_weights)

    @property
    def effective_count(self) -> float:
        return float(effective_count(self.weights))

    def summary(self) -> Summary:
        return _summary(self.values, self.log_weights)

    def cautious_summary(self) -> Summary:
        return _summary(self.values, self.cautious_log_weights)

    def sampling_errors(self) -> Summary:
        """The half-widths of the summary's 95 % intervals, for the sampling alone."""
        parts = (np.split(part, REPLICATES) for part in (self.values, self.log_weights))
        replicates = zip(*map(_summary, *parts), strict=True)
        return Summary(*(replicate_error(np.array(found)) for found in replicates))

    def draws(self, count: int, rng: np.random.Generator) -> Points:
        """Equally weighted scores, in random order. Some repeat."""
        return self.scores[rng.permutation(resample(self.weights, count, rng))]


def cautious_population(
    density: PosteriorDensity, particles: int, rng: np.random.Generator
) -> Population:
    """Draws of the cautious posterior."""
    return _cautious(density, particles, likely_places(density), rng)


def _cautious(
    density: PosteriorDensity, particles: int, places: Population, rng: np.random.Generator
) -> Population:
    evaluate = density.log_likelihoods
    prior = Population.of_prior(evaluate, particles, density.priors.dim, rng)
    found = tempered(prior, PRIOR, CAUTIOUS, evaluate, rng)
    return with_spikes(found, CAUTIOUS, places, evaluate, rng)


def _summary(values: Float[np.ndarray, "n unknowns"], log_weights: Weights) -> Summary:
    weights = softmax(log_weights)
    # A point that is too far out to have any weight may be too far out to square.
    has_weight = weights > 0
    weights = weights[has_weight]
    # From one of the points, so that a constant comes back exactly.
    origin = values[log_weights.argmax()]
    offsets = values[has_weight] - origin
    shift = weights @ offsets
    std = np.sqrt(weights @ (offsets - shift) ** 2)
    return Summary(origin + shift, std, logsumexp(log_weights) - np.log(len(log_weights)))
