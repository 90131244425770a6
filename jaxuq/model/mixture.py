"""All the posteriors of a model, and how they combine into its outputs.

A process is a weighted mixture of posteriors, its members, whose moments combine by the law of
total variance. An output is a process, or a link of several. The methods that combine take NumPy's
arrays or JAX's, so `Model` and `HostModel` share them. The compiled functions below serve `Model`.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxuq.checks import Numbers, array_module, is_concrete
from jaxuq.gp import bulk, cross_validation
from jaxuq.gp.links import TINY, Identity, Linearised, Link, Observation
from jaxuq.gp.output import Output, Prediction
from jaxuq.gp.padding import without_idle_directions
from jaxuq.gp.posterior import extend, updated
from jaxuq.model.functional import look_ahead_gain
from jaxuq.numerics.compiling import compiled, compiled_for_speed, compiled_lightly, with_static
from jaxuq.numerics.mapping import map_chunks, map_first_axis
from jaxuq.numerics.pytrees import Node

Tree = TypeVar("Tree")
# With fewer points than this, the plain formulas are as fast and compile sooner.
_LEAST_BULK = 256
# Up to this many runs and points, the more precise formula takes no time that could be noticed.
_MOST_PRECISE = 48


class Pointwise(NamedTuple):
    """The outputs at some points. `fitted_variance` is what `variance` would be unwidened."""

    mean: Float[Numbers, "m outputs"]
    variance: Float[Numbers, "m outputs"]
    fitted_variance: Float[Numbers, "m outputs"]


class Mixture(Node):
    """For each of k processes, its members and their weights. A plain fit has one member.

    `outputs` is stacked along one axis: all of the first process's members, then the second's.
    Without `links` each process is an output, and integrals have closed forms. With them the
    processes are latent: each link makes one output, from as many as it takes, in order.
    """

    outputs: Output
    weights: Float[Numbers, "k members"]
    links: tuple[Link, ...] | None = None

    @property
    def linked(self) -> list[tuple[Link, slice]]:
        """Each output's link, and where its processes stand."""
        links = self.links or (Identity(),) * len(self.weights)
        ends = accumulate(link.count for link in links)
        return [(link, slice(end - link.count, end)) for link, end in zip(links, ends, strict=True)]

    @property
    def principals(self) -> Int[np.ndarray, " outputs"]:
        """For each output, the process that stands for it."""
        return np.array([rows.start + link.principal for link, rows in self.linked])

    @property
    def has_sites(self) -> Bool[np.ndarray, " k"]:
        """The processes whose noise is that of expectation propagation, not the simulator's."""
        return np.array([link.is_piecewise for link, _ in self.linked for _ in range(link.count)])

    @property
    def scales(self) -> Float[Numbers, " k"]:
        """The spread of each process over the runs."""
        return self.outputs.y.scale[:: self.members]

    def new_run_noises(self) -> Float[Numbers, " k"]:
        """The noise variance that a new run is taken to have, in each process."""
        posterior = self.outputs.posterior
        noises = self.average(posterior.mean_noise * posterior.variance) * self.scales**2
        return array_module(noises).where(self.has_sites, 0, noises)

    def stored(self) -> tuple[Float[Array, "members n"], Bool[Array, "members n"]]:
        """Each member's value at each run, and whether it is free of noise."""

        def of_member(output: Output) -> Float[Array, " n"]:
            y = output.posterior.runs.y
            return output.at_runs(y, y).mean

        return jax.vmap(of_member)(self.outputs), self.outputs.posterior.noise == 0

    def by_link(self, function: Callable[..., Tree], *latent: Float[Numbers, "... k"]) -> Tree:
        """`function(link, *its part of each array)` for each output, along a last axis."""
        results = [function(link, *(a[..., rows] for a in latent)) for link, rows in self.linked]
        xp = array_module(results)
        return jax.tree.map(lambda *leaves: xp.stack(leaves, axis=-1), *results)

    def linearise(self, mean: Float[Numbers, "m k"], variance: Float[Numbers, "m k"]) -> Linearised:
        """The outputs' means and variances, `(m, outputs)`, and each process's slope, `(m, k)`."""
        if self.links is None:
            return Linearised(mean, variance, np.ones(mean.shape))
        parts = [link.linearise(mean[:, rows], variance[:, rows]) for link, rows in self.linked]
        return Linearised(*map(array_module(parts).column_stack, zip(*parts, strict=True)))

    def linked_values(self, latent: Float[Numbers, "... k"]) -> Float[Numbers, "... outputs"]:
        """The outputs where the processes have these values."""
        return latent if self.links is None else self.by_link(lambda link, z: link(z), latent)

    def linked_draws(
        self,
        draws: Float[Numbers, "k n m"],
        mean: Float[Numbers, "m k"],
        variance: Float[Numbers, "m k"],
    ) -> Float[Numbers, "n m outputs"]:
        """Draws of the outputs, from draws of processes that have this mean and variance."""
        z = draws.transpose(1, 2, 0)
        if self.links is None:
            return z
        moments = mean[None], variance[None]
        return self.by_link(lambda link, *parts: link.of_draws(*parts), z, *moments)

    def linked_covariance(
        self,
        latent: Float[Numbers, "k m q"],
        rows: Linearised,
        columns: Linearised,
        is_same: Bool[Numbers, "m q"],
    ) -> Float[Numbers, "outputs m q"]:
        """To first order, and exact between a point and itself."""
        if self.links is None:
            return latent
        xp = array_module(latent, rows, columns, is_same)
        terms = rows.slopes.T[:, :, None] * latent * columns.slopes.T[:, None]
        summed = xp.stack([terms[processes].sum(axis=0) for _, processes in self.linked])
        return xp.where(is_same[None], rows.variance.T[:, :, None], summed)

    def of_output(self, index: int) -> "Mixture":
        """The processes and the link of one output."""
        link, rows = self.linked[index]
        members = slice(rows.start * self.members, rows.stop * self.members)
        xp = array_module(self)
        outputs = jax.tree.map(lambda leaf: xp.asarray(leaf)[members], self.outputs)
        outputs = without_idle_directions(outputs)
        is_plain = isinstance(link, Identity) and outputs.posterior.metric.directions is None
        return Mixture(outputs, xp.asarray(self.weights)[rows], None if is_plain else (link,))

    @property
    def members(self) -> int:
        return self.weights.shape[1]

    def map(self, function: Callable[..., Tree], *stacked: Any) -> Tree:
        """Apply `function` to each `Output`, and average over the members."""
        return self.for_user(self.average(map_first_axis(function, self.outputs, *stacked)))

    def map_weighted(self, function: Callable[..., Tree], *stacked: Any) -> Tree:
        """`function` of each `Output`, stacked. Members of no weight are skipped, and get zeros."""
        if self.members == 1:
            return map_first_axis(function, self.outputs, *stacked)
        of_member = jax.jit(function)  # So that finding its shape and calling it trace it once.

        def unless_skipped(weight: Array, *member: Any) -> Tree:
            zeros = jax.tree.map(jnp.zeros_like, of_member.eval_shape(*member))
            return jax.lax.cond(weight > 0, lambda: of_member(*member), lambda: zeros)

        return map_first_axis(unless_skipped, jnp.ravel(self.weights), self.outputs, *stacked)

    def predict(self, x: Float[Array, "m d"]) -> Prediction:
        """The outputs' means and variances, at a chunk of points."""
        return self.prediction(self.predict_members(x))

    def predict_members(self, x: Float[Array, "m d"]) -> Prediction:
        """Each member's mean and variance there, stacked."""
        of_member = Output.predict if len(x) < _LEAST_BULK else bulk.predict
        if max(len(x), self.outputs.posterior.size) <= _MOST_PRECISE:
            of_member = Output.predict_precisely
        return self.map_weighted(lambda output: of_member(output, x))

    def mix(
        self, means: Float[Numbers, "members m"], variances: Float[Numbers, "members m"]
    ) -> tuple[Float[Numbers, "m k"], Float[Numbers, "m k"]]:
        """The mean and the variance of each process, from those of its members."""
        return self.average(means).T, self.total_variance(variances, means).T

    def medians(self, means: Float[Numbers, "members m"]) -> Float[Numbers, "m outputs"]:
        """The outputs at the processes' means, from those of the members."""
        return self.linked_values(self.average(means).T)

    def prediction(self, members: Prediction) -> Prediction:
        """That of the outputs, from those of the members."""
        mean, variance, _ = self.pointwise(members.mean, members.variance)
        return self.for_user(Prediction(mean.T, variance.T))

    def pointwise(
        self, means: Float[Numbers, "members m"], variances: Float[Numbers, "members m"]
    ) -> Pointwise:
        """The outputs' moments at some points, from those of the members.

        Through a link a mean depends on the latent variance. It takes the one that was fitted, so
        that a widening does not move it.
        """
        mean, variance = self.mix(means, variances)
        unwidened = self.of_leaders(variances / self.outputs.posterior.widening[:, None])
        fitted = self.linearise(mean, unwidened.T)
        return Pointwise(fitted.mean, self.linearise(mean, variance).variance, fitted.variance)

    def of_leaders(self, values: Float[Numbers, "members ..."]) -> Float[Numbers, "k ..."]:
        """Like `average`, over the members of most weight: the best candidate, or all NUTS draws.

        The others' variances say how wrong those may be, which is for an interval and not a value.
        """
        is_leader = self.weights == self.weights.max(axis=1, keepdims=True)
        shares = is_leader / is_leader.sum(axis=1, keepdims=True)
        return replace(self, weights=shares).average(values)

    def total_variance(self, variances: Any, means: Any) -> Any:
        """The law of total variance: the members' own, plus their disagreement."""
        return self.average(variances + self.deviations(means) ** 2)

    def total_covariance(self, covariances: Any, at_rows: Any, at_columns: Any) -> Any:
        """The same for the members' covariances between two sets of points, and their means."""
        rows, columns = (
            self.deviations(means).reshape(*self.weights.shape, -1)
            for means in (at_rows, at_columns)
        )
        between = (self.weights[:, :, None] * rows).transpose(0, 2, 1) @ columns
        return self.average(covariances) + between

    @property
    def best_members(self) -> Int[np.ndarray, " k"]:
        """For each process, where its member of most weight stands in `outputs`."""
        return self.members * np.arange(len(self.weights)) + np.asarray(self.weights).argmax(axis=1)

    def freedom(self) -> Any:
        """The degrees of freedom of σ²: the runs, less the trend's terms and ρ, at their fewest."""
        posterior = self.outputs.posterior
        runs, active = jax.device_get((posterior.runs, posterior.trend.active))
        is_counted = runs.real
        top = posterior.levels.count - 1
        if top:  # The costliest level has the fewest runs to judge σ² by.
            is_counted = is_counted & (runs.level == top)
            active = active & (jax.device_get(posterior.trend.level) == top)
        freedom = (is_counted.sum(axis=1) - active.sum(axis=1)).min() - (top > 0)
        if runs.slope is not None:  # The slopes of one run err together.
            freedom = array_module(runs).minimum(freedom, (is_counted & runs.is_value)[0].sum() - 1)
        return int(freedom) if is_concrete(freedom) else freedom

    def take(self, index: Any) -> Output:
        """One member, or a stack of several."""
        return jax.tree.map(lambda leaf: leaf[index], self.outputs)

    def average(self, results: Tree) -> Tree:
        """From a first axis like that of `outputs` to one of length k."""
        if self.members == 1:
            return results
        xp = array_module(self.weights, results)

        def weigh(leaf: Any) -> Any:
            by_process = leaf.reshape(self.weights.shape + leaf.shape[1:])
            return xp.einsum("km,km...->k...", self.weights, by_process)

        return jax.tree.map(weigh, results)

    def deviations(self, values: Any) -> Any:
        """How far each member's value lies from its process's average."""
        return values - self.average(values).repeat(self.members, axis=0)

    def for_user(self, results: Tree) -> Tree:
        """Move the outputs' axis from first to last, or drop it if there is one output."""
        if len(self.links or self.weights) == 1:
            return jax.tree.map(lambda leaf: leaf[0], results)
        return jax.tree.map(lambda leaf: leaf.transpose(*range(1, leaf.ndim), 0), results)


