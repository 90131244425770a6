"""Runs that look for a failure mode which the model has not met.

Near its design point a mode is a half-space of the standard normal inputs. A safe run inside a
half-space shows that it is no mode of a series system. A failed run inside it shows that it is
not the safe side of a mode of a parallel one. Only the runs' signs are used, so a mode's units
do not matter.

A direction is open while no run rules out such a half-space along it, and a run closes it.
"""

from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri, softmax, stdtr

from jaxuq.challenges.challenger import (
    CANDIDATES,
    LATE_IN_BUDGET,
    MOST_CRASHES,
    Challenge,
    Challenger,
    Evidence,
    Outputs,
    Points,
    Unseen,
    allowed_scores,
    crash_discount,
    extents,
    predicted,
)
from jaxuq.estimate import Estimate
from jaxuq.inputs.joint import Inputs
from jaxuq.interval_rules import rules
from jaxuq.model.host import CHUNK
from jaxuq.numerics.plans import resample
from jaxuq.reliability.failure_region import FailureRegion, system_margin

# The search for a mode in series goes on until only this fraction of the directions is open.
_OPEN_TO_SERIES = 0.01
# One in parallel also bends the limit state, where the other runs lie, so its search ends sooner.
_OPEN_TO_PARALLEL = 0.25
# A mode that adds less than this fraction of the probability is within the usual tolerance.
_SMALLEST_MODE = 0.05
# Normal scores past that of this probability do not survive float64.
_LEAST_PROBABILITY = 1e-13
# The search for series modes ends after the d + 1 runs that can surround the origin, or these if
# they are more.
_LEAST_OUTSIDE = 6
# A parallel mode matters if it makes this fraction of the failures safe.
_SMALLEST_CUT = 0.1
# The search for one ends after this many runs, to bound its cost in calls.
_MOST_INSIDE = 3
# A run past the limit state by less than this fraction of the largest margin counts as on it.
_ON_LIMIT_STATE = 1e-3
# The limit state is found along a ray to a part in 2⁶,
_BISECTIONS = 6
# and a run that is to be safe stays a little short of it.
_SHORT_OF_LIMIT = 0.97
# A run must close at least this fraction of the directions to be worth a call.
_LEAST_GAIN = 0.003
# A corner of a cube reaches the more directions the larger the cube, but real simulators break
# far out. So no input passes this score unless the modes themselves lie further.
_LARGEST_SCORE = 6.0
# After a crash, challenges keep within this fraction of its distance.
_RETREAT = 0.75
# So far past the furthest mode that matters, a run says nothing of the limit state.
_REMOTE = 1.0
# More surprises would only spend the calls that are left to learn from the first.
_MOST_EARLY_SURPRISES = 2
# Of the points with this fraction of the best value, the nearest is run, to avoid a crash.
_NEARLY_BEST = 0.95


class Required(NamedTuple):
    """Stands for a failure study's answer, in a study of another goal."""

    probability: Estimate

    @classmethod
    def of(cls, probability: float) -> "Required":
        return cls(Estimate(probability, probability, probability))


