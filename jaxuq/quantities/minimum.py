"""An output's least value, by efficient global optimisation (Jones, Schonlau and Welch 1998)."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from jaxuq.checks import as_generator
from jaxuq.display import Displayed
from jaxuq.estimate import Estimate
from jaxuq.inputs.box import Box
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.levels import by_label
from jaxuq.model.model import Model
from jaxuq.quantities.quantity import CrashChance, Question
from jaxuq.scoring.candidates import Candidates
from jaxuq.scoring.improvement import expected_improvement, noise_discount
from jaxuq.scoring.improvement_search import ranked_runs, search_improvement


@dataclass(frozen=True, repr=False)
class MinimumEstimates(Displayed):
    """The best run, judged by the model if the simulator is noisy.

    Attributes:
        design: its inputs, by name.
        minimum: its output. The interval reaches down to the least that any point may give.
    """

    design: dict[str, Any]
    minimum: Estimate
    _relative_improvement: float = field(repr=False)


@dataclass(frozen=True)
class LeastValue(Question[MinimumEstimates]):
    """Asks for the least output in the inputs' box, which is its context.

    What a study holds to its tolerance is the expected improvement.
    """

    reason: ClassVar[str] = "the expected improvement is below rtol = {rtol:g}"

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> Box:
        return Box.of(inputs)

    def estimate(
        self, model: Model, context: Box, rtol: float, chance: CrashChance | None = None
    ) -> MinimumEstimates:
        """Report the best run, and search the box for how much another could improve on it."""
        host = model.on_host()
        factor = model.coverage_factor
        runs, at_runs, std_at_runs = ranked_runs(host)
        x = search_improvement(host, context, runs, at_runs[0], as_generator(model.run_count)).x
        mean, std = (column[:, 0] for column in host.predict(x))
        value = at_runs[0]
        error = factor * std_at_runs[0]
        noise = float(model.noise_std)
        improvement = expected_improvement(value - mean, std) * noise_discount(std**2, noise)
        return MinimumEstimates(
            by_label(dict(zip(context.names, runs[0], strict=True)), context.laws),
            Estimate(value, min(np.min(mean - factor * std), value - error), value + error),
            float(improvement.max() / max(np.median(at_runs) - value, 1e-300)),
        )

    def candidates(self, model: Model, context: Box, rng: np.random.Generator) -> Candidates:
        host = model.on_host()
        runs, at_runs, _ = ranked_runs(host)
        return search_improvement(host, context, runs, at_runs[0], rng)

    def relative_error(self, answer: MinimumEstimates) -> float:
        return answer._relative_improvement
