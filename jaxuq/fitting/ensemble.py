"""The calibrated model: an average over kernels, trends and hyperparameters.

One fitted posterior is too sure of itself. It ignores that its kernel may be the wrong one, and
that its length scales were estimated. So several are fitted and weighted by their error,
calibrated on runs left out, and each is then replaced by draws from a Laplace approximation.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.fitting.hyperparameters import LENGTH_SPREAD
from jaxuq.fitting.search import SearchResult, Task
from jaxuq.gp.output import Output
from jaxuq.gp.posterior import Posterior
from jaxuq.inputs.samples import WeightedSample
from jaxuq.model.coverage import Coverage
from jaxuq.model.left_out import leave_levels_out
from jaxuq.numerics.compiling import compiled

# Mirrored pairs of members for each output. Every answer costs in proportion to them.
PAIRS = 4
# From this many inputs on, candidates with one length scale for all take part.
MANY_INPUTS = 12
# In nats, what it takes to state a hyperparameter: the runs about halve its prior's spread.
HYPERPARAMETER_COST = 0.7
# A candidate's weight is w ∝ RMSE⁻⁴. A higher power would pick one winner, and a lower one would
# keep poor fits.
_WEIGHT_POWER = 4.0
# A candidate of less weight is dropped, since it would take a whole pair of members.
_LEAST_WEIGHT = 0.02
# A squared error below this, of a standardised output, is that of the arithmetic.
_ROUND_OFF = 1e-12
# The step of the Hessian's finite differences, in log hyperparameters.
_PROBE_STEP = 0.25
# A term counts as lying past the sample if that misses this much of its unit mean square. Less may
# be sampling error.
_LEAST_UNSEEN = 0.25
# With so many runs, and so many for each hyperparameter, a candidate is one member. A draw would
# move its length scales by a few per cent, and cost seconds in the fit and in every answer.
_MANY_RUNS = 800
_RUNS_PER_HYPERPARAMETER = 30
# How often a draw is tried, each time nearer to the optimum, before the optimum stands in for it.
_DRAW_TRIES = 3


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
        """Whether its runs are so many that the doubt in its hyperparameters adds nothing."""
        rows = int(np.sum(self.task.runs.is_value))
        return rows >= max(_MANY_RUNS, _RUNS_PER_HYPERPARAMETER * self.free_count)

    def cost(self) -> float:
        """In nats, to state the hyperparameters and then the runs."""
        return float(self.best.at.value) + HYPERPARAMETER_COST * self.free_count


def combine(
    candidates: Sequence[Candidate],
    sample: WeightedSample | None,
    coverage: Coverage,
    pair_count: int,
    rng: np.random.Generator,
) -> tuple[list[Output], Float[np.ndarray, " members"]]:
    """2 × `pair_count` members, and their weights."""
    checks = [_cross_validate(candidate, sample, coverage) for candidate in candidates]
    scores, factors = np.transpose(checks)
    weights = np.exp(_WEIGHT_POWER * (scores - scores.max()))
    weights *= weights >= _LEAST_WEIGHT * weights.sum()
    weights[np.argsort(-weights)[pair_count:]] = 0
    weights /= weights.sum()
    pairs = (weights > 0).astype(int)
    while pairs.sum() < pair_count:
        # Sainte-Laguë's rule hands out the other pairs in proportion to the weights.
        pairs[np.argmax(weights / (pairs + 0.5))] += 1
    members = [
        draw.output.inflated(factor)
        for candidate, factor, count in zip(candidates, factors, pairs, strict=True)
        for draw in _laplace_draws(candidate, count, rng)
    ]
    shares = [
        np.eye(1, 2 * count)[0] if candidate.is_settled else np.ones(2 * count) / max(2 * count, 1)
        for candidate, count in zip(candidates, pairs, strict=True)
    ]
    return members, np.repeat(weights, 2 * pairs) * np.concatenate(shares)


@compiled
def expected_errors(
    output: Output, sample: WeightedSample | None, is_sparse: bool
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The squared error that the posterior expects of a new run, and its excess on runs left out.

    The first is averaged over the inputs if they are known: a polynomial can be good at every run
    and wild in the tails.
    """
    posterior = output.posterior
    runs = output.posterior.runs
    mean, variance = posterior.leave_one_out()
    excess = jnp.mean((runs.y - mean) ** 2 / variance, where=runs.is_value) + 1e-30
    if sample is None:
        return jnp.mean(variance, where=runs.is_value), excess
    t = output.x.standardise(sample.x)
    overall = sample.weights @ posterior.predict(t)[1] + is_sparse * _past_the_sample(
        posterior, t, sample
    )
    return overall + posterior.variance * posterior.mean_noise, excess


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
    candidate: Candidate, sample: WeightedSample | None, coverage: Coverage
) -> tuple[float, float]:
    """Minus the log of the calibrated error, and by how much the variances must grow."""
    expected, excess = jax.device_get(
        expected_errors(candidate.best.output, sample, bool(candidate.optimism > 1))
    )
    if np.isfinite(coverage.levels).any():
        posterior = jax.device_get(candidate.best.output.posterior)
        for errors, variances in leave_levels_out(posterior, coverage).values():
            excess = max(excess, np.mean((errors**2 - _ROUND_OFF) / variances))
    # Optimism is measured on the polynomial alone, and the kernel makes up for part of it.
    score = -np.log(expected * excess * np.sqrt(candidate.optimism)) / 2
    runs = candidate.task.runs
    if runs.t.shape[1] >= MANY_INPUTS:  # The length scales have seen the runs that are left out.
        score -= np.log1p(candidate.free_count / np.sum(runs.real))
    return np.nan_to_num(score, nan=-1e300), candidate.optimism * max(excess, 1.0)


def _laplace_draws(
    candidate: Candidate, pairs: int, rng: np.random.Generator
) -> list[SearchResult]:
    """Mirrored pairs, so that their average stays at the optimum to first order."""
    task = candidate.task
    optimum = jax.device_get(candidate.best.at)
    free = len(optimum.point)
    if pairs == 0 or free == 0 or candidate.is_settled:
        return [candidate.best] * (2 * pairs)
    # Differences over a finite step see through the round-off, and past a flat optimum.
    units = np.eye(free)[task.space.in_use()]
    task = jax.device_put(task)  # Once, for all the calls below.
    slopes = task.gradients_at(optimum.point - _PROBE_STEP * units)
    hessian = (optimum.gradient - slopes) @ units.T / _PROBE_STEP
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    # The symmetric root does not depend on the signs of the axes.
    root = units.T @ axes / np.sqrt(np.maximum(curvatures, LENGTH_SPREAD**-2)) @ axes.T

    def draw(normal: Float[np.ndarray, " k"]) -> SearchResult:
        """Draw nearer to the optimum where the true posterior falls off faster than a normal."""
        step = root @ normal
        for _ in range(_DRAW_TRIES):
            trial = task.at(optimum.point + step)
            rise = float(trial.at.value) - optimum.value
            expected = normal @ normal / 2
            # Accept a rise near that of a quadratic; else shorten the step as if it were one.
            if rise <= 1.5 * expected + 1:
                return trial
            step = step * max(np.sqrt(expected / rise), 0.3)
        return candidate.best

    return [
        draw(sign * normal) for normal in rng.normal(size=(pairs, len(units))) for sign in (1, -1)
    ]
