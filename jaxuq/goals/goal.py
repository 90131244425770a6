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
Number = float | Float[np.ndarray, " k"]


@dataclass(frozen=True)
class Estimate:
    """A value with its 95 % interval. Floats, or arrays of length k for several outputs."""

    value: Number
    low: Number
    high: Number

    def __post_init__(self) -> None:
        for name in ("value", "low", "high"):
            number = np.asarray(getattr(self, name), dtype=float)
            object.__setattr__(self, name, number if number.ndim else float(number))

    @property
    def error(self) -> Number:
        """The distance from the value to the farther end of the interval."""
        return np.maximum(self.high - self.value, self.value - self.low)

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        triples = zip(*map(np.atleast_1d, (self.value, self.low, self.high)), strict=True)
        return ", ".join(_with_matching_digits(*triple) for triple in triples)


def _with_matching_digits(value: float, low: float, high: float) -> str:
    """Show two digits of the interval's width, and as many of the value as that takes."""
    size, width = max(abs(low), abs(high)), high - low
    known = size > 0 and 0 < width < np.inf
    digits = (
        int(np.clip(np.floor(np.log10(size)) - np.floor(np.log10(width)) + 2, 2, 12))
        if known
        else 6
    )
    return f"{value:.{digits}g} [{low:.{digits}g}, {high:.{digits}g}]"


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
        """Where a run could go. `model` already allows for the runs that are under way."""

    @abc.abstractmethod
    def stop(self, history: Sequence[Step[Answer]]) -> str | None:
        """Why the answer is good enough, or None if it is not."""
