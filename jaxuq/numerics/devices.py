"""Work goes to the devices that hold the user's data, and what is small is sent there.

A model's runs are few, so a fit reads them on the host. Points to predict may be millions, and
never leave their devices: see `device_rows.py`.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec, Sharding, SingleDeviceSharding

from jaxuq.checks import is_concrete, is_transforming, to_device

Tree = TypeVar("Tree")


def whole_on_devices_of(data: Any) -> Sharding | None:
    """The placement of a copy on each device that `data` was put on; None if it was put nowhere."""
    if not isinstance(data, jax.Array) or not is_concrete(data) or not data.committed:
        return None
    if isinstance(data.sharding, NamedSharding):
        return NamedSharding(data.sharding.mesh, PartitionSpec())
    return SingleDeviceSharding(_first(data.devices()))


def gathered(data: Any) -> Any:
    """An array that is shared out, whole on each of its devices. `device_put` goes by the host."""
    target = whole_on_devices_of(data)
    return data if target is None or data.is_fully_replicated else _copier(target)(data)


@functools.cache
def _copier(target: Sharding) -> Callable[[Any], Any]:
    return jax.jit(lambda data: data, out_shardings=target)


def placement_for(arguments: Any) -> Any:
    """Where JAX would run a call: with what was put somewhere, or else where the user has set."""
    for leaf in jax.tree.leaves(arguments):
        if (placement := whole_on_devices_of(leaf)) is not None:
            return placement
    if not (mesh := jax.sharding.get_mesh()).empty:
        return NamedSharding(mesh, PartitionSpec())
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=default)[0] if isinstance(default, str) else default


def beside(data: Any, tree: Tree) -> Tree:
    """`tree` on the devices that `data` was put on. Inside a transformation JAX places it."""
    target = None if is_transforming() else whole_on_devices_of(data)
    if target is None or all(_lies(leaf, target) for leaf in jax.tree.leaves(tree)):
        return tree  # `device_put` would take longer than a small prediction.
    return jax.device_put(tree, target)


def _lies(leaf: Any, target: Sharding) -> bool:
    return isinstance(leaf, jax.Array) and leaf.sharding == target


def computed_beside(data: Any, compute: Callable[[], Tree]) -> Tree:
    """Do work that cannot be shared out on the first device of `data`, and leave its result there.

    Of several devices none owns the result, so JAX stays free to copy it to any mesh.
    """
    sharding = None if is_transforming() else whole_on_devices_of(data)
    if sharding is None:
        return to_device(compute())
    with jax.default_device(_first(sharding.addressable_devices)):
        return jax.device_put(compute(), sharding if len(sharding.device_set) == 1 else None)


def _first(devices: Iterable[Any]) -> Any:
    return min(devices, key=lambda device: device.id)
