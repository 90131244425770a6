"""A simulator with a cost."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

Function = Callable[[Float[np.ndarray, " d"]], Any]


@dataclass(frozen=True)
class Simulator:
    """One fidelity level: a function of one point, and what a call costs, in any unit."""

    function: Function
    cost: float = 1.0

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"simulator must be a function of one point; got {self.function!r}.")

    def __call__(self, x: Float[np.ndarray, " d"]) -> Any:
        return self.function(x)


def read_simulators(given: Function | Sequence[Simulator]) -> list[Simulator]:
    if not isinstance(given, list | tuple):
        return [given if isinstance(given, Simulator) else Simulator(given)]  # type: ignore[arg-type]
    if not given or not all(isinstance(each, Simulator) for each in given):
        raise TypeError("Give each fidelity level as uq.Simulator(function, cost=...).")
    return list(given)
