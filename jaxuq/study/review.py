"""Whether a study may stop: the goal's own rule, and then the runs that challenge it."""

from collections.abc import Callable
from functools import partial
from typing import Any, Generic, NamedTuple

import numpy as np

from jaxuq.challenges.challenger import Challenge, Challenger, Evidence, Unseen
from jaxuq.goals.goal import Answer, Goal
from jaxuq.study.answers import Answers
from jaxuq.study.proposals import Proposer
from jaxuq.study.record import Record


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
        lacking = self._min_runs - len(record.x)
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
        """The challenge is the record's last run."""
        y = self._modelled(record).y[record.level == self._level]
        # A folder can be opened with another goal, whose model has other outputs.
        return y.shape[1:] == challenge.mean.shape and self._challenger.is_surprise(challenge, y)

    def unseen(self, record: Record) -> Unseen:
        return self._challenger.unseen(self._evidence(record))

    def _evidence(self, record: Record) -> Evidence:
        at_level = record.level == self._level
        answer = self._answers.step(record).answer
        chance: Any = partial(self._proposer.crash_chance, record=record, level=self._level)
        y = self._modelled(record).y[at_level]
        model = self._answers.model(record)
        return Evidence(model, answer, record.x[at_level], y, record.challenges, chance)
