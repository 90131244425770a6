"""Positive cubature rules for a standard normal vector, used for groups of correlated inputs.

Up to four dimensions a rule is a Gauss–Hermite grid without its lightest nodes. Beyond that a grid
is too large, and Sobol points are reweighted to integrate low polynomials exactly.
"""

import functools
import itertools
import math

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from jaxuq.numerics.plans import sobol_points

# The most in a rule. A power of two, as Sobol points want; it trades accuracy against time.
NODES = 4096
Cubature = tuple[Float[np.ndarray, "nodes dim"], Float[np.ndarray, " nodes"]]
# The highest Gauss–Hermite orders whose grids lose under 1e-10 of their weight when pruned.
_TENSOR_ORDERS = {1: 300, 2: 160, 3: 19, 4: 8}


@functools.cache
def normal_cubature(dim: int) -> Cubature:
    """A rule for E f(U), with U standard normal: at most `NODES` nodes, and their weights."""
    nodes, weights = _pruned_grid(dim) if dim in _TENSOR_ORDERS else _reweighted_sobol(dim)
    return nodes, weights / weights.sum()


def _pruned_grid(dim: int) -> Cubature:
    """The heaviest nodes of a Gauss–Hermite grid."""
    line, masses = np.polynomial.hermite_e.hermegauss(_TENSOR_ORDERS[dim])
    index = np.indices((len(line),) * dim).reshape(dim, -1).T
    weights = np.sort(masses[index], axis=1).prod(axis=1)
    # Equal weights stay or go together, which keeps the rule symmetric.
    cutoff = np.sort(weights)[-NODES - 1] * (1 + 1e-9) if len(weights) > NODES else 0
    return line[index[weights > cutoff]], weights[weights > cutoff]


def _reweighted_sobol(dim: int) -> Cubature:
    """Mirrored Sobol points, reweighted to be exact for polynomials of as high a degree as fits.

    Unlike a sparse grid it has positive weights, so no variance can come out negative.
    """
    spread = np.sqrt(1 + 2 / dim)
    half = spread * ndtri(sobol_points(NODES // 2, dim, np.random.default_rng(0)))
    weights = np.exp(-np.sum(half**2, axis=1) * (1 - spread**-2) / 2)
    basis = _even_hermite(half, most=len(half) // 2)
    target = np.eye(basis.shape[1])[0]
    weights /= weights.sum()
    # Newton's method for the nearest weights in relative entropy. SciPy's minimisers judge a step
    # by the objective, whose round-off can stop them with errors of 1e-10 in the moments.
    for _ in range(50):
        step = np.linalg.solve((basis.T * weights) @ basis, target - weights @ basis)
        change = basis @ step
        weights *= np.exp(change / max(1, np.abs(change).max() / 4))
        if np.abs(step).max() < 1e-13:
            break
    return np.vstack([half, -half]), np.tile(weights, 2)


def _even_hermite(points: Float[np.ndarray, "n dim"], most: int) -> Float[np.ndarray, "n terms"]:
    """Orthonormal Hermite products of even total degree: whole degrees, up to `most` terms."""
    dim = points.shape[1]
    top = 6
    table = np.polynomial.hermite_e.hermevander(points, top)
    table /= np.sqrt([math.factorial(k) for k in range(top + 1)])
    columns: list[np.ndarray] = []
    for degree in range(0, top + 1, 2):
        if len(columns) + math.comb(dim + degree - 1, degree) > most:
            break
        for factors in itertools.combinations_with_replacement(range(dim), degree):
            powers = np.bincount(np.array(factors, dtype=int), minlength=dim)
            columns.append(table[:, np.arange(dim), powers].prod(axis=1))
    return np.stack(columns, axis=1)
