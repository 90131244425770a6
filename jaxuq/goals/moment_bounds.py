"""The goal of bounding the output's mean and variance over inputs that are partly known."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from jaxuq.challenges.challenger import CANDIDATES, Challenger
from jaxuq.goals.published.aei import Aei
from jaxuq.goals.question_goal import QuestionGoal
from jaxuq.goals.rule import Rule, look_up
from jaxuq.inputs.joint import Inputs
from jaxuq.quantities.bounds import (
    ALPHAS,
    IMPRECISE_KINDS,
    BoundEstimates,
    BoundsContext,
    BoundsOfMoments,
    read_alphas,
)

_RULES = {"lookahead": Rule, "aei": Aei}


@dataclass(frozen=True)
class MomentBounds(QuestionGoal[BoundEstimates]):
    """Bound the mean and the variance over intervals, fuzzy numbers and p-boxes, at each α-cut.

    The moments are integrals of one model at any values of those ([Hybrid] Eqs. 34 and 41). Any
    kind of input may be absent, random ones too.

    Args:
        rtol: the relative error to stop at, as in `Moments`.
        alphas: the membership levels, from 0 to 1.
        method: "lookahead" runs the point that most narrows the bounds' intervals. "aei" is
            [Hybrid] Section 3.4, on a single posterior: AEI of the mean picks the interval and
            fuzzy inputs (Eq. 53), and EI of the output the random ones (Eqs. 57 and 58). It stops
            when the mean's coefficient of variation and its relative AEI are below `rtol`, twice
            running (Eqs. 55 and 56).
        aei_rtol: e₂ of Eq. 56, the relative AEI at which "aei" stops, if it is not `rtol`.
        ratio: whether to bound the mean over the std too, as `ratio_lower` and `ratio_upper`. Of a
            margin, that is Cornell's reliability index.

    Returns:
        From a study, `mean_lower`, `mean_upper`, `variance_lower` and `variance_upper`, each with
        an entry for each of `alphas`, and the inputs that they are `attained_at`.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.interval(-1, 2)})
        >>> goal = uq.goals.MomentBounds(alphas=[0])
        >>> result = uq.run(goal, lambda x: 2 * x[0] + x[1], inputs, budget=60, progress=False)
        >>> print(result.mean_lower.value.round(1), result.mean_upper.value.round(1))  # 2 + b
        [1.] [4.]
    """

    rtol: float = 0.01
    alphas: Sequence[float] = ALPHAS
    method: str = "lookahead"
    aei_rtol: float | None = None
    ratio: bool = False
    takes_transform: ClassVar[bool] = True
    takes_partial_runs: ClassVar[bool] = True
    chooses_form: ClassVar[bool] = True
    input_kinds: ClassVar[tuple[type, ...]] = IMPRECISE_KINDS

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "alphas", read_alphas(self.alphas))

    @property
    def rule(self) -> Rule[BoundEstimates]:
        bounds = BoundsOfMoments(self.alphas, self.ratio)
        return look_up(_RULES, self.method, bounds, self.rtol, aei_rtol=self.aei_rtol)

    def challenger(self, inputs: Inputs, context: BoundsContext, seed: int) -> Challenger:
        return Challenger(inputs, seed, partial(_at_bounds, context))


def _at_bounds(
    context: BoundsContext, answer: BoundEstimates, rng: np.random.Generator
) -> np.ndarray:
    """A sample of the random inputs, with any intervals where some bound is attained."""
    x = context.pool[:CANDIDATES].copy()
    draws = rng.random(len(x))
    for name in (name for name in context.cuts.names if name in context.inputs.names):
        places = np.ravel([values[name] for values in answer.attained_at.values()])
        x[:, context.inputs.names.index(name)] = places[(draws * len(places)).astype(int)]
    return x
