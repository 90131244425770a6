"""Co-Kriging: how fidelity levels share the kernel's terms and the trend.

The model is the autoregressive one of [Hybrid] Eqs. 9 and 10. With every level scaled to unit prior
variance, r its ρ in those units, and δₗ an independent process with its own length scales,

    gₗ = r gₗ₋₁ + √(1 − r²) δₗ + trendₗ.

So the kernel is a sum with one term per level, and one joint posterior serves any designs, nested
or not. A `Posterior` asks its `levels` for every correlation, and `OneLevel` is the plain case.

The integrator needs features that are products over the inputs, which a sum of kernels is not. So
it works with the *parts*: every term's kernel at every run, and then the trend. `collapse` and
`expand` convert between parts and features.
"""

from functools import reduce
from operator import add

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxuq.checks import array_module
from jaxuq.gp.kernels import Kernel
from jaxuq.gp.slopes import Oblique, Tangents, covariances, stretched
from jaxuq.numerics.pytrees import Node

Level = Int[Array, " _"] | None  # Of each point or term; None stands for the target level.
# Each level adds a kernel matrix to every evaluation, and its own length scales to the search.
MAX_LEVELS = 8
# A fixed count, so that `balance` can be differentiated. Its problem is convex and tiny.
_NEWTON_STEPS = 20


class OneLevel(Node):
    """Plain Kriging, where the parts are the features. It defines the interface of `Levels`."""

    @property
    def count(self) -> int:
        return 1

    def length_ratios(self, dim: int) -> Float[Array, "levels d"]:
        """For each kernel term, the factors on the metric's coordinates: more is rougher."""
        return jnp.ones((1, dim))

    def loadings(self, level: Level = None) -> Float[Array, "*n levels"]:
        """How much of each kernel term a level holds. The squares sum to one."""
        return jnp.ones(1)

    def gains(self, of_term: Level, level: Level = None) -> Float[Array, "*n p"] | float:
        """How much of each trend term a level holds."""
        return 1.0

    def matrix(
        self,
        kernel: Kernel,
        a: Float[Array, "m d"],
        b: Float[Array, "q d"],
        of_a: Level = None,
        of_b: Level = None,
        along: tuple[Tangents | Oblique, Tangents | Oblique] = (None, None),
    ) -> Float[Array, "m q"]:
        """The prior correlation between the points `a` and `b`, in the kernel's coordinates.

        `of_a` and `of_b` are their fidelity levels. `along` marks the rows that are slopes, as
        `slopes.py` describes.
        """
        return covariances(kernel, a, b, *along)

    def expand(self, rows: Float[Array, "m n+p"], of_run: Level, of_term: Level) -> Array:
        """Turn coefficients of the features into coefficients of the parts."""
        return rows

    def collapse(self, parts: Float[Array, "m parts"], of_run: Level, of_term: Level) -> Array:
        """Turn values of the parts into values of the features."""
        return parts


