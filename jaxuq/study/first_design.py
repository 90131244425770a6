"""A study's space-filling runs, less those that the user's own runs make needless."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from jaxuq.distributions.columns import to_scores
from jaxuq.inputs.joint import Inputs
from jaxuq.model.blind_spots import BlindSpots
from jaxuq.study.matching import stands_for
from jaxuq.study.record import Points, Record

# Random runs leave an interval of an input so empty that it counts as a gap this seldom.
_FALSE_GAP = 0.01
# A narrower interval, as a share of the input's probability, is never a gap.
_LEAST_GAP = 0.15


class FirstDesign:
    """`plans` has the points of each level. What is left to run follows from the record alone."""

    def __init__(
        self, inputs: Inputs, plans: list[Points], spread: Float[np.ndarray, " d"]
    ) -> None:
        self._inputs = inputs
        self.plans = plans
        self._spread = spread
        self.round_with(lambda point, _: point)  # A plan of discrete inputs may repeat a point.

    def round_with(self, rounding: Callable[[np.ndarray, int], np.ndarray]) -> None:
        for level, plan in enumerate(self.plans):
            rounded = np.reshape([rounding(point, level) for point in plan], plan.shape)
            _, first = np.unique(rounded, return_index=True, axis=0)
            self.plans[level] = rounded[np.sort(first)]

    def missing(self, record: Record, level: int) -> Points:
        """The points that `level` has yet to ask for, the next one first."""
        plan = self.plans[level]
        given_up = record.cancelled.x[record.cancelled.fidelity == level]
        tried = np.vstack([record.tried(level), given_up])
        gaps = stands_for(tried, plan, self._spread)
        is_planned = gaps.min(axis=1) < 1
        left = np.delete(plan, gaps.argmin(axis=1)[is_planned], axis=0)
        successful = slice(np.sum(record.level == level))
        unplanned = tried[successful][~is_planned[successful]]
        if len(left) == 0 or len(unplanned) == 0:
            return left
        count = len(left) - runs_replaced(unplanned, self._inputs, len(plan))
        if count <= 0:
            return left[:0]
        gaps = cdist(_to_cube(left, self._inputs), _to_cube(tried, self._inputs)).min(axis=1)
        return left[np.argsort(-gaps)[:count]]


def runs_replaced(x: Points, inputs: Inputs, size: int) -> int:
    """How many runs of a first design of `size` the runs at `x` replace.

    A classical plan counts for its scattered runs alone, and runs with dependent columns for
    nothing. Nor do runs count for intervals of an input that they leave empty.
    """
    x = np.unique(x, axis=0)
    coverage = BlindSpots.of_continuous(x, inputs.labels).given(inputs.linked)
    if coverage.dependent.any():
        return 0
    count = coverage.scattered if np.isfinite(coverage.hidden_degree) else len(x)
    spacings = np.diff(np.sort(_to_cube(x, inputs), axis=0), axis=0, prepend=0, append=1)
    spacings *= ~inputs.is_discrete
    # Among n random points, a given spacing is longer than s with probability exp(−n s).
    least = max(np.log(spacings.size / _FALSE_GAP) / len(x), _LEAST_GAP)
    covered = np.prod(1 - np.sum(spacings, axis=0, where=spacings > least))
    return min(count, int(covered * size))


def _to_cube(x: Points, inputs: Inputs) -> Points:
    return ndtr(np.nan_to_num(to_scores(inputs.distributions, x)))
