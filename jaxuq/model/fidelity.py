"""Users' fidelity levels, checked."""

from typing import Any

import numpy as np
from jaxtyping import Int

from jaxuq.checks import as_floats, is_concrete, list_rows
from jaxuq.gp.levels import MAX_LEVELS


def read_fidelity(fidelity: Any, runs: int, levels: int = MAX_LEVELS) -> Int[np.ndarray, " n"]:
    """One level for all the runs, or one for each."""
    if not is_concrete(fidelity):
        raise ValueError("fidelity cannot be traced by JAX; pass it as a constant.")
    values = as_floats(fidelity, "fidelity")
    if values.shape not in ((), (runs,), (runs, 1)):
        raise ValueError(f"fidelity has shape {values.shape}, but there are {runs} runs.")
    values = np.broadcast_to(values.ravel(), runs)
    if len(wrong := np.flatnonzero(~np.isin(values, np.arange(levels)))):
        raise ValueError(
            f"fidelity must be whole numbers from 0, the cheapest, to at most {levels - 1}; "
            f"see {list_rows(wrong)}."
        )
    return values.astype(int)
