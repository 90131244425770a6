"""Reads what a user measured, and how far off it may be. All is checked here, before any call."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from jaxuq.checks import as_count, as_floats
from jaxuq.distributions.columns import from_scores
from jaxuq.distributions.from_scipy import is_from_scipy
from jaxuq.distributions.validation import checked
from jaxuq.inverse.noise import Coordinates, Measurements, Spread, standardised
from jaxuq.labelled import Names, by_name, names_in

# Every run keeps all of its outputs, in memory and in the journal.
MAX_OUTPUTS = 10_000
# A covariance matrix is factorised in full, which for so many takes a few seconds.
MAX_CORRELATED = 2000
# A covariance that was written out and read back is symmetric and definite to this share.
_ROUND_OFF = 1e-9
# A probability of 1e-15, past which a float cannot tell a quantile from the end of its range.
FURTHEST_SCORE = 8.0


@dataclass(frozen=True, eq=False)
class Observations:
    """A user's measurements, as given and as the likelihood needs them.

    Attributes:
        table: a row for each repeat of the experiment, with NaN for what is missing.
        names: those of the outputs, if the measurements had labels.
        noise_prior: that of the unknown noise, if there is one.
        variances: for each output, the parts of the variance of one measurement: that of the noise,
            that of the relative noise for an output of one, and that of the discrepancy.
    """

    table: Float[np.ndarray, "repeats k"]
    names: Names | None
    noise_prior: dist.Distribution | None
    variances: Float[np.ndarray, "3 k"]
    measurements: Measurements
    coordinates: Coordinates

    @classmethod
    def read(
        cls,
        observed: Any,
        noise_std: Any,
        relative_noise: Any,
        noise_covariance: Any,
        discrepancy: Any,
    ) -> "Observations":
        """The arguments are those of `goals.Calibration`."""
        _require_one_noise(noise_std, relative_noise, noise_covariance)
        names = names_in(observed, is_one_row=True)
        table = _read_table(observed, names)
        reader = _SpreadReader(np.isfinite(table).any(axis=0), names)
        stds = {"noise_std": noise_std, "relative_noise": relative_noise}
        unknown = next((name for name, given in stds.items() if _is_prior(given)), None)
        prior = None
        if unknown is not None:
            prior = _read_prior(stds[unknown], unknown)
            stds[unknown] = 1.0
        noise, relative = (reader.variances(given, name) for name, given in stds.items())
        if noise_covariance is not None:
            noise = reader.covariance(noise_covariance, "noise_covariance", is_definite=True)
        if np.ndim(discrepancy) == 2:
            bias = reader.covariance(discrepancy, "discrepancy", is_definite=False)
        else:
            bias = reader.variances(discrepancy, "discrepancy")
        if relative_noise is not None and bias.ndim == 2:
            raise ValueError(
                "relative_noise cannot be used with a matrix for discrepancy. Give the noise as "
                "noise_std, with one for each observation."
            )
        variances = np.full((3, table.shape[1]), np.nan)
        variances[:, reader.is_observed] = [_diagonal(part) for part in (noise, relative, bias)]
        _require_positive_noise(table, variances, names)
        return cls(
            table, names, prior, variances, *standardised(table, noise, relative, bias, unknown)
        )

    @property
    def count(self) -> int:
        """The number of outputs, observed or not."""
        return self.table.shape[1]

    @property
    def means(self) -> Float[np.ndarray, " k"]:
        """Of each output's repeats, with NaN if it has none."""
        return np.nansum(self.table, axis=0) / self._repeats

    @property
    def _repeats(self) -> Float[np.ndarray, " k"]:
        counts = np.isfinite(self.table).sum(axis=0)
        return np.where(counts, counts, np.nan)

    def stds(self, level: float | None = None) -> Float[np.ndarray, " k"]:
        """Of the errors of the `means`. An unknown noise is at `level`, or its prior's median."""
        noise, relative, discrepancy = self.variances
        if self.noise_prior is not None:
            level = level or float(from_scores([self.noise_prior], np.zeros((1, 1)))[0, 0])
            is_relative = self.measurements.unknown == "relative_noise"
            noise = noise * (1 if is_relative else level**2)
            relative = relative * (level**2 if is_relative else 1)
        return np.sqrt((noise + relative * self.means**2) / self._repeats + discrepancy)

    def require_outputs(self, count: int) -> None:
        """Refuse a simulator that returns `count` outputs, unless there are as many here."""
        if count == self.count:
            return
        hint = " Give repeats of one output as a column, of shape (repeats, 1)." * (count == 1)
        raise ValueError(
            f"observed has {self.count} values for each experiment, but the simulator has {count} "
            f"outputs. Give one for each, with NaN for any that was not measured.{hint}"
        )


def label_of(output: int, names: Names | None) -> str:
    """How a message names an observation."""
    return f"observation {output if names is None else repr(names[output])}"


def _require_one_noise(noise_std: Any, relative_noise: Any, noise_covariance: Any) -> None:
    has_std = noise_std is not None or relative_noise is not None
    if not has_std and noise_covariance is None:
        raise ValueError(
            "Say how noisy the observations are, by noise_std, relative_noise or noise_covariance. "
            "If that is not known, give noise_std a prior, such as uq.uniform(0, 1)."
        )
    if has_std and noise_covariance is not None:
        raise ValueError("noise_covariance is all of the noise, so give no other beside it.")
    if _is_prior(noise_std) and _is_prior(relative_noise):
        raise ValueError("Only one of noise_std and relative_noise can have a prior.")


