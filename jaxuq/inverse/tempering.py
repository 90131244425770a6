"""Sequential Monte Carlo from the prior to the posterior (Del Moral, Doucet and Jasra 2006).

The likelihood's power rises in steps that keep half of the particles' effective number. After each
they are resampled and moved. The path leads through the cautious posterior of `likelihood.py`,
which is wider, and so loses no mode that the model still thinks possible.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import brentq
from scipy.special import ndtri, softmax

from jaxuq.inverse.clusters import Clusters, Points, Weights
from jaxuq.numerics.plans import effective_count, resample, sobol_points

# The cautious log-likelihood at each score, and the plain one.
LogLikelihoods = Callable[[Points], Float[np.ndarray, "n 2"]]
Powers = Float[np.ndarray, " 2"]
# The stations of the path, as the powers of those two likelihoods.
PRIOR, CAUTIOUS, PLAIN = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
# The conventional share of the effective number that a step keeps.
_KEPT_SHARE = 0.5
# A step narrows one score fourfold or more, so only 30 inputs that each narrow a millionfold come
# near to this many.
_MOST_STEPS = 120
# The least step of the power. It tells apart log-likelihoods as low as a float can hold.
_LEAST_STEP = 1e-305
# Moves go on until only this share of the particles has not jumped to a new place,
_UNMOVED_SHARE = 0.2
# or for so many rounds. What is then amiss shows in the weights of the importance sample.
_MOST_ROUNDS = 6
# Of the mixture that proposes the jumps: up to 16 components.
MOVE_HALVINGS = 4
# A random walk's step is a share of the gap between two particles, from this up to one.
_SHORTEST_WALK = 0.01


class Population(NamedTuple):
    """Equally weighted particles, with both log-likelihoods at each."""

    scores: Points
    log_likelihoods: Float[np.ndarray, "n 2"]

    @classmethod
    def of_prior(
        cls, evaluate: LogLikelihoods, count: int, dim: int, rng: np.random.Generator
    ) -> "Population":
        scores = ndtri(sobol_points(count, dim, rng))
        return cls(scores, evaluate(scores))

    def log_target(self, powers: Powers) -> Weights:
        """The log of the prior times the likelihoods to these `powers`."""
        dim = self.scores.shape[1]
        log_prior = -(np.sum(self.scores**2, axis=1) + dim * np.log(2 * np.pi)) / 2
        return log_prior + self.log_likelihoods @ powers


def tempered(
    population: Population,
    start: Powers,
    end: Powers,
    evaluate: LogLikelihoods,
    rng: np.random.Generator,
) -> Population:
    """Carry a population from the station `start` to `end`."""
    left = 1.0
    for steps_left in reversed(range(_MOST_STEPS)):
        rises = population.log_likelihoods @ (end - start)
        step = longest_step(rises, left) if steps_left else left
        left -= step
        weights = softmax(step * rises)
        proposal = Clusters.fit(population.scores, weights, MOVE_HALVINGS)
        rows = resample(weights, len(weights), rng)
        population = Population(population.scores[rows], population.log_likelihoods[rows])
        population = moved(population, end - left * (end - start), proposal, evaluate, rng)
        if left == 0:
            break
    return population


def longest_step(rises: Weights, most: float) -> float:
    """The rise of the power, up to `most`, whose weights keep the wanted effective number."""
    below_best = rises - rises.max()

    def surplus(log_step: float) -> float:
        weights = np.exp(np.exp(log_step) * below_best)
        return float(effective_count(weights)) / len(rises) - _KEPT_SHARE

    if surplus(np.log(most)) >= 0:
        return most
    return min(float(np.exp(brentq(surplus, np.log(_LEAST_STEP), np.log(most), xtol=0.01))), most)


def moved(
    population: Population,
    powers: Powers,
    proposal: Clusters,
    evaluate: LogLikelihoods,
    rng: np.random.Generator,
) -> Population:
    """Metropolis–Hastings moves, which leave the target as it is.

    A jump is a draw from the `proposal`, and can change modes. Where that fits poorly, a walk by
    differential evolution (ter Braak 2006) still parts the copies that resampling made.
    """
    count, dim = population.scores.shape

    def tried(
        scores: Points, log_odds: Weights | float
    ) -> tuple[Population, Bool[np.ndarray, " n"]]:
        new = Population(scores, evaluate(scores))
        gains = new.log_target(powers) - population.log_target(powers) + log_odds
        is_taken = -rng.exponential(size=count) < gains
        parts = (np.where(is_taken[:, None], *pair) for pair in zip(new, population, strict=True))
        return Population(*parts), is_taken

    has_jumped = np.zeros(count, bool)
    for round_number in range(_MOST_ROUNDS):
        scores = proposal.propose(rng.random((count, dim + 2)))
        log_odds = proposal.log_proposal(population.scores) - proposal.log_proposal(scores)
        population, is_taken = tried(scores, log_odds)
        has_jumped |= is_taken
        if np.mean(~has_jumped) <= _UNMOVED_SHARE:
            break
        if round_number:
            gaps = rng.permutation(population.scores) - rng.permutation(population.scores)
            lengths = _SHORTEST_WALK ** rng.random((count, 1))
            population, _ = tried(population.scores + lengths * gaps, 0.0)
    return population
