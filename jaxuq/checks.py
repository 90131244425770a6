"""Checks shared by the entry points. Values that JAX is tracing pass unchecked.

An entry point checks and converts its arguments once, with a message that names the argument and
says what to do. The code beneath it can then assume float64 arrays of the right shape. `as_…`
functions return the converted value, and `require_…` functions only raise.

Concrete data stays in NumPy for as long as it can, since JAX compiles again for each new shape.
`is_concrete` and `array_module` let one function serve both concrete and traced data.
"""

import contextlib
import importlib
import inspect
import operator
import traceback
import warnings
from collections.abc import Collection, Iterator, Sequence
from difflib import get_close_matches
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import find_top_trace
from jax.sharding import NamedSharding, PartitionSpec, reshard
from jaxtyping import Array, Float

if TYPE_CHECKING:
    Numbers = Any  # Data passes freely between NumPy and JAX, whose stubs do not mix.
else:
    Numbers = Array | np.ndarray

# All that may be imported late. mypy refuses any other name, so no late import can hide a circle
# among our own modules.
OptionalModule = Literal[
    "arviz",
    "matplotlib",
    "matplotlib.axes",
    "matplotlib.colors",
    "matplotlib.figure",
    "matplotlib.pyplot",
    "matplotlib.ticker",
    "meshio",
    "openpyxl",
    "openseespy.opensees",
    "pandas",
    "skfem",
    "skfem.helpers",
    "sklearn",
]

with jax.core.eval_context():
    _NO_TRANSFORMATION = type(find_top_trace(()))


class JaxuqWarning(UserWarning):
    """The answer is finite, but the data give reason to doubt it."""


def warn(message: str, kind: type[JaxuqWarning] = JaxuqWarning) -> None:
    """Warn at the user's line that led here, however deep in the package this is."""
    level = 1
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_globals.get("__name__", "").partition(".")[0] != __package__:
            break
        level += 1
    warnings.warn(message, kind, stacklevel=level)


def enable_x64() -> None:
    """Switch JAX to float64 for the whole program. Call it before making any array.

    Example:
        >>> uq.enable_x64()
        >>> print(jnp.ones(1).dtype)
        float64
    """
    jax.config.update("jax_enable_x64", True)


def require_x64() -> None:
    """Refuse to work in float32, in which a correlation matrix can seldom be factorised."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise RuntimeError(
            "jaxuq needs float64, and JAX is set to float32. "
            "Call uq.enable_x64() at the start of your program."
        )


def import_extra(module: OptionalModule, extra: str) -> Any:
    """Import an optional dependency, or raise an error that names the `extra` to install."""
    try:
        return importlib.import_module(module)  # noqa: TID251  See OptionalModule.
    except ImportError as error:
        raise ImportError(f"This needs {module}. Run: pip install 'jaxuq[{extra}]'") from error


@contextlib.contextmanager
def prefixed(
    place: str, end: str = "", kinds: tuple[type[Exception], ...] = (ValueError,)
) -> Iterator[None]:
    """Raise errors of these `kinds` as a `ValueError` that says where they arose."""
    try:
        yield
    except kinds as error:
        raise ValueError(f"{place}: {error}{end}") from None


def is_concrete(*trees: Any) -> bool:
    """Whether no leaf of these pytrees is being traced, so that their values can be read."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_transforming() -> bool:
    """Whether this call is inside `jit`, `grad`, `vmap` or the like."""
    return type(find_top_trace(())) is not _NO_TRANSFORMATION


def is_traced(*trees: Any) -> bool:
    """Whether results would be traced. Inside `jit` they are, even for constant arguments."""
    return not is_concrete(trees, _staged())


@jax.jit
def _staged() -> int:
    """A jitted constant. It comes out as a tracer inside `jit`, which is how that is detected."""
    return 0


def host_error(name: str, instead: str) -> ValueError:
    """For what cannot be traced. `instead` names what can."""
    return ValueError(f"{name} runs on the host, so under a JAX transformation use {instead}.")


def require_constant(value: Any, name: str) -> None:
    """For an argument that decides shapes, or what is compiled."""
    if not is_concrete(value):
        raise ValueError(f"{name} cannot be traced by JAX; pass it as a constant.")


def array_module(*values: Any) -> Any:
    """NumPy if all the values are concrete, and else `jax.numpy`."""
    return np if is_concrete(values) else jnp


def to_device(tree: Any) -> Any:
    """Turn results into JAX arrays. Traced ones are left, as `device_put` would upset `grad`."""
    return jax.device_put(tree) if is_concrete(tree) else tree


def to_host(tree: Any) -> Any:
    """Turn results into NumPy arrays, unless they are traced."""
    return jax.device_get(tree) if is_concrete(tree) else tree


