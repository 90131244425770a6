"""What a study on the scoreboard is made of, and the usual ways to judge one."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import outside_problems
import questions
from outside_problems import Case

import jaxuq as uq
from jaxuq import goals

# The references of `uq.problems` are given to about six digits.
REFERENCE_ERROR = 1e-5


class Check(NamedTuple):
    """One quantity of an answer. Errors are relative to `size`, by default that of the truth.

    An interval holds if it comes within `slack` times the size, which is the truth's own error.
    """

    quantity: str
    found: uq.Estimate
    truth: Any
    size: Any = None
    slack: float = 0.0


Judge = Callable[[uq.Result], Iterator[Check]]


class Trial(NamedTuple):
    """The arguments of `uq.run`, and what judges its result."""

    goal: goals.Goal
    simulator: Any
    inputs: uq.Inputs
    budget: int
    judge: Judge
    options: Mapping[str, Any] = {}


class Problem(NamedTuple):
    group: str
    name: str
    make: Callable[[], Trial]
    seeds: Sequence[int] = (0,)


def by_name(truth: Callable[[], Mapping[str, Any]], slack: float) -> Judge:
    """For a truth under the names of the answer's fields."""

    def judge(result: uq.Result) -> Iterator[Check]:
        values = truth()
        for quantity, value in values.items():
            size = np.abs(value)
            if quantity == "mean" and "variance" in values:  # As the goal judges a mean near zero.
                size = np.maximum(size, np.sqrt(values["variance"]) / 4)
            yield Check(quantity, getattr(result, quantity), value, size, slack)

    return judge


def of_rows(function: Callable) -> Callable:
    """A simulator of one point, from a function that needs a point in each row."""
    return lambda x: function(x[None])[0]


def outside(make: Callable[[], Case]) -> Trial:
    case = make()
    judge = by_name(case.truth, case.truth_error)
    return Trial(case.goal, of_rows(case.function), case.inputs, case.budget, judge)


def sampled(function: Callable, inputs: uq.Inputs) -> Judge:
    truth = partial(outside_problems.sampled_moments, function, inputs)
    return by_name(truth, outside_problems.SOBOL_ERROR)


def quantile(function: Callable, inputs: uq.Inputs, level: float, budget: int) -> Trial:
    def truth() -> dict[str, float]:
        values = questions.true_tail(function, inputs, level)
        return dict(zip(("quantile", "tail_mean"), values, strict=True))

    judge = by_name(truth, REFERENCE_ERROR)
    return Trial(goals.Quantile(level), of_rows(function), inputs, budget, judge)
