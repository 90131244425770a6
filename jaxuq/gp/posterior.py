"""Universal Kriging: one output's Gaussian process, conditioned on its runs.

`condition` turns a `Prior` and `Runs` into a `Posterior`, from which predictions, integrals and
cross-validation all read. Everything here is in standardised units; `output.py` adds the user's.

With the features φ(t) = [k(t, runs), trend(t)], the mean is linear in φ and the covariance is
quadratic in it:

    mean = weights · φ        covariance = w σ² (k − (Wφ) · (Wφ′) + (Vφ) · (Vφ′))

Let K = L Lᵀ be the runs' correlation matrix with its nugget, F the trend's terms at the runs, and
L⁻¹F = Q R. Then W = L⁻¹ acts on the kernel's features, and V = [−QᵀW, R⁻ᵀ] adds the uncertainty of
the trend's coefficients β. The weights are [K⁻¹(y − Fβ), β]. These are [Chen] Eqs. 5 to 7 for a
constant trend, and [Wan] Eqs. 6 and 7 for none.

The widening w is one, unless cross-validation or other candidates showed the error to be larger.
Rows past the last run are padding, and have no effect. With several fidelity levels, k and the
trend are those of the level that is predicted. A row may also observe a slope of a run, and its
feature is then the kernel's derivative.

In shapes, n counts the rows and p the trend's terms. `*stack` stands for the leading axes that a
mixture adds when it holds many posteriors as one pytree.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from jaxuq.checks import Numbers
from jaxuq.gp.kernels import Kernel
from jaxuq.gp.levels import OneLevel, balance, floored
from jaxuq.gp.metric import Metric
from jaxuq.gp.slopes import Oblique, Tangents
from jaxuq.gp.trends import Trend
from jaxuq.numerics.pytrees import Node

# Round-off in 1 − |Wφ|², and so the least variance that can be told from zero.
RESOLUTION = 1e-16
# n / _MAX_CONDITION is added to the diagonal, which bounds the condition number for any runs.
_MAX_CONDITION = 1e13


class Runs(Node):
    """Training data, padded so that a few sizes serve a growing study.

    Attributes:
        t, y: each row's standardised point, and what was observed there.
        real: whether the row is an observation. Padding is not, and nor is a slope that only other
            outputs have.
        level: each row's fidelity level, from 0 for the cheapest. None for a single level.
        slope: 0 where a row is a run's value, and k + 1 where it is the slope along input k. None
            without gradients.
        run: with gradients, the run that each row belongs to. A value comes before its slopes.
    """

    t: Float[Numbers, "*stack n d"]
    y: Float[Numbers, "*stack n"]
    real: Bool[Numbers, "*stack n"]
    level: Int[Array, "*stack n"] | None = None
    slope: Int[Numbers, "*stack n"] | None = None
    run: Int[Numbers, "*stack n"] | None = None

    @property
    def is_value(self) -> Bool[Numbers, "*stack n"]:
        """Which rows hold a run's value, and not a slope or padding."""
        return self.real if self.slope is None else self.real & (self.slope == 0)

    @property
    def rows_in_use(self) -> Int[Numbers | np.integer, "*stack"]:
        """The number of rows before the padding."""
        return (self.real if self.slope is None else self.real | (self.slope > 0)).sum(axis=-1)

    @property
    def row_of_value(self) -> Int[Array, " n"]:
        """For each row, the one that holds its run's value."""
        if self.run is None:
            return jnp.arange(len(self.y))
        return jnp.argsort(~self.is_value, stable=True)[self.run]

    def derivatives(
        self, function: Callable[[Array], Float[Array, "n q"]]
    ) -> Float[Array, "n q"] | None:
        """Differentiate `function` at each row's point, along the input of that row's slope.

        The row of a value gets zeros. Without gradients the result is None.
        """
        if self.slope is None:
            return None
        steps = jax.nn.one_hot(self.slope - 1, self.t.shape[1], dtype=float)
        return jax.jvp(function, (jnp.asarray(self.t),), (steps,))[1]

    def tangents(self, metric: Metric) -> Tangents | Oblique:
        """The `derivatives` of the kernel's coordinates."""
        parts = self.derivatives(metric)
        return parts if parts is None or metric.directions is None else Oblique(parts)

    def observed(self, function: Callable[[Array], Float[Array, "n q"]]) -> Float[Array, "n q"]:
        """What each row would hold if the output were `function`."""
        slopes = self.derivatives(function)
        values = function(self.t)
        return values if slopes is None else jnp.where(self.is_value[:, None], values, slopes)

    def by_level(self, count: int) -> Bool[Array, "n levels"]:
        """Mark the fidelity level of each observed row, with one column for each level."""
        if self.level is None:
            return self.real[:, None]
        return self.real[:, None] & (self.level[:, None] == jnp.arange(count)[None])


