"""Runs that test a design study's model: over all the designs, and about the chosen one."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtr

from jaxuq.challenges.challenger import (
    MOST_CRASHES,
    AnswerSampler,
    Challenge,
    Challenger,
    Evidence,
    Outputs,
    Points,
)
from jaxuq.challenges.failure_modes import ModeChallenger, Required
from jaxuq.inputs.joint import Inputs

# The search for failure modes about a design ends after the d + 1 runs that can surround it, beside
# this many usual challenges.
_USUAL = 4
# A run that is further from the design in some normal score says nothing of a curved mode near it.
_FURTHEST_SCORE = 8.0
# The design's own scatter is challenged out to this many stds of the outputs.
_OWN_STDS = 4.0
# The search for a mode about a design ends with this fraction of the directions still open.
_OPEN_AROUND_DESIGN = 0.02


class Surroundings(NamedTuple):
    """Some `outputs` that must have the `required` reliability index at one design.

    Attributes:
        scatter: maps the uncertain inputs there to and from normal ones, as `Inputs` does.
    """

    scatter: Any
    outputs: list[int]
    required: float


def _avoiding_wild(evidence: Evidence) -> Evidence:
    """Points whose outputs should be far from the design's are avoided, as crashes are.

    They cannot be the best design, and a run there would roughen the model where it matters.
    """
    answer = evidence.answer
    reach = evidence.y.std(axis=0) + _OWN_STDS * np.sqrt(answer.variance.value)

    def chance(x: Points) -> Float[np.ndarray, " n"]:
        gaps = np.abs(evidence.host.predict(x)[0] - answer.mean.value)
        return np.maximum(evidence.crash_chance(x), np.any(gaps > reach, axis=1))

    return replace(evidence, crash_chance=chance)


def _is_near(surroundings: Surroundings, x: Points) -> Bool[np.ndarray, " n"]:
    """Tell which points lie within the scatter about the design."""
    scatter = surroundings.scatter
    return scatter.holds(x) & (np.abs(scatter.to_normal(x)).max(axis=1) < _FURTHEST_SCORE)


class _ModesNearDesign(ModeChallenger):
    """Looks for a failure mode within the scatter of one design, by the runs near it alone."""

    def __init__(self, surroundings: Surroundings, seed: int) -> None:
        super().__init__(surroundings.scatter, seed, "series", 0.0)
        self._surroundings = surroundings
        alone = replace(surroundings.scatter, is_whole=False)
        self._limits = ModeChallenger(alone, seed, "series", 0.0)

    def propose(self, evidence: Evidence, rng: np.random.Generator) -> Challenge | None:
        """A hidden parallel mode would only make the design safer, so none is sought."""
        is_near = _is_near(self._surroundings, evidence.x)
        if not is_near.any():
            is_near[np.linalg.norm(self.scores(evidence.x), axis=1).argmin()] = True
        probability = ndtr(-self._surroundings.required)
        local = replace(
            evidence,
            answer=Required.of(probability),
            x=evidence.x[is_near],
            y=evidence.y[is_near],
        )
        return self.outside(local, rng, _OPEN_AROUND_DESIGN)

    def within_limits(self, evidence: Evidence, u: Points) -> Points:
        return self._limits.within_limits(evidence, u)

    def margin(self, values: Float[np.ndarray, "... k"]) -> Any:
        return super().margin(values[..., self._surroundings.outputs])


class DesignChallenger(Challenger):
    """After the usual challenges, surrounds the design with runs that should be safe.

    Args:
        surroundings: gives those of an answer.
        only_sign_matters: tells, for so many outputs, which serve only as limit states.
    """

    # Until the tolerance is met the design may move, and leave its challenges behind.
    begins_within: ClassVar[float] = 1.0

    def __init__(
        self,
        inputs: Inputs,
        seed: int,
        answer_sampler: AnswerSampler,
        surroundings: Callable[[Any], list[Surroundings]],
        only_sign_matters: Callable[[int], Bool[np.ndarray, " k"]],
    ) -> None:
        super().__init__(inputs, seed, answer_sampler)
        self._surroundings = surroundings
        self._only_sign_matters = only_sign_matters

    def propose(self, evidence: Evidence, rng: np.random.Generator) -> Challenge | None:
        surroundings = self._surroundings(evidence.answer)
        if challenge := super().propose(_avoiding_wild(evidence), rng):
            # A wild value far from the design would only roughen the model of a limit state.
            is_remote = surroundings and not any(
                _is_near(s, challenge.x[None]) for s in surroundings
            )
            return replace(challenge, is_remote=bool(is_remote))
        if len(evidence.with_outcome("crashed")) >= MOST_CRASHES:
            return None
        for each in surroundings:
            if len(evidence.standing()) < _USUAL + np.sum(~each.scatter.is_discrete) + 1:
                challenge = challenge or _ModesNearDesign(each, self.seed).propose(evidence, rng)
        return challenge

    def is_surprise(self, challenge: Challenge, y: Outputs) -> bool:
        """A limit state's error is harmless if it leaves over half of the distance from zero."""
        keeps_clear = 2 * y[-1] * challenge.mean > challenge.mean**2
        is_harmless = self._only_sign_matters(y.shape[1]) & keeps_clear
        judged = np.vstack([y[:-1], np.where(is_harmless, challenge.mean, y[-1])])
        return super().is_surprise(challenge, judged)
