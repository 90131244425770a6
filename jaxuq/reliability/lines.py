"""Line sampling of one output (Koutsourelakis, Pradlwarter and Schuëller 2004), in pure JAX.

Parallel lines run through standard normal space along the output's overall slope. Between its nodes
a line is taken to be straight, so the probability past a level is exact along it, however small,
and is smooth in the level and in the model. Discrete inputs are summed: each of their strata has
its own lines. All shapes are fixed, so that everything here can be traced.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxuq.checks import Numbers, array_module
from jaxuq.distributions.strata import Strata, strata_of_lines
from jaxuq.integrals.measure import Measure
from jaxuq.model import mixture as mixtures
from jaxuq.model.model import Model
from jaxuq.numerics.mapping import map_first_axis

Nodes = Float[Numbers, "lines nodes"]
# A line ends this far from its middle, where the tail is Φ(−7.5) ≈ 3e-14.
REACH = 7.5
# Where the lines are aimed at a distance, each step takes the slope where the last one pointed.
_AIMING_STEPS = 3
# A symmetric output has no overall slope, and round-off must not choose its lines. So each input
# adds a slope of this fraction of the output's scale, which then sends them along the diagonal.
_TILT = 1e-9
# Enough halvings to use up float64's 53 bits.
_BISECTIONS = 60


class Lines(NamedTuple):
    """An output's distribution, as its `values` at the distances `t` along lines.

    `weights` are the probabilities of the strata. Every method is differentiable in the values.
    """

    values: Float[Numbers, "strata lines nodes"]
    weights: Float[Numbers, " strata"]
    t: Nodes

    def probability_below(self, level: ArrayLike) -> Float[Array, ""]:
        """P(y ≤ level)."""
        return self._probability(self.values <= level, level)

    def probability_above(self, level: ArrayLike) -> Float[Array, ""]:
        """P(y > level), which keeps its digits where 1 − P(y ≤ level) would not."""
        return self._probability(self.values > level, level)

    def expectation(self, function: Callable[[Array], Array]) -> Float[Array, ""]:
        """E[function(y)], for an elementwise and continuous function, by the trapezoidal rule."""
        xp = array_module(self.t)
        step = self.t[0, 1] - self.t[0, 0]
        masses = step * xp.exp(-(self.t**2) / 2) / np.sqrt(2 * np.pi)
        terms = function(jnp.asarray(self.values)) * masses[None]
        return self.weights @ terms.sum(axis=2).mean(axis=1)

    def exceeded_with(self, probability: ArrayLike) -> Float[Array, ""]:
        """The level that y exceeds with this probability, with its implicit derivatives."""
        still = jax.lax.stop_gradient(self.values)

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            is_low = self._replace(values=still).probability_above(middle) > probability
            return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

        def polish(_: int, level: Array) -> Array:
            reached, slope = jax.jvp(self.probability_above, (level,), (jnp.ones(()),))
            step = (probability - reached) / jnp.where(slope < 0, slope, -1) * (slope < 0)
            return level + (step - jax.lax.stop_gradient(step))

        low, high = jax.lax.fori_loop(0, _BISECTIONS, halve, (still.min(), still.max()))
        # Two Newton steps of zero length give the root its first and second derivatives.
        root = jax.lax.fori_loop(0, 2, polish, high)
        # A value with a probability of its own is no root. The level then moves as that value does.
        is_at = (low <= still) & (still <= high)
        is_flat = is_at & jnp.roll(is_at, 1, axis=2)
        own = self.expectation(lambda _: is_flat)
        shift = self.expectation(lambda y: is_flat * (y - still)) / jnp.where(own > 0, own, 1)
        return jnp.where(own > 0, high + shift, root)

    def _probability(
        self, is_inside: Bool[Numbers, "strata lines nodes"], level: ArrayLike
    ) -> Float[Array, ""]:
        """Each crossing adds or removes the tail beyond it, seen from the middle of its line."""
        inside = jnp.asarray(is_inside, float)
        change = jnp.diff(inside, axis=2)
        rise = jnp.where(change != 0, jnp.diff(self.values, axis=2), 1)
        share = jnp.where(change != 0, (level - self.values[..., :-1]) / rise, 0)
        roots = self.t[None, :, :-1] + (self.t[0, 1] - self.t[0, 0]) * share
        middle = self.t.shape[1] // 2
        outwards = np.where(np.arange(self.t.shape[1] - 1) < middle, -1, 1)[None, None]
        masses = inside[..., middle] + jnp.sum(outwards * change * ndtr(-outwards * roots), axis=2)
        return self.weights @ masses.mean(axis=1)


class LinePlan(NamedTuple):
    """A line runs through each of the standard normal points `u`, with nodes at distances `t`."""

    u: Float[np.ndarray, "lines sampled"]
    t: Float[np.ndarray, "lines nodes"]

    @classmethod
    def of(cls, u: Float[np.ndarray, "lines sampled"], nodes: int, staggered: bool) -> "LinePlan":
        """On lines that are `staggered`, the errors of interpolation average out."""
        along = np.linspace(-REACH, REACH, nodes)
        offsets = staggered * (np.arange(len(u)) / len(u) - 0.5)
        return cls(u, along[None] + (along[1] - along[0]) * offsets[:, None])

    def direction(self, values: Float[Numbers, "*s lines"]) -> Float[Numbers, "*s sampled"]:
        """That of the least-squares slope of the output's `values` at the points."""
        xp = array_module(values)
        slope = (values - values.mean(axis=-1, keepdims=True)) @ np.linalg.pinv(self.u).T
        # Where the output is flat, the slope is round-off, whose derivative must not be magnified.
        round_off = np.finfo(float).eps * xp.abs(values).max(axis=-1, keepdims=True) + 1e-150
        slope = slope / (xp.abs(slope).max(axis=-1, keepdims=True, initial=0) + round_off) + 1e-9
        return slope / xp.linalg.norm(slope, axis=-1, keepdims=True)

    def nodes(self, direction: Float[Numbers, "*s sampled"]) -> Float[Numbers, "*s m sampled"]:
        """Those of all the lines, one line after another. The output falls along each."""
        xp = array_module(direction)
        u = xp.broadcast_to(self.u, direction.shape[:-1] + self.u.shape)
        t = xp.broadcast_to(self.t, direction.shape[:-1] + self.t.shape)
        feet = u - (u @ direction[..., None]) * direction[..., None, :]
        nodes = feet[..., None, :] - t[..., None] * direction[..., None, None, :]
        return nodes.reshape(*direction.shape[:-1], self.t.size, self.u.shape[1])


