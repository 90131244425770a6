"""One local search by SLSQP: into the feasible region if need be, and then to its best design."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import minimize, nnls

from jaxuq.design.landscape import Evaluation, Landscape
from jaxuq.design.space import DesignSpace

Vector = Float[np.ndarray, " v"]
Table = Float[np.ndarray, "a f"]
Scenarios = Float[np.ndarray, "a h"]
ByCost = Float[np.ndarray, " f"]
# The side of the box in SLSQP's variables. Its first step is of about unit length or less, and
# must stay in the basin.
_SIDE = 3.0
# Stands for a scaled cost that is not finite: large, but not so as to break the subproblems.
WORST = 1e6
# A constraint within this of its cap, when scaled, gets a multiplier.
_ACTIVE = 3e-3
# The price of a violation within the slack. It should exceed a usual scaled multiplier.
_LEANING = 10.0


class Precision(NamedTuple):
    """Says how closely a local search works. All but its samples' `effort` are in scaled units.

    Attributes:
        slack: a violation below this is the optimiser's own error, and counts as none.
        tolerance: SLSQP's, on the objective.
        least_step: as a fraction of the box. A shorter one follows only the noise of a sample.
    """

    effort: float
    slack: float
    tolerance: float
    least_step: float
    iterations: int


# For the design that is reported.
FINE = Precision(effort=1.0, slack=1e-4, tolerance=1e-6, least_step=1e-5, iterations=40)
# For searches that only compare the basins.
ROUGH = Precision(effort=0.25, slack=3e-3, tolerance=1e-3, least_step=1e-3, iterations=15)


class Optimum(NamedTuple):
    """A design in the scenarios that have been its worst.

    Attributes:
        multipliers: the weights of the costs in the Lagrangian; the objective's is one.
        violation: the largest of the scaled ones, beyond what was allowed.
    """

    design: Vector
    scenarios: Scenarios
    evaluation: Evaluation
    multipliers: ByCost
    violation: float

    @property
    def costs(self) -> ByCost:
        return self.evaluation.costs.max(axis=0)

    @property
    def worst(self) -> Int[np.ndarray, " f"]:
        """Each cost's scenario."""
        return self.evaluation.costs.argmax(axis=0)

    @property
    def is_feasible(self) -> bool:
        return self.violation == 0


class _SettledError(Exception):
    """Ends SLSQP within a line search, which its callback cannot."""


class _Visit(NamedTuple):
    """Holds what a search found at one design, with the `costs` over their scales."""

    evaluation: Evaluation
    costs: Table  # Scaled.


