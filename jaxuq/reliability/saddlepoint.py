"""The tail of the largest of correlated normal variables, by the saddlepoint approximation.

This is [Wei] Paper I, Sections 5.3 and 5.4, with K″ in Eq. 35 where K′ is printed.
"""

import math
from functools import reduce

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq
from scipy.special import logsumexp, ndtr

# Gauss–Hermite nodes along the largest mode: Q_max in Eq. 25, with the value of Section 7.
_MOST_ORDER = 35
# Q_min, likewise.
_LEAST_ORDER = 5
# The tensor grid grows exponentially with the modes. Past this size, sampling takes over.
_MOST_NODES = 3_000_000
# Nodes evaluated at a time, which bounds the memory.
_BLOCK = 8192
# Brackets the saddlepoint s*, the root of K′(s) = 0 (Eq. 32).
_LARGEST_TILT = 1e3


def saddlepoint(index: Float[np.ndarray, " n"], modes: Float[np.ndarray, "n k"]) -> float:
    """P(Z ≥ 0) for Z = max(modes · u − index). NaN if the grid is too large or misses zero."""
    sizes = np.sum(modes**2, axis=0)
    orders = np.maximum(np.round(_MOST_ORDER * sizes / sizes[0]), _LEAST_ORDER).astype(int).tolist()
    if (count := math.prod(orders)) > _MOST_NODES:
        return np.nan
    lines, masses = zip(*map(np.polynomial.hermite_e.hermegauss, orders), strict=True)
    log_weights = reduce(np.add.outer, (np.log(mass / mass.sum()) for mass in masses)).ravel()
    z = np.empty(count)
    for start in range(0, count, _BLOCK):
        at = np.unravel_index(np.arange(start, min(start + _BLOCK, count)), orders)
        u = np.column_stack([line[indices] for line, indices in zip(lines, at, strict=True)])
        z[start : start + _BLOCK] = np.max(u @ modes.T - index, axis=1)

    def cumulants(tilt: float) -> tuple[float, float, float]:
        """K, K′ and K″."""
        generating = logsumexp(log_weights + tilt * z)
        tilted = np.exp(log_weights + tilt * z - generating)
        return generating, tilted @ z, tilted @ (z - tilted @ z) ** 2

    if not cumulants(-_LARGEST_TILT)[1] < 0 < cumulants(_LARGEST_TILT)[1]:
        return np.nan
    tilt = brentq(lambda s: cumulants(s)[1], -_LARGEST_TILT, _LARGEST_TILT, xtol=1e-10)
    generating, _, second = cumulants(tilt)
    if abs(tilt) < 1e-3:  # Lugannani and Rice's formula is 0/0 at zero, so expand it there.
        skewness = np.exp(log_weights) @ (z - cumulants(0)[1]) ** 3 / second**1.5
        return float(ndtr(-tilt * np.sqrt(second)) - skewness / (6 * np.sqrt(2 * np.pi)))
    w = np.sign(tilt) * np.sqrt(-2 * generating)
    v = tilt * np.sqrt(second)
    return float(ndtr(-w) + np.exp(generating) / np.sqrt(2 * np.pi) * (1 / v - 1 / w))
