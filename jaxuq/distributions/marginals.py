"""One input's CDF, quantiles and quadrature rule, for any scalar distribution.

`Marginal.of` takes a NumPyro distribution apart into a weighted sum of `Substitution`s, one for
each component of a mixture. The integrator asks it for a `QuadratureRule`, and `columns.py` for
normal scores. All of it can be traced, and differentiated in the distribution's parameters.

The rule is composite Gauss–Legendre. A single Gauss rule, as in [Wan] Section 3.2.2, would miss
short length scales, and does not exist for heavy tails.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from jaxuq.distributions import substitutions
from jaxuq.distributions.atoms import Discrete, atom_at, atom_score
from jaxuq.distributions.classes import Folded, Measured, Triangular
from jaxuq.distributions.coordinates import Support, Values, locate
from jaxuq.distributions.tabulated import Tabulated
from jaxuq.numerics.panels import panel_rule
from jaxuq.numerics.pytrees import Node

# Panels that follow the density itself; the kernel adds its own. More cost time in every integral.
_DENSITY_PANELS = 18
# Enough halvings to use up float64's 53 bits.
_BISECTIONS = 60
# Stands for a probability of zero.
_NO_WEIGHT = 1e-100


class QuadratureRule(Node):
    """Quadrature nodes, and the square roots of weights that sum to one."""

    nodes: Float[Array, "nodes ..."]
    root_weights: Float[Array, " nodes"]


class Marginal(Node):
    """One input's distribution as a weighted sum of parts. Only a mixture has more than one."""

    weights: Float[Array, " parts"]
    parts: tuple[substitutions.Substitution, ...]

    @classmethod
    def of(cls, distribution: dist.Distribution) -> "Marginal":
        if isinstance(distribution, Discrete):
            return _Atoms(distribution.probabilities, (), distribution.values)
        weights, parts = zip(*_parts(distribution), strict=True)
        return cls(jnp.stack([jnp.asarray(weight, dtype=float) for weight in weights]), parts)

    def to_score(self, x: Values) -> Values:
        """The normal score Φ⁻¹(F(x))."""
        if len(self.parts) == 1:
            return self.parts[0].to_score(x)
        scores = jnp.stack([part.to_score(x) for part in self.parts], axis=-1)
        below = ndtr(scores) @ self.weights
        above = ndtr(-scores) @ self.weights
        return substitutions.tail_to_score(jnp.where(below < above, below, above), below < above)

    def from_score(self, score: Values) -> Values:
        """The quantile F⁻¹(Φ(score))."""
        if len(self.parts) == 1:
            return self.parts[0].from_score(score)
        x = _bisect(*jax.lax.stop_gradient((self, score)))

        def polish(_: int, x: Values) -> Values:
            reached, slope = jax.jvp(self.to_score, (x,), (jnp.ones_like(x),))
            step = (score - reached) / jnp.where(slope > 0, slope, jnp.inf)
            return x + step - jax.lax.stop_gradient(step)

        # Two Newton steps of zero length give the root its first and second derivatives.
        return jax.lax.fori_loop(0, 2, polish, x)

    def rule(
        self, cuts: Float[Array, " cuts"], order: int, power: int | Array, refine: int
    ) -> QuadratureRule:
        """A quadrature rule for E f(X), by Gauss panels of `order` nodes that follow the density.

        The panels are also split at the values `cuts` of x, and reach far enough for the moment of
        order `power`. `refine` multiplies the number of those that follow the density.
        """
        rules = [_part_rule(part, cuts, order, power, refine) for part in self.parts]
        roots = [jnp.sqrt(self.weights[k]) * rule.root_weights for k, rule in enumerate(rules)]
        return QuadratureRule(
            jnp.concatenate([rule.nodes for rule in rules]), jnp.concatenate(roots)
        )


class _Atoms(Marginal):
    """A discrete law, whose `weights` are those of its `values`. Its rule is an exact sum."""

    values: Float[Array, " parts"]

    def to_score(self, x: Values) -> Values:
        return atom_score(self.values, self.weights, x)

    def from_score(self, score: Values) -> Values:
        return atom_at(self.values, self.weights, score)

    def rule(
        self, cuts: Float[Array, " cuts"], order: int, power: int | Array, refine: int
    ) -> QuadratureRule:
        # The root has no slope at zero, where an impossible value would spoil every gradient.
        return QuadratureRule(self.values, jnp.sqrt(self.weights + _NO_WEIGHT))


def _bisect(marginal: Marginal, score: Values) -> Values:
    """A mixture's quantiles, by bisection between those of its parts.

    Newton's method would not do, since the density may vanish between the parts.
    """

    def halve(_: int, bracket: tuple[Values, Values]) -> tuple[Values, Values]:
        middle = (bracket[0] + bracket[1]) / 2
        short = marginal.to_score(middle) < score
        return jnp.where(short, middle, bracket[0]), jnp.where(short, bracket[1], middle)

    quantiles = jnp.stack([part.from_score(score) for part in marginal.parts])
    widest = quantiles.min(axis=0), quantiles.max(axis=0)
    return jax.lax.fori_loop(0, _BISECTIONS, halve, widest)[1]


