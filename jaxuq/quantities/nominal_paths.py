"""Samples of paths over the grids, about many nominal points of a design at once."""

from dataclasses import fields
from functools import lru_cache

import numpy as np
from jaxtyping import Float

from jaxuq.inputs.parametric import Nominals, ParametricInputs
from jaxuq.inputs.paths import Layout
from jaxuq.quantities.linearisation import normal_sample


class NominalLayout(Layout):
    """A sample is a point of the inputs with the random ones filled in, and then the terms ξ."""

    def split(self, u: Float[np.ndarray, "n dim"]) -> tuple[np.ndarray, np.ndarray]:
        return u[:, : len(self.inputs)], u[:, len(self.inputs) :]


@lru_cache(maxsize=8)
def nominal_layout(space: ParametricInputs, time: str | None) -> NominalLayout:
    """The grids and the processes, which are the same about every nominal point."""
    nominal = np.zeros(space.size)
    for column in space.columns + space.imprecise:
        nominal[column] = space.span(column).low
    layout = Layout.of(space.inputs_at(nominal), time)
    return NominalLayout(*(getattr(layout, field.name) for field in fields(layout)))


def paths_about(
    space: ParametricInputs, layout: NominalLayout, nominals: Nominals, count: int, seed: int
) -> Float[np.ndarray, "s*count d+terms"]:
    """The same `count` samples at each nominal point, one nominal point after another."""
    dim = len(space.uncertain) + layout.modes.shape[-1]
    u, terms = np.hsplit(
        np.resize(normal_sample(count, dim, seed), (count, dim)), [len(space.uncertain)]
    )
    x = space.made(nominals[:, None], u).reshape(-1, len(space.inputs))
    return np.hstack([x, np.tile(terms, (len(nominals), 1))])
