"""One output's hyperparameters: which are free, their weak priors, and the objective.

`search.py` minimises that objective, which is the restricted likelihood (Patterson and Thompson
1971) times the priors, as a negative logarithm. `nuts.py` samples under the same priors.
"""

from dataclasses import replace
from itertools import takewhile
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxuq.checks import Numbers, array_module
from jaxuq.fitting.cokriging import COUPLING_PRIOR, LevelHyperparameters
from jaxuq.gp.kernels import Kernel, SquaredExponential
from jaxuq.gp.levels import OneLevel
from jaxuq.gp.likelihood import negative_log_likelihood
from jaxuq.gp.metric import Categories, Metric, Warp
from jaxuq.gp.own_kernels import field_count, is_valid, moved
from jaxuq.gp.posterior import Prior, Runs, jitter_for, slope_jitter
from jaxuq.gp.trends import Trend
from jaxuq.numerics.pytrees import Node

# The standard deviation of the normal prior on each log length scale.
LENGTH_SPREAD = 1.5
# With slopes, the share of that prior which remains for long length scales. It keeps them finite.
_FAR_TAIL = 0.02
# The std of each warp's log softness, about the value that the input's quantiles suggest.
_SOFTNESS_SPREAD = 1.5
# The same for each field of a user's kernel, about the value given. As loose as a length scale.
_FIELD_SPREAD = LENGTH_SPREAD
# The search measures a field's logarithm in this unit. A whole one steps over a period's peak:
# from starts within 15 % of it 9 of 20 fits found it, against 16 with this. A tenth stops short
# where the likelihood is flat.
_FIELD_UNIT = 0.3
# The same for a category's place, where those of one input have a std of about one.
_POSITION_SPREAD = 1.0
# The mean and std of the prior on each level's log weight: standardised levels are about alike.
_LEVEL_WEIGHT_PRIOR = (0.0, 3.0)
# The same for log(noise variance / σ²): a noise of 5 % of σ, but anything from none to all.
_NOISE_PRIOR = (-6.0, 5.0)
# The same for log σ², which for a smooth response can far exceed the outputs' unit variance.
_VARIANCE_PRIOR = (1.0, 5.0)
# The root mean square of a direction's length under its prior, which is centred on none. Along
# such a one, the length scale is two standard deviations of the inputs.
_DIRECTION_SPREAD = 0.5
# The search measures an entry in this share of its prior's std, so that a step matters about as
# much in it as in a log length scale.
_DIRECTION_UNIT = 0.2
# Beside directions, the inputs' own length scales are expected to be this many times as long.
_ACROSS_DIRECTIONS = 5.0

Vector = Float[Array, " k"]


