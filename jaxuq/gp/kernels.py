"""Product kernels: k(z, z′) = Πₖ profile(zₖ − z′ₖ), with z in units of the length scales.

Because the kernel is a product, an integral over independent inputs is a product of integrals over
one ([Wan] Section 3.1). So our Matérn is a product of one-dimensional Matérns, and not a function
of the Euclidean distance.

A kernel needs only its `profile`. The other methods have general defaults, which the kernels here
replace by faster or exact forms: `scaled_matrix` for predictions, `slopes` for the likelihood's
gradient, `derivative_ratios` for runs with gradients, and two integrals for `exact.py`.
"""

import abc
import math
from collections.abc import Callable
from functools import partial, reduce
from operator import add, mul
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, ArrayLike, Float

from jaxuq.checks import Numbers, as_positive, require_choice, require_x64
from jaxuq.inputs.points import points_where_they_lie
from jaxuq.labelled import by_name, names_in
from jaxuq.numerics.compiling import compiled
from jaxuq.numerics.device_rows import by_rows
from jaxuq.numerics.pytrees import Module

Values = Float[Array, "*#n"]
# Up to this many inputs get a term each in the compiled code, which is fastest to run. More would
# take long to compile, so they go through a matrix product, or a loop over blocks of them.
_MOST_UNROLLED = 12
# The inputs in such a block. Each block costs one exponential for a pair of points.
_BLOCK = 5
# A profile below this counts as zero: the square of its reciprocal would overflow in a gradient.
_LEAST_PROFILE = 1e-100


class Kernel(Module):
    """A product kernel, k(z, z′) = Πₖ profile(zₖ − z′ₖ), with z in units of the length scales.

    Subclass it with a `profile`, and pass an instance as `kernel=`. It then fits, integrates and
    scores. A model file holds no code, so `uq.save` refuses it. The two integrals are optional:
    without them the moments come from quadrature.

    A subclass may have fields, such as an exponent. A fit starts from their values and optimises
    them, and `model.hyperparameters.kernel` has what it found. Each keeps its sign, or stays within
    `eqx.field(metadata={"bounds": (low, high)})`. One with `eqx.field(static=True)` is not fitted.

    Example:
        >>> class Cauchy(uq.Kernel):
        ...     def profile(self, r):
        ...         return 1 / (1 + r**2)
        >>> print(Cauchy().profile(np.array([0.0, 1.0, 2.0])))
        [1.  0.5 0.2]
    """

    # Quadrature puts panels of this width within this reach of each run. Eight Gauss nodes on
    # such a panel give ten digits, and the reach allows for a tail as heavy as 1 / r².
    panel_width: ClassVar[float] = 1.5
    reach: ClassVar[float] = 30.0
    # Whether the profile may have a kink at zero, so that panels must also end at the runs.
    has_kink: ClassVar[bool] = True

    # Whether faster forms stand in for its profile, so that a subclass's own would go unused.
    _is_final: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for base in cls.__bases__:
            if getattr(base, "_is_final", False):
                raise TypeError(
                    f"{base.__name__} cannot be subclassed. Subclass uq.Kernel, and call "
                    f"uq.kernels.{base.__name__}().profile in your own profile."
                )

    @abc.abstractmethod
    def profile(self, r: Values) -> Values:
        """The correlation at each signed distance: even, positive definite, and 1 at zero."""

    def normal_mean(self, offset: Values, std: Values) -> Values | None:
        """E profile(X − offset) for X normal with mean 0 and `std`; None if it is not known."""
        return None

    def tail_integrals(self, r: Values) -> tuple[Values, Values] | None:
        """∫ profile(s) ds and ∫ s profile(s) ds from `r` ≥ 0 to ∞; None if they are not known."""
        return None

    def matrix(
        self, x: ArrayLike, other: ArrayLike, length_scale: ArrayLike
    ) -> Float[Array, "m n"]:
        """The correlation between two sets of points. It works under every JAX transformation.

        Args:
            x: the first set, `(m, d)`.
            other: the second, `(n, d)`. Tables are matched by their columns' names.
            length_scale: one number, or one for each input, in the inputs' units.

        Returns:
            An array `(m, n)`. It is NaN if a traced length scale is not positive.
        """
        require_x64()
        names = names_in(x)
        first = points_where_they_lie(x, None if names is None else len(names), names)
        dim = first.shape[1]
        second = points_where_they_lie(other, dim, names, argument="other")
        by_input = by_name(length_scale, names, "length_scale", is_one_row=True)
        length = as_positive(by_input, (dim,), "length_scale")
        return by_rows(_matrix, (self, second, length), first)

    def scaled_matrix(self, a: Float[Array, "m d"], b: Float[Array, "n d"]) -> Float[Array, "m n"]:
        """Internal: `matrix` between points that are in units of the length scales."""
        return _in_blocks(lambda gaps: reduce(mul, map(self.profile, gaps)), a, b)

    def slopes(self, z: Float[Array, "n d"], weights: Float[Array, "n n"]) -> Float[Array, "n d"]:
        """Internal: Σⱼ weights[i, j] ∂ log k(zᵢ, zⱼ) / ∂zᵢ, without an n × n × d array."""

        def along(column: Float[Array, " n"]) -> Float[Array, " n"]:
            gap = column[:, None] - column[None]
            value, slope = jax.jvp(self.profile, (gap,), (jnp.ones_like(gap),))
            # An even profile has no slope at zero, whatever JAX makes of a kink there.
            # The points are compared, as a fused multiply-add leaves round-off in their gap.
            counts = (column[:, None] != column[None]) & (value != 0)
            return jnp.sum(jnp.where(counts, weights * slope / jnp.where(counts, value, 1), 0), 1)

        return jax.lax.map(along, z.T).T

    def derivative_ratios(self, r: Values) -> tuple[Values, Values]:
        """Internal: the profile's first and second derivatives, each over the profile."""

        def with_slope(r: Values) -> tuple[Values, Values]:
            return jax.jvp(self.profile, (r,), (jnp.ones_like(r),))

        (value, first), (_, second) = jax.jvp(with_slope, (r,), (jnp.ones_like(r),))
        divisor = jnp.where(jnp.abs(value) > _LEAST_PROFILE, value, 1)
        return first / divisor, second / divisor


