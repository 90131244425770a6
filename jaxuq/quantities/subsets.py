"""The variance that a set of inputs explains, for indices of groups and of pairs."""

from collections.abc import Mapping, Sequence
from itertools import chain, combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxuq.checks import Numbers, array_module, as_count, require_choice
from jaxuq.gp.output import Output
from jaxuq.integrals.factors import Product, concatenate
from jaxuq.integrals.gram import Gram
from jaxuq.integrals.measure import Measure
from jaxuq.numerics.compiling import compiled
from jaxuq.numerics.extended import quadratic_forms
from jaxuq.numerics.mapping import map_first_axis

Groups = Mapping[str, Sequence[str]] | None
# Each pair costs as much as a row does, and so many rows have 780.
MOST_PAIRED = 40


class Rows(NamedTuple):
    """What the indices are of. `members` marks each row's factors, the sets of `Measure.groups`."""

    names: tuple[str, ...]
    members: Bool[np.ndarray, "rows factors"]
    has_pairs: bool

    @classmethod
    def read(cls, measure: Measure, order: int, groups: Groups) -> "Rows":
        factors = [[measure.inputs.names[i] for i in group] for group in measure.groups()]
        if not factors:
            raise ValueError("at holds every input, so there is no variance to apportion.")
        rows = _read_groups(groups or {}, factors)
        taken = np.any([*rows.values(), np.zeros(len(factors), bool)], axis=0)
        for index in np.flatnonzero(~taken).tolist():
            if (name := "+".join(factors[index])) in rows:
                raise ValueError(f"The group {name!r} has the name of an input that is not in it.")
            rows[name] = np.arange(len(factors)) == index
        has_pairs = as_count(order, "order", 1, 2) == 2
        if has_pairs:
            as_count(len(rows), "With order=2, the number of inputs or groups", most=MOST_PAIRED)
        return cls(tuple(rows), np.array(list(rows.values())), has_pairs)

    @property
    def is_plain(self) -> bool:
        """Whether it asks only for each factor's own two indices, in order."""
        return not self.has_pairs and np.array_equal(self.members, np.eye(len(self.members.T)))

    @property
    def pairs(self) -> Int[np.ndarray, "pairs 2"]:
        found = list(combinations(range(len(self.names)), 2)) if self.has_pairs else []
        return np.array(found, int).reshape(-1, 2)

    @property
    def with_pairs(self) -> Bool[np.ndarray, "rows+pairs factors"]:
        return np.vstack([self.members, self.members[self.pairs].any(axis=1)])

    def interactions(
        self, closed: Float[Numbers, "... rows+pairs"]
    ) -> Float[Numbers, "... rows rows"]:
        """Vᵢⱼ − Vᵢ − Vⱼ, from the variances that `with_pairs` explain. The diagonal is zero."""
        count = len(self.names)
        first, second = self.pairs.T
        pure = closed[..., count:] - closed[..., first] - closed[..., second]
        places = np.zeros((count, count), int)
        places[first, second] = places[second, first] = 1 + np.arange(len(first))
        return array_module(closed).concatenate([0 * closed[..., :1], pure], axis=-1)[..., places]


def _read_groups(
    groups: Mapping[str, Sequence[str]], factors: list[list[str]]
) -> dict[str, Bool[np.ndarray, " factors"]]:
    if not isinstance(groups, Mapping) or any(isinstance(g, str) for g in groups.values()):
        raise TypeError('groups must map names to lists of inputs: {"loads": ["wind", "snow"]}.')
    listed = [name for group in groups.values() for name in group]
    for name in listed:
        require_choice(name, list(chain(*factors)), "An input in groups")
        if listed.count(name) > 1:
            raise ValueError(f"groups has the input {name!r} twice.")
    rows = {}
    for label, group in groups.items():
        rows[str(label)] = np.array([set(factor) <= set(group) for factor in factors])
        for factor in factors:
            if not set(factor).isdisjoint(group) and not set(factor) <= set(group):
                raise ValueError(
                    f"The group {label!r} has only some of {factor}, which are correlated. Give it "
                    "all of them, or use uq.shapley."
                )
        if not group:
            raise ValueError(f"The group {label!r} is empty.")
    return rows


def input_rows(columns: list[Int[Array, "_ b"]], order: Int[Array, " d"]) -> Int[Array, " factors"]:
    """From each stack's columns, the rows that put its factors in the order of their inputs."""
    return jnp.argsort(jnp.concatenate([order[stack].min(axis=1) for stack in columns]))


@compiled
def grams_of(product: Product) -> tuple[list[Gram], list[Int[Array, "_ b"]]]:
    return [map_first_axis(Gram.of, stack) for stack in product.stacks], product.columns


def all_grams(product: Product, fixed: Any) -> tuple[Gram, list[Int[Array, "_ b"]]]:
    """`fixed` is None, or `grams_of` further factors."""
    stacks, columns = grams_of(product)
    more_stacks, more_columns = fixed or ([], [])
    return concatenate(stacks + more_stacks), columns + more_columns


@compiled
def closed_variances(
    output: Output,
    product: Product,
    fixed: Any,
    order: Int[Array, " d"],
    subsets: Bool[Array, "m factors"],
) -> Float[Array, " m"]:
    """Var E[μ | X_S] for each subset S: the other factors enter by their means alone."""
    grams, columns = all_grams(product, fixed)
    weights = output.posterior.part_weights * product.held * grams.scale.prod(axis=0)
    means = grams.mean.head + grams.mean.tail

    def include(total: Gram, item: tuple[Gram, Array]) -> tuple[Gram, None]:
        gram, is_member = item
        return jax.lax.cond(is_member, lambda: total.times(gram), lambda: total), None

    def of_subset(is_member: Bool[Array, " factors"]) -> Float[Array, ""]:
        total, _ = jax.lax.scan(include, Gram.unit(len(weights)), (grams, is_member))
        others = jnp.where(is_member[:, None], 1, means).prod(axis=0)
        return quadratic_forms((weights * others)[None], total.covariance())[0]

    return jax.lax.map(of_subset, subsets[:, jnp.argsort(input_rows(columns, order))])
