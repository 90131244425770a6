"""The probability that any component of a normal vector is at or below zero."""

from dataclasses import astuple, dataclass

import numpy as np
from jaxtyping import ArrayLike, Float, Int
from scipy.special import log_ndtr, logsumexp, ndtri, ndtri_exp

from jaxuq.checks import as_count, as_floats, as_generator, require_choice, require_finite
from jaxuq.display import Displayed
from jaxuq.estimate import Estimate
from jaxuq.numerics.plans import REPLICATES, replicate_error, sobol_points
from jaxuq.reliability.saddlepoint import saddlepoint

MAX_COMPONENTS = 5000
_BLOCK = 1024
_MOST_SAMPLES = 2**17


@dataclass(frozen=True, repr=False)
class Tail(Displayed):
    """The result of `normal_tail`.

    Attributes:
        probability: with the 95 % interval of the method's error.
        method: the one that gave the value.
        modes: how many eigenvectors of the correlation it used.
    """

    probability: Estimate
    method: str
    modes: int


def normal_tail(
    mean: ArrayLike,
    covariance: ArrayLike,
    *,
    method: str = "sampling",
    rtol: float = 0.003,
    seed: int = 0,
) -> Tail:
    """P(min g ≤ 0) for a normal vector g. The covariance may be singular.

    Args:
        method: "sampling" is importance sampling on the union of the events, whose cost does not
            grow as they get rarer. "saddlepoint" is Wei's: screening, eigen-expansion, a
            Gauss–Hermite moment generating function and the saddlepoint approximation. Sampling
            then supplies the interval, and takes over where the grid would be too large.
        rtol: sampling goes on until the interval is this narrow, or for about a million points.
    """
    require_choice(method, ("sampling", "saddlepoint"), "method")
    index, correlation = _standardise(mean, covariance)
    directions = principal_directions(correlation, 1 - 1e-10)
    curve = union_curve(index, directions, np.zeros(len(index), int), rtol, as_generator(seed))
    value, low, high = map(float, astuple(curve[0]))
    if method == "saddlepoint" and 0 < value < 1:
        kept = log_ndtr(-index) >= np.log(1e-4) + log_ndtr(-index.min())
        modes = principal_directions(correlation[np.ix_(kept, kept)], 0.9999)
        if not np.isnan(found := saddlepoint(index[kept], modes)):
            return Tail(Estimate(found, min(low, found), max(high, found)), method, modes.shape[1])
    return Tail(Estimate(value, low, high), "sampling", directions.shape[1])


def principal_directions(
    correlation: Float[np.ndarray, "n n"], share: float
) -> Float[np.ndarray, "n modes"]:
    """Eigenvectors times the roots of their eigenvalues, largest first, up to `share` in all."""
    values, vectors = (part[..., ::-1] for part in np.linalg.eigh(correlation))
    if values[-1] < -1e-8 * values[0]:
        raise ValueError("covariance is not positive semi-definite.")
    count = np.searchsorted(np.cumsum(np.maximum(values, 0)), share * values.sum()) + 1
    return vectors[:, :count] * np.sqrt(np.maximum(values[:count], 0))


def union_curve(
    index: Float[np.ndarray, " n"],
    directions: Float[np.ndarray, "n modes"],
    stage: Int[np.ndarray, " n"],
    rtol: float,
    rng: np.random.Generator,
) -> Estimate:
    """For each stage, P(directionᵢ · u ≥ indexᵢ for some event i of that stage or an earlier one).

    Each point is drawn given one of the events, and weighted by all that then happen.
    """
    if not 0 < rtol < 1:
        raise ValueError(f"rtol must be between 0 and 1; got {rtol}.")
    stages = stage.max() + 1
    log_chance = log_ndtr(-index)
    certain = np.arange(stages) >= stage[index == -np.inf].min(initial=stages)
    (events,) = np.nonzero((log_chance > -700) & (index > -np.inf))
    if len(events) == 0:
        return Estimate(*[certain.astype(float)] * 3)
    events = events[np.argsort(stage[events], kind="stable")]
    index = index[events]
    stage = stage[events]
    log_chance = log_chance[events]
    directions = directions[events] / np.linalg.norm(directions[events], axis=1, keepdims=True)
    # Half of the points serve the whole; the others serve the early stages, which may be far rarer.
    so_far = np.logaddexp.accumulate(log_chance)[np.searchsorted(stage, stage, side="right") - 1]
    shares = sum(np.exp(logs - logsumexp(logs)) for logs in (log_chance, log_chance - so_far)) / 2
    boost = np.exp(np.log(shares + 1e-300) - log_chance)

    def block_sums(cube: Float[np.ndarray, "m modes+2"]) -> Float[np.ndarray, " stages"]:
        which = np.searchsorted(np.cumsum(shares)[:-1], cube[:, 0])
        depth = -ndtri_exp(log_chance[which] + np.log(cube[:, 1]))
        u = ndtri(cube[:, 2:])
        along = directions[which]
        u += (depth - np.sum(u * along, axis=1))[:, None] * along
        happens = u @ directions.T >= index
        happens[np.arange(len(u)), which] = True
        return np.bincount(stage[happens.argmax(axis=1)], 1 / (happens @ boost), stages)

    size = _BLOCK
    while True:
        cubes = (sobol_points(size, directions.shape[1] + 2, rng) for _ in range(REPLICATES))
        sums = [
            np.sum([*map(block_sums, np.split(cube, size // _BLOCK))], axis=0) for cube in cubes
        ]
        curves = np.cumsum(sums, axis=1) / size
        value = curves.mean(axis=0)
        error = replicate_error(curves)
        if (excess := error[-1] / (rtol * value[-1])) <= 1 or size == _MOST_SAMPLES:
            ends = (value, value - error, value + error)
            return Estimate(*(np.where(certain, 1, np.clip(end, 0, 1)) for end in ends))
        size = min(size * 2 ** int(np.ceil(1.5 * np.log2(excess))), _MOST_SAMPLES)


def _standardise(
    mean: ArrayLike, covariance: ArrayLike
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n n"]]:
    """Each mean in standard deviations, infinite if it is certain, and the correlation."""
    centre = np.atleast_1d(as_floats(mean, "mean"))
    as_count(len(centre), "The number of components", most=MAX_COMPONENTS)
    matrix = np.atleast_2d(as_floats(covariance, "covariance"))
    if centre.ndim > 1 or matrix.shape != 2 * centre.shape:
        raise ValueError(f"mean has shape {centre.shape} but covariance has shape {matrix.shape}.")
    require_finite(centre, "mean")
    require_finite(matrix, "covariance")
    varies = matrix.diagonal() > 0
    std = np.sqrt(np.where(varies, matrix.diagonal(), 1))
    correlation = matrix / np.outer(std, std)
    if not np.allclose(correlation, correlation.T) or matrix[~varies].any():
        raise ValueError("covariance must be symmetric and positive semi-definite.")
    return np.where(varies, centre / std, np.where(centre > 0, np.inf, -np.inf)), correlation
