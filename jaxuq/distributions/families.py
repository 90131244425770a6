"""Constructors by the numbers engineers have: a mean, and a std or coefficient of variation.

Each returns a NumPyro distribution and is differentiable in its arguments. Impossible values
are reported by `Inputs`, which knows the input's name.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array, ArrayLike, Float

from jaxuq.checks import as_floats
from jaxuq.distributions.classes import FisherF, ScaledBeta, Triangular
from jaxuq.distributions.parameters import (
    Optional,
    Scalar,
    as_bounds,
    as_number,
    as_positive,
    as_std,
    as_support,
    constructor,
    require,
)
from jaxuq.distributions.tabulated import tabulate
from jaxuq.distributions.truncated import with_far_tails
from jaxuq.distributions.validation import checked


@constructor
def normal(mean: ArrayLike, std: Optional = None, *, cov: Optional = None) -> dist.Distribution:
    """A normal distribution, by its mean and either `std` or `cov` = std / |mean|."""
    centre = as_number(mean, "mean")
    return dist.Normal(centre, as_std(centre, std, cov), validate_args=False)


@constructor
def truncated_normal(
    mean: ArrayLike,
    std: Optional = None,
    *,
    cov: Optional = None,
    low: Optional = None,
    high: Optional = None,
) -> dist.Distribution:
    """A normal cut at `low`, `high` or both. `mean` and `std` are those before the cut."""
    centre = as_number(mean, "mean")
    cut = as_support(low, high)
    spread = as_std(centre, std, cov)
    law = dist.TruncatedNormal(centre, spread, low=cut.low, high=cut.high, validate_args=False)
    return with_far_tails(law)


@constructor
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
        location = as_number(log_mean, "log_mean")
        spread = as_positive(log_std, "log_std")
        return dist.LogNormal(location, spread, validate_args=False)
    if bare or mean is None or log_mean is not None or log_std is not None:
        raise TypeError(
            "lognormal takes keywords: mean= with std= or cov= to describe X, "
            "or log_mean= and log_std= to describe log X."
        )
    centre = as_positive(mean, "mean")
    log_variance = jnp.log1p((as_std(centre, std, cov) / centre) ** 2)
    location = jnp.log(centre) - log_variance / 2
    return dist.LogNormal(location, jnp.sqrt(log_variance), validate_args=False)


@constructor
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
        return dist.Uniform(*as_bounds(low, high), validate_args=False)
    if mean is None or low is not None or high is not None:
        raise TypeError("uniform takes either low and high, or mean= with std= or cov=.")
    centre = as_number(mean, "mean")
    half_width = np.sqrt(3) * as_std(centre, std, cov)
    return dist.Uniform(centre - half_width, centre + half_width, validate_args=False)


@constructor
def weibull(*, mean: ArrayLike, std: Optional = None, cov: Optional = None) -> dist.Distribution:
    """A two-parameter Weibull distribution, by its mean and `std` or `cov`."""
    centre = as_positive(mean, "mean")
    inverse_shape = _weibull_inverse_shape(as_std(centre, std, cov) / centre)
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


@constructor
def gumbel(*, mean: ArrayLike, std: Optional = None, cov: Optional = None) -> dist.Distribution:
    """The Gumbel distribution of largest values, by its mean and `std` or `cov`."""
    centre = as_number(mean, "mean")
    scale = as_std(centre, std, cov) * np.sqrt(6) / np.pi
    return dist.Gumbel(centre - np.euler_gamma * scale, scale, validate_args=False)


@constructor
def gamma(*, mean: ArrayLike, std: Optional = None, cov: Optional = None) -> dist.Distribution:
    """A gamma distribution, by its mean and `std` or `cov`."""
    centre = as_positive(mean, "mean")
    shape = (centre / as_std(centre, std, cov)) ** 2
    return dist.Gamma(shape, shape / centre, validate_args=False)


@constructor
def inverse_gamma(
    *, mean: ArrayLike, std: Optional = None, cov: Optional = None
) -> dist.Distribution:
    """An inverse gamma distribution, by its mean and `std` or `cov`."""
    centre = as_positive(mean, "mean")
    shape = 2 + (centre / as_std(centre, std, cov)) ** 2
    return dist.InverseGamma(shape, centre * (shape - 1), validate_args=False)


@constructor
def beta(
    *,
    mean: ArrayLike,
    std: Optional = None,
    cov: Optional = None,
    low: ArrayLike = 0.0,
    high: ArrayLike = 1.0,
) -> dist.Distribution:
    """A beta distribution on [low, high], by its mean and `std` or `cov`."""
    centre = as_number(mean, "mean")
    (lower, upper) = as_bounds(low, high)
    require((lower < centre) & (centre < upper), f"mean {mean} is not between {low} and {high}")
    size = (centre - lower) * (upper - centre) / as_std(centre, std, cov) ** 2 - 1
    require(size > 0, "std must be below √((mean − low)(high − mean))")
    share = (centre - lower) / (upper - lower)
    return ScaledBeta(size * share, size * (1 - share), lower, upper)


@constructor
def triangular(low: ArrayLike, mode: ArrayLike, high: ArrayLike) -> dist.Distribution:
    """A triangular distribution on [low, high] that peaks at `mode`."""
    peak = as_number(mode, "mode")
    (lower, upper) = as_bounds(low, high)
    require((lower <= peak) & (peak <= upper), f"mode {mode} is not between {low} and {high}")
    return Triangular(lower, peak, upper)


@constructor
def student_t(df: ArrayLike, *, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> dist.Distribution:
    """`loc` + `scale` × Student's t with `df` degrees of freedom."""
    parameters = as_positive(df, "df"), as_number(loc, "loc"), as_positive(scale, "scale")
    return dist.StudentT(*parameters, validate_args=False)


@constructor
def fisher_f(df1: ArrayLike, df2: ArrayLike, *, scale: ArrayLike = 1.0) -> dist.Distribution:
    """`scale` × the F distribution with `df1` and `df2` degrees of freedom."""
    return FisherF(as_positive(df1, "df1"), as_positive(df2, "df2"), as_positive(scale, "scale"))


@constructor
def mixture(
    components: Sequence[dist.Distribution], weights: Sequence[ArrayLike] | Array | None = None
) -> dist.Distribution:
    """A mixture of any distributions. `weights` are normalised, and equal if left out."""
    parts = [checked(part, f"component {k}") for k, part in enumerate(components)]
    shares = as_floats(np.ones(len(parts)) if weights is None else weights, "weights")
    require(len(parts) > 0, "it needs at least one component")
    require(shares.shape == (len(parts),), f"{len(parts)} components need as many weights")
    require((shares > 0) & (shares < np.inf), f"weights must be positive; got {weights}")
    choice = dist.CategoricalProbs(jnp.asarray(shares / shares.sum()), validate_args=False)
    for part in parts:
        part._validate_args = True  # MixtureGeneral relies on it to mask each support.
    return dist.MixtureGeneral(choice, parts, support=dist.constraints.real, validate_args=False)


@constructor
def from_pdf(
    pdf: Callable[[Float[Array, "*n"]], ArrayLike], low: Optional = None, high: Optional = None
) -> dist.Distribution:
    """Your own density on [low, high]; leave a bound out for an open end.

    `pdf` takes an array and need not be normalised. It is called here and never again. Write it
    in `jax.numpy` if you want gradients in the numbers it closes over.
    """
    return tabulate(pdf, as_support(low, high))
