"""The evaluator of a model's `Mixture` at one compiled shape, for code that runs in NumPy.

Samplers and searches ask for ever different numbers of points, and `Model.predict` would compile
for each. `HostModel` is no second model. It evaluates one member at a time on padded batches, so
that every number of points and of members shares one program, and the `Mixture` combines them.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg.lapack import dpstrf

from jaxuq.gp import bulk
from jaxuq.gp.links import Link, Transform
from jaxuq.gp.output import Output
from jaxuq.gp.padding import pad_rows
from jaxuq.interval_rules import rules
from jaxuq.model.functional import LinearFunctional
from jaxuq.model.mixture import Mixture, Pointwise
from jaxuq.numerics.compiling import compiled, compiled_for_speed
from jaxuq.numerics.memory import remembered
from jaxuq.numerics.packing import Packed

# Points predicted at once. Fewer mean more steps; more waste work on padding.
CHUNK = 512
# The same for means alone, which a search asks of a few points at a time.
_MEAN_CHUNK = 128
# Points for each compiled call, which skips the chunks past the last of them.
_BATCH = 8 * CHUNK
Points = Float[np.ndarray, "m d"]
ByOutput = Float[np.ndarray, "m k"]


class HostModel:
    """What `Model.on_host` returns. Every result is a NumPy array with an axis for the outputs."""

    def __init__(self, mixture: Mixture) -> None:
        self._mixture = jax.device_get(mixture)

    @property
    def scales(self) -> Float[np.ndarray, " k"]:
        """The spread of each output over the runs, in the units of its latent processes."""
        return self._mixture.scales[self._mixture.principals]

    @property
    def is_piecewise(self) -> bool:
        return bool(self._mixture.has_sites.any())

    @property
    def links(self) -> list[Link]:
        """Each output's, with its parameters on the host."""
        return [link for link, _ in self._mixture.linked]

    def compile(self, x: Points) -> None:
        """Compile what predictions and covariances at so many points need."""
        self._joint(x)

    def best_member(self, output: int = 0) -> Output:
        """The member of most weight. If the output has a link, it is of a latent process."""
        return self._mixture.take(self._mixture.best_members[self._mixture.principals[output]])

    def run_points(self) -> Points:
        """Those of the first output, at the level that is predicted."""
        member = self.best_member()
        return np.asarray(member.x.restore(member.posterior.runs.t[member.posterior.at_target]))

    def to_latent(self, y: float) -> float:
        """The value of the first output's latent process where that output is `y`."""
        link = self.links[0]
        assert isinstance(link, Transform), "No one process stands for a piecewise output."
        return float(link.inverse(np.asarray(y)))

    def predict(self, x: Points) -> tuple[ByOutput, ByOutput]:
        """The mean and the standard deviation."""
        mean, variance, _ = self.pointwise(x)
        return mean, np.sqrt(variance)

    def pointwise(self, x: Points) -> Pointwise:
        """The mean, the variance, and the variance without any widening."""
        return self._mixture.pointwise(*predict_members(self._members, x))

    def medians_and_stds(self, x: Points) -> tuple[ByOutput, ByOutput]:
        """`predict`, with medians for its means, which through a link can have the rarer sign."""
        latent = self._latent(x)
        variance = self._mixture.linearise(*latent).variance
        return self._mixture.linked_values(latent[0]), np.sqrt(variance)

    def medians_and_bounds(self, x: Points, score: float) -> tuple[ByOutput, ByOutput]:
        """The outputs at the latent means, and where each process is `score` stds above its own."""
        mean, variance = self._latent(x)
        linked = self._mixture.linked_values
        return linked(mean), linked(mean + score * np.sqrt(variance))

    def medians(self, x: Points) -> ByOutput:
        """The outputs at the latent means, at a fraction of the cost of their stds."""
        (means,) = predict_members(self._members, x, with_variance=False)
        return self._mixture.medians(means)

    def margins(self, x: Points, with_noise: bool = False) -> tuple[ByOutput, ByOutput]:
        """The mean and std of a normal that is as likely to be ≤ 0, in the units of `scales`."""
        mean, variance = self._latent(x)
        variance = variance + with_noise * self._mixture.new_run_noises()
        return self._mixture.by_link(lambda link, *latent: link.margin(*latent), mean, variance)

    def nearest_correlation(self, x: Points) -> Float[np.ndarray, " m"]:
        """Each point's largest prior correlation with a run, by the first output's best member."""
        return np.asarray(_nearest_correlation(self.best_member(), x))

    def functionals(
        self, x: Points, weights: Float[np.ndarray, "*r m"] | None = None
    ) -> list[LinearFunctional]:
        """For each output, the sums with `weights`; without them, its value at each point."""
        functionals = []
        for joint, noise in zip(*self.covariances(x), strict=True):
            covariance = joint if weights is None else weights @ joint
            variance = joint.diagonal() if weights is None else np.sum(covariance * weights, -1)
            functionals.append(
                LinearFunctional(variance.clip(0), covariance, joint.diagonal() + noise)
            )
        return functionals

    def covariances(self, x: Points) -> tuple[Float[np.ndarray, "k m m"], Float[np.ndarray, "k m"]]:
        """Each output's covariance between the points, and the noise variance of a run at each."""
        mixture = self._mixture
        means, within = self._joint(x)
        latent = mixture.total_covariance(within, means, means)
        variances = latent.diagonal(axis1=1, axis2=2).clip(0)
        linear = mixture.linearise(mixture.average(means).T, variances.T)
        noises = (linear.slopes**2 * mixture.new_run_noises())[:, mixture.principals]
        is_same = np.eye(len(x), dtype=bool)
        return mixture.linked_covariance(latent, linear, linear, is_same), noises.T

    def _latent(
        self, x: Points
    ) -> tuple[Float[np.ndarray, "m processes"], Float[np.ndarray, "m processes"]]:
        """Each process's mean and variance."""
        return self._mixture.mix(*predict_members(self._members, x))

    @cached_property
    def _members(self) -> list[Packed]:
        """On the device, one array each."""
        members = map(self._mixture.take, range(self._mixture.weights.size))
        return jax.device_put([Packed.of(member) for member in members])

    def _joint(
        self, x: Points
    ) -> tuple[Float[np.ndarray, "members m"], Float[np.ndarray, "members m m"]]:
        """Each member's mean and covariance."""
        padded = pad_rows(np.asarray(x), len(x) + -len(x) % CHUNK, "edge")
        running = [_covariance(member, padded) for member in self._members]
        covariances = [np.asarray(call)[: len(x), : len(x)] for call in running]
        return predict_members(self._members, x)[0], np.array(covariances)

    def draw(
        self, x: Points, count: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "count m k"]:
        """Joint draws for intervals. Unlike `Model.sample` they have Student's tails.

        Those allow for the error of the model's own variance, as `coverage_factor` does.
        """
        mixture = self._mixture
        freedom = rules().calibrated_freedom
        draws = np.empty((len(mixture.weights), count, len(x)))
        chosen = np.array(
            [rng.choice(mixture.members, count, p=weights) for weights in mixture.weights]
        )
        means, covariances = self._joint(x)
        for i, (mean, covariance) in enumerate(zip(means, covariances, strict=True)):
            output, member = divmod(i, mixture.members)
            rows = chosen[output] == member
            tails = np.sqrt(freedom / rng.chisquare(freedom, (rows.sum(), 1)))
            root = _root(covariance) if rows.any() else covariance[:, :0]
            draws[output, rows] = mean + tails * (
                rng.standard_normal((rows.sum(), root.shape[1])) @ root.T
            )
        variances = covariances.diagonal(axis1=1, axis2=2).clip(0)
        return mixture.linked_draws(draws, *mixture.mix(means, variances))


