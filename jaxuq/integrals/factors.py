"""A posterior's features as products over the independent pieces of a measure.

Under a product kernel, E φ(X) = Πₖ E φₖ(Xₖ), so every integral is one-dimensional ([Wan]
Section 3.1, Eq. 19). The features are the kernel at each run, and the trend's terms. With several
fidelity levels a feature is a sum of such products, which are called its parts.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxuq.checks import is_concrete
from jaxuq.distributions.marginals import Marginal, QuadratureRule
from jaxuq.distributions.substitutions import NormalSubstitution, UniformSubstitution
from jaxuq.gp.exact import NormalLaw, UniformLaw
from jaxuq.gp.kernels import AnyKernel, Kernel
from jaxuq.gp.metric import Metric
from jaxuq.gp.output import Output, Scaling
from jaxuq.gp.resolution import LEAST_PANELS, kernel_cuts
from jaxuq.gp.slopes import Tangents, covariances, stretched
from jaxuq.gp.trends import Trend
from jaxuq.integrals.hermite import hermite_orders, hermite_rule
from jaxuq.integrals.measure import Measure
from jaxuq.model.model import Model
from jaxuq.model.trimming import lean_groups
from jaxuq.numerics.compiling import with_static
from jaxuq.numerics.mapping import map_chunks, map_compiled, map_first_axis
from jaxuq.numerics.pytrees import Node

Tree = TypeVar("Tree")
# Points integrated at a time, which bounds the memory of their kernel values at the nodes.
_CHUNK = 512
# Gauss–Legendre nodes in each panel, for which `Kernel` sizes its panels.
_PANEL_ORDER = 8
# A study repeats the quadrature at every step, so its kernel trades digits for time.
_SHARED_PANEL_ORDER = 5


class Slice(Node):
    """The factor of each of an output's parts that depends on some of its inputs."""

    columns: Int[Array, " b"]
    kernel: Kernel
    scaling: Scaling
    metric: Metric
    trend: Trend
    runs: Float[Array, "n b"]  # In the kernel's coordinates.
    length_ratio: Float[Array, "levels b"]
    tangents: Tangents = None  # A slope along another input has the factor of a value here.

    @classmethod
    def of(cls, output: Output, columns: Int[Array, " b"]) -> "Slice":
        posterior = output.posterior
        scaling, metric = jax.tree.map(lambda leaf: leaf[columns], (output.x, posterior.metric))
        runs = posterior.metric(posterior.runs.t)[:, columns]
        trend = posterior.trend.select(columns)
        length_ratio = posterior.levels.length_ratios(posterior.runs.t.shape[1])[:, columns]
        along = posterior.runs.derivatives(posterior.metric)
        along = None if along is None else along[:, columns]
        return cls(columns, posterior.kernel, scaling, metric, trend, runs, length_ratio, along)

    def coordinates(self, x: Float[Array, "m b"]) -> Float[Array, "m b"]:
        return self.metric(self.scaling.standardise(x))

    def terms(self, x: Float[Array, "m b"]) -> Float[Array, "m p"]:
        return self.trend(self.scaling.standardise(x))

    def kernels(self, a: Float[Array, "m b"], b: Float[Array, "q b"]) -> list[Float[Array, "m q"]]:
        """Each level's kernel term, between points in the kernel's coordinates."""
        return [
            self.kernel.scaled_matrix(a * row[None], b * row[None]) for row in self.length_ratio
        ]

    def to_runs(self, x: Float[Array, "m b"]) -> list[Float[Array, "m n"]]:
        """Each level's kernel term, between points and the runs' rows."""
        z = self.coordinates(x)
        return [
            covariances(
                self.kernel,
                z * row[None],
                self.runs * row[None],
                None,
                stretched(self.tangents, row),
            )
            for row in self.length_ratio
        ]

    def features(self, x: Float[Array, "m b"]) -> Float[Array, "m parts"]:
        return jnp.hstack([*self.to_runs(x), self.terms(x)])

    def at_runs(self, function: Callable[[Array], Float[Array, "n q"]]) -> Float[Array, "n q"]:
        """A function of the kernel's coordinates at each value's row, and its slope at the rest."""
        if self.tangents is None:
            return function(self.runs)
        values, slopes = jax.jvp(function, (self.runs,), (self.tangents,))
        return jnp.where(self.tangents.any(axis=1, keepdims=True), slopes, values)


