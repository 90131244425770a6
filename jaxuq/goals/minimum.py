"""The goal of finding the output's least value: efficient global optimisation."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.checks import as_generator
from jaxuq.display import Displayed
from jaxuq.estimate import Estimate
from jaxuq.goals.goal import Goal, Points, Step, one_output, over_tolerance, require_tolerance
from jaxuq.gp.output import Output
from jaxuq.inputs.box import Box
from jaxuq.inputs.designs import DesignVariable
from jaxuq.inputs.joint import Inputs, require_kinds
from jaxuq.inputs.ranges import Interval
from jaxuq.integrals.intervals import quantile
from jaxuq.learning.candidates import Candidates
from jaxuq.learning.improvement import expected_improvement, log_expected_excess, noise_discount
from jaxuq.model.host import Members
from jaxuq.model.model import Model
from jaxuq.numerics.descent import descend
from jaxuq.numerics.plans import sobol_points

_PROBES, _STARTS, _LEADERS = 1024, 16, 4


@dataclass(frozen=True, repr=False)
class MinimumEstimates(Displayed):
    """The best run, judged by the model if the simulator is noisy.

    Attributes:
        design: its inputs, by name.
        minimum: its output. The interval reaches down to the least that any point may give.
    """

    design: dict[str, float]
    minimum: Estimate
    _relative_improvement: float = field(repr=False)


@dataclass(frozen=True)
class Minimum(Goal[MinimumEstimates]):
    """Minimise the output over intervals or exact design variables: `result.design`, `minimum`.

    Each run has the largest expected improvement, searched for through its logarithm. With
    `noise=` in the study it is the augmented improvement, AEI. To maximise, negate the output.

    Args:
        rtol: stop when the expected improvement is below this share of the gap between the
            runs' median and their best. 0 spends the whole budget.
    """

    rtol: float = 0.001
    expects_kinks: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_tolerance(self.rtol)

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> Box:
        require_kinds(inputs, "goals.Minimum", DesignVariable, Interval, random=False)
        for name in inputs:
            if getattr(inputs[name], "deviation", None) is not None:
                raise ValueError(f"Input {name!r} has a tolerance, so use goals.RobustDesign.")
        return Box.of(inputs)

    def modelled(self, x: Points, y: np.ndarray, context: Box) -> np.ndarray:
        return one_output(self, y)

    def estimate(self, model: Model, context: Box) -> MinimumEstimates:
        members, factor = Members(model), quantile(model)
        runs, at_runs, std_at_runs = _ranked_runs(model, members)
        x = _search(members, context, runs, at_runs[0], as_generator(model.run_count)).x
        mean, std = (column[:, 0] for column in members.predict(x))
        value, error = at_runs[0], factor * std_at_runs[0]
        noise = float(model.noise_std)
        improvement = expected_improvement(value - mean, std) * noise_discount(std**2, noise)
        return MinimumEstimates(
            dict(zip(context.names, runs[0].tolist(), strict=True)),
            Estimate(value, min(np.min(mean - factor * std), value - error), value + error),
            float(improvement.max() / max(np.median(at_runs) - value, 1e-300)),
        )

    def candidates(self, model: Model, context: Box, rng: np.random.Generator) -> Candidates:
        members = Members(model)
        runs, at_runs, _ = _ranked_runs(model, members)
        return _search(members, context, runs, at_runs[0], rng)

    def shortfall(self, answer: MinimumEstimates) -> float:
        return over_tolerance(answer._relative_improvement, self.rtol)

    def stop(self, history: Sequence[Step[MinimumEstimates]]) -> str | None:
        reason = f"the expected improvement is below rtol = {self.rtol:g}"
        return reason if self.has_settled(history) else None


def _ranked_runs(model: Model, members: Members) -> tuple[Points, np.ndarray, np.ndarray]:
    """The costliest level's runs, best first after one std is counted against each."""
    leader = jax.device_get(members.leader())
    x = leader.x.restore(leader.posterior.runs.t[leader.posterior.at_target])
    mean, std = (column[:, 0] for column in members.predict(x))
    order = np.argsort(mean + std)
    return x[order], mean[order], std[order]


def _search(
    members: Members, box: Box, runs: Points, best: float, rng: np.random.Generator
) -> Candidates:
    """Points all over the box and about the best runs, and ascents from the most promising."""
    width, output = box.high - box.low, members.leader()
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
    p, posterior = output.predict(x), output.posterior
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
