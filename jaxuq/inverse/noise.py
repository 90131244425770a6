"""Measurements in coordinates where their errors are independent.

The repeats of an experiment are reduced to their mean and their scatter about it, which loses
nothing. Correlated errors are turned to axes on which the noise and the discrepancy are both
diagonal. So whatever the user gave, the likelihood is a sum over coordinates.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import eigh

from jaxuq.checks import Numbers, array_module
from jaxuq.numerics.pytrees import Node

Table = Float[np.ndarray, "repeats observed"]
# Variances, one for each observation, or a covariance matrix.
Spread = Float[np.ndarray, " observed"] | Float[np.ndarray, "observed observed"]
# Keeps a relative noise positive where the output is zero.
_LEAST_VARIANCE = 1e-200


class Measurements(Node):
    """The mean of the repeats in each coordinate, with the parts of its error's variance.

    Attributes:
        noise, relative: the variance from the noise is `noise` + `relative` × the output squared.
        discrepancy: the variance from the simulator's own error, which no repeat averages out.
        scatter, freedom: the repeats' squared deviations over their count, and that count less one.
        constant: the rest of the log-likelihood.
        unknown: "noise_std" or "relative_noise" if that is inferred. Its part is then for a value
            of one.
    """

    mean: Float[Numbers, " q"]
    noise: Float[Numbers, " q"]
    relative: Float[Numbers, " q"]
    discrepancy: Float[Numbers, " q"]
    scatter: Float[Numbers, " q"]
    freedom: Float[Numbers, " q"]
    constant: Float[Numbers, ""]
    unknown: str | None = eqx.field(static=True)

    def noise_variance(
        self, squares: Float[Numbers, "m q"], level: Float[Numbers, "m 1"]
    ) -> Float[Numbers, "m q"]:
        """Where the outputs have these `squares`, and the unknown noise has this `level`."""
        absolute = self.noise[None] * (level**2 if self.unknown == "noise_std" else 1)
        relative = self.relative[None] * (level**2 if self.unknown == "relative_noise" else 1)
        return absolute + relative * squares + _LEAST_VARIANCE

    def log_scatter(self, noise_variance: Float[Numbers, "m q"]) -> Float[Numbers, " m"]:
        """The part of the log-likelihood that the means do not enter."""
        log_variance = array_module(noise_variance).log(noise_variance)
        return self.constant - (1 / noise_variance @ self.scatter + log_variance @ self.freedom) / 2

    @property
    def is_isotropic(self) -> bool:
        """Whether all the coordinates have one variance, whatever the unknowns are."""
        return not self.relative.any() and not (self.unknown and self.discrepancy.any())

    def within(self, axes: Float[np.ndarray, "r q"], origin: Float[np.ndarray, " q"]) -> Any:
        """The same likelihood, for outputs that are `origin` plus a sum of the orthonormal `axes`.

        It must be isotropic. What lies across the axes becomes scatter.
        """
        along = axes @ (self.mean - origin)
        across = self.mean - origin - along @ axes
        scatter = np.sum(self.scatter / self.noise) + across @ across
        freedom = self.freedom.sum() + len(self.mean) - len(axes)
        first = np.eye(1, len(axes))[0]
        return replace(
            self,
            mean=along,
            noise=np.ones(len(axes)),
            relative=np.zeros(len(axes)),
            discrepancy=np.zeros(len(axes)),
            scatter=scatter * first,
            freedom=freedom * first,
            constant=self.constant - self.freedom @ np.log(self.noise) / 2,
        )


class Coordinates(NamedTuple):
    """The linear map from a simulator's outputs to the coordinates of its `Measurements`."""

    columns: Int[np.ndarray, " q"]
    rotation: Float[np.ndarray, "q q"] | None
    scales: Float[np.ndarray, " q"]

    def of(self, outputs: Float[np.ndarray, "... k"]) -> Float[np.ndarray, "... q"]:
        observed = outputs[..., self.columns]
        return (observed if self.rotation is None else observed @ self.rotation) / self.scales


def standardised(
    table: Float[np.ndarray, "repeats k"],
    noise: Spread,
    relative: Float[np.ndarray, " observed"],
    discrepancy: Spread,
    unknown: str | None,
) -> tuple[Measurements, Coordinates]:
    """Reduce a table with NaN for its gaps. The variances are of the columns that have a value."""
    columns = np.flatnonzero(np.isfinite(table).any(axis=0))
    rotation = None
    if noise.ndim == discrepancy.ndim == 1:
        found = _of_independent(table[:, columns], noise, relative, discrepancy, unknown)
    else:
        matrices = [part if part.ndim == 2 else np.diag(part) for part in (noise, discrepancy)]
        found, rotation = _of_correlated(table[:, columns], matrices[0], matrices[1], unknown)
    variances = found.noise + found.relative * found.mean**2 + found.discrepancy
    scaled = replace(
        found,
        mean=found.mean / np.sqrt(variances),
        noise=found.noise / variances,
        discrepancy=found.discrepancy / variances,
        scatter=found.scatter / variances,
        constant=found.constant - (found.freedom + 1) @ np.log(2 * np.pi * variances) / 2,
    )
    return scaled, Coordinates(columns, rotation, np.sqrt(variances))


def _of_independent(
    table: Table, noise: Spread, relative: Spread, discrepancy: Spread, unknown: str | None
) -> Measurements:
    counts = np.isfinite(table).sum(axis=0)
    return Measurements(
        mean=np.nanmean(table, axis=0),
        noise=noise / counts,
        relative=relative / counts,
        discrepancy=discrepancy,
        scatter=np.nanvar(table, axis=0),
        freedom=counts - 1.0,
        constant=-counts @ np.log(counts) / 2,
        unknown=unknown,
    )


def _of_correlated(
    table: Table, noise: Spread, discrepancy: Spread, unknown: str | None
) -> tuple[Measurements, Float[np.ndarray, "q q"]]:
    """The mean is that of generalised least squares, since the repeats may have different gaps."""
    count = table.shape[1]
    centre = np.nanmean(table, axis=0)
    precision = np.zeros((count, count))
    pull = np.zeros(count)
    squares = 0.0
    constant = 0.0
    patterns, pattern_of_row = np.unique(np.isfinite(table), axis=0, return_inverse=True)
    for index, is_given in enumerate(patterns):
        offsets = (table[pattern_of_row == index] - centre)[:, is_given]
        block = np.ix_(is_given, is_given)
        inverse = np.linalg.inv(noise[block])
        precision[block] += len(offsets) * inverse
        pull[is_given] += inverse @ offsets.sum(axis=0)
        squares += np.sum(offsets @ inverse * offsets)
        constant -= len(offsets) * np.linalg.slogdet(noise[block])[1] / 2
    covariance = np.linalg.inv(precision)
    shift = covariance @ pull
    variances, rotation = eigh(discrepancy, covariance)
    # Every coordinate has the same noise now, so the first can carry the scatter of all.
    first = np.eye(1, count)[0]
    found = Measurements(
        mean=(centre + shift) @ rotation,
        noise=np.ones(count),
        relative=np.zeros(count),
        discrepancy=variances.clip(0),
        scatter=max(squares - shift @ pull, 0) * first,
        freedom=(np.isfinite(table).sum() - count) * first,
        constant=np.asarray(constant),
        unknown=unknown,
    )
    return found, rotation
