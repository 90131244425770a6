"""The best combination of the design variables that are chosen from a list.

Many designs are rated as they stand, which is cheap. The most promising are then solved: their
continuous variables are optimised, and their worst scenarios found.
"""

from collections import Counter
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxuq.checks import as_generator
from jaxuq.design.exchanges import best_exchanges
from jaxuq.design.landscape import Landscape
from jaxuq.design.local import ROUGH, WORST, LocalSearch, Optimum, Scenarios
from jaxuq.inputs.box import Points
from jaxuq.scoring.choices import MOST_LISTED, Moves

Design = Float[np.ndarray, " v"]
Table = Float[np.ndarray, "n f"]
# Designs that are solved beyond those that seem better than the best, since ratings are rough.
CONTENDERS = 8
# Once so many have seemed better and proved not to be, the ratings are of no more use.
_MOST_DOUBTED = 64
# Beside continuous variables each combination takes a local search, so fewer are all solved.
_MOST_SOLVED = 32
# Each of those starts from the best of so many probes too, since its basin may lie elsewhere.
_RESTARTS = 8
# The moves of many variables that are rated at each step, since effects seldom add up exactly.
_EXCHANGES = 32
# Steps of one walk. Each may move every variable, so a walk seldom takes more than a few.
_MOST_STEPS = 64
# Designs are rated in the best one's scenarios, and in so many that were worst most often.
_COMMON_SCENARIOS = 4
# Nominal points that are rated at a time, which bounds the memory of their samples.
_CHUNK = 256


class Ratings:
    """The rough costs of designs. Each is worked out once, for all the searches on a model."""

    def __init__(self, landscape: Landscape) -> None:
        self._landscape = landscape
        self._known: dict[bytes, Float[np.ndarray, " f"]] = {}

    def of(self, designs: Points, scenarios: Scenarios) -> Table:
        """Return each design's costs, each at its worst over the scenarios."""
        nominals = self._landscape.space.nominals(designs, scenarios)
        new = np.array([nominal for nominal in nominals if nominal.tobytes() not in self._known])
        for first in range(0, len(new), _CHUNK):
            chunk = new[first : first + _CHUNK]
            costs = self._landscape.evaluate(chunk, ROUGH.effort).costs
            self._known.update(zip(map(np.ndarray.tobytes, chunk), costs, strict=True))
        costs = np.array([self._known[nominal.tobytes()] for nominal in nominals])
        return costs.reshape(len(designs), len(scenarios), -1).max(axis=1)


