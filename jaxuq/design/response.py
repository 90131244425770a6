"""A model's mean at many small batches of points: all that a search asks of it."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from jaxuq.model.model import Model


class Response:
    """Of one output; through a link, its median. A lone posterior and an ensemble share code."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.scale = float(np.ptp(np.asarray(model.y))) or 1.0
        self._host = model.on_host()

    def values(self, x: Float[np.ndarray, "*m d"]) -> Float[np.ndarray, "*m"]:
        return self._host.medians(x.reshape(-1, x.shape[-1])).reshape(x.shape[:-1])


def of_outputs(model: Model, outputs: Sequence[int]) -> Model:
    """The model of some of the outputs, if it `has_closed_form`."""
    singles = jax.device_get([model.output(output) for output in outputs])

    def joined(*leaves: np.ndarray) -> np.ndarray:
        """The count of the runs has no axis for the outputs, which share it."""
        return np.concatenate(leaves) if np.ndim(leaves[0]) else leaves[0]

    return jax.tree.map(joined, *singles)
