"""What a study makes of its record: its answer, whether it may stop, and what to run next.

A stop takes two things. The goal's own rule must be met by the answers at the record's
checkpoints, and the model must pass the runs that challenge it (see `challenges/`). Nothing here
changes a record, and the same record always gets the same assessment.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxuq.challenges.challenger import Challenge, Evidence, predicted
from jaxuq.goals.goal import FASTEST_DECAY, Answer
from jaxuq.interval_rules import rules
from jaxuq.numerics.threads import lapack_threads_for
from jaxuq.quantities.quantity import DESIGNS_BEFORE_BELIEF, Conclusion
from jaxuq.study.answers import Answers, AtCheckpoints
from jaxuq.study.crashes import crash_chance
from jaxuq.study.fitter import last_search
from jaxuq.study.record import Checkpoint, Record
from jaxuq.study.settings import Settings


class Need(NamedTuple):
    """The kind of run that a study needs next.

    Attributes:
        kind: "exploration" stands in for "learning" until a model has errors to steer by.
        level, x: those of the run, where the need settles them.
        challenge: what the model predicts of the run, if it is one.
    """

    kind: Literal["challenge", "first design", "exploration", "learning", "nothing"]
    level: int = 0
    x: Float[np.ndarray, " d"] | None = None
    challenge: Challenge | None = None


@dataclass(frozen=True)
class Assessment(Generic[Answer]):
    """What `assess` finds.

    Attributes:
        record: the one assessed, with a checkpoint at the present if its answer was reviewed. The
            study keeps that checkpoint only when it asks for a run.
        answers: the cache that the record's models are in.
        need: the run to make if the study goes on.
        met: why the goal's own rule would stop, or None.
        awaited: what a stop must still wait for, or None.
    """

    record: Record
    answers: Answers[Answer]
    need: Need
    met: str | None = None
    awaited: str | None = None

    @property
    def answer(self) -> Answer:
        """The estimates from all the runs. Unless a review needed them, they take a fit."""
        return self.answers.step(self.record, self.record.present).answer

    @property
    def conclusion(self) -> Conclusion[Answer]:
        """The answer as a result holds it."""
        is_over = self.stop is not None or self.answers.settings.is_spent(self.record)
        return self.answers.conclusion(self.record, is_over)

    @property
    def stop(self) -> str | None:
        """Why the study has converged, or None if it has not."""
        return None if self.awaited else self.met


def assess(record: Record, answers: Answers[Answer]) -> Assessment[Answer]:
    """Review the record's answer if that is due, and say what follows from it."""
    settings = answers.settings
    need = need_without_challenge(record, settings)
    if not settings.has_first_design(record) or not _is_review_due(record, answers):
        return Assessment(record, answers, need)
    record = record.with_checkpoint(record.present)
    lacking = settings.min_runs - int(record.is_complete.sum())
    awaited = f"min_runs = {settings.min_runs} was reached" if lacking > 0 else None
    with lapack_threads_for(len(record.x)):
        met = settings.goal.stop(AtCheckpoints(record, answers))
        challenge, is_awaited = _next_challenge(record, answers, met is not None, lacking)
    if _may_hide_a_step(record, settings):
        return Assessment(record, answers, need)
    if is_awaited:
        awaited = "the answer was challenged in full"
    # Only the costliest level can test the model.
    if challenge is not None and np.isfinite(settings.call_costs(record)[-1]):
        need = Need("challenge", settings.costliest, challenge.x, challenge)
    return Assessment(record, answers, need, met, awaited)


def need_without_challenge(record: Record, settings: Settings[Any]) -> Need:
    """The first design comes first, cheapest level first. This takes no model."""
    is_affordable = np.isfinite(settings.call_costs(record))
    if not is_affordable.any():
        return Need("nothing")
    for level in np.flatnonzero(is_affordable).tolist():
        if len(missing := settings.first_design.missing(record, level)):
            return Need("first design", level, missing[0])
    if settings.can_learn(record):
        return Need("learning")
    levels = np.append(record.level, record.pending.fidelity)
    shares = np.bincount(levels, minlength=len(is_affordable)) / settings.first_design.sizes
    return Need("exploration", int(np.where(is_affordable, shares, np.inf).argmin()))


