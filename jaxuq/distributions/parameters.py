"""Reads and checks the numbers that describe one input, for the constructors.

A constructor does not know its input's name. So `@constructor` turns a `ValueError` into an
`Invalid` distribution, and `Inputs` raises the complaint with the name. Traced numbers pass every
check of their values.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxuq.checks import as_floats, is_concrete, require_x64
from jaxuq.distributions.atoms import Discrete
from jaxuq.distributions.classes import Invalid
from jaxuq.distributions.coordinates import Support

Scalar = Float[Array, ""]
Optional = ArrayLike | None
Arguments = ParamSpec("Arguments")
Built = TypeVar("Built")


def constructor(
    build: Callable[Arguments, Built],
) -> Callable[Arguments, Built]:
    """Defers a complaint about the arguments to `Inputs`, which knows the input's name.

    An input with no spread is a constant.
    """

    @functools.wraps(build)
    def construct(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Any:
        require_x64()
        try:
            return build(*args, **kwargs)
        except ValueError as error:
            arguments = inspect.signature(build).bind(*args, **kwargs).arguments
            if (value := _only_value(arguments)) is not None:
                return as_constant(value)
            return Invalid(f"{build.__name__}: {error}")

    return construct


class ParameterRange:
    """Marks the inputs that may also stand for a distribution's parameter."""


class PartlyKnown(NamedTuple):
    """A constructor's name and its arguments, some of them ranges. `Inputs` makes it a p-box."""

    family: str
    arguments: dict[str, Any]


def family(build: Callable[Arguments, Built]) -> Callable[Arguments, Built]:
    """A `constructor` of which any argument may be an interval or a fuzzy number."""
    construct = constructor(build)

    @functools.wraps(build)
    def of_ranges(*args: Any, **kwargs: Any) -> Any:
        given = (*args, *kwargs.values())
        if invalid := [value for value in given if isinstance(value, Invalid)]:
            return invalid[0]
        args, kwargs = jax.tree.map(_as_given, (args, kwargs), is_leaf=_is_input)
        if not any(isinstance(value, ParameterRange) for value in given):
            return construct(*args, **kwargs)
        arguments = inspect.signature(build).bind(*args, **kwargs).arguments
        if "bare" in arguments:  # Only `lognormal` takes those, to say why it refuses them.
            return construct(*args, **kwargs)
        # An infinite bound is an open end, as none is.
        used = {k: v for k, v in arguments.items() if v is not None and not _is_open_end(k, v)}
        return PartlyKnown(build.__name__, used)

    return of_ranges


def _is_input(value: Any) -> bool:
    return isinstance(value, ParameterRange | Discrete)


def _as_given(value: Any) -> Any:
    """An interval with equal ends has become a constant input, and is a number here."""
    return value.values[0] if isinstance(value, Discrete) and len(value.values) == 1 else value


def _is_open_end(name: str, value: Any) -> bool:
    return isinstance(value, float) and (name, value) in (("low", -np.inf), ("high", np.inf))


def _only_value(arguments: dict[str, Any]) -> float | None:
    """The one value that a constructor's arguments leave, if they leave only one."""
    given = {name: value for name, value in arguments.items() if value is not None}
    try:
        numbers = {name: float(value) for name, value in given.items()}
    except (TypeError, ValueError):
        return None
    value = numbers.get("low") if numbers.get("low") == numbers.get("high") else None
    if not {"std", "cov", "points"}.isdisjoint(numbers):
        value = numbers.get("mean") if 0 in (numbers.get("std"), numbers.get("cov")) else None
    if numbers.get("log_std") == 0 and "log_mean" in numbers:
        value = float(np.exp(numbers["log_mean"]))
    if value is None or not np.isfinite(value) or numbers.get("mode", value) != value:
        return None
    return value if numbers.get("low", value) <= value <= numbers.get("high", value) else None


def as_constant(value: ArrayLike) -> Discrete:
    number = as_floats(value, "the value")
    as_number(number, "the value")
    return Discrete(as_parameter(number[None]), as_parameter(np.ones(1)))


def require(holds: ArrayLike, complaint: str) -> None:
    """Raise the `complaint` unless the condition `holds` everywhere. A traced one passes."""
    if is_concrete(holds) and not np.all(holds):
        raise ValueError(complaint)


def as_number(value: ArrayLike, name: str) -> Scalar:
    require(not isinstance(value, ParameterRange), f"{name} must be a number here, and no range")
    number = as_floats(value, name)
    require(number.ndim == 0, f"{name} must be one number; got shape {number.shape}")
    require(abs(number) < np.inf, f"{name} must be finite; got {value}")
    return as_parameter(number)


def as_parameter(value: ArrayLike) -> Float[Array, "..."]:
    """Convert to a float64 JAX array.

    A constant stays concrete under `jit`, so that integrals can be prepared while tracing.
    """
    if not is_concrete(value):
        return jnp.asarray(value, dtype=float)
    with jax.core.eval_context():
        return jnp.asarray(value, dtype=float)


def as_positive(value: ArrayLike, name: str) -> Scalar:
    number = as_number(value, name)
    require(number > 0, f"{name} must be positive; got {value}")
    return number


def as_bounds(low: ArrayLike, high: ArrayLike) -> tuple[Scalar, Scalar]:
    lower = as_number(low, "low")
    upper = as_number(high, "high")
    require(lower < upper, f"low must be below high; got {low} and {high}")
    return lower, upper


def as_support(low: Optional, high: Optional) -> Support:
    """Read bounds of which either may be missing or infinite."""
    low = None if is_concrete(low) and low == -np.inf else low
    high = None if is_concrete(high) and high == np.inf else high
    if low is not None and high is not None:
        return Support(*as_bounds(low, high))
    lower = None if low is None else as_number(low, "low")
    return Support(lower, None if high is None else as_number(high, "high"))


def as_std(mean: Scalar, std: Optional, cov: Optional) -> Scalar:
    """The standard deviation, from either `std` or the coefficient of variation `cov`."""
    if std is not None and cov is None:
        return as_positive(std, "std")
    if cov is None or std is not None:
        raise TypeError("Give exactly one of std= and cov= (the coefficient of variation).")
    require(mean != 0, "cov cannot describe a mean of zero; give std")
    return jnp.abs(mean) * as_positive(cov, "cov")
