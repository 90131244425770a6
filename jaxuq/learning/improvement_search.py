"""The search for the point of largest expected improvement, for global minimisation."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.gp.output import Output
from jaxuq.inputs.box import Box, Points
from jaxuq.learning.candidates import Candidates
from jaxuq.learning.improvement import log_expected_excess, noise_discount
from jaxuq.model.host import HostModel
from jaxuq.numerics.descent import descend
from jaxuq.numerics.plans import sobol_points

_PROBES = 1024
_STARTS = 16
_LEADERS = 4


def ranked_runs(host: HostModel) -> tuple[Points, np.ndarray, np.ndarray]:
    """The costliest level's runs, best first after one std is counted against each."""
    leader = jax.device_get(host.leader())
    x = leader.x.restore(leader.posterior.runs.t[leader.posterior.at_target])
    mean, std = (column[:, 0] for column in host.predict(x))
    order = np.argsort(mean + std)
    return x[order], mean[order], std[order]


def search_improvement(
    host: HostModel, box: Box, runs: Points, best: float, rng: np.random.Generator
) -> Candidates:
    """Points all over the box and about the best runs, and ascents from the most promising."""
    width = box.high - box.low
    output = host.leader()
    steps = rng.standard_normal((_PROBES, len(width))) * 10 ** rng.uniform(-3, -0.5, (_PROBES, 1))
    near = np.clip(np.resize(runs[:_LEADERS], steps.shape) + steps * width, box.low, box.high)
    probes = np.stack([box.place(sobol_points(_PROBES, len(width), rng)), near])
    logs = np.array([_log_improvement(output, part, best) for part in probes])
    starts = np.vstack(
        [part[np.argsort(-own)[: _STARTS // 2]] for part, own in zip(probes, logs, strict=True)]
    )
    tops, falls = descend(
        lambda x: jax.device_get(_slopes(output, x, best)), starts, box.low, box.high, 1e3
    )
    logs = np.append(-falls, logs)
    return Candidates(np.vstack([tops, *probes]), np.exp(logs - np.nanmax(logs)))


@jax.jit
def _log_improvement(output: Output, x: Float[Array, "m d"], best: Array) -> Float[Array, " m"]:
    p = output.predict(x)
    posterior = output.posterior
    noise = output.y.scale * jnp.sqrt(
        posterior.variance * (posterior.mean_noise + posterior.jitter)
    )
    return jnp.log(p.std * noise_discount(p.variance, noise)) + log_expected_excess(
        (best - p.mean) / p.std
    )


@jax.jit
def _slopes(output: Output, x: Float[Array, "s d"], best: Array) -> tuple[Array, Array]:
    logs, pull_back = jax.vjp(partial(_log_improvement, output, best=best), x)
    return -logs, pull_back(-jnp.ones_like(logs))[0]
