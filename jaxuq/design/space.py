"""The designs to choose from, and the scenarios that each must withstand."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxuq.inputs.box import Box
from jaxuq.inputs.designs import DesignVariable
from jaxuq.inputs.joint import Inputs, require_kinds
from jaxuq.inputs.parametric import ParametricInputs, Point
from jaxuq.inputs.pboxes import PBox
from jaxuq.inputs.processes import Process
from jaxuq.inputs.ranges import Grid, Interval
from jaxuq.numerics.plans import box_points
from jaxuq.scoring.choices import Choices

# The kinds of input that a design may have beside random ones.
DESIGN_KINDS = (DesignVariable, Interval, PBox, Grid, Process)
# Points of the intervals' box, corners among them, from which the search for the worst case starts.
_SCENARIOS = 64
# A run within this fraction of the held inputs' ranges speaks for a nominal point.
_NEAR = 0.05


@dataclass(frozen=True, eq=False)
class DesignSpace(ParametricInputs):
    """A design is the variables' nominal values. A scenario is the values of the ranges.

    Those are the intervals, and the p-boxes' parameters. A design in a scenario is a nominal point.
    """

    low: Float[np.ndarray, " v"]
    high: Float[np.ndarray, " v"]
    scenarios: Float[np.ndarray, "a h"]

    @classmethod
    def of(cls, inputs: Inputs, rng: np.random.Generator) -> "DesignSpace":
        """Check the inputs, and spread scenarios over the box of any intervals."""
        require_kinds(inputs, "goals.RobustDesign", *DESIGN_KINDS)
        variables = [inputs.specs[column] for column in inputs.columns(DesignVariable)]
        if not variables:
            raise ValueError("No input is a uq.design_variable, so there is nothing to choose.")
        low, high = np.array([[v.low, v.high] for v in variables]).T
        ends = np.reshape([each.cut(0) for each in inputs.ranges.values()], (-1, 2))
        unit = (
            np.unique(box_points(_SCENARIOS, len(ends), rng), axis=0)
            if len(ends)
            else np.empty((1, 0))
        )
        return cls(inputs, low, high, ends[:, 0] + unit * np.diff(ends)[:, 0])

    @cached_property
    def box(self) -> Box:
        """Of the designs."""
        laws = tuple(self.inputs.distributions[column] for column in self.columns)
        return Box(tuple(self.named(self.low)), self.low, self.high, laws)

    @cached_property
    def choices(self) -> Choices:
        return Choices(self.box)

    def named(self, design: Any) -> dict[str, Any]:
        return {self.inputs.names[c]: design[i] for i, c in enumerate(self.columns)}

    def nominals(
        self, designs: Float[np.ndarray, "*designs v"], scenarios: Float[np.ndarray, "a h"]
    ) -> Float[np.ndarray, "points d"]:
        """Every design in every scenario, with the scenarios running fastest."""
        designs = np.atleast_2d(designs)
        nominals = np.zeros((len(designs), len(scenarios), self.size))
        nominals[..., self.columns] = designs[:, None]
        nominals[..., self.imprecise] = scenarios
        return nominals.reshape(-1, self.size)


@dataclass(frozen=True)
class Scatter:
    """The uncertain inputs alone about one nominal point, with the maps that `Inputs` has."""

    space: DesignSpace
    nominal: Point
    is_whole: bool = True  # Or else `at_scores` leaves out the inputs that are held.

    def __len__(self) -> int:
        return len(self.space.uncertain)

    @property
    def is_discrete(self) -> Bool[np.ndarray, " uncertain"]:
        return self.space.inputs.is_discrete[self.space.uncertain]

    def at_scores(self, u: Float[np.ndarray, "m uncertain"]) -> Float[np.ndarray, "m d"]:
        x = self.space.made(self.nominal, u)
        return x if self.is_whole else x[:, self.space.uncertain]

    def to_normal(self, x: Float[np.ndarray, "m d"]) -> Float[np.ndarray, "m uncertain"]:
        return self.space.scores(self.nominal, x)

    def holds(self, x: Float[np.ndarray, "m d"]) -> Bool[np.ndarray, " m"]:
        """Which points are near enough, in the held inputs, to speak for this nominal point."""
        held = self.space.held
        gaps = np.abs(x[:, held] - self.nominal[held])
        return np.all(gaps <= _NEAR * self.space.widths(held), axis=1)
