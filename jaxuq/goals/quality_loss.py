"""The goal of estimating the expected worst-case quality loss over time and space."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from jaxuq.challenges.around_worst_case import WorstCaseChallenger
from jaxuq.checks import require_choice
from jaxuq.goals.published.wei import LossImprovement
from jaxuq.goals.question_goal import QuestionGoal
from jaxuq.goals.rule import AfterLeastRuns, Rule, look_up
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.processes import Process
from jaxuq.inputs.ranges import Grid
from jaxuq.model.model import Model
from jaxuq.numerics.plans import sobol_points
from jaxuq.quantities.paths import PathContext
from jaxuq.quantities.quality_loss import ExpectedLoss, LossEstimates
from jaxuq.quantities.quantity import Points
from jaxuq.reliability.critical_points import Kinds, Profiles, WorstLoss, read_characteristics
from jaxuq.tracing import host_only

# A challenge is picked from this many samples, at this many points of the grid in each.
_CHALLENGE_SAMPLES = 64
_CHALLENGE_POINTS = 64
# A worse point far from the runs is mostly on a grid's edge, which the arcsine law favours.
_ARCSINE = (0.5, 0.5)
_RULES = {"lookahead": AfterLeastRuns, "ei": LossImprovement}


@dataclass(frozen=True)
class QualityLoss(QuestionGoal[LossEstimates]):
    """Estimate E max L, the expected worst-case loss over the `uq.grid` inputs.

    This is the robustness metric of [Wei] Paper IV, Eqs. 9 to 11. With several outputs, L is the
    sum of their losses, and `kind`, `target` and `weight` may be lists with an entry for each.

    Args:
        kind: "nominal" has the loss L = weight × (y − target)², "smaller" has weight × y², and
            "larger" has weight / y².
        target, weight: numbers, or NumPy functions with one argument for each grid, in order.
        rtol: the relative error to stop at; 0 spends the whole budget. The default method also
            waits for 2 (1 + uncertain inputs)(1 + grids) runs.
        method: "lookahead" runs the point that most narrows the interval. "ei" is the paper's
            rule, on a single posterior: the largest expected improvement of a sample's worst loss
            (Eq. 18), until the mean of those is below `rtol` of the answer (Eq. 21).
        surrogate_of: what `result.model` predicts. "response" is y − target. "loss" is the
            paper's choice, and was the less accurate.

    Returns:
        From a study, the `loss` with its interval, and `worst_at`: for each grid, where each
        sample's largest loss lies.

    Example:
        >>> inputs = uq.Inputs({"x": uq.uniform(1, 3), "t": uq.grid(0, 10, 21)})
        >>> goal = uq.goals.QualityLoss("smaller")
        >>> result = uq.run(goal, lambda x: x[0] - x[1] / 20, inputs, budget=60, progress=False)
        >>> print(round(result.loss.value, 1))  # E x² = 13 / 3, at t = 0
        4.3
    """

    kind: Kinds = "nominal"
    target: Profiles = None
    weight: Profiles = 1.0
    rtol: float = 0.01
    method: str = "lookahead"
    surrogate_of: str = "response"
    input_kinds: ClassVar[tuple[type, ...]] = (Grid, Process)

    @host_only(name="A goal", instead="constant settings")
    def __post_init__(self) -> None:
        require_choice(self.surrogate_of, ("response", "loss"), "surrogate_of")
        read_characteristics(self.kind, self.target, self.weight)
        super().__post_init__()

    @property
    def rule(self) -> Rule[LossEstimates]:
        loss = ExpectedLoss(self.kind, self.target, self.weight, self.surrogate_of)
        return look_up(_RULES, self.method, loss, self.rtol)

    def first_design_size(self, dim: int) -> int:
        return max(dim + 3, 6)

    @property
    def takes_partial_runs(self) -> bool:  # type: ignore[override]
        """The loss itself needs every output."""
        return self.surrogate_of == "response"

    def modelled(self, x: Points, y: np.ndarray, context: PathContext) -> np.ndarray:
        """Check the outputs, and turn them into what `surrogate_of` names."""
        loss = WorstLoss.of(self.kind, self.target, self.weight, x[:, context.layout.grid_columns])
        loss.require_outputs(y.shape[1])
        least = np.nanmin(y, where=np.array(loss.kinds) == "larger", initial=np.inf)
        if least <= 0:
            raise ValueError(f"kind='larger' needs positive outputs; got {least}.")
        if self.surrogate_of == "response":
            return y - loss.target
        return loss.terms(y)[0].sum(axis=1, keepdims=True)

    def challenger(self, inputs: Inputs, context: PathContext, seed: int) -> WorstCaseChallenger:
        return WorstCaseChallenger(inputs, seed, partial(_points_of_paths, context))


def _points_of_paths(
    context: PathContext, model: Model, rng: np.random.Generator
) -> tuple[Points, Float[np.ndarray, " n"]]:
    """Points of samples' paths, and how far the predicted loss at each is above the least."""
    layout = context.layout
    u = ndtri(sobol_points(_CHALLENGE_SAMPLES, layout.dim, rng))
    shape = (_CHALLENGE_SAMPLES, _CHALLENGE_POINTS)
    places = [np.rint(rng.beta(*_ARCSINE, shape) * (size - 1)) for size in layout.shape]
    index = np.ravel_multi_index(np.array(places, int), layout.shape)
    x = layout.points(u, index).reshape(index.size, -1)
    means = [output.on_host().predict(x)[0] for output in model.outputs()]
    loss = context.functional.terms(np.hstack(means).reshape(*shape, -1), index)[0].sum(axis=2)
    return x, np.ravel(loss - loss.min())
