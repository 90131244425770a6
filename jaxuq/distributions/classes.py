"""Scalar distributions that NumPyro lacks, and three that carry a message.

`Measured` keeps the account of a fit to measurements, `OwnScatter` marks a stochastic simulator,
and `Invalid` holds a constructor's complaint. Users make all of these through constructors such as
`uq.triangular`.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import betainc, betaln, xlogy
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import constraints

Values = Float[Array, "*n"]


class Triangular(dist.Distribution):
    """Density rising linearly from `low` to `mode` and falling to `high`."""

    pytree_data_fields = ("low", "mode_at", "high")

    def __init__(self, low: ArrayLike, mode: ArrayLike, high: ArrayLike) -> None:
        self.low = jnp.asarray(low)
        self.mode_at = jnp.asarray(mode)
        self.high = jnp.asarray(high)
        super().__init__(validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.interval(self.low, self.high)

    @property
    def mean(self) -> Float[Array, ""]:
        return (self.low + self.mode_at + self.high) / 3

    @property
    def variance(self) -> Float[Array, ""]:
        rise = self.mode_at - self.low
        fall = self.high - self.mode_at
        return (rise**2 + rise * fall + fall**2) / 18

    def log_prob(self, value: Values) -> Values:
        rising = (value < self.mode_at) | (self.mode_at == self.high)
        foot = jnp.where(rising, self.low, self.high)
        height = jnp.maximum((value - foot) / (self.mode_at - foot), 0)
        inside = (value >= self.low) & (value <= self.high)
        return jnp.where(inside, jnp.log(2 * height / (self.high - self.low)), -jnp.inf)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Values:
        first, second = jax.random.uniform(key, (2, *sample_shape))
        rise = self.mode_at - self.low
        fall = self.high - self.mode_at
        return self.low + rise * jnp.maximum(first, second) + fall * jnp.minimum(first, second)


class FisherF(dist.Distribution):
    """`scale` times the ratio of two chi-squared variables, each over its degrees of freedom."""

    arg_constraints: ClassVar = dict.fromkeys(("df1", "df2", "scale"), constraints.positive)
    support = constraints.positive

    def __init__(self, df1: ArrayLike, df2: ArrayLike, scale: ArrayLike) -> None:
        self.df1 = jnp.asarray(df1)
        self.df2 = jnp.asarray(df2)
        self.scale = jnp.asarray(scale)
        super().__init__(validate_args=False)

    @property
    def mean(self) -> Float[Array, ""]:
        return jnp.where(self.df2 > 2, self.scale * self.df2 / (self.df2 - 2), jnp.inf)

    @property
    def variance(self) -> Float[Array, ""]:
        relative = 2 * (self.df1 + self.df2 - 2) / (self.df1 * (self.df2 - 4))
        return jnp.where(self.df2 > 4, relative * self.mean**2, jnp.inf)

    def log_prob(self, value: Values) -> Values:
        a = self.df1 / 2
        b = self.df2 / 2
        rate = self.df1 / (self.df2 * self.scale)
        shape = xlogy(a - 1, rate * value) - (a + b) * jnp.log1p(rate * value)
        return jnp.where(value >= 0, shape + jnp.log(rate) - betaln(a, b), -jnp.inf)

    def cdf(self, value: Values) -> Values:
        odds = jnp.maximum(value, 0) * self.df1 / (self.df2 * self.scale)
        return betainc(self.df1 / 2, self.df2 / 2, odds / (1 + odds))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Values:
        beta = jax.random.beta(key, self.df1 / 2, self.df2 / 2, sample_shape)
        return self.scale * self.df2 / self.df1 * beta / (1 - beta)


class ScaledBeta(dist.TransformedDistribution):
    """A beta distribution on [low, high]."""

    def __init__(self, a: ArrayLike, b: ArrayLike, low: Array, high: Array) -> None:
        affine = dist.transforms.AffineTransform(low, high - low, constraints.unit_interval)
        super().__init__(dist.Beta(a, b, validate_args=False), affine, validate_args=False)

    @property
    def mean(self) -> Float[Array, ""]:
        return self.transforms[0](self.base_dist.mean)

    @property
    def variance(self) -> Float[Array, ""]:
        return self.transforms[0].scale ** 2 * self.base_dist.variance


class Folded(dist.Distribution):
    """The distribution of |X|. NumPyro's loses its density if it or its base is transformed."""

    pytree_data_fields = ("base_dist",)
    support = constraints.nonnegative

    def __init__(self, base: dist.Distribution) -> None:
        self.base_dist = base
        super().__init__(validate_args=False)

    def log_prob(self, value: Values) -> Values:
        both = jnp.logaddexp(self.base_dist.log_prob(value), self.base_dist.log_prob(-value))
        return jnp.where(value >= 0, both, -jnp.inf)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Values:
        return jnp.abs(self.base_dist.sample(key, sample_shape))


class Measured(dist.Distribution):
    """`base_dist`, with the `family` that measurements chose and an `account` of that choice."""

    pytree_data_fields = ("base_dist",)
    pytree_aux_fields = ("family", "account")

    def __init__(self, base_dist: dist.Distribution, family: str, account: str) -> None:
        self.base_dist = base_dist
        self.family = family
        self.account = account
        super().__init__(validate_args=False)

    def __repr__(self) -> str:
        return self.account

    @property
    def support(self) -> constraints.Constraint:
        return self.base_dist.support

    @property
    def mean(self) -> Float[Array, ""]:
        return self.base_dist.mean

    @property
    def variance(self) -> Float[Array, ""]:
        return self.base_dist.variance

    def log_prob(self, value: Values) -> Values:
        return self.base_dist.log_prob(value)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Values:
        return self.base_dist.sample(key, sample_shape)


class OwnScatter(Measured):
    """The standard normal ε of a stochastic simulator, which no run can set or see."""


class Invalid(dist.Distribution):
    """Stands for a distribution with impossible parameters until `Inputs` can name the input.

    Any other use raises the same complaint.
    """

    pytree_aux_fields = ("complaint",)

    def __init__(self, complaint: str) -> None:
        self.complaint = complaint
        super().__init__(validate_args=False)

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise ValueError(self.complaint)

    sample = log_prob = cdf = icdf = _refuse
    mean = variance = support = property(_refuse)

    def __repr__(self) -> str:
        return f"<invalid distribution: {self.complaint}>"