def _read_table(observed: Any, names: Names | None) -> Float[np.ndarray, "repeats k"]:
    as_count(len(names or "y"), "The number of outputs in observed", most=MAX_OUTPUTS)
    values = as_floats(by_name(observed, names, "observed", is_one_row=True), "observed")
    if values.ndim > 2 or values.size == 0:
        raise ValueError(
            "observed must have a value for each output, or a row of them for each repeat of the "
            f"experiment; got shape {values.shape}."
        )
    table = np.array(values, ndmin=2)  # A copy, which the user's later edits do not reach.
    as_count(table.shape[1], "The number of outputs in observed", most=MAX_OUTPUTS)
    if len(infinite := np.flatnonzero(np.isinf(table).any(axis=0))):
        label = label_of(int(infinite[0]), names)
        raise ValueError(f"In observed, {label} is infinite. Mark a missing value by NaN.")
    if np.isnan(table).all():
        raise ValueError("observed is all NaN, so there is nothing to calibrate to.")
    return table


def _is_prior(value: Any) -> bool:
    return isinstance(value, dist.Distribution) or is_from_scipy(value)


def _read_prior(given: Any, name: str) -> dist.Distribution:
    law = checked(given, f"The prior of {name}")
    if from_scores([law], np.full((1, 1), -FURTHEST_SCORE))[0, 0] < 0:
        raise ValueError(f"The prior of {name} must be on positive values only.")
    return law


@dataclass(frozen=True)
class _SpreadReader:
    """Reads standard deviations and covariances, and keeps those of the outputs `is_observed`."""

    is_observed: np.ndarray
    names: Names | None

    def variances(self, given: Any, argument: str) -> Float[np.ndarray, " observed"]:
        """From one standard deviation or one for each output. None stands for zero."""
        count = len(self.is_observed)
        labelled = by_name(0.0 if given is None else given, self.names, argument, is_one_row=True)
        stds = as_floats(labelled, argument)
        if stds.shape not in ((), (count,)):
            raise ValueError(
                f"{argument} must be one number, or one for each of the {count} observations; got "
                f"shape {stds.shape}."
            )
        stds = np.broadcast_to(stds, count)
        for output in np.flatnonzero(self.is_observed & ~((stds >= 0) & (stds < np.inf))).tolist():
            raise ValueError(
                f"{argument} must be positive and finite; for {label_of(output, self.names)} it is "
                f"{stds[output]}."
            )
        return stds[self.is_observed] ** 2

    def covariance(self, given: Any, argument: str, is_definite: bool) -> Spread:
        count = len(self.is_observed)
        what = f"With a matrix for {argument}, the number of outputs"
        as_count(count, what, most=MAX_CORRELATED)
        matrix = as_floats(self._in_order(given, argument), argument)
        if matrix.shape != (count, count):
            raise ValueError(
                f"{argument} must have shape {(count, count)}, for the {count} observations; got "
                f"{matrix.shape}."
            )
        matrix = matrix[np.ix_(self.is_observed, self.is_observed)]
        if not _is_covariance(matrix, is_definite):
            kind = "definite" if is_definite else "semi-definite"
            raise ValueError(f"{argument} must be finite, symmetric and positive {kind}.")
        return (matrix + matrix.T) / 2

    def _in_order(self, matrix: Any, argument: str) -> Any:
        """A data frame's columns by name, and its rows by their labels, or else as its columns."""
        columns = names_in(matrix)
        if columns is None or self.names is None or len(matrix) != len(columns):
            return by_name(matrix, self.names, argument)
        rows = [label for label in getattr(matrix, "index", ()) if isinstance(label, str)]
        by_row = dict(zip(rows or columns, by_name(matrix, self.names, argument), strict=True))
        return by_name(by_row, self.names, f"The index of {argument}").T


def _is_covariance(matrix: Float[np.ndarray, "q q"], is_definite: bool) -> bool:
    """Judged as a correlation matrix, since the outputs may have very different units."""
    if not np.isfinite(matrix).all() or np.any(matrix.diagonal() < 0):
        return False
    stds = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    correlation = matrix / np.outer(stds, stds)
    if np.abs(correlation - correlation.T).max() > _ROUND_OFF:
        return False
    least = np.linalg.eigvalsh(correlation)[0]
    return bool(least > (_ROUND_OFF if is_definite else -_ROUND_OFF * len(matrix)))


def _diagonal(spread: Spread) -> Float[np.ndarray, " observed"]:
    return spread if spread.ndim == 1 else spread.diagonal()


def _require_positive_noise(
    table: Float[np.ndarray, "repeats k"], variances: Float[np.ndarray, "3 k"], names: Names | None
) -> None:
    noise, relative, _ = variances
    exact = np.flatnonzero(noise + relative * np.nansum(table, axis=0) ** 2 == 0).tolist()
    if exact:
        others = f" So is that of {len(exact) - 1} more." * (len(exact) > 1)
        raise ValueError(
            f"The noise must be positive, but that of {label_of(exact[0], names)} is zero.{others} "
            "Give it a noise_std above zero."
        )
