"""Outputs that are functions of latent Gaussian processes: y = link(z₁, …, z_J).

A plain Kriging model has the `Identity`. `Logarithm` and `Asinh` suit outputs that span orders of
magnitude, and `pieces.py` has the links for kinks and jumps. `fitting/` chooses among them, and a
model's mixture applies the link to its posteriors' predictions.

A link works on NumPy and JAX arrays alike. Their last axis runs over its latent processes, which
are independent.
"""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from jaxuq.checks import Numbers, array_module, is_concrete, list_rows
from jaxuq.numerics.pytrees import Node

Latent = Float[Numbers, "*m J"]
Values = Float[Numbers, "*m"]
# Stands for zero under a root, or in a denominator.
TINY = 1e-300
# Keeps the square of an exponential finite.
_LARGEST_EXPONENT = 300.0
# Past this latent variance the model knows little, and a lognormal's moments would be those of its
# far tail. So the mean stays where it is, and the variance grows only in proportion.
_LARGEST_LOG_VARIANCE = 1.0


class Linearised(NamedTuple):
    """An output's mean and variance, and the slopes that tie its errors at different points.

    Between points, the output's errors are correlated as those of Σⱼ slopesⱼ zⱼ are.
    """

    mean: Values
    variance: Values
    slopes: Latent


class Observation(NamedTuple):
    """What a run says of each latent process: a value, and the variance of its noise.

    A `noise` of NaN stands for that of the other runs.
    """

    values: Latent
    noise: Latent


class Link(Node):
    """How one output follows from its latent processes."""

    # Whether a run is a value of one process only, and no more than a bound on the others.
    is_piecewise: ClassVar[bool] = False
    # Whether it grows exponentially with its process.
    is_heavy_tailed: ClassVar[bool] = False
    # The process whose hyperparameters stand for the output's.
    principal: ClassVar[int] = 0

    @property
    def count(self) -> int:
        """The number of latent processes, J."""
        return 1

    @property
    @abc.abstractmethod
    def label(self) -> str:
        """The name by which a model's summary describes this link."""

    @abc.abstractmethod
    def __call__(self, z: Latent) -> Values:
        """The output for these latent values."""

    def of_draws(self, z: Latent, mean: Latent, variance: Latent) -> Values:
        """The output for draws `z` of normals with this mean and variance."""
        return self(z)

    @abc.abstractmethod
    def linearise(self, mean: Latent, variance: Latent) -> Linearised:
        """The output's moments, if the latent values are normal with this mean and variance."""

    @abc.abstractmethod
    def margin(self, mean: Latent, variance: Latent) -> tuple[Values, Values]:
        """The mean and std of a normal that is as likely to be ≤ 0 as the output is.

        They are in the latent units. Their ratio is what a learning function for failure needs.
        """

    @abc.abstractmethod
    def observe(self, y: Values, mean: Latent, variance: Latent) -> Observation:
        """Turn new outputs `y` into latent observations, given the latent predictions there."""

    @abc.abstractmethod
    def at_runs(self, z: Latent, is_exact: Bool[Numbers, "*m J"]) -> Values:
        """The runs' outputs, from the latent values that are stored for them."""

    @abc.abstractmethod
    def with_outputs(self, y: Values, z: Latent, is_exact: Bool[Numbers, "*m J"]) -> Latent:
        """The latent values to store in place of `z`, if the runs' outputs were `y`."""

    def require_in_range(self, y: Float[Numbers, " m"]) -> None:
        """Refuse outputs that no latent value gives."""


class Transform(Link):
    """An increasing function of one process, so that each run gives that process's value."""

    @abc.abstractmethod
    def inverse(self, y: Values) -> Values:
        """The latent value that gives the output `y`."""

    @abc.abstractmethod
    def slope(self, z: Values) -> Values:
        """dy / dz."""

    def margin(self, mean: Latent, variance: Latent) -> tuple[Values, Values]:
        return mean[..., 0] - self.inverse(np.zeros(())), variance[..., 0] ** 0.5

    def observe(self, y: Values, mean: Latent, variance: Latent) -> Observation:
        return Observation(self.inverse(y)[..., None], np.full(mean.shape, np.nan))

    def at_runs(self, z: Latent, is_exact: Bool[Numbers, "*m J"]) -> Values:
        return self(z)

    def with_outputs(self, y: Values, z: Latent, is_exact: Bool[Numbers, "*m J"]) -> Latent:
        return self.inverse(y)[..., None]


