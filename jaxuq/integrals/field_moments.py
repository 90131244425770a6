"""Maps of a field's mean and variance, from the integrals of its scores and never cell by cell.

With the scores' mean m and covariance C over the inputs, a cell whose basis column is b has the
mean centre + m · b and the variance bᵀ C b. The modes' own means and variances are the
integrator's. Their kernels differ, so their correlations and the rest are sums over a fixed rule.
"""

from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.checks import Numbers, array_module, to_host
from jaxuq.estimate import Estimate
from jaxuq.gp.links import TINY
from jaxuq.gp.output import Output
from jaxuq.inputs.samples import WeightedSample
from jaxuq.integrals.fixed_rule import FixedRule
from jaxuq.integrals.integrator import integrator
from jaxuq.integrals.intervals import (
    MomentEstimates,
    half_width_of_log,
    tail_points,
    with_doubted_tail,
    with_intervals,
)
from jaxuq.integrals.measure import Measure, Points
from jaxuq.integrals.moments import LEAST_VARIANCE, OutputMoments
from jaxuq.integrals.spread import OnSample, Spread
from jaxuq.interval_rules import rules
from jaxuq.model.cells import chunks
from jaxuq.model.field import FieldModel, Scores
from jaxuq.model.functional import look_ahead_gain
from jaxuq.numerics.compiling import compiled, compiled_for_speed
from jaxuq.numerics.mapping import map_compiled
from jaxuq.numerics.plans import REPLICATES, replicate_error

# A rule's relative error at a cell is that of so many leading scores. All would cost a map each.
LEADING_SCORES = 16


class ScoreMoments(NamedTuple):
    """The modes' own moments, and those of all the scores by each replicate of the rule."""

    of_modes: OutputMoments
    means: Float[Numbers, "replicates c"]
    covariances: Float[Numbers, "replicates c c"]

    @property
    def mean(self) -> Float[Numbers, " c"]:
        exact = self.of_modes.mean
        return array_module(self).concatenate([exact, self.means.mean(axis=0)[len(exact) :]])

    @property
    def covariance(self) -> Float[Numbers, "c c"]:
        return with_variances(self.covariances.mean(axis=0), self.of_modes.predictor_variance)


