"""Maps of the variances behind a field's Sobol indices, from the effects of its scores.

An effect is what a set of inputs explains of a score. It is exact at any point, since a product
kernel's features average factor by factor. The effects' covariances then give each cell's variance
as in `field_moments.py`: exact for each mode, and by a fixed rule between them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxuq.checks import Numbers, array_module, to_host
from jaxuq.gp.output import Output
from jaxuq.integrals.factors import Product, map_products, product_of
from jaxuq.integrals.field_moments import LEADING_SCORES, with_variances
from jaxuq.integrals.fixed_rule import FixedRule
from jaxuq.integrals.integrator import integrator
from jaxuq.integrals.measure import Measure
from jaxuq.integrals.partial_variances import all_but_one, input_rows
from jaxuq.integrals.subsets import Rows
from jaxuq.model.field import FieldModel
from jaxuq.numerics.compiling import with_static
from jaxuq.numerics.plans import REPLICATES

# Each point takes a kernel value for every run, input and mode. The rule gives only correlations.
_POINTS = 2**12
Members = tuple[tuple[int, ...], ...]


class _Layout(NamedTuple):
    """What the effects compile for: each row's factors, the pairs of rows, the inputs' order."""

    members: Members
    pairs: Members
    order: tuple[int, ...]


class EffectCovariances(NamedTuple):
    """For each effect: the rows' first-order ones, their total ones, any pairs', and the whole.

    Attributes:
        sampled: the scores' covariance, by each replicate of the rule.
        exact: the modes' own variances.
    """

    sampled: Float[Numbers, "replicates effects c c"]
    exact: Float[Numbers, "effects r"]

    @classmethod
    def of(cls, model: FieldModel, measure: Measure, rows: Rows) -> "EffectCovariances":
        modes = model.modes
        (first, total, second, whole), _ = integrator(modes, measure).partial_variances(rows)
        xp = array_module(first)
        pairs = [] if second is None else [second[:, rows.pairs[:, 0], rows.pairs[:, 1]]]
        standard = xp.hstack([first, total, *pairs, whole[:, None]])
        exact = (standard * xp.asarray(modes.mixture.scales)[:, None] ** 2).T
        return cls(to_host(_sampled(model, measure, rows)), exact)

    def maps(self, model: FieldModel) -> Float[Numbers, "effects k"]:
        """Each effect's variance at each cell."""
        return to_host(model.quadratic_maps(with_variances(self.sampled.mean(axis=0), self.exact)))

    def replicated_maps(self, model: FieldModel, effect: int) -> Float[np.ndarray, "replicates k"]:
        """One effect's, of the leading scores alone, which is enough to show the rule's error."""
        leading = self.sampled[:, effect, :LEADING_SCORES, :LEADING_SCORES]
        forms = with_variances(leading, self.exact[effect, :LEADING_SCORES])
        return np.asarray(model.quadratic_maps(forms))


def _sampled(model: FieldModel, measure: Measure, rows: Rows) -> Float[Array, "replicates e c c"]:
    modes = model.modes
    rule = FixedRule.of(measure, _POINTS)
    x = rule.x.reshape(REPLICATES, -1, len(measure.order))
    members = tuple(tuple(np.flatnonzero(row).tolist()) for row in rows.members)
    layout = _Layout(members, tuple(map(tuple, rows.pairs.tolist())), measure.order)

    def of_mode(mode: Output, product: Product) -> Array:
        weights = mode.y.scale * mode.posterior.weights[:, None]
        return _effects(mode, product, weights, x, layout)[..., 0]

    of_modes = modes.mixture.average(map_products(of_mode, modes, measure))
    product = product_of(model.guide, measure, modes.warped, modes.panels)
    shares = REPLICATES * rule.weights.reshape(REPLICATES, -1)
    return _covariances(model.guide, product, model.rest_weights, x, layout, of_modes, shares)


@with_static(4)
def _covariances(
    guide: Output,
    product: Product,
    rest_weights: Float[Array, "n+p q"],
    x: Float[Array, "replicates m d"],
    layout: _Layout,
    of_modes: Float[Array, "r replicates effects m"],
    shares: Float[Array, "replicates m"],
) -> Float[Array, "replicates effects c c"]:
    """The rest has as many scores as runs, so only one replicate's effects are held at a time."""

    def of_replicate(item: tuple[Array, Array, Array]) -> Float[Array, "effects c c"]:
        points, leading, weights = item
        (rest,) = _effects(guide, product, rest_weights, points[None], layout)
        effects = jnp.concatenate([leading, rest], axis=-1)
        return jnp.einsum("emi,emj->eij", effects * weights[None, :, None], effects)

    return jax.lax.map(jax.checkpoint(of_replicate), (x, jnp.moveaxis(of_modes, 0, -1), shares))


@with_static(4)
def _effects(
    output: Output,
    product: Product,
    weights: Float[Array, "n+p c"],
    x: Float[Array, "replicates m d"],
    layout: _Layout,
) -> Float[Array, "replicates effects m c"]:
    """Of each column of `weights`."""
    members, pairs, order = layout
    of_parts = (output.posterior.expand(weights.T) * product.held[None]).T
    factors = input_rows(product.columns, jnp.array(order))
    of_factors = product.map(lambda f: f.rule.root_weights**2 @ f.slice.features(f.rule.nodes))
    means = _by_row(of_factors, factors, members)
    others = all_but_one(means)

    def at(points: Float[Array, "m d"]) -> Float[Array, "effects m c"]:
        values = product.map(lambda f: f.slice.features(points[:, f.slice.columns]))
        values = _by_row(values, factors, members)
        centred = values - means[:, None]
        whole = values.prod(axis=0) - means.prod(axis=0)[None]
        together = [
            centred[i] * centred[j] * jnp.delete(means, np.array([i, j]), axis=0).prod(axis=0)[None]
            for i, j in pairs
        ]
        parts = [centred * others[:, None], centred * all_but_one(values)]
        return jnp.concatenate([*parts, jnp.stack([*together, whole])]) @ of_parts

    return jax.lax.map(jax.checkpoint(at), x)


def _by_row(
    values: Float[Array, "factors ..."], factors: Int[Array, " factors"], members: Sequence[tuple]
) -> Float[Array, "rows ..."]:
    """The product of each row's factors. `factors` puts them in the order of their inputs."""
    if all(len(row) == 1 for row in members):
        return values[factors[np.ravel(members)]]
    return jnp.stack([values[factors[np.array(row)]].prod(axis=0) for row in members])
