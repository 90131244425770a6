"""Whether a study may stop: the goal's own rule, and then the runs that challenge it."""

from collections.abc import Callable
from functools import partial
from typing import Any, Generic, NamedTuple

import numpy as np

from jaxuq.challenges.challenger import Challenge, Challenger, Evidence, Unseen, predicted
from jaxuq.goals.goal import Answer, Goal
from jaxuq.study.answers import Answers
from jaxuq.study.proposals import Proposer
from jaxuq.study.record import Checkpoint, Record


class Review(NamedTuple):
    """What a study makes of its answer.

    Attributes:
        met: why the goal's own rule would stop, or None.
        challenge: the run to make next, if one is due.
        awaited: what the stop still waits for although the rule is met, or None.
    """

    met: str | None = None
    challenge: Challenge | None = None
    awaited: str | None = None

    @property
    def convergence(self) -> str | None:
        return None if self.awaited else self.met


class Reviewer(Generic[Answer]):
    """`modelled` turns a record's outputs into what the goal models. `level` is the costliest."""

    def __init__(
        self,
        goal: Goal[Answer],
        challenger: Challenger,
        answers: Answers[Answer],
        proposer: Proposer,
        modelled: Callable[[Record], Record],
        level: int,
        min_runs: int,
    ) -> None:
        self._goal = goal
        self._challenger = challenger
        self._answers = answers
        self._proposer = proposer
        self._modelled = modelled
        self._level = level
        self._min_runs = min_runs

    def review(self, record: Record, share_spent: float) -> Review:
        """Of a record whose last checkpoint is the present."""
        met = self._goal.stop(self._answers.at_checkpoints(record))
        lacking = self._min_runs - int(record.is_complete.sum())
        awaited = f"min_runs = {self._min_runs} was reached" if lacking > 0 else None
        if not self._goal.is_challenged:
            return Review(met, None, awaited)
        evidence = self._evidence(record)
        # Challenges are new runs too, so they can give the rule its second look.
        is_near = met is not None or self._goal.shortfall(evidence.answer) < 1
        if not is_near and not self._challenger.is_due_early(evidence, share_spent):
            return Review()
        # Pending runs do not change the seed, so that asking cannot undo a stop.
        rng = np.random.default_rng([self._challenger.seed, record.finished])
        challenge = self._challenger.propose(evidence, rng)
        if challenge is not None or evidence.with_outcome("pending"):
            awaited = "the answer was challenged in full"
        if challenge is None and met is not None and lacking > len(record.pending):
            challenge = self._challenger.propose_extra(evidence, rng)
        return Review(met, challenge, awaited)

    def is_surprise(self, challenge: Challenge, record: Record) -> bool:
        """The challenge is the record's last run, which may lie a little off the point asked."""
        y = self._modelled(record).y
        # A folder can be opened with another goal, whose model has other outputs.
        if y.shape[1:] != challenge.mean.shape:
            return False
        earlier = y[:-1][(record.is_complete & (record.level == self._level))[:-1]]

        def disagrees(expected: Challenge) -> bool:
            last = np.where(np.isnan(y[-1]), expected.mean, y[-1])
            return self._challenger.is_surprise(expected, np.vstack([earlier, last]))

        if not disagrees(challenge):
            return False
        if np.array_equal(record.x[-1], challenge.x):
            return True
        # The prediction was for another point. A new one takes a fit, so it is made only now.
        before = self._answers.model(record.until(Checkpoint(len(y) - 1, 0)))
        return disagrees(predicted(before, record.x[-1], challenge.is_remote))

    def unseen(self, record: Record) -> Unseen:
        return self._challenger.unseen(self._evidence(record))

    def _evidence(self, record: Record) -> Evidence:
        """Only a run that has every output shows that all is well where it lies."""
        answer = self._answers.step(record).answer
        model = self._answers.model(record)
        runs = record.complete()
        at_level = runs.level == self._level
        chance: Any = partial(self._proposer.crash_chance, record=runs, level=self._level)
        y = self._modelled(runs).y[at_level]
        return Evidence(model, answer, runs.x[at_level], y, record.challenges, chance)
