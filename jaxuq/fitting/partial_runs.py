"""Runs that lack some of their outputs: each output is fitted to the runs that have it.

The models of the single outputs are then joined into one. A study does so through its own caches,
and the command line through `fit_with_gaps`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxuq.checks import to_device
from jaxuq.fitting.assembly import stacked
from jaxuq.fitting.fit import fit
from jaxuq.fitting.latent import WeightedMembers
from jaxuq.fitting.training import distinct_rows, noise_for
from jaxuq.gp.links import Identity
from jaxuq.gp.padding import pad_rows, resize
from jaxuq.inputs.joint import Inputs
from jaxuq.model.gradients import with_room_for_slopes
from jaxuq.model.mixture import Mixture
from jaxuq.model.model import Model
from jaxuq.model.run_count import RunCount


def rows_of_output(
    places: Float[np.ndarray, "n columns"], y: Float[np.ndarray, "n k"], output: int, is_exact: bool
) -> Int[np.ndarray, " rows"]:
    """The partial runs that have it, and then the complete ones, as a `Model` wants them.

    `places` has each run's point and level. An exact run that was made again in full adds nothing.
    """
    is_complete = np.isfinite(y).all(axis=1)
    partial = np.flatnonzero(np.isfinite(y[:, output]) & ~is_complete)
    if is_exact:
        is_new = [not (places[is_complete] == places[row]).all(axis=1).any() for row in partial]
        partial = partial[np.array(is_new, bool)]
    return np.append(partial, np.flatnonzero(is_complete))


def fit_with_gaps(
    x: Float[np.ndarray, "n d"],
    y: Float[np.ndarray, "n k"],
    level: Int[np.ndarray, " n"],
    gradients: Float[np.ndarray, "n k d"] | None,
    inputs: Inputs,
    options: dict[str, Any],
) -> tuple[Model, list[Model]]:
    """`uq.fit`, where `y` may have NaN. It gives the model of each output alone too."""
    is_complete = np.isfinite(y).all(axis=1)
    if is_complete.all():
        model = fit(x, y, inputs=inputs, fidelity=level, gradients=gradients, **options)
        return model, model.outputs()
    is_exact = not noise_for(inputs, options.get("noise"))
    singles = []
    for output in range(y.shape[1]):
        rows = rows_of_output(np.column_stack([x, level]), y, output, is_exact)
        slopes = None if gradients is None else gradients[rows, output]
        own = {"inputs": inputs, "fidelity": level[rows], "gradients": slopes}
        singles.append(fit(x[rows], y[rows, output], **own, **options))
    complete = x[is_complete], y[is_complete], np.full(is_complete.sum(), is_exact)
    return to_device(joined(singles, len(distinct_rows(*complete, level[is_complete])))), singles


def joined(models: Sequence[Model], shared: int) -> Model:
    """One model of those of single outputs, whose last `shared` runs are the same."""
    models = jax.device_get(list(models))
    mixtures = [model.mixture for model in models]
    if any(mixture.outputs.posterior.runs.slope is not None for mixture in mixtures):
        mixtures = list(map(with_room_for_slopes, mixtures))
    size = max(mixture.outputs.posterior.size for mixture in mixtures)
    processes = [process for mixture in mixtures for process in _processes(mixture, size)]
    links = None
    if any(mixture.links for mixture in mixtures):
        links = tuple(mixture.links[0] if mixture.links else Identity() for mixture in mixtures)
    free = max(model.optimum.shape[1] for model in models)
    return replace(
        models[0],
        mixture=stacked(processes, links),
        optimum=np.stack([pad_rows(model.optimum[0], free) for model in models]),
        count=RunCount(np.asarray(shared)),
        panels=max(model.panels for model in models),
    )


def _processes(mixture: Mixture, size: int) -> list[WeightedMembers]:
    posterior = resize(mixture.outputs.posterior, size)
    resized = replace(mixture, outputs=replace(mixture.outputs, posterior=posterior))
    places = np.arange(mixture.weights.size).reshape(mixture.weights.shape)
    return [
        (list(map(resized.take, members)), np.asarray(weights))
        for members, weights in zip(places, mixture.weights, strict=True)
    ]
