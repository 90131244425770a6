"""Weighted sums of the model's output, and what a run would tell of them."""

from typing import Any, NamedTuple

from jaxtyping import Float

from jaxuq.checks import Numbers, array_module

# Keeps 0 / 0 out of the gain at a point that has been run.
_TINY = 1e-300


class LinearFunctional(NamedTuple):
    """A = Σᵢ wᵢ g(xᵢ), or several such sums, beside m points where a run could go.

    To first order, most answers err as such a sum does. `Model.functional` makes one.

    Attributes:
        variance: the posterior variance of A.
        covariance: Cov(A, g(x)) at each of the points.
        run_variance: the variance of a run's output at each of them, noise included.

    Example:
        >>> total = uq.LinearFunctional(25.0, covariance=np.array([0.0, 8.0]), run_variance=4.0)
        >>> print(total.gain())  # 8² / 4 at the second point
        [ 0. 16.]
        >>> print(total.std_reduction())  # √25 − √(25 − 16)
        [0. 2.]
    """

    variance: Float[Numbers, "*r"] | float
    covariance: Float[Numbers, "*r m"]
    run_variance: Float[Numbers, "*r m"] | Float[Numbers, " m"] | float

    def gain(self) -> Float[Numbers, "*r m"]:
        """By how much a run at each point would lower `variance`: Cov(A, g(x))² / Var g(x)."""
        xp: Any = array_module(self)
        gain = (self.covariance / xp.sqrt(xp.maximum(self.run_variance, _TINY))) ** 2
        return xp.minimum(gain * (self.run_variance > 0), xp.asarray(self.variance)[..., None])

    def std_reduction(self) -> Float[Numbers, "*r m"]:
        """By how much a run at each point would lower the standard deviation of A."""
        xp: Any = array_module(self)
        variance = xp.asarray(self.variance)[..., None]
        return xp.sqrt(variance) - xp.sqrt(variance - self.gain())


def look_ahead_gain(covariance: Any, run_variance: Any) -> Any:
    """`LinearFunctional.gain`, where the variance itself is not known."""
    return LinearFunctional(float("inf"), covariance, run_variance).gain()
