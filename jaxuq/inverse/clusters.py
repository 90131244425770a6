"""Gaussian mixtures that are fitted to weighted points, and the proposals that they make.

A curved ridge or several modes take several components. They are found by halving the points again
and again, keeping the halvings that pay for themselves, and refining those by EM (Dempster, Laird
and Rubin 1977). Nothing in the fit is random.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse.csgraph import connected_components
from scipy.special import gammaincinv, gammaln, ndtri

from jaxuq.numerics.plans import effective_count

Points = Float[np.ndarray, "n d"]
Weights = Float[np.ndarray, " n"]
# Of a proposal's Student's t. Its tails bound the importance weights, and in ten dimensions it
# still keeps three quarters of the efficiency on a normal target.
_FREEDOM = 6
# A component needs so many points for each dimension and one more, or its covariance is too noisy.
_POINTS_PER_DIMENSION = 6
# Where a cluster may be cut, in its standard deviations. Off the centre, a cut finds a minor mode.
_CUTS = np.array([-1.0, 0.0, 1.0])
# Added to a covariance as a share of its trace, so that repeated points leave it definite.
_RIDGE = 1e-13
# Steps of EM after the halving. They only soften its straight cuts, which takes few.
_REFINEMENTS = 3
# Two components are of one mode if they share this many points between them.
_LEAST_SHARED = 0.25


class Clusters(NamedTuple):
    """A Gaussian mixture. `roots` are the Cholesky factors of its components' covariances."""

    shares: Float[np.ndarray, " c"]
    means: Float[np.ndarray, "c d"]
    roots: Float[np.ndarray, "c d d"]

    @classmethod
    def fit(cls, points: Points, weights: Weights, halvings: int) -> "Clusters":
        """With up to 2 ** `halvings` components. The `weights` sum to one."""
        rows = np.flatnonzero(weights > 0)
        leaves, _ = _best_leaves(points, weights, rows, halvings)
        memberships = np.zeros((len(leaves), len(points)))
        for membership, leaf in zip(memberships, leaves, strict=True):
            membership[leaf] = 1
        clusters = cls.of_members(points, memberships * weights)
        return clusters.refined(points, weights, _REFINEMENTS * (len(leaves) > 1))

    @classmethod
    def of_draws(cls, draws: Points, halvings: int) -> "Clusters":
        """The same for equally weighted points, of which some repeat."""
        distinct, counts = np.unique(draws, axis=0, return_counts=True)
        return cls.fit(distinct, counts / len(draws), halvings)

    @classmethod
    def of_members(cls, points: Points, masses: Float[np.ndarray, "c n"]) -> "Clusters":
        """A component with the mean and the covariance of each row of weights."""
        shares = masses.sum(axis=1)
        means = masses @ points / shares[:, None]
        offsets = points - means[:, None]
        squares = (masses[:, :, None] * offsets).transpose(0, 2, 1) @ offsets
        return cls(shares / shares.sum(), means, _roots(squares / shares[:, None, None]))

    def refined(self, points: Points, weights: Weights, steps: int) -> "Clusters":
        """After so many steps of EM. A component that is left with too few points is dropped."""
        clusters = self
        for _ in range(steps):
            masses = clusters.memberships(points) * weights
            is_kept = effective_count(masses) >= points.shape[1] + 2
            if not is_kept.any():
                break
            clusters = Clusters.of_members(points, masses[is_kept])
        return clusters

    def joined(self, other: "Clusters", share: float) -> "Clusters":
        """With the components of `other` too, which get this `share` between them."""
        return Clusters(
            np.append((1 - share) * self.shares, share * other.shares),
            np.vstack([self.means, other.means]),
            np.vstack([self.roots, other.roots]),
        )

    def log_density(self, points: Points) -> Weights:
        return _log_sum(self._log_terms(points))

    def memberships(self, points: Points) -> Float[np.ndarray, "c n"]:
        """The probability that each point is from each component."""
        terms = self._log_terms(points)
        return np.exp(terms - _log_sum(terms))

    def mode_of_components(self, points: Points) -> Int[np.ndarray, " c"]:
        """Number the modes: the chains of components that overlap among these draws."""
        memberships = self.memberships(points)
        return connected_components(memberships @ memberships.T > _LEAST_SHARED)[1]

    def propose(self, cube: Float[np.ndarray, "n d+2"]) -> Points:
        """Map uniform points to the mixture of Student's t's that have these centres and scales."""
        chosen = np.searchsorted(np.cumsum(self.shares)[:-1], cube[:, 0])
        stretch = np.sqrt(_FREEDOM / 2 / gammaincinv(_FREEDOM / 2, cube[:, 1]))
        offsets = stretch[:, None] * ndtri(cube[:, 2:])
        points = np.empty(offsets.shape)
        for index, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            is_own = chosen == index
            points[is_own] = mean + offsets[is_own] @ root.T
        return points

    def log_proposal(self, points: Points) -> Weights:
        """The log density of what `propose` draws."""
        dim = points.shape[1]
        power = (_FREEDOM + dim) / 2
        constant = gammaln(power) - gammaln(_FREEDOM / 2) - dim / 2 * np.log(_FREEDOM * np.pi)
        falls = power * np.log1p(self._squared_distances(points) / _FREEDOM)
        return constant + _log_sum(self._log_heights()[:, None] - falls)

    def _log_terms(self, points: Points) -> Float[np.ndarray, "c n"]:
        constant = points.shape[1] * np.log(2 * np.pi)
        return self._log_heights()[:, None] - (self._squared_distances(points) + constant) / 2

    def _log_heights(self) -> Float[np.ndarray, " c"]:
        return np.log(self.shares) - _log_volumes(self.roots)

    def _squared_distances(self, points: Points) -> Float[np.ndarray, "c n"]:
        """Mahalanobis's, one component at a time, which keeps the memory to that of the points."""
        distances = np.empty((len(self.shares), len(points)))
        for row, mean, inverse in zip(
            distances, self.means, np.linalg.inv(self.roots), strict=True
        ):
            white = inverse @ (points - mean).T
            row[:] = np.einsum("dn,dn->n", white, white)
        return distances


