"""A study's space-filling runs, less those that the user's own runs make needless."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from jaxuq.checks import as_generator, require_choice
from jaxuq.distributions.columns import to_scores
from jaxuq.goals.goal import Goal
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.levels import balanced
from jaxuq.model.blind_spots import BlindSpots
from jaxuq.numerics.plans import PLANS
from jaxuq.study.matching import stands_for
from jaxuq.study.record import Points, Record

Rounding = Callable[[Float[np.ndarray, " d"], int], Float[np.ndarray, " d"]]
# Random runs leave an interval of an input so empty that it counts as a gap this seldom.
_FALSE_GAP = 0.01
# A narrower interval, as a share of the input's probability, is never a gap.
_LEAST_GAP = 0.15


@dataclass(frozen=True, eq=False)
class FirstDesign:
    """The runs to make before learning starts. Which are left follows from the record alone.

    Attributes:
        spread: each input's scale for matching points.
        sizes: how many runs each level needs.
        plans: the points of each level.
    """

    inputs: Inputs
    spread: Float[np.ndarray, " d"]
    sizes: Int[np.ndarray, " levels"]
    plans: list[Points]

    def rounded(self, rounding: Rounding) -> "FirstDesign":
        """With its points rounded, and without the repeats among them."""
        plans = []
        for level, plan in enumerate(self.plans):
            rounded = np.reshape([rounding(point, level) for point in plan], plan.shape)
            _, first = np.unique(rounded, return_index=True, axis=0)
            plans.append(rounded[np.sort(first)])
        return replace(self, plans=plans)

    def missing(self, record: Record, level: int) -> Points:
        """The points that `level` has yet to ask for, the next one first."""
        plan = self.plans[level]
        given_up = record.cancelled.x[record.cancelled.fidelity == level]
        tried = np.vstack([record.tried(level), given_up])
        gaps = stands_for(tried, plan, self.spread)
        is_planned = gaps.min(axis=1) < 1
        left = np.delete(plan, gaps.argmin(axis=1)[is_planned], axis=0)
        successful = slice(np.sum(record.level == level))
        unplanned = tried[successful][~is_planned[successful]]
        if len(left) == 0 or len(unplanned) == 0:
            return left
        count = len(left) - runs_replaced(unplanned, self.inputs, len(plan))
        if count <= 0:
            return left[:0]
        gaps = cdist(_to_cube(left, self.inputs), _to_cube(tried, self.inputs)).min(axis=1)
        return left[np.argsort(-gaps)[:count]]


def nested_plans(
    goal: Goal[Any],
    inputs: Inputs,
    sizes: Int[np.ndarray, " levels"],
    method: str | None,
    seeds: list[int],
) -> list[Points]:
    """The points of each level. Those of a costlier level are run at the cheaper ones too."""
    require_choice("lhs" if method is None else method, PLANS, "plan")
    x = np.empty((0, len(inputs)))
    for size, seed in zip(sizes.tolist()[::-1], seeds, strict=False):
        if size > len(x):
            if method is None:
                plan = goal.first_design(inputs, size - len(x), seed)
            else:
                plan = np.asarray(inputs.design(size - len(x), seed, method=method))
            x = np.vstack([x, balanced(plan, inputs.distributions, as_generator(seed))])
    return [x[:size] for size in sizes]


def unrounded(point: Float[np.ndarray, " d"], level: int) -> Float[np.ndarray, " d"]:
    """The rounding of a simulator that takes every digit."""
    return point


def runs_replaced(x: Points, inputs: Inputs, size: int) -> int:
    """How many runs of a first design of `size` the runs at `x` replace.

    A classical plan counts for its scattered runs alone, and runs with dependent columns for
    nothing. Nor do runs count for intervals of an input that they leave empty.
    """
    x = np.unique(x, axis=0)
    blind_spots = BlindSpots.of_continuous(x, inputs.labels).given(inputs.linked)
    if blind_spots.dependent.any():
        return 0
    count = blind_spots.scattered if np.isfinite(blind_spots.hidden_degree) else len(x)
    spacings = np.diff(np.sort(_to_cube(x, inputs), axis=0), axis=0, prepend=0, append=1)
    spacings *= ~inputs.is_discrete
    # Among n random points, a given spacing is longer than s with probability exp(−n s).
    least = max(np.log(spacings.size / _FALSE_GAP) / len(x), _LEAST_GAP)
    covered = np.prod(1 - np.sum(spacings, axis=0, where=spacings > least))
    return min(count, int(covered * size))


def _to_cube(x: Points, inputs: Inputs) -> Points:
    return ndtr(np.nan_to_num(to_scores(inputs.distributions, x)))
