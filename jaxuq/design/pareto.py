"""The trade between the output's mean and its spread."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxuq.checks import as_count, as_generator
from jaxuq.design.costs import Constraints, as_functions
from jaxuq.design.local import FINE, Optimum
from jaxuq.design.search import DesignSearch
from jaxuq.design.space import DesignSpace
from jaxuq.design.statistics import DesignMoments
from jaxuq.display import Displayed, Sheet, draw
from jaxuq.inputs.joint import Inputs
from jaxuq.model.model import Model, columns_in, require_model
from jaxuq.tracing import host_only


@dataclass(frozen=True, repr=False)
class ParetoFront(Displayed):
    """Designs from the least mean to the least std of the first output, each at its worst case."""

    designs: dict[str, Float[np.ndarray, " points"]]
    mean: Float[np.ndarray, " points"]
    std: Float[np.ndarray, " points"]

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the std against the mean. Returns the matplotlib axes."""
        return draw("front", self, ax)

    def _sheet(self) -> Sheet:
        rows = zip(self.mean, self.std, *self.designs.values(), strict=True)
        return Sheet("", ["mean", "std", *self.designs], list(rows))


def _mean(m: DesignMoments) -> Float[Array, ""]:
    return m.mean.ravel()[0]


def _minus_std(m: DesignMoments) -> Float[Array, ""]:
    return -m.std.ravel()[0]


def _undominated(front: list[Optimum], slack: float) -> list[Optimum]:
    """Where choices share a mean, the last of them stands for all, since its std is the least."""
    means = np.array([each.costs[0] for each in front])
    return [front[np.flatnonzero(means <= mean + slack)[-1]] for mean in means]


@host_only(instead="uq.moments")
def pareto_front(
    model: Model, inputs: Inputs, *, constraints: Constraints = (), points: int = 9
) -> ParetoFront:
    """The designs whose mean cannot be lowered without raising their std, on the surrogate.

    Each is the least mean under a cap on the std (the ε-constraint method), so a front that is
    not convex is found too. A study refines its model only about its own optimum: check the design
    that you pick.

    Args:
        model: from `uq.fit`, or a study's. The front is that of its first output.
        inputs: with at least one `uq.design_variable`.
        constraints: as in `goals.RobustDesign`.
        points: how many designs.

    Returns:
        The `designs` by name, with their `mean` and `std`, from the least mean to the least std.

    Example:
        >>> inputs = uq.Inputs({"t": uq.design_variable(1, 6), "load": uq.normal(10, 1)})
        >>> x = inputs.design(30)
        >>> model = uq.fit(x, x[:, 0] * (x[:, 1] - 11), inputs=inputs)
        >>> front = uq.pareto_front(model, inputs, points=3)
        >>> print(front.mean.round(1), front.std.round(1))  # −t and t
        [-6.  -3.5 -1. ] [6.  3.5 1. ]
    """
    require_model(model)
    count = as_count(points, "points", 2, 1000)
    rng = as_generator(0)
    space = DesignSpace.of(inputs.reordered(columns_in(model, inputs)), rng)
    functions = as_functions((_mean, _minus_std), constraints)
    search = DesignSearch(space, model, functions, rng)

    def best(objective: int, cap: float) -> Optimum:
        allowed = np.zeros(len(functions))
        allowed[1] = cap
        optimum = search.optima(objective, allowed)[0]
        for _ in range(2):
            search.match(optimum)
            before = optimum.design
            optimum = search.polish(optimum, objective, allowed)
            if not search.has_moved(optimum.design, before):
                break
        return optimum

    first = best(0, np.inf)
    last = best(1, np.inf)
    if not (first.is_feasible and last.is_feasible):
        raise ValueError("No design meets the constraints on this model.")
    has_choices = space.choices.count > 1
    if has_choices:  # Many may share the least std, and only the least mean of those is wanted.
        last = min(best(0, last.costs[1]), last, key=lambda each: (each.violation, each.costs[0]))
    caps = np.linspace(first.costs[1], last.costs[1], count)[1:-1]
    between = (best(0, cap) for cap in caps)
    # The design of least std meets every cap, should a search miss all others that do.
    front = [first, *(each if each.is_feasible else last for each in between), last]
    if has_choices:
        front = _undominated(front, FINE.slack * search.scales[0])
    mean, std = np.transpose([each.costs[:2] for each in front])
    return ParetoFront(space.named(np.transpose([each.design for each in front])), mean, std)
