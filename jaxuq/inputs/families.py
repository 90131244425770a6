"""Constructors by the numbers engineers have: a mean, and a std or coefficient of variation.

Each returns a NumPyro distribution and is differentiable in its arguments. Impossible values
are reported by `Inputs`, which knows the input's name.
"""

import functools
from collections.abc import Callable, Sequence
from typing import ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array, ArrayLike, Float

from jaxuq.checks import as_floats, is_concrete, require_x64
from jaxuq.inputs.distributions import FisherF, Invalid, ScaledBeta, Triangular
from jaxuq.inputs.stretch import Support
from jaxuq.inputs.tabulated import tabulate
from jaxuq.inputs.validation import checked

Scalar = Float[Array, ""]
Optional = ArrayLike | None
Arguments = ParamSpec("Arguments")


def _family(
    build: Callable[Arguments, dist.Distribution],
) -> Callable[Arguments, dist.Distribution]:
    @functools.wraps(build)
    def construct(*args: Arguments.args, **kwargs: Arguments.kwargs) -> dist.Distribution:
        require_x64()
        try:
            return build(*args, **kwargs)
        except ValueError as error:
            return Invalid(f"{build.__name__}: {error}")

    return construct


def _require(holds: ArrayLike, complaint: str) -> None:
    if is_concrete(holds) and not np.all(holds):
        raise ValueError(complaint)


def _number(value: ArrayLike, name: str) -> Scalar:
    number = as_floats(value, name)
    if number.ndim:
        raise ValueError(f"{name} must be one number; got shape {number.shape}")
    if is_concrete(number) and not np.isfinite(number):
        raise ValueError(f"{name} must be finite; got {value}")
    return jnp.asarray(number)


def _positive(value: ArrayLike, name: str) -> Scalar:
    number = _number(value, name)
    _require(number > 0, f"{name} must be positive; got {value}")
    return number


def _bounds(low: ArrayLike, high: ArrayLike) -> tuple[Scalar, Scalar]:
    lower, upper = _number(low, "low"), _number(high, "high")
    _require(lower < upper, f"low must be below high; got {low} and {high}")
    return lower, upper


def _support(low: Optional, high: Optional) -> Support:
    """Bounds of which either may be missing or infinite."""
    low = None if is_concrete(low) and low == -np.inf else low
    high = None if is_concrete(high) and high == np.inf else high
    if low is not None and high is not None:
        return Support(*_bounds(low, high))
    lower = None if low is None else _number(low, "low")
    return Support(lower, None if high is None else _number(high, "high"))


def _std(mean: Scalar, std: Optional, cov: Optional) -> Scalar:
    if std is not None and cov is None:
        return _positive(std, "std")
    if cov is None or std is not None:
        raise TypeError("Give exactly one of std= and cov= (the coefficient of variation).")
    _require(mean != 0, "cov cannot describe a mean of zero; give std")
    return jnp.abs(mean) * _positive(cov, "cov")


@_family
def normal(mean: ArrayLike, std: Optional = None, *, cov: Optional = None) -> dist.Distribution:
    """A normal distribution, by its mean and either `std` or `cov` = std / |mean|."""
    centre = _number(mean, "mean")
    return dist.Normal(centre, _std(centre, std, cov), validate_args=False)


@_family
def truncated_normal(
    mean: ArrayLike,
    std: Optional = None,
    *,
    cov: Optional = None,
    low: Optional = None,
    high: Optional = None,
) -> dist.Distribution:
    """A normal cut at `low`, `high` or both. `mean` and `std` are those before the cut."""
    centre, cut = _number(mean, "mean"), _support(low, high)
    spread = _std(centre, std, cov)
    return dist.TruncatedNormal(centre, spread, low=cut.low, high=cut.high, validate_args=False)


@_family
def lognormal(
    *bare: ArrayLike,
    mean: Optional = None,
    std: Optional = None,
    cov: Optional = None,
    log_mean: Optional = None,
    log_std: Optional = None,
) -> dist.Distribution:
    """A lognormal X, by `mean` with `std` or `cov` of X, or by `log_mean` and `log_std` of log X.

    Bare numbers are refused, because they could mean either.
    """
    of_x = any(value is not None for value in (mean, std, cov))
    if not bare and not of_x and log_mean is not None and log_std is not None:
        location, spread = _number(log_mean, "log_mean"), _positive(log_std, "log_std")
        return dist.LogNormal(location, spread, validate_args=False)
    if bare or mean is None or log_mean is not None or log_std is not None:
        raise TypeError(
            "lognormal takes keywords: mean= with std= or cov= to describe X, "
            "or log_mean= and log_std= to describe log X."
        )
    centre = _positive(mean, "mean")
    log_variance = jnp.log1p((_std(centre, std, cov) / centre) ** 2)
    location = jnp.log(centre) - log_variance / 2
    return dist.LogNormal(location, jnp.sqrt(log_variance), validate_args=False)


@_family
def uniform(
    low: Optional = None,
    high: Optional = None,
    *,
    mean: Optional = None,
    std: Optional = None,
    cov: Optional = None,
) -> dist.Distribution:
    """A uniform distribution, by its bounds, or by `mean` with `std` or `cov`."""
    if low is not None and high is not None and all(v is None for v in (mean, std, cov)):
        return dist.Uniform(*_bounds(low, high), validate_args=False)
    if mean is None or low is not None or high is not None:
        raise TypeError("uniform takes either low and high, or mean= with std= or cov=.")
    centre = _number(mean, "mean")
    half_width = np.sqrt(3) * _std(centre, std, cov)
    return dist.Uniform(centre - half_width, centre + half_width, validate_args=False)


