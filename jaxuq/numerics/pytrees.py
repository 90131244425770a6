"""The bases of the package's pytrees: `Node` for internal ones, and `Module` for users'.

Subclassing `Node` makes a class a frozen dataclass that `jit`, `grad` and `vmap` can take as an
argument. Its fields are its leaves, and `dataclasses.replace` gives a changed copy.
"""

import abc
import dataclasses
import functools
import types
from typing import TYPE_CHECKING, Any, dataclass_transform, no_type_check

import equinox as eqx
import jax


class Module(eqx.Module):
    """An Equinox module whose methods can be given to `jax.jit` as they are.

    `jit` hashes a function, and Equinox hashes a method by its module's arrays, which fails. Ours
    hash by identity, and are pytrees as Equinox's are.
    """

    if not TYPE_CHECKING:  # mypy would take any name for an attribute.

        @no_type_check  # A checker of shapes reads attributes, and would call it without end.
        def __getattribute__(self, name: str) -> Any:
            found = object.__getattribute__(self, name)
            if type(found) is not types.MethodType or found.__self__ is not self or name[0] == "_":
                return found
            return functools.update_wrapper(jax.tree_util.Partial(found.__func__, self), found)


@dataclass_transform(eq_default=False, field_specifiers=(eqx.field, dataclasses.field))
class Node(abc.ABC):  # noqa: B024  Only some of its subclasses are abstract.
    """A frozen dataclass that is a pytree, with `eqx.field(static=True)` for what is no leaf.

    An Equinox module checks all of its leaves whenever it is made, and wraps each bound method.
    That took a twentieth of a study's time.
    """

    def __init_subclass__(cls) -> None:
        made: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
        fields = dataclasses.fields(made)
        static = tuple(field.name for field in fields if field.metadata.get("static"))
        dynamic = tuple(field.name for field in fields if field.name not in static)
        keys = tuple(map(jax.tree_util.GetAttrKey, dynamic))

        def flatten(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            children = [getattr(node, name) for name in dynamic]
            return children, tuple(getattr(node, name) for name in static)

        def with_keys(node: Node) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            children, settings = flatten(node)
            return list(zip(keys, children, strict=True)), settings

        def unflatten(settings: tuple[Any, ...], children: Any) -> Node:
            node = object.__new__(cls)  # JAX passes placeholders, which `__init__` may refuse.
            vars(node).update(zip(dynamic + static, (*children, *settings), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)
