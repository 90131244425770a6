"""Kriging of a simulator that returns a whole curve, with a few factorisations for all of it."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.linalg import solve_triangular

from jaxuq.checks import Numbers, array_module
from jaxuq.display import Displayed, Sheet
from jaxuq.gp.output import Output, Prediction
from jaxuq.gp.padding import pad_rows
from jaxuq.gp.posterior import from_inverse_cholesky
from jaxuq.model import mixture as mixtures
from jaxuq.model.model import Model, read_points
from jaxuq.numerics.compiling import compiled
from jaxuq.numerics.packing import for_host
from jaxuq.numerics.pytrees import Module

# The principal components that get hyperparameters of their own. Each costs a fit, and what they
# leave is still interpolated.
MODES = 5


class CurveModel(Displayed, Module):
    """A surrogate of curves of k values: `result.model` of `Envelope` and `Density`.

    The curves' leading principal components are the outputs of `modes`. What they leave shares
    the factorisation of the last of them, so every run is interpolated in full. The other fields
    are internal.
    """

    modes: Model
    centre: Float[Numbers, " k"]
    basis: Float[Numbers, "r k"]
    guide: Output
    rest_weights: Float[Array, "n+p k"]
    # The variance of the rest at each position, over that of the last mode.
    rest_ratio: Float[Array, " k"]

    @property
    def run_count(self) -> int:
        """The number of distinct runs."""
        return self.modes.run_count

    @property
    def variance_shares(self) -> Float[Numbers, "r k"]:
        """Internal: the curve's variance at each position, per unit of each mode's."""
        xp = array_module(self.basis)
        is_last = np.arange(len(self.basis))[:, None] == len(self.basis) - 1
        return xp.asarray(self.basis) ** 2 + is_last * xp.asarray(self.rest_ratio)[None]

    def rest_loadings(self) -> Float[np.ndarray, "n k"]:
        """Internal: the rest errs as a sum of these rows, each with the last mode's covariance."""
        posterior = jax.device_get(self.guide.posterior)
        # The weights are Wᵀ times the whitened residuals, whose Gram matrix is the covariance.
        inverse_cholesky = posterior.inverse_cholesky + np.diag(~posterior.runs.real)
        weights = np.asarray(self.rest_weights)[: posterior.size]
        white = solve_triangular(inverse_cholesky, weights, trans="T", lower=True)
        squares = np.sum(white**2, axis=0)
        return white * np.sqrt(np.asarray(self.rest_ratio) / np.where(squares > 0, squares, np.inf))

    def predict(self, x: ArrayLike) -> Prediction:
        """The curve at each row of `x`, shaped `(m, k)`."""
        return _predict(self, read_points(self.modes, x))

    def believe(self, x: ArrayLike, fidelity: ArrayLike | None = None) -> "CurveModel":
        """The same mean, with less variance about `x`."""
        return replace(self, modes=self.modes.believe(x, fidelity))

    def _sheet(self) -> Sheet:
        modes = self.modes._sheet()
        return modes._replace(title=f"Curves of {len(self.centre)} values. Modes: {modes.title}")


@compiled
def _predict(model: CurveModel, x: Float[Array, "m d"]) -> Prediction:
    modes = jax.tree.map(
        lambda leaf: leaf.reshape(len(x), -1), mixtures.predict(model.modes.mixture, x)
    )
    rest = model.guide.posterior.features(model.guide.x.standardise(x)) @ model.rest_weights
    variance = modes.variance @ model.variance_shares
    return Prediction(model.centre[None] + modes.mean @ model.basis + rest, variance)


class Reduction(NamedTuple):
    """curves = centre + scores × basis + rest."""

    centre: Float[np.ndarray, " k"]
    basis: Float[np.ndarray, "r k"]
    scores: Float[np.ndarray, "n r"]
    rest: Float[np.ndarray, "n k"]

    @classmethod
    def of(
        cls, curves: Float[np.ndarray, "n k"], scales: Float[np.ndarray, " k"] | float = 1.0
    ) -> "Reduction":
        """The components are those of `curves` over `scales`. NaN is a position's own spread."""
        centre = curves.mean(axis=0)
        count = min(MODES, curves.shape[1])
        spreads = curves.std(axis=0)
        scales = np.where(np.isnan(scales), np.where(spreads > 0, spreads, 1), scales)
        scaled = (curves - centre) / scales
        _, singular_values, axes = np.linalg.svd(scaled, full_matrices=False)
        # The number of modes stays fixed, so that nothing recompiles. Spare ones are zero.
        axes = pad_rows(axes[singular_values > 1e-10 * singular_values[0]][:count], count)
        scores = scaled @ axes.T
        basis = axes * scales
        return cls(centre, basis, scores, curves - centre - scores @ basis)

    def model(self, modes: Model) -> CurveModel:
        """Given the model of the scores."""
        mixture = jax.device_get(modes.mixture)
        guide = mixture.take(mixture.best_members[-1])
        weights, ratio = _fit_rest(guide, pad_rows(self.rest, guide.posterior.size))
        return CurveModel(modes, self.centre, self.basis, guide, weights, ratio)


@for_host
def _fit_rest(
    guide: Output, rest: Float[Array, "n k"]
) -> tuple[Float[Array, "n+p k"], Float[Array, " k"]]:
    fitted = guide.posterior
    prior = replace(fitted.prior, variance=None)
    if guide.level_y is not None:  # Each fidelity level's rows are in units of its own.
        rest = rest * (guide.y.scale / guide.level_y.scale[fitted.runs.level])[:, None]

    def fit(y: Float[Array, " n"]) -> tuple[Array, Array]:
        posterior = from_inverse_cholesky(prior, replace(fitted.runs, y=y), fitted.inverse_cholesky)
        return posterior.weights, posterior.variance

    weights, variance = jax.vmap(fit, in_axes=1)(rest)
    mode_variance = fit(fitted.runs.y)[1] * guide.y.scale**2
    return weights.T, jnp.where(jnp.ptp(fitted.runs.y) > 0, variance / mode_variance, 0)