class Identity(Transform):
    """The output is the process itself."""

    label: ClassVar[str] = "stationary"

    def __call__(self, z: Latent) -> Values:
        return z[..., 0]

    def inverse(self, y: Values) -> Values:
        return y

    def slope(self, z: Values) -> Values:
        return 1 + 0 * z

    def linearise(self, mean: Latent, variance: Latent) -> Linearised:
        return Linearised(mean[..., 0], variance[..., 0], self.slope(mean))


class _Exponential(Transform):
    """y = origin + a exp(z) − b exp(−z), whose moments are those of lognormals."""

    is_heavy_tailed: ClassVar[bool] = True

    @abc.abstractmethod
    def _coefficients(self) -> tuple[Values | float, Values | float, Values | float]:
        """The origin, a and b."""

    def _terms(self, z: Values) -> tuple[Values, Values]:
        """a exp(z) and b exp(−z)."""
        xp = array_module(self, z)
        _, rising, falling = self._coefficients()
        growth = xp.exp(xp.clip(z, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        return rising * growth, falling / growth

    def __call__(self, z: Latent) -> Values:
        rising, falling = self._terms(z[..., 0])
        return self._coefficients()[0] + (rising - falling)

    def slope(self, z: Values) -> Values:
        return sum(self._terms(z))

    def linearise(self, mean: Latent, variance: Latent) -> Linearised:
        """The moments of a difference of lognormals, by E exp(±z) = exp(±μ + v / 2).

        The latent variance v is capped at `_LARGEST_LOG_VARIANCE`, and past that the output's
        variance grows in proportion to it.
        """
        xp = array_module(self, mean, variance)
        rising, falling = self._terms(mean[..., 0])
        capped = xp.clip(variance[..., 0], 1e-100, _LARGEST_LOG_VARIANCE)
        lift = xp.exp(capped / 2)
        own = (rising**2 + falling**2) * (xp.expm1(capped) / capped)
        cross = -2 * rising * falling * (xp.expm1(-capped) / capped)
        slope = lift * xp.sqrt(own + cross + TINY)
        expected = self._coefficients()[0] + lift * (rising - falling)
        return Linearised(expected, slope**2 * variance[..., 0], slope[..., None])


class Logarithm(_Exponential):
    """y = exp(z), or with a `sign` of −1, y = −exp(−z)."""

    sign: int = eqx.field(static=True, default=1)
    label: ClassVar[str] = "log"

    def _coefficients(self) -> tuple[float, float, float]:
        return 0.0, float(self.sign > 0), float(self.sign < 0)

    def inverse(self, y: Values) -> Values:
        xp = array_module(y)
        return self.sign * xp.log(xp.maximum(self.sign * y, TINY))

    def require_in_range(self, y: Float[Numbers, " m"]) -> None:
        if is_concrete(y) and len(rows := np.flatnonzero(self.sign * y <= 0)):
            raise ValueError(
                f"The model is of the logarithm of y, so y must be "
                f"{'positive' if self.sign > 0 else 'negative'}; see {list_rows(rows)}. "
                "Fit with transform='auto', which allows either sign."
            )


class Asinh(_Exponential):
    """y = origin + softness × sinh(z): linear about the origin, and a logarithm far from it.

    It reaches every value, so a margin can change its sign.
    """

    origin: Float[Numbers, ""]
    softness: Float[Numbers, ""]
    label: ClassVar[str] = "asinh"

    def _coefficients(self) -> tuple[Values, Values, Values]:
        return self.origin, self.softness / 2, self.softness / 2

    def inverse(self, y: Values) -> Values:
        return array_module(self, y).arcsinh((y - self.origin) / self.softness)
