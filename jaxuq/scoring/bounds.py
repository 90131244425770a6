"""Cheap bounds on a prediction, from a few of the runs.

`uq.select` drops a point if even its bound cannot beat the best scores so far. With s runs in place
of n, a bound costs O(s²) where the exact variance costs O(n²). V is as in `gp/posterior.py`.

Hold the trend's coefficients at their estimates, and let s² be the variance that a subset S of the
runs leaves. The other runs move the mean by at most ρ s, where ρ² is what they add to the misfit
rᵀK⁻¹r (Cauchy–Schwarz), and they move Vφ by at most s. So S alone bounds each member's mean and
variance, and with them the best score that a point could have.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxuq.gp import bulk
from jaxuq.gp.output import Output, Prediction
from jaxuq.gp.posterior import Posterior, inverse_cholesky_of
from jaxuq.model.mixture import Mixture
from jaxuq.model.model import Model
from jaxuq.numerics.compiling import with_static
from jaxuq.numerics.mapping import map_first_axis
from jaxuq.numerics.threads import lapack_threads_for
from jaxuq.scoring.criterion import PrunableCriterion

# Runs in the first, cheap screen and in the second, tighter one. A variance costs their square.
_SUBSETS = (32, 96)
# A screen saves time only if the model has this many times its runs.
_LEAST_RATIO = 1.5
# Round-off must not prune the best point. So this much of the process variance is added to s²,
_VARIANCE_MARGIN = 1e-12
# a variance and the whole model's misfit are multiplied by this,
_RELATIVE_MARGIN = 1.01
# ρ is raised by this,
_SHIFT_MARGIN = 0.1
# and an exact mean may be off by this fraction of its largest possible terms.
_MEAN_MARGIN = 1e-14


class Screen(eqx.Module):
    """Bounds for a model of one output, from a subset of each member's runs.

    Attributes:
        shifts: each member's ρ.
        whole: if given, the means are exact and only the variances are bounded.
    """

    subsets: Mixture
    shifts: Float[Array, " members"]
    whole: Output | None

    @property
    def size(self) -> int:
        """The number of runs that a point is compared with, which sets the size of a chunk."""
        return (self.whole or self.subsets.outputs).posterior.size

    def best_score(
        self, criterion: PrunableCriterion, x: Float[Array, "m d"]
    ) -> Float[Array, " m"]:
        """The best score that each point could have under the whole model."""
        mixture = self.subsets
        means, reaches, variances = mixture.map_weighted(
            lambda *member: _member_bounds(x, *member), self.shifts, self.whole
        )
        if mixture.members > 1:  # The members disagree least about their own average.
            variances += (jnp.abs(mixture.deviations(means)) + reaches) ** 2
        mean, reach, variance = mixture.average((means, reaches, variances))
        # A transform's mean and variance are extreme at the corners of those of its process.
        ends = jnp.concatenate([mean - reach, mean + reach])[..., None]
        link = mixture.linked[0][0]
        unsure = link.linearise(ends, jnp.broadcast_to(variance[..., None], ends.shape))
        corners = jnp.concatenate([link(ends), unsure.mean])
        best = criterion.best_mean(corners.min(axis=0), corners.max(axis=0))
        return criterion(Prediction(best, unsure.variance.max(axis=0)))


def _member_bounds(
    x: Float[Array, "m d"], subset: Output, shift: Float[Array, ""], whole: Output | None
) -> tuple[Float[Array, " m"], Float[Array, " m"], Float[Array, " m"]]:
    """A mean, how far the whole posterior's can lie from it, and a bound on its variance."""
    mean, of_process, of_trend = bulk.parts(subset, x)
    left = jnp.maximum(of_process, 0) + _VARIANCE_MARGIN
    unit = subset.y.scale**2 * subset.posterior.widened_variance
    variance = _RELATIVE_MARGIN * unit * (left + (jnp.sqrt(of_trend) + jnp.sqrt(left)) ** 2)
    if whole is None:
        return subset.y.restore(mean), shift * jnp.sqrt(unit * left), variance
    reach = _MEAN_MARGIN * whole.y.scale * jnp.abs(whole.posterior.weights).sum()
    return bulk.mean(whole, x), jnp.full_like(mean, reach), variance


