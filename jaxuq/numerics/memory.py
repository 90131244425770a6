"""Remembers what was worked out from an immutable object, for as long as that lives.

It suits what is costly and follows from one object alone, such as a quadrature rule from the
inputs. Unlike `functools.cache`, it does not keep that object alive.
"""

import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

Value = TypeVar("Value")


def remembered(function: Callable[..., Value]) -> Callable[..., Value]:
    """A cache by the identity of the first argument, since a pytree of arrays has no hash.

    The other arguments must be hashable, and the result must not refer to the first.
    """
    by_owner: dict[int, dict[tuple[Any, ...], Value]] = {}

    @functools.wraps(function)
    def call(owner: Any, *arguments: Any) -> Value:
        if id(owner) not in by_owner:
            by_owner[id(owner)] = {}
            weakref.finalize(owner, by_owner.pop, id(owner), None)
        known = by_owner[id(owner)]
        if arguments not in known:
            known[arguments] = function(owner, *arguments)
        return known[arguments]

    return call
