"""Kriging of a simulator that returns a whole field or curve, with a few factorisations for all.

    field(x) = centre + Σⱼ zⱼ(x) basisⱼ

The leading scores zⱼ are the *modes*, each a process with hyperparameters of its own (Higdon et
al., 2008). The others are the *rest*. They share the kernel and the trend of the last mode, the
*guide*, as if each cell of what the modes leave were a process with a variance of its own (Gu and
Berger, 2016). So nothing is cut off: every run is interpolated, and the rest's error is counted.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.linalg import solve_triangular

from jaxuq.checks import Numbers, array_module, warn
from jaxuq.display import Displayed, Sheet, draw
from jaxuq.gp.output import Output, Prediction
from jaxuq.gp.posterior import RESOLUTION
from jaxuq.model import mixture as mixtures
from jaxuq.model.cells import CHUNK
from jaxuq.model.mixture import Mixture
from jaxuq.model.model import Model, read_points
from jaxuq.model.validation import LEAST_Q2
from jaxuq.numerics.compiling import compiled
from jaxuq.numerics.pytrees import Module, Node
from jaxuq.tracing import host_only


class Scores(Node):
    """The part of a field's model that depends on the inputs, and whose size is not the field's."""

    modes: Mixture
    guide: Output
    rest_weights: Float[Numbers, "n+p q"]

    def of_rest(self, x: Float[Array, "m d"]) -> Float[Array, "m q"]:
        return self.guide.posterior.features(self.guide.x.standardise(x)) @ self.rest_weights

    def at(self, x: Float[Numbers, "m d"]) -> Float[Array, "m r+q"]:
        """The posterior mean of every score."""
        return _scores_at(self, x)


@dataclass(frozen=True, repr=False)
class FieldValidation(Displayed):
    """How well the other runs predict each run's field.

    Attributes:
        q2: the share of the whole field's variance that they predict.
        rmse: the map of their root mean square error.
    """

    q2: float
    rmse: Float[np.ndarray, "..."] = field(repr=False)


class FieldModel(Displayed, Module):
    """A surrogate of a field or a curve, made by `uq.fit_field`. An immutable pytree.

    It is also `result.model` of `FieldMoments`, `Envelope` and `Density`, and `uq.CurveModel` is
    another name for it. The leading principal components are the outputs of `modes`. What they
    leave shares the factorisation of the last of them, so every run is interpolated in full.
    `shape` is that of one field, and the other fields are internal.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = np.asarray(inputs.design(20))
        >>> y = np.array([[[a, b], [a + b, a * b]] for a, b in x])
        >>> print(uq.fit_field(x, y, inputs=inputs).predict([[1.0, 0.5]]).mean[0].round(2))
        [[1.  0.5]
         [1.5 0.5]]
    """

    modes: Model
    centre: Float[Numbers, " k"]  # NaN where a cell is masked.
    basis: Float[Numbers, "r k"]
    guide: Output
    rest_weights: Float[Numbers, "n+p q"]
    # The variance of the rest at each cell, over that of the last mode.
    rest_ratio: Float[Numbers, " k"]
    rest_basis: Float[Numbers, "q k"]
    cell_weights: Float[Numbers, " k"]
    shape: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def completed(fields: dict[str, Any]) -> dict[str, Any]:
        """Internal: with what older files lack. Their rest has weights for each cell."""
        if "rest_basis" in fields:
            return fields
        weights = fields["rest_weights"]
        count = weights.shape[1]
        return fields | {
            "rest_weights": np.eye(len(weights)),
            "rest_basis": weights,
            "cell_weights": np.full(count, 1 / count),
            "shape": (count,),
        }

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(self.completed(fields))

    @property
    def run_count(self) -> int:
        """The number of distinct runs."""
        return self.modes.run_count

    @property
    def component_count(self) -> int:
        """The number of principal components that have hyperparameters of their own."""
        return len(self.basis)

    @property
    def scores(self) -> Scores:
        """Internal."""
        return Scores(self.modes.mixture, self.guide, self.rest_weights)

    @property
    def variance_shares(self) -> Float[Numbers, "r k"]:
        """Internal: the variance at each cell, per unit of each mode's."""
        xp = array_module(self.basis)
        is_last = np.arange(len(self.basis))[:, None] == len(self.basis) - 1
        return xp.asarray(self.basis) ** 2 + is_last * xp.asarray(self.rest_ratio)[None]

    @property
    def unresolved_variance(self) -> Float[Numbers, " k"]:
        """Internal: of a rest so rough that the guide's jitter takes it for noise."""
        posterior = self.guide.posterior
        of_guide = self.guide.y.scale**2 * posterior.widened_variance * posterior.jitter
        return of_guide * self.rest_ratio

    def rest_loadings(self) -> Float[np.ndarray, "n k"]:
        """Internal: the rest errs as a sum of these rows, each with the last mode's covariance."""
        white = whitened(self.guide, self.rest_weights) @ np.asarray(self.rest_basis)
        squares = np.sum(white**2, axis=0)
        return white * np.sqrt(np.asarray(self.rest_ratio) / np.where(squares > 0, squares, np.inf))

    def predict(self, x: ArrayLike) -> Prediction:
        """The field at each row of `x`.

        Args:
            x: the points, `(m, d)`. A data frame, a series or a dict is matched by name.

        Returns:
            A `Prediction`, whose `mean`, `variance` and `std` are `(m, *shape)`, and NaN where a
            cell is masked.
        """
        return _predict(self, read_points(self.modes, x))

    def believe(self, x: ArrayLike, fidelity: ArrayLike | None = None) -> "FieldModel":
        """The same mean, with less variance about `x`. See `Model.believe`."""
        return replace(self, modes=self.modes.believe(x, fidelity))

    @host_only(instead="FieldModel.predict")
    def validate(self) -> FieldValidation:
        """Predict each run from the others. Warns if the model should not be trusted.

        The principal components and the hyperparameters have seen all the runs, so new runs are
        predicted somewhat less well.

        Returns:
            A `FieldValidation`, with the whole field's `q2` and a map of the `rmse`.
        """
        errors = self.left_out_errors()
        is_run = np.asarray(self.guide.posterior.at_target)
        x = np.asarray(self.guide.x.restore(self.guide.posterior.runs.t))
        scores = np.asarray(self.scores.at(x))[is_run]
        forms = [rows.T @ rows / len(rows) for rows in (errors, scores - scores.mean(axis=0))]
        squares, variance = np.asarray(self.quadratic_maps(np.stack(forms)))
        weights = np.asarray(self.cell_weights)
        q2 = 1 - (weights @ squares) / max(weights @ variance, np.finfo(float).tiny)
        if q2 < LEAST_Q2:
            warn(f"The other runs predict each run's field poorly: Q² is {q2:.2f}. Add runs.")
        return FieldValidation(float(q2), self.shaped(np.sqrt(squares)))

    @host_only(instead="the map as a result, and plot it outside")
    def plot_map(
        self,
        values: ArrayLike,
        *,
        mesh: Any = None,
        at: Any = None,
        label: str = "",
        ax: Any = None,
    ) -> Any:
        """Draw a map of this field: along one axis, on a grid, or on a flat mesh.

        Args:
            values: in the field's shape, such as `uq.moments(field, inputs).std`.
            mesh: as in `uq.save_maps`.
            at: an index for each axis that is not drawn, such as a component; by default 0.
            label: of the colours.
            ax: the matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes.
        """
        if np.shape(values) != self.shape:
            raise ValueError(f"values must have the shape {self.shape}; got {np.shape(values)}.")
        return draw("map", values, ax, mesh=mesh, at=at, label=label)

    def left_out_errors(self) -> Float[np.ndarray, "runs r+q"]:
        """Internal: those of every score, at the runs of the costliest level."""
        modes = jax.device_get(self.modes.mixture)
        of_rest = left_out_errors(self.guide, self.rest_weights)
        # Any runs that it only believes in come after these.
        of_modes = [mode_errors(modes.take(best))[: len(of_rest)] for best in modes.best_members]
        return np.column_stack([*of_modes, of_rest])

    def linear_maps(self, scores: Float[Numbers, "*m r+q"]) -> Float[Array, "*m k"]:
        """Internal: the flat field that has these scores."""
        return _linear_maps(scores, self.centre, self.basis, self.rest_basis)

    def quadratic_maps(self, forms: Float[Numbers, "a c c"]) -> Float[Array, "a k"]:
        """Internal: each cell's variance, if the first c scores have each of these covariances."""
        return _quadratic_maps(forms, self.basis, self.rest_basis)

    def shaped(self, maps: Float[Numbers, "*m k"]) -> Float[Numbers, "..."]:
        """Internal: flat maps as users see them, with NaN where a cell is masked."""
        xp = array_module(maps, self.centre)
        is_masked = xp.broadcast_to(xp.isnan(xp.asarray(self.centre)), maps.shape)
        return xp.where(is_masked, np.nan, xp.asarray(maps)).reshape(*maps.shape[:-1], *self.shape)

    def _sheet(self) -> Sheet:
        modes = self.modes._sheet()
        kind = "Curves" if len(self.shape) == 1 else "Fields"
        size = " × ".join(map(str, self.shape)) or "1"
        return modes._replace(title=f"{kind} of {size} values. Modes: {modes.title}")