class HyperparameterSpace(Node):
    """One output's hyperparameters. A field that is given is fixed; the rest are fitted.

    The free ones form a vector, mostly of logarithms: length scales, the warps' softnesses, the
    fields of a user's kernel, those of Co-Kriging, and then either the ratio of noise to process
    variance or the process variance.
    """

    kernel: Kernel
    trend: Trend
    length: Float[Array, " d"]
    free_length: Bool[Numbers, " d"] | None
    warp: Warp | None
    variance: Float[Array, ""] | None
    noise_variance: Float[Array, " n"] | None
    fits_noise: bool = eqx.field(static=True)
    cokriging: LevelHyperparameters | None = None
    # Whether the first length scale serves for all. An array, so that both share compiled code.
    ties_lengths: Bool[Numbers, ""] | None = None
    # Which of the metric's directions are fitted. The others are zero, so all share compiled code.
    directions: Bool[Numbers, " r"] | None = None
    # If the slopes' noise is fitted: for each row, the mean square of the slopes along its input.
    slope_squares: Float[Numbers, " n"] | None = None
    # Where the categories are expected to lie.
    categories: Categories | None = None

    @classmethod
    def plain(cls, length: Float[Numbers, " d"], trend: Trend) -> "HyperparameterSpace":
        """Of exact runs, with the default kernel at these fixed length scales."""
        return cls(SquaredExponential(), trend, length, None, None, None, None, fits_noise=False)

    @property
    def fits_variance(self) -> bool:
        """Beside a known noise, σ² has no closed form."""
        return self.variance is None and self.noise_variance is not None

    @property
    def free_count(self) -> int:
        return sum(len(used) for used, _, _ in self._slots().values())

    def in_use(self) -> Bool[np.ndarray, " k"]:
        """The vector has a slot for every input, also where it is fixed or not warped."""
        masks = (np.ravel(used) for used, _, _ in self._slots(masks=True).values())
        return np.concatenate([np.ones(0, bool), *masks])

    def centre_and_spread(self) -> tuple[Vector, Vector]:
        """Of the vector's prior. Inputs and outputs have unit variance here."""
        slots = self._slots().values()
        centres = (jnp.broadcast_to(centre, len(used)) for used, centre, _ in slots)
        spreads = (np.full(len(used), spread) for used, _, spread in slots)
        return jnp.concatenate([jnp.zeros(0), *centres]), jnp.concatenate([jnp.zeros(0), *spreads])

    def offset_of(self, axes: Float[np.ndarray, "d rank"]) -> Float[np.ndarray, " k"]:
        """From the prior's centre, to directions of the usual length along these unit axes."""
        offsets = {name: np.zeros(len(used)) for name, (used, _, _) in self._slots().items()}
        entries = offsets["directions"].reshape(len(axes), -1)
        entries[:, : axes.shape[1]] = _DIRECTION_SPREAD * axes / self._direction_unit
        return np.concatenate(list(offsets.values()))

    def with_field_slots(self, offsets: Float[Numbers, "outputs _"]) -> Float[Numbers, "outputs k"]:
        """Those of a release that did not fit a kernel's fields lack them, and get zeros."""
        fields = field_count(self.kernel)
        if not fields or offsets.shape[1] != self.free_count - fields:
            return offsets
        before = takewhile(lambda slot: slot[0] != "kernel", self._slots().items())
        start = sum(len(used) for _, (used, _, _) in before)
        return array_module(offsets).insert(offsets, np.full(fields, start), 0.0, axis=1)

    @property
    def _direction_unit(self) -> float:
        return _DIRECTION_UNIT * _DIRECTION_SPREAD / np.sqrt(len(self.length))

    def _slots(self, masks: bool = False) -> dict[str, tuple[Any, Any, float]]:
        """Each segment of the vector: which entries are used, and their prior's centre and spread.

        Without `masks`, which a traced space cannot give, only the number of entries is right.
        """
        dim = len(self.length)
        upper = 0 if self.cokriging is None else self.cokriging.count - 1
        free: Any = self.free_length if masks else np.ones(dim, bool)
        # Distances between runs grow as √d, so the expected length scale does too.
        usual_length = 0.5 + np.log(dim) / 2
        slots = dict[str, tuple[Any, Any, float]]()
        if self.free_length is not None:
            is_used = np.arange(dim) == 0 if masks and self.ties_lengths else free
            slots["lengths"] = is_used, usual_length, LENGTH_SPREAD
        if self.directions is not None:
            is_fitted: Any = self.directions if masks else np.ones(len(self.directions), bool)
            slots["directions"] = np.tile(is_fitted, dim), 0.0, 1 / _DIRECTION_UNIT
        if self.categories is not None:
            slots["positions"] = self.categories.is_seen.ravel(), 0.0, _POSITION_SPREAD
        if self.warp is not None:
            softness = array_module(self.warp).log(self.warp.softness)
            slots["softness"] = self.warp.active, softness, _SOFTNESS_SPREAD
        if fields := field_count(self.kernel):
            slots["kernel"] = np.ones(fields, bool), 0.0, _FIELD_SPREAD / _FIELD_UNIT
        if self.cokriging is not None:
            if self.free_length is not None:
                slots["level_lengths"] = np.tile(free, upper), usual_length, LENGTH_SPREAD
            if self.directions is not None:
                slots["level_directions"] = np.tile(is_fitted, upper), 0.0, LENGTH_SPREAD
            slots["coupling"] = np.ones(upper, bool), *COUPLING_PRIOR
            # Beside a known variance or noise, the levels' weights cannot be solved for.
            if self.cokriging.rho is None and (self.fits_variance or self.variance is not None):
                slots["weights"] = np.ones(upper, bool), *_LEVEL_WEIGHT_PRIOR
        if self.slope_squares is not None:  # A part that all inputs share, and a relative one.
            slots["slope_noise"] = np.ones(2, bool), *_NOISE_PRIOR
        if self.fits_noise:
            slots["noise"] = np.ones(upper + 1, bool), *_NOISE_PRIOR
        if self.fits_variance:
            slots["variance"] = np.ones(1, bool), *_VARIANCE_PRIOR
        return slots

    def prior(self, vector: Vector, runs: Runs) -> Prior:
        free = {}
        for name, (used, _, _) in self._slots().items():
            free[name] = vector[: len(used)]
            vector = vector[len(used) :]
        length = self.length
        warp = self.warp
        if self.free_length is not None:
            logs = free["lengths"]
            if self.ties_lengths is not None:
                logs = jnp.where(self.ties_lengths, logs[0], logs)
            length = jnp.where(self.free_length, jnp.exp(logs), length)
        directions = None
        if self.directions is not None:
            entries = free["directions"].reshape(len(length), -1)
            directions = self._direction_unit * entries * self.directions[None]
            length *= _ACROSS_DIRECTIONS
        if warp is not None:
            warp = Warp(warp.active, warp.origin, jnp.exp(free["softness"]))
        levels: Any = OneLevel()
        if self.cokriging is not None:
            levels = self.cokriging.levels(free, length, self.free_length, self.trend)
        variance = jnp.exp(free["variance"][0]) if self.fits_variance else self.variance
        noise = jnp.zeros(len(runs.y))
        if self.fits_noise:
            noise += jnp.exp(free["noise"])[0 if runs.level is None else runs.level]
            noise = noise if runs.slope is None else noise * runs.is_value
        if self.noise_variance is not None and variance is not None:
            weight = 1.0 if self.cokriging is None else levels.weight[runs.level]
            noise += self.noise_variance * weight**2 / variance
        jitter = jitter_for(runs)
        if (categories := self.categories) is not None:
            moves = categories.is_seen * free["positions"].reshape(categories.positions.shape)
            categories = replace(categories, positions=categories.positions + moves)
        metric = Metric(length, warp, directions, categories)
        if runs.slope is not None:
            noise += slope_jitter(runs, metric, jitter)
        if self.slope_squares is not None:
            shared, relative = jnp.exp(free["slope_noise"])
            noise += ~runs.is_value * (shared + relative * self.slope_squares)
        kernel = self.kernel
        if "kernel" in free:
            kernel = moved(kernel, _FIELD_UNIT * free["kernel"])
        return Prior(kernel, metric, self.trend, jitter, noise, variance, levels)

    def objective(self, vector: Vector, runs: Runs) -> Float[Array, ""]:
        """The negative log posterior of the hyperparameters."""
        centre, spread = self.centre_and_spread()
        penalties = ((vector - centre) / spread) ** 2 / 2
        if runs.slope is not None and self.free_length is not None:
            # Slopes can prove a length scale all but infinite. Under a normal prior, that one
            # would drag the others down with σ, so the long side gets Cauchy's tail.
            is_long = (np.arange(len(vector)) < len(self.length)) & (vector > centre)
            penalties = jnp.where(is_long, jnp.log1p(penalties) + _FAR_TAIL * penalties, penalties)
        prior = self.prior(vector, runs)
        value = negative_log_likelihood(prior, runs) + penalties.sum()
        if field_count(self.kernel):
            return jnp.where(is_valid(prior.kernel), value, jnp.inf)
        return value
