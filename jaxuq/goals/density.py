"""The goal of following a response's whole distribution through time."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxuq.checks import as_count
from jaxuq.density.evolution import CELLS, MAX_ENTRIES, Limits, check_settings
from jaxuq.density.points import MAX_POINTS
from jaxuq.goals.question_goal import QuestionGoal
from jaxuq.goals.rule import Rule
from jaxuq.quantities.density import DensityEstimates, DensityOverTime
from jaxuq.quantities.quantity import Points


@dataclass(frozen=True)
class Density(QuestionGoal[DensityEstimates]):
    """Follow the distribution of a simulator that returns a whole time history.

    The surrogate supplies the histories at many representative points, and the density evolution
    equation is solved for those ([K-PDEM] Section 4). The paper fixes its runs beforehand; here
    each run most lowers the histories' posterior variance, averaged over the inputs.

    Args:
        rtol: stop when `result.relative_error` is below this; 0 spends the whole budget.
        limits: the safe range (low, high) for first-passage reliability. Either may be infinite.
        points: how many representative points.
        cells: as in `density.evolve`.

    Returns:
        From a study, `pdf` and `cdf` at the response's `values`, and `mean`, `std` and
        `reliability`, each with a row for each instant; and the surrogate's `relative_error` and
        `history_error`.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> t = np.linspace(0, 1, 5)
        >>> result = uq.run(
        ...     uq.goals.Density(), lambda x: x[0] + x[1] * t, inputs, budget=60, progress=False)
        >>> print(result.mean.value[[0, -1]].round(1))  # 1 + t / 2
        [1.  1.5]
    """

    rtol: float = 0.02
    limits: Limits | None = None
    points: int = 2048
    cells: int = CELLS
    takes_curves: ClassVar[bool] = True
    has_costly_estimate: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_settings(self.limits, self.cells)
        as_count(self.points, "points", 64, MAX_POINTS)

    @property
    def rule(self) -> Rule[DensityEstimates]:
        return Rule(DensityOverTime(self.limits, self.points, self.cells), self.rtol)

    @property
    def fit_method(self) -> str:
        return "single"

    def modelled(self, x: Points, y: np.ndarray, context: Any) -> np.ndarray:
        as_count(
            y.shape[1], "The number of instants", most=MAX_ENTRIES // max(self.points, self.cells)
        )
        return y
