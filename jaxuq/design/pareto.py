"""The trade between the output's mean and its spread."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxuq.checks import as_count, as_generator
from jaxuq.design.search import Constraints, DesignSearch, as_functions
from jaxuq.design.space import DesignMoments, DesignSpace
from jaxuq.display import Displayed, Sheet, draw
from jaxuq.inputs.joint import Inputs
from jaxuq.model.model import Model, columns_in, require_model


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
    units = np.eye(len(functions))
    uncapped = np.where(units[1], np.inf, 0)
    first, last = (search.optima(weights, uncapped)[0].evaluation for weights in units[:2])
    caps = np.linspace(first.costs[1], last.costs[1], count)[1:-1]
    front = [first, *(search.optima(allowed=cap * units[1])[0].evaluation for cap in caps), last]
    evaluation = jax.tree.map(lambda *leaves: np.stack(leaves), *front)
    if not search.is_met(evaluation.costs)[:, 2:].all():
        raise ValueError("No design meets the constraints on this model.")
    return ParetoFront(
        space.named(evaluation.design.T), evaluation.costs[:, 0], evaluation.costs[:, 1]
    )
