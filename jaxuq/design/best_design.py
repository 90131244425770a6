"""The question that `goals.RobustDesign` asks: which design is best, and how sure that is.

The search finds it on the model, `margins.py` gives its costs their intervals, and
`uncertainty.py` rates the runs. All three see the costs' quantities only through `Quantity`.
"""

from dataclasses import dataclass, field
from itertools import starmap
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxuq.checks import as_generator
from jaxuq.design.costs import Constraints, Costs, Entry, Function, Functions, as_functions, by_name
from jaxuq.design.margins import Judged, judge
from jaxuq.design.search import DesignSearch
from jaxuq.design.space import DesignSpace
from jaxuq.design.uncertainty import NARROWING, DesignUncertainty
from jaxuq.display import Displayed
from jaxuq.estimate import Estimate
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.levels import by_label
from jaxuq.inputs.parametric import Point
from jaxuq.inputs.samples import SAMPLE_POINTS, WeightedSample
from jaxuq.integrals.integrator import integrator
from jaxuq.integrals.measure import Measure
from jaxuq.model.model import Model
from jaxuq.quantities.linearisation import Sampling
from jaxuq.quantities.moments import MeanAndVariance
from jaxuq.quantities.quantity import CrashChance, Quantity, Question
from jaxuq.scoring.candidates import Candidates

# Points rated as the next run. Each needs its covariance with every compared design's sample.
_CANDIDATES = 256


class Requirement(NamedTuple):
    """Outputs in series, the nominal point where they are worst, and their required index."""

    nominal: np.ndarray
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
        worst_case: the values of the intervals and of the p-boxes' parameters, where the objective
            is worst.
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
    # Plain tuples, so that a pickle names no class for them.
    _limit_states: tuple[tuple[Any, ...], ...] = field(repr=False, default=())


@dataclass(frozen=True)
class BestDesign(Question[DesignEstimates]):
    """Asks for the best design. Its context is the `DesignSpace`.

    The fields are as in `goals.RobustDesign`.
    """

    objective: Function
    constraints: Constraints
    reason: ClassVar[str] = "the objective and the constraints are within rtol = {rtol:g}"
    allows_for_crashes: ClassVar[bool] = True

    def __post_init__(self) -> None:
        as_functions((self.objective,), self.constraints)

    @property
    def functions(self) -> Functions:
        return as_functions((self.objective,), self.constraints)

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> DesignSpace:
        return DesignSpace.of(inputs, rng)

    def estimate(
        self, model: Model, context: DesignSpace, rtol: float, chance: CrashChance | None = None
    ) -> DesignEstimates:
        """Search the model for the best design, and give its costs and moments their intervals."""
        rng = as_generator(model.run_count)
        search = DesignSearch(context, model, self.functions, rng)

        def with_interval(entry: Entry, nominal: Point) -> Estimate:
            # Half of the tolerance, so that the sampling error leaves room for the model's.
            return entry.quantity.estimate_at(
                context, search.whole.responses_of(entry), nominal, rtol / 2, chance
            )

        judged = judge(search, with_interval, rng)
        best = judged.optimum
        nominal = best.evaluation.nominals[best.worst[0]]
        wanted = [entry.quantity.least_runs(context.inputs) for entry in search.costs.entries]
        return DesignEstimates(
            by_label(context.named(best.design), context.box.laws),
            judged.values[0],
            *_moments_at(search, nominal, rng),
            {name: judged.values[i] for i, name in enumerate(by_name(self.constraints), start=1)},
            judged.is_feasible,
            context.values_at(nominal),
            judged.regret,
            judged.relative_error,
            max(wanted, default=0) / model.run_count,
            _limit_states(search.costs, judged),
        )

    def candidates(
        self, model: Model, context: DesignSpace, rng: np.random.Generator
    ) -> Candidates:
        """Join the runs that the linearised costs suggest with each quantity's own."""
        search = DesignSearch(context, model, self.functions, rng)
        optima = search.optima()
        best = optima[0]
        uncertainty = DesignUncertainty(search, optima, rng, _CANDIDATES)
        found = [uncertainty.candidates()]
        for row in np.unique(best.worst):
            weights = (uncertainty.importance * (best.worst == row)) @ abs(
                best.evaluation.slopes[row]
            )
            nominal = best.evaluation.nominals[row]
            for entry in search.costs.entries:
                if not (weight := weights[entry.place].sum()) > 1e-9:
                    continue
                own = entry.quantity.candidates_at(
                    context, search.whole.responses_of(entry), nominal, rng
                )
                if own is not None:
                    found.append(Candidates(own.x, NARROWING * weight * own.worth))
        if len(found[0].x) == 0:  # No cost depends on the outputs, so any run will do.
            return Candidates(np.asarray(context.inputs.sample(1)), np.zeros(1))
        return Candidates(*map(np.concatenate, zip(*found, strict=True)))

    def relative_error(self, answer: DesignEstimates) -> float:
        return answer._relative_error


def limit_states(answer: DesignEstimates) -> list[Requirement]:
    """List the limit states whose reliability some cost uses."""
    return list(starmap(Requirement, answer._limit_states))


def _limit_states(costs: Costs, judged: Judged) -> tuple[tuple[Any, ...], ...]:
    """Give the fields of a `Requirement` for each reliability index that some cost uses."""
    best = judged.optimum
    found = []
    for quantity, outputs, place in costs.entries:
        if quantity.is_reliability_index:
            users = np.flatnonzero(costs.uses[:, place.start])
            # An index may fall as far as its constraint has room for.
            room = np.where(costs.is_shift, np.maximum(-best.costs, 0), 0)[users]
            row = best.worst[users[room.argmin()]]
            wanted = best.evaluation.values[row, place.start] - room.min()
            found.append((best.evaluation.nominals[row], outputs, float(wanted)))
    return tuple(found)


def _moments_at(
    search: DesignSearch, nominal: Point, rng: np.random.Generator
) -> tuple[Estimate, Estimate]:
    """The mean and the variance. If a cost rests on them, with the intervals of `goals.Moments`.

    If none does, the closed form would take a third of a study's time, so they are sampled.
    """
    space = search.space
    model = search.model
    if space.has_grids or not search.costs.has_moments:
        ends = np.stack(
            [_sampled_moments(search, k, nominal) for k in range(model.output_count)], -1
        )
        mean, variance = ends if model.output_count > 1 else ends[..., 0]
        return Estimate(*mean), Estimate(*variance)
    measure = Measure.read(model, space.inputs_at(nominal), space.held_at(nominal))
    measure.require_moments(model)
    sample = WeightedSample.over(measure.inputs, SAMPLE_POINTS, rng)
    found = integrator(model, measure).estimates(sample)
    return found.mean, found.variance


def _sampled_moments(search: DesignSearch, output: int, nominal: Point) -> Float[np.ndarray, "2 3"]:
    """Return one output's mean and variance, each with its ends, from a sample.

    What the model cannot predict may add to the variance.
    """
    moments = MeanAndVariance()
    responses = [search.whole.responses[output]]
    found = Quantity.refined(moments, search.space, responses, nominal)
    (term,) = moments.linearise(search.space, responses, nominal[None], Sampling()).terms
    functional = responses[0].model.functional(term.x[0], term.weights[0])
    factor = search.model.coverage_factor
    error = np.hypot(found.error, factor * np.sqrt(functional.variance))
    unexplained = factor**2 * max(
        np.mean(functional.run_variance) - np.ravel(functional.variance)[0], 0
    )
    low = np.maximum(found.value - error, [-np.inf, 0])
    return np.column_stack([found.value, low, found.value + error + [0, unexplained]])
