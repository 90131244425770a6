"""Constructors by the numbers engineers have: a mean, and a std or coefficient of variation.

Each returns a NumPyro distribution and is differentiable in its arguments. Impossible values
are reported by `Inputs`, which knows the input's name. Any number of a `family` may be an
interval or a fuzzy number, which makes a p-box.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array, ArrayLike, Float

from jaxuq.checks import as_floats
from jaxuq.distributions.classes import FisherF, OwnScatter, ScaledBeta, Triangular
from jaxuq.distributions.parameters import (
    Optional,
    Scalar,
    as_bounds,
    as_number,
    as_positive,
    as_std,
    as_support,
    constructor,
    family,
    require,
)
from jaxuq.distributions.shares import one_for_each
from jaxuq.distributions.tabulated import tabulate
from jaxuq.distributions.truncated import with_far_tails
from jaxuq.distributions.validation import checked
from jaxuq.numerics.compiling import compiled


@family
def normal(mean: ArrayLike, std: Optional = None, *, cov: Optional = None) -> dist.Distribution:
    """A normal distribution. Give either `std` or `cov`.

    Here and in the other families, a `uq.interval` or `uq.fuzzy` in place of a number makes a
    p-box, for `goals.FailureBounds`, `goals.MomentBounds` and `goals.RobustDesign`.

    Args:
        mean, std: its mean and standard deviation.
        cov: its coefficient of variation, std / |mean|.

    Returns:
        A NumPyro distribution.

    Example:
        >>> print(f"{uq.normal(10.0, cov=0.2).variance:.2f}")
        4.00
    """
    centre = as_number(mean, "mean")
    return dist.Normal(centre, as_std(centre, std, cov), validate_args=False)


@family
def truncated_normal(
    mean: ArrayLike,
    std: Optional = None,
    *,
    cov: Optional = None,
    low: Optional = None,
    high: Optional = None,
) -> dist.Distribution:
    """A normal distribution cut at `low`, `high` or both. Give either `std` or `cov`.

    Args:
        mean, std: the mean and standard deviation before the cut.
        cov: the coefficient of variation before the cut, std / |mean|.
        low, high: where it is cut; leave one out for an open end.

    Returns:
        A NumPyro distribution.

    Example:
        >>> half = uq.truncated_normal(0.0, 1.0, low=0.0)
        >>> print(f"{np.exp(half.log_prob(1.0)):.3f}")  # 2 φ(1)
        0.484
    """
    centre = as_number(mean, "mean")
    cut = as_support(low, high)
    spread = as_std(centre, std, cov)
    law = dist.TruncatedNormal(centre, spread, low=cut.low, high=cut.high, validate_args=False)
    return with_far_tails(law)


@family
def lognormal(
    *bare: ArrayLike,
    mean: Optional = None,
    std: Optional = None,
    cov: Optional = None,
    log_mean: Optional = None,
    log_std: Optional = None,
) -> dist.Distribution:
    """A lognormal X, described by its own moments or by those of log X.

    Args:
        bare: numbers without a keyword are refused, because they could mean either.
        mean, std: the mean and standard deviation of X.
        cov: instead of `std`, the coefficient of variation, std / mean.
        log_mean, log_std: instead of all those, the mean and standard deviation of log X.

    Returns:
        A NumPyro distribution.

    Example:
        >>> print(f"{uq.lognormal(log_mean=0.0, log_std=1.0).mean:.3f}")  # √e
        1.649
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


@family
def uniform(
    low: Optional = None,
    high: Optional = None,
    *,
    mean: Optional = None,
    std: Optional = None,
    cov: Optional = None,
) -> dist.Distribution:
    """A uniform distribution, by its bounds or by its moments.

    Args:
        low, high: the bounds.
        mean, std: instead, the mean and standard deviation.
        cov: instead of `std`, the coefficient of variation, std / |mean|.

    Returns:
        A NumPyro distribution.

    Example:
        >>> print(f"{uq.uniform(-1.0, 2.0).variance:.2f}")  # 3² / 12
        0.75
    """
    if low is not None and high is not None and all(v is None for v in (mean, std, cov)):
        return dist.Uniform(*as_bounds(low, high), validate_args=False)
    if mean is None or low is not None or high is not None:
        raise TypeError("uniform takes either low and high, or mean= with std= or cov=.")
    centre = as_number(mean, "mean")
    half_width = np.sqrt(3) * as_std(centre, std, cov)
    return dist.Uniform(centre - half_width, centre + half_width, validate_args=False)


