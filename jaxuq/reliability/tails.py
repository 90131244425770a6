"""The probability that any component of a normal vector is at or below zero.

That is the failure probability of a series system of linear limit states, and so of FORM's planes
over time. Standardised, component i fails when directionᵢ · u ≥ indexᵢ for a standard normal u.
`union_curve` samples the union of those events, and `saddlepoint.py` offers the approximation of
[Wei] Paper I instead. `traced_tail.py` samples it under a JAX transformation.
"""

from collections.abc import Callable
from dataclasses import astuple, dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int
from scipy.special import log_ndtr, logsumexp, ndtri, ndtri_exp

from jaxuq.checks import (
    Numbers,
    array_module,
    as_count,
    as_floats,
    as_generator,
    as_key,
    host_error,
    is_concrete,
    require_choice,
    require_finite,
    require_x64,
)
from jaxuq.display import Displayed
from jaxuq.estimate import Estimate, TracedEstimate
from jaxuq.labelled import by_row
from jaxuq.numerics.plans import REPLICATES, replicate_error, sobol_points
from jaxuq.reliability.saddlepoint import MOST_NODES, Largest
from jaxuq.reliability.traced_tail import BLOCK, DROPPED_VARIANCE, MOST_SAMPLES, ROUND_OFF, union_of
from jaxuq.tracing import differentiable_once, host_only

# The correlation matrix is decomposed densely, at a cost that grows as the cube of this.
MAX_COMPONENTS = 5000
# Components this much less likely than the likeliest are dropped: c in [Wei] Paper I, Eq. 13.
_SCREENING = 1e-4
# The eigen-expansion keeps this fraction of the variance: η in Eq. 18.
_KEPT_VARIANCE = 0.9999


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Tail(Displayed):
    """The result of `normal_tail`.

    Attributes:
        probability: with the 95 % interval of the method's error.
        method: the one that gave the value.
        modes: how many eigenvectors of the correlation it used.
    """

    probability: Estimate
    method: str = field(metadata={"static": True})
    modes: Any


class TailMethod(NamedTuple):
    """A way to compute a normal tail. Each starts from the sampled tail, which gives the interval.

    Attributes:
        refine: takes the sampled tail, the reliability index of each component, and a function
            that gives their correlation matrix, which is formed only if it is needed.
        most_components: the size of the largest vector that the method takes, if it has a limit.
    """

    refine: Callable[[Tail, np.ndarray, Callable[[], np.ndarray]], Tail]
    most_components: int | None


def tail_method(name: str) -> TailMethod:
    """Look up the `method` that a user has named."""
    methods = {
        "sampling": TailMethod(lambda sampled, *_: sampled, None),
        "saddlepoint": TailMethod(_by_saddlepoint, MAX_COMPONENTS),
    }
    require_choice(name, methods, "method")
    return methods[name]


def normal_tail(
    mean: ArrayLike,
    covariance: ArrayLike,
    *,
    method: str = "sampling",
    rtol: float = 0.003,
    seed: int = 0,
) -> Tail:
    """P(min g ≤ 0) for a normal vector g.

    With "sampling" it works under `jit`, `vmap` and `grad`, on other random points than outside
    them. Its first derivatives are estimated from those points too. Those at a singular
    covariance are for changes that keep its rank.

    Args:
        mean: of g, `(n,)`.
        covariance: of g, `(n, n)`. It may be singular.
        method: "sampling" is importance sampling on the union of the events, whose cost does not
            grow as they get rarer. "saddlepoint" is [Wei] Paper I, Section 5: screening,
            eigen-expansion, a Gauss–Hermite moment generating function and the saddlepoint
            approximation. Sampling then supplies the interval, and takes over where the grid
            would be too large.
        rtol: sampling goes on until the interval is this narrow, or for about a million points.
        seed: of the sampling.

    Returns:
        The `probability` with its 95 % interval, the `method` that gave it, and how many `modes`
        of the correlation it used.

    Example:
        >>> tail = uq.reliability.normal_tail([3.0, 3.0], np.eye(2))
        >>> print(round(tail.probability.value, 4))  # 1 − Φ(3)²
        0.0027
    """
    refine = tail_method(method).refine
    index, correlation = _standardise(mean, _in_order_of(mean, covariance))
    if not is_concrete(index, correlation, rtol, seed):
        return _traced(index, correlation, method, rtol, seed)
    directions = principal_directions(correlation, 1 - DROPPED_VARIANCE)
    curve = union_curve(index, directions, np.zeros(len(index), int), rtol, as_generator(seed))
    sampled = Tail(curve[0], "sampling", directions.shape[1])
    return refine(sampled, index, lambda: correlation)