def require_free(measure: Measure, wanted: str) -> None:
    """Lines need an input that is not held, and those that are must be independent."""
    inputs = measure.inputs
    if {measure.order[column] for column in measure.held} & set(sum(inputs.linked, ())):
        raise ValueError("at cannot hold an input that is correlated with others here.")
    if len(measure.held) == len(inputs):
        raise ValueError(f"at holds every input, so there is no {wanted}.")


def line_strata(measure: Measure, lines: int, check: str) -> tuple[Strata, int]:
    """The strata of the inputs that are not held, and each one's share of the lines."""
    names = (measure.inputs.names[index] for index in _free(measure))
    return strata_of_lines({name: measure.inputs[name] for name in names}, lines, check)


def sample_lines(
    model: Model,
    measure: Measure,
    strata: Strata,
    plan: LinePlan,
    side: ArrayLike = 1.0,
    distance: Float[Array, ""] | None = None,
) -> Lines:
    """The median of a model of one output, times `side`, on the lines of a plan.

    They follow its slope about the origin, or about the point so much further up that slope.
    """

    def output_at(scores: Float[Array, " free"], u: Float[Numbers, "m sampled"]) -> Array:
        x = _points(measure, strata.joined(scores[None], u))
        return side * mixtures.means(model.mixture, x)

    def of_stratum(scores: Float[Array, " free"]) -> Nodes:
        g = partial(output_at, scores)
        if not strata.sampled:
            return jnp.broadcast_to(g(np.zeros((1, 0))), plan.t.shape)

        if distance is None:
            tilt = _TILT * model.mixture.outputs.y.scale[0] * plan.u.sum(axis=1)
            direction = plan.direction(g(plan.u) + tilt)
        else:
            direction = jax.lax.fori_loop(
                0,
                _AIMING_STEPS,
                lambda _, last: plan.direction(g(plan.u + distance * last[None])),
                jnp.zeros(len(strata.sampled)),
            )
        return g(plan.nodes(direction)).reshape(plan.t.shape)

    return Lines(map_first_axis(of_stratum, strata.scores), strata.weights, plan.t)


def _free(measure: Measure) -> list[int]:
    return [index for column, index in enumerate(measure.order) if column not in measure.held]


def _points(measure: Measure, u: Float[Array, "m free"]) -> Float[Array, "m d"]:
    """In the model's columns, from independent normal scores of the inputs that are not held."""
    scores = jnp.zeros((len(u), len(measure.order))).at[:, np.array(_free(measure))].set(u)
    x = measure.inputs.from_normal(scores)[:, np.array(measure.order)]
    for column, value in measure.held.items():
        x = x.at[:, column].set(value)
    return x
