"""Users' fidelity levels, checked."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxuq.checks import Numbers, as_floats, list_rows, require_constant
from jaxuq.gp.levels import MAX_LEVELS


def traced_fidelity(fidelity: Any, runs: int) -> Int[Array, " n"]:
    """For a caller that knows the number of levels. Only the shape can be checked."""
    return jnp.broadcast_to(_one_or_each(fidelity, runs), runs).astype(int)


def _one_or_each(fidelity: Any, runs: int) -> Float[Numbers, " #n"]:
    values = as_floats(fidelity, "fidelity")
    if values.shape not in ((), (runs,), (runs, 1)):
        raise ValueError(f"fidelity has shape {values.shape}, but there are {runs} runs.")
    return values.ravel()


def read_fidelity(fidelity: Any, runs: int, levels: int = MAX_LEVELS) -> Int[np.ndarray, " n"]:
    """One level for all the runs, or one for each."""
    require_constant(fidelity, "fidelity")
    values = np.broadcast_to(_one_or_each(fidelity, runs), runs)
    if len(wrong := np.flatnonzero(~np.isin(values, np.arange(levels)))):
        raise ValueError(
            f"fidelity must be whole numbers from 0, the cheapest, to at most {levels - 1}; "
            f"see {list_rows(wrong)}."
        )
    return values.astype(int)
