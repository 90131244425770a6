"""The designs to choose from, the scenarios to withstand, and what is made of each."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.checks import Numbers, array_module
from jaxuq.distributions.columns import from_scores
from jaxuq.inputs.designs import DesignVariable
from jaxuq.inputs.joint import Inputs, require_kinds
from jaxuq.inputs.ranges import Interval
from jaxuq.integrals.measure import Measure
from jaxuq.model.model import Model
from jaxuq.numerics.plans import box_points

# Points of the intervals' box, corners among them, over which the worst case is taken. Every
# evaluation of a design costs in proportion.
_SCENARIOS = 64


class DesignMoments:
    """What an objective or a constraint is given: scalars, or arrays of k for several outputs.

    Attributes:
        mean, variance, std: of the outputs, over the random inputs and the tolerances.
        failure_probability: of each output being at or below zero. It is worked out only if used.
        design: the nominal value of each design variable, by name.
    """

    def __init__(
        self, mean: Array, variance: Array, design: dict[str, Array], failure: Callable[[], Array]
    ) -> None:
        self.mean = mean
        self.variance = variance
        self.std = jnp.sqrt(variance)
        self.design = design
        self._failure = failure

    @cached_property
    def failure_probability(self) -> Float[Array, "*k"]:
        return self._failure()


class DesignSpace(eqx.Module):
    """A design is the variables' nominal values. A scenario is the values of the intervals."""

    inputs: Inputs
    low: Float[Numbers, " v"]
    high: Float[Numbers, " v"]
    scenarios: Float[Numbers, "a intervals"]

    @classmethod
    def of(cls, inputs: Inputs, rng: np.random.Generator) -> "DesignSpace":
        require_kinds(inputs, "goals.RobustDesign", DesignVariable, Interval)
        variables = [inputs.specs[column] for column in inputs.columns(DesignVariable)]
        if not variables:
            raise ValueError("No input is a uq.design_variable, so there is nothing to choose.")
        low, high = np.array([[v.low, v.high] for v in variables]).T
        ends = np.reshape([inputs.specs[c].cut(0) for c in inputs.columns(Interval)], (-1, 2))
        unit = (
            np.unique(box_points(_SCENARIOS, len(ends), rng), axis=0)
            if len(ends)
            else np.empty((1, 0))
        )
        return cls(inputs, low, high, ends[:, 0] + unit * np.diff(ends)[:, 0])

    @property
    def columns(self) -> list[int]:
        return self.inputs.columns(DesignVariable)

    @property
    def toleranced(self) -> list[int]:
        return [c for c in self.columns if self.inputs.specs[c].deviation is not None]

    @property
    def held(self) -> list[int]:
        return [
            c for c in self.inputs.columns(DesignVariable, Interval) if c not in self.toleranced
        ]

    @property
    def uncertain(self) -> list[int]:
        return self.inputs.columns() + self.toleranced

    def named(self, design: Float[Numbers, " v"]) -> dict[str, Any]:
        return {self.inputs.names[c]: design[i] for i, c in enumerate(self.columns)}

    def nominal(self, design: Float[Numbers, "*a v"], scenarios: Float[Numbers, "a h"]) -> Any:
        """A point of the inputs for each scenario, with zeros for the random ones."""
        units = np.eye(len(self.inputs))
        chosen = design.reshape(-1, len(self.columns)) @ units[self.columns]
        return chosen + scenarios @ units[self.inputs.columns(Interval)]

    def scatter(self, u: Float[Numbers, "m uncertain"]) -> Float[Numbers, "m d"]:
        """The random inputs and the deviations, from standard normal variables."""
        scores = u @ np.eye(len(self.inputs))[self.uncertain]
        xp = array_module(u, self.inputs)
        x = list(xp.asarray(self.inputs.from_normal(scores)).T)
        for c, spec in enumerate(self.inputs.specs):
            if c in self.toleranced:
                x[c] = from_scores([spec.deviation], scores[:, c, None])[:, 0]
            elif spec is not None:
                x[c] = 0 * scores[:, c]
        return xp.stack(x, axis=1)

    def made(self, nominal: Float[Numbers, " d"], scatter: Float[Numbers, "m d"]) -> Any:
        """The inputs as manufactured: the nominal point plus each row of `scatter`."""
        relative = np.array([getattr(spec, "relative", False) for spec in self.inputs.specs])
        return nominal[None] + scatter * (relative * abs(nominal) + ~relative)[None]

    def measure(self, model: Model, nominal: Float[np.ndarray, " d"]) -> Measure:
        """With each toleranced variable replaced by its distribution at this design."""
        names = self.inputs.names
        specs = self.inputs.specs
        laws = {names[c]: specs[c].law(nominal[c]) for c in self.toleranced}
        held = {names[c]: nominal[c] for c in self.held}
        measure = Measure.read(model, self.inputs.replace(laws), held)
        measure.require_moments(model)
        return measure