def processes_of(model: Model | FieldModel) -> Model:
    """The model itself, or that of a field's modes."""
    return model.modes if isinstance(model, FieldModel) else model


def whitened(guide: Output, weights: Float[Numbers, "n+p q"]) -> Float[np.ndarray, "n q"]:
    """The residuals behind some `weights`, whose Gram matrix estimates their covariance."""
    posterior = jax.device_get(guide.posterior)
    inverse_cholesky = posterior.inverse_cholesky + np.diag(~posterior.runs.real)
    of_kernel = np.asarray(weights)[: posterior.size]
    return solve_triangular(inverse_cholesky, of_kernel, trans="T", lower=True)


def left_out_errors(guide: Output, weights: Float[Numbers, "n+p q"]) -> Float[np.ndarray, "runs q"]:
    """Of outputs that share the guide's prior, at the costliest level. See `cross_validation`."""
    posterior = jax.device_get(guide.posterior)
    precision = np.sum(posterior.inverse_cholesky**2, axis=0)
    precision -= np.sum(posterior.trend_factor[:, : posterior.size] ** 2, axis=0)
    errors = np.asarray(weights)[: posterior.size] / np.maximum(precision, RESOLUTION)[:, None]
    return errors[posterior.at_target]


def mode_errors(mode: Output) -> Float[np.ndarray, " runs"]:
    """`left_out_errors` of the mode's own scores."""
    return np.asarray(mode.y.scale) * left_out_errors(mode, mode.posterior.weights[:, None])[:, 0]


