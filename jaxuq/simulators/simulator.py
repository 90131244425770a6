"""A simulator with a cost, a time limit and perhaps gradients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from jaxuq.checks import require_choice, require_time_limit
from jaxuq.inputs.joint import Inputs
from jaxuq.simulators.command import Command
from jaxuq.tracing import host_only

Function = Callable[[Float[np.ndarray, " d"]], Any]


@dataclass(frozen=True)
class Simulator:
    """One fidelity level.

    Args:
        function: of one point, or a `uq.Command`.
        cost: of a call, in any unit.
        timeout: in seconds. A function then runs in a process of its own, which can be ended.
        gradients: True if the function returns `(y, dy_dx)`, with `dy_dx` shaped `(d,)` or `(k, d)`
            and NaN where unknown; a command gives its outputs and then each one's d slopes.
            "jax" differentiates a function that is written with `jax.numpy`.

    Example:
        >>> cheap = uq.Simulator(lambda x: x[0], cost=1.0)
        >>> costly = uq.Simulator(lambda x: np.sin(x[0]), cost=10.0)
        >>> costly.cost / cheap.cost  # `uq.run` takes them as [cheap, costly]
        10.0
    """

    function: Function | Command
    cost: float = 1.0
    timeout: float | None = None
    gradients: bool | Literal["jax"] = False

    @host_only(name="A simulator", instead="a model of it")
    def __post_init__(self) -> None:
        if not (callable(self.function) or isinstance(self.function, Command)):
            raise TypeError(
                f"simulator must be a function of one point or a uq.Command; got {self.function!r}."
            )
        require_time_limit(self.timeout)
        if not isinstance(self.gradients, bool):
            require_choice(self.gradients, ["jax"], "gradients, if not True or False,")
            if isinstance(self.function, Command):
                raise ValueError("JAX cannot differentiate a command. Pass gradients=True.")
        if isinstance(self.function, Command) and self.timeout is not None:
            object.__setattr__(self, "function", replace(self.function, timeout=self.timeout))


Simulators = Function | Command | Simulator | Sequence[Simulator]


def read_simulators(given: Any, inputs: Inputs, is_local: bool) -> list[Simulator]:
    """Read the argument `simulator` as a list of fidelity levels, and check their commands.

    `is_local` is False if the runs go to an executor, whose hosts may have other programs.
    """
    names = inputs.names
    if not isinstance(given, list | tuple):
        given = [given if isinstance(given, Simulator) else Simulator(given)]
    if not given or not all(isinstance(simulator, Simulator) for simulator in given):
        raise TypeError("Give each fidelity level as uq.Simulator(function, cost=...).")
    given = [_as_it_is_now(simulator) for simulator in given]
    used = set(names)
    for simulator in given:
        if isinstance(simulator.function, Command):
            used = simulator.function.check(names, is_local)
        elif simulator.timeout is not None and not is_local:
            raise ValueError("An executor cannot end a function, so timeout needs a uq.Command.")
        else:
            used = set(names)
    needed = [name for column, name in enumerate(names) if column != inputs.scatter]
    # `used` is that of the last level, since only a cheap one may ignore an input.
    if unused := [name for name in needed if name not in used]:
        raise ValueError(f"No template or argument of the command has {{{{{unused[0]}}}}}.")
    return given


def _as_it_is_now(simulator: Simulator) -> Simulator:
    """Read a command's decks again. They then stay the same for the whole study."""
    if isinstance(simulator.function, Command):
        return replace(simulator, function=replace(simulator.function))
    return simulator