class ModeChallenger(Challenger):
    """Surrounds the safe region with safe runs, and the failure region with failed ones.

    `probability_in` reads from an answer the probability beside which a hidden mode is judged.
    """

    def __init__(
        self,
        inputs: Inputs,
        seed: int,
        system: str,
        atol: float,
        probability_in: Callable[[Any], float] = attrgetter("probability.value"),
    ) -> None:
        super().__init__(inputs, seed)
        self._probability_in = probability_in
        self._system = system
        self._atol = atol
        self._dim = int(np.sum(~inputs.is_discrete))

    def is_due_early(self, evidence: Evidence, shortfall: float, budget_spent: float) -> bool:
        """These runs lie too far out to teach the model, so they wait while the budget allows."""
        is_informative = len(evidence.with_outcome("surprised")) < _MOST_EARLY_SURPRISES
        has_failure = self._probability_in(evidence.answer) > 0
        is_late = budget_spent >= LATE_IN_BUDGET
        return is_late and has_failure and is_informative

    def propose(self, evidence: Evidence, rng: np.random.Generator) -> Challenge | None:
        """Look for a series mode first, then for a parallel one, and last in a gap."""
        if len(evidence.with_outcome("crashed")) >= MOST_CRASHES:
            return None
        challenge = self.propose_outside(evidence, rng)
        inside = [made for made in evidence.standing() if not self.margin(made.mean) > 0]
        if challenge is None and rules().parallel_search and len(inside) < _MOST_INSIDE:
            challenge = self._inside(evidence, rng, _OPEN_TO_PARALLEL)
        # Where failure is common, the runs may close every direction without a single challenge.
        if challenge is None and len(evidence.standing()) < rules().challenges_to_pass:
            challenge = self._in_gap(evidence, rng, near_answer=False)
        return challenge

    def propose_outside(self, evidence: Evidence, rng: np.random.Generator) -> Challenge | None:
        """The next of the runs that surround the safe region, unless they are enough."""
        made = [each for each in evidence.standing() if self.margin(each.mean) > 0]
        # A run from when failure seemed likelier may be too near to count.
        sizes = np.linalg.norm(self.scores_of(made), axis=1)
        if np.sum(sizes > self._reach(evidence)) >= max(self._dim + 1, _LEAST_OUTSIDE):
            return None
        return self.outside(evidence, rng, _OPEN_TO_SERIES)

    def propose_extra(self, evidence: Evidence, rng: np.random.Generator) -> Challenge:
        challenge = self.outside(evidence, rng, 0) or self._inside(evidence, rng, 0)
        return challenge or super().propose_extra(evidence, rng)

    def is_surprise(self, challenge: Challenge, y: Outputs) -> bool:
        return bool((self.margin(y[-1]) > 0) != (self.margin(challenge.mean) > 0))

    def unseen(self, evidence: Evidence) -> Unseen:
        """The largest flat mode that the safe runs leave room for, in 95 of 100 directions."""
        directions = self.directions()
        distances = extents(self._runs(evidence, safe=True), directions).clip(0, None)
        # A direction in which the model fails just past the runs belongs to a known mode.
        past = (distances[:, None] + 0.1) / _SHORT_OF_LIMIT
        is_new = self.mean_margin(evidence, directions * past) > 0
        mode = float(np.quantile(ndtr(-distances) * is_new, 0.95))
        island = super().unseen(evidence)
        return Unseen(
            mode, f"another failure mode with a probability of up to {mode:.1g}, or {island.words}"
        )

    def margin(self, values: Float[np.ndarray, "... k"]) -> Any:
        return system_margin(values, self._system)

    def _reach(self, evidence: Evidence) -> float:
        """β = −Φ⁻¹(0.05 pf), the distance of the furthest mode that would matter."""
        least = max(self._atol, _LEAST_PROBABILITY)
        return -ndtri(np.clip(_SMALLEST_MODE * self._probability_in(evidence.answer), least, 0.05))

    def _runs(self, evidence: Evidence, safe: bool) -> Points:
        """Those on one side. Runs on the limit state itself count for both."""
        margins = self.margin(evidence.y) * (1 if safe else -1)
        return self.scores(evidence.x[margins > -_ON_LIMIT_STATE * max(margins.max(), 0)])

    def _with_pending(self, evidence: Evidence, safe: bool) -> Points:
        pending = evidence.with_outcome("pending")
        on_side = [challenge for challenge in pending if (self.margin(challenge.mean) > 0) == safe]
        return np.vstack([self._runs(evidence, safe), self.scores_of(on_side)])

    def certainty(self, evidence: Evidence, u: Points) -> Float[np.ndarray, " n"]:
        """The system's predicted margin, in standard deviations."""
        mean, std = evidence.host.margins(self.inputs.at_scores(u), with_noise=True)
        return self.margin(np.nan_to_num(mean / std))

    def within_limits(self, evidence: Evidence, u: Points) -> Points:
        """Points pulled in to where a simulator can be expected to run."""
        reach = self._reach(evidence)
        # In two inputs a square about the circle is enough. More inputs need a wider cube.
        wanted = reach * min(1 + self._dim / 10, 1.5)
        limit = max(min(wanted, _LARGEST_SCORE), reach + 0.5)
        u = np.clip(u, *allowed_scores(self.inputs, limit))
        crashes = np.linalg.norm(self.scores_of(evidence.with_outcome("crashed")), axis=1)
        # The retreat ends short of remote, so that a crash that matters is met where it counts.
        radius = max(_RETREAT * crashes.min(initial=np.inf), reach + _REMOTE / 2)
        return u * np.minimum(radius / np.linalg.norm(u, axis=1, keepdims=True), 1)

    def outside(
        self, evidence: Evidence, rng: np.random.Generator, left_open: float
    ) -> Challenge | None:
        """A run that should be safe, and closes the most directions to a hidden series mode."""
        if self._dim == 0 or not rules().series_search:
            return None
        reach = self._reach(evidence)
        directions = self.directions()
        # Towards a mode that is known, only a nearer one would add anything.
        distances = np.linalg.norm(self._pulled_to_safety(evidence, directions * reach), axis=1)
        distances = np.where(distances < reach - 1e-9, _SHORT_OF_LIMIT * distances, reach)
        is_open = extents(self._with_pending(evidence, safe=True), directions) < distances
        is_open &= self.mean_margin(evidence, directions * distances[:, None]) > 0
        if is_open.mean() <= left_open:
            return None
        # From just past the reach to so far that the cube's corners are met.
        radii = reach * np.geomspace(1.1, 8 * np.sqrt(self._dim), 2 * CANDIDATES)
        aims = directions[is_open][rng.integers(is_open.sum(), size=len(radii))]
        aims[::4] = directions[rng.integers(len(directions), size=len(radii) // 4)]
        u = aims * radii[:, None]
        # The discrete inputs are drawn, so that the runs do not all share their commonest values.
        u[:, self.inputs.is_discrete] = rng.standard_normal((len(u), len(self.inputs) - self._dim))
        u = self._pulled_to_safety(evidence, self.within_limits(evidence, u))
        gains = np.sum(u @ directions[is_open].T > distances[is_open], axis=1) / len(directions)
        return self._best(evidence, u, gains, side=1)

    def mean_margin(self, evidence: Evidence, u: Points) -> Float[np.ndarray, " n"]:
        x = self.inputs.at_scores(u)
        return self.margin(evidence.host.margins(x)[0])

    def _pulled_to_safety(self, evidence: Evidence, u: Points) -> Points:
        """Points that are predicted to fail move towards a safe origin, until they do not."""
        fails = self.mean_margin(evidence, np.vstack([0 * u[:1], u])) <= 0
        if fails[0] or not fails.any():
            return u
        failing = u[fails[1:]]
        scales = np.zeros((len(failing), 1))
        for step in 0.5 ** np.arange(1, _BISECTIONS + 1):
            scales += step * (self.mean_margin(evidence, (scales + step) * failing) > 0)[:, None]
        pulled = u.copy()
        pulled[fails[1:]] = scales * failing
        return pulled

    def _inside(
        self, evidence: Evidence, rng: np.random.Generator, left_open: float
    ) -> Challenge | None:
        """A run that should fail, and closes the most directions to a hidden parallel mode."""
        sample = FailureRegion(evidence.model, self.inputs, self._system, rng).sample(4 * CHUNK)
        if not sample.fails.any() or self._dim == 0:
            return None
        chances = softmax(sample.log_weights[sample.fails])
        failing = sample.u[sample.fails][resample(chances, CHUNK, rng)]
        directions = self.directions()
        cuts = np.quantile(failing @ directions.T, 1 - _SMALLEST_CUT, axis=0)
        is_open = extents(self._with_pending(evidence, safe=False), directions) < cuts
        if is_open.mean() <= left_open:
            return None
        starts = np.resize(failing, (CANDIDATES, len(self.inputs)))
        steps = rng.uniform(0, 3, (CANDIDATES, 1)) * rng.standard_normal(starts.shape)
        u = self.within_limits(evidence, starts + steps)
        gains = np.sum(u @ directions[is_open].T > cuts[is_open], axis=1) / len(directions)
        return self._best(evidence, u, gains, side=-1)

    def _best(
        self, evidence: Evidence, u: Points, gains: Float[np.ndarray, " n"], side: int
    ) -> Challenge | None:
        """The nearest of the points that close nearly the most, and should fall on `side`."""
        x = self.inputs.at_scores(u)
        certainty = side * self.certainty(evidence, u)
        # A run that falls on the other side closes nothing, and would pass for a surprise.
        chance = np.maximum(2 * stdtr(rules().calibrated_freedom, certainty) - 1, 0)
        acquisition = gains * chance**2 * crash_discount(evidence.crash_chance(x))
        if acquisition.max() < _LEAST_GAIN:
            return None
        radii = np.linalg.norm(u, axis=1)
        best = np.where(acquisition >= _NEARLY_BEST * acquisition.max(), radii, np.inf).argmin()
        return predicted(evidence.model, x[best], radii[best] > self._reach(evidence) + _REMOTE)
