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

    Each is the least mean under a cap on the std, so bends and gaps in the front are found too.
    A study sharpens its model only about its own optimum: check the design that you pick.
    """
    require_model(model)
    count = as_count(points, "points", 2, 1000)
    rng = as_generator(0)
    space = DesignSpace.of(inputs.reordered(columns_in(model, inputs)), rng)
    functions = as_functions((_mean, _minus_std), constraints)
    search = DesignSearch(space, model, functions, rng)
    units = np.eye(len(functions))
    uncapped = np.where(units[1], np.inf, 0)
    first, last = (search.optima(aim, uncapped)[0].rated for aim in units[:2])
    caps = np.linspace(first.costs[1], last.costs[1], count)[1:-1]
    front = [first, *(search.optima(allowed=cap * units[1])[0].rated for cap in caps), last]
    rated = jax.tree.map(lambda *leaves: np.stack(leaves), *front)
    if not search.is_met(rated.costs)[:, 2:].all():
        raise ValueError("No design meets the constraints on this model.")
    return ParetoFront(space.named(rated.design.T), rated.costs[:, 0], rated.costs[:, 1])
