"""The likelihood of the inputs, with a model in place of the simulator.

For measurements y it is that of a normal whose covariance has the model's own beside the noise's:

    L(x) = N(y; μ(x), Σ + V(x))

That is the true likelihood's mean over all the simulators that the model allows. So where the model
is unsure, the posterior is wide, and draws runs. A second, *cautious* likelihood takes the model at
the end of its 95 % interval. The answer is sure only once the two agree.

Each works on NumPy arrays, through code that a study has compiled already, and in pure JAX.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxuq.checks import Numbers, array_module, is_traced
from jaxuq.distributions.columns import from_scores, to_scores
from jaxuq.gp.output import Output, Prediction
from jaxuq.gp.padding import pad_rows
from jaxuq.inputs.joint import Inputs
from jaxuq.interval_rules import rules
from jaxuq.inverse.noise import Measurements
from jaxuq.inverse.observations import FURTHEST_SCORE, Observations
from jaxuq.model.field import FieldModel
from jaxuq.model.host import CHUNK
from jaxuq.model.model import Model
from jaxuq.numerics.compiling import compiled
from jaxuq.numerics.pytrees import Node

Points = Float[Numbers, "m d"]
# The unknown noise at each point. It has no effect if the noise is known.
Level = Float[Numbers, "m 1"]
ByCoordinate = Float[Numbers, "m q"]
# Values in the arrays of one evaluation: 16 MB each.
_MOST_VALUES = 2**21
# In nats. The cautious log-likelihood passes the best run's by no more, or the least known corner
# of the prior would take all of its probability.
_MOST_SURPRISE = 1.0
# In scores. The model of a log-likelihood is believed within the bulk of each prior, which leaves
# out 0.05 %, and for one stride past the best run, so that runs can follow data that lead further.
_BULK = 3.5
_STRIDE = 1.5


class Sensitivities(NamedTuple):
    """How the log-likelihood depends on the model's errors, which come from independent terms.

    Attributes:
        sources: for each term, the output of `Likelihood.processes` whose covariance it has.
        slopes: of the log-likelihood in each term, at each point.
        curvatures: minus its second derivatives. They count where the slopes are zero, at a peak.
        blur: in nats, how much the model's variance widens the likelihood at each point.
    """

    sources: Int[np.ndarray, " terms"]
    slopes: Float[np.ndarray, "m terms"]
    curvatures: Float[np.ndarray, "m terms"]
    blur: Float[np.ndarray, " m"]


class Likelihood(Node):
    """What the samplers and the error analysis need. `processes` is the model, or its modes."""

    processes: Model

    @abc.abstractmethod
    def log(self, x: Points, level: Level) -> Float[Numbers, " m"]:
        """The log-likelihood at each point, in pure JAX if they are traced."""

    @abc.abstractmethod
    def cautious_and_plain(self, x: Points, level: Level) -> Float[np.ndarray, "m 2"]:
        """Both log-likelihoods, on the host."""

    @abc.abstractmethod
    def sensitivities(self, x: Points, level: Level, is_cautious: bool) -> Sensitivities:
        """Those of one of the two, on the host."""

    def _members(self, x: Float[Array, "m d"]) -> Prediction:
        """All at once. For the single points of a chain that is faster than the model's loop."""
        return jax.vmap(Output.predict, in_axes=(0, None))(self.processes.mixture.outputs, x)


class _Misfit(NamedTuple):
    """The log-likelihood, and C⁻¹(y − μ) and the diagonal of the noise, from which it follows."""

    log_likelihood: Float[Numbers, " m"]
    pulls: ByCoordinate
    noise: ByCoordinate


