"""`uq.sobol`: the shares of the output's variance that each input explains (Sobol', 2001).

The integrator gives the partial variances, and this file divides them by the whole.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxuq.checks import Numbers, array_module, is_concrete, to_device, warn
from jaxuq.display import Displayed, Sheet, draw
from jaxuq.inputs.joint import Inputs
from jaxuq.integrals.field_effects import EffectCovariances
from jaxuq.integrals.integrator import integrator
from jaxuq.integrals.measure import Measure
from jaxuq.integrals.subsets import Groups, Rows
from jaxuq.model.field import FieldModel, processes_of
from jaxuq.model.model import Model

# Below this fraction of the runs' variance, what is left to apportion is round-off.
_LEAST_VARIANCE = 1e-24


class ByInput(Displayed):
    """A subclass has `names`, `first`, `total` and `second`, which this shows and draws.

    Of a field's maps, it shows and draws those of the `whole`.
    """

    def plot(self, *, output: int = 0, ax: Any = None) -> Any:
        """Draw the indices as bars. Returns the matplotlib axes."""
        return draw("sobol", getattr(self, "whole", None) or self, ax, output=output)

    def _sheet(self: Any) -> Sheet:
        if getattr(self, "whole", None) is not None:
            return self.whole._sheet()._replace(title="Of the field as a whole")
        first, total = jax.device_get((self.first, self.total))
        rows = [[name, first[i], total[i]] for i, name in enumerate(self.names)]
        if self.second is not None:
            second = jax.device_get(self.second)
            pairs = combinations(enumerate(self.names), 2)
            rows += [[f"{a} × {b}", second[i, j], ""] for (i, a), (j, b) in pairs]
        return Sheet("", ["input", "first", "total"], rows)


class SobolIndices(ByInput, eqx.Module):
    """Shares of the variance of the posterior mean; `(d,)`, or `(d, k)` for several outputs.

    Of a field they are maps, `(d, *shape)`.

    Attributes:
        names: the input of each row. Correlated inputs have no indices of their own, so they
            share one row, named "a+b". Held inputs have no row.
        first: the share that an input explains alone.
        total: its share with all its interactions.
        defined: false where the output does not vary; the indices are then NaN.
        second: with `order=2`, each pair's share, `(d, d)`. It is symmetric, with a zero diagonal.
        whole: of a field, its own `SobolIndices`. Each cell counts by its weight and its variance
            (Lamboni et al., 2011).
    """

    names: tuple[str, ...] = eqx.field(static=True)
    first: Float[Array, "d *k"]
    total: Float[Array, "d *k"]
    defined: Bool[Array, "*outputs"]
    second: Float[Array, "d d *k"] | None = None
    whole: "SobolIndices | None" = None

    @property
    def leading(self) -> Int[Array, "*k"]:
        """For each output or cell, the row of the largest total index; −1 where there is none."""
        return jnp.where(self.defined, jnp.argmax(jnp.nan_to_num(self.total), axis=0), -1)


def sobol(
    model: Model | FieldModel,
    inputs: Inputs,
    *,
    at: Mapping[str, ArrayLike] | None = None,
    order: int = 1,
    groups: Groups = None,
) -> SobolIndices:
    """Which inputs drive the output's variance: the Sobol indices of the posterior mean μ.

    The first-order index is Var E[μ | Xₖ] / Var μ, and the total one E Var[μ | all but Xₖ] / Var μ.
    Unless `model.has_closed_form`, they come from a fixed rule, and μ is the posterior median.

    Args:
        model, inputs, at: as in `uq.moments`.
        order: 2 adds what each pair explains together, beyond their own first-order indices. It
            takes at most 40 rows.
        groups: rows that each stand for several inputs, as in `{"loads": ["wind", "snow"]}`. They
            come first, and the other inputs keep their own.

    Returns:
        A `SobolIndices`: the inputs' `names`, and their `first`, `total` and `second` indices.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = inputs.design(30)
        >>> model = uq.fit(x, x[:, 0] + x[:, 1], inputs=inputs)
        >>> indices = uq.sobol(model, inputs)
        >>> print(indices.names, indices.first.round(2))  # 0.5² and 3² / 12, which sum to 1
        ('a', 'b') [0.25 0.75]
    """
    processes = processes_of(model)
    measure = Measure.read(processes, inputs, at)
    rows = Rows.read(measure, order, groups)
    measure.require_moments(processes)
    measure.warn_if_unseen(processes)
    if isinstance(model, FieldModel):
        return to_device(field_indices(model, rows, EffectCovariances.of(model, measure, rows)))
    variances, of_runs = integrator(model, measure).partial_variances(rows)
    first, total, second, variance = variances
    xp = array_module(variance)
    defined = variance > _LEAST_VARIANCE * of_runs
    _warn_unless(defined)
    scale = 1 / xp.where(defined, variance, 1)

    def share(part: Float[Numbers, "k ..."]) -> Float[Numbers, "k ..."]:
        by_output = (-1,) + (1,) * (part.ndim - 1)
        return xp.where(defined.reshape(by_output), part * scale.reshape(by_output), np.nan)

    second = None if second is None else share(second)
    indices = SobolIndices(rows.names, share(first), share(total), defined, second)
    return to_device(model.mixture.for_user(indices))


def field_indices(model: FieldModel, rows: Rows, effects: EffectCovariances) -> SobolIndices:
    """The maps, and the indices of the whole. A cell that does not vary is no cause to warn."""
    maps = effects.maps(model)
    xp = array_module(maps)
    sums = maps @ xp.asarray(model.cell_weights)
    of_runs = xp.asarray(model.modes.mixture.scales)[0] ** 2 / maps.shape[1]
    whole = _shares(rows, sums, sums[-1] > _LEAST_VARIANCE * of_runs)
    _warn_unless(whole.defined)
    # A field's components may have any units, so a cell is judged against its own size.
    defined = maps[-1] > _LEAST_VARIANCE * xp.asarray(model.centre) ** 2
    flat = _shares(rows, maps, defined & whole.defined)
    shaped = jax.tree.map(lambda part: part.reshape(*part.shape[:-1], *model.shape), flat)
    return replace(shaped, whole=whole)


def _shares(
    rows: Rows, variances: Float[Numbers, "effects *k"], defined: Bool[Numbers, "*k"]
) -> SobolIndices:
    xp = array_module(variances, defined)
    # The rule's error could take a share a little past one.
    shares = xp.minimum(variances[:-1] / xp.where(defined, variances[-1], 1)[None], 1)
    # NaN comes last, since as a factor it would spoil the gradient of the other cells.
    first, total, second = rows.split(xp.where(defined[None], shares, np.nan))
    return SobolIndices(rows.names, first, total, xp.asarray(defined), second)


def _warn_unless(defined: Any) -> None:
    if is_concrete(defined) and not np.all(defined):
        warn("The model's output does not vary, so its Sobol indices are undefined.")
