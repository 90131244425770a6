"""The principal components of some runs' fields, and the `FieldModel` that is built on them.

They come from the runs' Gram matrix, by the method of snapshots (Sirovich, 1987). Every basis
vector is a sum of the runs, so the fields are read a chunk at a time, and never copied.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxuq.gp.output import Output
from jaxuq.gp.padding import pad_rows
from jaxuq.gp.posterior import RESOLUTION, from_inverse_cholesky
from jaxuq.model.cells import Cells, chunks
from jaxuq.model.field import FieldModel, left_out_errors, whitened
from jaxuq.model.model import Model
from jaxuq.numerics.packing import for_host

# Below this share of the first component's squared size, the Gram matrix holds only round-off.
_ROUND_OFF = 1e-14
# A cell of no weight has this share of the mean weight, so that what varies only there is found.
_LEAST_WEIGHT = 1e-6
# Up to so many cells the rest is padded as the runs are, so that a growing study compiles less.
_FEW_CELLS = 10_000


class Snapshots(NamedTuple):
    """The runs' flat fields, in any real dtype. `gram` has their weighted, centred products."""

    values: Float[np.ndarray, "n k"]
    cells: Cells
    centre: Float[np.ndarray, " k"]
    gram: Float[np.ndarray, "n n"]

    @classmethod
    def of(
        cls,
        values: Float[np.ndarray, "n k"],
        cells: Cells,
        scales: Float[np.ndarray, " k"] | float = 1.0,
    ) -> "Snapshots":
        """Each cell counts in units of its `scales`, where NaN stands for its own spread."""
        count = values.shape[1]
        units = np.broadcast_to(scales, count)
        centre = np.empty(count)
        gram = np.zeros((len(values), len(values)))
        for part in chunks(count):
            block = _block(values, cells, part)
            # The mean of equal values may differ from them by round-off, which is no variation.
            centre[part] = block[0] + np.mean(block - block[0], axis=0)
            block -= centre[part]
            unit = units[part]
            if np.isnan(unit).any():
                spreads = block.std(axis=0)
                unit = np.where(np.isnan(unit), np.where(spreads > 0, spreads, 1), unit)
            block *= np.sqrt(np.maximum(count * cells.weights[part], _LEAST_WEIGHT)) / unit
            gram += block @ block.T
        return cls(values, cells, centre, gram)

    def principal_axes(self) -> Float[np.ndarray, "n rank"]:
        """Each component as a sum of the centred runs that has unit norm, the largest first."""
        squares, vectors = np.linalg.eigh(self.gram)
        is_real = squares > _ROUND_OFF * max(squares[-1], 0)
        return (vectors[:, is_real] / np.sqrt(squares[is_real]))[:, ::-1]

    def sums(self, coefficients: Float[np.ndarray, "n c"]) -> Float[np.ndarray, "c k"]:
        """These sums of the centred runs."""
        found = np.empty((coefficients.shape[1], len(self.centre)))
        for part in chunks(len(self.centre)):
            centred = _block(self.values, self.cells, part) - self.centre[part]
            found[:, part] = coefficients.T @ centred
        return found


