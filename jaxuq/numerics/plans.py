"""Space-filling plans in the unit cube, and the sampling error of averages over them.

They give a study's first design, and the samples of quasi-Monte Carlo estimates. One Sobol sequence
says nothing of its own error. So an estimate averages `REPLICATES` independent scramblings, and
`replicate_error` takes Student's interval from their spread.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri, stdtrit
from scipy.stats import qmc

Plan = Float[np.ndarray, "n d"]
# Latin hypercubes to choose among. More give a slightly evener plan, in proportionate time.
_TRIALS = 50
# Judging a plan costs n²·d, and choosing gains little on larger ones than this.
_MOST_CHOSEN = 200
# More tell the sampling error better, but make each Sobol sequence shorter, and so less even.
REPLICATES = 8


def latin_hypercube(n: int, dim: int, rng: np.random.Generator) -> Plan:
    """The Latin hypercube of least centred discrepancy among several."""
    engine = qmc.LatinHypercube(dim, rng=rng)
    if n > _MOST_CHOSEN:
        return engine.random(n)
    return min((engine.random(n) for _ in range(_TRIALS)), key=qmc.discrepancy)


def sobol_points(n: int, dim: int, rng: np.random.Generator) -> Plan:
    """The first `n` points of a scrambled Sobol sequence."""
    points = qmc.Sobol(dim, rng=rng).random_base2((n - 1).bit_length())[:n]
    return points + 2.0**-31  # Half a cell, so that no coordinate is 0.


def replicated_sobol(n: int, dim: int, rng: np.random.Generator) -> Plan:
    """`n` points in all: `REPLICATES` independent scramblings, one after another."""
    return np.vstack([sobol_points(n // REPLICATES, dim, rng) for _ in range(REPLICATES)])


def balanced_normal(n: int, dim: int, rng: np.random.Generator) -> Float[np.ndarray, "m d"]:
    """About `n` standard normal points whose moments up to the third are exact.

    Whitening makes the covariance exact, and mirroring cancels the odd moments. There are at least
    four points for each dimension.
    """
    if dim == 0:
        return np.empty((1, 0))
    half = ndtri(sobol_points(max(n // 2, 2 * dim), dim, rng))
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.vstack([half, -half])


def replicate_error(means: Float[np.ndarray, "replicates ..."]) -> Float[np.ndarray, "..."]:
    """The half-width of Student's 95 % interval for the average of the replicates' `means`."""
    root_of_squares = np.hypot.reduce(means - means.mean(axis=0), axis=0)  # It cannot overflow.
    return stdtrit(REPLICATES - 1, 0.975) * root_of_squares / np.sqrt(REPLICATES * (REPLICATES - 1))


def hammersley(n: int, dim: int, rng: np.random.Generator) -> Plan:
    """An even first coordinate beside a scrambled Halton sequence."""
    even = (np.arange(n)[:, None] + 0.5) / n
    return even if dim == 1 else np.hstack([even, qmc.Halton(dim - 1, rng=rng).random(n)])


# The methods of `Inputs.design`.
PLANS: dict[str, Callable[[int, int, np.random.Generator], Plan]] = {
    "lhs": latin_hypercube,
    "sobol": sobol_points,
    "hammersley": hammersley,
}


def box_points(size: int, dim: int, rng: np.random.Generator) -> Float[np.ndarray, "size h"]:
    """Points of the unit cube. Extremes favour its edge, so most are on faces and corners."""
    if dim == 0:
        return np.empty((size, 0))
    inner = sobol_points(size, dim, rng)
    third = np.arange(size)[:, None] % 3
    on_faces = np.clip(2 * inner - 0.5, 0, 1)
    return np.select([third == 0, third == 1], [np.round(inner), on_faces], inner)


def resample(
    probabilities: Float[np.ndarray, " n"], count: int, rng: np.random.Generator
) -> Int[np.ndarray, " count"]:
    """Systematic resampling: each point about `count` × its probability times."""
    return np.searchsorted(np.cumsum(probabilities)[:-1], (np.arange(count) + rng.random()) / count)


def effective_count(weights: Float[np.ndarray, "... n"]) -> Float[np.ndarray, "..."]:
    """Kish's effective sample size, (Σw)² / Σw²."""
    squares = np.sum(weights**2, axis=-1)
    return weights.sum(axis=-1) ** 2 / np.maximum(squares, np.finfo(float).tiny)
