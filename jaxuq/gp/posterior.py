"""One output's Gaussian process, conditioned on its runs. All in standardised units.

With the features φ(x) = [k(x, runs), trend(x)], everything is linear or quadratic in φ:

    mean = weights · φ        covariance = w σ² (k − (Wφ) · (Wφ′) + (Vφ) · (Vφ′))

W is the inverse Cholesky factor of the runs' correlation matrix, and V adds the uncertainty of
the trend's coefficients. The widening w is one, unless cross-validation or other candidates showed
the error to be larger. Rows past the last run are padding, and have no effect. With several
fidelity levels, k and the trend are those of the target level, and the rest is the same.
A row may also observe a slope of a run; its feature is then the kernel's derivative.
Without a trend these are [Wan] Eqs. 6 and 7.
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
from jaxuq.gp.trends import Trend
from jaxuq.numerics.pytrees import Node

# Round-off in 1 − |Wφ|², and so the least variance that can be told from zero.
RESOLUTION = 1e-16


class Runs(Node):
    """Training data, padded so that a few sizes serve a growing study.

    Attributes:
        slope: 0 where a row is a run's value, and k + 1 where it is the slope along input k.
            None without gradients. A slope that only other outputs have is not `real`.
        run: beside `slope`, which run each row is of. A value comes before its slopes.
    """

    t: Float[Numbers, "*stack n d"]
    y: Float[Numbers, "*stack n"]
    real: Bool[Numbers, "*stack n"]
    level: Int[Array, "*stack n"] | None = None
    slope: Int[Numbers, "*stack n"] | None = None
    run: Int[Numbers, "*stack n"] | None = None

    @property
    def is_value(self) -> Bool[Numbers, "*stack n"]:
        """One row for each run."""
        return self.real if self.slope is None else self.real & (self.slope == 0)

    @property
    def rows_in_use(self) -> Int[Numbers | np.integer, "*stack"]:
        """Where the padding starts."""
        return (self.real if self.slope is None else self.real | (self.slope > 0)).sum(axis=-1)

    def derivatives(
        self, function: Callable[[Array], Float[Array, "n q"]]
    ) -> Float[Array, "n q"] | None:
        """Of a function of each point, along its row's input. A value's row gets zeros."""
        if self.slope is None:
            return None
        steps = jax.nn.one_hot(self.slope - 1, self.t.shape[1], dtype=float)
        return jax.jvp(function, (jnp.asarray(self.t),), (steps,))[1]

    def observed(self, function: Callable[[Array], Float[Array, "n q"]]) -> Float[Array, "n q"]:
        """What each row would hold if the output were `function`."""
        slopes = self.derivatives(function)
        values = function(self.t)
        return values if slopes is None else jnp.where(self.is_value[:, None], values, slopes)

    def by_level(self, count: int) -> Bool[Array, "n levels"]:
        if self.level is None:
            return self.real[:, None]
        return self.real[:, None] & (self.level[:, None] == jnp.arange(count)[None])


class Prior(Node):
    """Cov(y) = σ² (k + diag(jitter + noise)). A `variance` σ² of None is to be estimated."""

    kernel: Kernel
    metric: Metric
    trend: Trend
    jitter: Float[Array, ""]
    noise: Float[Array, " n"]
    variance: Float[Array, ""] | None
    levels: OneLevel = eqx.field(default_factory=OneLevel)

    def basis(self, runs: Runs) -> Float[Array, "n p"]:
        gains = self.levels.gains(self.trend.level, runs.level)
        return runs.observed(self.trend) * runs.real[:, None] * gains

    def among(self, runs: Runs) -> Float[Array, "n n"]:
        """The runs' correlation matrix, without the nugget."""
        z = self.metric(runs.t)
        along = runs.derivatives(self.metric)
        return self.levels.matrix(self.kernel, z, z, runs.level, runs.level, (along, along))

    def freedom(self, runs: Runs) -> Float[Array, " levels"]:
        """Each level's runs, less its trend terms."""
        count = self.levels.count
        return (runs.by_level(count).sum(axis=0) - self.trend.terms_per_level(count)).astype(float)


def pad_correlation(
    matrix: Float[Array, "n n"], nugget: Float[Array, " n"], real: Bool[Array, " n"]
) -> Float[Array, "n n"]:
    """Add the nugget, and make the padding an identity block."""
    return jnp.where(jnp.outer(real, real), matrix, 0) + jnp.diag(jnp.where(real, nugget, 1))


