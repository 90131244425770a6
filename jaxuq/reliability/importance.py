"""Importance sampling in standard normal space, from mixtures of isotropic normals."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.cluster.vq import kmeans2, vq
from scipy.special import ndtri

from jaxuq.numerics.plans import replicated_sobol

# Standard deviations of the components at the origin, from the inputs' own to one that reaches
# failures as rare as β = 6.
_SCALES = np.array([1.0, 1.6, 2.4, 3.2])
# Numbers of k-means centres, tried in turn until unit normals at them cover the points.
_CLUSTERS = (1, 2, 4, 8, 16, 32)
# The weight of the components at the origin. It bounds the importance weights, and costs that
# fraction of the points.
_BROAD_WEIGHT = 0.2
# Limit states leave the points no spread in a few directions. Only if they are closer than that
# explains, as where many inputs must all be small, are the normals narrower than the inputs' own.
_NARROW_DIRECTIONS = 4
# The centres only aim a sample, so k-means need not converge.
_LLOYD_STEPS = 5


class NormalMixture(NamedTuple):
    """An importance density, whose component i is normal about `centres[i]` with `scales[i]`."""

    centres: Float[np.ndarray, "c d"]
    scales: Float[np.ndarray, " c"]
    weights: Float[np.ndarray, " c"]

    @classmethod
    def broad(cls, dim: int) -> "NormalMixture":
        """The standard normal itself and wider ones, which look in every direction."""
        return cls(np.zeros((len(_SCALES), dim)), _SCALES, np.full(len(_SCALES), 1 / len(_SCALES)))

    @classmethod
    def around(cls, u: Float[np.ndarray, "m d"], rng: np.random.Generator) -> "NormalMixture":
        """Normals at the points' clusters, beside the broad ones that bound the weights."""
        for count in _CLUSTERS:  # Spare centres would only widen the mixture where it need not be.
            centres, sizes, distances = _cluster(u, count, rng)
            if np.mean(distances**2) < u.shape[1] and distances.max() < np.sqrt(u.shape[1]) + 3:
                break
        # Weights ∝ √size give a minor failure region more points than its probability would.
        broad = cls.broad(u.shape[1])
        weights = np.sqrt(sizes)
        scale = np.sqrt(min((np.mean(distances**2) + _NARROW_DIRECTIONS) / u.shape[1], 1))
        return cls(
            np.vstack([broad.centres, centres]),
            np.append(broad.scales, np.full(len(centres), scale)),
            np.append(_BROAD_WEIGHT * broad.weights, (1 - _BROAD_WEIGHT) * weights / weights.sum()),
        )

    def draw(
        self, size: int, rng: np.random.Generator
    ) -> tuple[Float[np.ndarray, "size d"], Float[np.ndarray, " size"]]:
        """Points in replicates, and the logarithm of the normal density over this one at each."""
        dim = self.centres.shape[1]
        cube = replicated_sobol(size, dim + 1, rng)
        which = np.searchsorted(np.cumsum(self.weights)[:-1], cube[:, 0])
        u = self.centres[which] + self.scales[which, None] * ndtri(cube[:, 1:])
        square = np.sum(u**2, axis=1, keepdims=True)
        gaps = square - 2 * u @ self.centres.T + np.sum(self.centres**2, axis=1)
        logs = (
            np.log(self.weights) - dim * np.log(self.scales) + (square - gaps / self.scales**2) / 2
        )
        peak = logs.max(axis=1)
        return u, -peak - np.log(np.exp(logs - peak[:, None]).sum(axis=1))


def _cluster(
    u: Float[np.ndarray, "m d"], count: int, rng: np.random.Generator
) -> tuple[Float[np.ndarray, "c d"], Int[np.ndarray, " c"], Float[np.ndarray, " m"]]:
    """k-means: the centres, their numbers of points, and each point's distance to its own."""
    starts = u[rng.choice(len(u), count)]
    distinct = np.unique(vq(starts, starts)[0])
    with warnings.catch_warnings(action="ignore"):  # Of empty clusters, which are dropped below.
        centres, nearest = kmeans2(u, starts[distinct], _LLOYD_STEPS, minit="matrix")
    used, sizes = np.unique(nearest, return_counts=True)
    return centres[used], sizes, vq(u, centres[used])[1]
