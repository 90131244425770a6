"""A user's own kernel: whether it is a correlation, and its fields as hyperparameters.

A *field* here is a leaf of the kernel that holds real numbers. Our own kernels have none.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit
from jaxtyping import Array, Bool, Float

from jaxuq.checks import Numbers, array_module, is_concrete
from jaxuq.gp.kernels import Kernel, is_own

# In length scales: fine enough to show a profile that is not positive definite.
_TRIAL_POINTS = np.linspace(0, 12, 97)[:, None]
# An eigenvalue of the kernel's matrix on those points may be this far below zero by round-off.
_ROUND_OFF = 1e-9
# The same for a kernel with fields. A search would use any slack, so it is below the runs' jitter.
_ROUND_OFF_WITH_FIELDS = 1e-12
# In length scales: near enough to zero for a smooth profile to be a parabola, and far enough for
# its drop to stand clear of round-off.
_NEAR_ZERO = 1e-3


class Field(NamedTuple):
    """`place` is its index among the kernel's leaves. Without `bounds` it keeps its sign."""

    name: str
    place: int
    value: Float[Numbers, "..."]
    bounds: tuple[float, float] | None

    def moved(self, step: Float[Array, "..."]) -> Float[Array, "..."]:
        """Its value after a `step` in a logarithm or a logit, which never leaves its range."""
        if self.bounds is None:
            return jnp.where(self.value == 0, step, self.value * jnp.exp(step))
        low, high = self.bounds
        if np.isfinite(low) and np.isfinite(high):
            share = (self.value - low) / (high - low)
            return low + (high - low) * jax.nn.sigmoid(logit(share) + step)
        if np.isfinite(low) or np.isfinite(high):
            end = low if np.isfinite(low) else high
            return end + (self.value - end) * jnp.exp(step)
        return self.value + step

    def is_within_bounds(self) -> Bool[Numbers, ""]:
        xp = array_module(self.value)
        low, high = self.bounds or (-np.inf, np.inf)
        return xp.all(xp.isfinite(self.value) & (self.value >= low) & (self.value <= high))


def fields_of(kernel: Kernel) -> list[Field]:
    """Whole numbers count, as in `period=2`, unless their field is declared an `int`."""
    fields = []
    leaves = jax.tree.leaves_with_path(kernel) if is_own(kernel) else []
    for place, (path, leaf) in enumerate(leaves):
        declared = _declaration(kernel, path)
        value = array_module(leaf).asarray(leaf)
        is_count = declared.type in (int, "int", bool, "bool")
        if value.dtype.kind == "f" or (value.dtype.kind == "i" and not is_count):
            name = jax.tree_util.keystr(path).lstrip(".")
            fields.append(Field(name, place, value.astype(float), declared.metadata.get("bounds")))
    return fields


def _declaration(kernel: Kernel, path: tuple[Any, ...]) -> dataclasses.Field:
    """That of the innermost field on the `path`, as a kernel may hold other kernels."""
    holder: Any = kernel
    declared = []
    for key in path:
        if dataclasses.is_dataclass(holder):
            declared.append(holder.__dataclass_fields__[key.name])
        holder = _children(holder)[key]
    return declared[-1]


def _children(node: Any) -> dict[Any, Any]:
    found = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {key: child for (key,), child in found}


def field_count(kernel: Kernel) -> int:
    """How many numbers its fields hold."""
    return sum(field.value.size for field in fields_of(kernel))


def with_fields(kernel: Kernel, values: list[Float[Numbers, "..."]]) -> Kernel:
    """A copy with a value for each of `fields_of(kernel)`."""
    leaves, structure = jax.tree.flatten(kernel)
    for field, value in zip(fields_of(kernel), values, strict=True):
        leaves[field.place] = value
    return jax.tree.unflatten(structure, leaves)


def with_float_fields(kernel: Kernel) -> Kernel:
    """A copy whose fields are arrays of float64, however they were given."""
    return with_fields(kernel, [field.value for field in fields_of(kernel)])


