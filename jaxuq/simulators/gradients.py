"""Takes a simulator's gradient apart from its outputs, or has JAX work it out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.checks import as_floats
from jaxuq.model.gradients import as_gradients
from jaxuq.simulators.results import Reading


@dataclass(frozen=True)
class WithGradients:
    """A function that returns `(y, dy_dx)`, or that JAX differentiates. It can be pickled."""

    function: Callable[[Any], Any]
    by_jax: bool

    def __call__(self, x: Float[np.ndarray, " d"]) -> Reading:
        returned = _differentiated(self.function, x) if self.by_jax else self.function(x)
        return from_pair(returned, len(x))


def from_pair(returned: Any, dim: int) -> Reading:
    """A faulty gradient costs only itself: the outputs are kept, with a warning."""
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        doubt = "With gradients=True the simulator must return (y, dy_dx), but it gave no pair."
        return Reading(as_floats(returned, "The simulator's output"), doubt)
    outputs, gradients = returned
    y = as_floats(outputs, "The simulator's output")
    if gradients is None:
        return Reading(y)
    try:
        return Reading(y, None, as_gradients(gradients, (1, y.size, dim))[0])
    except ValueError:
        shape = (dim,) if y.size == 1 else (y.size, dim)
        doubt = f"The simulator's gradient is left out, since it is not numbers of shape {shape}."
        return Reading(y, doubt)


def of_command(read: Callable[[], Reading], dim: int) -> Reading:
    """Its numbers are the k outputs, and then each output's d slopes. `read=` may give a pair."""
    reading = read()
    outputs = reading.outputs
    if isinstance(outputs, tuple | list) and len(outputs) == 2 and not np.isscalar(outputs[1]):
        return from_pair(outputs, dim)
    numbers = as_floats(outputs, "The simulator's output").ravel()
    count, spare = divmod(len(numbers), 1 + dim)
    if spare:
        raise ValueError(
            f"the command gave {len(numbers)} numbers, but with gradients it must give its outputs "
            f"and then {dim} slopes for each of them"
        )
    return Reading(numbers[:count], reading.doubt, numbers[count:].reshape(count, dim))


def _differentiated(
    function: Callable[[Any], Any], x: Float[np.ndarray, " d"]
) -> tuple[Float[Array, " k"], Float[Array, "k d"]]:
    def twice(point: Float[Array, " d"]) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
        y = jnp.ravel(jnp.asarray(function(point), dtype=float))
        return y, y

    try:
        gradients, y = jax.jacrev(twice, has_aux=True)(jnp.asarray(x))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "gradients='jax' needs a function that is written with jax.numpy, and JAX could not "
            f"trace this one: {str(error).splitlines()[0]}"
        ) from error
    except ValueError as error:
        if "Reverse-mode" not in str(error):  # As for a while_loop, which goes forwards only.
            raise
        gradients, y = jax.jacfwd(twice, has_aux=True)(jnp.asarray(x))
    return y, gradients
