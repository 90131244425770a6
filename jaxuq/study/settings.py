"""All that is fixed when a study opens, and what that makes of a record without fitting a model."""

from dataclasses import dataclass
from typing import Any, Generic

import numpy as np
from jaxtyping import Bool, Float

from jaxuq.challenges.challenger import Challenger
from jaxuq.checks import as_count, as_generator
from jaxuq.goals.goal import Answer, Goal
from jaxuq.gp.levels import MAX_LEVELS
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.levels import effective_dimension, spreads
from jaxuq.study.budget import Budget
from jaxuq.study.combinations import Combinations
from jaxuq.study.fields import read_runs
from jaxuq.study.first_design import FirstDesign, Rounding, nested_plans, unrounded
from jaxuq.study.fitter import Refitter
from jaxuq.study.gradients import first_design_size, through
from jaxuq.study.record import Batch, Checkpoint, Finished, Points, Record

# The sample that gives each input's spread, and the probability of a crash. More resolve rarer
# crashes, in proportionate time.
_POOL_POINTS = 2048


@dataclass(frozen=True, eq=False)
class Settings(Generic[Answer]):
    """A study's options, checked, with what it works out from them once.

    Attributes:
        given: the runs that were `data`. They come first in a record, and are not in the journal.
        is_exact: whether the runs are free of noise. Only a noisy run is worth repeating.
        least_runs: how many runs each level needs to determine the trend.
        context: what `Goal.prepare` returned.
        pool: a Sobol sample of the inputs.
        spread: each input's scale, by which told points are matched with asked ones.
        combinations: the points of an exact study whose inputs are all discrete, and else None.
        rounding: turns a point into the values that the solver of a level will be sent.
    """

    goal: Goal[Answer]
    inputs: Inputs
    seed: int
    budget: Budget
    given: Checkpoint
    min_runs: int
    is_exact: bool
    least_runs: int
    context: Any
    pool: Points
    spread: Float[np.ndarray, " d"]
    combinations: Combinations | None
    challenger: Challenger
    first_design: FirstDesign
    rounding: Rounding = unrounded

    @classmethod
    def read(
        cls,
        goal: Goal[Answer],
        inputs: Inputs,
        fitter: Refitter,
        budget: Budget,
        data: Record,
        *,
        seed: int,
        min_runs: int,
        first_design: int | None,
        gradients: bool,
        plan: str | None,
    ) -> "Settings[Answer]":
        """The keywords are those of `Study`."""
        rng = as_generator(seed)
        context = goal.prepare(inputs, rng)
        pool = sobol_sample(inputs, _POOL_POINTS, rng)
        spread = spreads(pool, inputs.distributions)
        budget = budget.after(data.finished_per_level(budget.levels))
        usual = first_design_size(goal, effective_dimension(inputs.distributions), gradients)
        if gradients:
            fitter.check_gradients()
        have = data.complete_per_level(budget.levels)
        sizes = budget.first_sizes(first_design, usual, fitter.least_runs, have)
        seeds = rng.integers(2**63, size=MAX_LEVELS).tolist()
        plans = nested_plans(goal, inputs, sizes, plan, seeds)
        return cls(
            goal=goal,
            inputs=inputs,
            seed=seed,
            budget=budget,
            given=data.present,
            min_runs=as_count(min_runs, "min_runs", 0, budget.most_runs),
            is_exact=fitter.is_exact,
            least_runs=fitter.least_runs,
            context=context,
            pool=pool,
            spread=spread,
            combinations=Combinations.of(inputs.distributions) if fitter.is_exact else None,
            challenger=goal.challenger(inputs, context, seed),
            # A plan of discrete inputs may repeat a point even without rounding.
            first_design=FirstDesign(inputs, spread, sizes, plans).rounded(unrounded),
        )

    @property
    def costliest(self) -> int:
        """The fidelity level that the answer is about."""
        return self.budget.levels - 1

    def read_runs(self, record: Record, batch: Batch, *told: Any) -> Finished:
        """The runs that are `told` as y, reasons and gradients, to be added to the record."""
        return read_runs(self.goal, record, self.budget.limit, batch, *told)

    def modelled(self, record: Record) -> Record:
        """The record with what the goal models in place of the simulator's outputs."""
        if len(record.x) == 0:
            return record
        return through(record, lambda x, y: self.goal.modelled(x, y, self.context), self.spread)

    def call_costs(self, record: Record) -> Float[np.ndarray, " levels"]:
        """The cost of one more run at each level. It is infinite where none can be asked for."""
        pending = np.bincount(record.pending.fidelity, minlength=self.budget.levels)
        costs = self.budget.call_costs(record.finished_per_level(self.budget.levels) + pending)
        has_tried_all = self.has_tried_all(record)
        return np.where(has_tried_all | has_tried_all[-1], np.inf, costs)

    def can_ask(self, record: Record) -> bool:
        """Whether there is room for a point beside those that are pending."""
        return bool(np.isfinite(self.call_costs(record)).any())

    def is_spent(self, record: Record) -> bool:
        """Whether no run is to come, for want of budget or of new points."""
        return not self.can_ask(record.settled())

    def has_tried_all(self, record: Record) -> Bool[np.ndarray, " levels"]:
        """Whether each level has no point left, as can happen if all the inputs are discrete."""
        if self.combinations is None:
            return np.zeros(self.budget.levels, bool)
        tried = map(record.tried, range(self.budget.levels))
        return np.array(list(map(self.combinations.are_all_in, tried)))

    def has_result(self, record: Record) -> bool:
        """Whether enough runs have succeeded to fit a model."""
        levels = self.budget.levels
        return bool(record.complete_per_level(levels).min() >= min(levels, 2))

    def has_first_design(self, record: Record) -> bool:
        """Whether the runs fill the space well enough for their answer to count towards a stop."""
        if len(record.x) < self.first_design.sizes.sum() or not self.has_result(record):
            return False
        missing = (self.first_design.missing(record, level) for level in range(self.budget.levels))
        return not any(map(len, missing))

    def can_learn(self, record: Record) -> bool:
        """Whether a model can choose runs. One of a constant output has no errors to steer by."""
        if record.complete_per_level(self.budget.levels).min() < self.least_runs:
            return False
        rows = np.flatnonzero(record.level == self.costliest)
        if record.cells is not None:  # Two fields mostly settle it.
            return any(np.any(record.y[row] != record.y[rows[0]]) for row in rows[1:])
        y = record.y[rows]
        return bool(np.any(np.nanmax(y, axis=0) > np.nanmin(y, axis=0)))


def sobol_sample(inputs: Inputs, size: int, rng: np.random.Generator) -> Points:
    """Scrambled Sobol points of the inputs' distribution."""
    return np.asarray(inputs.design(size, int(rng.integers(2**63)), method="sobol"))
