"""The goal of mapping a field's mean and variance."""

import os
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxuq.challenges.of_fields import FieldChallenger
from jaxuq.goals.question_goal import QuestionGoal
from jaxuq.goals.rule import Rule
from jaxuq.inputs.joint import Inputs
from jaxuq.model.cells import Cells, read_mask, read_weights
from jaxuq.quantities.field_moments import FieldEstimates, MapsOfMoments


@dataclass(frozen=True, eq=False)
class FieldMoments(QuestionGoal[FieldEstimates]):
    """Map the mean and the variance of a field, as a finite-element solver returns one.

    The simulator returns an array of any one shape. The next run is the one that most narrows the
    two maps as a whole.

    Args:
        rtol: stop when the norm of each map's error bars is within this fraction of the map's own;
            0 spends the whole budget. The default is 2.5 % of the std, which is finer than a
            colour map can show.
        weights: how much each cell counts in that norm, as in `uq.fit_field`.
        mask: True for each cell to leave out. By default those are the cells that are NaN in the
            first run. A run that is NaN in any other cell has failed.
        mesh: where the cells lie, for pictures and for `uq.save_maps`, which says what it may be.

    Returns:
        From a study, the maps `mean`, `variance` and `std` with their intervals, and the
        `mean_error` and `variance_error` that `rtol` limits. `result.model` is a `FieldModel`.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> z = np.linspace(0, 1, 3)
        >>> def plate(x):
        ...     return x[0] * z[:, None] + x[1] * z
        >>> result = uq.run(uq.goals.FieldMoments(), plate, inputs, budget=40, progress=False)
        >>> print(result.mean.value[-1].round(2))  # 1 + z / 2
        [1.   1.25 1.5 ]
    """

    rtol: float = 0.05
    weights: ArrayLike | None = None
    mask: ArrayLike | None = None
    mesh: Any = None
    takes_curves: ClassVar[bool] = True
    takes_fields: ClassVar[bool] = True
    takes_levels_of_curves: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weights is not None:
            object.__setattr__(self, "weights", read_weights(self.weights))
        if self.mask is not None:
            object.__setattr__(self, "mask", read_mask(self.mask))
        if isinstance(self.mesh, str | os.PathLike):  # It is read only when the study has ended.
            if not os.path.isfile(self.mesh):
                raise FileNotFoundError(f"There is no mesh file {os.fspath(self.mesh)!r}.")
            object.__setattr__(self, "mesh", os.path.abspath(self.mesh))

    @property
    def rule(self) -> Rule[FieldEstimates]:
        return Rule(MapsOfMoments(), self.rtol)

    @property
    def is_masked_by_user(self) -> bool:
        return self.mask is not None

    def cells_of(self, field: Float[np.ndarray, "..."]) -> Cells:
        mask = ~np.isfinite(field) if self.mask is None else self.mask
        return Cells.read(field.shape, self.weights, mask)

    def challenger(self, inputs: Inputs, context: Any, seed: int) -> FieldChallenger:
        return FieldChallenger(
            inputs, seed, np.asarray(1.0 if self.weights is None else self.weights)
        )
