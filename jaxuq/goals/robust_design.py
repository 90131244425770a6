"""The goal of choosing the design that is best under scatter."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
from jaxtyping import Array, Float

from jaxuq.challenges.around_design import DesignChallenger, Surroundings
from jaxuq.challenges.challenger import CANDIDATES
from jaxuq.design.best_design import (
    BestDesign,
    DesignEstimates,
    Requirement,
    limit_states,
)
from jaxuq.design.costs import Constraints, Costs, Function, costs_in
from jaxuq.design.space import DESIGN_KINDS, DesignSpace, Scatter
from jaxuq.design.statistics import DesignMoments
from jaxuq.goals.question_goal import QuestionGoal
from jaxuq.goals.rule import AfterLeastRuns, Rule
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.pboxes import PBox
from jaxuq.integrals.measure import held_value
from jaxuq.quantities.failure import tail_design_size
from jaxuq.quantities.quantity import Points


def mean_plus_three_stds(m: DesignMoments) -> Float[Array, ""]:
    """The default objective, which is of the first output."""
    return (m.mean + 3 * m.std).ravel()[0]


@dataclass(frozen=True)
class RobustDesign(QuestionGoal[DesignEstimates]):
    """Choose the `uq.design_variable` inputs that minimise a cost under constraints and scatter.

    Args:
        objective: a JAX function of `m` to minimise. `m` is a `DesignMoments`, with the outputs'
            moments, quantiles, reliability, lifetime and quality loss, and the nominal `design` by
            name. The default is the first output's mean + 3 std.
        constraints: functions of `m` that must be at least zero, as a list or by name. One that
            uses the reliability must be so at the lower end of its interval. The objective and
            each constraint are taken at their worst over any interval inputs and p-boxes, so a
            limit on the failure probability holds for its upper bound.
        rtol: stop when the regret and any possible violation are below this fraction of the
            objective, or of the constraint's terms, and the objective's error is below five times
            that. 0 spends the budget.

    Returns:
        From a study, the best `design`; its `objective`, `mean`, `variance` and constraint
        `margins`; whether it is `feasible`; the intervals' `worst_case`; and the `regret`.

    Example:
        >>> inputs = uq.Inputs({"t": uq.design_variable(1, 6), "load": uq.normal(10, 1)})
        >>> def cost(x):
        ...     return (x[0] - 3) ** 2 + x[1]
        >>> result = uq.run(uq.goals.RobustDesign(), cost, inputs, budget=60, progress=False)
        >>> print(round(result.design["t"]), round(result.objective.value))  # 10 + 3 × 1 at t = 3
        3 13
    """

    objective: Function = mean_plus_three_stds
    constraints: Constraints = ()
    rtol: float = 0.01
    takes_partial_runs: ClassVar[bool] = True
    input_kinds: ClassVar[tuple[type, ...]] = DESIGN_KINDS

    @property
    def rule(self) -> Rule[DesignEstimates]:
        return AfterLeastRuns(BestDesign(self.objective, self.constraints), self.rtol)

    def first_design_size(self, dim: int) -> int:
        return tail_design_size(dim)

    def modelled(self, x: Points, y: np.ndarray, context: DesignSpace) -> np.ndarray:
        """The first run tells how many outputs there are, and so whether the functions work."""
        self._costs(context, y.shape[1])
        return y

    def challenger(self, inputs: Inputs, context: DesignSpace, seed: int) -> DesignChallenger:
        return DesignChallenger(
            inputs,
            seed,
            partial(_at_design, context),
            partial(_surroundings, context),
            lambda output_count: self._costs(context, output_count).only_sign_matters(),
        )

    def _costs(self, space: DesignSpace, output_count: int) -> Costs:
        return costs_in(space, self.rule.question.functions, output_count)


def _surroundings(space: DesignSpace, answer: DesignEstimates) -> list[Surroundings]:
    """Limit states at one nominal point are challenged together, as far out as any must hold."""
    by_nominal: dict[bytes, list[Requirement]] = {}
    for state in limit_states(answer):
        by_nominal.setdefault(state.nominal.tobytes(), []).append(state)
    found = []
    for states in by_nominal.values():
        nominals, outputs, indices = zip(*states, strict=True)
        found.append(
            Surroundings(Scatter(space, nominals[0]), sorted(set(sum(outputs, ()))), max(indices))
        )
    return found


def _at_design(space: DesignSpace, answer: DesignEstimates, rng: np.random.Generator) -> Points:
    """A sample of the inputs at the chosen design, over all the scenarios."""
    design = [held_value(space.inputs, name, value) for name, value in answer.design.items()]
    nominal = space.nominals(np.array(design), space.scenarios)[0]
    u = rng.standard_normal((CANDIDATES, len(space.inputs)))
    x = np.array(space.inputs_at(nominal).from_normal(u))
    scenarios = space.scenarios[rng.integers(len(space.scenarios), size=CANDIDATES)]
    x[:, space.intervals] = scenarios[:, : len(space.intervals)]
    pboxes = space.inputs.columns(PBox)
    x[:, pboxes] = space.inputs.at_scores(u)[:, pboxes]
    return x
