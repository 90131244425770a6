"""Takes a simulator's gradient apart from its outputs, or has JAX work it out.

However a gradient arrives, it ends as a `Reading` whose `gradients` have a row for each output and
a column for each input.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.checks import as_floats
from jaxuq.model.gradients import as_gradients
from jaxuq.simulators.results import Reading


def of_function(
    function: Callable[[Any], Any], by_jax: bool, inputs: Sequence[str], x: Float[np.ndarray, " d"]
) -> Reading:
    """Call a function that returns `(y, dy_dx)`, or that JAX differentiates."""
    returned = _differentiated(function, x) if by_jax else function(x)
    return from_pair(returned, inputs)


def from_pair(returned: Any, inputs: Sequence[str]) -> Reading:
    """Read `(y, dy_dx)`. A faulty gradient is dropped with a warning, and the outputs are kept."""
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        doubt = "With gradients=True the simulator must return (y, dy_dx), but it gave no pair."
        return Reading(returned, doubt)
    outputs, gradients = returned
    reading = Reading(outputs).as_numbers()
    if gradients is None:
        return reading
    count = reading.outputs.size
    try:
        (slopes,) = as_gradients(gradients, (1, count, len(inputs)), inputs)
        return reading._replace(gradients=slopes)
    except ValueError:
        shape = (len(inputs),) if count == 1 else (count, len(inputs))
        doubt = f"The simulator's gradient is left out, since it is not numbers of shape {shape}."
        return reading._replace(doubt=doubt)


def of_command(read: Callable[[], Reading], inputs: Sequence[str]) -> Reading:
    """Split a command's numbers into its k outputs and then each output's d slopes.

    A user's own `read=` may give a pair instead.
    """
    reading = read()
    outputs = reading.outputs
    if isinstance(outputs, tuple | list) and len(outputs) == 2 and not np.isscalar(outputs[1]):
        return from_pair(outputs, inputs)
    dim = len(inputs)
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
    """The outputs and their Jacobian, in reverse mode if the function allows it."""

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
