"""The law of the largest of correlated normal variables, by the saddlepoint approximation.

With K(s) = log E exp(s Z) the cumulant generating function, the saddlepoint of a value z is the
root of K′(s) = z, called the `tilt` here. The density and the tail at z follow from K and K″ there.
K itself is a sum over a Gauss–Hermite grid.

This is [Wei] Paper I, Sections 5.3 and 5.4, with K″ in Eqs. 31 and 35 where K′ is printed.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq
from scipy.special import logsumexp, ndtr

# Gauss–Hermite nodes along the largest mode: Q_max in Eq. 25, with the value of Section 7.
_MOST_ORDER = 35
# Q_min, likewise.
_LEAST_ORDER = 5
# The tensor grid grows exponentially with the modes. Past this size, sampling takes over.
MOST_NODES = 3_000_000
# Nodes evaluated at a time, which bounds the memory.
_BLOCK = 8192
# Brackets the saddlepoint s*, the root of K′(s) = z (Eq. 32), in units of 1 / the std of Z.
_LARGEST_TILT = 1e3


class Largest(NamedTuple):
    """Z = max(modes · u − index) at the nodes of a Gauss–Hermite grid in u."""

    z: Float[np.ndarray, " nodes"]
    log_weights: Float[np.ndarray, " nodes"]

    @classmethod
    def of(
        cls, index: Float[np.ndarray, " n"], modes: Float[np.ndarray, "n k"]
    ) -> "Largest | None":
        """Evaluate Z on a grid with more nodes along larger modes. None if it is too large."""
        sizes = np.sum(modes**2, axis=0)
        wanted = np.round(_MOST_ORDER * sizes / sizes[0])
        orders = np.maximum(wanted, _LEAST_ORDER).astype(int).tolist()
        if (count := math.prod(orders)) > MOST_NODES:
            return None
        lines, masses = zip(*map(np.polynomial.hermite_e.hermegauss, orders), strict=True)
        log_weights = reduce(np.add.outer, (np.log(mass / mass.sum()) for mass in masses)).ravel()
        z = np.empty(count)
        for start in range(0, count, _BLOCK):
            at = np.unravel_index(np.arange(start, min(start + _BLOCK, count)), orders)
            u = np.column_stack([line[indices] for line, indices in zip(lines, at, strict=True)])
            z[start : start + _BLOCK] = np.max(u @ modes.T - index, axis=1)
        return cls(z, log_weights)

    def tail(self) -> float:
        """P(Z ≥ 0), by Lugannani and Rice's formula (Eqs. 33 to 35). NaN beyond the grid."""
        if np.isnan(tilt := self._saddlepoint(0.0)):
            return np.nan
        generating, _, second = self._cumulants(tilt)
        if abs(tilt) < 1e-3:  # Lugannani and Rice's formula is 0/0 at zero, so expand it there.
            third = np.exp(self.log_weights) @ (self.z - self._cumulants(0)[1]) ** 3
            skewness = third / second**1.5
            return float(ndtr(-tilt * np.sqrt(second)) - skewness / (6 * np.sqrt(2 * np.pi)))
        w = np.sign(tilt) * np.sqrt(-2 * generating)
        v = tilt * np.sqrt(second)
        return float(ndtr(-w) + np.exp(generating) / np.sqrt(2 * np.pi) * (1 / v - 1 / w))

    def density(self, at: float) -> float:
        """The density of Z, by Daniels' formula (Eq. 31). NaN beyond the grid."""
        if np.isnan(tilt := self._saddlepoint(at)):
            return np.nan
        generating, _, second = self._cumulants(tilt)
        return float(np.exp(generating - tilt * at) / np.sqrt(2 * np.pi * second))

    def _cumulants(self, tilt: float) -> tuple[float, float, float]:
        """K, K′ and K″ at `tilt`. The last two are the mean and variance of the tilted weights."""
        generating = logsumexp(self.log_weights + tilt * self.z)
        tilted = np.exp(self.log_weights + tilt * self.z - generating)
        mean = tilted @ self.z
        return generating, mean, tilted @ (self.z - mean) ** 2

    def _saddlepoint(self, at: float) -> float:
        """Solve K′(s) = `at` for s, or return NaN if the grid does not reach that value."""

        def excess(tilt: float) -> float:
            return self._cumulants(tilt)[1] - at

        if not excess(-_LARGEST_TILT) < 0 < excess(_LARGEST_TILT):
            return np.nan
        return brentq(excess, -_LARGEST_TILT, _LARGEST_TILT, xtol=1e-10)
