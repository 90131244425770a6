"""The expected worst-case quality loss over time and space ([Wei] Paper IV, Eqs. 9 to 11)."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from jaxuq.display import Displayed
from jaxuq.estimate import Estimate
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.parametric import ParametricInputs
from jaxuq.inputs.paths import Layout
from jaxuq.inputs.ranges import Grid
from jaxuq.interval_rules import rules
from jaxuq.model.model import Model
from jaxuq.quantities.nominal_paths import nominal_layout
from jaxuq.quantities.paths import FIRST_SAMPLES, Contenders, PathAverage, PathContext, PathMean
from jaxuq.reliability.critical_points import Kinds, Profiles, WorstLoss
from jaxuq.scoring.improvement import expected_improvement

# With fewer runs, a model can miss that a grid matters and be sure of too low a worst case.
_RUNS_PER_TERM = 2


@dataclass(frozen=True, repr=False)
class LossEstimates(Displayed):
    """`loss` is the mean, over the random inputs, of the largest loss anywhere on the grids.

    `worst_at` has, for each grid, where that largest loss lies in each of 2,048 samples.
    """

    loss: Estimate
    worst_at: dict[str, Float[np.ndarray, " samples"]] = field(repr=False)
    _improvement_rate: float = field(repr=False)
    _runs_wanted: float = field(repr=False)  # Over the runs made.


@dataclass(frozen=True)
class ExpectedLoss(PathMean[LossEstimates]):
    """E max L, where L sums the outputs' losses. The first fields are as in `goals.QualityLoss`.

    Attributes:
        surrogate_of: what the model predicts: each "output" itself, its "response" y − target, or
            the "loss".
    """

    kind: Kinds
    target: Profiles
    weight: Profiles
    surrogate_of: str = "output"
    reason: ClassVar[str] = "the loss is within rtol = {rtol:g}"
    contender_sign: ClassVar[int] = 1

    def check(self, space: ParametricInputs, output_count: int) -> None:
        self.functional(nominal_layout(space, None)).require_outputs(output_count)

    def functional(self, layout: Layout) -> WorstLoss:
        """Read the loss from whatever the model predicts, which `surrogate_of` names."""
        of_outputs = WorstLoss.of(self.kind, self.target, self.weight, layout.grid)
        zeros = np.zeros((len(layout.grid), 1))
        return {
            "output": of_outputs,
            "response": replace(of_outputs, target=zeros),
            "loss": WorstLoss(("loss",), zeros, zeros),
        }[self.surrogate_of]

    def least_runs(self, inputs: Inputs) -> int:
        """So many times the terms of a model in which each other input interacts with each grid."""
        grids = len(inputs.columns(Grid))
        return rules().least_runs * _RUNS_PER_TERM * (1 + len(inputs) - grids) * (1 + grids)

    def answer(self, model: Model, context: PathContext, average: PathAverage) -> LossEstimates:
        """Add to the loss where it is worst, and the two figures by which a study may stop."""
        loss, survey, contenders = average
        layout = context.layout
        improvement = improvements(contenders, context)[0].max(axis=1).mean()
        places = survey.x[0, :FIRST_SAMPLES]
        worst_at = {layout.inputs.names[k]: places[:, k].copy() for k in layout.grid_columns}
        rate = improvement / max(abs(loss.value), 1e-300)
        wanted = self.least_runs(layout.inputs)
        return LossEstimates(loss, worst_at, rate, wanted / model.run_count)

    def risks(self, contenders: Contenders, context: PathContext) -> Float[np.ndarray, "r m k"]:
        """Return each contender's expected improvement beyond that of the critical point.

        The critical point's own improvement is part of the linear error.
        """
        gains, shares = improvements(contenders, context)
        return np.maximum(gains - gains[:, :1], 0)[..., None] * shares

    def relative_error(self, answer: LossEstimates) -> float:
        return answer.loss.error / max(abs(answer.loss.value), 1e-300)


def improvements(
    contenders: Contenders, context: PathContext
) -> tuple[Float[np.ndarray, "r m"], Float[np.ndarray, "r m k"]]:
    """[Wei] Paper IV, Eq. 17, with the loss linearised, and each output's share of its variance."""
    terms, slopes = context.functional.terms(contenders.mean, contenders.points)
    loss = terms.sum(axis=2)
    variances = (slopes * contenders.std) ** 2 + 1e-300
    total = variances.sum(axis=2)
    return expected_improvement(loss - loss[:, :1], np.sqrt(total)), variances / total[..., None]
