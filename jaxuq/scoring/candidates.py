"""What a learning function gives."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Candidates(NamedTuple):
    """Points that could be run next, with their acquisition values. `Goal.candidates` gives them.

    Args:
        x: the points, one per row.
        worth: the acquisition value of each: not negative, and larger is better. With several
            fidelity levels it may have a row for each. If not, it is the costliest level's, and a
            cheaper run gets the fraction of that run's information that it would give.

    Example:
        >>> candidates = uq.goals.Candidates(np.array([[0.0], [1.0]]), np.array([0.2, 0.7]))
        >>> print(candidates.x[candidates.worth.argmax()])
        [1.]
    """

    x: Float[np.ndarray, "m d"]
    worth: Float[np.ndarray, "*levels m"]