@dataclass(frozen=True, eq=False)
class FieldIntegrator:
    """The moments of one field over one measure. Its maps are flat, and `moments` is pure JAX."""

    model: FieldModel
    measure: Measure

    @cached_property
    def of_scores(self) -> ScoreMoments:
        of_modes = to_host(integrator(self.model.modes, self.measure).moments())
        rule = FixedRule.of(self.measure)
        sums = _replicated_moments(self.model.scores, rule.x, rule.weights)
        return ScoreMoments(jax.tree.map(lambda part: part.reshape(-1), of_modes), *to_host(sums))

    def moments(self) -> OutputMoments:
        model = self.model
        scores = self.of_scores
        modes = scores.of_modes
        mean = to_host(model.linear_maps(scores.mean))
        (predictor,) = to_host(model.quadratic_maps(scores.covariance[None]))
        xp = array_module(predictor, modes)
        unexplained = xp.maximum(modes.variance - modes.predictor_variance, 0)
        parts = xp.stack([unexplained, modes.mean_variance, modes.residual_variance])
        expected, of_mean, residual = parts @ model.variance_shares
        unresolved = xp.asarray(model.unresolved_variance)
        variance = xp.maximum(predictor + expected + unresolved, LEAST_VARIANCE)
        return OutputMoments(mean, variance, of_mean, predictor, residual + unresolved)

    def estimates(self, sample: WeightedSample) -> MomentEstimates:
        """The maps with 95 % intervals at each cell, which hold the rule's error."""
        model = self.model
        moments = self.moments()
        factor = model.modes.coverage_factor
        mean_error, variance_error = self._rule_errors()
        moments = replace(moments, mean_variance=moments.mean_variance + (mean_error / factor) ** 2)
        relative = Spread(*np.divide(self._spread(sample), np.maximum(moments.variance**2, TINY)))
        log_error = np.hypot(half_width_of_log(factor, relative), variance_error)
        found = with_intervals(moments, model.modes, log_error)
        if rules().doubted_tail:
            beyond, _, weights = tail_points(self.measure.inputs)
            deviations = self._deviations(beyond[:, self.measure.order])
            (doubted,) = model.quadratic_maps(((weights * deviations.T) @ deviations)[None])
            found = with_doubted_tail(found, np.asarray(doubted))
        # The least variance only keeps a square root differentiable, and would show as 1e-200.
        varies = moments.variance > LEAST_VARIANCE
        variance = Estimate(*(varies * end for end in astuple(found.variance)))
        return MomentEstimates(_shaped(model, found.mean), _shaped(model, variance))

    def gains(self, sample: WeightedSample, x: Points) -> Float[np.ndarray, " m"]:
        """By how much a run at each point would lower the squared relative errors of both maps.

        A cell's variance errs by 2 E[(μ − μ̄) δg], to first order. The rest is left out of μ here.
        """
        model = self.model
        count = model.component_count
        basis = np.asarray(model.basis)
        weights = np.asarray(model.cell_weights)
        deviations = self._deviations(sample.x, sample.weights)[:, :count]
        covariance = (sample.weights * deviations.T) @ deviations
        variance = np.sum(covariance @ basis * basis, axis=0)
        shares = model.variance_shares * weights
        products = np.zeros((count, count, count))
        for part in chunks(len(weights)):
            products += (shares[:, None, part] * basis[None, :, part]) @ basis[:, part].T
        slopes = np.vstack([np.ones(len(deviations)), 2 * deviations.T])
        mixture = model.modes.mixture
        ahead = map_compiled(lambda mode: _ahead(mode, sample, slopes, x), mixture.outputs)
        with_sums, run_variance = mixture.average(ahead)
        of_mean = shares.sum(axis=1)[:, None] * with_sums[:, 0] ** 2
        of_variance = np.sum(products @ with_sums[:, 1:] * with_sums[:, 1:], axis=1)
        # The mean is judged against the std here, as a single output's is.
        squares = of_mean / (weights @ variance + TINY) + of_variance / (
            weights @ variance**2 + TINY
        )
        return look_ahead_gain(np.sqrt(squares.clip(0)), run_variance).sum(axis=0)

    def _deviations(self, x: Points, weights: np.ndarray | None = None) -> Float[np.ndarray, "m c"]:
        """The scores there, less their mean over the inputs, or by `weights` over the points."""
        scores = np.asarray(self.model.scores.at(x))
        return scores - (self.of_scores.mean if weights is None else weights @ scores)

    def _rule_errors(self) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, " k"]]:
        """Half of the interval that the rule alone gives the mean, and the variance's logarithm."""
        model = self.model
        of_modes, means, covariances = self.of_scores
        mean_error = replicate_error(
            means[:, model.component_count :] @ np.asarray(model.rest_basis)
        )
        exact = of_modes.predictor_variance[:LEADING_SCORES]
        leading = covariances[:, :LEADING_SCORES, :LEADING_SCORES]
        maps = np.asarray(model.quadratic_maps(with_variances(leading, exact)))
        return mean_error, replicate_error(maps) / np.maximum(maps.mean(axis=0), TINY)

    def _spread(self, sample: WeightedSample) -> Spread:
        """4 ∬ (μ − μ̄) C (μ′ − μ̄) + 2 ∬ C², as in `spread.py`, where C sums over the modes."""
        model = self.model
        mixture = model.modes.mixture
        slopes = 2 * self._deviations(sample.x, sample.weights).T
        members = map_compiled(lambda mode: _errors(mode, sample, slopes), mixture.outputs)
        means, covariances, pointwise, pulls = members
        first_order = model.quadratic_maps(mixture.total_covariance(covariances, means, means))
        flat = mixture.average(pointwise).reshape(model.component_count, -1)
        shares = model.variance_shares
        variance = np.sum(shares * (np.asarray(first_order) + 2 * flat @ flat.T @ shares), axis=0)
        leading = max(LEADING_SCORES, model.component_count)
        return Spread(variance, self._jackknife(pulls[mixture.best_members, :leading]))

    def _jackknife(self, pulls: Float[np.ndarray, "r c n"]) -> Any:
        """The sum over the runs of the square of how far each cell's variance moves without one.

        `pulls` are each mode's Kriging weights in the averages of 2 × each leading score × it.
        """
        model = self.model
        basis, rest_basis = np.asarray(model.basis), np.asarray(model.rest_basis)
        of_modes, of_rest = np.hsplit(model.left_out_errors(), [len(basis)])
        pulls = pulls[..., np.asarray(model.guide.posterior.at_target).nonzero()[0]]
        found = np.empty(basis.shape[1])
        for part in chunks(len(found)):
            leading = np.vstack([basis[:, part], rest_basis[:LEADING_SCORES, part]])
            leading = leading[: pulls.shape[1]]
            shifts = pulls[-1].T @ leading * (of_rest @ rest_basis[:, part])
            for pull, errors, row in zip(pulls, of_modes.T, basis[:, part], strict=True):
                shifts += (pull * errors).T @ (leading * row)
            found[part] = np.sum(shifts**2, axis=0)
        return found