class Factor(Node):
    """One independent piece, a random input or a correlated group, with its quadrature rule."""

    slice: Slice
    rule: QuadratureRule

    def kernel_mean(self, z: Float[Array, "m b"]) -> Float[Array, "m levels"]:
        """E k(X, z) at points in the kernel's coordinates."""
        nodes = self.slice.coordinates(self.rule.nodes)
        weights = self.rule.root_weights**2

        def average(z: Float[Array, "m b"]) -> Float[Array, "m levels"]:
            return jnp.column_stack([k @ weights for k in self.slice.kernels(z, nodes)])

        return map_chunks(jax.checkpoint(average), z, _CHUNK)

    def means(self, exact: NormalLaw | UniformLaw | None) -> Float[Array, " parts+levels"]:
        """The parts' means, then each term's E k(X, X′) for two independent copies."""
        part = self.slice
        weights = self.rule.root_weights**2

        def exactly(length_ratio: Float[Array, ""]) -> tuple[Array, Array]:
            law = jax.tree.map(lambda length: length * length_ratio, exact)
            single = part.at_runs(lambda z: law.mean(part.kernel, z[:, 0] * length_ratio)[:, None])
            return single[:, 0], law.double_mean(part.kernel)

        if exact is not None:
            single, double = jax.vmap(exactly)(part.length_ratio[:, 0])
        elif part.tangents is not None:
            single = jnp.stack([weights @ k for k in part.to_runs(self.rule.nodes)])
            double = weights @ self.kernel_mean(part.coordinates(self.rule.nodes))
        else:
            both = self.kernel_mean(jnp.concatenate([part.runs, part.coordinates(self.rule.nodes)]))
            single = both[: len(part.runs)].T
            double = weights @ both[len(part.runs) :]
        return jnp.concatenate([single.ravel(), weights @ part.terms(self.rule.nodes), double])


class Product(Node):
    """One output over a measure. Nothing here depends on the families of the distributions.

    Attributes:
        stacks: the factors, stacked where their shapes agree.
        fixed_gram: the Gram matrix of any further factors, worked out beforehand.
        held_slice, at: the held inputs, and their values.
        random_mean: the mean of each part's factor in the random inputs.
        double_mean: each term's E k(X, X′) for two independent copies of the inputs.
    """

    stacks: tuple[Factor, ...]
    fixed_gram: Any
    held_slice: Slice | None
    at: Float[Array, " h"]
    random_mean: Float[Array, " parts"]
    double_mean: Float[Array, " levels"]

    def held_at(self, values: Float[Array, "a h"]) -> Float[Array, "a parts"]:
        """Each part's factor in the held inputs."""
        if self.held_slice is None:
            return jnp.ones((len(values), len(self.random_mean)))
        return self.held_slice.features(values)

    @property
    def columns(self) -> list[Int[Array, "_ b"]]:
        """For each stack, those of its factors."""
        return [stack.slice.columns for stack in self.stacks]

    @property
    def held(self) -> Float[Array, " parts"]:
        return self.held_at(self.at[None])[0]

    @property
    def mean(self) -> Float[Array, " parts"]:
        return self.held * self.random_mean

    def prior_of_mean(self, output: Output) -> Float[Array, ""]:
        """The prior variance of the output's mean, over σ²."""
        return output.posterior.levels.loadings() ** 2 @ self.double_mean

    def times(self, other: "Product") -> "Product":
        """With the inputs of a product that has only a `fixed_gram`, and holds none."""
        means = self.random_mean * other.random_mean, self.double_mean * other.double_mean
        return Product(self.stacks, other.fixed_gram, self.held_slice, self.at, *means)

    def map(self, function: Callable[[Factor], Tree]) -> Tree:
        """Apply `function` to every factor, and stack the results along a first axis."""
        return concatenate([map_first_axis(function, stack) for stack in self.stacks])

    def fold(self, step: Callable[[Tree, Factor], Tree], total: Tree) -> Tree:
        """Accumulate over the factors, with one in memory at a time."""

        def scan_step(total: Any, factor: Factor) -> tuple[Any, None]:
            return step(total, factor), None

        for stack in self.stacks:
            total, _ = jax.lax.scan(scan_step, total, stack)
        return total


def map_products(
    function: Callable[..., Tree], model: Model, measure: Measure, *arguments: Any
) -> Tree:
    """`function(output, product, *arguments)` for each of the model's posteriors, stacked."""

    def of_output(output: Output) -> Tree:
        return function(output, product_of(output, measure, model.warped, model.panels), *arguments)

    return map_compiled(of_output, model.mixture.outputs)


def map_moving(
    prepare: Callable[[Product], Any], function: Callable[..., Tree], model: Model, measure: Measure
) -> Tree:
    """`function(output, product, fixed)` for each posterior, with `fixed` None if it cannot be had.

    Under a transformation, `product` has only the inputs that are traced. `fixed` is what `prepare`
    makes of the others: once, while tracing, and not in every step of an optimiser.
    """
    if not is_concrete(model) or is_concrete(measure):
        return map_products(function, model, measure, None)
    if not model.is_calibrated:
        return _map_group(prepare, function, model, measure)
    groups, order = lean_groups(model.mixture)
    results = [_map_group(prepare, function, replace(model, mixture=g), measure) for g in groups]
    return jax.tree.map(lambda leaf: leaf[order], concatenate(results))


