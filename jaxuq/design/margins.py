"""The design to report, with the intervals of its objective and its margins.

A constraint on reliability is to hold at the lower end of its interval, so the design backs off
from it. What that costs falls as the model learns, and a study stops when it is small.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxuq.design.local import Optimum
from jaxuq.design.search import DesignSearch, Refine
from jaxuq.design.uncertainty import LOOSE_OBJECTIVE, DesignUncertainty
from jaxuq.estimate import Estimate
from jaxuq.interval_rules import rules

Errors = Float[np.ndarray, "2 f"]  # How far each cost may lie below, and above.
# A design backs off by at least this much of a reliability index, for the optimiser's own error.
_LEAST_BACK_OFF = 1e-3
# How often the design is judged at most. Each time but the last it then moves.
_JUDGEMENTS = 3
# A reliability index that has changed by more than this is judged again.
_STALE_INDEX = 0.5
# A scaled violation below this is within the error of the search's samples.
_MET = 1e-3


class Judged(NamedTuple):
    """The design to report. `values` are its objective and margins, as they were written.

    Attributes:
        relative_error: the largest of the objective's error, the regret and any possible violation.
    """

    optimum: Optimum
    values: Estimate
    is_feasible: bool
    regret: float
    relative_error: float


def judge(search: DesignSearch, refine: Refine, rng: np.random.Generator) -> Judged:
    """Find the best design, back it off from any limit on reliability, and size its errors.

    `refine` gives a quantity's best value, with any interval of its own.
    """
    costs = search.costs
    factor = search.model.coverage_factor
    optima = search.optima()
    best = optima[0]
    uncertainty = DesignUncertainty(search, optima, rng)
    errors = np.tile(factor * uncertainty.std, (2, 1))
    linear = errors
    if costs.is_reliability.any():
        best = _backed_off(search, best, errors)
    for left in reversed(range(_JUDGEMENTS)):
        found = search.match(best, refine)
        errors = np.maximum(linear, rules().intervals_at_design * _own_errors(search, best, found))
        if not left:
            best = best._replace(evaluation=search.whole.evaluate(best.evaluation.nominals, 1.0))
            break
        before = best.design
        best = _backed_off(search, best, errors)
        # Under a narrow scatter, even a small move takes the design to other failure points.
        changes = [best.evaluation.values[row] - each.value for row, each in found.items()]
        is_stale = np.any(np.abs(changes) * costs.is_index > _STALE_INDEX)
        if not is_stale and not search.has_moved(best.design, before):
            break

    highest = best.costs + errors[1]
    is_met = np.where(costs.is_reliability, highest <= 0, best.costs <= _MET * search.scales)
    is_feasible = bool(is_met[1:].all())
    # The best design lies on the true limit, which is as far off as the margin may be large.
    prices = best.multipliers * costs.is_reliability
    regret = uncertainty.regret()
    most_regret = max(regret, prices @ np.maximum(errors[0] - best.costs, 0))
    risks = np.append(max(errors[:, 0].max() / LOOSE_OBJECTIVE, most_regret), highest[1:])
    # A bound on the design alone has no terms, and no error.
    relative = np.divide(risks, uncertainty.sizes, out=0 * risks, where=uncertainty.sizes > 0)
    return Judged(
        best,
        _as_written(search, best, errors),
        is_feasible,
        float(max(regret, prices @ -best.costs)),
        float(relative.max()) if is_feasible else np.inf,
    )


def _backed_off(search: DesignSearch, best: Optimum, errors: Errors) -> Optimum:
    """Move the design until its reliability holds despite the `errors`.

    Where no design is sure enough, it is the best one that the model's mean allows.
    """
    is_reliability = search.costs.is_reliability
    slopes = best.evaluation.slopes[best.worst, np.arange(len(best.worst))]
    least = _LEAST_BACK_OFF * np.abs(slopes) @ search.costs.is_index
    found = search.polish(best, allowed=is_reliability * -(rules().back_off * errors[1] + least))
    if found.is_feasible or not is_reliability.any():
        return found
    return search.polish(best, allowed=is_reliability * -least)


def _own_errors(search: DesignSearch, best: Optimum, found: dict[int, Estimate]) -> Errors:
    """Pass each quantity's own interval through the costs, and add the changes in squares."""
    errors = np.zeros((2, len(best.worst)))
    for row, estimate in found.items():
        alone = np.eye(len(estimate.value), dtype=bool)
        ends = [np.where(alone, end, estimate.value) for end in (estimate.low, estimate.high)]
        values = np.vstack([estimate.value, *ends])
        costs = search.costs.at(values, np.tile(best.design, (len(values), 1))).costs
        changes = np.nan_to_num(costs[1:] - costs[0]).clip(-1e100, 1e100)
        changes = changes.reshape(2, len(alone), len(best.worst))
        sides = np.maximum([-changes.min(axis=0), changes.max(axis=0)], 0)
        errors = np.where(best.worst == row, np.linalg.norm(sides, axis=1), errors)
    return errors


def _as_written(search: DesignSearch, best: Optimum, errors: Errors) -> Estimate:
    """Turn the costs and their errors back into the user's objective and margins."""
    costs = search.costs
    signs = np.append(1, -np.ones(len(costs) - 1))
    ends = signs * (best.costs + np.stack([0 * errors[0], -errors[0], errors[1]]))
    for position in np.flatnonzero(costs.is_shift):
        values = best.evaluation.values[best.worst[position]]
        for end, shift in enumerate([0, errors[0, position], -errors[1, position]]):
            ends[end, position] = costs.as_written(values + shift, best.design)[position]
    return Estimate(ends[0], ends.min(axis=0), ends.max(axis=0))
