"""Replaces a long weighted sum by a short one, whose posterior variance is cheap to work out."""

import numpy as np
from jaxtyping import Float, Int

from jaxuq.numerics.plans import resample


def thinned(
    weights: Float[np.ndarray, "r n"],
    stds: Float[np.ndarray, " n"],
    count: int,
    rng: np.random.Generator,
) -> tuple[Int[np.ndarray, " q"], Float[np.ndarray, "r q"]]:
    """At most `count` of the terms of r sums, with new weights that leave each sum unbiased.

    A term is drawn in proportion to its weight times its `stds`, so where the sums err most.
    """
    errors = np.abs(weights) * stds + np.finfo(float).tiny
    chances = np.mean(errors / errors.sum(axis=1, keepdims=True), axis=0)
    rows, counts = np.unique(resample(chances, count, rng), return_counts=True)
    return rows, weights[:, rows] * counts / (count * chances[rows])