class ChoiceSearch:
    """Walks from choice to choice, for as long as one proves better.

    `solve` gives the local optimum from a design and some scenarios, with its choices held.
    """

    def __init__(
        self, local: LocalSearch, ratings: Ratings, solve: Callable[[Design, Scenarios], Optimum]
    ) -> None:
        self._local = local
        self._ratings = ratings
        self._solve = solve
        self._choices = local.space.choices
        self._is_mixed = bool(self._choices.is_continuous.any())
        self._solved: dict[tuple[float, ...], Optimum] = {}
        self._rng = as_generator(0)

    def optima(self, starts: list[Optimum], probes: Points) -> list[Optimum]:
        """The `starts`, which have the best first, and all that was solved from them."""
        if self._is_mixed and self._choices.count <= _MOST_SOLVED:
            return starts + self._solve_all(starts[0], probes)
        self._solved = {self._choices.key(each.design): each for each in reversed(starts)}
        best = min(map(self._walk, starts), key=self._local.rank)
        self._walk(best, is_thorough=True)
        return list({id(each): each for each in [*starts, *self._solved.values()]}.values())

    def _solve_all(self, best: Optimum, probes: Points) -> list[Optimum]:
        """Solve every combination, from whichever continuous values rate best for it."""
        bases = [best.design, *probes[:_RESTARTS]]
        designs = np.vstack([self._choices.every(base) for base in bases])
        costs = self._ratings.of(designs, best.scenarios)
        ranked = designs[contest(self._local, best, costs)[0]]
        firsts = {self._choices.key(design): design for design in ranked[::-1]}
        return [self._solve(design, best.scenarios) for design in firsts.values()]

    def _walk(self, best: Optimum, is_thorough: bool = False) -> Optimum:
        """On to the first promising choice that proves better, until there is none."""
        for _ in range(_MOST_STEPS):
            solved = (self._solved_from(best, each) for each in self._promising(best, is_thorough))
            to_beat = self._local.rank(best)
            better = next((each for each in solved if self._local.rank(each) < to_beat), None)
            if better is None:
                break
            best = better
        return best

    def _solved_from(self, best: Optimum, design: Design) -> Optimum:
        if (key := self._choices.key(design)) not in self._solved:
            self._solved[key] = self._solve(design, best.scenarios)
        return self._solved[key]

    def _promising(self, best: Optimum, is_thorough: bool) -> Points:
        """Those that seem no worse than `best`, from the best on; if thorough, the next few too."""
        moves = self._choices.moves(best.design)
        scenarios = self._scenarios(best)
        if not self._is_mixed and self._choices.count <= MOST_LISTED:
            designs = self._choices.every(best.design)
        else:
            exchanges = self._exchanges(best, moves, scenarios)
            designs = np.vstack([moves.singles(), moves.pairs(self._rng), exchanges])
            designs = np.unique(designs, axis=0)
        costs = self._ratings.of(designs, scenarios)
        order, gaps = contest(self._local, best, costs, _prices(self._local, best))
        if not is_thorough:
            return designs[order[gaps == 0][:CONTENDERS]]
        promising = designs[order[: min(np.sum(gaps == 0), _MOST_DOUBTED) + CONTENDERS]]
        # A rating cannot tell all that the continuous variables would gain by following a move.
        return np.vstack([promising, moves.singles()[moves.is_short & self._is_mixed]])

    def _scenarios(self, best: Optimum) -> Scenarios:
        """Return the best design's scenarios, and those that were most often the worst."""
        solved = self._solved.values()
        counts = Counter(tuple(row) for each in solved for row in each.scenarios[each.worst])
        common = [row for row, _ in counts.most_common(_COMMON_SCENARIOS)]
        return np.array(list(dict.fromkeys([*map(tuple, best.scenarios), *common])))

    def _exchanges(self, best: Optimum, moves: Moves, scenarios: Scenarios) -> Points:
        """Return the designs that move many variables at once, and should meet the constraints."""
        local = self._local
        costs = self._ratings.of(np.vstack([best.design, moves.singles()]), scenarios)
        scaled = _scaled(local, costs)
        effects = scaled[1:] - scaled[0]
        prices = _prices(local, best)
        is_limit = (prices == 0) & np.isfinite(local.caps)
        room = (local.caps + local.precision.slack - scaled[0])[is_limit]
        together = best_exchanges(
            moves.columns, effects @ prices, effects[:, is_limit], room, _EXCHANGES
        )
        return moves.made(together)


def contest(
    local: LocalSearch, best: Optimum, costs: Table, prices: Float[np.ndarray, " f"] | None = None
) -> tuple[np.ndarray, Float[np.ndarray, " n"]]:
    """Some designs in order of promise, and by how much each, in that order, is behind `best`.

    A gap is in scaled units, and is zero for a design that is no worse. A constraint that has a
    price is paid for instead of met.
    """
    prices = np.eye(len(local.caps))[local.objective] if prices is None else prices
    scaled = _scaled(local, costs)
    changes = (scaled - _scaled(local, best.costs)) @ prices
    excess = np.where(prices == 0, scaled - local.caps, 0).max(axis=1)
    violations = np.where(excess > local.precision.slack, excess, 0)
    if best.is_feasible:
        gaps = np.maximum(changes, 0) + violations
    else:
        gaps = np.maximum(violations - best.violation, 0)
    order = np.lexsort((changes, violations, gaps))
    return order, gaps[order]


def _prices(local: LocalSearch, best: Optimum) -> Float[np.ndarray, " f"]:
    """What a unit of each scaled cost is worth, once the continuous variables have followed."""
    return best.multipliers * local.scales / local.scales[local.objective]


def _scaled(local: LocalSearch, costs: Float[np.ndarray, "*n f"]) -> Float[np.ndarray, "*n f"]:
    return np.nan_to_num(costs / local.scales, nan=WORST).clip(-WORST, WORST)
