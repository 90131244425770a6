"""The goal of choosing the design that is best under scatter."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxuq.challenges.around_design import DesignChallenger, Surroundings
from jaxuq.challenges.challenger import CANDIDATES
from jaxuq.checks import as_generator
from jaxuq.design.costs import (
    Constraints,
    Costs,
    Function,
    Functions,
    as_functions,
    by_name,
    costs_of,
)
from jaxuq.design.margins import Judged, judge
from jaxuq.design.moments import MeanAndVariance
from jaxuq.design.paths import ExpectedLoss
from jaxuq.design.reliability import ReliabilityIndex
from jaxuq.design.search import DesignSearch
from jaxuq.design.space import DesignSpace
from jaxuq.design.statistics import DesignMoments
from jaxuq.design.uncertainty import NARROWING, DesignUncertainty
from jaxuq.display import Displayed
from jaxuq.estimate import Estimate
from jaxuq.goals.at_design import moments_at, own_candidates, with_interval
from jaxuq.goals.goal import (
    FASTEST_DECAY,
    CrashChance,
    Goal,
    Points,
    Step,
    over_tolerance,
    require_tolerance,
)
from jaxuq.goals.quality_loss import least_runs
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.levels import by_label
from jaxuq.inputs.paths import Layout
from jaxuq.integrals.measure import held_value
from jaxuq.model.model import Model
from jaxuq.scoring.candidates import Candidates

# Points rated as the next run. Each needs its covariance with every rival design's sample.
_CANDIDATES = 256


class _LimitState(NamedTuple):
    """Outputs in series, the site where they are worst, and the index that is asked of them."""

    site: np.ndarray
    outputs: tuple[int, ...]
    required: float


@dataclass(frozen=True, repr=False)
class DesignEstimates(Displayed):
    """The best design found, and what the model says of it.

    Attributes:
        design: each design variable's nominal value, or its label.
        objective: its value there.
        mean, variance: of the outputs there, in the objective's worst case.
        margins: each constraint's value there, by name or position. It is met from zero up.
        feasible: whether the model meets them all, and those on reliability also at the lower end
            of their intervals. If not, the design is the nearest to that.
        worst_case: the interval inputs' values where the objective is worst.
        regret: by how much another design may be expected to be better, one on the very limit of
            the reliability included.
    """

    design: dict[str, Any]
    objective: Estimate
    mean: Estimate
    variance: Estimate
    margins: dict[Any, Estimate]
    feasible: bool
    worst_case: dict[str, float] = field(repr=False)
    regret: float = field(repr=False)
    _relative_error: float = field(repr=False)
    _runs_wanted: float = field(repr=False, default=0.0)  # Over the runs made.
    _limit_states: tuple[_LimitState, ...] = field(repr=False, default=())


def mean_plus_three_stds(m: DesignMoments) -> Float[Array, ""]:
    """Of the first output."""
    return (m.mean + 3 * m.std).ravel()[0]


@dataclass(frozen=True)
class RobustDesign(Goal[DesignEstimates]):
    """Choose the `uq.design_variable` inputs that minimise a cost under constraints and scatter.

    Args:
        objective: a JAX function of `m` to minimise. `m` is a `DesignMoments`, with the outputs'
            moments, quantiles, reliability, lifetime and quality loss, and the nominal `design` by
            name. The default is the first output's mean + 3 std.
        constraints: functions of `m` that must be at least zero, as a list or by name. One that
            uses the reliability must be so at the lower end of its interval. The objective and
            each constraint are taken at their worst over any interval inputs.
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
        for quantity, _ in self._costs(context, y.shape[1]).quantities:
            quantity.check(context)
        return y

    def estimate(self, model: Model, context: DesignSpace) -> DesignEstimates:
        return self.estimate_with_crashes(model, context, None)

    def estimate_with_crashes(
        self, model: Model, context: DesignSpace, chance: CrashChance | None
    ) -> DesignEstimates:
        rng = as_generator(model.run_count)
        search = DesignSearch(context, model, self._functions, rng)
        judged = judge(search, partial(with_interval, search, self.rtol, chance), rng)
        best = judged.optimum
        site = best.evaluation.sites[best.worst[0]]
        has_loss = any(isinstance(each, ExpectedLoss) for each, _ in search.costs.quantities)
        return DesignEstimates(
            by_label(context.named(best.design), context.box.laws),
            judged.values[0],
            *moments_at(search, site, rng),
            {name: judged.values[i] for i, name in enumerate(by_name(self.constraints), start=1)},
            judged.is_feasible,
            {context.inputs.names[column]: float(site[column]) for column in context.intervals},
            judged.regret,
            judged.relative_error,
            least_runs(Layout.of(context.inputs)) / model.run_count if has_loss else 0.0,
            _limit_states(search.costs, judged),
        )

    def candidates(
        self, model: Model, context: DesignSpace, rng: np.random.Generator
    ) -> Candidates:
        search = DesignSearch(context, model, self._functions, rng)
        optima = search.optima()
        best = optima[0]
        uncertainty = DesignUncertainty(search, optima, rng, _CANDIDATES)
        found = [uncertainty.candidates()]
        for row in np.unique(best.worst):
            weights = (uncertainty.importance * (best.worst == row)) @ abs(
                best.evaluation.slopes[row]
            )
            for quantity, place in search.costs.quantities:
                if not isinstance(quantity, MeanAndVariance) and weights[place].sum() > 1e-9:
                    x, worth = own_candidates(search, quantity, best.evaluation.sites[row], rng)
                    found.append(Candidates(x, NARROWING * weights[place].sum() * worth))
        if len(found[0].x) == 0:  # No cost depends on the outputs, so any run will do.
            return Candidates(np.asarray(context.inputs.sample(1)), np.zeros(1))
        return Candidates(*map(np.concatenate, zip(*found, strict=True)))

    def challenger(self, inputs: Inputs, context: DesignSpace, seed: int) -> DesignChallenger:
        return DesignChallenger(
            inputs,
            seed,
            partial(_at_design, context),
            partial(_surroundings, context),
            lambda output_count: self._costs(context, output_count).only_sign_matters(),
        )

    def shortfall(self, answer: DesignEstimates) -> float:
        error = over_tolerance(answer._relative_error, self.rtol)
        return max(error, answer._runs_wanted**FASTEST_DECAY)

    def stop(self, history: Sequence[Step[DesignEstimates]]) -> str | None:
        reason = f"the objective and the constraints are within rtol = {self.rtol:g}"
        return reason if self.has_settled(history) else None

    def _costs(self, space: DesignSpace, output_count: int) -> Costs:
        return costs_of(self._functions, tuple(space.named(space.low)), output_count)