def evidence_of(record: Record, answers: Answers[Any]) -> Evidence:
    """What a challenger may know. Only a run with every output shows that all is well there."""
    settings = answers.settings
    answer = answers.step(record, record.present).answer
    runs = record.complete()
    at_level = runs.level == settings.costliest
    y = settings.modelled(runs).y[at_level]
    chance = partial(crash_chance, settings.inputs, runs, settings.costliest)
    return Evidence(answers.model(record), answer, runs.x[at_level], y, record.challenges, chance)


def is_surprise(challenge: Challenge, record: Record, answers: Answers[Any]) -> bool:
    """Judge the record's last run, which was made for `challenge`, perhaps a little off it."""
    settings = answers.settings
    y = settings.modelled(record).y
    # A folder can be opened with another goal, whose model has other outputs.
    if y.shape[1:] != challenge.mean.shape or not rules().surprises:
        return False
    earlier = y[:-1][(record.is_complete & (record.level == settings.costliest))[:-1]]

    def disagrees(expected: Challenge) -> bool:
        last = np.where(np.isnan(y[-1]), expected.mean, y[-1])
        return settings.challenger.is_surprise(expected, np.vstack([earlier, last]))

    if not disagrees(challenge):
        return False
    if np.array_equal(record.x[-1], challenge.x):
        return True
    # The prediction was for another point. A new one takes a fit, so it is made only now.
    before = answers.model(record.until(Checkpoint(len(y) - 1, 0)))
    return disagrees(predicted(before, record.x[-1], challenge.is_remote))


def _is_review_due(record: Record, answers: Answers[Any]) -> bool:
    """While the goal is out of reach, a costly answer waits for the fitter's next wide search."""
    goal = answers.settings.goal
    is_costly = answers.fitter.is_calibrated or goal.has_costly_estimate
    if not is_costly or not record.checkpoints:
        return True
    last = record.checkpoints[-1]
    runs_then = record.until(last).fitted_count
    if not last_search(record.fitted_count) <= runs_then < record.fitted_count:
        return True
    growth = goal.shortfall(answers.step(record, last).answer) ** (1 / FASTEST_DECAY)
    return not record.fitted_count < runs_then * growth


def _next_challenge(
    record: Record, answers: Answers[Any], is_met: bool, lacking: int
) -> tuple[Challenge | None, bool]:
    """The challenge to make, if any, and whether a stop must wait for it or for a pending one.

    Once the goal `is_met`, the runs that are `lacking` to reach `min_runs` are challenges too.
    """
    settings = answers.settings
    challenger = settings.challenger
    if not settings.goal.is_challenged:
        return None, False
    evidence = evidence_of(record, answers)
    budget = settings.budget
    spent = budget.spent(record.finished_per_level(budget.levels))
    share_spent = spent / budget.limit if budget.limit else 0.0
    shortfall = settings.goal.shortfall(evidence.answer)
    # Challenges are new runs too, so they can give the goal's rule its second look.
    is_due = is_met or shortfall < 1
    if not is_due and rules().early_challenges:
        is_due = challenger.is_due_early(evidence, shortfall, share_spent)
    if not is_due:
        return None, False
    # Pending runs do not change the seed, so that asking cannot undo a stop.
    rng = np.random.default_rng([challenger.seed, record.finished])
    challenge = challenger.propose(evidence, rng)
    is_awaited = challenge is not None or bool(evidence.with_outcome("pending"))
    if challenge is None and is_met and lacking > len(record.pending):
        challenge = challenger.propose_extra(evidence, rng)
    return challenge, is_awaited


def _may_hide_a_step(record: Record, settings: Settings[Any]) -> bool:
    """Whether the outputs are all equal, and the runs too few to take them for constant."""
    least = DESIGNS_BEFORE_BELIEF * settings.first_design.sizes.sum()
    return rules().least_runs and not settings.can_learn(record) and len(record.x) < least
