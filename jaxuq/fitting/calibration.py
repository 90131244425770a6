"""Calibration: the candidates of one process become one widened posterior, or a mixture.

One fitted posterior is too sure of itself, since its kernel and trend may be the wrong ones. So
several are fitted, widened to match their errors on runs left out, and weighted by those errors.
The method "ensemble" keeps their mixture, and "auto" only the best of them.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxuq.fitting.candidates import MANY_INPUTS, Candidate
from jaxuq.fitting.latent import LatentFit, Subdomain, WeightedMembers
from jaxuq.fitting.trends.polynomials import evaluate
from jaxuq.fitting.trends.sparse import final_prediction_error
from jaxuq.fitting.unseen import with_unseen_terms
from jaxuq.gp.output import Output, Scaling
from jaxuq.inputs.samples import WeightedSample
from jaxuq.interval_rules import rules
from jaxuq.model.blind_spots import BlindSpots
from jaxuq.model.host import predict_members
from jaxuq.model.left_out import leave_levels_out
from jaxuq.numerics.packing import Packed

# A candidate's weight is w ∝ RMSE⁻⁴. A higher power would pick one winner, and a lower one would
# keep poor fits.
_WEIGHT_POWER = 4.0
# A candidate of less weight is dropped, since it would cost as much as the best.
_LEAST_WEIGHT = 0.02
# A squared error below this, of a standardised output, is that of the arithmetic.
_ROUND_OFF = 1e-12
# A term counts as lying past the sample if that misses this much of its unit mean square. Less may
# be sampling error.
_LEAST_UNSEEN = 0.25


class Comparison(NamedTuple):
    """The candidates that have weight, the best first, in standardised units.

    Attributes:
        members: each widened by its own cross-validation.
        means: of each, where they are compared; at runs, their errors.
        variances: of each, once widened, averaged over those points.
        masses: the points' weights.
    """

    members: list[Output]
    weights: Float[np.ndarray, " members"]
    means: Float[np.ndarray, "members m"]
    variances: Float[np.ndarray, " members"]
    masses: Float[np.ndarray, " m"]

    @classmethod
    def of(
        cls, candidates: Sequence[Candidate], sample: WeightedSample | None, blind_spots: BlindSpots
    ) -> "Comparison":
        """Over the inputs if there is a `sample` of them, and else at the runs, left out."""
        is_value = np.asarray(candidates[0].task.runs.is_value)
        if sample is None:
            masses = is_value[is_value] / is_value.sum()
            at_runs = [each.left_out_by_level[:, is_value] for each in candidates]
            means, variances = np.stack(at_runs, 1)
        else:
            masses = np.asarray(sample.weights)
            means, variances = _at_points(candidates, np.asarray(sample.x))
        averages = variances @ masses
        checks = map(partial(_cross_validate, sample, blind_spots), candidates, averages)
        scores, factors = np.transpose(list(checks))
        weights = np.exp(_WEIGHT_POWER * (scores - scores.max()))
        order = np.argsort(-weights, kind="stable")
        kept = order[weights[order] >= _LEAST_WEIGHT * weights.sum()]
        members = [candidates[i].best.output.widened(factors[i]) for i in kept]
        shares = weights[kept] / weights[kept].sum()
        return cls(members, shares, means[kept], (factors * averages)[kept], masses)

    def ensemble(self) -> WeightedMembers:
        """Their mixture."""
        return self.members, self.weights

    def best_alone(self) -> WeightedMembers:
        """The best, widened to the squared error that the mixture expects of its mean.

        That error is Σⱼ wⱼ E[Cⱼ(X, X) + (μⱼ(X) − μ₀(X))²], by the law of total variance.
        """
        disagreement = (self.means - self.means[0]) ** 2 @ self.masses
        expected = self.weights @ (self.variances + disagreement)
        factor = np.nan_to_num(expected / self.variances[0], nan=1.0)
        widening = max(factor, 1.0) if rules().disagreement else 1.0
        return [self.members[0].widened(widening)], np.ones(1)


def calibrated_members(
    combine: Callable[[Comparison], WeightedMembers],
    sample: WeightedSample | None,
    seed: int,
    process: LatentFit,
    subdomain: Subdomain | None,
) -> WeightedMembers:
    """Compare a process's candidates over the `sample`'s points in `subdomain`, and combine."""
    if sample is not None and subdomain is not None:
        weights = sample.weights * subdomain(np.asarray(sample.x))
        sample = sample._replace(weights=weights / weights.sum()) if weights.any() else None
    members = combine(Comparison.of(process.candidates, sample, process.models.blind_spots))
    return with_unseen_terms(members, process, sample, seed)


def _at_points(
    candidates: Sequence[Candidate], x: Float[np.ndarray, "m d"]
) -> Float[np.ndarray, "2 candidates m"]:
    """The standardised means and variances."""
    one: Any = np.ones(())
    unit = Scaling(0 * one, one)
    return predict_members([Packed.of(replace(c.best.output, y=unit)) for c in candidates], x)


def _past_the_sample(output: Output, sample: WeightedSample) -> float:
    """The error of orthonormal terms of high degree, whose weight lies beyond any sample."""
    posterior = output.posterior
    trend = posterior.trend
    terms = evaluate(trend.recurrence, trend.powers, np.asarray(output.x.standardise(sample.x)))
    unseen = 1 - terms**2 @ sample.weights
    coefficient_variance = np.sum(posterior.trend_factor[:, posterior.size :] ** 2, axis=0)
    coefficient_variance *= posterior.variance * posterior.levels.gains(trend.level) ** 2
    return np.sum(coefficient_variance * unseen, where=trend.active & (unseen > _LEAST_UNSEEN))


def _cross_validate(
    sample: WeightedSample | None, blind_spots: BlindSpots, candidate: Candidate, variance: float
) -> tuple[float, float]:
    """Minus the log of the calibrated error, and by how much the variances must grow.

    They grow by the mean of error² / variance over the runs left out (Dubrule 1983), which is the
    cross-validation estimate of the process variance (Bachoc 2013). `variance` is the posterior's
    average. It is over the inputs if they are known: a polynomial can be good at every run and wild
    in the tails.
    """
    posterior = candidate.best.output.posterior
    errors, variances = candidate.left_out[:, posterior.runs.is_value]
    excess = np.mean(errors**2 / variances) + 1e-30
    expected = variance
    if sample is not None:  # That of a run left out has the noise already.
        expected += float(posterior.variance * posterior.mean_noise)
    if sample is not None and candidate.selection_bias > 1:
        expected += _past_the_sample(candidate.best.output, sample)
    if np.isfinite(blind_spots.levels).any():
        for misses, variances in leave_levels_out(posterior, blind_spots).values():
            excess = max(excess, np.mean((misses**2 - _ROUND_OFF) / variances))
    # The bias is measured on the polynomial alone, and the kernel makes up for part of it.
    score = -np.log(expected * excess * np.sqrt(candidate.selection_bias)) / 2
    runs = candidate.task.runs
    if runs.t.shape[1] >= MANY_INPUTS:  # The length scales have seen the runs that are left out.
        score -= np.log1p(candidate.free_count / np.sum(runs.real))
    widening = max(excess, 1.0) if rules().cross_validation else 1.0
    widening *= candidate.widening * _bias_of_categories(candidate)
    return np.nan_to_num(score, nan=-1e300), widening


def _bias_of_categories(candidate: Candidate) -> float:
    """Akaike's final prediction error, for the places that the runs gave to the categories."""
    categories = candidate.task.space.categories
    if categories is None or not rules().selection_bias:
        return 1.0
    count = int(np.sum(candidate.task.runs.real))
    return final_prediction_error(count, min(int(np.sum(categories.is_seen)), count // 2))