def _map_group(
    prepare: Callable[[Product], Any], function: Callable[..., Tree], model: Model, measure: Measure
) -> Tree:
    fixed = None
    orders = hermite_orders(model, measure)
    if (parts := measure.split()) is not None:
        with jax.core.eval_context():
            fixed = map_products(lambda _, product: prepare(product), model, parts[0])
        measure = parts[1]

    def of_output(output: Output, fixed_part: Any) -> Tree:
        return function(
            output, product_of(output, measure, model.warped, model.panels, orders), fixed_part
        )

    return map_first_axis(of_output, model.mixture.outputs, fixed)


@with_static(2, 3, 4)
def product_of(
    output: Output,
    measure: Measure,
    warped: tuple[bool, ...],
    panels: int,
    orders: tuple[int, ...] | None = None,
) -> Product:
    """`orders` are those of `hermite_orders`."""
    orders = orders or (0,) * len(warped)
    by_shape: dict[tuple[int, ...], list[Factor]] = {}
    levels = output.posterior.levels.count
    mean = jnp.ones(levels * (output.posterior.size + 1) + len(output.posterior.trend))
    # Warped inputs have no exact integrals, so they cannot share code with those that do.
    labels = (False,) * len(warped) if isinstance(output.posterior.kernel, AnyKernel) else warped
    for columns, stacked in measure.marginals(tuple(zip(labels, orders, strict=True))):
        build = partial(_marginal_factor, output, panels, warped[columns[0]], orders[columns[0]])
        stack, means = jax.vmap(build)(jnp.array(columns)[:, None], stacked)
        by_shape.setdefault(stack.rule.nodes.shape[1:], []).append(stack)
        mean *= means.prod(axis=0)
    for columns, rule in measure.cubatures():
        factor = Factor(Slice.of(output, jnp.array(columns)), rule)
        by_shape.setdefault(rule.nodes.shape, []).append(jax.tree.map(lambda a: a[None], factor))
        mean *= factor.means(None)
    columns = tuple(sorted(measure.held))
    held = Slice.of(output, jnp.array(columns)) if columns else None
    at = jnp.array([measure.held[column] for column in columns], dtype=float)
    stacks = tuple(concatenate(by_shape[shape]) for shape in sorted(by_shape))
    return Product(stacks, None, held, at, mean[:-levels], mean[-levels:])


def concatenate(trees: list[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


def _marginal_factor(
    output: Output,
    panels: int,
    warped: bool,
    order: int,
    column: Int[Array, " 1"],
    marginal: Marginal,
) -> tuple[Factor, Float[Array, " parts+levels"]]:
    part = Slice.of(output, column)
    rule = hermite_rule(marginal, order) if order else _panel_rule(part, marginal, panels)
    factor = Factor(part, QuadratureRule(rule.nodes[:, None], rule.root_weights))
    return factor, factor.means(None if warped else _exact_law(marginal, part))


def _panel_rule(part: Slice, marginal: Marginal, panels: int) -> QuadratureRule:
    """Composite Gauss–Legendre quadrature, in place of the one rule of [Wan] Section 3.2.2."""
    kinked = part.kernel.has_kink
    size = len(part.runs)
    frozen = jax.lax.stop_gradient(part)
    cuts = jnp.concatenate(
        [
            kernel_cuts(frozen.runs[:, 0] * s, part.kernel.reach, panels) / s
            for s in frozen.length_ratio[:, 0]
        ]
    )
    if kinked:  # A Matérn feature is smooth only on either side of its run.
        cuts = jnp.concatenate([cuts, frozen.runs[:, 0]])
    order = _PANEL_ORDER
    refine = min(panels // LEAST_PANELS, 8)
    if kinked and size > 500:  # Between many runs the panels are short, and half the nodes do.
        order = 4
        refine = 8
    if isinstance(part.kernel, AnyKernel):
        order = _SHARED_PANEL_ORDER
    x = frozen.scaling.restore(frozen.metric.inverse(cuts[:, None]))[:, 0]
    return marginal.rule(x, order, 2 * part.trend.powers.max(initial=0), refine)


def _exact_law(marginal: Marginal, part: Slice) -> NormalLaw | UniformLaw | None:
    """The input in the kernel's coordinates, if its integrals are exact, as in [Wan] Eq. 23."""
    centre = part.scaling.centre[0]
    unit = (part.scaling.scale * part.metric.length)[0]
    if len(marginal.parts) != 1:
        return None
    (substitution,) = marginal.parts
    if type(substitution) is NormalSubstitution and part.kernel.normal_mean(unit, unit) is not None:
        return NormalLaw(
            (substitution.loc - centre) / unit, jnp.maximum(substitution.scale / unit, 1e-30)
        )
    if type(substitution) is UniformSubstitution and part.kernel.tail_integrals(unit) is not None:
        return UniformLaw(
            (substitution.low - centre) / unit, (substitution.high - substitution.low) / unit
        )
    return None
