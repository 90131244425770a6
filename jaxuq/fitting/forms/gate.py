"""The boundary between two regimes: a process that is positive at the runs of the first.

It is a Gaussian process classifier, fitted by expectation propagation (`sites.py`).
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxuq.fitting.forms.sites import sites_for, with_sites
from jaxuq.gp.kernels import AnyKernel
from jaxuq.gp.output import Output, Scaling
from jaxuq.gp.padding import pad_rows
from jaxuq.numerics.packing import for_host

# The kernels to try, with their length scales in standard deviations times √d: from boundaries
# with corners, through curved ones, to a flat one.
_SHAPES = (
    ("matern32", 3.0),
    ("squared_exponential", 1.0),
    ("squared_exponential", 3.0),
    ("squared_exponential", 30.0),
)
# The length scale of an input that plays no part in a threshold on another.
_UNUSED = 1e6


def fit_gate(like: Output, is_first: Bool[np.ndarray, " n"]) -> tuple[Output, float]:
    """The gate, and the log probability of the sides. `like` is a posterior of all the runs."""
    count = len(is_first)
    zeros = np.zeros(count)
    fits = []
    for name, length, cost in _shapes(np.asarray(like.posterior.runs.t)[:count], is_first):
        prior = _prior(like, name, length)
        matrix = np.asarray(_among(prior))[:count, :count]
        sites = sites_for(zeros, matrix, zeros, np.where(is_first, 1, -1))
        fits.append((sites.evidence - cost, prior, sites))
    evidence, prior, sites = max(fits, key=lambda fit: fit[0])
    size = prior.posterior.size
    runs = replace(prior.posterior.runs, y=pad_rows(sites.values, size))
    return with_sites(prior, runs, pad_rows(sites.noise, size)), evidence


def _shapes(
    t: Float[np.ndarray, "n d"], is_first: Bool[np.ndarray, " n"]
) -> Iterator[tuple[str, Float[np.ndarray, " d"], float]]:
    """Kernels and length scales, with what it costs in nats to name each."""
    dim = t.shape[1]
    for name, length in _SHAPES:
        yield name, np.full(dim, length * np.sqrt(dim)), 0.0
    # Regimes often change at a threshold on one input.
    first = t[is_first]
    second = t[~is_first]
    name, length = _SHAPES[-1]
    is_parted = (first.max(axis=0) < second.min(axis=0)) | (second.max(axis=0) < first.min(axis=0))
    for column in np.flatnonzero(is_parted):
        yield name, np.where(np.arange(dim) == column, length, _UNUSED), np.log(dim)


def _prior(like: Output, kernel: str, length: Any) -> Output:
    """Of zero mean and unit variance, since signs say nothing of the scale."""
    old = like.posterior
    one: Any = np.ones(())
    posterior = replace(
        old,
        kernel=AnyKernel.named(kernel),
        metric=replace(old.metric, length=length),
        trend=replace(old.trend, active=np.zeros(len(old.trend), bool)),
        variance=one,
        widening=one,
    )
    return replace(like, posterior=posterior, y=Scaling(0 * one, one))


@for_host
def _among(output: Output) -> Float[Array, "n n"]:
    return output.posterior.prior.among(output.posterior.runs)
