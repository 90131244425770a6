"""The goal of estimating the mean time to first failure."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtr

from jaxuq.checks import require_choice
from jaxuq.display import Displayed
from jaxuq.estimate import Estimate
from jaxuq.goals.goal import Step, over_tolerance, require_tolerance
from jaxuq.goals.paths import Context, PathGoal, Rivals, Values, random_layout
from jaxuq.inputs.joint import Inputs, require_kinds
from jaxuq.inputs.paths import Layout
from jaxuq.inputs.processes import Process
from jaxuq.inputs.ranges import Grid
from jaxuq.integrals.critical import FirstFailure
from jaxuq.model.host import HostModel
from jaxuq.model.model import Model
from jaxuq.numerics.plans import REPLICATES, replicate_error
from jaxuq.reliability.surrogate_region import system_margin

# The stop of [Wei] Paper II, Eq. 11: the sign is then wrong with probability Φ(−2) = 2.3 %.
_SURE_U = 2.0
# Points more correlated than this with a run are no candidates: η in [Wei] Paper II, Eq. 10, with
# the value of its examples.
_CLUSTERED = 0.95
# If that rules out every point, only those that all but repeat a run are left out.
_REPEATED = 1 - 1e-6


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
    _least_u: float = field(repr=False)

    @property
    def survival(self) -> Estimate:
        """The probability of not having failed by each instant."""
        return Estimate(1 - self.curve.value, 1 - self.curve.high, 1 - self.curve.low)

    @property
    def is_lower_bound(self) -> bool:
        """Whether there are `survivors`."""
        return self.survivors > 0


@dataclass(frozen=True)
class Lifetime(PathGoal[LifetimeEstimates]):
    """Estimate the mean time until the output first falls to zero ([Wei] Paper II, Eqs. 5 and 6).

    The inputs have a `uq.grid` for time, and may have processes and grids for space. The
    simulator is called at one instant and place, with the processes' values there.

    Args:
        rtol: the relative error of the mean to stop at; 0 spends the whole budget.
        time: the grid that is time, if there are several.
        refine: place each failure between its two instants. False takes the later one, which adds
            about half a step to every lifetime.
        method: "lookahead" runs the point that most narrows the interval. "u" is the paper's rule,
            on a single posterior: the least U up to each sample's failure, away from earlier runs
            (Eq. 10), until that is 2 (Eq. 11).
        system: with several outputs, each is a failure mode. A "series" system's life ends with
            the first to fail, and a "parallel" one's with the last. Nothing is repaired.

    Returns:
        From a study, the `mean` time to failure, the fraction of `survivors` at the window's end,
        and the probability of having failed by each of `times` as `curve`.

    Example:
        >>> inputs = uq.Inputs({"x": uq.uniform(1, 3), "t": uq.grid(0, 10, 21)})
        >>> result = uq.run(
        ...     uq.goals.Lifetime(), lambda x: 2 * x[0] - x[1], inputs, budget=60, progress=False)
        >>> print(round(result.mean.value, 1))  # It fails at t = 2 x.
        4.0
    """

    rtol: float = 0.01
    time: str | None = None
    refine: bool = True
    method: str = "lookahead"
    system: str = "series"
    rival_sign: ClassVar[int] = -1
    takes_partial_runs: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_choice(self.method, ("lookahead", "u"), "method")
        require_choice(self.system, ("series", "parallel"), "system")
        require_tolerance(self.rtol)

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> Context:
        require_kinds(inputs, "goals.Lifetime", Grid, Process)
        layout = random_layout(Layout.in_time(inputs, self.time))
        rule = FirstFailure(layout.times, self.system, self.refine)
        return Context(layout, int(rng.integers(2**31)), rule)

    def estimate(self, model: Model, context: Context) -> LifetimeEstimates:
        mean, survey, rivals = self.average(model, context)
        times = context.layout.times
        values, slopes, _ = survey.reading
        never_fails = system_margin(-survey.critical.rate, self.system) > 0
        survives = (values >= times[-1]) & (never_fails | self.refine)
        lives = np.where(survives, np.inf, values)
        shift = model.coverage_factor * np.linalg.norm(slopes * survey.std, axis=1)

        def failed_by(lives: Values) -> Float[np.ndarray, " instants"]:
            return np.searchsorted(np.sort(lives), times, side="right") / len(lives)

        error = replicate_error(
            np.array([failed_by(block) for block in np.split(lives, REPLICATES)])
        )
        # Replicates can agree to the last sample, and still each be off by one.
        error += REPLICATES / len(lives)
        low = failed_by(lives + shift) - error
        high = failed_by(lives - shift) + error
        least_u = np.inf
        if self.method == "u":
            least_u = 1 / max(
                self.published_acquisition(rivals, model.on_host(), context).max(), 1e-300
            )
        curve = Estimate(failed_by(lives), low.clip(0, 1), high.clip(0, 1))
        return LifetimeEstimates(
            mean, float(survives.mean()), context.layout.time, times, curve, least_u
        )

    def risks(self, rivals: Rivals, context: Context) -> Float[np.ndarray, "r m k"]:
        """P(the sign is wrong at an earlier instant) × the lifetime that this would take off."""
        times = context.layout.times
        earlier = (
            rivals.reading.values[:, None]
            - times[rivals.points % len(times)]
            - (not self.refine) * (times[1] - times[0])
        )
        wrong = ndtr(-np.abs(rivals.mean) / rivals.std) * _may_end_life(rivals, context)
        return wrong * np.maximum(earlier, 0)[..., None]

    def published_acquisition(
        self, rivals: Rivals, host: HostModel, context: Context
    ) -> Float[np.ndarray, "r m"]:
        """1 / U, or 0 near a run. Long length scales put every point near one: see `_REPEATED`."""
        instant = rivals.points % len(context.layout.times)
        nearest = host.nearest_correlation(rivals.x.reshape(instant.size, -1))
        nearest = np.reshape(nearest, instant.shape)
        in_time = instant <= instant[:, :1]
        allowed = in_time & (nearest < _CLUSTERED)
        if not allowed.any():
            allowed = in_time & (nearest < _REPEATED)
        inverse = rivals.std / np.maximum(np.abs(rivals.mean), 1e-12 * rivals.std)
        return allowed * np.max(inverse * _may_end_life(rivals, context), axis=2)

    def shortfall(self, answer: LifetimeEstimates) -> float:
        if self.method == "u":
            return _SURE_U / answer._least_u if self.rtol else np.inf
        elapsed = max(answer.mean.value - answer.times[0], answer.times[1] - answer.times[0])
        return over_tolerance(answer.mean.error / elapsed, self.rtol)

    def stop(self, history: Sequence[Step[LifetimeEstimates]]) -> str | None:
        if not self.has_settled(history):
            return None
        reason = (
            "U is at least 2" if self.method == "u" else f"the mean is within rtol = {self.rtol:g}"
        )
        if survivors := history[-1].answer.survivors:
            reason += (
                f", but it is a lower bound: {survivors:.2%} of the samples outlive the window"
            )
        return reason


def _may_end_life(rivals: Rivals, context: Context) -> Bool[np.ndarray, "r 1 k"]:
    """The modes whose earlier failure would matter: in a parallel system, only the last to fail."""
    is_deciding = rivals.reading.deciding[:, None, None] == np.arange(rivals.mean.shape[2])
    return is_deciding | (context.rule.system == "series")
