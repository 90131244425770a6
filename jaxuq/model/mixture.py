"""All the posteriors of a model, and the averages over them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxuq.checks import Numbers, array_module
from jaxuq.gp.output import Output, Prediction
from jaxuq.gp.posterior import extend, from_inverse_cholesky
from jaxuq.model.functional import look_ahead_gain
from jaxuq.numerics.mapping import map_chunks, map_first_axis

Tree = TypeVar("Tree")
# Points predicted at once, which bounds the memory of their correlations with the runs.
_CHUNK = 4096


class Mixture(eqx.Module):
    """For each of k outputs, its members and their weights. A plain fit has one member.

    `outputs` is stacked along one axis: all of the first output's members, then the second's.
    """

    outputs: Output
    weights: Float[Numbers, "k members"]

    @property
    def members(self) -> int:
        return self.weights.shape[1]

    def map(self, function: Callable[..., Tree], *stacked: Any) -> Tree:
        """Apply `function` to each `Output`, and average over the members."""
        return self.for_user(self.average(map_first_axis(function, self.outputs, *stacked)))

    def mix(self, function: Callable[[Output], Prediction]) -> Prediction:
        """The mean and variance of the mixture of the members' predictions."""
        members = map_first_axis(function, self.outputs)
        variance = self.total_variance(members.variance, members.mean)
        return self.for_user(Prediction(self.average(members.mean), variance))

    def total_variance(self, variances: Any, means: Any) -> Any:
        """The law of total variance: the members' own, plus their disagreement."""
        return self.average(variances + self.deviations(means) ** 2)

    def total_covariance(self, covariances: Any, at_rows: Any, at_columns: Any) -> Any:
        """The same for the members' covariances between two sets of points, and their means."""
        between = self.deviations(at_rows)[:, :, None] * self.deviations(at_columns)[:, None]
        return self.average(covariances + between)

    @property
    def leaders(self) -> Int[np.ndarray, " k"]:
        """For each output, where its member of most weight stands in `outputs`."""
        return self.members * np.arange(len(self.weights)) + np.argmax(self.weights, axis=1)

    def take(self, index: Any) -> Output:
        return jax.tree.map(lambda leaf: leaf[index], self.outputs)

    def average(self, results: Tree) -> Tree:
        """From a first axis like that of `outputs` to one of length k."""
        if self.members == 1:
            return results
        xp = array_module(self.weights, results)

        def weigh(leaf: Any) -> Any:
            by_output = leaf.reshape(self.weights.shape + leaf.shape[1:])
            return xp.einsum("km,km...->k...", self.weights, by_output)

        return jax.tree.map(weigh, results)

    def deviations(self, values: Any) -> Any:
        """How far each member's value lies from its output's average."""
        return values - self.average(values).repeat(self.members, axis=0)

    def for_user(self, results: Tree) -> Tree:
        """Move the outputs' axis from first to last, or drop it if there is one output."""
        if len(self.weights) == 1:
            return jax.tree.map(lambda leaf: leaf[0], results)
        return jax.tree.map(lambda leaf: leaf.transpose(*range(1, leaf.ndim), 0), results)


@jax.jit
def predict(mixture: Mixture, x: Float[Array, "m d"]) -> Prediction:
    return mixture.mix(lambda output: map_chunks(output.predict, x, _CHUNK))


@jax.jit
def means(mixture: Mixture, x: Float[Array, "m d"]) -> Float[Array, "m *k"]:
    """Without the variances, which cost several times more."""

    def of_member(output: Output) -> Float[Array, " m"]:
        return output.y.restore(map_chunks(output.posterior.mean, output.x.standardise(x), _CHUNK))

    return mixture.map(of_member)


@jax.jit
def covariance(
    mixture: Mixture, a: Float[Array, "m d"], b: Float[Array, "q d"]
) -> Float[Array, "m q *k"]:
    def of_member(output: Output) -> tuple[Array, Array, Array]:
        return output.covariance(a, b), output.predict(a).mean, output.predict(b).mean

    if mixture.members == 1:
        return mixture.map(lambda output: output.covariance(a, b))
    members = map_first_axis(of_member, mixture.outputs)
    return mixture.for_user(mixture.total_covariance(*members))


