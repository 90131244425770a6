"""Monte Carlo and subset simulation, in standard normal space.

Plain sampling needs about 100 / pf calls for an error of 10 %. Subset simulation (Au and Beck,
2001) reaches a rare failure through nested sets g ≤ threshold, each about a tenth as likely as the
one before, so its cost grows only with log(1 / pf). `descend_subsets` also finds the failure
regions and tails of surrogates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.stats import binomtest

from jaxuq.checks import as_count, as_generator
from jaxuq.display import Displayed
from jaxuq.estimate import Estimate
from jaxuq.inputs.joint import Inputs, require_kinds
from jaxuq.reliability.limit_state import Function, LimitState
from jaxuq.tracing import host_only

Margin = Callable[[Float[np.ndarray, "n d"]], Float[np.ndarray, " n"]]
# The inputs' quantiles reach no further, so no smaller probability can be told from zero.
LEAST_PROBABILITY = 1e-18
# Points drawn at a time, which bounds the memory.
_BLOCK = 65_536
# Steps of each Markov chain, and so 1 / p₀ for the usual conditional probability p₀ = 0.1.
_CHAIN = 10
# A whole level is held in memory.
_MOST_PER_LEVEL = 10**6
# The usual target for the acceptance rate of an adaptive random walk.
_ACCEPTANCE = 0.44


@dataclass(frozen=True, repr=False)
class Sampled(Displayed):
    """A failure probability from sampling. Unless it has `converged`, trust only its interval."""

    probability: Estimate
    calls: int
    converged: bool
    reason: str


@host_only(instead="uq.failure_probability of a model")
def monte_carlo(
    g: Function, inputs: Inputs, samples: int = 100_000, *, kind: str = "black_box", seed: int = 0
) -> Sampled:
    """Plain sampling, with Clopper and Pearson's exact interval.

    Points where g is NaN count as safe in the value and the lower end, and as failed in the upper.

    Args:
        g, inputs, kind: as in `form`.
        samples: how many points, and so calls of g.
        seed: of the points.

    Returns:
        The `probability` with its 95 % interval, and `calls`, `converged` and `reason`. It has
        converged if some point failed and none gave NaN.

    Example:
        >>> inputs = uq.Inputs({"r": uq.normal(10.0, 4.0), "s": uq.normal(0.0, 3.0)})
        >>> found = uq.reliability.monte_carlo(lambda x: x[0] - x[1], inputs)
        >>> print(round(found.probability.value, 2))  # Φ(−2) = 0.023
        0.02
    """
    require_kinds(inputs, "Monte Carlo")
    state = LimitState(g, inputs, kind)
    rng = as_generator(seed)
    samples = as_count(samples, "samples")
    failed = 0
    unknown = 0
    for start in range(0, samples, _BLOCK):
        values = state.values(rng.standard_normal((min(_BLOCK, samples - start), len(inputs))))
        failed = failed + int(np.sum(values <= 0))
        unknown = unknown + int(np.isnan(values).sum())
    low = binomtest(failed, samples).proportion_ci().low
    high = binomtest(failed + unknown, samples).proportion_ci().high
    reason = f"{failed:,} of {samples:,} points failed" + f", and {unknown:,} gave NaN" * (
        unknown > 0
    )
    return Sampled(Estimate(failed / samples, low, high), samples, failed > 0 == unknown, reason)


@host_only(instead="uq.failure_probability of a model")
def subset_simulation(
    g: Function, inputs: Inputs, samples: int = 2000, *, kind: str = "black_box", seed: int = 0
) -> Sampled:
    """Au and Beck's method: pf as a product of conditional probabilities of about 0.1 each.

    Args:
        g, inputs, kind: as in `form`.
        samples: points in each level.
        seed: of the points and the chains.

    Returns:
        The `probability` with a lognormal 95 % interval, and `calls`, `converged` and `reason`.
        If no failure was found, only the interval's upper end has a meaning.

    Example:
        >>> inputs = uq.Inputs({"r": uq.normal(10.0, 4.0), "s": uq.normal(0.0, 3.0)})
        >>> found = uq.reliability.subset_simulation(lambda x: x[0] - x[1] + 10, inputs)
        >>> print(found.probability.low < 3.17e-5 < found.probability.high)  # Φ(−4)
        True
    """
    require_kinds(inputs, "subset simulation")
    state = LimitState(g, inputs, kind)
    size = as_count(samples, "samples", 100, _MOST_PER_LEVEL)

    def margin(u: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"]:
        values = state.values(u)
        if np.isnan(values).any():
            raise ValueError(f"g is NaN at {state.points(u)[np.isnan(values)][0]}.")
        return values

    found = descend_subsets(margin, len(inputs), size, as_generator(seed))
    factor = np.exp(1.96 * np.sqrt(np.log1p(found.variation**2)))
    high = min(found.probability * factor, 1.0)
    if not found.reached:
        reason = "no failure was found before g stopped falling, so there is only an upper bound"
        return Sampled(Estimate(0, 0, high), state.calls, False, reason)
    estimate = Estimate(found.probability, found.probability / factor, high)
    return Sampled(estimate, state.calls, True, "the last level reached g = 0")


class Subset(NamedTuple):
    """The last set of a subset simulation: the failure region if it was `reached`.

    `u` are points in it, and `variation` is the coefficient of variation of its `probability`.
    """

    u: Float[np.ndarray, "m d"]
    probability: float
    variation: float
    reached: bool


def descend_subsets(
    margin: Margin, dim: int, size: int, rng: np.random.Generator, mass: float | None = None
) -> Subset:
    """Run subset simulation on `margin`, with `size` points in each level.

    The lowest tenth of a level start the Markov chains of the next. Those take preconditioned
    Crank–Nicolson steps, u′ = √(1 − s²) u + s ε, which keep the normal distribution, so a step is
    accepted whenever it stays in the set. Its length s adapts to the acceptance rate.

    With `mass`, the descent ends when about that probability is left, and not at a margin of 0.
    """
    chains = size // _CHAIN
    u = rng.standard_normal((_CHAIN, chains, dim))
    values = margin(u.reshape(-1, dim)).reshape(_CHAIN, chains)
    probability = 1.0
    variations = []
    step_size = 0.6
    while True:
        floor = 0 if mass is None else np.quantile(values, min(mass / probability, 1))
        threshold = max(np.partition(values.ravel(), chains - 1)[chains - 1], floor)
        inside = values <= threshold
        probability *= inside.mean()
        variations.append(inside.mean(axis=0).std() / inside.mean() / np.sqrt(chains))
        if threshold == floor or inside.mean() > 0.9 or probability < LEAST_PROBABILITY:
            break
        seeds = rng.choice(inside.sum(), chains, replace=False)
        point = u[inside][seeds]
        value = values[inside][seeds]
        for step in range(_CHAIN):
            trial = np.sqrt(1 - step_size**2) * point + step_size * rng.standard_normal(point.shape)
            accept = (new := margin(trial)) <= threshold
            u[step] = point = np.where(accept[:, None], trial, point)
            values[step] = value = np.where(accept, new, value)
            step_size = min(step_size * np.exp(accept.mean() - _ACCEPTANCE), 1.0)
    # The levels are neither independent nor fully dependent: take the mean of those two errors.
    variation = (np.linalg.norm(variations) + np.sum(variations)) / 2
    return Subset(u[inside], probability, float(variation), bool(threshold == floor))
