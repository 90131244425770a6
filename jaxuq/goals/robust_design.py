"""The goal of choosing the design whose moments are best."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxuq.challenges.challenger import CANDIDATES, Challenger
from jaxuq.checks import as_generator
from jaxuq.design.search import (
    Constraints,
    DesignSearch,
    Function,
    Functions,
    as_functions,
    by_name,
    try_out,
)
from jaxuq.design.space import DesignMoments, DesignSpace
from jaxuq.design.uncertainty import DesignUncertainty, moments_at
from jaxuq.display import Displayed
from jaxuq.estimate import Estimate
from jaxuq.goals.goal import Goal, Points, Step, over_tolerance, require_tolerance
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.ranges import Interval
from jaxuq.learning.candidates import Candidates
from jaxuq.model.model import Model

# Points rated as the next run. Each needs its covariance with every rival design's sample.
_CANDIDATES = 256


@dataclass(frozen=True, repr=False)
class DesignEstimates(Displayed):
    """The best design found, and what the model says of it.

    Attributes:
        design: each design variable's nominal value.
        objective: its value there.
        mean, variance: of the outputs there, in the objective's worst case.
        margins: each constraint's value there, by name or position. It is met from zero up.
        feasible: whether the model meets them all. If not, the design is the nearest to that.
        worst_case: the interval inputs' values where the objective is worst.
        regret: by how much another design may be expected to be better.
    """

    design: dict[str, float]
    objective: Estimate
    mean: Estimate
    variance: Estimate
    margins: dict[Any, Estimate]
    feasible: bool
    worst_case: dict[str, float] = field(repr=False)
    regret: float = field(repr=False)
    _relative_error: float = field(repr=False)


def mean_plus_three_stds(m: DesignMoments) -> Float[Array, ""]:
    """Of the first output."""
    return (m.mean + 3 * m.std).ravel()[0]


@dataclass(frozen=True)
class RobustDesign(Goal[DesignEstimates]):
    """Choose the `uq.design_variable` inputs that minimise a function of the output's moments.

    Args:
        objective: a JAX function of `m` to minimise. `m` has the outputs' `mean`, `variance`,
            `std` and `failure_probability`, and the nominal `design` by name. The default is the
            first output's mean + 3 std.
        constraints: functions of `m` that must be at least zero, as a list or by name. The
            objective and each constraint are taken at their worst over any interval inputs.
        rtol: stop when the objective's error, the regret and any possible violation are below
            this fraction of the objective, or of the constraint's terms. 0 spends the budget.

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

    def __post_init__(self) -> None:
        require_tolerance(self.rtol)
        as_functions((self.objective,), self.constraints)

    @property
    def _functions(self) -> Functions:
        return as_functions((self.objective,), self.constraints)

    def first_design_size(self, dim: int) -> int:
        return max(2 * dim + 2, 12)

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> DesignSpace:
        return DesignSpace.of(inputs, rng)

    def modelled(self, x: Points, y: np.ndarray, context: DesignSpace) -> np.ndarray:
        """The first run tells how many outputs there are, and so whether the functions work."""
        shape = y.shape[1:] if y.shape[1] > 1 else ()
        try_out(self._functions, tuple(context.named(context.low)), shape)
        return y

    def estimate(self, model: Model, context: DesignSpace) -> DesignEstimates:
        rng = as_generator(model.run_count)
        search = DesignSearch(context, model, self._functions, rng)
        optima = search.optima()
        names = context.inputs.names
        best = optima[0].evaluation
        uncertainty = DesignUncertainty(search, optima, rng)
        error = model.coverage_factor * uncertainty.std
        regret = uncertainty.regret(model.coverage_factor)
        values = best.costs * np.append(1, -np.ones(len(error) - 1))
        found = Estimate(values, values - error, values + error)
        nominal = context.nominal(best.design, context.scenarios[best.worst[:1]])[0]
        risks = np.append(max(error[0], regret), (best.costs + error)[1:])
        feasible = bool(search.is_met(best.costs)[1:].all())
        is_sized = np.append(
            True, uncertainty.sizes[1:] > 1e-299
        )  # A bound on the design alone is not.
        relative_error = np.max(risks / uncertainty.sizes, where=is_sized, initial=0)
        return DesignEstimates(
            {name: float(value) for name, value in context.named(best.design).items()},
            found[0],
            *moments_at(model, context, nominal, rng),
            {name: found[i] for i, name in enumerate(by_name(self.constraints), start=1)},
            feasible,
            {names[column]: float(nominal[column]) for column in context.inputs.columns(Interval)},
            regret,
            float(relative_error) if feasible else np.inf,
        )

    def candidates(
        self, model: Model, context: DesignSpace, rng: np.random.Generator
    ) -> Candidates:
        search = DesignSearch(context, model, self._functions, rng)
        return DesignUncertainty(search, search.optima(exact=False), rng, _CANDIDATES).candidates()

    def challenger(self, inputs: Inputs, context: DesignSpace, seed: int) -> Challenger:
        return Challenger(inputs, seed, partial(_at_design, context))

    def shortfall(self, answer: DesignEstimates) -> float:
        return over_tolerance(answer._relative_error, self.rtol)

    def stop(self, history: Sequence[Step[DesignEstimates]]) -> str | None:
        reason = f"the objective and the constraints are within rtol = {self.rtol:g}"
        return reason if self.has_settled(history) else None


def _at_design(space: DesignSpace, answer: DesignEstimates, rng: np.random.Generator) -> Points:
    """A sample of the inputs at the chosen design, over all the scenarios."""
    design = np.array(list(answer.design.values()))
    nominal = space.nominal(design, space.scenarios)
    scatter = space.scatter(rng.standard_normal((CANDIDATES, len(space.uncertain))))
    centre = space.made(nominal[0], scatter) - nominal[0]
    return centre + nominal[rng.integers(len(nominal), size=CANDIDATES)]