class Posterior(Node):
    """An immutable conditioned process. It holds the factorisation that every answer reads.

    Attributes:
        variance, noise: σ², and each run's noise variance over it, as they were fitted or given.
        widening: multiplies every posterior covariance, and leaves those two and the mean alone.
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
        """Up to version 3 of the model file, any widening was a part of `variance`."""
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
    def at_target(self) -> Bool[Array, " n"]:
        """The runs' values at the level that is predicted."""
        runs = self.runs
        if runs.level is None:
            return runs.is_value
        return runs.is_value & (runs.level == self.levels.target)

    def for_level(self, level: int | Array) -> "Posterior":
        if self.levels.count == 1:
            return self
        return eqx.tree_at(lambda p: p.levels.target, self, jnp.asarray(level))

    @property
    def mean_noise(self) -> Float[Array, ""]:
        """What a new run is taken to have."""
        return self.noise.mean(where=self.at_target)

    def correlation(self, a: Float[Array, "m d"], b: Float[Array, "q d"]) -> Float[Array, "m q"]:
        return self.levels.matrix(self.kernel, self.metric(a), self.metric(b))

    def to_runs(self, t: Float[Array, "m d"]) -> Float[Array, "m n"]:
        runs = self.runs
        along = None, runs.derivatives(self.metric)
        return self.levels.matrix(
            self.kernel, self.metric(t), self.metric(runs.t), None, runs.level, along
        )

    def terms(self, t: Float[Array, "m d"]) -> Float[Array, "m p"]:
        return self.trend(t) * self.levels.gains(self.trend.level)

    def features(self, t: Float[Array, "m d"]) -> Float[Array, "m n+p"]:
        return jnp.concatenate([self.to_runs(t), self.terms(t)], axis=1)

    def expand(self, rows: Float[Array, "m n+p"]) -> Float[Array, "m parts"]:
        return self.levels.expand(rows, self.runs.level, self.trend.level)

    def collapse(self, parts: Float[Array, "m parts"]) -> Float[Array, "m n+p"]:
        return self.levels.collapse(parts, self.runs.level, self.trend.level)

    @property
    def part_weights(self) -> Float[Array, " parts"]:
        return self.expand(self.weights[None])[0]

    def explained(
        self, first: Float[Array, "m n+p"], second: Float[Array, "q n+p"]
    ) -> Float[Array, "m q"]:
        """The part of the prior correlation that the runs remove, for two sets of features."""
        (w1, v1) = self._whiten(first)
        (w2, v2) = self._whiten(second)
        return w1 @ w2.T - v1 @ v2.T

    def explained_diagonal(self, features: Float[Array, "m n+p"]) -> Float[Array, " m"]:
        return self.explained_pairs(features, features)

    def explained_pairs(
        self, first: Float[Array, "m n+p"], second: Float[Array, "m n+p"]
    ) -> Float[Array, " m"]:
        """The diagonal of `explained`."""
        (w1, v1) = self._whiten(first)
        (w2, v2) = self._whiten(second)
        return jnp.sum(w1 * w2, axis=1) - jnp.sum(v1 * v2, axis=1)

    def run_weights(self, features: Float[Array, "m n+p"]) -> Float[Array, "m n"]:
        """The Kriging weights: how much of each run's output the mean of each row takes."""
        w, v = self._whiten(features)
        return w @ self.inverse_cholesky - v @ self.trend_factor[:, : self.size]

    def left_of(
        self, features: Float[Array, "m n+p"], prior: Float[Array, " m"]
    ) -> Float[Array, " m"]:
        """`prior` − `explained_diagonal`, with a tenth of the round-off at twice the cost.

        It is the error of the Kriging weights, which is stationary in them, so that their own
        round-off drops out.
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
        kernel, trend = jnp.split(self.weights, [self.size])
        return self.to_runs(t) @ kernel + self.terms(t) @ trend

    def predict(self, t: Float[Array, "m d"]) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        """Mean and variance. `gp.bulk` has the same for many points."""
        features = self.features(t)
        unexplained = 1 - self.explained_diagonal(features)
        return features @ self.weights, self.widened_variance * jnp.maximum(unexplained, RESOLUTION)

    def covariance(self, a: Float[Array, "m d"], b: Float[Array, "q d"]) -> Float[Array, "m q"]:
        explained = self.explained(self.features(a), self.features(b))
        return self.widened_variance * (self.correlation(a, b) - explained)


def condition(prior: Prior, runs: Runs) -> Posterior:
    """Universal Kriging, in O(n³)."""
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
    """Scale each level's outputs to the prior variance of the last."""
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
    """Finish conditioning from the inverse Cholesky factor, in O(n² p)."""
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
    """Condition on one more row with the same hyperparameters, in O(n²). It takes a padding row.

    A `slope`, numbered as in `Runs`, is of the last run. If not `is_known` it only keeps its place.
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
        along: Any = runs.derivatives(posterior.metric)
        column = posterior.levels.matrix(
            posterior.kernel, z[row][None], z, None, level, (along[row][None], along)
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
    """With other runs. Terms that are zero at every old one keep what `old` knows of them.

    Those are the terms of a simulator's scatter, which come from the residuals.
    """
    is_seen = jnp.any(old.prior.basis(old.runs) != 0, axis=0)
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
    """The restricted maximum-likelihood σ². With no spare run it is the output's own scale."""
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
