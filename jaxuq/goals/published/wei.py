"""The rules of [Wei]: Paper II for a lifetime, Paper IV for a loss, and Paper V for an envelope."""

import abc
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxuq.goals.rule import PublishedRule, over_tolerance
from jaxuq.inputs.box import Box
from jaxuq.model.field import FieldModel
from jaxuq.model.host import HostModel
from jaxuq.model.model import Model
from jaxuq.quantities.envelope import EnvelopeEstimates
from jaxuq.quantities.lifetime import LifetimeEstimates, may_end_life
from jaxuq.quantities.paths import FIRST_SAMPLES, Contenders, PathContext, explore
from jaxuq.quantities.quality_loss import LossEstimates, improvements
from jaxuq.quantities.quantity import Answer, CrashChance, Points
from jaxuq.scoring.candidates import Candidates

# The stop of [Wei] Paper II, Eq. 11: the sign is then wrong with probability Φ(−2) = 2.3 %.
_SURE_U = 2.0
# Points more correlated than this with a run are no candidates: η in [Wei] Paper II, Eq. 10, with
# the value of its examples.
_CLUSTERED = 0.95
# If that rules out every point, only those that all but repeat a run are left out.
_REPEATED = 1 - 1e-6


class _OverPaths(PublishedRule[Answer]):
    """A rule that is defined on the whole population of paths, and so searches all of a sample."""

    @abc.abstractmethod
    def acquisition(
        self, contenders: Contenders, host: HostModel, context: PathContext
    ) -> Float[np.ndarray, "r m"]:
        """The paper's learning function, at some points of each path."""

    def candidates(
        self, model: Model, context: PathContext, rng: np.random.Generator
    ) -> Candidates:
        """Offer the best point of each path in a new sample."""
        hosts = [output.on_host() for output in model.outputs()]
        _, contenders = explore(hosts, context, FIRST_SAMPLES, rng)
        acquisition = self.acquisition(contenders, hosts[0], context)
        best = np.arange(len(acquisition)), acquisition.argmax(axis=1)
        return Candidates(contenders.x[best], acquisition[best])


class LeastU(_OverPaths[LifetimeEstimates]):
    """Paper II: the least U up to each sample's failure (Eq. 10), until that is 2 (Eq. 11)."""

    def estimate(
        self, model: Model, context: PathContext, chance: CrashChance | None
    ) -> LifetimeEstimates:
        """Add to the usual answer the least U, by which the rule stops."""
        average = self.question.average(model, context, self.rtol, FIRST_SAMPLES)
        largest = self.acquisition(average.contenders, model.on_host(), context).max()
        answer = self.question.answer(model, context, average)
        return replace(answer, _least_u=1 / max(largest, 1e-300))

    def acquisition(
        self, contenders: Contenders, host: HostModel, context: PathContext
    ) -> Float[np.ndarray, "r m"]:
        """1 / U, or 0 near a run. Long length scales put every point near one: see `_REPEATED`."""
        instant = contenders.points % len(context.layout.times)
        nearest = host.nearest_correlation(contenders.x.reshape(instant.size, -1))
        nearest = np.reshape(nearest, instant.shape)
        in_time = instant <= instant[:, :1]
        allowed = in_time & (nearest < _CLUSTERED)
        if not allowed.any():
            allowed = in_time & (nearest < _REPEATED)
        inverse = contenders.std / np.maximum(np.abs(contenders.mean), 1e-12 * contenders.std)
        return allowed * np.max(inverse * may_end_life(contenders, context), axis=2)

    def shortfall(self, answer: LifetimeEstimates) -> float:
        return _SURE_U / answer._least_u if self.rtol else np.inf

    def reason(self) -> str:
        return "U is at least 2"


class LossImprovement(_OverPaths[LossEstimates]):
    """Paper IV: the largest expected improvement of a sample's worst loss (Eqs. 18 and 21)."""

    def estimate(
        self, model: Model, context: PathContext, chance: CrashChance | None
    ) -> LossEstimates:
        average = self.question.average(model, context, self.rtol, FIRST_SAMPLES)
        return self.question.answer(model, context, average)

    def acquisition(
        self, contenders: Contenders, host: HostModel, context: PathContext
    ) -> Float[np.ndarray, "r m"]:
        return improvements(contenders, context)[0]

    def shortfall(self, answer: LossEstimates) -> float:
        return over_tolerance(answer._improvement_rate, self.rtol)

    def reason(self) -> str:
        return f"the expected improvement is below {self.rtol:g} of the loss"


class RelativeImprovement(PublishedRule[EnvelopeEstimates]):
    """Paper V: each improvement is relative to the bound there (Eqs. 26 to 28)."""

    def candidates(
        self, model: FieldModel, context: tuple[Box, Points], rng: np.random.Generator
    ) -> Candidates:
        return self.question.candidates(model, context, rng, of_each_bound=True)

    def shortfall(self, answer: EnvelopeEstimates) -> float:
        return over_tolerance(answer._largest_rate, self.rtol)

    def reason(self) -> str:
        return f"no bound is expected to move by more than {self.rtol:g} of itself"
