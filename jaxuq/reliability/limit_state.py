"""A user's limit state as a counted function of standard normal variables.

FORM, SORM and the samplers all work in u. `LimitState` maps u to the inputs, calls g in the way
that its `kind` allows, and supplies derivatives by JAX or by finite differences.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.checks import as_floats, require_choice, require_x64
from jaxuq.inputs.joint import Inputs

Vector = Float[np.ndarray, " d"]
Function = Callable[[Any], Any]
# Of forward differences, in standard deviations. A shorter one magnifies the noise in g, and a
# longer one feels its curvature.
STEP = 1e-4
# Second differences divide by the step's square, so theirs is this many times longer.
_CURVATURE_STEPS = 100


class Place(NamedTuple):
    """Where the inputs that are not random variables stand: each is `offset + gain × u`."""

    offset: Vector
    gain: Vector


class LimitState:
    """The limit state g as a function of u, which has one entry per input.

    Attributes:
        calls: the points at which g was evaluated. Derivatives by JAX are not counted.
        place: sets the inputs that are not random, and may be changed between calls.
    """

    def __init__(self, g: Function, inputs: Inputs, kind: str, step: float = STEP) -> None:
        require_x64()
        require_choice(kind, ("black_box", "vectorised", "jax"), "kind")
        if not callable(g):
            raise TypeError(f"g must be a function of one point; got {g!r}.")
        if not 0 < step < 1:
            raise ValueError(f"step is in standard deviations, from 0 to 1; got {step}.")
        if kind == "jax" and step != STEP:
            raise ValueError("step is for finite differences, which kind='jax' does not use.")
        self.calls = 0
        self.place = Place(np.zeros(len(inputs)), np.zeros(len(inputs)))
        self._g = g
        self._inputs = inputs
        self._kind = kind
        self._step = step
        self._is_random = np.isin(np.arange(len(inputs)), inputs.columns())

        def traced(u: Float[Array, " d"], place: Place) -> Float[Array, ""]:
            x = jnp.where(
                self._is_random, inputs.from_normal(u[None])[0], place.offset + place.gain * u
            )
            return jnp.reshape(g(x), ())

        self._mapped = jax.jit(jax.vmap(g))
        self._gradient = jax.jit(jax.grad(traced))
        self._hessian = jax.jit(jax.hessian(traced))

    def points(self, u: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
        """Map rows of u to the inputs' units."""
        others = self.place.offset + self.place.gain * u
        return np.where(self._is_random, self._inputs.at_scores(u), others)

    def values(self, u: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"]:
        """g at each row of `u`."""
        x = self.points(u)
        self.calls += len(x)
        if self._kind == "black_box":
            outputs = [self._g(point) for point in x]
        else:
            outputs = self._mapped(x) if self._kind == "jax" else self._g(x)
        values = as_floats(outputs, "The output of g")
        if values.size != len(x):
            raise ValueError(
                f"g must give one number per point; got shape {values.shape} for {len(x)} points. "
                "For a system, return the least of its margins (series) or the greatest (parallel)."
            )
        return values.ravel()

    def value(self, u: Vector) -> float:
        return float(self.values(u[None])[0])

    def gradient(self, u: Vector, value: float, columns: Sequence[int]) -> Vector:
        """The gradient in u along `columns`, and zero elsewhere. `value` is g at `u`.

        Finite differences step towards u = 1/2, and so stay inside an interval.
        """
        gradient = np.zeros(len(u))
        if self._kind == "jax":
            gradient[columns] = np.asarray(self._gradient(u, self.place))[columns]
        elif columns:
            steps = np.where(u > 0.5, -self._step, self._step)
            gradient[columns] = (self.values(u + np.diag(steps)[columns]) - value) / steps[columns]
        return gradient

    def curvature(
        self, u: Vector, value: float, axes: Float[np.ndarray, "k d"]
    ) -> Float[np.ndarray, "k k"]:
        """The Hessian in the basis `axes`. Without JAX, k axes cost k (k + 1) calls.

        Central differences along each axis and each sum of two give it, since H(a + b, a + b) =
        H(a, a) + 2 H(a, b) + H(b, b).
        """
        if self._kind == "jax" or len(axes) == 0:
            return (
                axes @ np.asarray(self._hessian(u, self.place)) @ axes.T if len(axes) else np.eye(0)
            )
        i, j = np.triu_indices(len(axes))
        length = min(_CURVATURE_STEPS * self._step, 0.5)
        steps = length * np.where((i == j)[:, None], axes[i], axes[i] + axes[j])
        along = np.empty((len(axes), len(axes)))
        along[i, j] = along[j, i] = (
            self.values(u + steps) + self.values(u - steps) - 2 * value
        ) / length**2
        diagonal = along.diagonal()
        return np.where(
            np.eye(len(axes), dtype=bool), along, (along - np.add.outer(diagonal, diagonal)) / 2
        )
