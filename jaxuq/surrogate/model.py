"""The fitted surrogate as users see it: their units, and one posterior per output."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxuq.checks import (
    JaxuqWarning,
    Numbers,
    array_module,
    as_count,
    as_floats,
    as_key,
    as_points,
    is_concrete,
    require_finite,
    require_x64,
    to_device,
)
from jaxuq.inputs.joint import Inputs, require_inputs
from jaxuq.surrogate.kernels import names_in
from jaxuq.surrogate.mapping import map_chunks, map_first_axis
from jaxuq.surrogate.output import Output, Prediction
from jaxuq.surrogate.padding import MAX_RUNS, padded_size, resize
from jaxuq.surrogate.posterior import extend
from jaxuq.surrogate.validation import Validation, validate

Tree = TypeVar("Tree")
MAX_JOINT_POINTS = 10_000
_CHUNK = 4096


class Diagnostics(NamedTuple):
    """Of NUTS: the worst split R-hat of the hyperparameters, and the divergent draws."""

    r_hat: Float[Numbers, "*k"]
    divergences: Int[Numbers, "*k"]


class Model(eqx.Module):
    """A Kriging surrogate, made by `uq.fit`. An immutable pytree.

    Outputs are modelled independently. With several, results gain a last axis of length k.
    Each output is a weighted stack of posteriors, its members; a plain fit has one. Of a stack,
    the hyperparameters shown are averages.
    """

    outputs: Output  # Stacked along one axis: all of the first output's members, and so on.
    shares: Float[Numbers, "k members"]
    optimum: Float[Array, "k free"]
    sampler: Diagnostics | None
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
    def kernels(self) -> dict[str, float]:
        """The share of each kernel, averaged over the outputs."""
        names = np.array(names_in(self.outputs.posterior.kernel, self.shares.size))
        shares = np.ravel(self.shares) / self.output_count
        return {str(name): float(shares[names == name].sum()) for name in np.unique(names)}

    @property
    def diagnostics(self) -> Diagnostics | None:
        """`r_hat` and `divergences`, if the model came from NUTS."""
        return self.for_user(self.sampler)

    @property
    def x(self) -> Float[Array, "n d"]:
        """The points of the runs."""
        first = jax.tree.map(lambda leaf: leaf[0], self.outputs)
        return first.x.restore(first.posterior.runs.t)[: self.run_count]

    @property
    def y(self) -> Float[Array, "n *k"]:
        """The outputs of the runs."""
        values = map_first_axis(lambda o: o.y.restore(o.posterior.runs.y), self.outputs)
        return self.for_user(values[:: self.shares.shape[1], : self.run_count])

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
        return self.map(
            lambda o: o.y.scale * jnp.sqrt(o.posterior.variance * o.posterior.mean_noise)
        )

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
        return _sample(self, self._joint_points(x), as_count(n, "n"), as_key(seed))

    def leave_one_out(self) -> Prediction:
        """Each run as the others predict it, in closed form. The variance includes the noise."""
        left_out = _leave_one_out(self)
        count = self.run_count if is_concrete(self) else None
        return jax.tree.map(lambda values: values[:count], left_out)

    def validate(self) -> Validation:
        """Leave-one-out error, Q² and coverage. Warns if the model should not be trusted."""
        left_out = self.leave_one_out()
        y, mean, variance, noise = jax.device_get(
            (self.y, left_out.mean, left_out.variance, self.noise_std)
        )
        report = validate(y, mean, variance, noise, self.dim)
        if report.doubts:
            warnings.warn(" ".join(report.doubts), JaxuqWarning, stacklevel=2)
        return report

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
        return jax.tree.map(lambda leaf: jnp.split(leaf, self.output_count)[index], self)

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
        return replace(self, outputs=replace(self.outputs, posterior=to_device(posterior)))

    def points(self, x: Any, name: str = "x") -> Any:
        """Check `x` against this model's inputs."""
        require_x64()
        return as_points(x, self.dim, self.names, name)

    def _joint_points(self, x: Any) -> Any:
        points = self.points(x)
        as_count(len(points), "The number of points in a joint covariance", 0, MAX_JOINT_POINTS)
        return points

    def map(self, function: Callable[..., Tree], *stacked: Any) -> Tree:
        """Apply `function` to each `Output`, and average over the members."""
        return self.for_user(self.average(map_first_axis(function, self.outputs, *stacked)))

    def mix(self, function: Callable[[Output], Prediction]) -> Prediction:
        """The mean and variance of the mixture of the members' predictions."""
        each = map_first_axis(function, self.outputs)
        variance = self.average(each.variance + self.deviations(each.mean) ** 2)
        return self.for_user(Prediction(self.average(each.mean), variance))

    def average(self, results: Tree) -> Tree:
        """From a first axis like that of `outputs` to one of length k."""
        if self.shares.shape[1] == 1:
            return results
        xp = array_module(self.shares, results)

        def weigh(leaf: Any) -> Any:
            return xp.einsum(
                "km,km...->k...", self.shares, leaf.reshape(self.shares.shape + leaf.shape[1:])
            )

        return jax.tree.map(weigh, results)

    def deviations(self, values: Any) -> Any:
        """How far each member's value lies from its output's average."""
        return values - self.average(values).repeat(self.shares.shape[1], axis=0)

    def for_user(self, results: Tree) -> Tree:
        """Move the outputs' axis from first to last, or drop it if there is one output."""
        if self.output_count == 1:
            return jax.tree.map(lambda leaf: leaf[0], results)
        return jax.tree.map(lambda leaf: leaf.transpose(*range(1, leaf.ndim), 0), results)

    def __repr__(self) -> str:
        runs = f"{self.run_count} runs, " if is_concrete(self) else ""
        return f"Model({runs}inputs={self.names or self.dim}, members={self.shares.shape[1]})"


