"""The sets of inputs that Sobol indices are asked of: single inputs, groups and pairs.

Correlated inputs cannot be told apart, so each set is a union of the measure's independent factors.
"""

from collections.abc import Mapping, Sequence
from itertools import chain, combinations
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxuq.checks import Numbers, array_module, as_count, require_choice
from jaxuq.integrals.measure import Measure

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
        padded = array_module(closed).concatenate([0 * closed[..., :1], pure], axis=-1)
        return padded[..., self._places]

    def split(self, effects: Float[Numbers, "rows+rows+pairs ..."]) -> list[Any]:
        """The first-order part, the total part, and the pairs' as a matrix or else None."""
        count = len(self.names)
        padded = array_module(effects).concatenate([0 * effects[:1], effects[2 * count :]])
        second = padded[self._places] if self.has_pairs else None
        return [effects[:count], effects[count : 2 * count], second]

    @property
    def _places(self) -> Int[np.ndarray, "rows rows"]:
        """Each pair's place in `pairs`, counted from one, with zeros on the diagonal."""
        places = np.zeros((len(self.names),) * 2, int)
        first, second = self.pairs.T
        places[first, second] = places[second, first] = 1 + np.arange(len(first))
        return places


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