def screens(model: Model) -> list[Screen]:
    """Build a model's screens, from the cheapest to the tightest.

    There are none if it has few runs, or several latent processes.
    """
    mixture = model.mixture
    rows = np.asarray(mixture.outputs.posterior.runs.real).sum(axis=1).min()
    sizes = tuple(size for size in _SUBSETS if _LEAST_RATIO * size <= rows)
    if not sizes or len(mixture.weights) > 1:
        return []
    with lapack_threads_for(sizes[-1]):
        subsets = jax.block_until_ready(_subsets(mixture.outputs, sizes))
    found = [
        Screen(replace(mixture, outputs=outputs), shifts, None)
        for outputs, shifts in subsets
        if np.isfinite(shifts).all()
    ]
    return found and [*found, replace(found[-1], whole=mixture.outputs)]


@with_static(1)
def _subsets(stacked: Output, sizes: tuple[int, ...]) -> list[tuple[Output, Array]]:
    """For each of `sizes`, every member's posterior on that many of its runs, and its ρ."""

    def of_member(output: Output) -> list[tuple[Output, Array]]:
        order = _most_informative(output.posterior, sizes[-1])
        found = [_subset(output.posterior, order[:size]) for size in sizes]
        return [(replace(output, posterior=subset), shift) for subset, shift in found]

    return map_first_axis(of_member, stacked)


def _subset(whole: Posterior, rows: Int[Array, " s"]) -> tuple[Posterior, Float[Array, ""]]:
    """Condition on `rows` alone, with the whole posterior's trend coefficients. Also returns ρ."""
    runs = jax.tree.map(lambda leaf: leaf[rows], whole.runs)
    prior = replace(whole.prior, noise=whole.noise[rows])
    inverse_cholesky = inverse_cholesky_of(prior, runs)
    coefficients = whole.weights[whole.size :]
    of_terms = whole.trend_factor[:, whole.size :]
    basis = whole.prior.basis(whole.runs)
    residuals = whole.runs.y - basis @ coefficients
    white = inverse_cholesky @ residuals[rows]
    of_runs = -of_terms @ (inverse_cholesky @ basis[rows]).T @ inverse_cholesky
    subset = replace(
        whole,
        runs=runs,
        noise=prior.noise,
        weights=jnp.concatenate([white @ inverse_cholesky, coefficients]),
        inverse_cholesky=inverse_cholesky,
        trend_factor=jnp.hstack([of_runs, of_terms]),
    )
    misfit = _RELATIVE_MARGIN * jnp.sum((whole.inverse_cholesky @ residuals) ** 2)
    added = jnp.maximum(misfit - white @ white, 0) / whole.widened_variance
    return subset, jnp.sqrt(added) + _SHIFT_MARGIN


def _most_informative(posterior: Posterior, count: int) -> Int[Array, " count"]:
    """Pick rows by pivoted Cholesky: each is the one that the earlier picks explain least."""
    runs = posterior.runs
    matrix = posterior.prior.among(runs)
    nugget = posterior.jitter + posterior.noise

    def pick(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        left, factor = state
        row = jnp.argmax(left)
        column = matrix[row] - factor[:, row] @ factor
        column /= jnp.sqrt(jnp.maximum(left[row], 0) + nugget[row])
        return ((left - column**2).at[row].set(-jnp.inf), factor.at[k].set(column)), row

    start = jnp.where(runs.real, matrix.diagonal(), -jnp.inf), jnp.zeros((count, posterior.size))
    return jax.lax.scan(pick, start, jnp.arange(count))[1]
