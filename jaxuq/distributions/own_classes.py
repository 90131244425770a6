"""Carries a user's own distribution through JAX whole.

As a pytree, a NumPyro distribution keeps only the attributes that its class declares.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float

Values = Float[Array, "*n"]


def loses_attributes(law: Any) -> bool:
    """Whether `law` is of a user's class that has attributes which it does not declare."""
    kind = type(law)
    if not isinstance(law, dist.Distribution) or kind.__module__.startswith(("numpyro.", "jaxuq.")):
        return False
    # These are read through their parts, which NumPyro declares.
    composite = (dist.TransformedDistribution, dist.MixtureGeneral, dist.MixtureSameFamily)
    if any(kind.log_prob is parent.log_prob for parent in composite):
        return False
    declared = {*kind.gather_pytree_data_fields(), *kind.gather_pytree_aux_fields()}
    return not declared.issuperset(vars(law))


@dataclass(frozen=True, eq=False)
class _Rest:
    """All of an object but its JAX arrays, whose places hold None.

    It is compared by identity, since its contents may not be comparable.
    """

    kind: type
    structure: Any
    leaves: list[Any]


class Wrapped(dist.Distribution):
    """Stands for `original`. Its JAX arrays can be traced, and all else is held as it was."""

    pytree_data_fields = ("arrays",)
    pytree_aux_fields = ("rest",)

    def __init__(self, law: dist.Distribution) -> None:
        leaves, structure = jax.tree.flatten(vars(law), is_leaf=loses_attributes)
        self.arrays = [leaf for leaf in leaves if _is_parameter(leaf)]
        self.rest = _Rest(type(law), structure, [None if _is_parameter(x) else x for x in leaves])
        super().__init__(law.batch_shape, law.event_shape, validate_args=False)

    @property
    def original(self) -> Any:
        arrays = iter(self.arrays)
        leaves = [next(arrays) if leaf is None else leaf for leaf in self.rest.leaves]
        law: Any = object.__new__(self.rest.kind)
        vars(law).update(jax.tree.unflatten(self.rest.structure, leaves))
        return law

    @property
    def support(self) -> dist.constraints.Constraint:
        return self.original.support

    @property
    def mean(self) -> Float[Array, ""]:
        return self.original.mean

    @property
    def variance(self) -> Float[Array, ""]:
        return self.original.variance

    def log_prob(self, value: Values) -> Values:
        law = self.original
        return jnp.where(law.support(value), law.log_prob(value), -jnp.inf)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Values:
        return self.original.sample(key, sample_shape)


def _is_parameter(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.floating)
