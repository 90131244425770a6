"""The points of a space whose inputs are all discrete, which an exact study runs once at most."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxuq.distributions.atoms import Discrete
from jaxuq.study.record import Points


class Combinations:
    """Knows which combinations of the inputs' values are left. Each has some probability."""

    def __init__(self, laws: Sequence[Discrete]) -> None:
        self._chances = []
        for law in laws:
            pairs = np.column_stack([law.values, law.probabilities]).tolist()
            self._chances.append({value: chance for value, chance in pairs if chance > 0})
        self._count = math.prod(map(len, self._chances))

    @classmethod
    def of(cls, laws: Sequence[Any]) -> "Combinations | None":
        """None if some input is continuous."""
        return cls(laws) if all(isinstance(law, Discrete) for law in laws) else None

    def are_all_in(self, tried: Points) -> bool:
        return len(tried) >= self._count and len(self._among(tried)) == self._count

    def likeliest_untried(self, tried: Points) -> Float[np.ndarray, " d"]:
        """The likeliest of all, or of those that differ from a tried one in a single input."""
        taken = self._among(tried)
        neighbours = {
            (*point[:column], value, *point[column + 1 :])
            for point in taken
            for column, chances in enumerate(self._chances)
            for value in chances
        }
        likeliest = tuple(max(chances, key=chances.__getitem__) for chances in self._chances)
        return np.array(max(sorted((neighbours | {likeliest}) - taken), key=self._probability))

    def _among(self, points: Points) -> set[tuple[float, ...]]:
        return {point for point in map(tuple, points.tolist()) if self._probability(point) > 0}

    def _probability(self, point: tuple[float, ...]) -> float:
        pairs = zip(self._chances, point, strict=True)
        return math.prod(chances.get(value, 0.0) for chances, value in pairs)