@compiled_for_speed
def predict(mixture: Mixture, x: Float[Array, "m d"]) -> Prediction:
    return map_chunks(mixture.predict, x, bulk.chunk_size(mixture.outputs.posterior.size))


@compiled_for_speed
def pointwise(mixture: Mixture, x: Float[Array, "m d"]) -> Pointwise:
    def of_chunk(chunk: Float[Array, "c d"]) -> Pointwise:
        members = mixture.predict_members(chunk)
        return mixture.pointwise(members.mean, members.variance)

    return map_chunks(of_chunk, x, bulk.chunk_size(mixture.outputs.posterior.size))


@compiled_for_speed
def means(mixture: Mixture, x: Float[Array, "m d"]) -> Float[Array, "m *k"]:
    """Without the variances, which cost several times more. Through a link it is the median."""

    def of_chunk(chunk: Float[Array, "c d"]) -> Float[Array, "c *k"]:
        members = mixture.map_weighted(lambda output: bulk.mean(output, chunk))
        return mixture.for_user(mixture.medians(members).T)

    return map_chunks(of_chunk, x, bulk.chunk_size(mixture.outputs.posterior.size))


@compiled
def covariance(
    mixture: Mixture, a: Float[Array, "m d"], b: Float[Array, "q d"]
) -> Float[Array, "m q *k"]:
    """The posterior covariance of each output between two sets of points."""

    def of_member(output: Output) -> tuple[Array, Prediction, Prediction]:
        return output.covariance(a, b), output.predict(a), output.predict(b)

    if mixture.members == 1 and mixture.links is None:
        return mixture.map(lambda output: output.covariance(a, b))
    within, at_a, at_b = map_first_axis(of_member, mixture.outputs)
    latent = mixture.total_covariance(within, at_a.mean, at_b.mean)
    rows = mixture.linearise(*mixture.mix(at_a.mean, at_a.variance))
    columns = mixture.linearise(*mixture.mix(at_b.mean, at_b.variance))
    is_same = jnp.all(a[:, None] == b[None], axis=-1)
    return mixture.for_user(mixture.linked_covariance(latent, rows, columns, is_same))


