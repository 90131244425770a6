"""First-order and total Sobol indices, in closed form."""

import warnings
from collections.abc import Mapping
from functools import partial
from operator import add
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
from jaxuq.integrals.factors import Product, concatenate, map_moving
from jaxuq.integrals.gram import Gram
from jaxuq.integrals.measure import Measure
from jaxuq.model.model import Model
from jaxuq.numerics.compiling import compiled
from jaxuq.numerics.extended import Extended, quadratic_forms
from jaxuq.numerics.mapping import map_first_axis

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
        return Sheet("", ["input", "first", "total"], rows)


class SobolIndices(ByInput, eqx.Module):
    """Shares of the variance of the posterior mean; `(d,)`, or `(d, k)` for several outputs.

    Attributes:
        names: the input of each row. Correlated inputs have no indices of their own, so they
            share one row, named "a+b". Held inputs have no row.
        first: the share that an input explains alone.
        total: its share with all its interactions.
        defined: false where the output does not vary; the indices are then NaN.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    first: Float[Array, "d *k"]
    total: Float[Array, "d *k"]
    defined: Bool[Array, "*outputs"]


def sobol(
    model: Model, inputs: Inputs, *, at: Mapping[str, ArrayLike] | None = None
) -> SobolIndices:
    """Which inputs drive the output's variance: the Sobol indices of the posterior mean μ.

    The first-order index is Var E[μ | Xₖ] / Var μ, and the total one E Var[μ | all but Xₖ] / Var μ.
    Unless `model.has_closed_form`, they come from a fixed rule, and μ is the posterior median.

    Args:
        model, inputs, at: as in `uq.moments`.

    Returns:
        A `SobolIndices`: the inputs' `names`, and their `first` and `total` indices.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = inputs.design(30)
        >>> model = uq.fit(x, x[:, 0] + x[:, 1], inputs=inputs)
        >>> indices = uq.sobol(model, inputs)
        >>> print(indices.names, indices.first.round(2))  # 0.5² and 3² / 12, which sum to 1
        ('a', 'b') [0.25 0.75]
    """
    measure = Measure.read(model, inputs, at)
    names = group_names(measure)
    measure.require_moments(model)
    measure.warn_if_unseen(model)
    if model.has_closed_form:
        of_member = partial(partial_variances, order=np.array(measure.order))
        parts = model.mixture.average(map_moving(_grams, of_member, model, measure))
        least: Any = _LEAST_VARIANCE
    else:
        parts = [part.mean(axis=0) for part in sampled.partial_variances(model, measure)]
        least = _LEAST_VARIANCE * model.y.reshape(-1, model.output_count).var(axis=0)
    first, total, variance = parts
    xp = array_module(variance)
    defined = variance > least
    if is_concrete(defined) and not np.all(defined):
        message = "The model's output does not vary, so its Sobol indices are undefined."
        warnings.warn(message, JaxuqWarning, stacklevel=2)
    scale = xp.where(defined, 1 / xp.where(defined, variance, 1), np.nan)[:, None]
    return to_device(
        model.mixture.for_user(SobolIndices(names, first * scale, total * scale, defined))
    )


def group_names(measure: Measure) -> tuple[str, ...]:
    if not measure.groups():
        raise ValueError("at holds every input, so there is no variance to apportion.")
    return tuple("+".join(measure.inputs.names[i] for i in group) for group in measure.groups())


def input_rows(columns: list[Int[Array, "_ b"]], order: Int[Array, " d"]) -> Int[Array, " factors"]:
    """From each stack's columns, the rows that put its factors in the order of `group_names`."""
    return jnp.argsort(jnp.concatenate([order[stack].min(axis=1) for stack in columns]))


@compiled
def _grams(product: Product) -> tuple[list[Gram], list[Int[Array, "_ b"]]]:
    return [map_first_axis(Gram.of, stack) for stack in product.stacks], product.columns


@compiled
def partial_variances(
    output: Output, product: Product, fixed: Any, order: Int[Array, " d"]
) -> tuple[Float[Array, " factors"], Float[Array, " factors"], Float[Array, ""]]:
    """Var E[μ | Xₖ] and E Var[μ | all but Xₖ] for each factor, and Var μ.

    `fixed` is None, or the `_grams` of further factors.
    """
    stacks, columns = map(add, _grams(product), fixed or ([], []))
    grams = concatenate(stacks)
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
