"""A model's moments as a function of the design, with everything else integrated beforehand."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.checks import Numbers, array_module
from jaxuq.goals.descent import box_points
from jaxuq.inputs.columns import from_scores
from jaxuq.inputs.designs import DesignVariable
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.marginals import Rule
from jaxuq.inputs.roles import Interval
from jaxuq.integrals.factors import Factor, Product, Slice, map_products
from jaxuq.integrals.lines import along_lines
from jaxuq.integrals.measure import Measure
from jaxuq.integrals.moments import LEAST_VARIANCE, gram_of, settle
from jaxuq.surrogate.mapping import map_first_axis
from jaxuq.surrogate.model import Model
from jaxuq.surrogate.output import Output
from jaxuq.surrogate.stack import Stack

# The trapezoidal rule in a tolerance's normal score resolves length scales down to a third of it.
_SCORES = np.linspace(-5, 5, 49)
_ROOTS = np.sqrt(np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum())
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
        self.mean, self.variance, self.std = mean, variance, jnp.sqrt(variance)
        self.design, self._failure = design, failure

    @cached_property
    def failure_probability(self) -> Float[Array, "*k"]:
        return self._failure()


class DesignSpace(eqx.Module):
    """A design is the variables' nominal values. A scenario is the values of the intervals."""

    inputs: Inputs
    low: Float[Numbers, " v"]
    high: Float[Numbers, " v"]
    deviations: Float[Numbers, "v nodes"]
    scenarios: Float[Numbers, "a intervals"]

    @classmethod
    def of(cls, inputs: Inputs, rng: np.random.Generator) -> "DesignSpace":
        variables = [inputs.roles[column] for column in inputs.columns(DesignVariable)]
        if not variables:
            raise ValueError("No input is a uq.design_variable, so there is nothing to choose.")
        low, high = np.array([[v.low, v.high] for v in variables]).T
        ends = np.reshape([inputs.roles[c].cut(0) for c in inputs.columns(Interval)], (-1, 2))
        unit = (
            np.unique(box_points(_SCENARIOS, len(ends), rng), axis=0)
            if len(ends)
            else np.empty((1, 0))
        )
        deviations = np.array([variable.deviations(_SCORES) for variable in variables])
        return cls(inputs, low, high, deviations, ends[:, 0] + unit * np.diff(ends)[:, 0])

    @property
    def columns(self) -> list[int]:
        return self.inputs.columns(DesignVariable)

    @property
    def toleranced(self) -> list[int]:
        return [c for c in self.columns if self.inputs.roles[c].deviation is not None]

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

    def nominal(self, design: Float[Numbers, " v"], scenario: Float[Numbers, " h"]) -> Any:
        """A point of the inputs, with zeros for the random ones."""
        units = np.eye(len(self.inputs))
        return design @ units[self.columns] + scenario @ units[self.inputs.columns(Interval)]

    def scatter(self, u: Float[Numbers, "m uncertain"]) -> Float[Numbers, "m d"]:
        """The random inputs and the deviations, from standard normal variables."""
        scores, xp = u @ np.eye(len(self.inputs))[self.uncertain], array_module(u, self.inputs)
        x = list(xp.asarray(self.inputs.from_normal(scores)).T)
        for c, role in enumerate(self.inputs.roles):
            if c in self.toleranced:
                x[c] = from_scores([role.deviation], scores[:, c, None])[:, 0]
            elif role is not None:
                x[c] = 0 * scores[:, c]
        return xp.stack(x, axis=1)

    def made(self, nominal: Float[Numbers, " d"], scatter: Float[Numbers, "m d"]) -> Any:
        relative = np.array([getattr(role, "relative", False) for role in self.inputs.roles])
        return nominal[None] + scatter * (relative * abs(nominal) + ~relative)[None]

    def measure(self, model: Model, nominal: Float[np.ndarray, " d"]) -> Measure:
        """With each tolerance as the law that it gives at this design."""
        names, roles = self.inputs.names, self.inputs.roles
        laws = {names[c]: roles[c].law(nominal[c]) for c in self.toleranced}
        return Measure.read(
            model, self.inputs.replace(laws), {names[c]: nominal[c] for c in self.held}
        )