class Prior(Node):
    """The process before it has seen any run: Cov(y) = σ² (k + diag(jitter + noise)).

    Attributes:
        jitter: the nugget that keeps the matrix factorisable, as a fraction of σ².
        noise: each row's noise variance, as a fraction of σ².
        variance: the process variance σ², or None if conditioning is to estimate it.
    """

    kernel: Kernel
    metric: Metric
    trend: Trend
    jitter: Float[Array, ""]
    noise: Float[Array, " n"]
    variance: Float[Array, ""] | None
    levels: OneLevel = eqx.field(default_factory=OneLevel)

    def basis(self, runs: Runs) -> Float[Array, "n p"]:
        """F, the trend's terms as each row observes them. Padding gets zeros."""
        gains = self.levels.gains(self.trend.level, runs.level)
        return runs.observed(self.trend) * runs.real[:, None] * gains

    def among(self, runs: Runs) -> Float[Array, "n n"]:
        """The runs' correlation matrix, without the nugget."""
        z = self.metric(runs.t)
        along = runs.tangents(self.metric)
        return self.levels.matrix(self.kernel, z, z, runs.level, runs.level, (along, along))

    def freedom(self, runs: Runs) -> Float[Array, " levels"]:
        """The degrees of freedom of each level: its observations less its trend's terms."""
        count = self.levels.count
        return (runs.by_level(count).sum(axis=0) - self.trend.terms_per_level(count)).astype(float)


def jitter_for(runs: Runs) -> Float[Array, ""]:
    return jnp.sum(runs.real, dtype=float) / _MAX_CONDITION


def slope_jitter(runs: Runs, metric: Metric, jitter: Float[Array, ""]) -> Float[Array, " n"]:
    """What the rows of slopes get besides, as their variance grows when a length scale shrinks.

    It follows the shortest of all. Slopes that the trend fits exactly would else gain without end
    as σ and the other inputs' length scales shrink together.
    """
    tangents = runs.derivatives(metric)
    if tangents is None or runs.slope is None:
        return jnp.zeros(len(runs.y))
    steepest = jnp.sum(tangents**2, axis=1).max()
    return jitter * steepest * (runs.slope > 0)


def pad_correlation(
    matrix: Float[Array, "n n"], nugget: Float[Array, " n"], real: Bool[Array, " n"]
) -> Float[Array, "n n"]:
    """Add the nugget, and make the padding an identity block."""
    return jnp.where(jnp.outer(real, real), matrix, 0) + jnp.diag(jnp.where(real, nugget, 1))


