"""Polynomials that are orthonormal under each input's distribution."""

import functools
import heapq

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxuq.distributions.columns import TABLE_SCORES, lacks_moment, quantile_table
from jaxuq.gp.output import Scaling
from jaxuq.gp.trends import MOST_INTERACTING
from jaxuq.inputs.joint import Inputs
from jaxuq.numerics.memory import remembered

# In one input. Higher degrees follow sharper responses, but swing widely in the tails.
MAX_DEGREE = 14
# The terms that a sparse trend chooses from. The search's time grows in proportion.
_CANDIDATES = 2000


def orthonormal_recurrence(
    t: Float[np.ndarray, "n d"], inputs: Inputs | None, scaling: Scaling
) -> Float[np.ndarray, "degree 3 d"]:
    """Stieltjes' procedure. Without `inputs`, the runs `t` stand for the distributions.

    A polynomial that does not exist, for want of moments or of distinct values, is zero.
    """
    nodes = t
    weights = np.ones(len(t))
    exists = np.ones(t.shape[1], bool)
    if inputs is not None:
        quantiles, has_moments = _quantiles_and_moments(inputs)
        nodes = np.asarray(scaling.standardise(quantiles))
        weights = np.exp(-(TABLE_SCORES**2) / 2)
    weights = weights / weights.sum()
    recurrence = np.zeros((MAX_DEGREE, 3, t.shape[1]))
    previous = np.zeros_like(nodes)
    current = np.ones_like(nodes)
    norm = np.zeros(t.shape[1])
    for degree, row in enumerate(recurrence, start=1):
        if inputs is not None:
            exists &= has_moments[degree - 1]
        nodes = nodes * exists
        centre = weights @ (nodes * current**2)
        following = (nodes - centre) * current - norm * previous
        last_norm = norm
        norm = np.sqrt(weights @ following**2)
        exists &= (norm > 1e-6) & (norm < 1e6)
        gain = exists / np.where(exists, norm, 1)
        row[:] = gain, -centre * gain, -last_norm * gain
        previous = current
        current = following * gain
    return recurrence


@remembered
def _quantiles_and_moments(
    inputs: Inputs,
) -> tuple[Float[np.ndarray, "scores d"], Bool[np.ndarray, "degree d"]]:
    """With whether each input's polynomial of each degree has a finite square."""
    laws = inputs.distributions
    powers = range(2, 2 * MAX_DEGREE + 1, 2)
    lacks = [[lacks_moment(law, power) for law in laws] for power in powers]
    return quantile_table(laws), ~np.array(lacks)


def evaluate(
    recurrence: Float[np.ndarray, "degree 3 d"],
    powers: Int[np.ndarray, "p d"],
    t: Float[np.ndarray, "n d"],
    slope: Int[np.ndarray, " n"] | None = None,
) -> Float[np.ndarray, "p n"]:
    """`Trend.__call__` on the host, for thousands of candidates with few factors each.

    Rows that `slope` marks, as in `Runs`, get the terms' derivatives.
    """
    table = [np.zeros_like(t), np.ones_like(t)]
    for a, b, c in recurrence:
        table.append((a * t + b) * table[-1] + c * table[-2])
    values = np.ones((len(powers), len(t)))
    if slope is not None:
        slopes = [np.zeros_like(t), np.zeros_like(t)]
        for (a, b, c), polynomial in zip(recurrence, table[1:], strict=False):
            slopes.append(a * polynomial + (a * t + b) * slopes[-1] + c * slopes[-2])
        table = list(np.where(slope[:, None] == 1 + np.arange(t.shape[1]), slopes, table))
        values *= (slope == 0) | (powers[:, slope - 1] > 0)
    by_input = np.transpose(table[1:], (2, 0, 1))
    for column, polynomials in zip(powers.T, by_input, strict=True):
        (rows,) = np.nonzero(column)
        values[rows] *= polynomials[column[rows]]
    return values


def remote_degrees(
    recurrence: Float[np.ndarray, "degree 3 d"],
    powers: Int[np.ndarray, "p d"],
    t: Float[np.ndarray, "n d"],
) -> Int[np.ndarray, " p"]:
    """Of each term, the highest degree of a factor whose square lies mostly beyond the runs `t`.

    Under its input, that square is near an arcsine law of half-width 2 / gain, half of which lies
    within √2 / gain of its centre. For a normal input that reach grows with the degree.
    """
    gain = np.where(recurrence[:, 0] > 0, recurrence[:, 0], np.inf)
    centre = -recurrence[:, 1] / gain
    reach = np.sqrt(2) / gain
    is_remote = (centre - reach < t.min(axis=0)) | (centre + reach > t.max(axis=0))
    of_factors = is_remote[np.maximum(powers - 1, 0), np.arange(t.shape[1])]
    return np.max(powers * of_factors, axis=1)


@functools.cache
def candidates(dim: int) -> tuple[Int[np.ndarray, "p d"], Float[np.ndarray, " p"]]:
    """The simplest products of polynomials, and what it costs to name each, in nats.

    A term names its inputs and their degrees, so low degrees and few inputs are cheap.
    """
    first_use = np.log(dim) + 0.5
    steps = np.log(np.arange(2, MAX_DEGREE + 2) / np.arange(1, MAX_DEGREE + 1)) + 0.25
    queue: list[tuple[float, tuple[int, ...]]] = [(0.0, ())]
    cheapest: list[tuple[float, tuple[int, ...]]] = []
    while queue and len(cheapest) <= _CANDIDATES:
        cost, factors = heapq.heappop(queue)
        cheapest.append((cost, factors))
        if factors and (degree := factors.count(factors[-1])) < MAX_DEGREE:
            heapq.heappush(queue, (cost + steps[degree - 1], (*factors, factors[-1])))
        if len(set(factors)) < MOST_INTERACTING:
            for new in range(factors[-1] + 1 if factors else 0, dim):
                heapq.heappush(queue, (cost + first_use, (*factors, new)))
    # Terms of equal cost stay or go together, so that no input is favoured.
    limit = cheapest[-1][0] - 1e-9 if queue else np.inf
    kept = [(cost, factors) for cost, factors in cheapest if cost < limit]
    powers = [np.bincount(np.array(factors, dtype=int), minlength=dim) for _, factors in kept]
    return np.array(powers), np.array([cost for cost, _ in kept])