@family
def weibull(*, mean: ArrayLike, std: Optional = None, cov: Optional = None) -> dist.Distribution:
    """A two-parameter Weibull distribution. Give either `std` or `cov`.

    Args:
        mean, std: its mean and standard deviation.
        cov: its coefficient of variation, std / mean.

    Returns:
        A NumPyro distribution.

    Example:
        >>> law = uq.weibull(mean=2.0, cov=1.0)  # The exponential distribution
        >>> print(f"shape {law.concentration:.2f}, scale {law.scale:.2f}")
        shape 1.00, scale 2.00
    """
    centre = as_positive(mean, "mean")
    inverse_shape = _weibull_inverse_shape(as_std(centre, std, cov) / centre)
    scale = centre * jnp.exp(-gammaln(1 + inverse_shape))
    return dist.Weibull(scale, 1 / inverse_shape, validate_args=False)


@compiled
def _weibull_inverse_shape(cov: Scalar) -> Scalar:
    """Solve Γ(1 + 2r) / Γ(1 + r)² = 1 + cov² for r, by Newton's method on the logarithms.

    A fixed count of steps can be traced and differentiated, which SciPy's solvers cannot.
    """

    def improve(_: int, r: Scalar) -> Scalar:
        reached = gammaln(1 + 2 * r) - 2 * gammaln(1 + r)
        slope = 2 * r * (digamma(1 + 2 * r) - digamma(1 + r)) / reached
        return r * (target / reached) ** (1 / slope)

    target = jnp.log1p(cov**2)
    return jax.lax.fori_loop(0, 8, improve, jnp.sqrt(target))


@family
def gumbel(*, mean: ArrayLike, std: Optional = None, cov: Optional = None) -> dist.Distribution:
    """The Gumbel distribution of largest values. Give either `std` or `cov`.

    Args:
        mean, std: its mean and standard deviation.
        cov: its coefficient of variation, std / |mean|.

    Returns:
        A NumPyro distribution.

    Example:
        >>> law = uq.gumbel(mean=10.0, std=2.0)
        >>> print(f"{law.mean:.2f} {law.variance:.2f}")
        10.00 4.00
    """
    centre = as_number(mean, "mean")
    scale = as_std(centre, std, cov) * np.sqrt(6) / np.pi
    return dist.Gumbel(centre - np.euler_gamma * scale, scale, validate_args=False)


@family
def gamma(*, mean: ArrayLike, std: Optional = None, cov: Optional = None) -> dist.Distribution:
    """A gamma distribution. Give either `std` or `cov`.

    Args:
        mean, std: its mean and standard deviation.
        cov: its coefficient of variation, std / mean.

    Returns:
        A NumPyro distribution.

    Example:
        >>> print(f"{uq.gamma(mean=10.0, cov=0.5).concentration:.2f}")  # The shape is 1 / cov²
        4.00
    """
    centre = as_positive(mean, "mean")
    shape = (centre / as_std(centre, std, cov)) ** 2
    return dist.Gamma(shape, shape / centre, validate_args=False)


@family
def inverse_gamma(
    *, mean: ArrayLike, std: Optional = None, cov: Optional = None
) -> dist.Distribution:
    """An inverse gamma distribution. Give either `std` or `cov`.

    Args:
        mean, std: its mean and standard deviation.
        cov: its coefficient of variation, std / mean.

    Returns:
        A NumPyro distribution.

    Example:
        >>> law = uq.inverse_gamma(mean=10.0, std=2.0)
        >>> print(f"{law.mean:.2f} {law.variance:.2f}")
        10.00 4.00
    """
    centre = as_positive(mean, "mean")
    shape = 2 + (centre / as_std(centre, std, cov)) ** 2
    return dist.InverseGamma(shape, centre * (shape - 1), validate_args=False)


@family
def beta(
    *,
    mean: ArrayLike,
    std: Optional = None,
    cov: Optional = None,
    low: ArrayLike = 0.0,
    high: ArrayLike = 1.0,
) -> dist.Distribution:
    """A beta distribution. Give either `std` or `cov`.

    Args:
        mean, std: its mean and standard deviation.
        cov: its coefficient of variation, std / |mean|.
        low, high: the ends of its support.

    Returns:
        A NumPyro distribution.

    Example:
        >>> law = uq.beta(mean=3.0, std=0.5, low=2.0, high=6.0)
        >>> print(f"{law.mean:.2f} {law.variance:.2f}")
        3.00 0.25
    """
    centre = as_number(mean, "mean")
    (lower, upper) = as_bounds(low, high)
    require((lower < centre) & (centre < upper), f"mean {mean} is not between {low} and {high}")
    concentration = (centre - lower) * (upper - centre) / as_std(centre, std, cov) ** 2 - 1
    require(concentration > 0, "std must be below √((mean − low)(high − mean))")
    unit_mean = (centre - lower) / (upper - lower)
    return ScaledBeta(concentration * unit_mean, concentration * (1 - unit_mean), lower, upper)