def require_model(model: Any) -> None:
    require_x64()
    if not isinstance(model, Model):
        raise TypeError(f"model must come from uq.fit or result.model; got {type(model).__name__}.")


@jax.jit
def _predict(model: Model, x: Float[Array, "m d"]) -> Prediction:
    return model.mix(lambda output: map_chunks(output.predict, x, _CHUNK))


@jax.jit
def _covariance(model: Model, a: Float[Array, "m d"], b: Float[Array, "q d"]) -> Array:
    def of_member(output: Output) -> tuple[Array, Array, Array]:
        return output.covariance(a, b), output.predict(a).mean, output.predict(b).mean

    within, at_a, at_b = map_first_axis(of_member, model.outputs)
    between = model.deviations(at_a)[:, :, None] * model.deviations(at_b)[:, None]
    return model.for_user(model.average(within + between))


@partial(jax.jit, static_argnums=2)
def _sample(model: Model, x: Float[Array, "m d"], count: int, key: Array) -> Array:
    def draw(output: Output, key: Array) -> Float[Array, "n m"]:
        covariance = output.covariance(x, x)
        # Round-off is relative to the prior variance, or to the trend's when extrapolating.
        size = output.posterior.variance * output.y.scale**2 + jnp.max(covariance)
        root = jnp.linalg.cholesky(covariance + 1e-14 * (len(x) + 10) * size * jnp.eye(len(x)))
        return output.predict(x).mean[None] + jax.random.normal(key, (count, len(x))) @ root.T

    keys, outputs = jax.random.split(key, model.shares.size + 1), model.output_count
    draws = map_first_axis(draw, model.outputs, keys[1:]).reshape(outputs, -1, count, len(x))
    member = jax.random.categorical(keys[0], jnp.log(model.shares)[:, None], shape=(outputs, count))
    return model.for_user(jnp.take_along_axis(draws, member[:, None, :, None], axis=1)[:, 0])


@jax.jit
def _extend(model: Model, x: Float[Array, " d"], y: Float[Array, " k"]) -> Model:
    def grow(output: Output, y: Float[Array, ""]) -> Output:
        t, value = output.x.standardise(x[None])[0], output.y.standardise(y[None])[0]
        return replace(output, posterior=extend(output.posterior, t, value))

    return replace(
        model, outputs=map_first_axis(grow, model.outputs, jnp.repeat(y, model.shares.shape[1]))
    )


@jax.jit
def _leave_one_out(model: Model) -> Prediction:
    return model.mix(lambda output: output.prediction(*output.posterior.leave_one_out()))
