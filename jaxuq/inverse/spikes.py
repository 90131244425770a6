"""Finds the modes that tempering has missed, by starting from the runs.

Where the model is unsure, the likelihood is a low plateau. Among the runs that fit it is a spike,
and between the two lies a moat, where the model knows that the fit is poor. Tempering can stay on
the plateau, although the spike holds nearly all of the posterior. But such a spike lies where the
model's mean fits best, a short way downhill from a run.
"""

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from jaxuq.interval_rules import rules
from jaxuq.inverse.clusters import Clusters, Points
from jaxuq.inverse.density import LARGEST_VALUE, PosteriorDensity, Priors
from jaxuq.inverse.likelihood import OfMeasurements
from jaxuq.inverse.observations import FURTHEST_SCORE
from jaxuq.inverse.tempering import (
    MOVE_HALVINGS,
    LogLikelihoods,
    Population,
    Powers,
    longest_step,
    moved,
)
from jaxuq.numerics.plans import resample

# In nats. A place whose importance weight is so far above the particles' own, 150 times, is one
# that they do not stand for.
_UNCOVERED = 5.0
# The modes that one call can add.
_MOST_SPIKES = 8
# The particles are then drawn anew, from so many times as many points, so that few repeat.
_OVERSAMPLING = 4
# In scores: the first points about a place lie at every distance from this up to one.
_NEAREST = 1e-7
# Each round of the climb can move a normal by a standard deviation, or widen it threefold.
_ROUNDS = 10
# The values of an unknown noise that are tried at a place.
_NOISE_SCORES = np.linspace(-4, 4, 33)
# Gauss–Newton starts from so many of the best runs, and takes so many steps. Of each step it takes
# the share that does best.
_STARTS = 32
_DESCENTS = 8
_STEP_SHARES = np.array([0.0, 0.03, 0.1, 0.3, 1.0])
# Of its finite differences, in scores: well above the round-off of a model's mean.
_DIFFERENCE = 1e-4


def likely_places(density: PosteriorDensity) -> Population:
    """The runs, and the best fits near them."""
    priors = density.priors
    x = density.likelihood.processes.on_host().run_points()
    scores = np.asarray(priors.inputs.to_normal(x))[:, list(priors.free)]
    # A run that the user gave may lie at the end of a prior, or past it.
    scores = np.nan_to_num(scores).clip(-FURTHEST_SCORE, FURTHEST_SCORE)
    if isinstance(density.likelihood, OfMeasurements):
        with np.errstate(all="ignore"):  # A trend may overflow at the end of a long step.
            scores = np.vstack([scores, _best_fits(scores, priors, density.likelihood)])
    if priors.noise is not None:
        tried = np.array([np.insert(scores, scores.shape[1], u, axis=1) for u in _NOISE_SCORES])
        fits = density.log_likelihoods(tried.reshape(-1, priors.dim))[:, 1].reshape(len(tried), -1)
        best = np.argmax(fits - _NOISE_SCORES[:, None] ** 2 / 2, axis=0)
        scores = tried[best, np.arange(len(scores))]
    return Population(scores, density.log_likelihoods(scores))


def _best_fits(scores: Points, priors: Priors, likelihood: OfMeasurements) -> Points:
    """Least squares on the model's mean alone, which has no plateau, from all starts at once."""
    dim = scores.shape[1]

    def residuals(at: Float[np.ndarray, "*n dim"]) -> Float[np.ndarray, "*n q"]:
        found = likelihood.residuals(priors.inputs_at(at.reshape(-1, dim)))
        return np.nan_to_num(found).clip(-LARGEST_VALUE, LARGEST_VALUE).reshape(*at.shape[:-1], -1)

    scores = scores[np.argsort(np.linalg.norm(residuals(scores), axis=1))[:_STARTS]]
    for _ in range(_DESCENTS):
        around = residuals(scores[:, None] + _DIFFERENCE * np.eye(dim + 1, dim, k=-1))
        slopes = (around[:, 1:] - around[:, :1]) / _DIFFERENCE
        # The prior's own curvature damps the steps.
        inverse = np.linalg.pinv(slopes @ slopes.mT + np.eye(dim), hermitian=True)
        steps = (inverse @ slopes @ around[:, :1].mT).mT
        tried = scores[:, None] - _STEP_SHARES[:, None] * steps
        tried = tried.clip(-FURTHEST_SCORE, FURTHEST_SCORE)
        scores = tried[np.arange(len(tried)), np.linalg.norm(residuals(tried), axis=2).argmin(1)]
    return scores


def with_spikes(
    population: Population,
    powers: Powers,
    places: Population,
    evaluate: LogLikelihoods,
    rng: np.random.Generator,
) -> Population:
    """The population, moved into any mode about the `places` that it lacks."""
    if not rules().spike_search:
        return population
    count, dim = population.scores.shape
    proposal = Clusters.of_draws(population.scores, MOVE_HALVINGS)
    usual = np.median(population.log_target(powers) - proposal.log_proposal(population.scores))
    is_tried = np.zeros(len(places.scores), bool)
    for found in range(_MOST_SPIKES):
        excess = places.log_target(powers) - proposal.log_proposal(places.scores) - usual
        is_uncovered = (excess > _UNCOVERED) & ~is_tried
        if not is_uncovered.any():
            break
        row = np.argmax(np.where(is_uncovered, excess, -np.inf))
        is_tried[row] = True
        spike, log_mass = _climbed(places.scores[row], powers, count // 2, evaluate, rng)
        proposal = proposal.joined(spike, 1 / (found + 2))
        usual = max(usual, log_mass)
    if not is_tried.any():
        return population
    scores = proposal.propose(rng.random((_OVERSAMPLING * count, dim + 2)))
    drawn = Population(scores, evaluate(scores))
    rows = resample(softmax(drawn.log_target(powers) - proposal.log_proposal(scores)), count, rng)
    population = Population(scores[rows], drawn.log_likelihoods[rows])
    return moved(population, powers, proposal, evaluate, rng)


def _climbed(
    start: Float[np.ndarray, " dim"],
    powers: Powers,
    count: int,
    evaluate: LogLikelihoods,
    rng: np.random.Generator,
) -> tuple[Clusters, float]:
    """A normal for the mode nearest to `start`, and its usual log weight.

    It is adaptive importance sampling, from the points about `start` that are nearly as likely.
    """

    def log_target(scores: Points) -> Float[np.ndarray, " n"]:
        return Population(scores, evaluate(scores)).log_target(powers)

    dim = len(start)
    distances = np.geomspace(_NEAREST, 1, count)[:, None]
    scores = start + distances * rng.standard_normal((count, dim))
    heights = log_target(scores)
    weights = 1.0 * (heights >= heights[0] - dim)
    for _ in range(_ROUNDS):
        normal = Clusters.of_members(scores, weights[None])
        scores = normal.propose(rng.random((count, dim + 2)))
        log_weights = log_target(scores) - normal.log_proposal(scores)
        weights = softmax(longest_step(log_weights, 1.0) * log_weights)
    return normal, float(np.median(log_weights))