class OfMeasurements(Likelihood):
    """The likelihood of `measurements`. In their coordinates the model is linear in its processes.

    Attributes:
        guide: for a model of curves, the process whose features interpolate what the modes leave.
        offset, gains: the mean is `offset` + [the processes' means, those features] × `gains`.
        loadings, sources: the error is a sum of independent terms. Each is a row of `loadings`,
            times an error like that of the process `sources`.
        joint: so many leading terms move several coordinates together, and are allowed for exactly.
        spreads: the variance that the other terms give each coordinate, per unit of each process's.
        caution: the factor on the model's variance in the cautious likelihood.
    """

    measurements: Measurements
    guide: Output | None
    offset: Float[Numbers, " q"]
    gains: Float[Numbers, "features q"]
    loadings: Float[Numbers, "terms q"]
    sources: Int[Numbers, " terms"]
    spreads: Float[Numbers, "r q"]
    caution: Float[Numbers, ""]
    joint: int = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model | FieldModel, observations: Observations) -> "OfMeasurements":
        coordinates = observations.coordinates
        measurements = observations.measurements
        if isinstance(model, Model):
            count = model.output_count
            gains = coordinates.of(np.eye(count))
            joint = 0 if coordinates.rotation is None else count
            terms = gains, np.arange(count), joint
            return cls._with_terms(model, measurements, None, 0 * gains[0], gains, *terms)
        modes = len(model.basis)
        offset = coordinates.of(np.asarray(model.centre))
        of_features = np.asarray(model.rest_weights) @ np.asarray(model.rest_basis)
        gains = coordinates.of(np.vstack([model.basis, of_features]))
        loadings = coordinates.of(np.vstack([model.basis, model.rest_loadings()]))
        if measurements.is_isotropic:
            # The model moves within the span of its runs, so thousands of observations act as a few
            # dozen. The first axes are those of the rest's errors, which are then independent.
            rest_axes = np.linalg.svd(loadings[modes:], full_matrices=False)[2]
            axes = np.linalg.qr(np.vstack([rest_axes, gains]).T)[0].T
            measurements = measurements.within(axes, offset)
            offset = np.zeros(len(axes))
            gains = gains @ axes.T
            loadings = loadings @ axes.T
        terms = loadings, np.arange(len(loadings)).clip(max=modes - 1), modes
        return cls._with_terms(model.modes, measurements, model.guide, offset, gains, *terms)

    @classmethod
    def _with_terms(
        cls,
        processes: Model,
        measurements: Measurements,
        guide: Output | None,
        offset: Float[np.ndarray, " q"],
        gains: Float[np.ndarray, "features q"],
        loadings: Float[np.ndarray, "terms q"],
        sources: Int[np.ndarray, " terms"],
        joint: int,
    ) -> "OfMeasurements":
        spreads = np.eye(processes.output_count)[sources[joint:]].T @ loadings[joint:] ** 2
        caution = np.asarray(processes.coverage_factor**2)
        terms = loadings, sources, spreads, caution, joint
        return cls(processes, measurements, guide, offset, gains, *terms)

    def log(self, x: Points, level: Level) -> Float[Numbers, " m"]:
        return self._misfit(*self._predict(x), level).log_likelihood

    def cautious_and_plain(self, x: Points, level: Level) -> Float[np.ndarray, "m 2"]:
        found = np.empty((len(x), 2))
        size = max(_MOST_VALUES // len(self.offset) // CHUNK, 1) * CHUNK
        for rows in (slice(start, start + size) for start in range(0, len(x), size)):
            mean, variances = self._predict(x[rows])
            for column, factor in enumerate((self.caution, 1)):
                misfit = self._misfit(mean, factor * variances, level[rows])
                found[rows, column] = misfit.log_likelihood
        return found

    def sensitivities(self, x: Points, level: Level, is_cautious: bool) -> Sensitivities:
        mean, variances = self._predict(x)
        variances = variances * (self.caution if is_cautious else 1)
        misfit = self._misfit(mean, variances, level)
        precisions = 1 / misfit.noise @ self.loadings.T**2
        over_noise = precisions * variances[:, self.sources]
        slopes = misfit.pulls @ self.loadings.T
        blur = np.log1p(over_noise).sum(axis=1) / 2
        return Sensitivities(self.sources, slopes, precisions / (1 + over_noise), blur)

    def residuals(self, x: Points) -> ByCoordinate:
        """The measurements less the model's mean, in units of their noise."""
        return self.measurements.mean - self._predict(x)[0]

    def squared_residuals(self, x: Points, level: Level) -> Float[np.ndarray, " m"]:
        """The χ² of the measurements at each point, the scatter of their repeats included."""
        mean, variances = self._predict(x)
        misfit = self._misfit(mean, variances, level)
        of_means = np.sum(misfit.pulls * (self.measurements.mean - mean), axis=1)
        noise = self.measurements.noise_variance(mean**2, level)
        return of_means + 1 / noise @ self.measurements.scatter

    def _predict(self, x: Points) -> tuple[ByCoordinate, Float[Numbers, "m r"]]:
        """The mean in each coordinate, and the variance of each process."""
        is_on_host = not is_traced(self, x)
        if is_on_host:
            means, variances, _ = self.processes.on_host().pointwise(x)
        else:
            members = self._members(x)
            means, variances, _ = self.processes.mixture.pointwise(members.mean, members.variance)
        if self.guide is not None:
            features = _features_on_host(self.guide, x) if is_on_host else _features(self.guide, x)
            means = array_module(means).hstack([means, features])
        return self.offset[None] + means @ self.gains, variances

    def _misfit(
        self, mean: ByCoordinate, variances: Float[Numbers, "m r"], level: Level
    ) -> _Misfit:
        """The joint terms enter by Woodbury's identity, as a ridge regression at each point."""
        xp: Any = array_module(mean, variances, level, self.measurements)
        measurements = self.measurements
        of_model = variances @ self.spreads
        of_noise = measurements.noise_variance(mean**2 + of_model, level)
        noise = of_noise + measurements.discrepancy[None]
        diagonal = noise + of_model
        residuals = measurements.mean[None] - mean
        penalty = xp.log(diagonal).sum(axis=1)
        if self.joint:
            loadings = self.loadings[: self.joint]
            stds = xp.sqrt(variances[:, : self.joint])
            pairs = (loadings[:, None] * loadings[None]).reshape(self.joint**2, -1)
            overlaps = (1 / diagonal @ pairs.T).reshape(-1, self.joint, self.joint)
            system = np.eye(self.joint)[None] + stds[:, :, None] * overlaps * stds[:, None]
            pulls = stds * (residuals / diagonal @ loadings.T)
            errors = xp.linalg.solve(system, pulls[..., None])[..., 0]
            residuals = residuals - stds * errors @ loadings
            penalty = penalty + xp.sum(errors**2, axis=1) + xp.linalg.slogdet(system)[1]
        squares = xp.sum(residuals**2 / diagonal, axis=1)
        log_likelihood = measurements.log_scatter(of_noise) - (squares + penalty) / 2
        return _Misfit(log_likelihood, residuals / diagonal, noise)


class AsOutput(Likelihood):
    """A log-likelihood that the simulator returns as its one output.

    The mean of its exponential would be ruled by wherever the model is least sure. So this is the
    median, as Järvenpää, Gutmann, Vehtari and Marttinen (2021) advise.

    Attributes:
        best: the largest value of a run.
        reach: the ends of the box outside which the model may not pass `best`.
    """

    best: Float[Numbers, ""]
    reach: Float[Numbers, "2 d"]

    @classmethod
    def of(cls, model: Model, inputs: Inputs) -> "AsOutput":
        host = model.on_host()
        x = host.run_points()
        values = host.medians(x)[:, 0]
        scores = np.nan_to_num(to_scores(inputs.distributions, x[[values.argmax()]])[0])
        ends = np.minimum(scores - _STRIDE, -_BULK), np.maximum(scores + _STRIDE, _BULK)
        reach = from_scores(inputs.distributions, np.clip(ends, -FURTHEST_SCORE, FURTHEST_SCORE))
        return cls(model, values.max(), reach)

    def log(self, x: Points, level: Level) -> Float[Numbers, " m"]:
        if is_traced(self, x):
            return self._held(x, self.processes.mixture.medians(self._members(x).mean))[:, 0]
        return self._held(x, self.processes.on_host().medians(x))[:, 0]

    def cautious_and_plain(self, x: Points, level: Level) -> Float[np.ndarray, "m 2"]:
        """The cautious one leaves out the first order of its rise, which `errors.py` has."""
        host = self.processes.on_host()
        median, upper = host.medians_and_bounds(x, self.processes.coverage_factor)
        median = self._held(x, median)
        top = np.maximum(np.minimum(upper, np.maximum(median, self.best) + _MOST_SURPRISE), median)
        rise = top - median
        return np.hstack([top + np.log1p(-rise * np.exp(-rise)), median])

    def sensitivities(self, x: Points, level: Level, is_cautious: bool) -> Sensitivities:
        """The slope is one, but an error of many nats counts as no more than one of a nat or so."""
        variance = np.nan_to_num(self.processes.on_host().pointwise(x).variance)
        blur = np.log1p(variance[:, 0]) / 2
        return Sensitivities(np.zeros(1, int), 1 / np.sqrt(1 + variance), 0 * variance, blur)

    def _held(self, x: Points, values: Float[Numbers, "m 1"]) -> Float[Numbers, "m 1"]:
        xp = array_module(x, values, self)
        is_outside = xp.any((x < self.reach[:1]) | (x > self.reach[1:]), axis=1, keepdims=True)
        return xp.where(
            is_outside & rules().held_extrapolation, xp.minimum(values, self.best), values
        )


@compiled
def _features(guide: Output, x: Float[Array, "m d"]) -> Float[Array, "m features"]:
    return guide.posterior.features(guide.x.standardise(x))


def _features_on_host(
    guide: Output, x: Float[np.ndarray, "m d"]
) -> Float[np.ndarray, "m features"]:
    """In chunks of one size, which share a compilation."""
    guide = jax.device_put(guide)
    chunks = pad_rows(x, len(x) + -len(x) % CHUNK, "edge").reshape(-1, CHUNK, x.shape[1])
    return np.vstack([_features(guide, chunk) for chunk in chunks])[: len(x)]
