"""The goal of finding the output's least value: efficient global optimisation."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from jaxuq.checks import as_generator
from jaxuq.display import Displayed
from jaxuq.estimate import Estimate
from jaxuq.goals.goal import Goal, Points, Step, one_output, over_tolerance, require_tolerance
from jaxuq.inputs.box import Box
from jaxuq.inputs.designs import DesignVariable
from jaxuq.inputs.joint import Inputs, require_kinds
from jaxuq.inputs.levels import by_label
from jaxuq.inputs.ranges import Interval
from jaxuq.model.model import Model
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
class Minimum(Goal[MinimumEstimates]):
    """Minimise the output over intervals or exact design variables, by EGO.

    Each run has the largest expected improvement, searched for through its logarithm. With
    `noise=` in the study it is the augmented improvement, AEI. To maximise, negate the output.

    Args:
        rtol: stop when the expected improvement is below this fraction of the gap between the
            runs' median and their best. 0 spends the whole budget.

    Returns:
        From a study, the best run's inputs by name as `design`, and its output as `minimum`.

    Example:
        >>> inputs = uq.Inputs({"a": uq.interval(0, 2), "b": uq.interval(-1, 2)})
        >>> def bowl(x):
        ...     return 3 + (x[0] - 0.7) ** 2 + x[1] ** 2
        >>> result = uq.run(uq.goals.Minimum(), bowl, inputs, budget=60, progress=False)
        >>> print(round(result.minimum.value, 1))
        3.0
    """

    rtol: float = 0.001
    expects_kinks: ClassVar[bool] = True
    takes_transform: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_tolerance(self.rtol)

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> Box:
        require_kinds(inputs, "goals.Minimum", DesignVariable, Interval, random=False)
        for name in inputs:
            if getattr(inputs[name], "deviation", None) is not None:
                raise ValueError(f"Input {name!r} has a tolerance, so use goals.RobustDesign.")
        return Box.of(inputs)

    def modelled(self, x: Points, y: np.ndarray, context: Box) -> np.ndarray:
        return one_output(self, y)

    def estimate(self, model: Model, context: Box) -> MinimumEstimates:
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

    def shortfall(self, answer: MinimumEstimates) -> float:
        return over_tolerance(answer._relative_improvement, self.rtol)

    def stop(self, history: Sequence[Step[MinimumEstimates]]) -> str | None:
        reason = f"the expected improvement is below rtol = {self.rtol:g}"
        return reason if self.has_settled(history) else None
