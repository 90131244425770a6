"""The goal of finding the output's least value: efficient global optimisation."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jaxuq.goals.question_goal import QuestionGoal
from jaxuq.goals.rule import Rule
from jaxuq.inputs.box import Box
from jaxuq.inputs.designs import DesignVariable
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.ranges import Interval
from jaxuq.quantities.minimum import LeastValue, MinimumEstimates
from jaxuq.quantities.quantity import Points


@dataclass(frozen=True)
class Minimum(QuestionGoal[MinimumEstimates]):
    """Minimise the output over intervals or exact design variables, by EGO.

    Each run has the largest expected improvement, searched for through its logarithm. With
    `noise=` in the study it is the augmented improvement, AEI. To maximise, negate the output.

    Args:
        rtol: stop when the expected improvement is below this fraction of the gap between the
            runs' median and their best. 0 spends the whole budget.

    Returns:
        From a study, the best run's inputs by name as `design`, and its output as `minimum`.

    Example:
        >>> inputs = uq.Inputs({"a": uq.interval(0, 2), "b": uq.interval(-1, 2)})
        >>> def bowl(x):
        ...     return 3 + (x[0] - 0.7) ** 2 + x[1] ** 2
        >>> result = uq.run(uq.goals.Minimum(), bowl, inputs, budget=60, progress=False)
        >>> print(round(result.minimum.value, 1))
        3.0
    """

    rtol: float = 0.001
    expects_kinks: ClassVar[bool] = True
    takes_transform: ClassVar[bool] = True
    input_kinds: ClassVar[tuple[type, ...]] = (DesignVariable, Interval)
    takes_random_inputs: ClassVar[bool] = False

    @property
    def rule(self) -> Rule[MinimumEstimates]:
        return Rule(LeastValue(), self.rtol)

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> Box:
        box = super().prepare(inputs, rng)
        for name in inputs:
            if getattr(inputs[name], "deviation", None) is not None:
                raise ValueError(f"Input {name!r} has a tolerance, so use goals.RobustDesign.")
        return box

    def modelled(self, x: Points, y: np.ndarray, context: Box) -> np.ndarray:
        if y.shape[1] > 1:
            raise ValueError(f"goals.Minimum takes one output; got {y.shape[1]}.")
        return y
