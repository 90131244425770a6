"""The base of the package's internal pytrees."""

import equinox as eqx


class Node(eqx.Module):
    """A module whose bound methods are plain ones.

    Equinox makes a pytree of each, so that it can be passed to `jit`. That takes 0.1 ms a call.
    """

    __getattribute__ = object.__getattribute__
