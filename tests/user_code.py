"""What a user wrote, as the pickles in `data/` name it. Nothing here may be renamed."""

import jax
import numpy as np

import jaxuq as uq


class Cauchy(uq.Kernel):
    def profile(self, r):
        return 1 / (1 + r**2)


def wave(x):
    return np.sin(2 * x[..., 0]) + x[..., 0] * x[..., 1]


def two_planes(x):
    return np.minimum(2.5 - x[..., 0], 3 * (2.8 - x[..., 1]))


class Rational(uq.Kernel):
    power: jax.Array

    def profile(self, distance):
        return (1 + distance**2) ** -self.power