def _part_rule(
    substitution: substitutions.Substitution,
    cuts: Float[Array, " cuts"],
    order: int,
    power: int | Array,
    refine: int,
) -> QuadratureRule:
    """`Marginal.rule` for one part. Its weights are normalised, so the density need not be."""
    low, high, _ = substitution.span(power)
    splits = jax.lax.stop_gradient(jnp.clip(jnp.nan_to_num(substitution.to_v(cuts)), low, high))
    edges = jnp.sort(
        jnp.concatenate([substitution.edges(low, high, refine * _DENSITY_PANELS), splits])
    )
    v, widths = (values.ravel() for values in panel_rule(edges[:-1], edges[1:], order))
    log_widths = jnp.where(widths > 0, jnp.log(jnp.where(widths > 0, widths, 1)), -jnp.inf)
    log_weights = jax.nn.log_softmax(log_widths + substitution.log_density(v))
    # A node without weight may lie where x overflows.
    x = substitution.to_x(jnp.where(jnp.isfinite(log_weights), v, 0))
    return QuadratureRule(x, jnp.exp(log_weights / 2))


def _parts(law: dist.Distribution) -> list[tuple[Any, substitutions.Substitution]]:
    """Unwrap mixtures and transforms, down to a list of weights and their substitutions."""
    if type(law) is dist.LogNormal:
        return [(1.0, substitutions.LogNormalSubstitution(law.base_dist.loc, law.base_dist.scale))]
    if isinstance(law, dist.MixtureGeneral | dist.MixtureSameFamily):
        return [
            (law.mixing_distribution.probs[k] * weight, substitution)
            for k, component in enumerate(components(law))
            for weight, substitution in _parts(component)
        ]
    if isinstance(law, dist.TransformedDistribution) and not isinstance(
        law, dist.FoldedDistribution
    ):
        transform = dist.transforms.ComposeTransform(list(law.transforms))
        return [
            (weight, substitutions.MappedSubstitution(c, transform))
            for weight, c in _parts(law.base_dist)
        ]
    if isinstance(law, dist.ExpandedDistribution | Measured):
        return _parts(law.base_dist)
    return [(1.0, _substitution(law))]


def components(mixture: dist.Distribution) -> list[dist.Distribution]:
    """The scalar components of either of NumPyro's kinds of mixture."""
    if isinstance(mixture, dist.MixtureGeneral):
        return list(mixture.component_distributions)
    batched = mixture.component_distribution
    return [_member(batched, k) for k in range(mixture.mixture_size)]


def _member(batched: dist.Distribution, index: int) -> dist.Distribution:
    """One scalar distribution out of a batch."""

    def pick(node: Any) -> Any:
        if is_inner(node):
            return _member(node, index)
        return node if jnp.ndim(node) == 0 else node[min(index, len(node) - 1)]

    def is_inner(node: Any) -> bool:
        return isinstance(node, dist.Distribution) and node is not batched

    member = jax.tree.map(pick, batched, is_leaf=is_inner)
    member._batch_shape = ()
    return member


def _substitution(law: dist.Distribution) -> substitutions.Substitution:
    """Choose the change of variable for a distribution that is no mixture or transform."""
    if type(law) is dist.Normal:
        return substitutions.NormalSubstitution(law.loc, law.scale)
    if type(law) is dist.Uniform:
        return substitutions.UniformSubstitution(law.low, law.high)
    if isinstance(law, Tabulated):
        return law.substitution
    ends = (getattr(law.support, side, None) for side in ("lower_bound", "upper_bound"))
    support = Support(*(None if end is None else jnp.asarray(end, dtype=float) for end in ends))
    coordinate = locate(support, partial(substitutions.log_density_in_t, law, support))
    return substitutions.SinhSubstitution(coordinate, law, _kinks(law))


def _kinks(law: dist.Distribution) -> Float[Array, " kinks"]:
    """The values of x at which the density is known to have a corner. Panels must end there."""
    if isinstance(law, Triangular):
        return law.mode_at[None]
    if isinstance(law, dist.Laplace | dist.AsymmetricLaplace | dist.AsymmetricLaplaceQuantile):
        return jnp.reshape(law.loc, 1)
    if isinstance(law, dist.FoldedDistribution | Folded):
        return jnp.abs(_kinks(law.base_dist))
    if isinstance(law, dist.TransformedDistribution):
        return dist.transforms.ComposeTransform(list(law.transforms))(_kinks(law.base_dist))
    truncated = (
        dist.LeftTruncatedDistribution
        | dist.RightTruncatedDistribution
        | dist.TwoSidedTruncatedDistribution
    )
    return _kinks(law.base_dist) if isinstance(law, truncated) else jnp.zeros(0)
