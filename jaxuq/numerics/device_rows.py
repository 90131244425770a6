"""Points in a JAX array are checked and evaluated where they lie, each device its own rows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec, reshard
from jaxtyping import Array, Float

from jaxuq.checks import Numbers, is_concrete, require_finite, whole
from jaxuq.numerics.compiling import compiled_for_speed, compiled_lightly
from jaxuq.numerics.devices import beside


def are_device_points(x: Any, dim: int | None) -> bool:
    """Whether `x` is a JAX array with a point in each row, which needs no reading on the host."""
    if not isinstance(x, jax.Array) or jnp.iscomplexobj(x):
        return False
    return x.ndim == 2 and dim in (None, x.shape[1])


def checked_on_device(x: Array, name: str) -> Float[Array, "m d"]:
    """As finite float64. Only faulty points come to the host, for the message to name them."""
    if not is_concrete(x):
        return x.astype(float)
    with jax.core.eval_context():
        if not jax.device_get(_is_finite(x)):
            require_finite(jax.device_get(x), name)
        return x if x.dtype == np.float64 else x.astype(float)


@compiled_lightly
def _is_finite(x: Array) -> Array:
    return jnp.isfinite(x).all()


def by_rows(function: Callable[[Any, Any], Any], state: Any, x: Float[Numbers, "m d"]) -> Any:
    """`function(state, x)`, for a compiled function that treats each row on its own.

    `state` goes to the devices of `x`. If they share its rows, so do the results.
    """
    state = beside(x, state)
    sharding = getattr(x, "sharding", None) if is_concrete(x) else jax.typeof(x).sharding
    if not isinstance(sharding, NamedSharding) or not any(sharding.spec):
        return function(state, x)
    rows = NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))
    x = jax.device_put(x, rows) if is_concrete(x) else reshard(x, rows)
    state = jax.tree.map(whole, state)
    return _on_each_device(function, rows, state, x)


def _mapped(function: Callable[[Any, Any], Any], rows: NamedSharding, state: Any, x: Array) -> Any:
    specs = PartitionSpec(), rows.spec
    return jax.shard_map(
        function, mesh=rows.mesh, in_specs=specs, out_specs=rows.spec, check_vma=False
    )(state, x)


_on_each_device = compiled_for_speed(_mapped, 0, 1)
