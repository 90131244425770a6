"""The goal of estimating the expected worst-case quality loss over time and space."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from jaxuq.challenges.around_worst_case import WorstCaseChallenger
from jaxuq.checks import require_choice
from jaxuq.display import Displayed
from jaxuq.estimate import Estimate
from jaxuq.goals.goal import FASTEST_DECAY, Points, Step, over_tolerance, require_tolerance
from jaxuq.goals.paths import Context, PathGoal, Rivals, random_layout
from jaxuq.inputs.joint import Inputs, require_kinds
from jaxuq.inputs.paths import Layout
from jaxuq.inputs.processes import Process
from jaxuq.inputs.ranges import Grid
from jaxuq.integrals.critical import Kinds, Profiles, WorstLoss, read_characteristics
from jaxuq.model.host import HostModel
from jaxuq.model.model import Model
from jaxuq.numerics.plans import sobol_points
from jaxuq.scoring.improvement import expected_improvement

# A challenge is picked from this many samples, at this many points of the grid in each.
_CHALLENGE_SAMPLES = 64
_CHALLENGE_POINTS = 64
# A rival far from the runs is mostly on a grid's edge, which the arcsine law favours.
_ARCSINE = (0.5, 0.5)


@dataclass(frozen=True, repr=False)
class LossEstimates(Displayed):
    """`loss` is the mean, over the random inputs, of the largest loss anywhere on the grids.

    `worst_at` has, for each grid, where that largest loss lies in each of 2,048 samples.
    """

    loss: Estimate
    worst_at: dict[str, Float[np.ndarray, " samples"]] = field(repr=False)
    _improvement_rate: float = field(repr=False)
    _runs_wanted: float = field(repr=False)  # Over the runs made.


@dataclass(frozen=True)
class QualityLoss(PathGoal[LossEstimates]):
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
    rival_sign: ClassVar[int] = 1

    def __post_init__(self) -> None:
        require_choice(self.method, ("lookahead", "ei"), "method")
        require_choice(self.surrogate_of, ("response", "loss"), "surrogate_of")
        require_tolerance(self.rtol)
        read_characteristics(self.kind, self.target, self.weight)

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> Context:
        require_kinds(inputs, "goals.QualityLoss", Grid, Process)
        layout = random_layout(Layout.of(inputs))
        rule = WorstLoss.of(self.kind, self.target, self.weight, layout.grid)
        # What is modelled has had its target taken off.
        zeros = np.zeros((len(layout.grid), 1))
        rule = replace(rule, target=zeros)
        if self.surrogate_of == "loss":
            rule = WorstLoss(("loss",), zeros, zeros)
        return Context(layout, int(rng.integers(2**31)), rule)

    @property
    def takes_partial_runs(self) -> bool:  # type: ignore[override]
        """The loss itself needs every output."""
        return self.surrogate_of == "response"

    def modelled(self, x: Points, y: np.ndarray, context: Context) -> np.ndarray:
        rule = WorstLoss.of(self.kind, self.target, self.weight, x[:, context.layout.grid_columns])
        rule.require_outputs(y.shape[1])
        least = np.nanmin(y, where=np.array(rule.kinds) == "larger", initial=np.inf)
        if least <= 0:
            raise ValueError(f"kind='larger' needs positive outputs; got {least}.")
        if self.surrogate_of == "response":
            return y - rule.target
        return rule.terms(y)[0].sum(axis=1, keepdims=True)

    def estimate(self, model: Model, context: Context) -> LossEstimates:
        loss, survey, rivals = self.average(model, context)
        layout = context.layout
        improvement = _improvements(rivals, context)[0].max(axis=1).mean()
        places = survey.x[0, :2048]
        worst_at = {layout.inputs.names[k]: places[:, k].copy() for k in layout.grid_columns}
        rate = improvement / max(abs(loss.value), 1e-300)
        wanted = least_runs(layout)
        return LossEstimates(loss, worst_at, rate, wanted / model.run_count)

    def risks(self, rivals: Rivals, context: Context) -> Float[np.ndarray, "r m k"]:
        """The critical point's own improvement is part of the linear error."""
        improvements, shares = _improvements(rivals, context)
        return np.maximum(improvements - improvements[:, :1], 0)[..., None] * shares

    def published_acquisition(
        self, rivals: Rivals, host: HostModel, context: Context
    ) -> Float[np.ndarray, "r m"]:
        return _improvements(rivals, context)[0]

    def challenger(self, inputs: Inputs, context: Context, seed: int) -> WorstCaseChallenger:
        return WorstCaseChallenger(inputs, seed, partial(_draw_rivals, context))

    def shortfall(self, answer: LossEstimates) -> float:
        if self.method == "ei":
            return over_tolerance(answer._improvement_rate, self.rtol)
        error = over_tolerance(answer.loss.error / max(abs(answer.loss.value), 1e-300), self.rtol)
        return max(error, answer._runs_wanted**FASTEST_DECAY)

    def stop(self, history: Sequence[Step[LossEstimates]]) -> str | None:
        if not self.has_settled(history):
            return None
        if self.method == "ei":
            return f"the expected improvement is below {self.rtol:g} of the loss"
        return f"the loss is within rtol = {self.rtol:g}"


def _improvements(
    rivals: Rivals, context: Context
) -> tuple[Float[np.ndarray, "r m"], Float[np.ndarray, "r m k"]]:
    """[Wei] Paper IV, Eq. 17, with the loss linearised, and each output's share of its variance."""
    terms, slopes = context.rule.terms(rivals.mean, rivals.points)
    loss = terms.sum(axis=2)
    variances = (slopes * rivals.std) ** 2 + 1e-300
    total = variances.sum(axis=2)
    return expected_improvement(loss - loss[:, :1], np.sqrt(total)), variances / total[..., None]


def _draw_rivals(
    context: Context, model: Model, rng: np.random.Generator
) -> tuple[Points, Float[np.ndarray, " n"]]:
    """Points of samples' paths, and how far the predicted loss at each is above the least."""
    layout = context.layout
    u = ndtri(sobol_points(_CHALLENGE_SAMPLES, layout.dim, rng))
    shape = (_CHALLENGE_SAMPLES, _CHALLENGE_POINTS)
    places = [np.rint(rng.beta(*_ARCSINE, shape) * (size - 1)) for size in layout.shape]
    index = np.ravel_multi_index(np.array(places, int), layout.shape)
    x = layout.points(u, index).reshape(index.size, -1)
    means = [output.on_host().predict(x)[0] for output in model.outputs()]
    loss = context.rule.terms(np.hstack(means).reshape(*shape, -1), index)[0].sum(axis=2)
    return x, np.ravel(loss - loss.min())


def least_runs(layout: Layout) -> int:
    """Twice the terms of a model in which every uncertain input interacts with every grid.

    With fewer, a model can miss that a grid matters, and then be sure of too low a worst case.
    """
    grids = len(layout.shape)
    return 2 * (1 + len(layout.inputs) - grids) * (1 + grids)
