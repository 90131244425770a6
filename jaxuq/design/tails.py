"""An output's quantile and tail mean as a design search sees them."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, ndtri

from jaxuq.design.quantity import (
    Linearised,
    Quantity,
    Responses,
    Sampling,
    Sites,
    Term,
    normal_sample,
)
from jaxuq.design.space import DesignSpace
from jaxuq.reliability.quantiles import side_and_mass

# Of the fixed sample. It only has to locate the optimum, where a larger one corrects it.
_POINTS = 512
# The points whose slope aims that sample.
_AIMING_POINTS = 32
# One point in so many is drawn about the origin, and this much wider, to meet any other tail.
_BROAD_EVERY = 4
_BROAD_SCALE = 1.8
# A quantile is the mean of a band of quantiles, which makes it smooth in the design. This is the
# band's standard deviation, in the logarithm of the probability beyond.
_BAND = 0.25


@dataclass(frozen=True)
class Tail(Quantity):
    """The quantile at `level`, and the mean beyond it."""

    outputs: tuple[int]
    level: float
    size: ClassVar[int] = 2

    def check(self, space: DesignSpace) -> None:
        if space.has_grids or not space.uncertain:
            raise ValueError("A design's quantile needs something random, and no uq.grid.")

    def aim(
        self, space: DesignSpace, responses: Responses, sites: Sites, effort: float
    ) -> Float[np.ndarray, "s n"]:
        """Where each site's quantile would lie if the output were linear."""
        side, mass = side_and_mass(self.level)
        u = normal_sample(max(_AIMING_POINTS, 4 * len(space.uncertain)), len(space.uncertain), 0)
        centres = np.zeros((len(sites), u.shape[1]))
        for _ in range(2):
            y = responses[self.outputs[0]].values(space.made(sites[:, None], centres[:, None] + u))
            slopes = side * (y - y.mean(axis=1, keepdims=True)) @ u
            lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
            centres = -ndtri(mass) * slopes / (lengths + np.finfo(float).tiny)
        return centres

    def linearise(
        self, space: DesignSpace, responses: Responses, sites: Sites, sampling: Sampling
    ) -> Linearised:
        side, mass = side_and_mass(self.level)
        u, weights = _importance_sample(sampling)
        x = space.made(sites[:, None], u)
        y = side * responses[self.outputs[0]].values(x)
        order = np.argsort(-y, axis=1)
        ranked = np.take_along_axis(weights, order, axis=1)
        reached = np.cumsum(ranked, axis=1)
        band = -(((np.log(reached - ranked / 2 + 1e-300) - np.log(mass)) / _BAND) ** 2) / 2
        band += np.log(ranked / reached + 1e-300)
        shares = np.stack(
            [
                np.exp(band - logsumexp(band, axis=1, keepdims=True)),
                np.diff(np.minimum(reached / np.minimum(mass, reached[:, -1:]), 1), prepend=0),
            ],
            axis=1,
        )
        slopes = np.take_along_axis(shares, order.argsort(axis=1)[:, None], axis=2)
        values = side * np.einsum("sqm,sm->sq", slopes, y)
        return Linearised(values, [Term(self.outputs[0], x, slopes)])


def _importance_sample(
    sampling: Sampling,
) -> tuple[Float[np.ndarray, "s m n"], Float[np.ndarray, "s m"]]:
    centres = sampling.aim[:, None]
    dim = centres.shape[2]
    count = int(sampling.effort * _POINTS) // _BROAD_EVERY
    near = centres + normal_sample((_BROAD_EVERY - 1) * count, dim, sampling.seed)
    broad = 0 * centres + _BROAD_SCALE * normal_sample(count, dim, sampling.seed + 1)
    u = np.concatenate([near, broad], axis=1)
    square = np.sum(u**2, axis=2)
    log_density = np.logaddexp(
        np.log(near.shape[1]) - np.sum((u - centres) ** 2, axis=2) / 2,
        np.log(broad.shape[1] / _BROAD_SCALE**dim) - square / _BROAD_SCALE**2 / 2,
    )
    return u, np.exp(-square / 2 - log_density)