def _traced(
    index: Float[Numbers, " n"],
    correlation: Float[Numbers, "n n"],
    method: str,
    rtol: Any,
    seed: Any,
) -> Tail:
    require_x64()
    if method != "sampling":
        raise host_error(f"method={method!r}", "method='sampling'")
    _require_share(rtol)
    index, correlation = differentiable_once((index, correlation), "normal_tail")
    value, error, modes = union_of(index, correlation, rtol, as_key(seed))
    low, high = jnp.maximum(value - error, 0), jnp.minimum(value + error, 1)
    return Tail(TracedEstimate(value, low, high), method, modes)


def _require_share(rtol: Any) -> None:
    if is_concrete(rtol) and not 0 < rtol < 1:
        raise ValueError(f"rtol must be between 0 and 1; got {rtol}.")


def _by_saddlepoint(
    sampled: Tail,
    index: Float[np.ndarray, " n"],
    correlation: Callable[[], Float[np.ndarray, "n n"]],
) -> Tail:
    """The saddlepoint's value, with the `sampled` interval stretched to hold it.

    Where the saddlepoint cannot be computed, `sampled` is returned as it is.
    """
    value, low, high = map(float, astuple(sampled.probability))
    if not 0 < value < 1:
        return sampled
    kept = log_ndtr(-index) >= np.log(_SCREENING) + log_ndtr(-index.min())
    modes = principal_directions(correlation()[np.ix_(kept, kept)], _KEPT_VARIANCE)
    largest = Largest.of(index[kept], modes)
    if largest is None or np.isnan(found := largest.tail()):
        return sampled
    return Tail(Estimate(found, min(low, found), max(high, found)), "saddlepoint", modes.shape[1])


@host_only(instead="the derivative of normal_tail")
def normal_minimum_pdf(
    mean: ArrayLike, covariance: ArrayLike, values: ArrayLike
) -> Float[np.ndarray, "*m"]:
    """The density of min g for a normal vector g, by the saddlepoint of [Wei] Paper I, Eq. 31.

    It is exact for a normal minimum. Otherwise it is an approximation with no error bar, which is
    best in the lower tail. The covariance may have about eight significant modes.

    Args:
        mean, covariance: as in `normal_tail`.
        values: of the minimum.

    Returns:
        The density at each of `values`. It is NaN beyond the reach of the quadrature, which is
        about ten standard deviations.

    Example:
        >>> pdf = uq.reliability.normal_minimum_pdf([3.0, 4.0], np.ones((2, 2)), [3.0])
        >>> print(pdf.round(4))  # The first is always the less, so this is φ(0).
        [0.3989]
    """
    covariance = _in_order_of(mean, covariance)
    _standardise(mean, covariance)
    at = as_floats(values, "values")
    require_finite(np.atleast_1d(at), "values")
    matrix = np.atleast_2d(as_floats(covariance, "covariance"))
    if (scale := np.sqrt(matrix.diagonal().max())) == 0:
        raise ValueError("The covariance is zero, so the minimum has no density.")
    modes = principal_directions(matrix / scale**2, _KEPT_VARIANCE)
    largest = Largest.of(np.atleast_1d(as_floats(mean, "mean")) / scale, modes)
    if largest is None:
        raise ValueError(
            f"The covariance has {modes.shape[1]} significant modes, whose grid is over the limit "
            f"of {MOST_NODES:,} nodes. Sample the vector instead."
        )
    return np.reshape([largest.density(-z / scale) for z in np.ravel(at)], np.shape(at)) / scale


def principal_directions(
    correlation: Float[np.ndarray, "n n"], fraction: float
) -> Float[np.ndarray, "n modes"]:
    """Eigenvectors times √eigenvalue, largest first, up to `fraction` of the total variance."""
    values, vectors = (part[..., ::-1] for part in np.linalg.eigh(correlation))
    if values[-1] < -ROUND_OFF * values[0]:
        raise ValueError("covariance is not positive semi-definite.")
    count = np.searchsorted(np.cumsum(np.maximum(values, 0)), fraction * values.sum()) + 1
    return vectors[:, :count] * np.sqrt(np.maximum(values[:count], 0))