class Posterior(Node):
    """A conditioned process. It is immutable, and holds the factorisation that every answer reads.

    Attributes:
        variance, noise: σ², and each run's noise variance over it, as they were fitted or given.
        weights: the coefficients of the features in the mean.
        inverse_cholesky, trend_factor: W and V in the module's formula.
        widening: multiplies every posterior covariance, and leaves σ², the noise and the mean
            alone.
    """

    kernel: Kernel
    metric: Metric
    trend: Trend
    runs: Runs
    jitter: Float[Array, "*stack"]
    noise: Float[Array, "*stack n"]
    variance: Float[Array, "*stack"]
    weights: Float[Array, "*stack n+p"]
    inverse_cholesky: Float[Array, "*stack n n"]
    trend_factor: Float[Array, "*stack p n+p"]
    levels: Any  # A `OneLevel` or a `Levels`.
    widening: Float[Array, "*stack"]

    @staticmethod
    def completed(fields: dict[str, Any]) -> dict[str, Any]:
        """Add the `widening` to stored fields that lack it.

        Up to version 3 of the model file, any widening was a part of `variance`.
        """
        return {"widening": np.ones(np.shape(fields["variance"]))} | fields

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(self.completed(fields))

    @property
    def widened_variance(self) -> Float[Array, "*stack"]:
        """w σ², the unit of every posterior covariance."""
        return self.widening * self.variance

    @property
    def size(self) -> int:
        """The number of rows, padding included."""
        return self.runs.t.shape[-2]

    @property
    def prior(self) -> Prior:
        return Prior(
            self.kernel,
            self.metric,
            self.trend,
            self.jitter,
            self.noise,
            self.variance,
            self.levels,
        )

    @property
    def fitted_trend(self) -> Trend:
        """Without any terms that are zero at every run, as those of a simulator's scatter are."""
        return replace(self.trend, active=jnp.any(self.prior.basis(self.runs) != 0, axis=0))

    @property
    def at_target(self) -> Bool[Numbers, "*stack n"]:
        """Which rows are values at the fidelity level that is predicted."""
        runs = self.runs
        if runs.level is None:
            return runs.is_value
        return runs.is_value & (runs.level == self.levels.target[..., None])

    def for_level(self, level: int | Array) -> "Posterior":
        """The same posterior, set to predict another fidelity level."""
        if self.levels.count == 1:
            return self
        return eqx.tree_at(lambda p: p.levels.target, self, jnp.asarray(level))

    @property
    def mean_noise(self) -> Float[Array, "*stack"]:
        """The runs' average noise variance over σ², which a new run is taken to have."""
        return self.noise.mean(axis=-1, where=self.at_target)

    def correlation(self, a: Float[Array, "m d"], b: Float[Array, "q d"]) -> Float[Array, "m q"]:
        """The prior correlation k between two sets of points."""
        return self.levels.matrix(self.kernel, self.metric(a), self.metric(b))

    def to_runs(self, t: Float[Array, "m d"]) -> Float[Array, "m n"]:
        """The kernel's part of φ: the prior correlation of each point with each row."""
        runs = self.runs
        along = None, runs.tangents(self.metric)
        return self.levels.matrix(
            self.kernel, self.metric(t), self.metric(runs.t), None, runs.level, along
        )

    def terms(self, t: Float[Array, "m d"]) -> Float[Array, "m p"]:
        """The trend's part of φ."""
        return self.trend(t) * self.levels.gains(self.trend.level)

    def features(self, t: Float[Array, "m d"]) -> Float[Array, "m n+p"]:
        """φ at each point. Its average over the inputs gives the features of the output's mean."""
        return jnp.concatenate([self.to_runs(t), self.terms(t)], axis=1)

    def expand(self, rows: Float[Array, "m n+p"]) -> Float[Array, "m parts"]:
        """Turn coefficients of the features into those of the parts, which `levels.py` defines."""
        return self.levels.expand(rows, self.runs.level, self.trend.level)

    def collapse(self, parts: Float[Array, "m parts"]) -> Float[Array, "m n+p"]:
        """Turn values of the parts into values of the features."""
        return self.levels.collapse(parts, self.runs.level, self.trend.level)

    @property
    def part_weights(self) -> Float[Array, " parts"]:
        """The coefficients of the parts in the mean."""
        return self.expand(self.weights[None])[0]

    def explained(
        self, first: Float[Array, "m n+p"], second: Float[Array, "q n+p"]
    ) -> Float[Array, "m q"]:
        """The prior correlation that the runs remove: (Wφ) · (Wφ′) − (Vφ) · (Vφ′)."""
        (w1, v1) = self._whiten(first)
        (w2, v2) = self._whiten(second)
        return w1 @ w2.T - v1 @ v2.T

    def explained_diagonal(self, features: Float[Array, "m n+p"]) -> Float[Array, " m"]:
        """|Wφ|² − |Vφ|² for each row φ of `features`."""
        return self.explained_pairs(features, features)

    def explained_pairs(
        self, first: Float[Array, "m n+p"], second: Float[Array, "m n+p"]
    ) -> Float[Array, " m"]:
        """The diagonal of `explained`, without forming the matrix."""
        (w1, v1) = self._whiten(first)
        (w2, v2) = self._whiten(second)
        return jnp.sum(w1 * w2, axis=1) - jnp.sum(v1 * v2, axis=1)

    def run_weights(self, features: Float[Array, "m n+p"]) -> Float[Array, "m n"]:
        """The Kriging weights λ, with which the mean for each row of `features` is λ · y."""
        w, v = self._whiten(features)
        return w @ self.inverse_cholesky - v @ self.trend_factor[:, : self.size]

    def left_of(
        self, features: Float[Array, "m n+p"], prior: Float[Array, " m"]
    ) -> Float[Array, " m"]:
        """The variance that the runs leave, over w σ², given the `prior` variance over σ².

        It equals `prior` − `explained_diagonal`, with a tenth of the round-off at twice the cost.
        It is computed as the predictor's mean squared error, prior − 2 λ · k + λᵀKλ. That is
        stationary in the Kriging weights λ, so their own round-off drops out.
        """
        weights = self.run_weights(features)
        spread = weights @ self.prior.among(self.runs)
        spread += weights * (self.jitter + self.noise)[None]
        return prior + jnp.sum(weights * (spread - 2 * features[:, : self.size]), axis=1)

    def _whiten(
        self, features: Float[Array, "m n+p"]
    ) -> tuple[Float[Array, "m n"], Float[Array, "m p"]]:
        """Wφ and Vφ."""
        return features[:, : self.size] @ self.inverse_cholesky.T, features @ self.trend_factor.T

    def mean(self, t: Float[Array, "m d"]) -> Float[Array, " m"]:
        """The posterior mean alone, which costs O(n) a point where the variance costs O(n²)."""
        kernel, trend = jnp.split(self.weights, [self.size])
        return self.to_runs(t) @ kernel + self.terms(t) @ trend

    def predict(self, t: Float[Array, "m d"]) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        """The mean and the variance at each point. `bulk.py` is faster for many points."""
        features = self.features(t)
        unexplained = 1 - self.explained_diagonal(features)
        return features @ self.weights, self.widened_variance * jnp.maximum(unexplained, RESOLUTION)

    def covariance(self, a: Float[Array, "m d"], b: Float[Array, "q d"]) -> Float[Array, "m q"]:
        """The posterior covariance between two sets of points, without noise."""
        explained = self.explained(self.features(a), self.features(b))
        return self.widened_variance * (self.correlation(a, b) - explained)