@with_static(2)
def sample(
    mixture: Mixture, x: Float[Array, "m d"], count: int, key: Array
) -> Float[Array, "n m *k"]:
    """Joint draws. Each process of each draw comes from one member, picked by weight."""

    def draw(output: Output, key: Array) -> Float[Array, "n m"]:
        joint = output.covariance(x, x)
        # Round-off is relative to the prior variance, or to the trend's when extrapolating.
        size = output.posterior.widened_variance * output.y.scale**2 + jnp.max(joint)
        root = jnp.linalg.cholesky(joint + 1e-14 * (len(x) + 10) * size * jnp.eye(len(x)))
        return output.predict(x).mean[None] + jax.random.normal(key, (count, len(x))) @ root.T

    keys = jax.random.split(key, mixture.weights.size + 1)
    outputs = len(mixture.weights)
    draws = map_first_axis(draw, mixture.outputs, keys[1:]).reshape(outputs, -1, count, len(x))
    member = jax.random.categorical(
        keys[0], jnp.log(mixture.weights)[:, None], shape=(outputs, count)
    )
    latent = jnp.take_along_axis(draws, member[:, None, :, None], axis=1)[:, 0]
    members = map_first_axis(lambda output: output.predict(x), mixture.outputs)
    expected = mixture.mix(members.mean, members.variance)
    return mixture.for_user(mixture.linked_draws(latent, *expected).transpose(2, 0, 1))


