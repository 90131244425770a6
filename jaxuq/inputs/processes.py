"""Gaussian processes and fields as inputs, expanded in the eigenvectors of their correlation.

This is the Karhunen–Loève expansion on a grid ([Wei] Paper I, Eq. 17). With the eigenvalues λᵢ and
eigenvectors vᵢ of the correlation matrix, and independent standard normal ξᵢ,

    process = mean + std Σᵢ √λᵢ vᵢ ξᵢ.

The sum is cut after the largest terms. Such a process is an uncertain load or property, and has
nothing to do with the surrogate's, which sees only its current value as one input.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
import numpyro.distributions as dist
from jaxtyping import ArrayLike, Float

from jaxuq.checks import as_count, as_floats
from jaxuq.distributions.classes import Invalid
from jaxuq.distributions.parameters import constructor, require
from jaxuq.inputs.ranges import MAX_GRID_POINTS, Grid, NonRandomInput
from jaxuq.tracing import host_only

Profile = ArrayLike | Callable[..., ArrayLike]
# The eigendecomposition is dense: O(n³) in time, and 200 MB at this size.
MAX_DENSE_POINTS = 5000
# An array of so many numbers takes 800 MB.
MAX_MODE_ENTRIES = 10**8
# Three of space, and time.
_MOST_COORDINATES = 4
# The variance that is kept by default. Each further term is one more random variable.
_SHARE = 0.9999


class Process(NonRandomInput):
    """A random process on its grid: mean + modes · ξ, with independent standard normal ξ.

    Attributes:
        over: the names of its coordinates.
        mean, modes: one axis for each coordinate; `modes` has a last one for the terms.
        share: the share of the variance that the terms hold.
    """

    label: ClassVar[str] = "a process"
    remedy: ClassVar[str] = Grid.remedy
    over: tuple[str, ...] = eqx.field(static=True)
    mean: Float[np.ndarray, "*grid"]
    modes: Float[np.ndarray, "*grid terms"]
    share: float

    def cover(self) -> dist.Distribution:
        """A normal with the mean and the variance of the values over the whole grid."""
        variance = self.mean.var() + np.mean(np.sum(self.modes**2, axis=-1))
        return dist.Normal(self.mean.mean(), np.sqrt(variance), validate_args=False)

    def among(self, inputs: Mapping[str, Any]) -> "Process":
        shape = tuple(map(len, _axes(self.over, inputs)))
        require(
            shape == self.mean.shape, f"it was laid out on {self.mean.shape} points, not {shape}"
        )
        return self

    def summary(self) -> tuple[str, str]:
        terms = f"{self.modes.shape[-1]} terms with {self.share:.2%} of the variance"
        return f"process over {', '.join(self.over)}", terms


class _DeferredProcess(NonRandomInput):
    """A process that waits for `Inputs` to supply its grid."""

    expand: Callable[[Mapping[str, Any]], Process] = eqx.field(static=True)

    def cover(self) -> dist.Distribution:
        raise TypeError("A process has no distribution until it is put into uq.Inputs.")

    def among(self, inputs: Mapping[str, Any]) -> Process:
        return self.expand(inputs)


@host_only(instead="a process with constant arguments")
@constructor
def gaussian_process(
    over: str | Sequence[str],
    *,
    mean: Profile = 0.0,
    std: Profile = 1.0,
    correlation_length: ArrayLike | Sequence[float] | None = None,
    correlation: Callable[[np.ndarray, np.ndarray], ArrayLike] | None = None,
    terms: int | None = None,
    share: float | None = None,
) -> NonRandomInput:
    """A Gaussian process or field. The simulator gets its value at the current time and place.

    It is expanded in the eigenvectors of its correlation matrix on the grid, as in [Wei] Paper I,
    Eq. 17.

    Args:
        over: the names of up to four `uq.grid` inputs.
        mean, std: numbers, or NumPy functions of those coordinates, one argument each.
        correlation_length: ℓ in the correlation exp(−Σ (Δ / ℓ)²); one, or one per coordinate.
        correlation: instead, any NumPy function of two points, stationary or not. With several
            coordinates, they are the last axis of each.
        terms, share: keep this many terms, or enough for this share of the variance (0.9999 by
            default). What the others hold is lost.

    Returns:
        An entry for `uq.Inputs`, which must hold the grids too.

    Example:
        >>> load = uq.gaussian_process("t", mean=5.0, std=2.0, correlation_length=0.5)
        >>> paths = uq.sample_paths(uq.Inputs({"load": load, "t": uq.grid(0, 1, 20)}), 10_000)
        >>> print(f"{paths[..., 0].mean():.1f} {paths[..., 0].std():.1f}")
        5.0 2.0
    """
    names = (over,) if isinstance(over, str) else tuple(over)
    if (correlation is None) == (correlation_length is None):
        raise TypeError("Give exactly one of correlation_length= and correlation=.")
    if terms is not None and share is not None:
        raise TypeError("Give terms= or share=, not both.")
    require(0 < len(set(names)) == len(names) <= _MOST_COORDINATES, "over takes 1 to 4 names")
    require(share is None or 0 < share <= 1, f"share must be above 0 and at most 1; got {share}")
    count = None if terms is None else as_count(terms, "terms")

    def expand(inputs: Mapping[str, Any]) -> Process:
        axes = _axes(names, inputs)
        mesh = np.meshgrid(*axes, indexing="ij")
        centre = on_grid(mean, mesh, "mean")
        spread = on_grid(std, mesh, "std")
        require(spread.min() >= 0 and spread.max() > 0, "std must be positive")
        if correlation is None:
            factors = _separable_factors(axes, correlation_length)
        else:
            factors = [_dense_factor(mesh, correlation)]
        modes, kept = _leading_modes(factors, count, share or _SHARE)
        return Process(names, centre, spread[..., None] * modes.reshape(*centre.shape, -1), kept)

    return _DeferredProcess(expand)


def _axes(names: Sequence[str], inputs: Mapping[str, Any]) -> list[Float[np.ndarray, " points"]]:
    """The values along each named grid, once it is checked to be one."""
    for name in names:
        fault = f" ({inputs[name].complaint})" if isinstance(inputs.get(name), Invalid) else ""
        require(
            isinstance(inputs.get(name), Grid), f"over has {name!r}, which is no uq.grid{fault}"
        )
    size = math.prod(inputs[name].points for name in names)
    as_count(size, "its number of grid points", most=MAX_GRID_POINTS)
    return [inputs[name].values for name in names]


def on_grid(profile: Profile, mesh: Sequence[np.ndarray], name: str) -> Float[np.ndarray, "*grid"]:
    """Evaluate a number or a function of the coordinates at every point of `mesh`."""
    values = as_floats(profile(*mesh) if callable(profile) else profile, name)
    require(
        values.shape in ((), mesh[0].shape),
        f"{name} has shape {values.shape} on a grid of {mesh[0].shape}",
    )
    require(np.isfinite(values), f"{name} is not finite on all of the grid")
    return np.broadcast_to(values, mesh[0].shape).copy()


def _separable_factors(axes: Sequence[np.ndarray], lengths: Any) -> list[np.ndarray]:
    """The correlation exp(−(Δ / ℓ)²) along each axis. Their Kronecker product is the whole."""
    values = as_floats(lengths, "correlation_length")
    require(
        values.shape in ((), (len(axes),)), f"correlation_length takes 1 or {len(axes)} numbers"
    )
    require(values > 0, f"correlation_length must be positive; got {lengths}")
    as_count(max(map(len, axes)), "the number of points along a coordinate", most=MAX_DENSE_POINTS)
    scaled = (axis / length for axis, length in zip(axes, values * np.ones(len(axes)), strict=True))
    return [np.exp(-(np.subtract.outer(z, z) ** 2)) for z in scaled]


def _dense_factor(mesh: Sequence[np.ndarray], correlation: Callable) -> Float[np.ndarray, "n n"]:
    """The matrix of a user's correlation function between all the points of the grid."""
    size = as_count(mesh[0].size, "with correlation=, its number of points", most=MAX_DENSE_POINTS)
    points = mesh[0] if len(mesh) == 1 else np.stack(mesh, axis=-1).reshape(size, -1)
    matrix = as_floats(correlation(points[:, None], points[None]), "correlation")
    require(
        matrix.shape == (size, size), f"correlation gave shape {matrix.shape} for {size} points"
    )
    require(np.allclose(matrix.diagonal(), 1), "correlation must be 1 between a point and itself")
    require(np.allclose(matrix, matrix.T), "correlation must be finite and symmetric")
    return matrix