@compiled
def _scores_at(scores: Scores, x: Float[Array, "m d"]) -> Float[Array, "m r+q"]:
    return jnp.hstack([mixtures.means(scores.modes, x).reshape(len(x), -1), scores.of_rest(x)])


@compiled
def _predict(model: FieldModel, x: Float[Array, "m d"]) -> Prediction:
    modes = jax.tree.map(
        lambda leaf: leaf.reshape(len(x), -1), mixtures.predict(model.modes.mixture, x)
    )
    mean = model.linear_maps(jnp.hstack([modes.mean, model.scores.of_rest(x)]))
    variance = modes.variance @ model.variance_shares + model.unresolved_variance[None]
    return Prediction(model.shaped(mean), model.shaped(variance))


@compiled
def _linear_maps(
    scores: Float[Array, "*m r+q"],
    centre: Float[Array, " k"],
    basis: Float[Array, "r k"],
    rest_basis: Float[Array, "q k"],
) -> Float[Array, "*m k"]:
    of_modes, of_rest = jnp.split(scores, [len(basis)], axis=-1)
    change = of_modes @ basis + of_rest @ rest_basis
    # A NaN would spoil the gradient of whatever is made of the other cells.
    return jnp.broadcast_to(jnp.nan_to_num(centre), change.shape) + change


@compiled
def _quadratic_maps(
    forms: Float[Array, "a c c"], basis: Float[Array, "r k"], rest_basis: Float[Array, "q k"]
) -> Float[Array, "a k"]:
    count = basis.shape[1]
    size = min(count, CHUNK)

    def of_chunk(index: Array, maps: Array) -> Array:
        # A slice that would pass the end is moved back, so the last two chunks overlap.
        parts = [
            jax.lax.dynamic_slice_in_dim(b, index * size, size, 1) for b in (basis, rest_basis)
        ]
        rows = jnp.vstack(parts)[: forms.shape[1]]
        values = jax.lax.map(lambda form: jnp.sum(form @ rows * rows, axis=0), forms)
        return jax.lax.dynamic_update_slice_in_dim(maps, jnp.maximum(values, 0), index * size, 1)

    return jax.lax.fori_loop(0, -(-count // size), of_chunk, jnp.zeros((len(forms), count)))
