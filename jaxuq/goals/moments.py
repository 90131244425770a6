"""The goal of estimating the output's mean and variance."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import stdtrit

from jaxuq.checks import require_choice
from jaxuq.estimate import Number
from jaxuq.goals.goal import Candidates, Goal, Step
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.net import NET_POINTS, Net
from jaxuq.integrals.factors import Product, map_products
from jaxuq.integrals.intervals import MomentEstimates, estimate_moments
from jaxuq.integrals.lookahead import lookahead
from jaxuq.integrals.measure import Measure
from jaxuq.surrogate.model import Model
from jaxuq.surrogate.output import Output

_POOL_POINTS, _CANDIDATES = 8192, 1024
# A mean smaller than this share of the output's std is judged against that share instead.
_SMALL_MEAN = 0.25


class _Context(NamedTuple):
    inputs: Inputs
    net: Net
    pool: Float[np.ndarray, "m d"]


@dataclass(frozen=True)
class Moments(Goal[MomentEstimates]):
    """Estimate the output's mean and variance: `result.mean` and `result.variance`.

    Args:
        rtol: the relative error to stop at; 0 spends the whole budget. A mean below a quarter
            of the output's std is judged relative to that quarter, so a zero mean can stop too.
        method: "lookahead" runs the point that most narrows the two intervals, and stops when
            both have been within `rtol` twice running. "akem" is the rule and stop of Chen
            et al., with `rtol` as their t₁ and a tenth of it as t₂. "variance" runs the point
            of largest posterior variance, and stops as "lookahead" does. These two are the
            published baselines, so they use a single posterior.
    """

    rtol: float = 0.01
    method: str = "lookahead"

    def __post_init__(self) -> None:
        require_choice(self.method, ("lookahead", "akem", "variance"), "method")
        if not isinstance(self.rtol, Real) or not 0 <= self.rtol < np.inf:
            raise ValueError(f"rtol must be a number from 0 up, such as 0.01; got {self.rtol!r}.")

    @property
    def fit_method(self) -> str:
        return "ensemble" if self.method == "lookahead" else "single"

    def first_design_size(self, dim: int) -> int:
        return min(2 * dim + 1, 12) if self.method == "akem" else max(2 * dim + 2, 8)

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> _Context:
        pool = np.asarray(Net.over(inputs, _POOL_POINTS, rng).x)
        return _Context(inputs, Net.over(inputs, NET_POINTS, rng), pool)

    def estimate(self, model: Model, context: _Context) -> MomentEstimates:
        return estimate_moments(model, Measure.read(model, context.inputs, None), context.net)

    def candidates(self, model: Model, context: _Context, rng: np.random.Generator) -> Candidates:
        inputs = context.inputs
        measure = Measure.read(model, inputs, None)
        levels, rows = _draw_levels(context.pool, measure.groups(), rng)
        x = np.take_along_axis(levels, rows, axis=0)
        worths = model.stack.average(map_products(_worths, model, measure, levels, rows))
        gain, akem, variance = worths.sum(axis=0)
        if self.method == "akem":
            log_density = np.asarray(inputs.log_prob(x))
            return Candidates(x, np.asarray(akem) * np.exp(log_density - log_density.max()))
        return Candidates(x, np.asarray(gain if self.method == "lookahead" else variance))

    def stop(self, history: Sequence[Step[MomentEstimates]]) -> str | None:
        if self.rtol == 0 or len(history) < 3:
            return None
        if self.method == "akem":
            return self._akem_stop(history)
        if all(self.shortfall(step.answer) <= 1 for step in history[-2:]):
            return f"the mean and the variance are within rtol = {self.rtol:g}"
        return None

    def shortfall(self, answer: MomentEstimates) -> float:
        errors = (
            answer.mean.error / _mean_size(answer),
            answer.variance.error / _variance_size(answer),
        )
        return float(np.max(np.maximum(*errors))) / self.rtol if self.rtol else np.inf

    def _akem_stop(self, history: Sequence[Step[MomentEstimates]]) -> str | None:
        """Both conditions, twice running. They relax after 100 steps and again after 150."""
        t1 = self.rtol * (1 + (len(history) > 100) + (len(history) > 150))
        for before, step in pairwise(history[-3:]):
            now, earlier = step.answer, before.answer
            mean_std = now.mean.error / stdtrit(max(step.runs - 1, 1), 0.975)
            change = np.abs(now.variance.value - earlier.variance.value)
            settled = change < t1 / 10 * _variance_size(now)
            if not np.all(settled & (mean_std < t1 * _mean_size(now))):
                return None
        return f"the mean's coefficient of variation is below {t1:g} and the variance has settled"


def _mean_size(answer: MomentEstimates) -> Number:
    return np.maximum(np.abs(answer.mean.value), _SMALL_MEAN * np.sqrt(_variance_size(answer)))


def _variance_size(answer: MomentEstimates) -> Number:
    """The variance of a constant output is round-off, which has no relative error."""
    return answer.variance.value + 1e-24 * (np.square(answer.mean.value) + (answer.mean.value == 0))


def _draw_levels(
    pool: Float[np.ndarray, "m d"], groups: list[tuple[int, ...]], rng: np.random.Generator
) -> tuple[Float[np.ndarray, "s d"], Int[np.ndarray, "candidates d"]]:
    """A block of the Sobol pool, and random ways to recombine its independent inputs."""
    count = 64 if len(groups) > 1 and max(map(len, groups)) == 1 else 256
    start = count * rng.integers(len(pool) // count)
    rows = np.empty((_CANDIDATES, pool.shape[1]), dtype=int)
    for group in groups:
        rows[:, list(group)] = rng.permutation(_CANDIDATES)[:, None] % count
    return pool[start : start + count], rows


@jax.jit
def _worths(
    output: Output, product: Product, levels: Float[Array, "s d"], rows: Int[Array, "m d"]
) -> Float[Array, "3 m"]:
    """Each method's worth of the candidates, in standardised units."""
    posterior, ahead = output.posterior, lookahead(output, product, levels, rows)
    observed = ahead.variance + posterior.jitter + posterior.mean_noise
    spread = jnp.maximum(jnp.var(posterior.runs.y, where=posterior.runs.real), 1e-12)
    gain = (ahead.with_mean**2 / spread + (ahead.with_variance / spread) ** 2) / observed
    akem = jnp.abs(ahead.with_mean) * ahead.variance * posterior.variance
    return posterior.variance * jnp.stack([gain, akem, ahead.variance])
