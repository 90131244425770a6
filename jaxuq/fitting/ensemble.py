"""Calibration: several candidates become one widened posterior, or an average.

One fitted posterior is too sure of itself, since its kernel and trend may be the wrong ones. So
several are fitted, calibrated on runs left out, and weighted by their error.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxuq.fitting.search import SearchResult, Task
from jaxuq.fitting.trends.polynomials import evaluate
from jaxuq.gp.output import Output, Scaling
from jaxuq.inputs.samples import WeightedSample
from jaxuq.model.blind_spots import BlindSpots
from jaxuq.model.host import predict_members
from jaxuq.model.left_out import leave_levels_out
from jaxuq.numerics.packing import Packed

# From this many inputs on, candidates with one length scale for all take part.
MANY_INPUTS = 12
# In nats, what it takes to state a hyperparameter: the runs about halve its prior's spread.
HYPERPARAMETER_COST = 0.7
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
# With so many rows, and so many for each hyperparameter, the likelihood has one clear optimum.
_MANY_RUNS = 400
_RUNS_PER_HYPERPARAMETER = 30
WeightedMembers = tuple[list[Output], Float[np.ndarray, " members"]]


class Candidate(NamedTuple):
    """One kernel and trend, fitted. `optimism` is that of `Selection`."""

    task: Task
    best: SearchResult
    optimism: float
    model_index: int

    @property
    def left_out(self) -> Float[np.ndarray, "2 n"]:
        """As in `SearchResult`."""
        return np.asarray(self.best.left_out)

    @property
    def free_count(self) -> int:
        return int(self.task.space.in_use().sum())

    @property
    def is_settled(self) -> bool:
        """Whether its runs are so many that a second start would find nothing new."""
        rows = int(np.sum(self.task.runs.real))
        return rows >= max(_MANY_RUNS, _RUNS_PER_HYPERPARAMETER * self.free_count)

    def cost(self) -> float:
        """In nats, to state the hyperparameters and then the runs."""
        return float(self.best.at.value) + HYPERPARAMETER_COST * self.free_count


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
        cls, candidates: Sequence[Candidate], sample: WeightedSample | None, coverage: BlindSpots
    ) -> "Comparison":
        """Over the inputs if there is a `sample` of them, and else at the runs, left out."""
        is_value = np.asarray(candidates[0].task.runs.is_value)
        if sample is None:
            masses = is_value[is_value] / is_value.sum()
            means, variances = np.stack([_at_runs(each)[:, is_value] for each in candidates], 1)
        else:
            masses = np.asarray(sample.weights)
            means, variances = _at_points(candidates, np.asarray(sample.x))
        averages = variances @ masses
        checks = map(partial(_cross_validate, sample, coverage), candidates, averages)
        scores, factors = np.transpose(list(checks))
        weights = np.exp(_WEIGHT_POWER * (scores - scores.max()))
        order = np.argsort(-weights, kind="stable")
        kept = order[weights[order] >= _LEAST_WEIGHT * weights.sum()]
        members = [candidates[i].best.output.widened(factors[i]) for i in kept]
        shares = weights[kept] / weights[kept].sum()
        return cls(members, shares, means[kept], (factors * averages)[kept], masses)

    def ensemble(self) -> WeightedMembers:
        return self.members, self.weights

    def best_alone(self) -> WeightedMembers:
        """Widened to the squared error that the ensemble expects of its mean."""
        disagreement = (self.means - self.means[0]) ** 2 @ self.masses
        expected = self.weights @ (self.variances + disagreement)
        factor = np.nan_to_num(expected / self.variances[0], nan=1.0)
        return [self.members[0].widened(max(factor, 1.0))], np.ones(1)


def _at_runs(candidate: Candidate) -> Float[np.ndarray, "2 n"]:
    """Each run's error when it is left out, and its variance."""
    posterior = candidate.best.output.posterior
    if posterior.runs.level is None:
        return candidate.left_out
    weights = posterior.levels.weight[posterior.runs.level]  # Each candidate has its own.
    return candidate.left_out / np.stack([weights, weights**2])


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
    sample: WeightedSample | None, coverage: BlindSpots, candidate: Candidate, variance: float
) -> tuple[float, float]:
    """Minus the log of the calibrated error, and by how much the variances must grow.

    `variance` is the posterior's average. It is over the inputs if they are known: a polynomial can
    be good at every run and wild in the tails.
    """
    posterior = candidate.best.output.posterior
    errors, variances = candidate.left_out[:, posterior.runs.is_value]
    excess = np.mean(errors**2 / variances) + 1e-30
    expected = variance
    if sample is not None:  # That of a run left out has the noise already.
        expected += float(posterior.variance * posterior.mean_noise)
    if sample is not None and candidate.optimism > 1:
        expected += _past_the_sample(candidate.best.output, sample)
    if np.isfinite(coverage.levels).any():
        for misses, variances in leave_levels_out(posterior, coverage).values():
            excess = max(excess, np.mean((misses**2 - _ROUND_OFF) / variances))
    # Optimism is measured on the polynomial alone, and the kernel makes up for part of it.
    score = -np.log(expected * excess * np.sqrt(candidate.optimism)) / 2
    runs = candidate.task.runs
    if runs.t.shape[1] >= MANY_INPUTS:  # The length scales have seen the runs that are left out.
        score -= np.log1p(candidate.free_count / np.sum(runs.real))
    return np.nan_to_num(score, nan=-1e300), candidate.optimism * max(excess, 1.0)
