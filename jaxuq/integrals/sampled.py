"""Moments and Sobol indices by the fixed rule, for a model that has no closed form."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.checks import Numbers, array_module
from jaxuq.integrals.fixed_rule import FixedRule, balanced, by_replicate
from jaxuq.integrals.measure import Measure
from jaxuq.model import mixture as mixtures
from jaxuq.model.host import CHUNK
from jaxuq.model.mixture import Mixture
from jaxuq.model.model import Model
from jaxuq.numerics.compiling import compiled
from jaxuq.numerics.mapping import map_chunks
from jaxuq.numerics.plans import replicate_error, resample

# For the indices, which predict at so many points once for each input, and twice more.
_SOBOL_POINTS = 2**14
# A sum is off by at least this many times its largest term,
_LARGEST_TERMS = 5.0
# once that holds this share of the variance. Smaller ones are of a peak that the rule resolves.
_LARGE_SHARE = 0.02


def moment_parts(model: Model, measure: Measure) -> tuple[Float[Array, " k"], ...]:
    """E[ȳ], V(ȳ), the predictor's variance, and the posterior variance averaged over the inputs."""
    rule = FixedRule.of(measure)
    small = FixedRule.of(measure, CHUNK)
    return _moment_parts(model.mixture, rule.x, rule.weights, small.x, small.weights)


@compiled
def _moment_parts(
    mixture: Mixture,
    x: Float[Array, "m d"],
    weights: Float[Array, " m"],
    few: Float[Array, "q d"],
    few_weights: Float[Array, " q"],
) -> tuple[Float[Array, " k"], ...]:
    """V(ȳ) needs a joint covariance, and so takes few points. Their own error adds to it."""
    # A gradient redoes each chunk, since storing them all would take gigabytes.
    at_points = map_chunks(jax.checkpoint(partial(mixtures.predict, mixture)), x, CHUNK)
    at_points = jax.tree.map(lambda leaf: leaf.reshape(len(x), -1), at_points)
    mean = weights @ at_points.mean
    residual = weights @ at_points.variance
    joint = mixtures.covariance(mixture, few, few).reshape(len(few), len(few), -1)
    mean_variance = jnp.einsum("a,b,abk->k", few_weights, few_weights, joint)
    predictor = weights @ (at_points.mean - mean[None]) ** 2
    return mean, jnp.clip(mean_variance, jnp.finfo(float).tiny, residual), predictor, residual


def partial_variances(
    model: Model, measure: Measure, groups: Sequence[tuple[int, ...]]
) -> tuple[
    Float[Numbers, "replicates k groups"],
    Float[Numbers, "replicates k groups"],
    Float[Numbers, "replicates k"],
]:
    """Var E[μ | Xₖ], E Var[μ | all but Xₖ] and Var μ, from pairs that differ in some inputs.

    With a and b independent, and c equal to a but for b's Xₖ, the first is E[(b − μ̄)(c − a)], and
    the second E[(c − a)²] / 2.
    """
    first, second = (FixedRule.of(measure, _SOBOL_POINTS, copy) for copy in (0, 1))
    xp = array_module(model, measure)

    def outputs(x: Float[Numbers, "m d"]) -> Float[Numbers, "m k"]:
        means = partial(mixtures.means, model.mixture)
        values = means(x) if xp is np else map_chunks(jax.checkpoint(means), x, CHUNK)
        return array_module(values).asarray(values).reshape(len(x), -1)

    a = outputs(first.x)
    b = outputs(second.x)
    mean = (first.weights @ a + second.weights @ b)[None] / 2
    both = balanced(np.sum(first.log_ratios + second.log_ratios, axis=1))[:, None]
    alone = []
    in_all = []
    for group in groups:
        is_swapped = np.isin(measure.order, group)
        change = outputs(xp.where(is_swapped[None], second.x, first.x)) - a
        weights = balanced(np.sum(first.log_ratios + is_swapped * second.log_ratios, axis=1))
        alone.append(by_replicate(both * (b - mean) * change))
        in_all.append(by_replicate(weights[:, None] * change**2 / 2))
    squares = first.weights[:, None] * (a - mean) ** 2 + second.weights[:, None] * (b - mean) ** 2
    xp = array_module(squares)
    return xp.stack(alone, axis=-1), xp.stack(in_all, axis=-1), by_replicate(squares / 2)


class OnRule(NamedTuple):
    """A model of one output at the points of a rule, on the host."""

    rule: FixedRule
    weights: Float[np.ndarray, " m"]
    means: Float[np.ndarray, " m"]
    stds: Float[np.ndarray, " m"]

    @classmethod
    def of(cls, model: Model, rule: FixedRule) -> "OnRule":
        mean, std = model.on_host().predict(np.asarray(rule.x))
        return cls(rule, rule.weights, mean[:, 0], std[:, 0])

    @property
    def mean(self) -> float:
        return float(self.weights @ self.means)

    @property
    def predictor_variance(self) -> float:
        return float(self.weights @ (self.means - self.mean) ** 2)

    @property
    def residual_variance(self) -> float:
        return float(self.weights @ self.stds**2)

    def rule_errors(self) -> Float[np.ndarray, " 2"]:
        """Half of the 95 % interval that the rule alone gives the mean and the variance."""
        terms = np.column_stack([self.means, (self.means - self.mean) ** 2 + self.stds**2])
        terms *= self.weights[:, None]
        # Where one point holds much of a sum, the rule has only begun to find a peak.
        largest = np.abs(terms - self.weights[:, None] * terms.sum(axis=0)).max(axis=0)
        share = largest[1] / (terms[:, 1].sum() + np.finfo(float).tiny)
        least = _LARGEST_TERMS * largest * min(share / _LARGE_SHARE, 1)
        return np.maximum(replicate_error(by_replicate(terms)), least)

    def where_unsure(self, rng: np.random.Generator) -> tuple[np.ndarray, Float[np.ndarray, "2 q"]]:
        """A few of the points, and weights by which the mean and the variance err as g does there.

        To first order δD = 2 E[(μ − μ̄) δg]. The points are drawn where those errors are large.
        """
        slopes = np.stack([np.ones_like(self.means), 2 * (self.means - self.mean)]) * self.weights
        errors = np.abs(slopes) * self.stds + np.finfo(float).tiny
        chances = np.mean(errors / errors.sum(axis=1, keepdims=True), axis=0)
        rows, counts = np.unique(resample(chances, CHUNK, rng), return_counts=True)
        return rows, slopes[:, rows] * counts / (CHUNK * chances[rows])
