"""Further members of a calibrated model, which carry the variance of unseen terms.

On a classical plan a wrong model can fit exactly, and no likelihood or run left out will object.
So these members' length scales and variance are set by the plan, and not fitted.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.checks import as_generator
from jaxuq.fitting.latent import LatentFit, WeightedMembers
from jaxuq.fitting.setups import Setup
from jaxuq.gp.kernels import AnyKernel, Kernel
from jaxuq.gp.output import Output
from jaxuq.gp.posterior import from_inverse_cholesky, inverse_cholesky_of
from jaxuq.inputs.samples import SAMPLE_POINTS, WeightedSample
from jaxuq.interval_rules import rules
from jaxuq.model.blind_spots import MOST_LEVELS_OF_A_PLAN, BlindSpots
from jaxuq.numerics.packing import for_host
from jaxuq.numerics.plans import sobol_points

# Each member's kernel, and its length scale in ranges of the input times the root of their number.
# The first allows for each input's effect between its levels, and the second for interactions.
_MEMBERS = (("matern32", 3.0), ("matern52", 0.25))
# Their weight in all. It is small, and their variance large, so that they hardly move a mean.
_WEIGHT = 0.2
# The mean square of the unseen terms, as a share of the variance that the model explains. At two
# levels any square may hide, and most of its size is then an error of the mean.
_UNSEEN_AT_TWO_LEVELS = 2.0
# Without interactions, or with dependent columns, the terms of degree two or less are half seen.
_UNSEEN_IF_SIMPLE = 0.5
# The plans made for quadratics confound cubic terms, even at five levels.
_UNSEEN_IF_CUBIC = 0.25
# Each level past those leaves this much of it.
_DECAY = 0.25


def with_unseen_terms(
    members: WeightedMembers, process: LatentFit, sample: WeightedSample | None, seed: int
) -> WeightedMembers:
    """Add the two members, if the runs have a blind spot.

    They take the trend of the richest usual candidate. A kernel or a length scale that the user
    gave stays, and a variance that the user fixed leaves no room for them.
    """
    blind_spots = process.models.blind_spots
    space = process.setup.tasks[0].space
    has_blind_spot = np.isfinite(blind_spots.hidden_degree)
    if not rules().untested_terms or not has_blind_spot or space.variance is not None:
        return members
    usual = (candidate for candidate in process.candidates if not candidate.is_for_many_inputs)
    fitted = max(usual, key=lambda candidate: candidate.model_index).best.output
    sample = sample or _box_of_runs(process.setup, as_generator(seed))
    runs = np.asarray(fitted.posterior.runs.t)
    t = np.asarray(fitted.x.standardise(np.asarray(sample.x)))
    ranges = np.maximum(np.ptp(runs, axis=0), np.ptp(np.quantile(t, [0.1, 0.9], axis=0), axis=0))
    ranges = np.where(ranges > 0, ranges, 1.0) * np.sqrt(t.shape[1])
    is_free = False if space.free_length is None else space.free_length
    share = _unseen_share(blind_spots) / _WEIGHT
    added = []
    for name, size in _MEMBERS:
        length = np.where(is_free, size * ranges, fitted.posterior.metric.length)
        kernel = fitted.posterior.kernel if process.models.kernel else AnyKernel.named(name)
        added.append(_with_variance(fitted, kernel, length, share, t, sample.weights))
    outputs, weights = members
    return outputs + added, np.append((1 - _WEIGHT) * weights, [_WEIGHT / 2] * 2)


def _box_of_runs(setup: Setup, rng: np.random.Generator) -> WeightedSample:
    """A uniform sample of the box around the runs, which stands in for unknown inputs."""
    t = np.asarray(setup.t)
    inside = t.min(axis=0) + np.ptp(t, axis=0) * sobol_points(SAMPLE_POINTS, t.shape[1], rng)
    masses = np.full(SAMPLE_POINTS, 1 / SAMPLE_POINTS)
    return WeightedSample(setup.tasks[0].x.restore(inside), masses)


def _unseen_share(blind_spots: BlindSpots) -> float:
    if np.any(blind_spots.levels == 2):
        return _UNSEEN_AT_TWO_LEVELS
    if blind_spots.hidden_degree <= 2:
        return _UNSEEN_IF_SIMPLE
    return _UNSEEN_IF_CUBIC * _DECAY ** max(blind_spots.hidden_degree - MOST_LEVELS_OF_A_PLAN, 0)


@for_host
def _with_variance(
    fitted: Output,
    kernel: Kernel,
    length: Float[Array, " d"],
    share: Float[Array, ""],
    t: Float[Array, "m d"],
    weights: Float[Array, " m"],
) -> Output:
    """The posterior variance, averaged over `t`, is `share` of the output's variance."""
    posterior = fitted.posterior
    runs = posterior.runs
    mean = posterior.mean(t)
    # Runs at the corners of a box have three times the variance of the box itself.
    at_runs = jnp.var(runs.y, where=posterior.at_target)
    spread = jnp.clip(weights @ (mean - weights @ mean) ** 2, at_runs / 3, 10 * at_runs)
    metric = replace(posterior.metric, length=length)
    exact = replace(
        posterior.prior,
        kernel=kernel,
        metric=metric,
        noise=0 * posterior.noise,
        variance=jnp.ones(()),
    )
    unit_variance = (
        weights @ from_inverse_cholesky(exact, runs, inverse_cholesky_of(exact, runs)).predict(t)[1]
    )
    variance = share * spread / unit_variance + jnp.finfo(float).tiny ** 0.25
    # The noise is stored over the variance, and must stay what it was.
    prior = replace(exact, variance=variance, noise=posterior.noise * posterior.variance / variance)
    return replace(
        fitted, posterior=from_inverse_cholesky(prior, runs, inverse_cholesky_of(prior, runs))
    )
