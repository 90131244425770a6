"""`Problem`, the type of every benchmark, and two helpers for writing their simulators."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxuq.checks import host_error, is_concrete
from jaxuq.inputs.joint import Inputs

Points = Float[np.ndarray, "*n d"]
Values = Float[np.ndarray, "*n"]


@dataclass(frozen=True)
class Problem:
    """A simulator, its inputs, and reference values computed from the simulator itself.

    `function` takes one point, or an array with a point in each row.

    Attributes:
        reference: the true values, under the names that the goal's answer gives them.
        cheap: a model of lower fidelity, if the problem has one.
        positions: where its values lie, if the simulator returns a curve.
        settings: arguments that the problem's goal needs.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> problem = uq.problems.Problem("sum", lambda x: np.sum(x, -1), inputs, {"mean": 1.5})
        >>> print(problem.function([1.0, 0.5]))
        1.5
    """

    name: str
    function: Callable[[Points], Values]
    inputs: Inputs
    reference: Mapping[str, Any]
    cheap: Callable[[Points], Values] | None = None
    positions: Float[np.ndarray, " k"] | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)


def columns(x: Points) -> Float[np.ndarray, "d *n"]:
    """Put the inputs on the first axis, so that `a, b = columns(x)` serves one point or many."""
    return np.moveaxis(as_numpy(x), -1, 0)


def row_by_row(function: Callable[[Float[np.ndarray, " d"]], Any], x: Points) -> Values:
    """Apply a function of one point to one point or to many."""
    return np.apply_along_axis(function, -1, as_numpy(x))


def as_numpy(x: Points) -> Points:
    """Points as a NumPy array. Traced ones are refused."""
    if not is_concrete(x):
        raise host_error("A problem's simulator", "a model of it")
    return np.asarray(x, dtype=float)