class Reduction(NamedTuple):
    """centred runs = `scores` × basis + rest, where the basis is the runs summed by `axes`."""

    snapshots: Snapshots
    axes: Float[np.ndarray, "n r"]

    @classmethod
    def of(cls, snapshots: Snapshots, count: int) -> "Reduction":
        """On the first `count` principal components. Any that the runs lack are zero."""
        return cls(snapshots, pad_rows(snapshots.principal_axes().T[:count], count).T)

    @property
    def is_full(self) -> bool:
        """Whether the runs have every component. One that is zero cannot guide a later rest."""
        return bool(self.axes[:, -1].any())

    def continued(self, snapshots: Snapshots) -> "Reduction":
        """The same basis, for runs that begin with these.

        New components would turn or change places with each run, and spoil a warm start.
        """
        return Reduction(snapshots, pad_rows(self.axes, len(snapshots.gram)))

    @property
    def scores(self) -> Float[np.ndarray, "n r"]:
        return self.snapshots.gram @ self.axes

    def rest_error(self, guide: Output) -> float:
        """The mean square of the rest's error at runs left out, if it has the guide's prior."""
        vectors, squares = self._rest()
        errors = left_out_errors(guide, _rest_weights(guide, vectors))
        return float(np.mean(errors**2, axis=0) @ squares)

    def model(self, modes: Model) -> FieldModel:
        """Given the model of the scores."""
        snapshots = self.snapshots
        cells = snapshots.cells
        mixture = jax.device_get(modes.mixture)
        guide = mixture.take(mixture.best_members[-1])
        vectors, _ = self._rest()
        if len(cells.weights) <= _FEW_CELLS:
            vectors = pad_rows(vectors.T, guide.posterior.size).T
        weights = _rest_weights(guide, vectors)
        rest_basis = snapshots.sums(self._remainder().T @ vectors)
        return FieldModel(
            modes,
            centre=np.where(cells.is_masked, np.nan, snapshots.centre),
            basis=snapshots.sums(self.axes),
            guide=guide,
            rest_weights=weights,
            rest_ratio=_variance_ratio(guide, weights, rest_basis),
            rest_basis=rest_basis,
            cell_weights=cells.weights,
            shape=cells.shape,
        )

    def _remainder(self) -> Float[np.ndarray, "n n"]:
        """Turns the centred runs into their rest."""
        return np.eye(len(self.axes)) - self.scores @ self.axes.T

    def _rest(self) -> tuple[Float[np.ndarray, "n n"], Float[np.ndarray, " n"]]:
        """The rest's own principal scores, each of unit length, and its squared size along them."""
        remainder = self._remainder()
        squares, vectors = np.linalg.eigh(remainder @ self.snapshots.gram @ remainder.T)
        return vectors[:, ::-1], squares[::-1].clip(0)


def _block(values: Float[np.ndarray, "n k"], cells: Cells, part: slice) -> Float[np.ndarray, "n c"]:
    """A copy of some cells in float64, with zeros for those that are masked."""
    block = values[:, part].astype(float)
    block[:, cells.is_masked[part]] = 0
    return block


def _rest_weights(guide: Output, scores: Float[np.ndarray, "runs q"]) -> Float[np.ndarray, "n+p q"]:
    size = guide.posterior.size
    padded = pad_rows(pad_rows(scores, size).T, size).T
    return np.asarray(_kriging_weights(guide, padded))[:, : scores.shape[1]]


@for_host
def _kriging_weights(guide: Output, scores: Float[Array, "n q"]) -> Float[Array, "n+p q"]:
    fitted = guide.posterior
    if guide.level_y is not None:  # Each fidelity level's rows are in units of its own.
        scores = scores * (guide.y.scale / guide.level_y.scale[fitted.runs.level])[:, None]

    def weights_of(y: Float[Array, " n"]) -> Float[Array, " n+p"]:
        runs = replace(fitted.runs, y=y)
        return from_inverse_cholesky(fitted.prior, runs, fitted.inverse_cholesky).weights

    return jax.vmap(weights_of, in_axes=1, out_axes=1)(scores)


def _variance_ratio(
    guide: Output, weights: Float[np.ndarray, "n+p q"], basis: Float[np.ndarray, "q k"]
) -> Float[np.ndarray, " k"]:
    """The rest's process variance at each cell over the guide's, both by maximum likelihood."""
    posterior = guide.posterior
    ratio = np.zeros(basis.shape[1])
    if np.ptp(posterior.runs.y) == 0:  # A mode that the runs lack leaves only round-off.
        return ratio
    misfit = np.sum(whitened(guide, posterior.weights[:, None]) ** 2)
    freedom = max(np.sum(posterior.runs.real) - np.sum(posterior.trend.active), 1)
    of_guide = guide.y.scale**2 * (misfit + freedom * RESOLUTION**2)
    white = whitened(guide, weights)
    for part in chunks(len(ratio)):
        ratio[part] = np.sum((white @ basis[:, part]) ** 2, axis=0) / of_guide
    return ratio
