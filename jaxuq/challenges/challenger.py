"""Validation runs, or challenges, that test the model before a study may stop.

The posterior variance cannot show that the model itself is wrong, and the learning function only
picks runs by that variance. So a stop waits for runs that are placed by geometry instead, each
compared with what was predicted before it was made. One that disagrees is a surprise.

A score is a coordinate of the standard normal space, u = Φ⁻¹(F(x)) for an independent input.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri

from jaxuq.inputs.joint import Inputs
from jaxuq.integrals.intervals import FURTHEST_SCORE
from jaxuq.interval_rules import rules
from jaxuq.model.host import HostModel
from jaxuq.model.model import Model
from jaxuq.numerics.plans import sobol_points

Point = Float[np.ndarray, " d"]
Points = Float[np.ndarray, "n d"]
Outputs = Float[np.ndarray, "n k"]
Outcome = Literal["pending", "passed", "surprised", "crashed"]

# Past this share of its budget, a study that a surprise is likely to await is challenged anyway.
LATE_IN_BUDGET = 0.6
# Outputs whose kurtosis passes an exponential's have a tail that the runs have only begun to find.
_HEAVY_KURTOSIS = 9.0
# A simulator that crashes at so many challenges is sent to no more extremes.
MOST_CRASHES = 6
# Student's t with a calibrated model's five degrees of freedom passes this once in a hundred.
SURPRISING_STDS = 4.0
# An error below this fraction of the outputs' spread cannot move an answer by a usual tolerance.
_HARMLESS_ERROR = 0.02
# Nor is an error below this fraction of the prediction a surprise, as for a constant output.
_ROUND_OFF = 1e-9
# Extreme runs look into the half-spaces that hold 1 % of the probability,
_EXTREME_DISTANCE = -ndtri(0.01)
# with no input past this normal score.
_EXTREME_SCORE = 3.0
# A heavy tail keeps a part of its variance further out than that.
_TAIL_SCORE = 4.0
# Points from which each challenge is picked. More place it better, at a proportional cost.
CANDIDATES = 1024
# Sobol points that measure the probability of a gap, to about one part in this many.
_POOL_POINTS = 2048
# Random directions in which half-spaces are tested, so that 1 % of them is still 20.
_DIRECTIONS = 2048
# Of the bound on what no run has met: the same as that of every interval.
_CONFIDENCE = 0.95


@dataclass(frozen=True)
class Challenge:
    """A run at `x`, with what the model predicted there.

    Attributes:
        std: of the prediction, noise included.
        is_remote: whether it lies so far out that, if it passes, the model is better without it.
        row: its place among the successful runs, once it has one.
    """

    x: Point
    mean: Float[np.ndarray, " k"]
    std: Float[np.ndarray, " k"]
    is_remote: bool = False
    outcome: Outcome = "pending"
    row: int | None = None


@dataclass(frozen=True)
class Evidence:
    """What a study knows. The runs are the successful ones of the costliest level."""

    model: Any
    answer: Any
    x: Points
    y: Outputs
    challenges: Sequence[Challenge]
    crash_chance: Callable[[Points], Float[np.ndarray, " n"]]

    @cached_property
    def host(self) -> HostModel:
        return self.model.on_host()

    def with_outcome(self, *outcomes: Outcome) -> list[Challenge]:
        return [challenge for challenge in self.challenges if challenge.outcome in outcomes]

    def standing(self) -> list[Challenge]:
        """The challenges since the last surprise that have passed, or still may."""
        last = max((challenge.row or 0 for challenge in self.with_outcome("surprised")), default=-1)
        hopeful = self.with_outcome("pending", "passed")
        return [challenge for challenge in hopeful if challenge.row is None or challenge.row > last]


class Unseen(NamedTuple):
    """The probability that something no run has met could still have, and a line that says so."""

    probability: float
    words: str


AnswerSampler = Callable[[Any, np.random.Generator], Points]


class Challenger:
    """Tests the model in the largest gaps between the runs, and past the furthest of them.

    `answer_sampler` draws the points that an answer depends on, such as the inputs at the chosen
    design. Without it, those are all the inputs.
    """

    # Challenges begin within this many times the tolerance, which their own runs then help to meet.
    begins_within: ClassVar[float] = 3.0

    def __init__(
        self, inputs: Inputs, seed: int, answer_sampler: AnswerSampler | None = None
    ) -> None:
        self.inputs = inputs
        self.seed = seed
        self._answer_sampler = answer_sampler

    def is_due_early(self, evidence: Evidence, shortfall: float, budget_spent: float) -> bool:
        """Whether to challenge an answer whose error is still `shortfall` times the tolerance."""
        if 1 < shortfall < self.begins_within:  # A goal that cannot tell its shortfall says 1.
            # The last is kept for the model that the study would stop at.
            return len(evidence.standing()) < rules().challenges_to_pass - 1
        is_overdue = budget_spent >= LATE_IN_BUDGET and not evidence.challenges
        return is_overdue and outlying_run(evidence.y) is not None

    def propose(self, evidence: Evidence, rng: np.random.Generator) -> Challenge | None:
        """The next challenge, or None if those made and pending are enough."""
        count = len(evidence.standing())
        if count >= rules().challenges_to_pass:
            return None
        extreme = None
        is_survivable = len(evidence.with_outcome("crashed")) < MOST_CRASHES
        if rules().extreme_challenges and count % 2 == 0 and is_survivable:
            extreme = self._in_tail(evidence, rng) if count == 0 else None
            extreme = extreme or self._past_runs(evidence, rng)
        return extreme or self._in_gap(evidence, rng, near_answer=count > 1)

    def propose_extra(self, evidence: Evidence, rng: np.random.Generator) -> Challenge:
        """One more than is needed, for a user who asks for more assurance."""
        return self._in_gap(evidence, rng, near_answer=False)

    def is_surprise(self, challenge: Challenge, y: Outputs) -> bool:
        """Whether |y − μ| > max(4σ, 2 % of the outputs' std), for any output.

        `y` has the outputs of all the runs so far, and the challenge's last.
        """
        error = np.abs(y[-1] - challenge.mean)
        spread = np.std(y[:-1], axis=0)
        return bool(np.any(self.is_too_far(error, challenge.std, spread, np.abs(challenge.mean))))

    @staticmethod
    def is_too_far(error: Any, std: Any, spread: Any, size: Any) -> Any:
        """Of a prediction of this `size` and `std`, where the outputs have this `spread`."""
        harmless = _HARMLESS_ERROR * spread + _ROUND_OFF * size
        return error > np.maximum(SURPRISING_STDS * std, harmless)

    def unseen(self, evidence: Evidence) -> Unseen:
        """The probability of the smallest ball that, placed at random, holds a run 95 times in 100.

        Distances are in the unit cube of the inputs' CDFs. The result is at least 1 − 0.05^(1/n),
        about 3 / n, which is the bound for n random runs (Hanley and Lippman-Hand 1983).
        """
        pool = sobol_points(_POOL_POINTS, len(self.inputs), np.random.default_rng(self.seed))
        gaps = _empty_fractions(pool[:CANDIDATES], pool, ndtr(self.scores(evidence.x)))
        probability = float(np.quantile(gaps, _CONFIDENCE))
        # A jump or a peak need not be the ball that the gaps are measured with.
        probability = max(probability, 1 - (1 - _CONFIDENCE) ** (1 / len(evidence.x)))
        percent = np.format_float_positional(100 * probability, 2, fractional=False, trim="-")
        return Unseen(
            probability, f"an unseen jump or peak on up to {percent} % of the probability"
        )

    def scores(self, x: Points) -> Points:
        """Independent standard normal coordinates, finite at the ends of a range too."""
        if len(x) == 0:
            return np.empty((0, len(self.inputs)))
        return np.nan_to_num(np.asarray(self.inputs.to_normal(x))).clip(-40, 40)

    def scores_of(self, challenges: Sequence[Challenge]) -> Points:
        return self.scores(np.array([challenge.x for challenge in challenges]))

    def directions(self) -> Float[np.ndarray, "m d"]:
        """Unit vectors. A quarter use one or two inputs, as real mechanisms often do."""
        rng = np.random.default_rng(self.seed)
        is_free = ~self.inputs.is_discrete | self.inputs.is_discrete.all()
        rows = rng.standard_normal((_DIRECTIONS, is_free.sum()))
        sparse = rows[: _DIRECTIONS // 4]
        ranks = rng.random(sparse.shape).argsort(axis=1)
        sparse *= ranks < rng.integers(1, 3, (len(sparse), 1))
        # No run can go further along a discrete input, so there is nothing to look for that way.
        return (rows / np.linalg.norm(rows, axis=1, keepdims=True)) @ np.eye(len(is_free))[is_free]

    def _tried(self, evidence: Evidence) -> Points:
        unfinished = evidence.with_outcome("pending", "crashed")
        return np.vstack([self.scores(evidence.x), self.scores_of(unfinished)])

    def _in_gap(self, evidence: Evidence, rng: np.random.Generator, near_answer: bool) -> Challenge:
        """At the centre of the ball of most probability that holds no run."""
        if near_answer and self._answer_sampler:
            x = self._answer_sampler(evidence.answer, rng)
        else:
            u = ndtri(sobol_points(_POOL_POINTS, len(self.inputs), rng))
            x = self.inputs.at_scores(u)
        pool = ndtr(self.scores(x))
        gaps = _empty_fractions(pool[:CANDIDATES], pool, ndtr(self._tried(evidence)))
        best = np.argmax(gaps * crash_discount(evidence.crash_chance(x[:CANDIDATES])))
        return predicted(evidence.model, x[best])

    def _in_tail(self, evidence: Evidence, rng: np.random.Generator) -> Challenge | None:
        """Where the output should lie furthest outside those of the runs."""
        # A model is at its worst about a heavy tail, so there the runs alone point the way.
        if (row := outlying_run(evidence.y)) is not None:
            u = self.scores(evidence.x[[row]])
            if 0 < (radius := np.linalg.norm(u)) < _TAIL_SCORE:
                u = np.clip(u * FURTHEST_SCORE / radius, *allowed_scores(self.inputs, _TAIL_SCORE))
                x = self.inputs.at_scores(u)
                if crash_discount(evidence.crash_chance(x))[0] > 0:
                    return predicted(evidence.model, x[0])
        x = self.inputs.at_scores(self._far_points(_TAIL_SCORE, rng))
        mean = _predict(evidence.model, x)[0]
        excess = np.maximum(mean - evidence.y.max(axis=0), evidence.y.min(axis=0) - mean)
        spread = evidence.y.std(axis=0)
        beyond = np.max(excess / np.where(spread > 0, spread, np.inf), axis=1)
        acquisition = beyond * crash_discount(evidence.crash_chance(x))
        is_outside = acquisition.max() > _HARMLESS_ERROR
        return predicted(evidence.model, x[acquisition.argmax()]) if is_outside else None

    def _far_points(self, limit: float, rng: np.random.Generator) -> Points:
        u = rng.standard_normal((CANDIDATES, len(self.inputs)))
        u *= FURTHEST_SCORE / np.linalg.norm(u, axis=1, keepdims=True)
        return np.clip(u, *allowed_scores(self.inputs, limit))

    def _past_runs(self, evidence: Evidence, rng: np.random.Generator) -> Challenge | None:
        """Inside the most half-spaces of probability 1 % that hold no run yet."""
        directions = self.directions()
        directions = directions[extents(self._tried(evidence), directions) < _EXTREME_DISTANCE]
        u = self._far_points(_EXTREME_SCORE, rng)
        x = self.inputs.at_scores(u)
        reached = np.sum(u @ directions.T > _EXTREME_DISTANCE, axis=1) * crash_discount(
            evidence.crash_chance(x)
        )
        return predicted(evidence.model, x[reached.argmax()]) if reached.any() else None


def predicted(model: Any, x: Point, is_remote: bool = False) -> Challenge:
    """A pending challenge at `x`, with the model's prediction there."""
    mean, std = _predict(model, x[None])
    noise = np.asarray(getattr(model, "noise_std", 0.0))  # A model of curves has none.
    return Challenge(x, mean[0], np.hypot(std[0], noise), is_remote)


def _predict(model: Any, x: Points) -> tuple[Outputs, Outputs]:
    """The median and the standard deviation, by code that a study has compiled already."""
    if isinstance(model, Model):
        return model.on_host().medians_and_stds(x)
    # A field at so many points could fill the memory, so one point is not padded.
    prediction = model.predict(x if len(x) == 1 else np.resize(x, (CANDIDATES, x.shape[1])))
    mean, variance = (np.asarray(part)[: len(x)] for part in (prediction.mean, prediction.variance))
    return mean.reshape(len(x), -1), np.sqrt(variance).reshape(len(x), -1)


def crash_discount(chance: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """max(1 − 2 P(crash), 0)², which is zero where a crash is as likely as not."""
    return np.maximum(1 - 2 * chance, 0) ** 2


def extents(u: Points, directions: Float[np.ndarray, "m d"]) -> Float[np.ndarray, " m"]:
    """maxᵢ uᵢ · d for each direction d: how far the points reach along it."""
    return np.max(u @ directions.T, axis=0, initial=-np.inf)


def allowed_scores(inputs: Inputs, limit: float) -> tuple[Point, Point]:
    """Each input's least and greatest normal score for a challenge.

    An input that is all but sure of its sign is a length, a mass or the like. A simulator would
    make no sense of the other sign, so such an input keeps a fifth of its median.
    """
    scores = np.linspace(-limit, limit, 129)
    x = inputs.at_scores(np.tile(scores[:, None], len(inputs)))
    median = x[len(scores) // 2]
    is_open = x.min(axis=0) * x.max(axis=0) < 0
    in_bulk: Bool[np.ndarray, " s"] = np.abs(scores) <= _EXTREME_SCORE
    keeps_sign = is_open & np.all(x[in_bulk] * median > 0, axis=0)
    is_allowed = ~keeps_sign | in_bulk[:, None] | (x * median >= median**2 / 5)
    allowed = np.where(is_allowed, scores[:, None], 0)
    return allowed.min(axis=0), allowed.max(axis=0)


def outlying_run(y: Outputs) -> int | None:
    """The run furthest from the mean, if the outputs have a heavy tail."""
    squares = (y - y.mean(axis=0)) ** 2
    squares /= np.maximum(squares.max(axis=0), np.finfo(float).tiny)
    kurtosis = np.mean(squares**2, axis=0) / np.maximum(np.mean(squares, axis=0), 1 / len(y)) ** 2
    if kurtosis.max() <= _HEAVY_KURTOSIS:
        return None
    return int(squares[:, kurtosis.argmax()].argmax())


def _empty_fractions(centres: Points, pool: Points, runs: Points) -> Float[np.ndarray, " m"]:
    """The fraction of the pool in the largest ball about each centre that holds no run."""
    radii = cdist(centres, runs).min(axis=1, keepdims=True)
    return np.mean(cdist(centres, pool) < radii, axis=1)
