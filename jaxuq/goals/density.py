"""The goal of following a response's whole distribution through time (K-PDEM)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxuq.checks import as_count
from jaxuq.density.evolution import CELLS, MAX_ENTRIES, Limits, check_settings, evolve, stays_within
from jaxuq.density.points import MAX_POINTS, representative_points
from jaxuq.display import Displayed
from jaxuq.estimate import Estimate
from jaxuq.goals.goal import Goal, Points, Step, over_tolerance, require_tolerance
from jaxuq.inputs.joint import Inputs, require_kinds
from jaxuq.inputs.samples import WeightedSample
from jaxuq.learning.candidates import Candidates
from jaxuq.model.curves import CurveModel
from jaxuq.model.host import CHUNK
from jaxuq.numerics.plans import REPLICATES, replicate_error

Histories = Float[np.ndarray, "q instants"]


@dataclass(frozen=True, repr=False)
class DensityEstimates(Displayed):
    """The response's distribution at each instant. Arrays have one row for each.

    Attributes:
        mean, std: over time.
        reliability: the probability of having stayed within the limits so far; None without them.
        values, pdf, cdf: the cells' centres, and the density and the CDF at them.
        relative_error: how far the surrogate's histories may be off at the worst instant, as a root
            mean square over the largest std.
    """

    mean: Estimate
    std: Estimate
    reliability: Estimate | None
    values: Float[np.ndarray, " cells"] = field(repr=False)
    pdf: Float[np.ndarray, "instants cells"] = field(repr=False)
    cdf: Estimate = field(repr=False)
    relative_error: float = field(repr=False)


class _Context(NamedTuple):
    inputs: Inputs
    x: Points
    probabilities: Float[np.ndarray, " q"]


@dataclass(frozen=True)
class Density(Goal[DensityEstimates]):
    """Follow the distribution of a simulator that returns a whole time history.

    The surrogate supplies the histories at many representative points, and the density evolution
    equation is solved for those. The result has `pdf` and `cdf` at the response's `values`, and
    `mean`, `std` and `reliability`.

    Args:
        rtol: stop when `result.relative_error` is below this; 0 spends the whole budget.
        limits: the safe range (low, high) for first-passage reliability. Either may be infinite.
        points: how many representative points.
        cells: how many cover the response's whole range. Fewer give a smoother density.
    """

    rtol: float = 0.02
    limits: Limits | None = None
    points: int = 2048
    cells: int = CELLS
    takes_curves: ClassVar[bool] = True
    has_costly_estimate: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_tolerance(self.rtol)
        check_settings(self.limits, self.cells)
        as_count(self.points, "points", 64, MAX_POINTS)

    @property
    def fit_method(self) -> str:
        return "single"

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> _Context:
        require_kinds(inputs, "goals.Density")
        return _Context(
            inputs, *representative_points(inputs, self.points, int(rng.integers(2**31)))
        )

    def modelled(self, x: Points, y: np.ndarray, context: _Context) -> np.ndarray:
        as_count(
            y.shape[1], "The number of instants", most=MAX_ENTRIES // max(self.points, self.cells)
        )
        return y

    def estimate(self, model: CurveModel, context: _Context) -> DensityEstimates:
        shares = context.probabilities
        prediction = jax.device_get(model.predict(context.x))
        paths = prediction.mean
        factor = model.modes.coverage_factor * np.sqrt(_excess(model))
        doubt = factor * np.sqrt(prediction.variance)
        found = evolve(paths, shares, limits=self.limits, cells=self.cells)
        scores = (paths - found.mean) / np.where(found.std > 0, found.std, 1)
        of_mean, of_std = factor * _errors_of_averages(
            model, context, [np.ones_like(paths), scores]
        )
        of_mean = np.hypot(of_mean, _sampling_error(shares, paths))
        of_std = np.hypot(of_std, _sampling_error(shares, scores**2) * found.std / 2)
        unexplained = np.sqrt(shares @ doubt**2)
        reliability = None
        if self.limits is not None and found.reliability is not None:
            safe = [stays_within(paths - d, paths + d, self.limits) for d in (doubt, -doubt, 0)]
            error = _sampling_error(shares, safe[2]) + shares.mean()
            reliability = _probability(
                found.reliability, shares @ safe[0] - error, shares @ safe[1] + error
            )
        low, high = (_share_below(paths + side * doubt, shares, found.values) for side in (1, -1))
        error = (
            1.96 * np.sqrt(np.abs(found.cdf * (1 - found.cdf)) * (shares @ shares)) + shares.mean()
        )
        return DensityEstimates(
            Estimate(found.mean, found.mean - of_mean, found.mean + of_mean),
            Estimate(
                found.std,
                np.maximum(found.std - of_std, 0),
                np.hypot(found.std + of_std, unexplained),
            ),
            reliability,
            found.values,
            found.pdf,
            _probability(found.cdf, low - error, high + error),
            float(unexplained.max() / (found.std.max() or 1)),
        )

    def candidates(
        self, model: CurveModel, context: _Context, rng: np.random.Generator
    ) -> Candidates:
        """The run that most lowers the variance of the histories, averaged over the inputs."""
        sample = WeightedSample.over(context.inputs, CHUNK, rng)
        each = model.modes.on_host().functionals(np.asarray(sample.x))
        sizes = model.variance_shares.sum(axis=1)
        worth = sum(
            size * sample.weights @ own.gain() for size, own in zip(sizes, each, strict=True)
        )
        return Candidates(np.asarray(sample.x), np.asarray(worth))

    def shortfall(self, answer: DensityEstimates) -> float:
        return over_tolerance(answer.relative_error, self.rtol)

    def stop(self, history: Sequence[Step[DensityEstimates]]) -> str | None:
        reason = f"the histories are within rtol = {self.rtol:g} of the largest std"
        return reason if self.has_settled(history) else None


def _excess(model: CurveModel) -> float:
    """By how much the variances fall short of the squared errors on runs left out."""
    left_out, y = jax.device_get((model.modes.leave_one_out(), model.modes.y))
    sizes = model.variance_shares.sum(axis=1)
    errors, variances = (
        np.reshape(a, (len(y), -1)) for a in ((left_out.mean - y) ** 2, left_out.variance)
    )
    return max(float(np.sum(errors @ sizes) / np.sum(variances @ sizes)), 1.0)


def _errors_of_averages(
    model: CurveModel, context: _Context, slopes: Sequence[Histories]
) -> Float[np.ndarray, "kinds instants"]:
    """The posterior std of the mean of slope × history, from the first points."""
    shares = context.probabilities[:CHUNK] / context.probabilities[:CHUNK].sum()
    rows = np.stack([slope[:CHUNK].T * shares for slope in slopes])
    functionals = model.modes.on_host().functionals(context.x[:CHUNK], rows)
    each = (
        own.variance * size for own, size in zip(functionals, model.variance_shares, strict=True)
    )
    return np.sqrt(sum(each))


def _sampling_error(shares: Float[np.ndarray, " q"], values: Histories) -> np.ndarray:
    """Each block of a Sobol sequence is a net of its own, and the whole is better than they are."""
    blocks = zip(*(np.array_split(a, REPLICATES) for a in (shares, values)), strict=True)
    return replicate_error(np.array([own @ block / own.sum() for own, block in blocks]))


def _share_below(paths: Histories, shares: np.ndarray, x: np.ndarray) -> np.ndarray:
    cells = np.searchsorted(x, paths.T)
    return np.cumsum([np.bincount(row, shares, len(x) + 1)[:-1] for row in cells], axis=1)


def _probability(value: np.ndarray, low: np.ndarray, high: np.ndarray) -> Estimate:
    return Estimate(*np.clip([value, np.minimum(low, value), np.maximum(high, value)], 0, 1))