def _shaped(model: FieldModel, maps: Estimate) -> Estimate:
    """Flat maps and their intervals as users see them."""
    return Estimate(*(model.shaped(end) for end in (maps.value, maps.low, maps.high)))


def with_variances(
    covariances: Float[Numbers, "*a c c"], exact: Float[Numbers, "*b r"]
) -> Float[Numbers, "*a c c"]:
    """The same correlations, with `exact` variances for the first r scores."""
    xp = array_module(covariances, exact)
    found = xp.diagonal(covariances, axis1=-2, axis2=-1)
    count = exact.shape[-1]
    exact = xp.broadcast_to(exact, found[..., :count].shape)
    is_known = (found[..., :count] > LEAST_VARIANCE) & (exact > LEAST_VARIANCE)
    ratios = xp.where(is_known, exact, 1) / xp.where(is_known, found[..., :count], 1)
    factors = xp.concatenate(
        [is_known * xp.sqrt(ratios), xp.ones_like(found[..., count:])], axis=-1
    )
    return covariances * factors[..., :, None] * factors[..., None, :]


@compiled_for_speed
def _replicated_moments(
    scores: Scores, x: Float[Array, "m d"], weights: Float[Array, " m"]
) -> tuple[Float[Array, "replicates c"], Float[Array, "replicates c c"]]:
    @jax.checkpoint  # A gradient redoes each replicate, since storing them all takes gigabytes.
    def of_replicate(rule: tuple[Array, Array]) -> tuple[Array, Array]:
        points, shares = rule
        values = scores.at(points)
        mean = shares @ values
        deviations = values - mean[None]
        return mean, deviations.T @ (shares[:, None] * deviations)

    by_replicate = x.reshape(REPLICATES, -1, x.shape[1]), weights.reshape(REPLICATES, -1)
    return jax.lax.map(of_replicate, (by_replicate[0], REPLICATES * by_replicate[1]))


@compiled
def _errors(
    mode: Output, sample: WeightedSample, slopes: Float[Array, "c m"]
) -> tuple[Float[Array, " c"], Float[Array, "c c"], Float[Array, "s s"], Float[Array, "c n"]]:
    """Of E[slope × mode] for each row, the mean and the covariance; the mode's error about its
    mean; and the Kriging weights of those averages."""
    on_sample = OnSample.of(mode, sample)
    posterior = mode.posterior
    weighted = slopes * sample.weights[None]
    features = weighted @ on_sample.features
    left = weighted @ on_sample.correlation @ weighted.T - posterior.explained(features, features)
    unit = mode.y.scale**2 * posterior.widened_variance
    means = mode.y.scale * features @ posterior.weights
    return means, unit * left, unit * on_sample.centred(), posterior.run_weights(features)


@compiled
def _ahead(
    mode: Output, sample: WeightedSample, slopes: Float[Array, "c m"], x: Float[Array, "q d"]
) -> tuple[Float[Array, "c q"], Float[Array, " q"]]:
    """The covariance of E[slope × mode] with a run at each point, and that run's variance."""
    posterior = mode.posterior
    at_sample, at_runs = (mode.x.standardise(points) for points in (sample.x, x))
    weighted = slopes * sample.weights[None]
    features = posterior.features(at_runs)
    left = weighted @ posterior.correlation(at_sample, at_runs)
    left -= posterior.explained(weighted @ posterior.features(at_sample), features)
    variance = jnp.maximum(1 - posterior.explained_diagonal(features), 0) + posterior.jitter
    unit = mode.y.scale**2 * posterior.widened_variance
    return unit * left, unit * variance
