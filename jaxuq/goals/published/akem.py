"""The rules of [Chen] for the moments: AKEM, and the baseline that it is compared with."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import stdtrit

from jaxuq.goals.goal import Step
from jaxuq.goals.rule import PublishedRule, StopTest, require_tolerance
from jaxuq.inputs.joint import Inputs
from jaxuq.integrals.intervals import MomentEstimates, mean_size, variance_size
from jaxuq.model.model import Model
from jaxuq.model.normal_space import InNormalSpace, gains_from_mapping, standard_normals
from jaxuq.quantities.moments import MomentContext
from jaxuq.quantities.quantity import CrashChance
from jaxuq.scoring.candidates import Candidates


class LargestVariance(PublishedRule[MomentEstimates]):
    """Runs the point of largest posterior variance ([Chen] Eq. 54), and stops as usual."""

    def candidates(
        self, model: Model, context: MomentContext, rng: np.random.Generator
    ) -> Candidates:
        x, (_, _, variance) = self.question.gains(model, context, rng)
        return Candidates(x, variance)


class _Contexts(NamedTuple):
    """Holds a context for the inputs, and one for their normal scores if those differ."""

    of_inputs: MomentContext
    of_scores: MomentContext | None

    def matching(self, model: Model | InNormalSpace) -> tuple[Model, MomentContext]:
        """Return the model that was fitted, with the context of the space that it is in."""
        if not isinstance(model, InNormalSpace):
            return model, self.of_inputs
        assert self.of_scores is not None
        return model.of_scores, self.of_scores


@dataclass(frozen=True)
class Akem(PublishedRule[MomentEstimates]):
    """Runs the largest |H| σ² f ([Chen] Eq. 51), on a model of normal scores (Section 3.1).

    `rtol` is t₁ of the stop, and `change_rtol` is t₂.
    """

    change_rtol: float | None = None
    prefers_normal_space: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.change_rtol is not None:
            require_tolerance(self.change_rtol, "change_rtol")

    def first_design_size(self, dim: int) -> int:
        return min(2 * dim + 1, 12)

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> _Contexts:
        of_inputs = super().prepare(inputs, rng)
        if not gains_from_mapping(inputs):
            return _Contexts(of_inputs, None)
        return _Contexts(of_inputs, super().prepare(standard_normals(inputs), rng))

    def estimate(
        self, model: Model | InNormalSpace, context: _Contexts, chance: CrashChance | None
    ) -> MomentEstimates:
        return super().estimate(*context.matching(model), chance)

    def candidates(
        self, model: Model | InNormalSpace, context: _Contexts, rng: np.random.Generator
    ) -> Candidates:
        fitted, own = context.matching(model)
        x, (_, acquisition, _) = self.question.gains(fitted, own, rng)
        log_density = np.asarray(own.inputs.log_prob(x))
        if isinstance(model, InNormalSpace):
            x = context.of_inputs.inputs.at_scores(x)
        return Candidates(x, acquisition * np.exp(log_density - log_density.max()))

    def stop(self, history: Sequence[Step[MomentEstimates]], has_settled: StopTest) -> str | None:
        """[Chen] Section 4: √V(ȳ) / |E[ȳ]| < t₁ and |ΔE[D]| / E[D] < t₂, twice running.

        Both thresholds are doubled after 100 steps, and tripled after 150.
        """
        if len(history) < 3:
            return None
        relaxation = 1 + (len(history) > 100) + (len(history) > 150)
        t1 = relaxation * self.rtol
        t2 = relaxation * (self.rtol / 10 if self.change_rtol is None else self.change_rtol)
        for before, step in pairwise(history[-3:]):
            now = step.answer
            earlier = before.answer
            mean_std = now.mean.error / stdtrit(max(step.runs - 1, 1), 0.975)
            change = np.abs(now.variance.value - earlier.variance.value)
            settled = change < t2 * variance_size(now)
            if not np.all(settled & (mean_std < t1 * mean_size(now))):
                return None
        return f"the mean's coefficient of variation is below {t1:g} and the variance has settled"
