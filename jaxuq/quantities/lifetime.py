"""The mean time until an output first falls to zero ([Wei] Paper II, Eqs. 5 and 6)."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtr

from jaxuq.display import Displayed
from jaxuq.estimate import Estimate
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.parametric import ParametricInputs
from jaxuq.inputs.paths import Layout
from jaxuq.interval_rules import rules
from jaxuq.model.model import Model
from jaxuq.numerics.plans import REPLICATES, replicate_error
from jaxuq.quantities.paths import Contenders, PathAverage, PathContext, PathMean
from jaxuq.reliability.critical_points import FirstFailure
from jaxuq.reliability.failure_region import system_margin


@dataclass(frozen=True, repr=False)
class LifetimeEstimates(Displayed):
    """The time at which g ≤ 0 first holds.

    Attributes:
        mean: the mean time to failure. A sample that outlives the window counts as failing at its
            end, so if there are `survivors` this is only a lower bound.
        survivors: the share of the samples that outlive the window.
        time: the name of the grid that is time.
        times, curve: the probability of having failed by each instant.
    """

    mean: Estimate
    survivors: float
    time: str = field(repr=False)
    times: Float[np.ndarray, " instants"] = field(repr=False)
    curve: Estimate = field(repr=False)
    _least_u: float = field(repr=False, default=np.inf)

    @property
    def survival(self) -> Estimate:
        """The probability of not having failed by each instant."""
        return Estimate(1 - self.curve.value, 1 - self.curve.high, 1 - self.curve.low)

    @property
    def is_lower_bound(self) -> bool:
        """Whether there are `survivors`."""
        return self.survivors > 0


@dataclass(frozen=True)
class MeanLifetime(PathMean[LifetimeEstimates]):
    """Asks for the mean time to failure, where each output is a failure mode.

    The fields are as in `goals.Lifetime`.
    """

    system: str = "series"
    time: str | None = None
    refine: bool = True
    reason: ClassVar[str] = "the mean is within rtol = {rtol:g}"
    is_of_limit_states: ClassVar[bool] = True
    contender_sign: ClassVar[int] = -1

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> PathContext:
        Layout.in_time(inputs, self.time)
        return super().prepare(inputs, rng)

    def check(self, space: ParametricInputs, output_count: int) -> None:
        Layout.in_time(space.inputs, self.time)

    def functional(self, layout: Layout) -> FirstFailure:
        return FirstFailure(layout.times, self.system, self.refine)

    def answer(self, model: Model, context: PathContext, average: PathAverage) -> LifetimeEstimates:
        """Add to the mean the share of survivors, and the probability of failure over time."""
        mean, survey, _ = average
        times = context.layout.times
        values, slopes, _ = survey.reading
        never_fails = system_margin(-survey.critical.rate, self.system) > 0
        survives = (values >= times[-1]) & (never_fails | self.refine)
        lives = np.where(survives, np.inf, values)
        shift = model.coverage_factor * np.linalg.norm(slopes * survey.std, axis=1)

        def failed_by(lives: Float[np.ndarray, " s"]) -> Float[np.ndarray, " instants"]:
            return np.searchsorted(np.sort(lives), times, side="right") / len(lives)

        error = replicate_error(
            np.array([failed_by(block) for block in np.split(lives, REPLICATES)])
        )
        # The replicates can agree to the last sample, and each be off by one.
        error += rules().discretisation * REPLICATES / len(lives)
        low = failed_by(lives + shift) - error
        high = failed_by(lives - shift) + error
        curve = Estimate(failed_by(lives), low.clip(0, 1), high.clip(0, 1))
        return LifetimeEstimates(mean, float(survives.mean()), context.layout.time, times, curve)

    def risks(self, contenders: Contenders, context: PathContext) -> Float[np.ndarray, "r m k"]:
        """P(the sign is wrong at an earlier instant) × the lifetime that this would take off."""
        times = context.layout.times
        earlier = (
            contenders.reading.values[:, None]
            - times[contenders.points % len(times)]
            - (not self.refine) * (times[1] - times[0])
        )
        wrong = ndtr(-np.abs(contenders.mean) / contenders.std) * may_end_life(contenders, context)
        return wrong * np.maximum(earlier, 0)[..., None]

    def relative_error(self, answer: LifetimeEstimates) -> float:
        """Relative to the time that has passed since the grid's start, or to one step."""
        elapsed = max(answer.mean.value - answer.times[0], answer.times[1] - answer.times[0])
        return answer.mean.error / elapsed


def may_end_life(contenders: Contenders, context: PathContext) -> Bool[np.ndarray, "r 1 k"]:
    """The modes whose earlier failure would matter: in a parallel system, only the last to fail."""
    is_deciding = contenders.reading.deciding[:, None, None] == np.arange(contenders.mean.shape[2])
    return is_deciding | (context.functional.system == "series")