# So that a model's members are moved to the device only once.
host_model = remembered(lambda mixture: HostModel(mixture))


def predict_members(
    members: Sequence[Packed], x: Points, with_variance: bool = True
) -> Float[np.ndarray, "moments members m"]:
    """The means, and variances. Every call is under way before the first is waited for."""
    found = np.empty((1 + with_variance, len(members), len(x)))
    running = []
    for start in range(0, len(x), _BATCH):
        rows = x[start : start + _BATCH]
        batch = _filled(rows, _BATCH)
        calls = [_predict(member, with_variance, batch, len(rows)) for member in members]
        running.append((found[..., start : start + _BATCH], calls))
    for target, calls in running:
        for place, call in enumerate(calls):
            target[:, place] = np.asarray(call)[:, : target.shape[2]]
    return found


def _filled(rows: Points, size: int) -> Float[np.ndarray, "size d"]:
    """With zeros after `rows`. `np.pad` would take longer than a small prediction."""
    filled = np.zeros((size, rows.shape[1]))
    filled[: len(rows)] = rows
    return filled


def _root(covariance: Float[np.ndarray, "m m"]) -> Float[np.ndarray, "m rank"]:
    """Cholesky with pivoting, which stops at the round-off that makes the matrix indefinite."""
    tolerance = max(-covariance.diagonal().min(), 1e-6 * covariance.diagonal().mean(), 1e-300)
    factor, order, rank, _ = dpstrf(covariance, tol=tolerance, lower=1)
    return np.tril(factor)[np.argsort(order), :rank]


def _in_chunks(
    member: Packed,
    with_variance: bool,
    x: Float[Array, "batch d"],
    count: Any,
) -> Float[Array, "moments batch"]:
    """One member's mean, and variance, at the first `count` points."""
    output = member.unpack()
    size = CHUNK if with_variance else _MEAN_CHUNK

    def step(chunk: Array, found: Array) -> Array:
        points = jax.lax.dynamic_slice_in_dim(x, chunk * size, size)
        moments = bulk.predict(output, points) if with_variance else bulk.mean(output, points)
        values = jnp.stack(jax.tree.leaves(moments))
        return jax.lax.dynamic_update_slice_in_dim(found, values, chunk * size, axis=1)

    return jax.lax.fori_loop(0, -(-count // size), step, jnp.zeros((1 + with_variance, len(x))))


_predict = compiled_for_speed(_in_chunks, 1)


@compiled_for_speed
def _covariance(member: Packed, x: Float[Array, "m d"]) -> Float[Array, "m m"]:
    return member.unpack().covariance(x, x)


@compiled
def _nearest_correlation(output: Output, x: Float[Array, "m d"]) -> Float[Array, " m"]:
    posterior = output.posterior
    return (posterior.to_runs(output.x.standardise(x)) * posterior.at_target[None]).max(axis=1)