def union_curve(
    index: Float[np.ndarray, " n"],
    directions: Float[np.ndarray, "n modes"],
    stage: Int[np.ndarray, " n"],
    rtol: float,
    rng: np.random.Generator,
) -> Estimate:
    """For each stage, P(directionᵢ · u ≥ indexᵢ for some event i of that stage or an earlier one).

    Each point is drawn given event i, picked with probability wᵢ. Its importance weight is
    1 / Σⱼ (wⱼ / Pⱼ), over the events j that then happen.
    """
    _require_share(rtol)
    stages = stage.max() + 1
    log_probability = log_ndtr(-index)
    certain = np.arange(stages) >= stage[index == -np.inf].min(initial=stages)
    (events,) = np.nonzero((log_probability > -700) & (index > -np.inf))
    if len(events) == 0:
        return Estimate(*[certain.astype(float)] * 3)
    events = events[np.argsort(stage[events], kind="stable")]
    index = index[events]
    stage = stage[events]
    log_probability = log_probability[events]
    directions = directions[events] / np.linalg.norm(directions[events], axis=1, keepdims=True)
    # Half of the points serve the whole; the others serve the early stages, which may be far rarer.
    so_far = np.logaddexp.accumulate(log_probability)[
        np.searchsorted(stage, stage, side="right") - 1
    ]
    weights = (
        sum(np.exp(logs - logsumexp(logs)) for logs in (log_probability, log_probability - so_far))
        / 2
    )
    boost = np.exp(np.log(weights + 1e-300) - log_probability)

    def block_sums(cube: Float[np.ndarray, "m modes+2"]) -> Float[np.ndarray, " stages"]:
        which = np.searchsorted(np.cumsum(weights)[:-1], cube[:, 0])
        depth = -ndtri_exp(log_probability[which] + np.log(cube[:, 1]))
        u = ndtri(cube[:, 2:])
        along = directions[which]
        u += (depth - np.sum(u * along, axis=1))[:, None] * along
        happens = u @ directions.T >= index
        happens[np.arange(len(u)), which] = True
        return np.bincount(stage[happens.argmax(axis=1)], 1 / (happens @ boost), stages)

    size = BLOCK
    while True:
        cubes = (sobol_points(size, directions.shape[1] + 2, rng) for _ in range(REPLICATES))
        sums = [np.sum([*map(block_sums, np.split(cube, size // BLOCK))], axis=0) for cube in cubes]
        curves = np.cumsum(sums, axis=1) / size
        value = curves.mean(axis=0)
        error = replicate_error(curves)
        if (excess := error[-1] / (rtol * value[-1])) <= 1 or size == MOST_SAMPLES:
            ends = (value, value - error, value + error)
            return Estimate(*(np.where(certain, 1, np.clip(end, 0, 1)) for end in ends))
        size = min(size * 2 ** int(np.ceil(1.5 * np.log2(excess))), MOST_SAMPLES)


def _in_order_of(mean: ArrayLike, covariance: Any) -> ArrayLike:
    """Order a data frame's rows and columns by the labels of `mean`, or else of its rows."""
    if not hasattr(covariance, "iloc"):
        return covariance
    _, rows = by_row(len(covariance), mean=mean, covariance=covariance)
    return by_row(len(covariance), mean=mean, covariance=rows, its_columns=rows.T)[-1].T


def _standardise(
    mean: ArrayLike, covariance: ArrayLike
) -> tuple[Float[Numbers, " n"], Float[Numbers, "n n"]]:
    """Check the arguments, and return the reliability indices and the correlation matrix.

    An index is a mean over its std, and is infinite for a component that does not vary.
    """
    centre = array_module(mean).atleast_1d(as_floats(mean, "mean"))
    as_count(len(centre), "The number of components", most=MAX_COMPONENTS)
    matrix = array_module(covariance).atleast_2d(as_floats(covariance, "covariance"))
    if centre.ndim > 1 or matrix.shape != 2 * centre.shape:
        raise ValueError(f"mean has shape {centre.shape} but covariance has shape {matrix.shape}.")
    require_finite(centre, "mean")
    require_finite(matrix, "covariance")
    varies = matrix.diagonal() > 0
    xp = array_module(matrix)
    std = xp.sqrt(xp.where(varies, matrix.diagonal(), 1))
    correlation = matrix / xp.outer(std, std)
    if xp is np and (not np.allclose(correlation, correlation.T) or matrix[~varies].any()):
        raise ValueError("covariance must be symmetric and positive semi-definite.")
    xp = array_module(matrix, centre)
    return xp.where(varies, centre / std, xp.where(centre > 0, np.inf, -np.inf)), correlation