class Landscape(eqx.Module):
    """A model over a design space. `products` has each member's integrals of the random inputs.

    `offset` is added to the means, and `factor` multiplies the variances.
    """

    space: DesignSpace
    model: Model
    products: Product
    offset: Float[Numbers, "a *k"]
    factor: Float[Numbers, "a *k"]

    @classmethod
    def of(cls, space: DesignSpace, model: Model) -> "Landscape":
        held = dict.fromkeys(space.held, np.zeros(()))
        measure = Measure(space.inputs, held, tuple(range(model.dim)), tuple(space.toleranced))
        measure.require_moments(model)
        products = map_products(lambda _, product: settle(product), model, measure)
        ones = model.stack.for_user(np.ones((model.output_count, len(space.scenarios))))
        return jax.device_put(cls(space, model, products, 0 * ones, ones))

    def leading(self) -> "Landscape":
        """Of each output's leading member alone, which is far cheaper to search."""
        model, products = jax.device_get((self.model, self.products))
        stack = model.stack
        rows = np.arange(len(stack.shares)) * stack.members + stack.shares.argmax(axis=1)
        outputs, products = jax.tree.map(lambda leaf: leaf[rows], (stack.outputs, products))
        model = replace(model, stack=Stack(outputs, np.ones((len(rows), 1))))
        return jax.device_put(replace(self, model=model, products=products))

    def matching(self, other: "Landscape", design: Float[Numbers, " v"]) -> "Landscape":
        """Shifted so that its moments at `design` are those of `other`."""
        own, wanted = (np.asarray(_moments(each, design)) for each in (self, other))
        offset = self.offset + wanted[:, 0] - own[:, 0]
        return replace(self, offset=offset, factor=self.factor * wanted[:, 1] / own[:, 1])

    def moments(self, design: Float[Array, " v"]) -> Float[Array, "a 2 *k"]:
        """The mean and the variance of the model's own mean, in each scenario."""
        space, stack = self.space, self.model.stack
        at = jax.vmap(lambda scenario: space.nominal(design, scenario))(space.scenarios)
        nodes = [
            space.inputs.roles[c].made(design[i], space.deviations[i])
            for i, c in enumerate(space.columns)
            if c in space.toleranced
        ]

        def of_member(output: Output, product: Product) -> Float[Array, "a 2"]:
            def factor(column: Array, x: Float[Array, " nodes"]) -> Factor:
                return Factor(Slice.of(output, column[None]), Rule(x[:, None], jnp.asarray(_ROOTS)))

            if nodes:
                moving = jax.vmap(factor)(jnp.array(space.toleranced), jnp.stack(nodes))
                product = replace(product, stacks=(moving,))
            gram = gram_of(product)
            rows = output.posterior.part_weights[None] * product.held_at(
                at[:, np.array(space.held, int)]
            )
            variance = jnp.maximum(output.y.scale**2 * gram.variances(rows), LEAST_VARIANCE)
            return jnp.column_stack([output.y.restore(rows @ gram.feature_means()), variance])

        each = map_first_axis(of_member, stack.outputs, self.products)
        mean, variance = jnp.moveaxis(stack.for_user(stack.average(each)), 1, 0)
        return jnp.stack([mean + self.offset, variance * self.factor], axis=1)

    def failure_probability(
        self, design: Float[Array, " v"], scenario: Float[Array, " h"]
    ) -> Array:
        space = self.space
        if not space.uncertain:
            raise ValueError("Nothing is random, so there is no failure probability.")
        nominal = space.nominal(design, scenario)
        return along_lines(
            self.model, lambda u: space.made(nominal, space.scatter(u)), len(space.uncertain)
        )


_moments = jax.jit(Landscape.moments)