def condition(prior: Prior, runs: Runs) -> Posterior:
    """Condition the prior on the runs, in O(n³), and estimate σ² if the prior has none."""
    inverse_cholesky = inverse_cholesky_of(prior, runs)
    if runs.level is not None:
        prior, runs = _weigh_levels(prior, runs, inverse_cholesky)
    return from_inverse_cholesky(prior, runs, inverse_cholesky)


def inverse_cholesky_of(prior: Prior, runs: Runs) -> Float[Array, "n n"]:
    """W, the inverse Cholesky factor of the runs' correlation matrix."""
    matrix = pad_correlation(prior.among(runs), prior.jitter + prior.noise, runs.real)
    upper = jnp.linalg.cholesky(matrix, symmetrize_input=False).T
    # Solved from the right, so that W L − I is small: that is the product predictions rely on.
    return solve_triangular(upper, jnp.diag(runs.real.astype(float))).T


def _weigh_levels(
    prior: Prior, runs: Runs, inverse_cholesky: Float[Array, "n n"]
) -> tuple[Prior, Runs]:
    """Scale each level's outputs to the prior variance of the last.

    Weights that the prior lacks are estimated by `balance`, and σ² with them.
    """
    levels: Any = prior.levels
    if levels.weight is None:
        q, _ = orthonormalise(inverse_cholesky @ prior.basis(runs), prior.trend.active)
        white = inverse_cholesky @ (runs.y[:, None] * runs.by_level(levels.count))
        residuals = floored(white - q @ (q.T @ white))
        freedom = prior.freedom(runs)
        levels = replace(levels, weight=balance(residuals, freedom))
        misfit = jnp.sum((residuals @ levels.weight) ** 2)
        prior = replace(prior, variance=estimate_variance(misfit, freedom.sum()))
    return replace(prior, levels=levels), replace(runs, y=runs.y * levels.weight[runs.level])


def from_inverse_cholesky(
    prior: Prior, runs: Runs, inverse_cholesky: Float[Array, "n n"]
) -> Posterior:
    """Finish conditioning from the inverse Cholesky factor, in O(n² p).

    Multiplying by W turns generalised least squares for the trend into ordinary least squares,
    which the QR factorisation solves.
    """
    q, r_inverse = orthonormalise(inverse_cholesky @ prior.basis(runs), prior.trend.active)
    white = inverse_cholesky @ runs.y
    residual = white - q @ (white @ q)
    weights = jnp.concatenate([residual @ inverse_cholesky, r_inverse @ (white @ q)])
    trend_factor = jnp.concatenate([-q.T @ inverse_cholesky, r_inverse.T], axis=1)
    variance = prior.variance
    if variance is None:
        variance = estimate_variance(
            residual @ residual, runs.real.sum() - prior.trend.active.sum()
        )
    return Posterior(
        prior.kernel,
        prior.metric,
        prior.trend,
        runs,
        prior.jitter,
        prior.noise,
        variance,
        weights,
        inverse_cholesky,
        trend_factor,
        prior.levels,
        jnp.ones(()),
    )