@_family
def weibull(*, mean: ArrayLike, std: Optional = None, cov: Optional = None) -> dist.Distribution:
    """A two-parameter Weibull distribution, by its mean and `std` or `cov`."""
    centre = _positive(mean, "mean")
    inverse_shape = _weibull_inverse_shape(_std(centre, std, cov) / centre)
    scale = centre * jnp.exp(-gammaln(1 + inverse_shape))
    return dist.Weibull(scale, 1 / inverse_shape, validate_args=False)


@jax.jit
def _weibull_inverse_shape(cov: Scalar) -> Scalar:
    """Solve Γ(1 + 2r) / Γ(1 + r)² = 1 + cov² for r, by Newton's method on the logarithms."""

    def improve(_: int, r: Scalar) -> Scalar:
        reached = gammaln(1 + 2 * r) - 2 * gammaln(1 + r)
        slope = 2 * r * (digamma(1 + 2 * r) - digamma(1 + r)) / reached
        return r * (target / reached) ** (1 / slope)

    target = jnp.log1p(cov**2)
    return jax.lax.fori_loop(0, 8, improve, jnp.sqrt(target))


@_family
def gumbel(*, mean: ArrayLike, std: Optional = None, cov: Optional = None) -> dist.Distribution:
    """The Gumbel distribution of largest values, by its mean and `std` or `cov`."""
    centre = _number(mean, "mean")
    scale = _std(centre, std, cov) * np.sqrt(6) / np.pi
    return dist.Gumbel(centre - np.euler_gamma * scale, scale, validate_args=False)


@_family
def gamma(*, mean: ArrayLike, std: Optional = None, cov: Optional = None) -> dist.Distribution:
    """A gamma distribution, by its mean and `std` or `cov`."""
    centre = _positive(mean, "mean")
    shape = (centre / _std(centre, std, cov)) ** 2
    return dist.Gamma(shape, shape / centre, validate_args=False)


@_family
def inverse_gamma(
    *, mean: ArrayLike, std: Optional = None, cov: Optional = None
) -> dist.Distribution:
    """An inverse gamma distribution, by its mean and `std` or `cov`."""
    centre = _positive(mean, "mean")
    shape = 2 + (centre / _std(centre, std, cov)) ** 2
    return dist.InverseGamma(shape, centre * (shape - 1), validate_args=False)


@_family
def beta(
    *,
    mean: ArrayLike,
    std: Optional = None,
    cov: Optional = None,
    low: ArrayLike = 0.0,
    high: ArrayLike = 1.0,
) -> dist.Distribution:
    """A beta distribution on [low, high], by its mean and `std` or `cov`."""
    centre, (lower, upper) = _number(mean, "mean"), _bounds(low, high)
    _require((lower < centre) & (centre < upper), f"mean {mean} is not between {low} and {high}")
    size = (centre - lower) * (upper - centre) / _std(centre, std, cov) ** 2 - 1
    _require(size > 0, "std must be below √((mean − low)(high − mean))")
    share = (centre - lower) / (upper - lower)
    return ScaledBeta(size * share, size * (1 - share), lower, upper)


@_family
def triangular(low: ArrayLike, mode: ArrayLike, high: ArrayLike) -> dist.Distribution:
    """A triangular distribution on [low, high] that peaks at `mode`."""
    peak, (lower, upper) = _number(mode, "mode"), _bounds(low, high)
    _require((lower <= peak) & (peak <= upper), f"mode {mode} is not between {low} and {high}")
    return Triangular(lower, peak, upper)


@_family
def student_t(df: ArrayLike, *, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> dist.Distribution:
    """`loc` + `scale` × Student's t with `df` degrees of freedom."""
    parameters = _positive(df, "df"), _number(loc, "loc"), _positive(scale, "scale")
    return dist.StudentT(*parameters, validate_args=False)


@_family
def fisher_f(df1: ArrayLike, df2: ArrayLike, *, scale: ArrayLike = 1.0) -> dist.Distribution:
    """`scale` × the F distribution with `df1` and `df2` degrees of freedom."""
    return FisherF(_positive(df1, "df1"), _positive(df2, "df2"), _positive(scale, "scale"))


@_family
def mixture(
    components: Sequence[dist.Distribution], weights: Sequence[ArrayLike] | Array | None = None
) -> dist.Distribution:
    """A mixture of any distributions. `weights` are normalised, and equal if left out."""
    parts = [checked(part, f"component {k}") for k, part in enumerate(components)]
    shares = as_floats(np.ones(len(parts)) if weights is None else weights, "weights")
    _require(len(parts) > 0, "it needs at least one component")
    _require(shares.shape == (len(parts),), f"{len(parts)} components need as many weights")
    _require((shares > 0) & (shares < np.inf), f"weights must be positive; got {weights}")
    choice = dist.CategoricalProbs(jnp.asarray(shares / shares.sum()), validate_args=False)
    for part in parts:
        part._validate_args = True  # MixtureGeneral relies on it to mask each support.
    return dist.MixtureGeneral(choice, parts, support=dist.constraints.real, validate_args=False)


@_family
def from_pdf(
    pdf: Callable[[Float[Array, "*n"]], ArrayLike], low: Optional = None, high: Optional = None
) -> dist.Distribution:
    """Your own density on [low, high]; leave a bound out for an open end.

    `pdf` takes an array and need not be normalised. It is called here and never again. Write it
    in `jax.numpy` if you want gradients in the numbers it closes over.
    """
    return tabulate(pdf, _support(low, high))