@family
def triangular(low: ArrayLike, mode: ArrayLike, high: ArrayLike) -> dist.Distribution:
    """A triangular distribution on [low, high] that peaks at `mode`.

    Returns:
        A NumPyro distribution.

    Example:
        >>> print(f"{uq.triangular(0.0, 1.0, 5.0).mean:.2f}")  # (0 + 1 + 5) / 3
        2.00
    """
    peak = as_number(mode, "mode")
    (lower, upper) = as_bounds(low, high)
    require((lower <= peak) & (peak <= upper), f"mode {mode} is not between {low} and {high}")
    return Triangular(lower, peak, upper)


@family
def student_t(df: ArrayLike, *, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> dist.Distribution:
    """`loc` + `scale` × Student's t.

    Args:
        df: the degrees of freedom. The variance is finite only above 2.
        loc: the centre.
        scale: the width, which is less than the standard deviation.

    Returns:
        A NumPyro distribution.

    Example:
        >>> print(f"{uq.student_t(4.0, scale=3.0).variance:.2f}")  # 3² df / (df − 2)
        18.00
    """
    parameters = as_positive(df, "df"), as_number(loc, "loc"), as_positive(scale, "scale")
    return dist.StudentT(*parameters, validate_args=False)


@family
def fisher_f(df1: ArrayLike, df2: ArrayLike, *, scale: ArrayLike = 1.0) -> dist.Distribution:
    """`scale` × the F distribution.

    Args:
        df1, df2: the degrees of freedom of the numerator and the denominator.
        scale: multiplies the variable.

    Returns:
        A NumPyro distribution.

    Example:
        >>> print(f"{uq.fisher_f(5.0, 10.0).mean:.2f}")  # df2 / (df2 − 2)
        1.25
    """
    return FisherF(as_positive(df1, "df1"), as_positive(df2, "df2"), as_positive(scale, "scale"))


@constructor
def mixture(
    components: Sequence[dist.Distribution], weights: Sequence[ArrayLike] | Array | None = None
) -> dist.Distribution:
    """A mixture of distributions, with the density Σ wᵢ fᵢ(x).

    Args:
        components: any continuous scalar distributions.
        weights: one positive number for each. They are normalised, and equal if left out.

    Returns:
        A NumPyro distribution.

    Example:
        >>> law = uq.mixture([uq.normal(0.0, 1.0), uq.normal(4.0, 1.0)], weights=[3, 1])
        >>> print(f"{law.mean:.2f}")
        1.00
    """
    parts = [checked(part, f"component {k}") for k, part in enumerate(components)]
    matched = one_for_each(weights, components, "weights", id)
    masses = as_floats(np.ones(len(parts)) if weights is None else matched, "weights")
    require(len(parts) > 0, "it needs at least one component")
    require(masses.shape == (len(parts),), f"{len(parts)} components need as many weights")
    require((masses > 0) & (masses < np.inf), f"weights must be positive; got {weights}")
    choice = dist.CategoricalProbs(jnp.asarray(masses / masses.sum()), validate_args=False)
    for part in parts:
        part._validate_args = True  # MixtureGeneral relies on it to mask each support.
    return dist.MixtureGeneral(choice, parts, support=dist.constraints.real, validate_args=False)


@constructor
def from_pdf(
    pdf: Callable[[Float[Array, "*n"]], ArrayLike], low: Optional = None, high: Optional = None
) -> dist.Distribution:
    """A distribution with your own density.

    Args:
        pdf: takes an array, and need not be normalised. It is called here and never again. Write it
            in `jax.numpy` if you want gradients in the numbers it closes over.
        low, high: the ends of the support; leave one out for an open end.

    Returns:
        A NumPyro distribution.

    Example:
        >>> ramp = uq.from_pdf(lambda x: x, 0.0, 1.0)  # Normalised, it is 2x
        >>> print(f"{np.exp(ramp.log_prob(0.25)):.3f}")
        0.500
    """
    return tabulate(pdf, as_support(low, high))


@constructor
def scatter() -> dist.Distribution:
    """Says that the simulator is stochastic, and that its scatter is real and counts in answers.

    Add it to `uq.Inputs` under any name, by which it then has its share among the indices. The
    simulator gets a zero in its place. The output is modelled as μ(x) + s(x) ε, with ε standard
    normal and s linear in the inputs that the runs show it to depend on.

    Returns:
        An entry for `uq.Inputs`.

    Example:
        >>> inputs = uq.Inputs({"load": uq.normal(1.0, 0.5), "turbulence": uq.scatter()})
        >>> print(uq.Study(uq.goals.Moments(), inputs).ask().x[0, 1])
        0.0
    """
    account = "the simulator's own scatter, taken to be normal; its size is fitted to the runs."
    return OwnScatter(normal(0.0, 1.0), "normal", account)
