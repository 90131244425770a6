"""The goal of estimating the output's mean and variance."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit

from jaxuq.checks import require_choice
from jaxuq.goals.goal import Goal, Step, over_tolerance, require_tolerance
from jaxuq.inputs.joint import Inputs, require_kinds
from jaxuq.inputs.samples import SAMPLE_POINTS, WeightedSample
from jaxuq.integrals.integrator import integrator
from jaxuq.integrals.intervals import MomentEstimates, mean_size, variance_size
from jaxuq.integrals.lookahead import candidate_pool
from jaxuq.integrals.measure import Measure
from jaxuq.model.model import Model
from jaxuq.model.normal_space import InNormalSpace, gains_from_mapping, standard_normals
from jaxuq.scoring.candidates import Candidates


class _Context(NamedTuple):
    inputs: Inputs
    sample: WeightedSample
    pool: Float[np.ndarray, "m d"]
    of_scores: "_Context | None" = None

    @classmethod
    def of(cls, inputs: Inputs, rng: np.random.Generator) -> "_Context":
        pool = candidate_pool(inputs, rng)
        return cls(inputs, WeightedSample.over(inputs, SAMPLE_POINTS, rng), pool)


@dataclass(frozen=True)
class Moments(Goal[MomentEstimates]):
    """Estimate the output's mean and variance, from the model's closed forms ([Chen] Section 3).

    Args:
        rtol: the relative error to stop at; 0 spends the whole budget. A mean below a quarter
            of the output's std is judged relative to that quarter, so a zero mean can stop too.
        method: "lookahead" runs the point that most narrows the two intervals, and stops when
            both have been within `rtol` twice running. "akem" is the rule and stop of [Chen]
            (Eq. 51 and Section 4), with `rtol` as t₁. "variance" runs the point of largest
            posterior variance (Eq. 54), and stops as "lookahead" does. These two are the published
            baselines, so they use a single posterior. That of "akem" is of the inputs' normal
            scores (Section 3.1), and `result.model` is a second fit, in their own units.
        change_rtol: t₂ of "akem", the change in the variance to stop at; by default `rtol` / 10.

    Returns:
        From a study, `mean` and `variance`, each with its 95 % interval.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> result = uq.run(
        ...     uq.goals.Moments(), lambda x: x[0] + x[1], inputs, budget=60, progress=False)
        >>> print(round(result.mean.value, 1), round(result.variance.value, 1))  # 0.5² + 3² / 12
        1.5 1.0
    """

    rtol: float = 0.01
    method: str = "lookahead"
    change_rtol: float | None = None
    takes_transform: ClassVar[bool] = True
    takes_partial_runs: ClassVar[bool] = True
    chooses_form: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_choice(self.method, ("lookahead", "akem", "variance"), "method")
        require_tolerance(self.rtol)
        if self.change_rtol is not None:
            require_tolerance(self.change_rtol, "change_rtol")
            if self.method != "akem":
                raise ValueError("change_rtol is used only by method='akem'.")

    @property
    def fit_method(self) -> str:
        return "auto" if self.method == "lookahead" else "single"

    @property
    def is_challenged(self) -> bool:
        return self.method == "lookahead"

    @property
    def prefers_normal_space(self) -> bool:
        return self.method == "akem"

    def first_design_size(self, dim: int) -> int:
        return min(2 * dim + 1, 12) if self.method == "akem" else super().first_design_size(dim)

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> _Context:
        require_kinds(inputs, "goals.Moments")
        context = _Context.of(inputs, rng)
        if self.prefers_normal_space and gains_from_mapping(inputs):
            return context._replace(of_scores=_Context.of(standard_normals(inputs), rng))
        return context

    def estimate(self, model: Model | InNormalSpace, context: _Context) -> MomentEstimates:
        if isinstance(model, InNormalSpace):
            assert context.of_scores is not None
            return self.estimate(model.of_scores, context.of_scores)
        measure = Measure.read(model, context.inputs, None)
        return integrator(model, measure).estimates(context.sample)

    def candidates(
        self, model: Model | InNormalSpace, context: _Context, rng: np.random.Generator
    ) -> Candidates:
        if isinstance(model, InNormalSpace):
            assert context.of_scores is not None
            scores, worth = self.candidates(model.of_scores, context.of_scores, rng)
            return Candidates(context.inputs.at_scores(scores), worth)
        inputs = context.inputs
        measure = Measure.read(model, inputs, None)
        x, (gain, akem, variance) = integrator(model, measure).gains(context.pool, rng)
        if self.method == "akem":
            log_density = np.asarray(inputs.log_prob(x))
            return Candidates(x, akem * np.exp(log_density - log_density.max()))
        return Candidates(x, gain if self.method == "lookahead" else variance)

    def stop(self, history: Sequence[Step[MomentEstimates]]) -> str | None:
        if self.rtol == 0 or len(history) < 3:
            return None
        if self.method == "akem":
            return self._akem_stop(history)
        if self.has_settled(history):
            return f"the mean and the variance are within rtol = {self.rtol:g}"
        return None

    def shortfall(self, answer: MomentEstimates) -> float:
        errors = (
            answer.mean.error / mean_size(answer),
            answer.variance.error / variance_size(answer),
        )
        return over_tolerance(errors, self.rtol)

    def _akem_stop(self, history: Sequence[Step[MomentEstimates]]) -> str | None:
        """[Chen] Section 4: √V(ȳ) / |E[ȳ]| < t₁ and |ΔE[D]| / E[D] < t₂, twice running.

        Both thresholds are doubled after 100 steps, and tripled after 150.
        """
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
