"""An output's quantile and tail mean as functions of the design, from a small importance sample.

The sample is centred where the quantile would lie if the output were linear. The quantile is
smoothed over its neighbours in the sample, so that a search can follow its gradient.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, softmax

from jaxuq.distributions.strata import Strata
from jaxuq.inputs.parametric import FULL_STRATA, Nominals, ParametricInputs
from jaxuq.quantities.linearisation import (
    Linearisation,
    Response,
    Sampling,
    Term,
    normal_sample,
)
from jaxuq.reliability.lines import REACH
from jaxuq.reliability.tail_region import side_and_mass

# Of the fixed sample. It only has to locate the optimum, where a larger one corrects it.
_POINTS = 512
# Of each of many strata: enough for a mirrored sample near the tail and a broad one.
_LEAST_POINTS = 32
# The points whose slope aims that sample.
_AIMING_POINTS = 32
# One point in so many is drawn about the origin, and this much wider, to meet any other tail.
_BROAD_EVERY = 4
_BROAD_SCALE = 1.8
# A quantile is the mean of a band of quantiles, which makes it smooth in the design. This is the
# band's standard deviation, in the logarithm of the probability beyond.
_BAND = 0.25
# A band would reach across the gaps between strata. So with several, each is blurred instead, by
# this fraction of its own standard deviation. That moves a quantile by 0.5 % of its distance.
_BLUR = 0.1
# A stratum in which the output is constant gets this spread, as a fraction of the output's range.
_LEAST_SPREAD = 1e-7
# Enough halvings to resolve that blur.
_BISECTIONS = 40


class SampleAim(NamedTuple):
    """For each nominal point and stratum, its sample's middle and the output's spread there."""

    centres: Float[np.ndarray, "s c n"]
    spreads: Float[np.ndarray, "s c"]


def aim_sample(
    space: ParametricInputs, response: Response, level: float, nominals: Nominals, effort: float
) -> SampleAim:
    """Where each quantile would lie in each stratum, if the output were linear there."""
    side, mass = side_and_mass(level)
    strata = space.strata
    dim = len(strata.sampled)
    u = normal_sample(max(_AIMING_POINTS, 4 * dim), dim, 0)
    centres = np.zeros((len(nominals), len(strata), dim))
    for _ in range(2):
        y = side * response.values(space.in_strata(nominals, centres[:, :, None] + u))
        slopes = (y - y.mean(axis=2, keepdims=True)) @ u / len(u)
        lengths = np.linalg.norm(slopes, axis=2)
        spreads = np.maximum(y.std(axis=2), _LEAST_SPREAD * response.scale)
        at_origin = y.mean(axis=2) - np.sum(slopes * centres, axis=2)
        quantile = _blurred_quantile(at_origin, spreads, strata.weights, mass)
        distances = (quantile - at_origin) / spreads
        # A stratum that lies mostly in the tail, or never reaches it, is sampled as it is.
        distances *= (distances > 0) & (distances < REACH)
        centres = slopes * (distances / (lengths + 1e-150))[..., None]
    return SampleAim(centres, spreads)


def tail_by_sample(
    space: ParametricInputs,
    response: Response,
    level: float,
    nominals: Nominals,
    sampling: Sampling,
) -> Linearisation:
    """The quantile at `level` and the mean beyond it, each a weighted sum of the sample."""
    side, mass = side_and_mass(level)
    strata = space.strata
    u, weights = _importance_sample(sampling, strata)
    x = space.in_strata(nominals, u).reshape(len(nominals), -1, len(space.inputs))
    y = side * response.values(x)
    slopes = _shares_by_rank(y, weights, mass)
    values = np.einsum("sqm,sm->sq", slopes, y)
    if len(strata) > 1:
        widths = _BLUR * sampling.aim.spreads.repeat(u.shape[2], axis=1)
        quantile = _blurred_quantile(y, widths, weights, mass)
        log_densities = np.log(weights / widths + 1e-300) - ((y - quantile) / widths) ** 2 / 2
        slopes[:, 0] = softmax(log_densities, axis=1)
        values[:, :1] = quantile
    return Linearisation(side * values, [Term(0, x, slopes)])


def _shares_by_rank(
    y: Float[np.ndarray, "s m"], weights: Float[np.ndarray, "s m"], mass: float
) -> Float[np.ndarray, "s 2 m"]:
    """What each point counts for in the band of quantiles, and in the mean beyond."""
    order = np.argsort(-y, axis=1)
    ranked = np.take_along_axis(weights, order, axis=1)
    reached = np.cumsum(ranked, axis=1) + 1e-300
    band = -(((np.log(reached - ranked / 2) - np.log(mass)) / _BAND) ** 2) / 2
    band += np.log(ranked / reached + 1e-300)
    beyond = np.diff(np.minimum(reached / np.minimum(mass, reached[:, -1:]), 1), prepend=0)
    shares = np.stack([softmax(band, axis=1), beyond], axis=1)
    return np.take_along_axis(shares, order.argsort(axis=1)[:, None], axis=2)


def _blurred_quantile(
    means: Float[np.ndarray, "s m"],
    stds: Float[np.ndarray, "s m"],
    weights: Float[np.ndarray, "... m"],
    mass: float,
) -> Float[np.ndarray, "s 1"]:
    """What a mixture of normals exceeds with probability `mass`, at every nominal point at once."""
    low = np.min(means - REACH * stds, axis=1, keepdims=True)
    high = np.max(means + REACH * stds, axis=1, keepdims=True)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_low = np.sum(weights * ndtr((means - middle) / stds), axis=1, keepdims=True) > mass
        low = np.where(is_low, middle, low)
        high = np.where(is_low, high, middle)
    return high


def _importance_sample(
    sampling: Sampling, strata: Strata
) -> tuple[Float[np.ndarray, "s c m n"], Float[np.ndarray, "s points"]]:
    """Draw each stratum's normal scores, near its aim and broadly, and weigh them."""
    centres = sampling.aim.centres[:, :, None]
    dim = centres.shape[3]
    count = strata.share(int(sampling.effort * _POINTS), FULL_STRATA, _LEAST_POINTS) // _BROAD_EVERY
    near = centres + normal_sample((_BROAD_EVERY - 1) * count, dim, sampling.seed)
    broad = 0 * centres + _BROAD_SCALE * normal_sample(count, dim, sampling.seed + 1)
    u = np.concatenate([near, broad], axis=2)
    square = np.sum(u**2, axis=3)
    log_density = np.logaddexp(
        np.log(near.shape[2]) - np.sum((u - centres) ** 2, axis=3) / 2,
        np.log(broad.shape[2] / _BROAD_SCALE**dim) - square / _BROAD_SCALE**2 / 2,
    )
    weights = np.exp(-square / 2 - log_density)
    if len(strata) > 1:  # One that lies in the tail must bring just its own probability to it.
        weights /= np.where(centres.any(axis=3), 1, weights.sum(axis=2, keepdims=True))
    return u, (strata.weights[:, None] * weights).reshape(len(u), -1)
