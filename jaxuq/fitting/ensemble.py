"""Calibration: several candidates become one widened posterior, or an average.

One fitted posterior is too sure of itself, since its kernel and trend may be the wrong ones. So
several are fitted, calibrated on runs left out, and weighted by their error.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.fitting.search import SearchResult, Task
from jaxuq.gp.output import Output
from jaxuq.gp.posterior import Posterior
from jaxuq.inputs.samples import WeightedSample
from jaxuq.model.coverage import Coverage
from jaxuq.model.left_out import leave_levels_out
from jaxuq.numerics.compiling import compiled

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
# With so many runs, and so many for each hyperparameter, the likelihood has one clear optimum.
_MANY_RUNS = 800
_RUNS_PER_HYPERPARAMETER = 30
WeightedMembers = tuple[list[Output], Float[np.ndarray, " members"]]


class Candidate(NamedTuple):
    """One kernel and trend, fitted. `optimism` is that of `Selection`."""

    task: Task
    best: SearchResult
    optimism: float
    model_index: int

    @property
    def free_count(self) -> int:
        return int(self.task.space.in_use().sum())

    @property
    def is_settled(self) -> bool:
        """Whether its runs are so many that a second start would find nothing new."""
        rows = int(np.sum(self.task.runs.is_value))
        return rows >= max(_MANY_RUNS, _RUNS_PER_HYPERPARAMETER * self.free_count)

    def cost(self) -> float:
        """In nats, to state the hyperparameters and then the runs."""
        return float(self.best.at.value) + HYPERPARAMETER_COST * self.free_count


class Comparison(NamedTuple):
    """The candidates that have weight, the best first, in standardised units.

    Attributes:
        members: each widened by its own cross-validation.
        means: of each, at the points where they are compared. `masses` are those points' weights.
        variances: of each, once widened, averaged over the points.
    """

    members: list[Output]
    weights: Float[np.ndarray, " members"]
    means: Float[np.ndarray, "members m"]
    variances: Float[np.ndarray, " members"]
    masses: Float[np.ndarray, " m"]

    @classmethod
    def of(
        cls, candidates: Sequence[Candidate], sample: WeightedSample | None, coverage: Coverage
    ) -> "Comparison":
        """Over the inputs if there is a `sample` of them, and else at the runs, left out."""
        errors = [
            expected_errors(each.best.output, sample, bool(each.optimism > 1))
            for each in candidates
        ]
        errors = [_Errors.read(each) for each in errors]
        checks = map(partial(_cross_validate, coverage=coverage), candidates, errors)
        scores, factors = np.transpose(list(checks))
        weights = np.exp(_WEIGHT_POWER * (scores - scores.max()))
        order = np.argsort(-weights, kind="stable")
        kept = order[weights[order] >= _LEAST_WEIGHT * weights.sum()]
        is_value = np.asarray(candidates[0].task.runs.is_value)
        return cls(
            [candidates[i].best.output.widened(factors[i]) for i in kept],
            weights[kept] / weights[kept].sum(),
            np.array([errors[i].means for i in kept]),
            np.array([factors[i] * errors[i].variance for i in kept]),
            is_value / is_value.sum() if sample is None else np.asarray(sample.weights),
        )

    def ensemble(self) -> WeightedMembers:
        return self.members, self.weights

    def best_alone(self) -> WeightedMembers:
        """Widened to the squared error that the ensemble expects of its mean."""
        disagreement = (self.means - self.means[0]) ** 2 @ self.masses
        expected = self.weights @ (self.variances + disagreement)
        factor = np.nan_to_num(expected / self.variances[0], nan=1.0)
        return [self.members[0].widened(max(factor, 1.0))], np.ones(1)


class _Errors(NamedTuple):
    """What a posterior makes of its own error.

    Attributes:
        variance: its average over the points where candidates are compared.
        of_new_run: the same with the noise, and with the error that lies past those points.
        excess: the mean of the squared errors over their variances, at the runs left out.
        means: at those points.
    """

    variance: float
    of_new_run: float
    excess: float
    means: Float[np.ndarray, " m"]

    @classmethod
    def read(cls, packed: Float[Array, " 3+m"]) -> "_Errors":
        values = np.asarray(packed)
        return cls(values[0], values[1], values[2], values[3:])


@compiled
def expected_errors(
    output: Output, sample: WeightedSample | None, is_sparse: bool
) -> Float[Array, " packed"]:
    """`_Errors` as one array, so that one read brings it to the host.

    The inputs are used if they are known: a polynomial can be good at every run and wild in the
    tails.
    """
    posterior = output.posterior
    runs = posterior.runs
    means, variances = posterior.leave_one_out()
    excess = jnp.mean((runs.y - means) ** 2 / variances, where=runs.is_value) + 1e-30
    if sample is None:
        variance = of_new_run = jnp.mean(variances, where=runs.is_value)
        means = jnp.where(runs.is_value, means, 0)
        if runs.level is not None:  # Each candidate weighs the levels in its own way.
            means /= posterior.levels.weight[runs.level]
    else:
        t = output.x.standardise(sample.x)
        means, variances = posterior.predict(t)
        variance = sample.weights @ variances
        noise = posterior.variance * posterior.mean_noise
        of_new_run = variance + is_sparse * _past_the_sample(posterior, t, sample) + noise
    return jnp.concatenate([jnp.stack([variance, of_new_run, excess]), means])


def _past_the_sample(
    posterior: Posterior, t: Float[Array, "m d"], sample: WeightedSample
) -> Float[Array, ""]:
    """The error of orthonormal terms of high degree, whose weight lies beyond any sample."""
    unseen = 1 - sample.weights @ posterior.trend(t) ** 2
    coefficient_variance = jnp.sum(posterior.trend_factor[:, posterior.size :] ** 2, axis=0)
    coefficient_variance *= posterior.variance * posterior.levels.gains(posterior.trend.level) ** 2
    return jnp.sum(
        coefficient_variance * unseen, where=posterior.trend.active & (unseen > _LEAST_UNSEEN)
    )


def _cross_validate(
    candidate: Candidate, errors: _Errors, coverage: Coverage
) -> tuple[float, float]:
    """Minus the log of the calibrated error, and by how much the variances must grow."""
    excess = errors.excess
    if np.isfinite(coverage.levels).any():
        posterior = jax.device_get(candidate.best.output.posterior)
        for misses, variances in leave_levels_out(posterior, coverage).values():
            excess = max(excess, np.mean((misses**2 - _ROUND_OFF) / variances))
    # Optimism is measured on the polynomial alone, and the kernel makes up for part of it.
    score = -np.log(errors.of_new_run * excess * np.sqrt(candidate.optimism)) / 2
    runs = candidate.task.runs
    if runs.t.shape[1] >= MANY_INPUTS:  # The length scales have seen the runs that are left out.
        score -= np.log1p(candidate.free_count / np.sum(runs.real))
    return np.nan_to_num(score, nan=-1e300), candidate.optimism * max(excess, 1.0)
