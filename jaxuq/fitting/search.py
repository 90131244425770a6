"""The search for one output's best hyperparameters, compiled as a whole.

It runs BFGS from each start, and conditions on the runs at the best optimum. Derivatives pass
through that optimum by the implicit function theorem, and not through the steps.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxuq.checks import Numbers, array_module, as_generator
from jaxuq.fitting.hyperparameters import HyperparameterSpace
from jaxuq.gp.cross_validation import leave_one_out
from jaxuq.gp.output import Output, Scaling
from jaxuq.gp.padding import pad_rows
from jaxuq.gp.posterior import Prior, Runs, condition
from jaxuq.numerics.compiling import compiled
from jaxuq.numerics.minimise import Optimum, minimise
from jaxuq.numerics.packing import for_host

# The starts are padded to this many, so that any number of them shares one compilation.
MAX_STARTS = 32
# Of the likelihood, for each start: a cap for searches that do not settle.
_EVALUATIONS = 200
# In log posterior density. A step that gains less changes the density by under 0.5 %.
TOLERANCE = 5e-3


class SearchResult(NamedTuple):
    """`at.point` is an offset from the centre of the hyperparameters' prior.

    `left_out` has each run's standardised error when it is left out, and that error's variance.
    """

    output: Output
    at: Optimum
    left_out: Float[Numbers, "2 n"] | None = None


class Task(NamedTuple):
    """One output's runs, and the hyperparameters to choose. `y` is per level, if several."""

    space: HyperparameterSpace
    runs: Runs
    x: Scaling
    y: Scaling

    def output(self, prior: Prior) -> Output:
        posterior = condition(prior, self.runs)
        if self.space.cokriging is None:
            return Output(posterior, self.x, self.y)
        posterior = replace(posterior, widening=self.space.cokriging.widening(posterior, self.y))
        level_y = Scaling(self.y.centre, self.y.scale / posterior.levels.weight)
        return Output(posterior, self.x, level_y, level_y).for_level(posterior.levels.target)

    def search(
        self, offsets: Float[Numbers, "starts k"], evaluations: int = _EVALUATIONS
    ) -> SearchResult:
        padded = pad_rows(offsets, MAX_STARTS)
        return _search(self, padded, len(offsets), evaluations)


@partial(for_host, jit=compiled)
def _search(
    task: Task, offsets: Float[Array, "most k"], starts: Array, evaluations: Array
) -> SearchResult:
    space, runs = jax.lax.stop_gradient((task.space, task.runs))
    centre, _ = space.centre_and_spread()

    def from_start(k: int, best: Optimum) -> Optimum:
        start = jax.lax.stop_gradient(offsets[k])
        local = minimise(lambda v: space.objective(centre + v, runs), start, TOLERANCE, evaluations)
        return jax.tree.map(lambda a, b: jnp.where(local.value < best.value, a, b), local, best)

    best = Optimum(jnp.zeros_like(centre), jnp.array(jnp.inf, float))
    if len(centre):
        best = jax.lax.fori_loop(0, starts, from_start, best)
    vector = _at_optimum(task, centre + best.point) if len(centre) else centre
    output = task.output(task.space.prior(vector, task.runs))
    means, variances = leave_one_out(output.posterior)
    return SearchResult(output, best, jnp.stack([output.posterior.runs.y - means, variances]))


@jax.custom_jvp
def _at_optimum(task: Task, vector: Float[Array, " k"]) -> Float[Array, " k"]:
    return vector


@_at_optimum.defjvp
def _at_optimum_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The optimum moves with the runs so that the gradient stays zero."""
    task = primals[0]
    vector = _at_optimum(*primals)

    def gradient(task: Task, vector: Float[Array, " k"]) -> Float[Array, " k"]:
        return jax.grad(task.space.objective)(vector, task.runs)

    gradient_change = jax.jvp(lambda task: gradient(task, vector), (task,), tangents[:1])[1]
    return vector, -jnp.linalg.inv(jax.jacfwd(gradient, 1)(task, vector)) @ gradient_change


def starting_offsets(
    free: int, starts: int, seed: int = 0, warm: Float[Numbers, " k"] | None = None
) -> Float[Numbers, "starts k"]:
    """The warm start if any, the prior's centre, shorter length scales, and then random points."""
    offsets = as_generator(seed).normal(-0.5, 1.0, (max(starts, 2), free))
    offsets[0], offsets[1] = 0, -1.5
    return (
        offsets[:starts]
        if warm is None
        else array_module(warm).vstack([warm, offsets[: starts - 1]])
    )