def _leading_modes(
    factors: Sequence[np.ndarray], terms: int | None, share: float
) -> tuple[Float[np.ndarray, "n terms"], float]:
    """The largest terms √λ v, and the share of the variance that they hold.

    They are those of the Kronecker product of `factors`, whose eigenpairs are products of theirs.
    `terms` are kept, or else as many as `share` needs.
    """
    values, vectors = zip(*map(np.linalg.eigh, factors), strict=True)
    require(all(v[0] > -1e-8 * v[-1] for v in values), "correlation is not positive semi-definite")
    products = reduce(np.multiply.outer, (np.maximum(spectrum, 0) for spectrum in values))
    order = np.argsort(-products.ravel(), kind="stable")
    held = np.cumsum(products.ravel()[order]) / products.sum()
    count = int(np.searchsorted(held, share - 1e-14)) + 1 if terms is None else terms
    require(terms is None or terms <= len(held), f"terms is over its {len(held)} grid points")
    order = order[:count]
    as_count(len(order) * len(held), "its terms × grid points", most=MAX_MODE_ENTRIES)
    modes = np.sqrt(products.ravel()[order])[None]
    for basis, index in zip(vectors, np.unravel_index(order, products.shape), strict=True):
        modes = (modes[:, None] * basis[:, index][None]).reshape(-1, len(order))
    return modes, float(held[len(order) - 1])