def as_floats(values: Any, name: str) -> Float[Numbers, "..."]:
    """Convert to float64, with NaN for what is masked.

    Host data stays on the host, where new shapes compile nothing.
    """
    leaves = jax.tree.leaves(values)
    if any(isinstance(leaf, np.ma.MaskedArray) for leaf in leaves):
        values = jax.tree.map(_unmasked, values)
    if not is_concrete(leaves):
        return whole(jnp.asarray(values, dtype=float))
    try:
        if np.iscomplexobj(values):
            raise TypeError("complex values are not supported")
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None


def whole(array: Any) -> Any:
    """A copy on each device, if explicit sharding shares it out and would refuse its slices."""
    sharding = jax.typeof(array).sharding
    if not any(sharding.spec):
        return array
    return reshard(array, NamedSharding(sharding.mesh, PartitionSpec()))


def _unmasked(leaf: Any) -> Any:
    """Put NaN for masked entries. NumPy's own conversion would show what lies under the mask."""
    if not isinstance(leaf, np.ma.MaskedArray) or leaf.dtype.kind not in "biufO":
        return leaf
    return np.where(np.ma.getmaskarray(leaf), np.nan, leaf.data)


def as_points(x: Any, dim: int | None, name: str, first_row: int) -> Float[Numbers, "n d"]:
    """Read data without labels as finite points of `dim` inputs, one per row.

    A flat array is one point, unless `dim` is 1 or None. Messages count rows from `first_row`.
    """
    points = as_floats(x, name)
    if points.ndim < 2 and dim in (None, 1):
        points = points.reshape(-1, 1)
    elif points.shape == (dim,):
        points = points[None]
    if points.ndim != 2 or dim not in (None, points.shape[1]):
        raise ValueError(
            f"{name} must have shape (n, {dim or 'd'}), one point per row; got {points.shape}."
        )
    require_finite(points, name, first_row)
    return points


def as_positive(value: Any, shape: tuple[int, ...], name: str, zero: bool = False) -> Any:
    """An option broadcast to `shape`. It must be finite and positive, or if allowed `zero`."""
    numbers = as_floats(value, name)
    try:
        numbers = array_module(numbers).broadcast_to(numbers, shape)
    except ValueError:
        raise ValueError(f"{name} must be one number or {shape}; got {numbers.shape}.") from None
    if is_concrete(numbers) and not np.all(
        (numbers >= 0 if zero else numbers > 0) & (numbers < np.inf)
    ):
        raise ValueError(f"{name} must be finite and {'not negative' if zero else 'positive'}.")
    return numbers


def require_finite(values: Float[Numbers, "n ..."], name: str, first_row: int = 0) -> None:
    if is_concrete(values) and not np.isfinite(values).all():
        rows = first_row + np.flatnonzero(~np.isfinite(values).reshape(len(values), -1).all(axis=1))
        raise ValueError(f"{name} has NaN or inf in {list_rows(rows)}. Correct or remove them.")


def require_finite_setting(value: Any, name: str) -> None:
    if value is not None and is_concrete(value) and not np.isfinite(as_floats(value, name)).all():
        raise ValueError(f"{name} must be finite; got {value}.")


def require_time_limit(seconds: Any) -> None:
    if seconds is not None and not (isinstance(seconds, Real) and 0 < float(seconds) < np.inf):
        raise ValueError(f"timeout must be a positive number of seconds; got {seconds!r}.")


def list_rows(rows: Sequence[int] | np.ndarray, most: int = 10) -> str:
    """Name rows for a message, as in "rows 3, 7 and 2 more"."""
    shown = ", ".join(str(row) for row in rows[:most])
    more = f" and {len(rows) - most} more" if len(rows) > most else ""
    return f"row{'s' * (len(rows) > 1)} {shown}{more}"


def require_choice(value: Any, choices: Collection[str], name: str) -> None:
    """Refuse a `value` that is not among `choices`, and suggest the nearest."""
    if isinstance(value, str) and value in choices:
        return
    by_lower = {choice.lower(): choice for choice in choices}
    close = get_close_matches(str(value).lower(), list(by_lower), n=1)
    hint = f" Did you mean {by_lower[close[0]]!r}?" if close else ""
    raise ValueError(f"{name} must be one of {list(choices)}; got {value!r}.{hint}")


def as_count(value: Any, name: str, least: int = 1, most: int | None = None) -> int:
    """Read a whole number; 1e6 counts as one."""
    require_constant(value, name)
    try:
        whole = isinstance(value, float) and value.is_integer()
        count = int(value) if whole else operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number; got {value!r}.") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}; got {count}.")
    if most is not None and count > most:
        raise ValueError(f"{name} is {count:,}, over the limit of {most:,}.")
    return count


def as_generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(as_count(seed, "seed", least=0))


def as_key(seed: int | Array) -> Array:
    """A JAX random key from an integer seed, or the key itself."""
    if isinstance(seed, jax.Array):
        is_key = jnp.issubdtype(seed.dtype, jax.dtypes.prng_key) or seed.ndim == 1
        return seed if is_key else jax.random.key(seed)
    return jax.random.key(as_count(seed, "seed", least=0))