@dataclass(frozen=True)
class LocalSearch:
    """Minimises the worst of one cost over the scenarios, with each scaled cost below its cap."""

    space: DesignSpace
    scales: Float[np.ndarray, " f"]
    objective: int
    caps: Float[np.ndarray, " f"]
    precision: Precision

    def rank(self, optimum: Optimum) -> tuple[float, float]:
        """Less is better. An objective that is NaN is the worst."""
        value = optimum.costs[self.objective]
        return optimum.violation, np.inf if np.isnan(value) else value

    def descend(self, landscape: Landscape, start: Vector, scenarios: Scenarios) -> Optimum:
        """If no feasible design is reached, it gives the one whose largest violation is least."""
        space = self.space
        effort = self.precision.effort
        unit = (space.high - space.low) / _SIDE
        aims = landscape.aim(space.nominals(start, scenarios), effort)
        visits: dict[tuple[float, ...], _Visit] = {}
        is_held = np.equal(*space.box.about(start))

        def design_at(z: Any) -> Vector:
            return np.where(is_held, start, space.low + unit * z)

        def costs(z: Vector) -> Table:
            if (key := tuple(z.clip(0, _SIDE))) not in visits:
                nominals = space.nominals(design_at(key), scenarios)
                evaluation = landscape.evaluate(nominals, effort, aims)
                scaled = np.nan_to_num(evaluation.costs / self.scales, nan=WORST)
                visits[key] = _Visit(evaluation, scaled.clip(None, WORST))
            return visits[key].costs

        @cache
        def gradients(*z: float) -> Float[np.ndarray, "a f v"]:
            costs(np.array(z))
            found = landscape.gradients(
                visits[tuple(np.clip(z, 0, _SIDE))].evaluation, space.columns
            )
            return np.nan_to_num(found * unit * ~is_held / self.scales[:, None])

        def best() -> Vector:
            """SLSQP may end anywhere when it fails, so the best of all its visits is taken."""
            return np.array(min(visits, key=lambda key: self._rank(visits[key].costs)))

        def onward(z: Vector) -> Table:
            """The costs, unless the steps have become too short to be worth them."""
            gaps = np.abs(np.array(list(visits)) - z.clip(0, _SIDE)).max(axis=1) / _SIDE
            is_short = 0 < gaps.min() < self.precision.least_step
            found = costs(z)
            if is_short and self._violation(found) == 0:
                raise _SettledError
            return found

        z = (start - space.low) / unit
        can_move = not is_held.all()
        if can_move and self._violation(costs(z)) > 0:
            _minimax(onward, gradients, z, self.caps, self.caps + np.inf, 0, self.precision)
            z = best()
        if can_move and self._violation(costs(z)) == 0:
            levels = np.where(np.arange(len(self.caps)) == self.objective, 0, np.inf)
            _minimax(onward, gradients, z, levels, self.caps, -np.inf, self.precision)
            z = best()
        slopes = gradients(*z) if can_move else np.zeros((*costs(z).shape, len(z)))
        multipliers = self._multipliers(z, costs(z), slopes)
        evaluation = visits[tuple(z.clip(0, _SIDE))].evaluation
        return Optimum(design_at(z), scenarios, evaluation, multipliers, self._violation(costs(z)))

    def _violation(self, costs: Table) -> float:
        largest = float(np.max(costs - self.caps))
        return largest if largest > self.precision.slack else 0.0

    def _rank(self, costs: Table) -> tuple[float, float]:
        """Within the slack a violation still costs, so that no design leans on the slack."""
        excess = np.max(costs - self.caps, initial=0)
        return self._violation(costs), costs[:, self.objective].max() + _LEANING * excess

    def _multipliers(
        self, z: Vector, costs: Table, gradients: Float[np.ndarray, "a f v"]
    ) -> Float[np.ndarray, " f"]:
        """From the Karush–Kuhn–Tucker conditions in the variables that are off their bounds."""
        multipliers = np.eye(len(self.caps))[self.objective]
        is_active = costs > self.caps - _ACTIVE
        is_free = np.abs(z / _SIDE - 0.5) < 0.5 - 1e-6
        if is_active.any() and is_free.any() and self._violation(costs) == 0:
            pull = gradients[costs[:, self.objective].argmax(), self.objective, is_free]
            found = nnls(gradients[is_active][:, is_free].T, -pull)[0]
            np.add.at(multipliers, np.nonzero(is_active)[1], found)
        return multipliers * self.scales[self.objective] / self.scales


def _minimax(
    costs: Callable[[Vector], Table],
    gradients: Callable[..., Float[np.ndarray, "a f v"]],
    start: Vector,
    levels: Float[np.ndarray, " f"],
    caps: Float[np.ndarray, " f"],
    least: float,
    precision: Precision,
) -> None:
    """Lower τ ≥ `least`, with costs ≤ levels + τ and costs ≤ caps. A max would have kinks."""
    bounds = np.append(levels, caps)
    is_bounded = np.isfinite(bounds)
    columns = np.flatnonzero(is_bounded) % len(caps)
    lifts = (np.arange(len(bounds)) < len(caps))[is_bounded]
    # τ is counted from its first value, which may be large beside its changes.
    first = np.max(costs(start) - levels)

    def margins(point: np.ndarray) -> np.ndarray:
        return np.ravel(
            bounds[is_bounded] + lifts * (first + point[-1]) - costs(point[:-1])[:, columns]
        )

    def jacobian(point: np.ndarray) -> np.ndarray:
        slopes = -gradients(*point[:-1])[:, columns]
        in_lift = np.broadcast_to(lifts[:, None], (*slopes.shape[:2], 1))
        return np.dstack([slopes, in_lift]).reshape(-1, len(point))

    settings: Any = {
        "jac": lambda point: np.eye(len(point))[-1],
        "method": "SLSQP",
        "bounds": [(0, _SIDE)] * len(start) + [(least - first, np.inf)],
        "constraints": [{"type": "ineq", "fun": margins, "jac": jacobian}],
        "options": {"ftol": precision.tolerance, "maxiter": precision.iterations},
    }
    with suppress(_SettledError):
        minimize(lambda point: point[-1], np.append(start, 0), **settings)
