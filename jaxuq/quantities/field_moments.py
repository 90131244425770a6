"""The maps of a field's mean and variance, as a study asks for them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from jaxuq.display import Displayed, Sheet
from jaxuq.estimate import Estimate
from jaxuq.inputs.samples import SAMPLE_POINTS, WeightedSample
from jaxuq.integrals.field_moments import FieldIntegrator
from jaxuq.integrals.intervals import mean_size, variance_size
from jaxuq.integrals.lookahead import CANDIDATES
from jaxuq.integrals.measure import Measure
from jaxuq.model.cells import norm
from jaxuq.model.field import FieldModel
from jaxuq.quantities.quantity import CrashChance, Question, Seeded, worst_of
from jaxuq.scoring.candidates import Candidates


@dataclass(frozen=True, repr=False)
class FieldEstimates(Displayed):
    """The maps of the mean and the variance, with a 95 % interval at each cell.

    Attributes:
        mean, variance: in the field's shape, and NaN where a cell is masked.
        mean_error, variance_error: the norm of each map's error bars, over the map's own.
    """

    mean: Estimate = field(repr=False)
    variance: Estimate = field(repr=False)
    mean_error: float
    variance_error: float

    @property
    def std(self) -> Estimate:
        """The root of `variance`."""
        return std_of(self.variance)

    def _sheet(self) -> Sheet:
        def ends(maps: Estimate) -> list[str]:
            cells = (cell_of(pick, maps) for pick in (np.nanargmin, np.nanargmax))
            return [f"{maps[cell]} at {cell}" for cell in cells]

        values = np.asarray(self.mean.value)
        masked = int(np.isnan(values).sum())
        title = f"Maps of {' × '.join(map(str, values.shape)) or 1} cells"
        errors = f"{100 * self.mean_error:.2g} %", f"{100 * self.variance_error:.2g} %"
        return Sheet(
            title + f", of which {masked:,} are masked" * (masked > 0),
            ["", "least", "greatest"],
            [["mean", *ends(self.mean)], ["std", *ends(self.std)]],
            [f"in norm, the mean is known to {errors[0]} and the variance to {errors[1]}"],
        )


def std_of(variance: Estimate) -> Estimate:
    return Estimate(*map(np.sqrt, (variance.value, variance.low, variance.high)))


def cell_of(pick: Callable[[Any], Any], maps: Estimate) -> tuple[int, ...]:
    """The cell that `pick`, such as `np.nanargmax`, finds in a map."""
    return tuple(map(int, np.unravel_index(pick(maps.value), np.shape(maps.value))))


@dataclass(frozen=True)
class MapsOfMoments(Question[FieldEstimates]):
    """Asks for the mean and the variance at every cell."""

    reason: ClassVar[str] = "the maps are within rtol = {rtol:g}, in norm"

    def estimate(
        self, model: FieldModel, context: Seeded, rtol: float, chance: CrashChance | None = None
    ) -> FieldEstimates:
        sample = WeightedSample.over(context.inputs, SAMPLE_POINTS, context.generator(model.modes))
        found = _integrator(model, context).estimates(sample)
        weights = np.asarray(model.cell_weights)
        return FieldEstimates(
            found.mean,
            found.variance,
            norm(found.mean.error, weights) / norm(mean_size(found), weights),
            norm(found.variance.error, weights) / norm(variance_size(found), weights),
        )

    def candidates(
        self, model: FieldModel, context: Seeded, rng: np.random.Generator
    ) -> Candidates:
        sample = WeightedSample.over(context.inputs, SAMPLE_POINTS, rng)
        x = np.asarray(WeightedSample.over(context.inputs, CANDIDATES, rng).x)
        return Candidates(x, _integrator(model, context).gains(sample, x))

    def relative_error(self, answer: FieldEstimates) -> float:
        return float(np.max([answer.mean_error, answer.variance_error]))

    def least_known(self, answer: FieldEstimates) -> str:
        errors = {
            "map of the mean": answer.mean_error,
            "map of the variance": answer.variance_error,
        }
        return worst_of(errors)


def _integrator(model: FieldModel, context: Seeded) -> FieldIntegrator:
    return FieldIntegrator(model, Measure.read(model.modes, context.inputs, None))
