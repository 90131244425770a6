"""Conditions a process on bounds, by expectation propagation (Minka 2001).

Each bound is replaced by a site: a noisy value with the same effect on the mean and the variance.
So a piece or a gate stays an ordinary posterior.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.linalg import cholesky, solve_triangular
from scipy.special import log_ndtr

from jaxuq.gp.output import Output
from jaxuq.gp.padding import pad_rows
from jaxuq.gp.pieces import silent_noise, site_of_bound
from jaxuq.gp.posterior import Runs, condition
from jaxuq.numerics.packing import for_host

Values = Float[np.ndarray, " m"]
# All the sites move at once, so each goes only part of the way, or they would overshoot together.
_DAMPING = 0.6
# The sites have settled when no mean moves by this many of its standard deviations.
_TOLERANCE = 0.02
# A cap for sites that do not settle. They are near enough by then to predict with.
_MOST_SWEEPS = 40
# Each bound is soft by this share of the prior variance, which keeps the algebra in its digits.
_SOFTNESS = 1e-10
# Of a covariance, relative to its diagonal.
_ROUND_OFF = 1e-11


class Sites(NamedTuple):
    """Noisy values that stand for bounds, and the log probability of those bounds."""

    values: Values
    noise: Values
    evidence: float


def sites_for(
    mean: Values, covariance: Float[np.ndarray, "m m"], bounds: Values, sides: Int[np.ndarray, " m"]
) -> Sites:
    """For a normal z of which sides × (z − bounds) > 0."""
    prior = covariance.diagonal() * (1 + _SOFTNESS)
    covariance = covariance + np.diag(prior - covariance.diagonal())
    precisions = np.zeros(len(mean))
    pulls = np.zeros(len(mean))
    shift = np.zeros(len(mean))
    variance = prior
    for sweep in range(_MOST_SWEEPS):
        # Each value as all the other sites leave it: its cavity. Shifts are from the prior mean.
        cavity_variance = 1 / np.maximum(1 / variance - precisions, 1 / prior)
        cavity_shift = cavity_variance * (shift / variance - pulls)
        site = site_of_bound(cavity_shift, cavity_variance, bounds - mean, sides)
        noise = site.noise + _SOFTNESS * prior
        precisions += _DAMPING * (1 / noise - precisions)
        pulls += _DAMPING * (site.values / noise - pulls)
        roots = np.sqrt(precisions)
        scaled = roots[:, None] * covariance * roots
        # Strong sites make the entries large, and their round-off must not outweigh the identity.
        diagonal = 1 + _ROUND_OFF * scaled.diagonal()
        lower = cholesky(scaled + np.diag(diagonal), lower=True)
        white = solve_triangular(lower, roots[:, None] * covariance, lower=True)
        white_values = solve_triangular(lower, pulls / roots, lower=True)
        variance = np.maximum(prior - np.sum(white**2, axis=0), _SOFTNESS * prior / 2)
        moved = np.abs(white_values @ white - shift)
        shift = white_values @ white
        if sweep > 1 and np.all(moved < _TOLERANCE * np.sqrt(variance)):
            break
    values = pulls / precisions
    total = cavity_variance + 1 / precisions
    bounds_hold = log_ndtr(sides * (mean + cavity_shift - bounds) / np.sqrt(cavity_variance)).sum()
    apart = np.sum(np.log(total * precisions) + (cavity_shift - values) ** 2 / total) / 2
    together = np.log(lower.diagonal()).sum() + white_values @ white_values / 2
    return Sites(mean + values, 1 / precisions, float(bounds_hold + apart - together))


def over_all_runs(
    piece: Output,
    t: Float[np.ndarray, "n d"],
    y: Float[np.ndarray, " n"],
    is_own: Bool[np.ndarray, " n"],
    side: int,
) -> Output:
    """A piece that was fitted to its own runs, and lies on `side` of the others, if that is ±1."""
    size = piece.posterior.size
    count = len(t)
    padded = pad_rows(t, size, "edge")
    mean, covariance = _joint(piece, padded)
    (others,) = np.nonzero(~is_own)
    values = (y - float(piece.y.centre)) / float(piece.y.scale)
    covariance = _made_definite(covariance[np.ix_(others, others)])
    noise = np.zeros(count)
    if side:
        values[others], noise[others], _ = sites_for(
            mean[others], covariance, values[others], np.full(len(others), side)
        )
    else:
        values[others] = mean[others]
        noise[others] = silent_noise(covariance.diagonal())
    runs = Runs(padded, pad_rows(values, size), np.arange(size) < count)
    return with_sites(piece, runs, pad_rows(noise / float(piece.posterior.widened_variance), size))


def _made_definite(covariance: Float[np.ndarray, "m m"]) -> Float[np.ndarray, "m m"]:
    """A posterior covariance near its runs is mostly round-off."""
    least = np.linalg.eigvalsh(covariance)[0]
    return covariance + np.eye(len(covariance)) * max(-2 * least, 1e-100)


@for_host
def _joint(
    output: Output, t: Float[Array, "n d"]
) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    posterior = output.posterior
    jitter = posterior.widened_variance * posterior.jitter * jnp.eye(len(t))
    return posterior.mean(t), posterior.covariance(t, t) + jitter


@for_host
def with_sites(output: Output, runs: Runs, noise: Float[Array, " n"]) -> Output:
    """The same prior, conditioned on `runs`. `noise` is over the widened process variance."""
    old = output.posterior
    new = condition(replace(old.prior, noise=noise), runs)
    return replace(output, posterior=replace(new, widening=old.widening))
