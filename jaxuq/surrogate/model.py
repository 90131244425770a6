"""The fitted surrogate as users see it: their units, and one posterior per output."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxuq.checks import (
    as_count,
    as_floats,
    as_key,
    as_points,
    is_concrete,
    require_finite,
    require_x64,
)
from jaxuq.inputs.joint import Inputs, require_inputs
from jaxuq.surrogate.kernels import KERNELS
from jaxuq.surrogate.padding import MAX_RUNS, padded_size, resize
from jaxuq.surrogate.posterior import Posterior, extend

Tree = TypeVar("Tree")
MAX_JOINT_POINTS = 10_000
_CHUNK = 4096


class Prediction(eqx.Module):
    """Posterior mean and variance, shaped `(m,)`, or `(m, k)` for several outputs."""

    mean: Float[Array, "m *k"]
    variance: Float[Array, "m *k"]

    @property
    def std(self) -> Float[Array, "m *k"]:
        return jnp.sqrt(self.variance)


class Scaling(eqx.Module):
    """user's value = centre + scale × standardised value."""

    centre: Float[Array, "..."]
    scale: Float[Array, "..."]

    def standardise(self, values: Float[Array, "m ..."]) -> Float[Array, "m ..."]:
        return (values - self.centre[None]) / self.scale[None]

    def restore(self, values: Float[Array, "m ..."]) -> Float[Array, "m ..."]:
        return self.centre[None] + self.scale[None] * values


class Output(eqx.Module):
    """One output's posterior, with the scalings to and from the user's units."""

    posterior: Posterior
    x: Scaling
    y: Scaling

    def prediction(self, mean: Float[Array, " m"], variance: Float[Array, " m"]) -> Prediction:
        return Prediction(self.y.restore(mean), self.y.scale**2 * variance)

    def predict(self, x: Float[Array, "m d"]) -> Prediction:
        return self.prediction(*self.posterior.predict(self.x.standardise(x)))

    def covariance(self, a: Float[Array, "m d"], b: Float[Array, "q d"]) -> Float[Array, "m q"]:
        standard = self.posterior.covariance(self.x.standardise(a), self.x.standardise(b))
        return self.y.scale**2 * standard


class Model(eqx.Module):
    """A Kriging surrogate, made by `uq.fit`. An immutable pytree.

    Outputs are modelled independently. With several, results gain a last axis of length k.
    """

    outputs: Output  # Stacked along a first axis.
    optimum: Float[Array, "k free"] = eqx.field(repr=False)
    names: tuple[str, ...] | None = eqx.field(static=True)
    warped: tuple[bool, ...] = eqx.field(static=True)
    # How many quadrature panels it takes to resolve the shortest length scale.
    panels: int = eqx.field(static=True)

    @property
    def dim(self) -> int:
        """The number of inputs."""
        return len(self.warped)

    @property
    def output_count(self) -> int:
        return len(self.optimum)

    @property
    def run_count(self) -> int:
        """The number of distinct runs. Not available for a model that `jit` is tracing."""
        return int(np.asarray(self.outputs.posterior.runs.real)[0].sum())

    @property
    def kernel(self) -> str:
        return next(name for name, k in KERNELS.items() if k == self.outputs.posterior.kernel)

    @property
    def x(self) -> Float[Array, "n d"]:
        """The points of the runs."""
        first = jax.tree.map(lambda leaf: leaf[0], self.outputs)
        return first.x.restore(first.posterior.runs.t)[: self.run_count]

    @property
    def y(self) -> Float[Array, "n *k"]:
        """The outputs of the runs."""
        return self.map(lambda o: o.y.restore(o.posterior.runs.y))[: self.run_count]

    @property
    def length_scale(self) -> Float[Array, "d *k"]:
        """In each input's own units. For a warped input, the value at its median."""
        return self.map(lambda o: o.posterior.metric.length * o.x.scale)

    @property
    def process_std(self) -> Float[Array, "*k"]:
        """σ, the prior standard deviation about the trend."""
        return self.map(lambda o: jnp.sqrt(o.posterior.variance) * o.y.scale)

    @property
    def noise_std(self) -> Float[Array, "*k"]:
        """The noise, given or fitted; its root mean square if it differs between runs."""
        return self.process_std * jnp.sqrt(self.map(lambda o: o.posterior.mean_noise))

    @property
    def jitter(self) -> Float[Array, ""]:
        """What was added to the diagonal of the correlation matrix: 1e-13 per run."""
        return self.outputs.posterior.jitter[0]

    def predict(self, x: ArrayLike) -> Prediction:
        """The noise-free output at each row of `x`."""
        return _predict(self, self.points(x))

    def covariance(self, x: ArrayLike, other: ArrayLike | None = None) -> Float[Array, "m q *k"]:
        """The posterior covariance between the rows of `x` and those of `other`, or of `x`."""
        first = self._joint_points(x)
        return _covariance(self, first, first if other is None else self._joint_points(other))

    def sample(self, x: ArrayLike, n: int = 1, seed: int | Array = 0) -> Float[Array, "n m *k"]:
        """`n` joint draws of the posterior at the rows of `x`."""
        points = self._joint_points(x)
        shape = (self.output_count, as_count(n, "n"), len(points))
        return _sample(self, points, jax.random.normal(as_key(seed), shape))

    def leave_one_out(self) -> Prediction:
        """Each run as the others predict it, in closed form. The variance includes the noise."""
        left_out = _leave_one_out(self)
        count = self.run_count if is_concrete(self) else None
        return jax.tree.map(lambda values: values[:count], left_out)

    def condition(self, x: ArrayLike, y: ArrayLike) -> "Model":
        """The model with more runs and the same hyperparameters, at O(n²) per run.

        The new runs get the mean noise of the old. Under `jit` the model cannot grow, so fit it
        with enough `capacity`; past that the result is NaN.
        """
        points, values = self.points(x), as_floats(y, "y")
        if values.size != len(points) * self.output_count or (
            values.ndim == 2 and len(values) != len(points)
        ):
            raise ValueError(
                f"x has shape {points.shape} and y has shape {values.shape}, "
                f"for a model of {self.output_count} outputs."
            )
        values = values.reshape(len(points), self.output_count)
        require_finite(values, "y")
        model = self
        if is_concrete(self):
            count = as_count(self.run_count + len(points), "The number of runs", most=MAX_RUNS)
            if count > self.outputs.posterior.size:
                model = self._resized(padded_size(count))
        for point, value in zip(points, values, strict=True):
            model = _extend(model, point, value)
        return model

    def believe(self, x: ArrayLike) -> "Model":
        """Conditioned on its own predictions at `x`: the same mean, with less variance there."""
        model = self
        for point in self.points(x):
            model = model.condition(point[None], model.predict(point[None]).mean)
        return model

    def output(self, index: int) -> "Model":
        """The model of one output alone."""
        index = as_count(index, "index", 0, self.output_count - 1)
        return jax.tree.map(lambda leaf: leaf[index : index + 1], self)

    def columns_in(self, inputs: Inputs) -> tuple[int, ...]:
        """Where each of the model's columns stands in `inputs`, matched by name if it has names."""
        require_inputs(inputs)
        names = self.names or inputs.names
        if len(inputs) != self.dim or set(names) != set(inputs.names):
            raise ValueError(
                f"The model's inputs are {self.names or self.dim}, but inputs has {inputs.names}."
            )
        return tuple(map(inputs.names.index, names))

    def _resized(self, size: int) -> "Model":
        posterior = resize(self.outputs.posterior, size)
        return replace(self, outputs=replace(self.outputs, posterior=jax.device_put(posterior)))

    def points(self, x: Any, name: str = "x") -> Any:
        """Check `x` against this model's inputs."""
        require_x64()
        return as_points(x, self.dim, self.names, name)

    def _joint_points(self, x: Any) -> Any:
        points = self.points(x)
        as_count(len(points), "The number of points in a joint covariance", 0, MAX_JOINT_POINTS)
        return points

    def map(self, function: Callable[..., Tree], *stacked: Any) -> Tree:
        """Apply `function` to each `Output`, with the outputs' axis last if there are several."""
        results = map_first_axis(function, self.outputs, *stacked)
        if self.output_count == 1:
            return jax.tree.map(lambda leaf: leaf[0], results)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), results)

    def __repr__(self) -> str:
        runs = f"{self.run_count} runs, " if is_concrete(self) else ""
        return f"Model({runs}inputs={self.names or self.dim}, kernel={self.kernel!r})"


