"""Reads users' gradients, and adds the slopes of a new run to a model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxuq.checks import Numbers, as_floats, is_concrete, list_rows
from jaxuq.gp.output import Output
from jaxuq.gp.padding import MAX_RUNS
from jaxuq.gp.posterior import extend
from jaxuq.inputs.levels import Labels
from jaxuq.labelled import by_name
from jaxuq.model.mixture import Mixture
from jaxuq.numerics.compiling import compiled
from jaxuq.numerics.mapping import map_first_axis


def as_gradients(
    gradients: Any, shape: tuple[int, int, int], names: Sequence[str] | None = None
) -> Float[Numbers, "n k d"]:
    """`shape` is (runs, outputs, inputs). An axis of length one may be left out."""
    is_one_row = shape[0] == 1
    values = as_floats(by_name(gradients, names, "gradients", is_one_row), "gradients")
    if [size for size in values.shape if size != 1] != [size for size in shape if size != 1]:
        runs, outputs, dim = shape
        wanted = (runs, dim) if outputs == 1 else shape
        raise ValueError(
            f"gradients must have shape {wanted}, with a slope for each run, "
            f"{'output, ' * (outputs > 1)}and input; got {values.shape}. Put NaN where unknown."
        )
    return values.reshape(shape)


def along_continuous(
    gradients: Float[Numbers, "n k d"], labels: Labels | None
) -> Float[Numbers, "n k d"]:
    """A constant, a count or a category has no slope, whatever the simulator returns for it."""
    if labels is None:
        return gradients
    if not is_concrete(gradients):
        raise ValueError("Under a JAX transformation, gradients need continuous inputs only.")
    return np.where([each is None for each in labels], gradients, np.nan)


def known_in(gradients: Float[Numbers, "n k d"]) -> Bool[np.ndarray, "n k d"]:
    """Traced gradients are taken to be known throughout."""
    return ~np.isnan(gradients) if is_concrete(gradients) else np.ones(gradients.shape, bool)


def read_gradients(
    gradients: Any, shape: tuple[int, int, int], names: Sequence[str] | None, labels: Labels | None
) -> Float[Numbers, "n k d"]:
    """A user's gradients, checked, with NaN for each slope that a model cannot use."""
    given = along_continuous(as_gradients(gradients, shape, names), labels)
    if is_concrete(given) and len(rows := np.flatnonzero(np.isinf(given).any(axis=(1, 2)))):
        raise ValueError(f"gradients has inf in {list_rows(rows)}. Put NaN where unknown.")
    return given


def with_room_for_slopes(mixture: Mixture) -> Mixture:
    """The same model, with the fields that mark slopes."""
    posterior = mixture.outputs.posterior
    runs = posterior.runs
    if runs.slope is not None:
        return mixture
    zeros = np.zeros(runs.real.shape, int)
    marked = replace(runs, slope=zeros, run=zeros + np.arange(posterior.size))
    return eqx.tree_at(lambda m: m.outputs.posterior.runs, mixture, marked)


class NewSlopes(NamedTuple):
    """Those of m new runs. Without `latent`, they are what the model expects."""

    is_known: Bool[np.ndarray, "m k d"]
    latent: Float[Numbers, "m k d"] | None

    @classmethod
    def read(
        cls,
        mixture: Mixture,
        y: Float[Numbers, "m k"],
        gradients: Any,
        names: Sequence[str] | None,
        labels: Labels | None,
    ) -> "NewSlopes":
        posterior = mixture.outputs.posterior
        if mixture.has_sites.any():
            raise ValueError("A model in pieces takes no gradients. Pass them to uq.fit.")
        shape = len(y), y.shape[1], posterior.runs.t.shape[-1]
        given = read_gradients(gradients, shape, names, labels)
        steepness = mixture.by_link(lambda link, y: link.slope(link.inverse(y[:, 0])), y)
        return cls(known_in(given), given / steepness[..., None])

    @classmethod
    def expected(cls, mixture: Mixture, count: int) -> "NewSlopes | None":
        """Along each input that has a slope at some run. None if there is no room for them."""
        if mixture.outputs.posterior.runs.slope is None or not is_concrete(mixture):
            return None
        runs = jax.device_get(mixture.outputs.posterior.runs)
        is_along = runs.slope[..., None] == 1 + np.arange(runs.t.shape[-1])
        usual = np.any(is_along & runs.real[..., None], axis=1)[:: mixture.members]
        new = cls(np.broadcast_to(usual, (count, *usual.shape)), None)
        return new if runs.rows_in_use[0] + count + new.row_count <= MAX_RUNS else None

    @property
    def row_count(self) -> int:
        """The rows that they take."""
        return int(self.is_known.any(axis=1).sum())

    def added_to(
        self, mixture: Mixture, index: int, x: Float[Numbers, " d"], level: Any
    ) -> Mixture:
        """Those of one run, whose value the mixture has just been given."""
        for column in np.flatnonzero(self.is_known[index].any(axis=0)).tolist():
            values = None if self.latent is None else self.latent[index, :, column]
            is_known = self.is_known[index, :, column]
            mixture = _with_slope(mixture, x, column, values, is_known, level)
        return mixture


@compiled
def _with_slope(
    mixture: Mixture,
    x: Float[Array, " d"],
    column: int | Array,
    values: Float[Array, " k"] | None,
    is_known: Bool[Array, " k"],
    level: int | Array | None,
) -> Mixture:
    """For the last run, at `x`. Without `values`, each member gets the slope that it expects."""

    def grow(output: Output, value: Array | None, is_known: Array) -> Output:
        source = output.for_level(level)
        posterior = source.posterior
        t = source.x.standardise(x[None])
        if value is None:
            slope = jax.grad(lambda t: posterior.mean(t)[0])(t)[0, column]
        else:
            slope = jnp.where(is_known, value, 0) * source.x.scale[column] / source.y.scale
        is_alike = posterior.runs.real & (posterior.runs.slope == column + 1)
        noise = posterior.noise @ is_alike / jnp.maximum(is_alike.sum(), 1)
        grown = extend(posterior, t[0], slope, noise, column + 1, is_known)
        return replace(output, posterior=replace(grown, levels=output.posterior.levels))

    by_member = jax.tree.map(lambda leaf: jnp.repeat(leaf, mixture.members), (values, is_known))
    return replace(mixture, outputs=map_first_axis(grow, mixture.outputs, *by_member))
