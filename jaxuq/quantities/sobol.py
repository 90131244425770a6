"""Sobol indices, in closed form."""

import warnings
from collections.abc import Mapping
from functools import partial
from itertools import combinations, compress
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxuq.checks import JaxuqWarning, array_module, is_concrete, to_device
from jaxuq.display import Displayed, Sheet, draw
from jaxuq.gp.output import Output
from jaxuq.inputs.joint import Inputs
from jaxuq.integrals import sampled
from jaxuq.integrals.factors import Product, map_moving
from jaxuq.integrals.gram import Gram
from jaxuq.integrals.measure import Measure
from jaxuq.model.mixture import variance_of_runs
from jaxuq.model.model import Model
from jaxuq.numerics.compiling import compiled
from jaxuq.numerics.extended import Extended, quadratic_forms
from jaxuq.quantities.subsets import (
    Groups,
    Rows,
    all_grams,
    closed_variances,
    grams_of,
    input_rows,
)

# Below this fraction of the runs' variance, what is left to apportion is round-off.
_LEAST_VARIANCE = 1e-24


class ByInput(Displayed):
    """Shows and draws `names`, `first` and `total`."""

    def plot(self, *, output: int = 0, ax: Any = None) -> Any:
        """Draw the indices as bars. Returns the matplotlib axes."""
        return draw("sobol", self, ax, output=output)

    def _sheet(self: Any) -> Sheet:
        first, total = jax.device_get((self.first, self.total))
        rows = [[name, first[i], total[i]] for i, name in enumerate(self.names)]
        if self.second is not None:
            second = jax.device_get(self.second)
            pairs = combinations(enumerate(self.names), 2)
            rows += [[f"{a} × {b}", second[i, j], ""] for (i, a), (j, b) in pairs]
        return Sheet("", ["input", "first", "total"], rows)


class SobolIndices(ByInput, eqx.Module):
    """Shares of the variance of the posterior mean; `(d,)`, or `(d, k)` for several outputs.

    Attributes:
        names: the input of each row. Correlated inputs have no indices of their own, so they
            share one row, named "a+b". Held inputs have no row.
        first: the share that an input explains alone.
        total: its share with all its interactions.
        defined: false where the output does not vary; the indices are then NaN.
        second: with `order=2`, each pair's share, `(d, d)`. It is symmetric, with a zero diagonal.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    first: Float[Array, "d *k"]
    total: Float[Array, "d *k"]
    defined: Bool[Array, "*outputs"]
    second: Float[Array, "d d *k"] | None = None


def sobol(
    model: Model,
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
    measure = Measure.read(model, inputs, at)
    rows = Rows.read(measure, order, groups)
    measure.require_moments(model)
    measure.warn_if_unseen(model)
    first, total, second, variance = _variances(model, measure, rows)
    least: Any = _LEAST_VARIANCE
    if not model.has_closed_form:  # Its variances are in the outputs' units.
        least = least * variance_of_runs(model.mixture)
    xp = array_module(variance)
    defined = variance > least
    if is_concrete(defined) and not np.all(defined):
        message = "The model's output does not vary, so its Sobol indices are undefined."
        warnings.warn(message, JaxuqWarning, stacklevel=2)
    scale = xp.where(defined, 1 / xp.where(defined, variance, 1), np.nan)[:, None]
    second = None if second is None else second * scale[..., None]
    indices = SobolIndices(rows.names, first * scale, total * scale, defined, second)
    return to_device(model.mixture.for_user(indices))


def _variances(model: Model, measure: Measure, rows: Rows) -> list[Any]:
    """Those of the first, the total and any second indices, and the whole. Outputs come first."""
    order = np.array(measure.order)
    if not model.has_closed_form:
        return jax.tree.map(lambda part: part.mean(axis=0), sampled_variances(model, measure, rows))
    if rows.is_plain:
        of_member = partial(partial_variances, order=order)
        first, total, whole = model.mixture.average(map_moving(grams_of, of_member, model, measure))
        return [first, total, None, whole]
    count = len(rows.names)
    subsets = np.vstack([rows.with_pairs, ~rows.members, rows.members.any(axis=0)])
    of_member = partial(closed_variances, order=order, subsets=subsets)
    closed = model.mixture.average(map_moving(grams_of, of_member, model, measure))
    second = rows.interactions(closed[:, : -count - 1]) if rows.has_pairs else None
    return [closed[:, :count], closed[:, -1:] - closed[:, -count - 1 : -1], second, closed[:, -1]]


def sampled_variances(model: Model, measure: Measure, rows: Rows) -> list[Any]:
    """The same by the fixed rule, with a first axis over its replicates."""
    factors = measure.groups()
    sets = [sum(compress(factors, members), ()) for members in rows.with_pairs]
    closed, total, whole = sampled.partial_variances(model, measure, sets)
    count = len(rows.names)
    second = rows.interactions(closed) if rows.has_pairs else None
    return [closed[..., :count], total[..., :count], second, whole]


@compiled
def partial_variances(
    output: Output, product: Product, fixed: Any, order: Int[Array, " d"]
) -> tuple[Float[Array, " factors"], Float[Array, " factors"], Float[Array, ""]]:
    """Var E[μ | Xₖ] and E Var[μ | all but Xₖ] for each factor, and Var μ.

    `fixed` is as in `all_grams`.
    """
    grams, columns = all_grams(product, fixed)
    weights = output.posterior.part_weights * product.held * grams.scale.prod(axis=0)
    unit = Gram.unit(len(weights))

    def forwards(before: Gram, gram: Gram) -> tuple[Gram, tuple[Extended, Extended]]:
        return before.times(gram), (before.mean, before.second_moment())

    def backwards(after: tuple[Extended, Extended], item: tuple) -> tuple[tuple, Array]:
        gram, (mean, second) = item
        others = mean.times(after[0])
        first = quadratic_forms((weights * (others.head + others.tail))[None], gram.covariance())
        total = quadratic_forms(weights[None], gram.covariance().times(second).times(after[1]))
        onward = after[0].times(gram.mean), after[1].times(gram.second_moment())
        return onward, jnp.concatenate([first, total])

    whole, before = jax.lax.scan(forwards, unit, grams)
    _, parts = jax.lax.scan(
        backwards, (unit.mean, unit.second_moment()), (grams, before), reverse=True
    )
    parts = parts[input_rows(columns, order)]
    return parts[:, 0], parts[:, 1], quadratic_forms(weights[None], whole.covariance())[0]
