"""Further members of a calibrated model, which carry the variance of unseen terms.

On a classical plan a wrong model can fit exactly, and no likelihood or run left out will object.
So these members' length scales and variance are set by the plan, and not fitted.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.gp.kernels import Kernel, as_kernel
from jaxuq.gp.output import Output
from jaxuq.gp.posterior import from_inverse_cholesky, inverse_cholesky_of
from jaxuq.inputs.samples import WeightedSample
from jaxuq.model.blind_spots import MOST_LEVELS_OF_A_PLAN, BlindSpots
from jaxuq.numerics.packing import for_host

# These members' weight in all. A small one with a large variance widens intervals more than it
# moves the expected variance.
WEIGHT = 0.2
# Each member's kernel, and its length scale in ranges of the input times the root of their number.
# The first allows for each input's effect between its levels, and the second for interactions.
_MEMBERS = (("matern32", 3.0), ("matern52", 0.25))
# The mean square of the unseen terms, as a share of the variance that the model explains. At two
# levels any square may hide, and most of its size is then an error of the mean.
_UNSEEN_AT_TWO_LEVELS = 2.0
# Without interactions, or with dependent columns, the terms of degree two or less are half seen.
_UNSEEN_IF_SIMPLE = 0.5
# The plans made for quadratics confound cubic terms, even at five levels.
_UNSEEN_IF_CUBIC = 0.25
# Each level past those leaves this much of it.
_DECAY = 0.25


def cautious_members(
    fitted: Output,
    kernel: str | Kernel | None,
    coverage: BlindSpots,
    sample: WeightedSample,
    is_free: np.ndarray,
) -> list[Output]:
    """With the trend of `fitted`. The user's `kernel` stays, and length scales not `is_free`."""
    runs = np.asarray(fitted.posterior.runs.t)
    t = np.asarray(fitted.x.standardise(np.asarray(sample.x)))
    ranges = np.maximum(np.ptp(runs, axis=0), np.ptp(np.quantile(t, [0.1, 0.9], axis=0), axis=0))
    ranges = np.where(ranges > 0, ranges, 1.0) * np.sqrt(t.shape[1])
    share = _unseen_share(coverage) / WEIGHT
    members = []
    for name, size in _MEMBERS:
        length = np.where(is_free, size * ranges, fitted.posterior.metric.length)
        member_kernel = as_kernel(kernel or name, shared=True)
        members.append(_with_variance(fitted, member_kernel, length, share, t, sample.weights))
    return members


def _unseen_share(coverage: BlindSpots) -> float:
    if np.any(coverage.levels == 2):
        return _UNSEEN_AT_TWO_LEVELS
    if coverage.hidden_degree <= 2:
        return _UNSEEN_IF_SIMPLE
    return _UNSEEN_IF_CUBIC * _DECAY ** max(coverage.hidden_degree - MOST_LEVELS_OF_A_PLAN, 0)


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
