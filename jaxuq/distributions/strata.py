"""The combinations of discrete inputs' values, over which an answer is summed exactly.

A sample would miss a rare value, and a line that crosses from one value to the next has no slope.

So line sampling treats each combination as a stratum with lines of its own, along the continuous
inputs, and weighs the strata by their probabilities.
"""

import math
from collections.abc import Mapping, Sequence

import equinox as eqx
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from jaxuq.checks import Numbers, array_module, warn
from jaxuq.distributions.atoms import atom_score, level_count
from jaxuq.numerics.pytrees import Node

# Of a model's lines in all the strata together, whose nodes are held in memory at once.
_MOST_LINES = 2**14
# So many strata each get all the lines that were asked for. More share as many among them.
_FULL_STRATA = 16
# With fewer, a stratum's lines cannot follow a curved contour.
_LEAST_LINES = 16


class Strata(Node):
    """Combinations of discrete values, as rows of normal `scores`, with their `weights`.

    The `sampled` inputs are the others, by position. With no discrete input there is one stratum.
    """

    scores: Float[Numbers, "c d"]
    weights: Float[Numbers, " c"]
    sampled: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, laws: Sequence[dist.Distribution], most: int) -> "Strata":
        """Form at most `most` strata. Discrete inputs that do not fit in are left to be sampled."""
        summed = _summed(laws, most)
        xp = array_module([laws[place] for place in summed])
        scores = xp.zeros((1, len(laws)))
        weights = xp.ones(1)
        for place in summed:
            values = xp.asarray(laws[place].values)
            probabilities = xp.asarray(laws[place].probabilities)
            levels = xp.outer(atom_score(values, probabilities, values), np.eye(len(laws))[place])
            scores = (scores[:, None] + levels[None]).reshape(-1, len(laws))
            weights = xp.outer(weights, probabilities).ravel()
        return cls(scores, weights, tuple(sorted(set(range(len(laws))) - set(summed))))

    def __len__(self) -> int:
        return len(self.weights)

    def joined(
        self, scores: Float[Numbers, "... d"], u: Float[Numbers, "... sampled"]
    ) -> Float[Numbers, "... d"]:
        """Fill the normal scores `u` of the sampled inputs into rows of the strata's `scores`."""
        return scores + u @ np.eye(self.scores.shape[1])[list(self.sampled)]

    def share(self, count: int, full: int, least: int) -> int:
        """How many points each stratum gets, if `full` × `count` are shared among them all.

        It is at least `least`, but never more than `count`.
        """
        return min(count, max(full * count // len(self), least))


def _summed(laws: Sequence[dist.Distribution], most: int) -> list[int]:
    """Choose the discrete inputs to sum over, with at most `most` combinations.

    Categories and inputs with few values come first, since a line suits them least.
    """
    discrete = [place for place, law in enumerate(laws) if 1 < level_count(law) < np.inf]
    summed: list[int] = []
    for place in sorted(discrete, key=lambda i: (not laws[i].labels, level_count(laws[i]))):
        if math.prod(level_count(laws[i]) for i in (*summed, place)) <= most:
            summed.append(place)
    return summed


def strata_of_lines(
    laws: Mapping[str, dist.Distribution], lines: int, check: str
) -> tuple[Strata, int]:
    """The strata for line sampling, and the number of lines in each.

    If a discrete input must be sampled, a warning refers the user to the function named `check`.
    """
    continuous = sum(level_count(law) == np.inf for law in laws.values())
    # A balanced sample has four points for each input. With no such input, one line tells all.
    least = max(_LEAST_LINES, 4 * continuous) if continuous > 1 else 1 + 3 * continuous
    strata = Strata.of(list(laws.values()), _MOST_LINES // least)
    sampled = [list(laws)[place] for place in strata.sampled]
    if left := [name for name in sampled if 1 < level_count(laws[name]) < np.inf]:
        message = (
            f"The discrete inputs have over {_MOST_LINES // least:,} combinations, so {left} are "
            f"sampled and not summed. That may miss a rare value: check the answer with {check}."
        )
        warn(message)
    return strata, strata.share(lines, _FULL_STRATA, least)
