"""NumPyro's truncated distributions, with a density that holds however far out they are cut."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions.util import validate_sample

Values = Float[Array, "*n"]


class _FarTails:
    """Replaces NumPyro's normalisation, a difference of CDF values that both round to 1 far up."""

    base_dist: Any
    _validate_args: bool

    @validate_sample
    def log_prob(self, value: Values) -> Values:
        return self.base_dist.log_prob(value) - self._log_mass()

    def _log_mass(self) -> Values:
        """The log of the probability that the cut keeps.

        Each base is symmetric, so an upper tail is reflected to where the CDF has its digits.
        """
        low = getattr(self, "low", None)
        high = getattr(self, "high", None)
        twice = 2 * self.base_dist.loc
        if low is None or high is None:
            return self._log_cdf(high if low is None else twice - low)
        is_upper = low + high > twice
        near = self._log_cdf(jnp.where(is_upper, twice - low, high))
        far = self._log_cdf(jnp.where(is_upper, twice - high, low))
        return near + jnp.log(-jnp.expm1(far - near))

    def _log_cdf(self, value: Any) -> Values:
        if hasattr(self.base_dist, "log_cdf"):
            return self.base_dist.log_cdf(value)
        return jnp.log(jnp.maximum(self.base_dist.cdf(value), jnp.finfo(float).tiny))


class LeftTruncatedDistribution(_FarTails, dist.LeftTruncatedDistribution):
    """Cut at `low`."""


class RightTruncatedDistribution(_FarTails, dist.RightTruncatedDistribution):
    """Cut at `high`."""


class TwoSidedTruncatedDistribution(_FarTails, dist.TwoSidedTruncatedDistribution):
    """Cut at `low` and `high`."""


# What replaces each of NumPyro's classes.
_OURS = {
    dist.LeftTruncatedDistribution: LeftTruncatedDistribution,
    dist.RightTruncatedDistribution: RightTruncatedDistribution,
    dist.TwoSidedTruncatedDistribution: TwoSidedTruncatedDistribution,
}


def with_far_tails(law: dist.Distribution) -> dist.Distribution:
    """Replace a truncated distribution of NumPyro's by ours, and leave any other as it is."""
    if type(law) not in _OURS:
        return law
    cuts = {name: getattr(law, name) for name in ("low", "high") if hasattr(law, name)}
    replacement = _OURS[type(law)](law.base_dist, **cuts, validate_args=False)
    replacement._validate_args = law._validate_args  # A mixture relies on it to mask each support.
    return replacement
