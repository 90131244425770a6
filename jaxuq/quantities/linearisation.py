"""What a design search asks of a quantity: its value and first-order error at many nominal points.

To first order a quantity changes as a weighted sum of the model's output does, Σᵢ wᵢ δg(xᵢ). The
same points and weights give its gradient in the design, its variance under the posterior, and the
gain of a run. A search keeps one small sample for many steps, so that these are smooth.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from jaxuq.inputs.parametric import Nominals, ParametricInputs
from jaxuq.model.model import Model
from jaxuq.numerics.plans import balanced_normal, sobol_points

# Of finite differences, as a fraction of a range. A fit's round-off of 1e-8 costs as much as this.
_STEP = 1e-4


class Response:
    """One output's mean at many small batches of points; through a link, its median."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.scale = float(np.ptp(np.asarray(model.y))) or 1.0
        self._host = model.on_host()

    def values(self, x: Float[np.ndarray, "*m d"]) -> Float[np.ndarray, "*m"]:
        return self._host.medians(x.reshape(-1, x.shape[-1])).reshape(x.shape[:-1])


Responses = Sequence[Response]


class Term(NamedTuple):
    """One output's part of the change in each of q values, at s nominal points.

    `output` is a position among the quantity's own outputs.
    """

    output: int
    x: Float[np.ndarray, "s m d"]
    weights: Float[np.ndarray, "s q m"]


class Linearisation(NamedTuple):
    """A quantity's q values at s nominal points, and the terms that sum to their changes."""

    values: Float[np.ndarray, "s q"]
    terms: list[Term]


class Sampling(NamedTuple):
    """Says how to sample. `effort` scales the usual size, and `aim` is from `Quantity.aim`."""

    effort: float = 1.0
    aim: Any = None
    seed: int = 0


def gradients_of(
    term: Term, response: Response, space: ParametricInputs, nominals: Nominals, places: list[int]
) -> Float[np.ndarray, "s q c"]:
    """The term's part of the values' gradients, in some `places` of the nominal points.

    The model is differenced, which takes less time than its gradient in all the inputs does, and
    compiles nothing more.
    """
    counts = term.weights.any(axis=1)
    steps = _STEP * space.widths(places)
    moved = np.repeat(term.x[counts][:, None], 1 + len(places), axis=1)
    for row, (place, step) in enumerate(zip(places, steps, strict=True), start=1):
        column, shifts = space.shifts(nominals, term.x, place, step)
        moved[:, row, column] += shifts[counts]
    y = response.values(moved)
    at_points = np.zeros((*counts.shape, len(places)))
    at_points[counts] = (y[:, 1:] - y[:, :1]) / steps
    return term.weights @ at_points


def joined_model(responses: Responses) -> Model:
    """The model of these outputs together. Several must have no links."""

    def joined(*leaves: np.ndarray) -> np.ndarray:
        """The count of the runs has no axis for the outputs, which share it."""
        return np.concatenate(leaves) if np.ndim(leaves[0]) else leaves[0]

    return jax.tree.map(joined, *jax.device_get([response.model for response in responses]))


@lru_cache(maxsize=256)
def normal_sample(size: int, dim: int, seed: int) -> Float[np.ndarray, "size dim"]:
    """Mirrored Sobol points. If they are enough, their moments up to the third are exact."""
    rng = np.random.default_rng(seed)
    if size >= 4 * dim:
        return balanced_normal(size, dim, rng)
    half = ndtri(sobol_points(size // 2, dim, rng))
    return np.vstack([half, -half])
