"""What the loop needs from a goal: an estimate, a learning function and a stopping rule."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from jaxuq.inputs.joint import Inputs
from jaxuq.surrogate.model import Model

Answer = TypeVar("Answer")


class Candidates(NamedTuple):
    """Points that could be run next, and the worth of each: not negative, more is better."""

    x: Float[np.ndarray, "m d"]
    worth: Float[np.ndarray, " m"]


@dataclass(frozen=True)
class Step(Generic[Answer]):
    """The answer after `runs` successful runs, for which the study had made `calls` calls."""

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
    """A question about the simulator. Goals are immutable settings; a study holds the state."""

    @property
    def fit_method(self) -> str:
        """The `method` of `uq.fit` that the estimate should rest on."""
        return "ensemble"

    @abc.abstractmethod
    def first_design_size(self, dim: int) -> int:
        """How many space-filling runs to make before learning starts."""

    @abc.abstractmethod
    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> Any:
        """Work that a study needs once. The other methods get the result as `context`."""

    @abc.abstractmethod
    def estimate(self, model: Model, context: Any) -> Answer:
        """The answer so far: a dataclass, whose fields become the result's attributes."""

    @abc.abstractmethod
    def candidates(self, model: Model, context: Any, rng: np.random.Generator) -> Candidates:
        """Where a run could go. `model` is one posterior that allows for the runs under way."""

    def shortfall(self, answer: Answer) -> float:
        """The error over the error wanted. While it is large, a study estimates less often."""
        return 1.0

    @abc.abstractmethod
    def stop(self, history: Sequence[Step[Answer]]) -> str | None:
        """Why the answer is good enough, or None if it is not."""
