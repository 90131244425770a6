"""A quadrature rule that follows its integrand, for estimates that the fixed rule leaves unsure.

A peak or a heavy tail holds most of an output's variance on little of the probability, where a
fixed rule has few points. This one draws half of its points from a normal that was fitted to where
an earlier rule found the variance (adaptive importance sampling). The other half are of the inputs
themselves, so no weight is over twice the usual (Hesterberg 1995).
"""

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri, ndtr, ndtri

from jaxuq.integrals.fixed_rule import LARGEST_SCORE, WeightedPoints, balanced, points_at
from jaxuq.integrals.measure import Measure
from jaxuq.numerics.plans import REPLICATES, replicated_sobol

# The normal has this many times the fitted covariance, so that its tails outlast the integrand's.
_INFLATION = 1.5


def adapted_rule(
    measure: Measure,
    scores: Float[np.ndarray, "m d"],
    masses: Float[np.ndarray, " m"],
    size: int,
    rng: np.random.Generator,
) -> WeightedPoints:
    """`size` points in replicates, gathered where the `masses` at these normal `scores` are."""
    free = [column for column in range(len(measure.order)) if column not in measure.held]
    dim = len(free)
    centre, root = _fitted_normal(scores[:, free], masses)
    normal = ndtri(replicated_sobol(size // 2, 2 * dim, rng))
    halves = normal[:, :dim], centre + normal[:, dim:] @ root.T
    u = np.hstack([half.reshape(REPLICATES, -1, dim) for half in halves]).reshape(size, dim)

    white = (u - centre) @ np.linalg.inv(root).T
    log_ratios = np.sum(u**2 - white**2, axis=1) / 2 - np.log(root.diagonal()).sum()
    weights = balanced(-np.logaddexp(0, log_ratios))

    # The points would else chase a wild model into corners that have no probability.
    furthest = np.sqrt(chdtri(dim, 2 * ndtr(-LARGEST_SCORE)))
    u *= np.minimum(furthest / np.linalg.norm(u, axis=1, keepdims=True), 1)
    placed = np.zeros((size, len(measure.order)))
    placed[:, free] = u.clip(-LARGEST_SCORE, LARGEST_SCORE)
    return WeightedPoints(np.asarray(points_at(measure, placed)), placed, weights)


def _fitted_normal(
    u: Float[np.ndarray, "m r"], masses: Float[np.ndarray, " m"]
) -> tuple[Float[np.ndarray, " r"], Float[np.ndarray, "r r"]]:
    """Its centre, and the Cholesky factor of its covariance.

    Where few points hold the mass they cannot tell a covariance, so it shrinks to the inputs' own,
    as if that had been seen at one point for each of its entries.
    """
    dim = u.shape[1]
    masses = masses + np.finfo(float).tiny
    shares = masses / masses.sum()
    centre = shares @ u
    covariance = _INFLATION * (u - centre).T @ (shares[:, None] * (u - centre))
    effective_size = 1 / (shares @ shares)
    trust = effective_size / (effective_size + dim**2)
    return centre, np.linalg.cholesky(trust * covariance + (1 - trust) * np.eye(dim))
