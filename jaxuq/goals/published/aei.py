"""The rule of [Hybrid] Section 3.4 for the bounds of the moments."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxuq.goals.rule import PublishedRule, over_tolerance, require_tolerance
from jaxuq.inputs.joint import Inputs, require_kinds
from jaxuq.inputs.ranges import Fuzzy, Interval
from jaxuq.model.model import Model
from jaxuq.quantities.bounds import BoundEstimates, BoundsContext, mean_improvement
from jaxuq.scoring.candidates import Candidates
from jaxuq.scoring.improvement import expected_improvement


@dataclass(frozen=True)
class Aei(PublishedRule[BoundEstimates]):
    """AEI of the mean picks the interval and fuzzy inputs, and EI of the output the random ones.

    `rtol` is e₁ of the stop (Eq. 55), and `aei_rtol` is e₂ (Eq. 56).
    """

    aei_rtol: float | None = None

    def __post_init__(self) -> None:
        require_tolerance(self._aei_bar, "aei_rtol")

    @property
    def _aei_bar(self) -> float:
        return self.rtol if self.aei_rtol is None else self.aei_rtol

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> BoundsContext:
        require_kinds(inputs, "method='aei'", Interval, Fuzzy)
        if self.question.has_ratio:
            raise ValueError("method='aei' seeks only the mean's bounds, so it takes no ratio.")
        return super().prepare(inputs, rng)

    def candidates(
        self, model: Model, context: BoundsContext, rng: np.random.Generator
    ) -> Candidates:
        """Step 5, for one of the outputs at random."""
        model = model.output(int(rng.integers(model.output_count)))
        _, search = context.search(model)
        best = mean_improvement(search.at_probes).argmax()
        mean = search.at_probes[0]
        x = context.pool.copy()
        x[:, context.inputs.columns(Interval, Fuzzy)] = context.cuts.probes[best]
        sign = 1 if mean[best] <= (mean.min() + mean.max()) / 2 else -1
        y = sign * np.asarray(model.y)
        fidelity = np.asarray(model.fidelity)
        by_level = []
        for level in range(model.level_count):
            p = jax.device_get(model.level(level).predict(x))
            gap = y[fidelity == level].min() - sign * p.mean
            by_level.append(expected_improvement(gap, np.sqrt(p.variance)))
        return Candidates(x, np.array(by_level))

    def shortfall(self, answer: BoundEstimates) -> float:
        variation, aei = answer._aei
        return max(over_tolerance(variation, self.rtol), over_tolerance(aei, self._aei_bar))

    def reason(self) -> str:
        bars = " and ".join(dict.fromkeys([f"{self.rtol:g}", f"{self._aei_bar:g}"]))
        return f"the mean's coefficient of variation and its AEI are below {bars}"