def _limit_states(costs: Costs, judged: Judged) -> tuple[_LimitState, ...]:
    best = judged.optimum
    found = []
    for quantity, place in costs.quantities:
        if isinstance(quantity, ReliabilityIndex):
            users = np.flatnonzero(costs.uses[:, place.start])
            # An index may fall as far as its constraint has room for.
            room = np.where(costs.is_shift, np.maximum(-best.costs, 0), 0)[users]
            row = best.worst[users[room.argmin()]]
            wanted = best.evaluation.values[row, place.start] - room.min()
            found.append(_LimitState(best.evaluation.sites[row], quantity.outputs, float(wanted)))
    return tuple(found)


def _surroundings(space: DesignSpace, answer: DesignEstimates) -> list[Surroundings]:
    """The limit states that share a site are challenged together, as far out as any must hold."""
    by_site: dict[bytes, list[_LimitState]] = {}
    for state in answer._limit_states:
        by_site.setdefault(state.site.tobytes(), []).append(state)
    found = []
    for states in by_site.values():
        sites, outputs, indices = zip(*states, strict=True)
        found.append(
            Surroundings(space.about(sites[0]), sorted(set(sum(outputs, ()))), max(indices))
        )
    return found


def nominal_values(design: dict[str, Any], inputs: Inputs) -> Float[np.ndarray, " v"]:
    return np.array([held_value(inputs, name, value) for name, value in design.items()])


def _at_design(space: DesignSpace, answer: DesignEstimates, rng: np.random.Generator) -> Points:
    """A sample of the inputs at the chosen design, over all the scenarios."""
    site = space.sites(nominal_values(answer.design, space.inputs), space.scenarios)[0]
    u = rng.standard_normal((CANDIDATES, len(space.inputs)))
    x = np.array(space.inputs_at(site).from_normal(u))
    x[:, space.intervals] = space.scenarios[rng.integers(len(space.scenarios), size=CANDIDATES)]
    return x
