"""Work goes to the devices that hold the user's data, and what is small is sent there by name.

A model's runs are few, so a fit reads them on the host. Points to predict may be millions, and
never leave their devices. No transfer is implicit, so `jax.transfer_guard` has nothing to stop.
"""

import contextlib
from collections.abc import Iterable
from typing import Any, TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec, Sharding, SingleDeviceSharding

from jaxuq.checks import is_concrete, is_transforming

Tree = TypeVar("Tree")


def whole_on_devices_of(data: Any) -> Sharding | None:
    """The placement of a copy on each device that `data` was put on; None if it was put nowhere."""
    if not isinstance(data, jax.Array) or not is_concrete(data) or not data.committed:
        return None
    if isinstance(data.sharding, NamedSharding):
        return NamedSharding(data.sharding.mesh, PartitionSpec())
    return SingleDeviceSharding(_first(data.devices()))


def beside(data: Any, tree: Tree) -> Tree:
    """`tree` as JAX arrays, on the devices of `data`. Inside a transformation JAX places them."""
    if not is_concrete(tree):
        return tree
    return jax.device_put(tree, None if is_transforming() else whole_on_devices_of(data))


def working_beside(data: Any) -> contextlib.AbstractContextManager[Any]:
    """Make the first device of `data` the default one, for work that cannot be shared out."""
    sharding = whole_on_devices_of(data)
    if sharding is None:
        return contextlib.nullcontext()
    return jax.default_device(_first(sharding.addressable_devices))


def _first(devices: Iterable[Any]) -> Any:
    return min(devices, key=lambda device: device.id)
