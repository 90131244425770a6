"""Cheap bounds on a prediction, from a few of the runs.

Given a subset S of the runs, the variance σ² is at most σ_S². The other runs move the mean by
at most ρ σ_S, where ρ² is what they add to the misfit rᵀK⁻¹r (Cauchy–Schwarz). So S alone gives
the best score that a point could have.
"""

from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxuq.gp.output import Output
from jaxuq.gp.posterior import Posterior, condition
from jaxuq.learning.criterion import PrunableCriterion
from jaxuq.model.model import Model
from jaxuq.numerics.threads import lapack_threads_for

# Runs in the first, cheap screen and in the second, tighter one. A variance costs their square.
_SUBSETS = (32, 96)
# Round-off must not prune the best point. So this much of the process variance is added to σ_S²,
_VARIANCE_MARGIN = 1e-12
# and the whole model's misfit is multiplied by this.
_SHIFT_MARGIN = 1.01


class Screen(eqx.Module):
    """Bounds from `subset`. With `whole`, the mean is exact and only the variance is bounded."""

    subset: Output
    shift: Float[Array, ""]
    whole: Posterior | None

    @property
    def size(self) -> int:
        return (self.whole or self.subset.posterior).size

    def best_score(
        self, criterion: PrunableCriterion, x: Float[Array, "m d"]
    ) -> Float[Array, " m"]:
        posterior = self.subset.posterior
        t = self.subset.x.standardise(x)
        mean, variance = posterior.predict(t)
        variance = variance * (1 + 1e-6) + _VARIANCE_MARGIN * posterior.variance
        reach = self.shift * jnp.sqrt(variance)
        if self.whole is not None:
            mean = self.whole.mean(t)
            reach = jnp.full_like(mean, 1e-15 * jnp.abs(self.whole.weights).sum())
        best = criterion.best_mean(*map(self.subset.y.restore, (mean - reach, mean + reach)))
        return criterion(replace(self.subset.prediction(mean, variance), mean=best))


def screens(model: Model) -> list[Screen]:
    """Screens from the cheapest to the tightest; none for an ensemble, Co-Kriging or few runs."""
    terms = len(model.mixture.outputs.posterior.trend)
    sizes = [size for size in _SUBSETS if 2 * terms <= size <= model.run_count / 1.5]
    if not sizes or model.mixture.weights.size > 1 or model.level_count > 1:
        return []
    if not model.has_closed_form:  # The bounds are those of a latent process.
        return []
    if model.slope_count:  # A subset of the rows is chosen among values only.
        return []
    with lapack_threads_for(sizes[-1]):
        found = jax.block_until_ready(_screens(model, tuple(sizes)))
    return [screen for screen in found if np.isfinite(screen.shift)]


@partial(jax.jit, static_argnums=1)
def _screens(model: Model, sizes: tuple[int, ...]) -> list[Screen]:
    output = jax.tree.map(lambda leaf: leaf[0], model.mixture.outputs)
    whole = output.posterior
    found = []
    order = _most_informative(whole, sizes[-1])
    for size in sizes:
        rows = order[:size]
        runs = jax.tree.map(lambda leaf, rows=rows: leaf[rows], whole.runs)
        subset = condition(replace(whole.prior, noise=whole.noise[rows]), runs)
        added = jnp.maximum(_misfit(whole) * _SHIFT_MARGIN - _misfit(subset), 0) / whole.variance
        found.append(Screen(replace(output, posterior=subset), jnp.sqrt(added) + 0.1, None))
    return [*found, replace(found[-1], whole=whole)]


def _misfit(posterior: Posterior) -> Float[Array, ""]:
    runs = posterior.runs
    residual = runs.y - posterior.trend(runs.t) @ posterior.weights[posterior.size :]
    return jnp.sum((posterior.inverse_cholesky @ residual) ** 2)


def _most_informative(posterior: Posterior, count: int) -> Int[Array, " count"]:
    """The pivots of a Cholesky factorisation: each the run that earlier ones explain least."""
    runs = posterior.runs
    nugget = posterior.jitter + posterior.noise

    def pick(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        left, factor = state
        row = jnp.argmax(left)
        column = posterior.correlation(runs.t, runs.t[row][None])[:, 0] - factor[:, row] @ factor
        column /= jnp.sqrt(jnp.maximum(left[row], 0) + nugget[row])
        return ((left - column**2).at[row].set(-jnp.inf), factor.at[k].set(column)), row

    start = jnp.where(runs.real, 1.0, -jnp.inf), jnp.zeros((count, posterior.size))
    return jax.lax.scan(pick, start, jnp.arange(count))[1]
