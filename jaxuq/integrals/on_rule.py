"""One output's predictions at the points of a quadrature rule, and the intervals that they give.

`Quadrature` chooses the rule. The intervals have two errors: the model's, which is linearised over
a few of the points, and the rule's own.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxuq.checks import as_generator
from jaxuq.gp.links import TINY, Transform
from jaxuq.gp.padding import pad_rows
from jaxuq.integrals.fixed_rule import WeightedPoints, by_replicate
from jaxuq.integrals.intervals import MomentEstimates, half_width_of_log, with_intervals
from jaxuq.integrals.moments import OutputMoments
from jaxuq.integrals.spread import Spread, shifts_of_sum
from jaxuq.model.host import CHUNK
from jaxuq.model.model import Model
from jaxuq.numerics.plans import effective_count, replicate_error
from jaxuq.numerics.thinning import thinned


class ModelErrors(NamedTuple):
    """The posterior variance of the mean, and how uncertain D is in multiples of `unit`."""

    of_mean: float
    spread: Spread
    unit: float


class OnRule(NamedTuple):
    """A model of one output at the points of a rule, on the host.

    `fitted_variances` are the squares of `stds` without the widening, which no value depends on.
    """

    model: Model
    rule: WeightedPoints
    means: Float[np.ndarray, " m"]
    stds: Float[np.ndarray, " m"]
    fitted_variances: Float[np.ndarray, " m"]

    @classmethod
    def of(cls, model: Model, rule: WeightedPoints) -> "OnRule":
        mean, variance, fitted = (part[:, 0] for part in model.on_host().pointwise(rule.x))
        return cls(model, rule, mean, np.sqrt(variance), fitted)

    @property
    def weights(self) -> Float[np.ndarray, " m"]:
        return self.rule.weights

    @property
    def mean(self) -> float:
        return float(self.weights @ self.means)

    @property
    def predictor_variance(self) -> float:
        return float(self.weights @ (self.means - self.mean) ** 2)

    @property
    def residual_variance(self) -> float:
        return float(self.weights @ self.stds**2)

    @property
    def variance_terms(self) -> Float[np.ndarray, " m"]:
        """Each point's part of the output's variance."""
        return self.weights * ((self.means - self.mean) ** 2 + self.fitted_variances)

    @property
    def kurtosis(self) -> float:
        """That of the posterior mean."""
        squares = (self.means - self.mean) ** 2 / (self.predictor_variance + TINY)
        return float(self.weights * squares @ squares)

    @property
    def effective_size(self) -> float:
        """On how many points the variance rests."""
        terms = self.variance_terms + TINY
        return float(effective_count(terms / terms.sum()))

    def rule_errors(self) -> Float[np.ndarray, " 2"]:
        """Half of the 95 % interval that the rule alone gives the mean and the variance."""
        terms = np.column_stack([self.weights * self.means, self.variance_terms])
        return replicate_error(by_replicate(terms))

    def where_unsure(self, rng: np.random.Generator) -> tuple[np.ndarray, Float[np.ndarray, "2 q"]]:
        """A few of the points, and weights by which the mean and the variance err as g does there.

        To first order δD = 2 E[(μ − μ̄) δg]. The points are drawn where those errors are large.
        """
        slopes = np.stack([np.ones_like(self.means), 2 * (self.means - self.mean)]) * self.weights
        return thinned(slopes, self.stds, CHUNK, rng)

    def model_errors(self) -> ModelErrors:
        """They have a unit, since D² can overflow for an early model of a logarithm."""
        unit = max(self.predictor_variance + self.residual_variance, TINY)
        rows, slopes = self.where_unsure(as_generator(0))
        slopes[1] /= np.sqrt(unit)
        x = self.rule.x[rows]
        host = self.model.on_host()
        covariance = host.covariances(x)[0][0] / unit
        of_mean, first_order = np.sum(slopes @ covariance * slopes, axis=1).clip(0)
        shifts = np.zeros(1)
        if isinstance(link := host.links[0], Transform):
            of_latent = slopes[1] * link.slope(link.inverse(self.means[rows])) / np.sqrt(unit)
            shifts = shifts_of_sum(
                host.best_member(), pad_rows(x, CHUNK, "edge"), pad_rows(of_latent, CHUNK)
            )
        second_order = 2 * slopes[0] @ covariance**2 @ slopes[0]
        spread = Spread(first_order + second_order, np.asarray(shifts).sum())
        return ModelErrors(unit * of_mean, spread, unit)

    def estimates(self) -> MomentEstimates:
        """The rule's own error adds to the model's."""
        of_mean, spread, unit = self.model_errors()
        residual = self.residual_variance
        fitted = self.weights @ self.fitted_variances
        variance = self.predictor_variance + fitted * max(1 - of_mean / max(residual, TINY), 0)
        relative = Spread(
            *(np.asarray(part) / max((variance / unit) ** 2, TINY) for part in spread)
        )
        coverage_factor = self.model.coverage_factor
        log_error = half_width_of_log(coverage_factor, relative)
        mean_error, variance_error = self.rule_errors()
        of_mean += (mean_error / coverage_factor) ** 2
        log_error = np.hypot(log_error, variance_error / max(variance, TINY))
        moments: Any = self.mean, variance, of_mean, self.predictor_variance, residual
        return with_intervals(OutputMoments(*moments), self.model, log_error)