@compiled
def _matrix(
    state: tuple[Kernel, Float[Array, "n d"], Float[Array, " d"]], a: Float[Array, "m d"]
) -> Float[Array, "m n"]:
    kernel, b, length = state
    # Points far from the origin would lose their differences' digits in the division.
    centre = jax.lax.stop_gradient(b.mean(axis=0, keepdims=True))
    unit = jnp.where(length > 0, length, jnp.nan)[None]
    return kernel.scaled_matrix((a - centre) / unit, (b - centre) / unit)


def _gaps(a: Float[Array, "m d"], b: Float[Array, "n d"]) -> list[Float[Array, "m n"]]:
    """The differences a − b, as one matrix per input. XLA fuses them, so none is stored."""
    return [a[:, k, None] - b[None, :, k] for k in range(a.shape[1])]


def _in_blocks(
    of_gaps: Callable[[list[Float[Array, "m n"]]], Float[Array, "m n"]],
    a: Float[Array, "m d"],
    b: Float[Array, "n d"],
) -> Float[Array, "m n"]:
    """Multiply `of_gaps` over blocks of the inputs, so that the compiled code stays short.

    The last block is filled with zeros, whose factor is one.
    """
    dim = a.shape[1]
    if dim <= _MOST_UNROLLED:
        return of_gaps(_gaps(a, b))

    def include(total: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
        return total * of_gaps(_gaps(pair[0].T, pair[1].T)), None

    blocks = tuple(
        jnp.pad(z.T, ((0, -dim % _BLOCK), (0, 0))).reshape(math.ceil(dim / _BLOCK), _BLOCK, len(z))
        for z in (a, b)
    )
    return jax.lax.scan(include, jnp.ones((len(a), len(b))), blocks)[0]


class SquaredExponential(Kernel):
    """The profile exp(−r² / 2), for outputs that have derivatives of every order.

    Its product over the inputs is [Wan] Eq. 1, with unit variance.

    Example:
        >>> print(uq.kernels.SquaredExponential().matrix([0.0], [0.0, 2.0], 2.0).round(3))
        [[1.    0.607]]
    """

    _is_final: ClassVar[bool] = True
    reach: ClassVar[float] = 6.0
    has_kink: ClassVar[bool] = False

    def profile(self, r: Values) -> Values:
        return jnp.exp(-0.5 * r * r)

    def normal_mean(self, offset: Values, std: Values) -> Values:
        widened = 1 + std**2
        return jnp.exp(-(offset**2) / (2 * widened)) / jnp.sqrt(widened)

    def tail_integrals(self, r: Values) -> tuple[Values, Values]:
        return np.sqrt(np.pi / 2) * erfc(r / np.sqrt(2)), self.profile(r)

    def scaled_matrix(self, a: Float[Array, "m d"], b: Float[Array, "n d"]) -> Float[Array, "m n"]:
        if a.shape[1] <= _MOST_UNROLLED:
            return jnp.exp(-0.5 * reduce(add, (gap * gap for gap in _gaps(a, b))))
        squares = jnp.sum(a**2, axis=1)[:, None] + jnp.sum(b**2, axis=1)[None]
        return jnp.exp(a @ b.T - squares / 2)

    def slopes(self, z: Float[Array, "n d"], weights: Float[Array, "n n"]) -> Float[Array, "n d"]:
        sums = weights @ jnp.column_stack([z, jnp.ones(len(z))])
        return sums[:, :-1] - sums[:, -1:] * z

    def derivative_ratios(self, r: Values) -> tuple[Values, Values]:
        return -r, r * r - 1


class Matern(Kernel):
    """The Matérn profile of half-integer smoothness ν: p(t) exp(−t), with t = `rate` · |r|.

    The rate is √(2ν). The `coefficients` of p begin with the lowest power: p = 1 + t for ν = 3/2,
    and 1 + t + t² / 3 for ν = 5/2 (Rasmussen and Williams, 2006).
    """

    rate: float = eqx.field(static=True)
    coefficients: tuple[float, ...] = eqx.field(static=True)
    reach: ClassVar[float] = 13.0
    panel_width: ClassVar[float] = 3.25

    def profile(self, r: Values) -> Values:
        return _matern(self.rate, self.coefficients, [r])

    def normal_mean(self, offset: Values, std: Values) -> Values:
        score = offset / std
        moments = _damped_moments(jnp.stack([score, -score]), self.rate * std)
        terms = (c * moment for c, moment in zip(self.coefficients, moments, strict=False))
        return reduce(add, terms).sum(axis=0)

    def tail_integrals(self, r: Values) -> tuple[Values, Values]:
        plain = _matern_tail(self.coefficients, self.rate * r) / self.rate
        return plain, _matern_tail((0.0, *self.coefficients), self.rate * r) / self.rate**2

    def scaled_matrix(self, a: Float[Array, "m d"], b: Float[Array, "n d"]) -> Float[Array, "m n"]:
        return _in_blocks(partial(_matern, self.rate, self.coefficients), a, b)

    def slopes(self, z: Float[Array, "n d"], weights: Float[Array, "n n"]) -> Float[Array, "n d"]:
        return _matern_slopes(self.rate, self.coefficients, z, weights)

    def derivative_ratios(self, r: Values) -> tuple[Values, Values]:
        return _matern_ratios(self.rate, (*self.coefficients, 0.0)[2], r)


class Matern32(Matern):
    """The profile (1 + t) exp(−t) with t = √3 |r|, for outputs that have one derivative.

    It is a product over the inputs, and so is not scikit-learn's radial Matérn.

    Example:
        >>> print(uq.kernels.Matern32().matrix([0.0], [0.0, 2.0], 2.0).round(3))
        [[1.    0.483]]
    """

    _is_final: ClassVar[bool] = True

    def __init__(self) -> None:
        super().__init__(math.sqrt(3), (1.0, 1.0))


class Matern52(Matern):
    """The profile (1 + t + t² / 3) exp(−t) with t = √5 |r|, for outputs that have two derivatives.

    It is a product over the inputs, and so is not scikit-learn's radial Matérn.

    Example:
        >>> print(uq.kernels.Matern52().matrix([0.0], [0.0, 2.0], 2.0).round(3))
        [[1.    0.524]]
    """

    _is_final: ClassVar[bool] = True

    def __init__(self) -> None:
        super().__init__(math.sqrt(5), (1.0, 1.0, 1 / 3))


class AnyKernel(Kernel):
    """Any of the named kernels, told apart by numbers, so that all share their compiled code.

    A `rate` of zero is the squared exponential. Any other is the `Matern` whose polynomial is 1 + t
    + `square_term` t². Candidates with different kernels can thus be stacked in one pytree.
    """

    rate: Float[Numbers, ""]  # Zero for the squared exponential.
    square_term: Float[Numbers, ""]
    # All of them take the coarser rule of the smooth kernel, and so share its compiled code.
    reach: ClassVar[float] = 6.0
    has_kink: ClassVar[bool] = False

    def profile(self, r: Values) -> Values:
        return self.scaled_matrix(r.reshape(-1, 1), jnp.zeros((1, 1))).reshape(r.shape)

    @classmethod
    def named(cls, name: str) -> "AnyKernel":
        kernel = KERNELS[name]
        if isinstance(kernel, SquaredExponential):
            return cls(np.zeros(()), np.zeros(()))
        assert isinstance(kernel, Matern)
        return cls(np.array(kernel.rate), np.array((*kernel.coefficients, 0.0)[2]))

    def scaled_matrix(self, a: Float[Array, "m d"], b: Float[Array, "n d"]) -> Float[Array, "m n"]:
        if a.shape[1] > _MOST_UNROLLED:
            rough = partial(_in_blocks, partial(_matern, self.rate, (1.0, 1.0, self.square_term)))
            return jax.lax.cond(self.rate == 0, SquaredExponential().scaled_matrix, rough, a, b)
        gaps = _gaps(a, b)
        smooth = (self.rate == 0) / 2
        exponent = smooth * reduce(add, (gap * gap for gap in gaps))
        return _matern(self.rate, (1.0, 1.0, self.square_term), gaps, exponent)

    def slopes(self, z: Float[Array, "n d"], weights: Float[Array, "n n"]) -> Float[Array, "n d"]:
        rough = partial(_matern_slopes, self.rate, (1.0, 1.0, self.square_term))
        return jax.lax.cond(self.rate == 0, SquaredExponential().slopes, rough, z, weights)

    def derivative_ratios(self, r: Values) -> tuple[Values, Values]:
        first, second = _matern_ratios(self.rate, self.square_term, r)
        is_smooth = self.rate == 0
        return first - is_smooth * r, second + is_smooth * (r * r - 1)


def _matern(
    rate: Any, p: tuple, gaps: list[Float[Array, "m n"]], exponent: Any = 0.0
) -> Float[Array, "m n"]:
    """Πₖ p(tₖ) exp(−tₖ), times exp(−`exponent`), with one exponential for all the inputs."""
    # abs has slope 1 at zero in JAX, so derivatives there are the exact one-sided ones.
    distances = [rate * jnp.abs(gap) for gap in gaps]
    factors = reduce(mul, (_horner(p, t) for t in distances))
    # Far away the product could overflow, and inf × 0 is NaN.
    return jnp.minimum(factors, 1e300) * jnp.exp(-reduce(add, distances, exponent))


def _matern_slopes(
    rate: Any, p: tuple, z: Float[Array, "n d"], weights: Float[Array, "n n"]
) -> Float[Array, "n d"]:
    """`Kernel.slopes` for a Matérn, whose logarithm has the derivative (p′ − p) / p in t."""
    # p − p′ has no constant term, so dividing it by t leaves a polynomial.
    quotient = tuple(c - (j + 1) * (*p, 0.0)[j + 1] for j, c in enumerate(p) if j)

    def along(column: Float[Array, " n"]) -> Float[Array, " n"]:
        gap = column[None] - column[:, None]
        return jnp.sum(
            weights * gap * _horner(quotient, jnp.abs(gap)) / _horner(p, jnp.abs(gap)), 1
        )

    return rate * jax.lax.map(along, rate * z.T).T


def _matern_ratios(rate: Any, c: Any, r: Values) -> tuple[Values, Values]:
    """`derivative_ratios` for p = 1 + t + c t²."""
    t = rate * jnp.abs(r)
    over_p = rate**2 / _horner((1.0, 1.0, c), t)
    return r * (2 * c - 1 - c * t) * over_p, _horner((2 * c - 1, 1 - 4 * c, c), t) * over_p


def _damped_moments(u: Values, a: Values) -> tuple[Values, Values, Values]:
    """∫₀^∞ (a r)ʲ exp(−a r) φ(u + r) dr for j = 0, 1, 2, with φ the normal density.

    A Matérn's mean under a normal input is a sum of these, over the two sides of its peak.
    """
    b = u + a
    density = jnp.exp(-(u**2) / 2) / np.sqrt(2 * np.pi)
    # Integration by parts gives each moment from the one before, which is stable for small b.
    near = b < 4
    zeroth = jnp.exp(jnp.where(near, a * (u + a / 2), 0)) * erfc(b / np.sqrt(2)) / 2
    first = density - b * zeroth
    second = zeroth - b * first

    # Far out that recurrence cancels, so run it backwards, as Laplace's continued fraction
    # for Mills' ratio, from its 60th term.
    far = jnp.where(near, 4, b)
    ratio2 = jax.lax.fori_loop(0, 59, lambda k, r: (60 - k) / (far + r), jnp.zeros_like(far))
    ratio1 = 1 / (far + ratio2)
    mills = density / (far + ratio1)
    return (
        jnp.where(near, zeroth, mills),
        a * jnp.where(near, first, mills * ratio1),
        a**2 * jnp.where(near, second, mills * ratio1 * ratio2),
    )


def _matern_tail(coefficients: tuple[float, ...], t: Values) -> Values:
    """∫ p(s) exp(−s) ds from t to ∞, which is (p + p′ + p″ + …)(t) exp(−t)."""
    summed = [
        sum(c * math.factorial(j) for j, c in enumerate(coefficients) if j >= i) / math.factorial(i)
        for i in range(len(coefficients))
    ]
    return jnp.polyval(jnp.array(summed[::-1]), t) * jnp.exp(-t)


def _horner(coefficients: tuple, t: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Evaluate a polynomial whose coefficients begin with the lowest power."""
    *lower, top = coefficients
    return reduce(lambda total, c: total * t + c, reversed(lower), jnp.asarray(top, dtype=t.dtype))


# The names that `kernel=` takes.
KERNELS: dict[str, Kernel] = {
    "squared_exponential": SquaredExponential(),
    "matern32": Matern32(),
    "matern52": Matern52(),
}


def name_or_own(choice: str | Kernel, argument: str = "kernel") -> str | Kernel:
    """The name of a kernel of ours, however it was given, or else the user's own kernel."""
    if isinstance(choice, Kernel):
        return next((name for name, ours in KERNELS.items() if type(choice) is type(ours)), choice)
    require_choice(choice, KERNELS, f"{argument}, if not an instance of uq.Kernel,")
    return choice


def as_public(choice: str | Kernel, argument: str = "kernel") -> Kernel:
    """The kernel that users know by this name, or the one that they gave."""
    kernel = name_or_own(choice, argument)
    return KERNELS[kernel] if isinstance(kernel, str) else kernel


def as_kernel(choice: str | Kernel, shared: bool) -> Kernel:
    """The kernel for a posterior, from `name_or_own`. If `shared`, a name gives an `AnyKernel`."""
    if isinstance(choice, Kernel):
        return choice
    if shared:
        return AnyKernel.named(choice)
    kernel = KERNELS[choice]
    # Model files know the Matérns by their base class.
    return Matern(kernel.rate, kernel.coefficients) if isinstance(kernel, Matern) else kernel


def is_own(kernel: Kernel) -> bool:
    """Whether a user wrote it."""
    return not isinstance(kernel, SquaredExponential | Matern | AnyKernel)


def kernel_names(stacked: Kernel, count: int) -> list[str]:
    """The name of each kernel in a pytree that stacks `count` of them."""
    if is_own(stacked):
        return [type(stacked).__name__] * count
    rates = np.broadcast_to(getattr(stacked, "rate", 0.0), count)
    by_rate = {getattr(kernel, "rate", 0.0): name for name, kernel in KERNELS.items()}
    return [by_rate[rate] for rate in rates]
