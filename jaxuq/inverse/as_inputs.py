"""The posterior as `Inputs`: a smooth distribution for each input, and a Gaussian copula.

A marginal is a mixture of normals in the score of its prior. So it keeps the prior's bounds, can
have several peaks, and is exact where the prior and the posterior are both normal. The copula holds
any dependence that is linear in the marginals' own scores, and `copula_loss` measures the rest.
"""

from itertools import combinations

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float
from scipy.special import ndtri

from jaxuq.checks import Numbers
from jaxuq.distributions.atoms import Discrete, nearest_level
from jaxuq.distributions.columns import from_scores, log_densities, to_scores
from jaxuq.distributions.families import from_pdf, mixture, normal
from jaxuq.distributions.parameters import as_parameter
from jaxuq.inputs.joint import Inputs
from jaxuq.inverse.clusters import Clusters, Weights
from jaxuq.inverse.density import Priors
from jaxuq.inverse.findings import changes_from_prior, marginal_scores
from jaxuq.inverse.weighted import HALVINGS, PosteriorSample
from jaxuq.numerics.plans import resample

# A marginal is fitted to so many evenly spaced quantiles, which keep all but 0.03 % of a variance.
_QUANTILES = 4000
# Of a marginal: enough for a few peaks, or for a skewed one.
_MOST_COMPONENTS = 6
# EM parts overlapping components slowly, and in one dimension a step costs little.
_EM_STEPS = 100
# In nats a draw, what one more component must gain. Sampling error alone gains less.
_LEAST_GAIN = 0.002
# In standard deviations: where a tabulated marginal ends, at a probability of 1e-12.
_REACH = 7.0
# No quantile of a prior is asked for past this score, where its probability underflows.
_LARGEST_SCORE = 37.0
# An input whose CDF changes by less keeps its prior, and one whose correlations are all less is
# independent. Both are about three sampling errors of the first sample.
_SAME_CDF = 0.015
_NO_CORRELATION = 0.025
# The draws that the copula is judged on.
_JUDGED_DRAWS = 4096


def posterior_inputs(priors: Priors, sample: PosteriorSample) -> Inputs:
    """With the names, the order and the constants of the priors."""
    inputs = priors.inputs
    laws = dict(zip(inputs.names, inputs.distributions, strict=True))
    weights = sample.weights
    columns = priors.free, marginal_scores(priors, sample).T, changes_from_prior(priors, sample)
    for column, scores, change in zip(*columns, strict=True):
        prior = inputs.distributions[column]
        if isinstance(prior, Discrete):
            laws[inputs.names[column]] = _reweighted(prior, sample.values[:, column], weights)
        elif change >= _SAME_CDF:
            laws[inputs.names[column]] = _in_own_units(prior, _normal_mixture(scores, weights))
    correlation = _correlation(priors, _own_scores(priors, sample), weights)
    names = [inputs.names[column] for column in priors.free]
    pairs = {
        (names[i], names[j]): correlation[i, j]
        for i, j in combinations(range(len(names)), 2)
        if correlation[i, j]
    }
    return Inputs(laws, copula_correlation=pairs or None)


def copula_loss(priors: Priors, sample: PosteriorSample, rng: np.random.Generator) -> float:
    """In nats, how much better a mixture fits the dependence than the copula does.

    It estimates the Kullback–Leibler divergence. The mixture is judged on draws that it has not
    seen.
    """
    scores = _own_scores(priors, sample)
    root = np.linalg.cholesky(_correlation(priors, scores, sample.weights))
    copula = Clusters(np.ones(1), np.zeros((1, len(root))), root[None])
    rows, counts = np.unique(resample(sample.weights, _JUDGED_DRAWS, rng), return_counts=True)
    fitted, judged = np.array_split(rng.permutation(len(rows)), 2)
    if not len(judged):
        return np.inf
    clusters = Clusters.fit(scores[rows[fitted]], counts[fitted] / counts[fitted].sum(), HALVINGS)
    gains = clusters.log_density(scores[rows[judged]]) - copula.log_density(scores[rows[judged]])
    return float(np.average(gains, weights=counts[judged]))


def _own_scores(priors: Priors, sample: PosteriorSample) -> Float[np.ndarray, "n free"]:
    """Each input's normal score under its posterior, from its weighted rank."""
    weights = sample.weights
    scores = marginal_scores(priors, sample).copy()
    least = weights.max() * np.finfo(float).eps
    for column in scores.T:
        order = np.argsort(column)
        below = np.cumsum(weights[order]) - weights[order] / 2
        column[order] = ndtri(below.clip(least, 1 - np.finfo(float).eps))
    return scores


def _correlation(
    priors: Priors, scores: Float[np.ndarray, "n free"], weights: Weights
) -> Float[np.ndarray, "free free"]:
    """That of the copula, which cannot link a discrete input."""
    _, _, (root,) = Clusters.of_members(scores, weights[None])
    root = root / np.linalg.norm(root, axis=1, keepdims=True)
    identity = np.eye(len(root))
    is_continuous = ~priors.inputs.is_discrete[list(priors.free)]
    links = root @ root.T * np.outer(is_continuous, is_continuous) * (1 - identity)
    is_linked = np.abs(links).max(axis=1) >= _NO_CORRELATION
    return identity + links * np.outer(is_linked, is_linked)


def _reweighted(prior: Discrete, values: Weights, weights: Weights) -> Discrete:
    levels = np.asarray(prior.values)
    shares = np.bincount(nearest_level(levels, values), weights, len(levels))
    return Discrete(prior.values, as_parameter(shares), prior.labels)


def _normal_mixture(scores: Weights, weights: Weights) -> Clusters:
    """The fewest components that fit about as well as any number does."""
    order = np.argsort(scores)
    levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    below = np.cumsum(weights[order]) - weights[order] / 2
    points = np.interp(levels, below, scores[order])[:, None]
    even = np.full(_QUANTILES, 1 / _QUANTILES)
    # Halving finds peaks that stand apart, however small. Equal parts suit those that overlap.
    starts = [Clusters.fit(points, even, halvings=3)]
    for count in range(1, _MOST_COMPONENTS + 1):
        is_member = np.floor(levels * count) == np.arange(count)[:, None]
        starts.append(Clusters.of_members(points, is_member * even))
    fits = [start.refined(points, even, _EM_STEPS * (len(start.shares) > 1)) for start in starts]
    return max(fits, key=lambda fit: even @ fit.log_density(points) - _LEAST_GAIN * len(fit.shares))


def _in_own_units(prior: dist.Distribution, of_scores: Clusters) -> dist.Distribution:
    """The distribution of an input whose score under `prior` has the mixture `of_scores`."""
    means = of_scores.means[:, 0]
    stds = of_scores.roots[:, 0, 0]
    if type(prior) is dist.Normal:
        pairs = zip(float(prior.loc) + float(prior.scale) * means, stds, strict=True)
        parts = [normal(mean, float(prior.scale) * std) for mean, std in pairs]
        return parts[0] if len(parts) == 1 else mixture(parts, of_scores.shares.tolist())
    ends = np.array([[np.min(means - _REACH * stds)], [np.max(means + _REACH * stds)]])
    low, high = from_scores([prior], ends.clip(-_LARGEST_SCORE, _LARGEST_SCORE))[:, 0]

    def pdf(x: Numbers) -> Weights:
        column = np.asarray(x)[:, None]
        scores = to_scores([prior], column)
        log_ratio = of_scores.log_density(scores) + scores[:, 0] ** 2 / 2
        return np.exp(log_densities([prior], column)[:, 0] + log_ratio)

    return from_pdf(pdf, low, high)
