"""How a design's quantities sum over the random inputs that are discrete."""

from functools import lru_cache

from jaxuq.design.space import DesignSpace
from jaxuq.distributions.strata import Strata

# Each costs time at every step of a search. Inputs that do not fit are sampled with the continuous
# ones, and the importance sample at the optimum corrects them.
_MOST_STRATA = 64
# So many strata each get a whole sample. More share as much among them.
FULL_STRATA = 2


@lru_cache(maxsize=1)
def strata_of(space: DesignSpace) -> Strata:
    """Over `space.uncertain`."""
    laws = [space.inputs.distributions[column] for column in space.uncertain]
    return Strata.of(laws, _MOST_STRATA)
