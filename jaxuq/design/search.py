"""The best design under constraints, by SLSQP from several starts."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Bool, Float

from jaxuq.design.choosing import CONTENDERS, ChoiceSearch, Ratings, contest
from jaxuq.design.costs import Entry, Functions, costs_in
from jaxuq.design.landscape import Landscape
from jaxuq.design.local import FINE, ROUGH, ByCost, LocalSearch, Optimum, Precision, Scenarios
from jaxuq.design.space import DesignSpace
from jaxuq.estimate import Estimate
from jaxuq.inputs.parametric import Point
from jaxuq.model.model import Model
from jaxuq.numerics.descent import descend
from jaxuq.numerics.plans import sobol_points

Design = Float[np.ndarray, " v"]
Refine = Callable[[Entry, Point], Estimate]
# Sobol designs that set the costs' scales and supply the starts. More miss fewer basins.
_PROBES = 64
# The probes only rank the starts, so each is judged in a few scenarios and on a small sample.
_PROBED_SCENARIOS = 6
_PROBE_EFFORT = 1 / 8
# A start is the best probe under each of these penalties on scaled violations. The mild ones lead
# into feasible regions that are too small to hold a probe.
_PENALTIES = (3.0, 0.3, 1e3, 0.03)
# Starts differ by this fraction of the box in some variable, so as to lie in different basins.
_APART = 0.2
# The scale of a cost that is in units of a reliability index, whose spread may be vast.
_INDEX_SCALE = 3.0
# After a move of less than this fraction of the box, matching the moments again changes nothing.
_SMALL_MOVE = 2e-3
# The same for aiming and for the other quantities, which have a sampling error of their own.
_STALE_MOVE = 0.01
# Rounds of a local search. Each aims the samples anew, and adds any scenario that is worse.
_ROUNDS = 5
# A rough search need not settle so far.
_ROUGH_MOVE = 0.1
# A constraint on the choices alone is known exactly, so it gets this fraction of its scale. That
# shrinks every tolerance on it to little more than round-off.
_EXACT_SCALE = 1e-5
# Choices whose scaled costs are this near the best's may be better, but for a rough search's error.
_CLOSE = 0.02
# At most so many are compared on their refined values, which take far longer.
_MOST_FINALISTS = 8


class DesignSearch:
    """Minimises one cost while the others stay below what is `allowed`, by default zero.

    Each cost is divided by its spread over the probes, so that one set of tolerances serves all.

    Attributes:
        rough: the landscape as its small samples give it.
        whole: the same, but corrected by `match`.
    """

    def __init__(
        self, space: DesignSpace, model: Model, functions: Functions, rng: np.random.Generator
    ) -> None:
        self.space = space
        self.model = model
        self.costs = costs_in(space, functions, model.output_count)
        self.rough = Landscape(space, model, self.costs)
        self.whole = Landscape(space, model, self.costs)
        self.width = space.high - space.low
        self.probes = space.box.place(sobol_points(_PROBES, len(space.low), rng))
        rows = np.linspace(0, len(space.scenarios) - 1, _PROBED_SCENARIOS).astype(int)
        nominals = space.nominals(self.probes, space.scenarios[np.unique(rows)])
        costs = self.rough.evaluate(nominals, _PROBE_EFFORT).costs
        self.probe_costs = costs.reshape(_PROBES, -1, len(functions)).max(axis=1)
        if not np.isfinite(self.probe_costs).any(axis=0).all():
            raise ValueError("The objective or a constraint is not finite at any design.")
        costs = np.where(np.isfinite(self.probe_costs), self.probe_costs, np.nan)
        spread = np.ptp(np.nanquantile(costs, [0.1, 0.7], axis=0), axis=0)
        scales = np.where(spread > 0, spread, np.nanmax(np.abs(costs), axis=0))
        self.scales = np.where(self.costs.is_shift, _INDEX_SCALE, np.where(scales > 0, scales, 1))
        if space.choices.count > 1:
            is_moved = self.costs.uses_design[:, space.choices.is_continuous].any(axis=1)
            is_exact = ~is_moved & ~self.costs.uses.any(axis=1)
            self.scales[1:] *= np.where(is_exact, _EXACT_SCALE, 1)[1:]
        self._ratings = Ratings(self.rough)

    def optima(self, objective: int = 0, allowed: ByCost | float = 0.0) -> list[Optimum]:
        """Local optima, the best first. Only that one is polished."""
        local = self._local(objective, allowed, ROUGH)
        scaled = np.nan_to_num(self.probe_costs / self.scales, nan=1e100, posinf=1e100)
        violations = np.maximum(scaled - local.caps, 0).sum(axis=1)
        starts: list[Design] = []
        for penalty in _PENALTIES:
            ranked = self.probes[np.argsort(scaled[:, objective] + penalty * violations)]
            starts += [design for design in ranked if self._is_apart(design, starts)][:1]
        found: list[Optimum] = []
        for start in starts:
            found.append(self._solve(local, start, self.space.scenarios[:0], found))
        found.sort(key=local.rank)
        if self.space.choices.count == 1:
            return [self.polish(found[0], objective, allowed), *found[1:]]
        choosing = ChoiceSearch(local, self._ratings, partial(self._solve, local, known=[]))
        found = choosing.optima(found, self.probes)
        return self._best_choice(sorted(found, key=local.rank), objective, allowed)

    def polish(self, start: Optimum, objective: int = 0, allowed: ByCost | float = 0.0) -> Optimum:
        return self._solve(self._local(objective, allowed, FINE), start.design, start.scenarios, [])

    def match(self, optimum: Optimum, refine: Refine | None = None) -> dict[int, Estimate]:
        """Correct `whole` by better values, which are returned for each worst scenario."""
        evaluation = optimum.evaluation
        found = {}
        for row in dict.fromkeys(optimum.worst.tolist()):
            ends = np.tile(evaluation.values[row], (3, 1))
            for entry in self.costs.entries:
                better = (refine or self._refined)(entry, evaluation.nominals[row])
                ends[:, entry.place] = np.reshape([better.value, better.low, better.high], (3, -1))
            found[row] = Estimate(*ends)
        self.whole.match(evaluation.nominals, {row: each.value for row, each in found.items()})
        return found

    def has_moved(self, design: Design, before: Design, least: float | None = None) -> bool:
        """By more than a fraction of the box; by default, by enough to be matched again."""
        least = least or (_SMALL_MOVE if self.costs.has_moments else _STALE_MOVE)
        return bool(np.any(np.abs(design - before) > least * self.width))

    def _refined(self, entry: Entry, nominal: Point) -> Estimate:
        return entry.quantity.refined(self.space, self.whole.responses_of(entry), nominal)

    def _best_choice(
        self, found: list[Optimum], objective: int, allowed: ByCost | float
    ) -> list[Optimum]:
        """The best of the rough optima, polished, and its closest contenders.

        Polishing cannot mend a choice that only seemed best, or feasible. So all that come close
        are polished, each on its own refined values.
        """
        fine = self._local(objective, allowed, FINE)
        finalists: list[Optimum] = []
        while True:
            if self.space.has_scatter:
                self.match(found[0])
            finalists.append(self.polish(found.pop(0), objective, allowed))
            best = min(finalists, key=fine.rank)
            if not found:
                break
            order, gaps = contest(fine, best, np.array([each.costs for each in found]))
            found = [found[place] for place in order]
            if gaps[0] > _CLOSE or len(finalists) == _MOST_FINALISTS:
                break
        if self.space.has_scatter and best is not finalists[-1]:
            self.match(best)
        others = [each for each in finalists + found if each is not best]
        return [best, *others[:CONTENDERS]]

    def _is_apart(self, design: Design, others: list[Design]) -> bool:
        return all(self.has_moved(design, other, _APART) for other in others)

    def _local(self, objective: int, allowed: ByCost | float, precision: Precision) -> LocalSearch:
        caps = np.append(np.inf, np.broadcast_to(allowed, self.scales.shape)[1:]) / self.scales
        return LocalSearch(self.space, self.scales, objective, caps, precision)

    def _solve(
        self, local: LocalSearch, design: Design, scenarios: Scenarios, known: list[Optimum]
    ) -> Optimum:
        """The exchange method: optimise over a few scenarios, and add any that then is worse.

        It ends early where it comes upon an optimum that is `known`.
        """
        is_rough = local.precision is ROUGH
        landscape = self.rough if is_rough else self.whole
        scenarios = self._with_worse(landscape, design, scenarios, is_rough)
        for _ in range(_ROUNDS):
            optimum = local.descend(landscape, design, scenarios)
            scenarios = self._with_worse(landscape, optimum.design, scenarios, is_rough)
            least = _ROUGH_MOVE if is_rough else _STALE_MOVE
            is_stale = self.costs.has_indices and self.has_moved(optimum.design, design, least)
            is_new = all(self.has_moved(optimum.design, each.design, least) for each in known)
            if not is_new or (len(scenarios) == len(optimum.scenarios) and not is_stale):
                break
            design = optimum.design
        return optimum

    def _with_worse(
        self, landscape: Landscape, design: Design, known: Scenarios, is_rough: bool
    ) -> Scenarios:
        """The known scenarios, and any that is worse for some cost than all of them."""
        space = self.space
        if not space.imprecise:
            return space.scenarios
        every = np.vstack([known, space.scenarios])
        costs = landscape.evaluate(space.nominals(design, every), _PROBE_EFFORT).costs
        worst = every[costs.argmax(axis=0)]
        if not is_rough:
            worst = self._ascend(landscape, design, worst)
        every = np.vstack([known, worst])
        costs = landscape.evaluate(space.nominals(design, every), ROUGH.effort).costs / self.scales
        bar = np.max(costs[: len(known)], axis=0, initial=-np.inf)
        is_worse: Bool[np.ndarray, " f"] = ~(costs[len(known) :].diagonal() <= bar + FINE.slack)
        return np.vstack([known, np.unique(worst[is_worse], axis=0)])

    def _ascend(self, landscape: Landscape, design: Design, starts: Scenarios) -> Scenarios:
        """To each cost's own worst case, which may lie between the fixed scenarios."""
        space = self.space
        rows = np.arange(len(starts))

        def negated(scenarios: Scenarios) -> tuple[ByCost, Scenarios]:
            evaluation = landscape.evaluate(space.nominals(design, scenarios), ROUGH.effort)
            gradients = landscape.gradients(evaluation, space.imprecise)[rows, rows]
            return -evaluation.costs[rows, rows], -gradients

        ends = np.array([space.span(place).cut(0) for place in space.imprecise]).T
        # `descend` stops at a ten-millionth of its scale, which is finer than these samples.
        return descend(negated, starts, ends[0], ends[1], 100 * self.scales)[0]
