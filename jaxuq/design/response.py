"""A model's mean at many small batches of points: all that a search asks of it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxuq.gp.output import Output
from jaxuq.gp.padding import pad_rows
from jaxuq.gp.trends import Trend
from jaxuq.model.model import Model
from jaxuq.numerics.compiling import with_static

# Points for each compiled call: one size for a few points, and one for many. Each size compiles.
_CHUNKS = (64, 512)


class Response:
    """Of one output; through a link, its median. A lone posterior and an ensemble share code."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.scale = float(np.ptp(np.asarray(model.y))) or 1.0
        mixture = jax.device_get(model.mixture)
        self._mixture = mixture
        # Flattening a member takes longer than predicting a small chunk, so it is done once.
        self._members = {
            index: jax.tree.flatten(jax.device_put(_lean(mixture.take(index))))
            for index in np.flatnonzero(mixture.weights).tolist()
        }

    def values(self, x: Float[np.ndarray, "*m d"]) -> Float[np.ndarray, "*m"]:
        rows = x.reshape(-1, x.shape[-1])
        small, large = _CHUNKS
        padded = pad_rows(rows, len(rows) + -len(rows) % small)
        # What is left after the large chunks goes in small ones.
        whole = len(padded) // large * large
        chunks = [*padded[:whole].reshape(-1, large, x.shape[-1])]
        chunks += [*padded[whole:].reshape(-1, small, x.shape[-1])]
        means = np.zeros((self._mixture.weights.size, len(padded)))
        for index, (leaves, structure) in self._members.items():
            means[index] = np.concatenate([[], *(_mean(structure, leaves, c) for c in chunks)])
        latent = self._mixture.average(means).T[: len(rows)]
        return np.asarray(self._mixture.linked_values(latent)).reshape(x.shape[:-1])


def leaders(model: Model) -> Model:
    """Each output's member of most weight alone, at an eighth of an ensemble's cost."""
    mixture = jax.device_get(model.mixture)
    rows = mixture.leaders
    return replace(
        model, mixture=replace(mixture, outputs=mixture.take(rows), weights=np.ones((len(rows), 1)))
    )


def of_outputs(model: Model, outputs: Sequence[int]) -> Model:
    """The model of some of the outputs, if it `has_closed_form`."""
    singles = jax.device_get([model.output(output) for output in outputs])
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *singles)


def _lean(output: Output) -> Output:
    """Fit for the mean alone. A constant trend drops its padding, which takes half of the time."""
    posterior = output.posterior
    trend = posterior.trend
    if posterior.levels.count > 1 or np.any(trend.powers) or np.any(trend.active[1:]):
        return output
    trend = Trend(trend.powers[:1], trend.recurrence[:0], trend.active[:1])
    weights = posterior.weights[: posterior.size + 1]
    return replace(output, posterior=replace(posterior, trend=trend, weights=weights))


@with_static(0)
def _mean(structure: Any, leaves: list[Array], x: Float[Array, "m d"]) -> Float[Array, " m"]:
    output = jax.tree.unflatten(structure, leaves)
    return output.y.restore(output.posterior.mean(output.x.standardise(x)))