def _best_leaves(
    points: Points, weights: Weights, rows: Int[np.ndarray, " m"], halvings: int
) -> tuple[list[Int[np.ndarray, " _"]], float]:
    """The best clusters of these `rows`, with their mean log density less Akaike's penalty.

    A halving that gains nothing may lead to others that do, so all are tried before any is judged.
    """
    own = points[rows]
    masses = weights[rows]
    share = masses.sum()
    whole = Clusters.of_members(own, masses[None])
    dim = points.shape[1]
    # Twice the usual penalty, since resampled points repeat and so are fewer than they seem.
    penalty = (dim + 1) * (dim + 2) / effective_count(masses)
    score = share * (np.log(share) - _log_volumes(whole.roots)[0] - penalty)
    is_first = _best_cut(own - whole.means, masses / share, whole.roots[0]) if halvings else None
    if is_first is None:
        return [rows], score
    first, first_score = _best_leaves(points, weights, rows[is_first], halvings - 1)
    second, second_score = _best_leaves(points, weights, rows[~is_first], halvings - 1)
    if first_score + second_score > score:
        return first + second, first_score + second_score
    return [rows], score


def _best_cut(
    offsets: Points, weights: Weights, root: Float[np.ndarray, "d d"]
) -> Bool[np.ndarray, " n"] | None:
    """One side of the plane that two normals fit best, across an axis or a principal axis.

    None if no cut leaves enough points on both sides.
    """
    count, dim = offsets.shape
    least = _POINTS_PER_DIMENSION * (dim + 1)
    if count < 2 * least:
        return None
    directions = np.vstack([np.eye(dim), np.linalg.svd(root)[0].T])
    along = directions @ offsets.T / np.linalg.norm(directions @ root, axis=1, keepdims=True)
    is_first = (along[:, None] < _CUTS[:, None]).reshape(-1, count)
    sides = np.array([is_first, ~is_first]) * weights
    is_allowed = np.all(effective_count(sides) >= least, axis=0)
    if not is_allowed.any():
        return None
    sides = sides[:, is_allowed]
    shares = sides.sum(axis=-1)
    # In whitened units a thin ridge keeps its digits when the squared mean is taken off.
    white = offsets @ np.linalg.inv(root).T
    means = sides @ white / shares[..., None]
    products = (white[:, :, None] * white[:, None]).reshape(count, -1)
    squares = (sides @ products / shares[..., None]).reshape(*shares.shape, dim, dim)
    log_determinants = np.linalg.slogdet(squares - means[..., None] * means[..., None, :])[1]
    scores = np.sum(shares * (np.log(shares) - log_determinants / 2), axis=0)
    return is_first[is_allowed][scores.argmax()]


def _roots(covariances: Float[np.ndarray, "c d d"]) -> Float[np.ndarray, "c d d"]:
    ridges = _RIDGE * (np.trace(covariances, axis1=1, axis2=2) + _RIDGE)
    return np.linalg.cholesky(covariances + ridges[:, None, None] * np.eye(covariances.shape[1]))


def _log_volumes(roots: Float[np.ndarray, "c d d"]) -> Float[np.ndarray, " c"]:
    return np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)


def _log_sum(terms: Float[np.ndarray, "c n"]) -> Weights:
    """SciPy's `logsumexp` takes several times as long on arrays of this size."""
    largest = terms.max(axis=0)
    return largest + np.log(np.exp(terms - largest).sum(axis=0))