@compiled
def with_run(
    mixture: Mixture,
    x: Float[Array, " d"],
    y: Float[Array, " outputs"] | None,
    level: int | Array | None,
) -> Mixture:
    """Without `y`, the run returns what each process expects."""

    def grow(output: Output, run: Observation) -> Output:
        source = output.for_level(level)
        posterior = source.posterior
        t = source.x.standardise(x[None])[0]
        value = source.y.standardise(run.values[None])[0]
        unit = source.y.scale**2 * posterior.widened_variance
        is_usual = jnp.isnan(run.noise)
        noise = jnp.where(is_usual, posterior.mean_noise, jnp.nan_to_num(run.noise) / unit)
        grown = replace(extend(posterior, t, value, noise), levels=output.posterior.levels)
        return replace(output, posterior=grown)

    members = map_first_axis(
        lambda output: output.for_level(level).predict(x[None]), mixture.outputs
    )
    mean, variance = mixture.mix(members.mean, members.variance)
    runs = Observation(mean[0], np.where(mixture.has_sites, 0, np.nan))
    if y is not None and mixture.links is None:
        runs = runs._replace(values=y)
    elif y is not None:
        parts = [
            link.observe(value, mean[0, rows], variance[0, rows])
            for value, (link, rows) in zip(y, mixture.linked, strict=True)
        ]
        runs = Observation(*map(jnp.concatenate, zip(*parts, strict=True)))
    by_member = jax.tree.map(lambda leaf: jnp.repeat(leaf, mixture.members), runs)
    return replace(mixture, outputs=map_first_axis(grow, mixture.outputs, by_member))