class Levels(OneLevel):
    """Co-Kriging. Predictions and integrals are those of the `target` level.

    Attributes:
        correlation, innovation: r and √(1 − r²), for each level but the first.
        length_ratio: as `length_ratios` gives it, for the inputs and then for any directions.
        weight: what each level's outputs are multiplied by; None if it is to be estimated.
    """

    correlation: Float[Array, " levels-1"]
    innovation: Float[Array, " levels-1"]
    length_ratio: Float[Array, "levels coordinates"]
    weight: Float[Array, " levels"] | None
    target: Int[Array, ""]

    @property
    def count(self) -> int:
        return self.length_ratio.shape[-2]

    def length_ratios(self, dim: int) -> Float[Array, "levels d"]:
        return self.length_ratio

    def loadings(self, level: Level = None) -> Float[Array, "*n levels"]:
        table = self._inherited() * jnp.append(1.0, self.innovation)[None]
        return table[self.target if level is None else level]

    def gains(self, of_term: Level, level: Level = None) -> Float[Array, "*n p"]:
        return self._inherited()[:, of_term][self.target if level is None else level]

    def matrix(
        self,
        kernel: Kernel,
        a: Float[Array, "m d"],
        b: Float[Array, "q d"],
        of_a: Level = None,
        of_b: Level = None,
        along: tuple[Tangents | Oblique, Tangents | Oblique] = (None, None),
    ) -> Float[Array, "m q"]:
        """The sum over the terms of each one's kernel, times the two levels' loadings on it."""

        def term(ratio: Float[Array, " d"]) -> Float[Array, "m q"]:
            tangents = (stretched(side, ratio) for side in along)
            return covariances(kernel, a * ratio[None], b * ratio[None], *tangents)

        left, right = jnp.atleast_2d(self.loadings(of_a), self.loadings(of_b))
        terms = (
            jnp.outer(left[:, j], right[:, j]) * term(row)
            for j, row in enumerate(self.length_ratio)
        )
        return reduce(add, terms)

    def expand(self, rows: Float[Array, "m n+p"], of_run: Level, of_term: Level) -> Array:
        weights = self._term_weights(of_run)
        kernel, trend = jnp.split(rows, [weights.shape[1]], axis=1)
        return jnp.hstack([*(kernel * row[None] for row in weights), trend * self.gains(of_term)])

    def collapse(self, parts: Float[Array, "m parts"], of_run: Level, of_term: Level) -> Array:
        weights = self._term_weights(of_run)
        kernel, trend = jnp.split(parts, [weights.size], axis=1)
        summed = jnp.sum(kernel.reshape(-1, *weights.shape) * weights[None], axis=1)
        return jnp.hstack([summed, trend * self.gains(of_term)])

    def _term_weights(self, of_run: Level) -> Float[Array, "levels n"]:
        """Entry (j, i) is the weight of kernel term j in Cov(the target level, run i)."""
        return self.loadings()[:, None] * self.loadings(of_run).T

    def _inherited(self) -> Float[Array, "levels levels"]:
        """Entry (l, j) is the product of the r from level j up to level l."""
        units = np.eye(self.count)
        rows = [units[0]]
        for r, unit in zip(self.correlation, units[1:], strict=True):
            rows.append(r * rows[-1] + unit)
        return array_module(self).stack(rows)


def floored(residuals: Float[Array, "n levels"]) -> Float[Array, "rows levels"]:
    """Append a trace of misfit for each level, without which a constant one has no best weight."""
    count = residuals.shape[1]
    return residuals if count == 1 else jnp.vstack([residuals, 1e-12 * jnp.eye(count)])


def balance(
    residuals: Float[Array, "rows levels"], freedom: Float[Array, " levels"]
) -> Float[Array, " levels"]:
    """The likeliest weight of each level's outputs, relative to the last level's.

    It minimises |residuals · w|² / 2 − Σ freedom × log w, which is convex. The likelihood can be
    a million times stiffer in these ratios than in the rest, so they are not left to the search.
    """
    if len(freedom) == 1:
        return jnp.ones(1)
    norms = jnp.linalg.norm(residuals, axis=0)
    products = (residuals.T @ residuals) / jnp.outer(norms, norms)
    products = jnp.where(np.eye(len(freedom), dtype=bool), 1 + 1e-15, products)

    def improve(_: int, w: Float[Array, " levels"]) -> Float[Array, " levels"]:
        w = w * jnp.sqrt(freedom.sum() / (w @ products @ w))
        scaled = products * jnp.outer(w, w)
        step = jnp.linalg.solve(scaled + jnp.diag(freedom), freedom - scaled.sum(axis=1))
        # No weight may lose over 90 % in a step, so all stay positive.
        return w * (1 + step / jnp.maximum(1, -step.min() / 0.9))

    weight = jax.lax.fori_loop(0, _NEWTON_STEPS, improve, jnp.ones(len(freedom))) / norms
    return weight / weight[-1]