def moved(kernel: Kernel, steps: Float[Array, " k"]) -> Kernel:
    """The kernel at a point of a search, which has `field_count` steps from the given values."""
    values = []
    for field in fields_of(kernel):
        own, steps = steps[: field.value.size], steps[field.value.size :]
        values.append(field.moved(own.reshape(field.value.shape)))
    return with_fields(kernel, values)


def is_valid(kernel: Kernel) -> Bool[Array, ""]:
    """Whether its fields are within bounds, and leave it positive definite on the trial points.

    The runs alone cannot tell: their matrix may be definite while variances elsewhere are negative.
    """
    if not fields_of(kernel):
        return jnp.array(True)
    matrix = _trial_matrix(jax.lax.stop_gradient(kernel))
    root = jnp.linalg.cholesky(matrix + _ROUND_OFF_WITH_FIELDS * jnp.eye(len(matrix)))
    checks = [field.is_within_bounds() for field in fields_of(kernel)]
    return jnp.all(jnp.array([jnp.isfinite(root[-1, -1]), *checks]))


def require_correlation(kernel: Kernel, argument: str = "kernel") -> None:
    """On a grid, which shows the usual mistakes but is no proof. Traced fields pass unchecked."""
    if not is_own(kernel) or not is_concrete(kernel):
        return
    for field in fields_of(kernel):
        if not field.is_within_bounds():
            wanted = "finite" if field.bounds is None else f"within its bounds, {field.bounds}"
            raise ValueError(f"{argument}.{field.name} must be {wanted}; got {field.value}.")
    with jax.core.eval_context():
        matrix = np.asarray(_trial_matrix(kernel))
    values = [f"{argument}.{field.name} = {field.value}" for field in fields_of(kernel)]
    profile = f"The kernel {type(kernel).__name__}'s profile"
    where = f", with {' and '.join(values)}" * bool(values)
    if matrix.shape != 2 * (len(_TRIAL_POINTS),) or not np.isfinite(matrix).all():
        raise ValueError(f"{profile} must give a finite value for each distance{where}.")
    if not np.allclose(matrix.diagonal(), 1) or not np.allclose(matrix, matrix.T):
        raise ValueError(f"{profile} must be 1 at zero, and even{where}.")
    slack = _ROUND_OFF_WITH_FIELDS if values else _ROUND_OFF
    if np.linalg.eigvalsh(matrix)[0] < -slack:
        raise ValueError(f"{profile} is not positive definite{where}.")


def require_searchable(kernel: Kernel) -> None:
    """A search cannot leave a bound, or follow a slope that is NaN."""
    fields = fields_of(kernel)
    if not fields or not is_concrete(kernel):
        return
    with jax.core.eval_context():
        summed = jax.grad(lambda values: _trial_matrix(with_fields(kernel, values)).sum())
        slopes = jax.device_get(summed([field.value for field in fields]))
    remedy = "To keep it as it is, declare it with eqx.field(static=True)."
    for field, slope in zip(fields, slopes, strict=True):
        if np.isin(field.value, field.bounds or ()).any():
            raise ValueError(f"kernel.{field.name} must start inside its bounds. {remedy}")
        if not np.isfinite(slope).all():
            raise ValueError(
                f"kernel.{field.name} cannot be fitted, since the profile's derivative in it is "
                f"not finite at every distance, zero included. {remedy}"
            )


def require_differentiable(kernel: Kernel) -> None:
    """A process has slopes only if its profile is a parabola at zero."""
    if not is_own(kernel) or not is_concrete(kernel):
        return
    with jax.core.eval_context():
        curvature = float(kernel.derivative_ratios(jnp.zeros(1))[1][0])
        drop = 1 - float(kernel.profile(jnp.full(1, _NEAR_ZERO))[0])
    if not np.isclose(drop, -curvature * _NEAR_ZERO**2 / 2, rtol=0.1, atol=0):
        raise ValueError(
            f"The kernel {type(kernel).__name__} cannot be used with gradients: its profile must "
            "have two derivatives at zero, which JAX can take."
        )


def _trial_matrix(kernel: Kernel) -> Float[Array, "m m"]:
    z = jnp.asarray(_TRIAL_POINTS)
    return kernel.scaled_matrix(z, z)