@compiled
def with_outputs(mixture: Mixture, y: Float[Array, "n outputs"]) -> Mixture:
    """With other values at the same runs. The factorisations stay as they are."""

    def refill(output: Output, z: Float[Array, " n"]) -> Output:
        old = output.posterior
        zero = output.at_runs(jnp.zeros_like(z), jnp.ones_like(z))
        values = jnp.where(old.runs.is_value, (z - zero.mean) / zero.std, old.runs.y)
        runs = replace(old.runs, y=values)
        return replace(output, posterior=updated(old, old.prior, runs, old.inverse_cholesky))

    # Each member has sites of its own. The axes become members, runs and processes.
    stored, is_exact = (
        leaf.reshape(*mixture.weights.shape, -1).transpose(1, 2, 0) for leaf in mixture.stored()
    )
    latent = jnp.broadcast_to(y, (mixture.members, *y.shape))
    if mixture.links is not None:
        parts = [
            link.with_outputs(latent[..., index], stored[..., rows], is_exact[..., rows])
            for index, (link, rows) in enumerate(mixture.linked)
        ]
        latent = jnp.concatenate(parts, axis=-1)
    by_member = latent.transpose(2, 0, 1).reshape(-1, len(y))
    return replace(mixture, outputs=map_first_axis(refill, mixture.outputs, by_member))


@compiled_lightly
def for_level(mixture: Mixture, level: int | Array) -> Mixture:
    return replace(
        mixture, outputs=jax.vmap(lambda output: output.for_level(level))(mixture.outputs)
    )


@compiled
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
            unexplained = other.predict(t)[1] / other.widened_variance
            run_variance = unexplained + other.jitter + other.mean_noise
            return look_ahead_gain(between, run_variance)

        gains = jax.lax.map(of_level, jnp.arange(target.levels.count))
        return jnp.clip(gains / (gains[-1:] + 1e-300), 0, 1)

    return mixture.average(map_first_axis(of_member, mixture.outputs)).mean(axis=0)


@compiled
def leave_one_out(mixture: Mixture) -> Prediction:
    """Each run as the others predict it (Dubrule, 1983), with the simulator's noise."""

    def of_member(output: Output, has_sites: Bool[Array, ""]) -> Prediction:
        posterior = output.posterior
        mean, variance = cross_validation.leave_one_out(posterior)
        noise = posterior.variance * posterior.noise
        of_model = jnp.maximum(variance - posterior.widening * noise, TINY)
        return output.at_runs(mean, of_model + jnp.where(has_sites, 0, noise))

    members = map_first_axis(of_member, mixture.outputs, mixture.has_sites.repeat(mixture.members))
    return mixture.prediction(members)


@compiled_lightly
def runs(mixture: Mixture) -> tuple[Float[Array, "n d"], Float[Array, "n *k"]]:
    """In the user's units, padding included."""
    first = mixture.take(0)
    y, is_exact = (leaf[:: mixture.members].T for leaf in mixture.stored())
    if mixture.links is not None:
        y = mixture.by_link(lambda link, *stored: link.at_runs(*stored), y, is_exact)
    return first.x.restore(first.posterior.runs.t), mixture.for_user(y.T)


@compiled_lightly
def variance_of_runs(mixture: Mixture) -> Float[Array, " outputs"]:
    """The variance of each output over its runs, in the user's units."""
    is_run = mixture.outputs.posterior.runs.is_value[mixture.principals * mixture.members]
    return runs(mixture)[1].reshape(is_run.T.shape).var(axis=0, where=is_run.T)