@jax.jit(static_argnums=2)
def sample(
    mixture: Mixture, x: Float[Array, "m d"], count: int, key: Array
) -> Float[Array, "n m *k"]:
    def draw(output: Output, key: Array) -> Float[Array, "n m"]:
        joint = output.covariance(x, x)
        # Round-off is relative to the prior variance, or to the trend's when extrapolating.
        size = output.posterior.variance * output.y.scale**2 + jnp.max(joint)
        root = jnp.linalg.cholesky(joint + 1e-14 * (len(x) + 10) * size * jnp.eye(len(x)))
        return output.predict(x).mean[None] + jax.random.normal(key, (count, len(x))) @ root.T

    keys = jax.random.split(key, mixture.weights.size + 1)
    outputs = len(mixture.weights)
    draws = map_first_axis(draw, mixture.outputs, keys[1:]).reshape(outputs, -1, count, len(x))
    member = jax.random.categorical(
        keys[0], jnp.log(mixture.weights)[:, None], shape=(outputs, count)
    )
    return mixture.for_user(jnp.take_along_axis(draws, member[:, None, :, None], axis=1)[:, 0])


@jax.jit
def with_run(
    mixture: Mixture, x: Float[Array, " d"], y: Float[Array, " k"], level: int | Array | None
) -> Mixture:
    def grow(output: Output, y: Float[Array, ""]) -> Output:
        at_level = output if level is None else output.for_level(level)
        t = at_level.x.standardise(x[None])[0]
        value = at_level.y.standardise(y[None])[0]
        grown = replace(extend(at_level.posterior, t, value), levels=output.posterior.levels)
        return replace(output, posterior=grown)

    return Mixture(
        map_first_axis(grow, mixture.outputs, jnp.repeat(y, mixture.members)), mixture.weights
    )


@jax.jit
def with_outputs(mixture: Mixture, y: Float[Array, "n k"]) -> Mixture:
    def refill(output: Output, y: Float[Array, " n"]) -> Output:
        old = output.posterior
        zero = output.at_runs(jnp.zeros_like(y), jnp.ones_like(y))
        runs = replace(old.runs, y=old.runs.real * (y - zero.mean) / zero.std)
        return replace(
            output, posterior=from_inverse_cholesky(old.prior, runs, old.inverse_cholesky)
        )

    return Mixture(
        map_first_axis(refill, mixture.outputs, y.T.repeat(mixture.members, 0)), mixture.weights
    )


@jax.jit
def for_level(mixture: Mixture, level: int | Array) -> Mixture:
    return replace(
        mixture, outputs=jax.vmap(lambda output: output.for_level(level))(mixture.outputs)
    )


@jax.jit
def relative_gain_by_level(mixture: Mixture, x: Float[Array, "m d"]) -> Float[Array, "levels m"]:
    """The target's variance at x that a run there at each level removes, relative to the last."""

    def of_member(output: Output) -> Float[Array, "levels m"]:
        target = output.posterior
        t = output.x.standardise(x)
        features = target.features(t)

        def of_level(level: Array) -> Float[Array, " m"]:
            other = target.for_level(level)
            prior = target.levels.loadings() @ other.levels.loadings()
            between = prior - target.explained_pairs(features, other.features(t))
            run_variance = other.predict(t)[1] / other.variance + other.jitter + other.mean_noise
            return look_ahead_gain(between, run_variance)

        gains = jax.lax.map(of_level, jnp.arange(target.levels.count))
        return jnp.clip(gains / (gains[-1:] + 1e-300), 0, 1)

    return mixture.average(map_first_axis(of_member, mixture.outputs)).mean(axis=0)


@jax.jit
def leave_one_out(mixture: Mixture) -> Prediction:
    return mixture.mix(lambda output: output.at_runs(*output.posterior.leave_one_out()))


@jax.jit
def hyperparameters(mixture: Mixture) -> dict[str, Array]:
    """In the user's units, averaged over the members."""

    def of_member(output: Output) -> dict[str, Array]:
        posterior = output.posterior
        std = output.y.scale * jnp.sqrt(posterior.variance)
        length = posterior.metric.length * output.x.scale
        rho = jnp.zeros(0)
        if output.level_y is not None:
            levels = posterior.levels
            scale = output.level_y.scale
            length /= levels.length_ratio[levels.target]
            rho = levels.correlation * scale[1:] / scale[:-1]
        return {
            "length_scale": length,
            "rho": rho,
            "process_std": std,
            "noise_std": std * jnp.sqrt(posterior.mean_noise),
        }

    return mixture.map(of_member)


@jax.jit
def runs(mixture: Mixture) -> tuple[Float[Array, "n d"], Float[Array, "n *k"]]:
    """In the user's units, padding included."""

    def of_member(output: Output) -> tuple[Array, Array]:
        data = output.posterior.runs
        return output.x.restore(data.t), output.at_runs(data.y, data.y).mean

    x, y = jax.vmap(of_member)(mixture.outputs)
    return x[0], mixture.for_user(y[:: mixture.members])
