"""Normal scores in which an importance sample meets every value of a discrete input.

A wide sample reaches a rare value at either end of the list. One that stands between likelier
values has only a sliver of the scores, so it is given more of them, and weighted back.

This is unrelated to the widening of a posterior's variance: it changes no expectation.
"""

from collections.abc import Sequence

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from jaxuq.distributions.atoms import Discrete, atom_at, atom_score

Scores = Float[np.ndarray, "n d"]


class RareValues:
    """Maps between true and widened normal scores of the discrete inputs.

    Of n values, each gets at least 1 / n of the probability on its lighter side, before all are
    normalised. A distribution with one peak already meets that, and keeps its scores.
    """

    def __init__(self, laws: Sequence[dist.Distribution]) -> None:
        # An input's position, its true probabilities, and those by which it is sampled.
        self.columns: list[tuple[int, np.ndarray, np.ndarray]] = []
        for place, law in enumerate(laws):
            if isinstance(law, Discrete):
                true = np.asarray(law.probabilities)
                beside = np.minimum(np.cumsum(true), np.cumsum(true[::-1])[::-1]) - true
                wide = np.maximum(true, (true > 0) * beside / len(true))
                if np.any(wide > true):
                    self.columns.append((place, true, wide / wide.sum()))

    def widened(self, scores: Scores) -> Scores:
        """The widened scores that stand for the same values as these true ones."""
        moved = scores.copy()
        for place, true, wide in self.columns:
            places = np.arange(len(true), dtype=float)
            moved[:, place] = atom_score(places, wide, atom_at(places, true, scores[:, place]))
        return moved

    def restored(self, scores: Scores) -> tuple[Scores, Float[np.ndarray, " n"]]:
        """The true scores, and the logarithm of the weight that undoes the widening."""
        moved = scores.copy()
        log_weights = np.zeros(len(scores))
        for place, true, wide in self.columns:
            places = np.arange(len(true), dtype=float)
            found = atom_at(places, wide, scores[:, place])
            moved[:, place] = atom_score(places, true, found)
            log_weights += np.log((true / (wide + 1e-300))[found.astype(int)] + 1e-300)
        return moved, log_weights
