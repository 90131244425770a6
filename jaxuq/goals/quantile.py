"""The goal of estimating quantiles, and the mean of the outputs beyond each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxuq.challenges.around_tails import TailChallenger
from jaxuq.goals.question_goal import TailGoal
from jaxuq.goals.rule import Rule
from jaxuq.inputs.joint import Inputs
from jaxuq.quantities.tails import QuantileEstimates, Quantiles, few_levels


@dataclass(frozen=True)
class Quantile(TailGoal[QuantileEstimates]):
    """Estimate quantiles of the output, and the mean beyond each (CVaR, or expected shortfall).

    Args:
        levels: a probability, or a list of up to 20, from 1e-6 to 1 − 1e-6. Below one half the tail
            is the lower one.
        rtol: the relative error to stop at; 0 spends the whole budget. A value below a quarter of
            the outputs' std is judged relative to that quarter.

    Returns:
        From a study, `quantile` and `tail_mean` with their 95 % intervals, shaped like `levels`.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> goal = uq.goals.Quantile(0.99)
        >>> result = uq.run(goal, lambda x: x[0] + x[1] / 100, inputs, budget=60, progress=False)
        >>> print(round(result.quantile.value, 1), round(result.tail_mean.value, 1))
        2.2 2.3
    """

    levels: float | Sequence[float]
    rtol: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "levels", few_levels(self.levels))

    @property
    def rule(self) -> Rule[QuantileEstimates]:
        return Rule(Quantiles(self.levels), self.rtol)

    def challenger(self, inputs: Inputs, context: Any, seed: int) -> TailChallenger:
        return TailChallenger(inputs, seed, np.ravel(self.levels))