def extend(
    posterior: Posterior,
    t: Float[Array, " d"],
    y: Float[Array, ""],
    noise: Float[Array, ""],
    slope: int | Array = 0,
    is_known: bool | Array = True,
) -> Posterior:
    """Condition on one more observation with the same hyperparameters, in O(n²).

    The observation takes the first row of padding, and adds one row to W. If no padding is left,
    the weights become NaN. A `slope`, numbered as in `Runs`, belongs to the last run. A row that is
    not `is_known` only keeps its place.
    """
    old: Any = posterior.runs
    row = old.rows_in_use
    values = jnp.where(row < posterior.size, old.y.at[row].set(y), jnp.nan)
    level = None if old.level is None else old.level.at[row].set(posterior.levels.target)
    runs = Runs(old.t.at[row].set(t), values, old.real.at[row].set(is_known), level)
    if old.slope is None:
        column = posterior.to_runs(t[None])[0]
        own: Any = 1
    else:
        number = old.is_value.sum() - (slope > 0)
        runs = replace(runs, slope=old.slope.at[row].set(slope), run=old.run.at[row].set(number))
        z = posterior.metric(runs.t)
        along = runs.tangents(posterior.metric)
        of_row = jax.tree.map(lambda parts: parts[row][None], along)
        column = posterior.levels.matrix(
            posterior.kernel, z[row][None], z, None, level, (of_row, along)
        )[0]
        own = column[row]
    white = posterior.inverse_cholesky @ column
    pivot = jnp.sqrt(jnp.maximum(own - white @ white, 0) + posterior.jitter + noise)
    inverse_cholesky = posterior.inverse_cholesky.at[row].set(
        is_known * (-white @ posterior.inverse_cholesky).at[row].set(1) / pivot
    )
    prior = replace(posterior.prior, noise=posterior.noise.at[row].set(noise))
    return updated(posterior, prior, runs, inverse_cholesky)


def updated(
    old: Posterior, prior: Prior, runs: Runs, inverse_cholesky: Float[Array, "n n"]
) -> Posterior:
    """Condition on other runs, and keep what `old` knows that no run can tell.

    That is its widening, and the coefficients of any trend terms that are zero at every old run.
    Such terms model a stochastic simulator's scatter, and were fitted to the residuals.
    """
    is_seen = old.fitted_trend.active
    seen = replace(prior, trend=replace(prior.trend, active=is_seen))
    new = from_inverse_cholesky(seen, runs, inverse_cholesky)
    is_kept = jnp.concatenate([jnp.zeros(old.size, bool), ~is_seen])
    return replace(
        new,
        trend=prior.trend,
        widening=old.widening,
        weights=jnp.where(is_kept, old.weights, new.weights),
        trend_factor=jnp.where(is_seen[:, None], new.trend_factor, old.trend_factor),
    )


def estimate_variance(misfit: Float[Array, ""], freedom: Array) -> Float[Array, ""]:
    """The restricted maximum-likelihood σ², eᵀK⁻¹e / (n − p) for the residuals e.

    With no degree of freedom it is 1, the scale of the standardised output.
    """
    return jnp.where(freedom > 0, misfit / jnp.maximum(freedom, 1) + RESOLUTION**2, 1.0)


def orthonormalise(
    basis: Float[Array, "n p"], active: Bool[Array, " p"]
) -> tuple[Float[Array, "n p"], Float[Array, "p p"]]:
    """Q and R⁻¹ of the QR factorisation. Padding terms get zeros in Q and ones in R."""
    padding = jnp.where(active, 0.0, 1.0)
    if basis.shape[1] <= 1:
        inverse_norm = jnp.diag(1 / jnp.sqrt(jnp.sum(basis**2, axis=0) + padding))
        return basis @ inverse_norm, inverse_norm
    q, r = jnp.linalg.qr(jnp.vstack([basis, jnp.diag(padding)]))
    return q[: len(basis)], solve_triangular(r, jnp.eye(len(r)))
