"""The search for the point of largest expected improvement, for global minimisation.

Expected improvement has many narrow peaks, and underflows between them. So its logarithm is rated
at probes, the best probes start gradient ascents, and discrete inputs then climb by moves.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.gp.output import Output
from jaxuq.gp.padding import pad_rows
from jaxuq.inputs.box import Box, Points
from jaxuq.inputs.levels import snapped
from jaxuq.model.host import HostModel
from jaxuq.numerics.compiling import compiled
from jaxuq.numerics.descent import descend
from jaxuq.numerics.plans import sobol_points
from jaxuq.scoring.candidates import Candidates
from jaxuq.scoring.choices import MOST_LISTED, Choices
from jaxuq.scoring.improvement import log_expected_excess, noise_discount

Logs = Float[np.ndarray, " n"]
# Points over the whole box, and as many about the best runs. More miss fewer narrow peaks of EI.
_PROBES = 1024
# Gradient ascents, half from each of those two sets. More find more of EI's local maxima.
_STARTS = 16
# The best runs about which to probe: several, in case they lie in different basins.
_BEST_RUNS = 4
# Steps of a climb over the discrete inputs. Each may move two of them, so few are needed.
_MOST_CLIMBS = 10
# A climb ends once it raises EI by less than this fraction.
_LEAST_RISE = 0.01


def ranked_runs(host: HostModel) -> tuple[Points, np.ndarray, np.ndarray]:
    """The costliest level's runs in order of μ + σ, with their μ and σ."""
    x = host.run_points()
    mean, std = (column[:, 0] for column in host.predict(x))
    order = np.argsort(mean + std)
    return x[order], mean[order], std[order]


def search_improvement(
    host: HostModel, box: Box, runs: Points, best: float, rng: np.random.Generator
) -> Candidates:
    """Search the box for the largest expected improvement on the value `best`.

    `runs` are in the order of `ranked_runs`. Every point that was rated is returned.
    """
    width = box.high - box.low
    output = jax.device_put(host.best_member())
    best = host.to_latent(best)
    choices = Choices(box)

    def rate(x: Points) -> Logs:
        chunks = np.split(x, range(_PROBES, len(x), _PROBES))
        logs = [_log_improvement(output, pad_rows(part, _PROBES, "edge"), best) for part in chunks]
        return np.concatenate(logs)[: len(x)]

    def ascend(starts: Points) -> tuple[Points, Logs]:
        maxima, negated = descend(
            lambda x: jax.device_get(_slopes(output, x, best)), starts, *box.about(starts), 1e3
        )
        return maxima, -negated

    if not choices.is_continuous.any() and choices.count <= MOST_LISTED:
        x = choices.every(box.low)
        return _candidates(x, rate(x))
    # Steps from 0.001 to 0.3 of the box, since EI's peaks narrow as the runs close in.
    steps = rng.standard_normal((_PROBES, len(width))) * 10 ** rng.uniform(-3, -0.5, (_PROBES, 1))
    centres = np.resize(runs[:_BEST_RUNS], steps.shape)
    near = np.clip(centres + steps * width, *box.about(centres))
    probes = np.stack([box.place(sobol_points(_PROBES, len(width), rng)), near])
    logs = np.array([rate(part) for part in probes])
    starts = np.vstack(
        [
            part[np.argsort(-values)[: _STARTS // 2]]
            for part, values in zip(probes, logs, strict=True)
        ]
    )
    maxima, at_maxima = ascend(starts)
    x = np.vstack([maxima, *probes])
    logs = np.append(at_maxima, logs)
    if choices.count == 1:
        return _candidates(x, logs)

    # Ascents hold the discrete inputs, so those climb by moves: from the best runs, and the peak.
    origins = snapped(np.vstack([runs[:_BEST_RUNS], x[np.nanargmax(logs)]]), box.laws)
    for _ in range(_MOST_CLIMBS):
        others = np.vstack([_neighbours(choices, origin, rng) for origin in origins])
        at_others = rate(others)
        maxima, at_maxima = ascend(others[np.resize(np.argsort(-at_others), _STARTS)])
        has_risen = np.nanmax(at_maxima) > np.nanmax(logs) + _LEAST_RISE
        x = np.vstack([x, others, maxima])
        logs = np.concatenate([logs, at_others, at_maxima])
        origins = maxima[None, np.nanargmax(at_maxima)]
        if not has_risen:
            break
    return _candidates(x, logs)


def _neighbours(
    choices: Choices, point: Float[np.ndarray, " d"], rng: np.random.Generator
) -> Points:
    """The points that differ from `point` in one or two discrete inputs."""
    moves = choices.moves(point)
    return np.vstack([moves.singles(), moves.pairs(rng)])


def _candidates(x: Points, logs: Logs) -> Candidates:
    """Rate each point by its expected improvement as a fraction of the largest."""
    return Candidates(x, np.exp(logs - np.nanmax(logs)))


@compiled
def _log_improvement(output: Output, x: Float[Array, "m d"], best: Array) -> Float[Array, " m"]:
    """The logarithm of AEI, with the jitter counted as noise so that no run is repeated."""
    p = output.predict(x)
    posterior = output.posterior
    noise = output.y.scale * jnp.sqrt(
        posterior.variance * (posterior.mean_noise + posterior.jitter)
    )
    return jnp.log(p.std * noise_discount(p.variance, noise)) + log_expected_excess(
        (best - p.mean) / p.std
    )


@compiled
def _slopes(output: Output, x: Float[Array, "s d"], best: Array) -> tuple[Array, Array]:
    """The negative of `_log_improvement` and its gradient at each point, for `descend`."""
    logs, pull_back = jax.vjp(partial(_log_improvement, output, best=best), x)
    return -logs, pull_back(-jnp.ones_like(logs))[0]