def map_first_axis(function: Callable[..., Tree], *stacked: Any) -> Tree:
    """`lax.map`, without the loop when there is one item."""
    if len(jax.tree.leaves(stacked)[0]) > 1:
        return jax.lax.map(lambda items: function(*items), stacked)
    result = function(*jax.tree.map(lambda leaf: leaf[0], stacked))
    return jax.tree.map(lambda leaf: leaf[None], result)


def map_chunks(function: Callable[[Array], Tree], rows: Array, size: int) -> Tree:
    """Apply `function` to `size` rows at a time, which bounds its working memory."""
    if len(rows) <= size:
        return function(rows)
    padded = jnp.pad(rows, ((0, -len(rows) % size),) + ((0, 0),) * (rows.ndim - 1), mode="edge")
    results = jax.lax.map(function, padded.reshape(-1, size, *rows.shape[1:]))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[: len(rows)], results)


def require_model(model: Any) -> None:
    require_x64()
    if not isinstance(model, Model):
        raise TypeError(f"model must come from uq.fit or result.model; got {type(model).__name__}.")


@jax.jit
def _predict(model: Model, x: Float[Array, "m d"]) -> Prediction:
    return model.map(lambda output: map_chunks(output.predict, x, _CHUNK))


@jax.jit
def _covariance(model: Model, a: Float[Array, "m d"], b: Float[Array, "q d"]) -> Array:
    return model.map(lambda output: output.covariance(a, b))


@jax.jit
def _sample(model: Model, x: Float[Array, "m d"], normal: Float[Array, "k n m"]) -> Array:
    def draw(output: Output, normal: Float[Array, "n m"]) -> Float[Array, "n m"]:
        covariance = output.covariance(x, x)
        # Round-off is relative to the prior variance, or to the trend's when extrapolating.
        size = output.posterior.variance * output.y.scale**2 + jnp.max(covariance)
        root = jnp.linalg.cholesky(covariance + 1e-14 * (len(x) + 10) * size * jnp.eye(len(x)))
        return output.predict(x).mean[None] + normal @ root.T

    return model.map(draw, normal)


@jax.jit
def _extend(model: Model, x: Float[Array, " d"], y: Float[Array, " k"]) -> Model:
    def grow(output: Output, y: Float[Array, ""]) -> Output:
        t, value = output.x.standardise(x[None])[0], output.y.standardise(y[None])[0]
        return replace(output, posterior=extend(output.posterior, t, value))

    return replace(model, outputs=map_first_axis(grow, model.outputs, y))


@jax.jit
def _leave_one_out(model: Model) -> Prediction:
    return model.map(lambda output: output.prediction(*output.posterior.leave_one_out()))
