"""What the loop needs from a goal: an estimate, a learning function and a stopping rule.

This is the base class that users subclass. Our own goals build on `question_goal.py`.
"""

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic

import numpy as np
from jaxtyping import Float

from jaxuq.challenges.challenger import Challenger
from jaxuq.inputs.joint import Inputs
from jaxuq.model.cells import Cells
from jaxuq.quantities.quantity import Answer, Conclusion, CrashChance, Points
from jaxuq.scoring.candidates import Candidates

# Errors are taken to fall no faster than runs⁻⁶. A study works out from this how many runs it can
# make before the next estimate could meet the tolerance.
FASTEST_DECAY = 6


@dataclass(frozen=True)
class Step(Generic[Answer]):
    """The answer after `runs` successful runs, for which the study had made `calls` calls.

    The answer's fields are attributes too. `Goal.stop` and `result.history` get these.

    Args:
        calls: of the simulator, failed ones included.
        runs: how many of them succeeded.
        answer: what `Goal.estimate` returned.

    Example:
        >>> step = uq.goals.Step(calls=12, runs=11, answer=uq.Estimate(2.0, 1.5, 2.5))
        >>> print(step.calls - step.runs, step.error)
        1 0.5
    """

    calls: int
    runs: int
    answer: Answer

    def __getattr__(self, name: str) -> Any:
        return answer_field(self, name)


def answer_field(holder: Any, name: str) -> Any:
    """Lets `result.mean` stand for `result.answer.mean`."""
    answer = vars(holder).get("answer")
    if name.startswith("_") or not hasattr(answer, name):
        raise AttributeError(f"{type(holder).__name__} has no attribute {name!r}")
    return getattr(answer, name)


class Goal(abc.ABC, Generic[Answer]):
    """A question about the simulator. Goals are immutable settings; a study holds the state.

    A `model` is a `Model`, or a `FieldModel` if the goal `takes_curves`. Subclass it for a
    question of your own: `prepare`, `estimate`, `candidates` and `stop` are required.
    """

    takes_curves: ClassVar[bool] = False
    # Whether the posterior that picks the runs may have a Matérn kernel, if that is likelier.
    expects_kinks: ClassVar[bool] = False
    # Whether it can work with a model of a transform of the output.
    takes_transform: ClassVar[bool] = False
    # Whether its fit tries transforms, pieces and directions without being asked to.
    chooses_form: ClassVar[bool] = False
    # Whether the outputs are margins, which a transform must allow to change their sign.
    models_margins: ClassVar[bool] = False
    # Whether it uses the outputs that a failed run did give. `modelled` then gets NaN for the rest.
    takes_partial_runs: ClassVar[bool] = False
    # Whether estimates should be spaced out even when the model is a single posterior.
    has_costly_estimate: ClassVar[bool] = False
    # Internal: whether its curves are fields, which have a shape and are stored beside the journal.
    takes_fields: ClassVar[bool] = False
    # Internal: whether its curves may come from several fidelity levels.
    takes_levels_of_curves: ClassVar[bool] = False
    # Internal: whether `candidates` gets the calibrated model, and not the likeliest posterior.
    is_steered_by_calibrated_model: ClassVar[bool] = False

    @property
    def output_names(self) -> tuple[str, ...] | None:
        """Internal: the order in which it needs any outputs that come by name."""
        return None

    @property
    def curve_scales(self) -> Float[np.ndarray, " k"] | float:
        """Internal: the change at each position of a curve that matters equally, or NaN."""
        return 1.0

    @property
    def is_masked_by_user(self) -> bool:
        """Internal: whether the cells that it leaves out of a field were chosen, not guessed."""
        return False

    def cells_of(self, field: Float[np.ndarray, "..."]) -> Cells:
        """Internal: the cells of a study whose first field is this."""
        return Cells.read(field.shape)

    @property
    def is_widened_by_surprises(self) -> bool:
        """Internal: whether a challenge that proves the model too sure doubles its variance."""
        return True

    @property
    def fit_method(self) -> str:
        """The `method` of `uq.fit` that the estimate should rest on."""
        return "auto"

    @property
    def is_challenged(self) -> bool:
        """Whether runs must test the model before a stop. A published rule keeps its own stop."""
        return True

    @property
    def prefers_normal_space(self) -> bool:
        """Internal: whether `estimate` and `candidates` take an `InNormalSpace` as their model."""
        return False

    def first_design_size(self, dim: int) -> int:
        """How many space-filling runs to make before learning starts."""
        return max(2 * dim + 2, 8)

    def first_design(self, inputs: Inputs, size: int, seed: int) -> Points:
        """The `size` space-filling points to run first, one per row."""
        return np.asarray(inputs.design(size, seed))

    @abc.abstractmethod
    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> Any:
        """Check the inputs, and do what a study needs once. The result is the `context`."""

    def modelled(
        self, x: Points, y: Float[np.ndarray, "n k"], context: Any
    ) -> Float[np.ndarray, "n k"]:
        """What to fit the model to. Raises ValueError for outputs that the goal cannot use."""
        return y

    @abc.abstractmethod
    def estimate(self, model: Any, context: Any) -> Answer:
        """The answer so far: a dataclass, whose fields become the result's attributes."""

    def estimate_with_crashes(self, model: Any, context: Any, chance: CrashChance) -> Answer:
        """The answer when runs have crashed. `chance(x)` is the probability of a crash at x."""
        return self.estimate(model, context)

    @abc.abstractmethod
    def candidates(self, model: Any, context: Any, rng: np.random.Generator) -> Candidates:
        """Where a run could go. `model` is one posterior that allows for the runs under way."""

    def shortfall(self, answer: Answer) -> float:
        """The error over the tolerance. While it is far above 1, a study estimates less often."""
        return 1.0

    @abc.abstractmethod
    def stop(self, history: Sequence[Step[Answer]]) -> str | None:
        """Why the answer is good enough, or None if it is not."""

    def challenger(self, inputs: Inputs, context: Any, seed: int) -> Challenger:
        """Internal: what places and judges the runs that test the model."""
        return Challenger(inputs, seed)

    def with_unseen(self, answer: Answer, probability: float) -> Answer:
        """Internal: the answer of a study that was surprised, and has not converged since.

        `probability` is what its challenger has not ruled out.
        """
        return answer

    def concluded(
        self, answer: Answer, model: Any, context: Any, chance: CrashChance | None, is_over: bool
    ) -> Conclusion[Answer]:
        """Internal: the answer as a result holds it, with what is too costly for every step.

        `is_over` says that the study has converged or spent its budget.
        """
        return Conclusion(answer)

    def has_settled(self, history: Sequence[Step[Answer]]) -> bool:
        """The usual stop: a `shortfall` of at most 1 in the last two of three or more estimates."""
        return len(history) > 2 and all(self.shortfall(step.answer) <= 1 for step in history[-2:])
