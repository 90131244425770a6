"""Runs that test a calibration: in the posterior's gaps, and where another mode could hide.

Far from the posterior the model need only be right that the fit is poor. So a miss counts as a
surprise only if it is large beside the distance that is left to a good fit.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri

from jaxuq.challenges.challenger import (
    CANDIDATES,
    SURPRISING_STDS,
    Challenge,
    Challenger,
    Evidence,
    Outputs,
    Points,
    Unseen,
    crash_discount,
    predicted,
)
from jaxuq.inputs.joint import Inputs
from jaxuq.interval_rules import rules
from jaxuq.inverse.density import PosteriorDensity
from jaxuq.inverse.observations import Observations
from jaxuq.inverse.weighted import cautious_population
from jaxuq.numerics.plans import sobol_points

# A miss of this share of the noise, or of a nat, moves the posterior by no more than the tolerance.
_HARMLESS_MISS = 0.05
# Nor does a miss of this share of the way to the best fit bring a place into the posterior.
_HARMLESS_SHARE = 0.25
# Another mode is sought in this share of the prior that is farthest from the runs.
_REMOTE_SHARE = 0.25


class PosteriorChallenger(Challenger):
    """Takes turns between the prior and the posterior, and ends in the posterior.

    `density_of` gives a model's posterior. Without `observations`, the output is a log-likelihood.
    """

    def __init__(
        self,
        inputs: Inputs,
        seed: int,
        observations: Observations | None,
        density_of: Callable[[Any], PosteriorDensity],
    ) -> None:
        super().__init__(inputs, seed)
        self._observations = observations
        self._density_of = density_of

    def propose(self, evidence: Evidence, rng: np.random.Generator) -> Challenge | None:
        count = len(evidence.standing())
        if count >= rules().challenges_to_pass:
            return None
        if count % 2:
            return self._in_posterior(evidence, rng)
        return self._at_rival(evidence, rng) if count else self._in_gap(evidence, rng, False)

    def is_surprise(self, challenge: Challenge, y: Outputs) -> bool:
        """Whether the miss is over four of the model's stds, and could matter to the posterior.

        Both are lengths over all the observations, in units of their noise, so that among
        thousands one does not surprise by chance.
        """
        if self._observations is None:
            miss, std = np.abs(y[-1, 0] - challenge.mean[0]), challenge.std[0]
            left = y[:-1].max(initial=-np.inf) - max(y[-1, 0], challenge.mean[0])
        else:
            miss, std = self._lengths(np.array([y[-1] - challenge.mean, challenge.std]))
            misfits = self._lengths(np.vstack([y[:-1], challenge.mean]) - self._observations.means)
            left = misfits[-1] - misfits.min()
        return bool(miss > max(SURPRISING_STDS * std, _HARMLESS_MISS, _HARMLESS_SHARE * left))

    def unseen(self, evidence: Evidence) -> Unseen:
        probability, words = super().unseen(evidence)
        where = words.replace("the probability", "the prior")
        return Unseen(probability, f"{where}, where another mode could hide")

    def _lengths(self, changes: Outputs) -> Float[np.ndarray, " n"]:
        assert self._observations is not None
        return np.sqrt(np.nansum((changes / self._observations.stds()) ** 2, axis=1))

    def _in_posterior(self, evidence: Evidence, rng: np.random.Generator) -> Challenge:
        """In the largest gap, as a share of the posterior and measured in its own stds."""
        density = self._density_of(evidence.model)
        priors = density.priors
        scores = cautious_population(density, CANDIDATES, rng).scores
        x, _ = priors.at(scores)
        draws = self.scores(x)
        _, spreads, axes = np.linalg.svd(draws - draws.mean(axis=0), full_matrices=False)
        # A constant, or a category that the data have settled, has no spread to measure by.
        is_spread = spreads > np.sqrt(np.finfo(float).eps) * spreads[0]
        whitening = axes[is_spread].T / spreads[is_spread]
        draws, tried = draws @ whitening, self._tried(evidence) @ whitening
        radii = cdist(draws, tried).min(axis=1, keepdims=True)
        gaps = np.mean(cdist(draws, draws) < radii, axis=1)
        return self._at_best(evidence, x, gaps)

    def _at_rival(self, evidence: Evidence, rng: np.random.Generator) -> Challenge:
        """At the best fit among the places of the prior that are far from every run."""
        density = self._density_of(evidence.model)
        priors = density.priors
        scores = ndtri(sobol_points(CANDIDATES, priors.dim, rng))
        x, _ = priors.at(scores)
        distances = cdist(ndtr(self.scores(x)), ndtr(self._tried(evidence))).min(axis=1)
        is_remote = distances >= np.quantile(distances, 1 - _REMOTE_SHARE)
        ranks = np.argsort(np.argsort(density.log_likelihoods(scores)[:, 0]))
        return self._at_best(evidence, x, is_remote * (1.0 + ranks))

    def _at_best(self, evidence: Evidence, x: Points, worth: Float[np.ndarray, " m"]) -> Challenge:
        return predicted(
            evidence.model, x[np.argmax(worth * crash_discount(evidence.crash_chance(x)))]
        )
