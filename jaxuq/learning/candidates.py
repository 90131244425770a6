"""What a learning function gives."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Candidates(NamedTuple):
    """Points that could be run next, and the worth of each: not negative, more is better.

    With several fidelity levels, `worth` may have a row for each. If not, it is that of the
    costliest, and a cheaper run is worth the share of that run's information that it would give.
    """

    x: Float[np.ndarray, "m d"]
    worth: Float[np.ndarray, "*levels m"]
