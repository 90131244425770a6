"""A fitted model's failure probability and quantiles: for `jax.grad`, or with intervals.

These functions check a user's arguments, and ask `ProbabilityOfFailure` or `Quantiles`.
"""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxuq.checks import as_count, as_generator, require_choice, warn
from jaxuq.estimate import Estimate
from jaxuq.gp.links import Logarithm
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.parametric import holding
from jaxuq.integrals.measure import Measure
from jaxuq.model.model import Model
from jaxuq.quantities.failure import LINES, FailureEstimates, ProbabilityOfFailure
from jaxuq.quantities.tails import TAIL_LINES, OutputTail, QuantileEstimates, Quantiles, few_levels
from jaxuq.reliability.lines import require_free
from jaxuq.reliability.tail_region import read_levels
from jaxuq.tracing import host_only

# All the lines' nodes are held in memory at once, and a quantile's lines have more of them.
_MOST_LINES = 2**16
_MOST_TAIL_LINES = 2**14
# A probability's sampling error is then below one per cent, unless the model's is far larger.
_FAILURE_RTOL = 0.03
# A quantile's is then a tenth of one per cent.
_TAIL_RTOL = 0.003


def failure_probability(
    model: Model, inputs: Inputs, *, at: Mapping[str, ArrayLike] | None = None, lines: int = LINES
) -> Float[Array, "*k"]:
    """P(the model's mean ≤ 0), smooth enough to be a constraint under `jit` and `grad`.

    Parallel lines run along the output's overall slope, and the probability along each is exact.
    That suits one dominant failure region, or two opposite ones, however rare; others need more
    `lines`. Discrete inputs are summed over their values. It has no error bar: for that use
    `uq.failure_intervals`.

    Args:
        model, inputs, at: as in `uq.moments`.
        lines: how many lines to sample.

    Returns:
        The probability, as a JAX scalar, or `(k,)` for several outputs.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = inputs.design(30)
        >>> model = uq.fit(x, x[:, 0] + x[:, 1], inputs=inputs)
        >>> pf = uq.failure_probability(model, inputs, at={"b": -0.5})
        >>> print(f"{pf:.3f}")  # P(a ≤ 0.5) = Φ(−1)
        0.159
    """
    failure = ProbabilityOfFailure(lines=as_count(lines, "lines", 2, _MOST_LINES))
    return failure.value(model, _read_free(model, inputs, at, "probability"))


@host_only(instead="uq.failure_probability")
def failure_intervals(
    model: Model,
    inputs: Inputs,
    *,
    at: Mapping[str, ArrayLike] | None = None,
    system: str | None = None,
) -> FailureEstimates:
    """P(g ≤ 0) and the reliability index with 95 % intervals, as a study reports them.

    It samples every region where the model may fail, so it also checks `uq.failure_probability`.
    The intervals of a single posterior are often too narrow: fit with `method="auto"`.

    Args:
        model, inputs, at: as in `uq.moments`.
        system: "series" or "parallel" joins several outputs. By default each has its own answer.

    Returns:
        `probability` and `reliability_index`, each an `Estimate`, and the largest
        `sampling_error` and number of `samples` behind them.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = inputs.design(30)
        >>> model = uq.fit(x, x[:, 0] + x[:, 1], inputs=inputs)
        >>> index = uq.failure_intervals(model, inputs, at={"b": -0.5}).reliability_index
        >>> print(round(index.low, 1), round(index.high, 1))  # (1 − 0.5) / 0.5
        1.0 1.0
    """
    failure = ProbabilityOfFailure("series" if system is None else system)
    require_choice(failure.system, ("series", "parallel"), "system")
    context = failure.prepare(_inputs_for_report(model, inputs, at, "probability"), as_generator(0))
    systems = [model] if system else model.outputs()
    found = [failure.estimate(each, context, _FAILURE_RTOL) for each in systems]
    if len(found) == 1:
        return found[0]
    return FailureEstimates(
        _stacked([each.probability for each in found]),
        _stacked([each.reliability_index for each in found]),
        max(each.sampling_error for each in found),
        max(each.samples for each in found),
    )


def quantile(
    model: Model,
    inputs: Inputs,
    levels: ArrayLike,
    *,
    at: Mapping[str, ArrayLike] | None = None,
    lines: int = TAIL_LINES,
) -> OutputTail:
    """Quantiles of the model's median and the means beyond them, for `jit` and `grad`.

    It samples lines, as `uq.failure_probability` does, and like that it suits a tail in one
    direction or two opposite ones. Discrete inputs are summed over their values. It has no error
    bar: for that use `uq.quantile_intervals`.

    Args:
        model, inputs, at: as in `uq.moments`.
        levels: a plain probability or a list, from 1e-6 to 1 − 1e-6. Below one half, "beyond" is
            below.
        lines: how many lines to sample.

    Returns:
        `quantile` and `tail_mean`, shaped like `levels`, with a last axis for several outputs.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = inputs.design(30)
        >>> model = uq.fit(x, x[:, 0] + x[:, 1], inputs=inputs)
        >>> found = uq.quantile(model, inputs, 0.975, at={"b": 0.0})
        >>> print(f"{found.quantile:.2f}")  # 1 + 1.96 / 2
        1.98
    """
    tail = Quantiles(read_levels(levels), as_count(lines, "lines", 2, _MOST_TAIL_LINES))
    return tail.value(model, _read_free(model, inputs, at, "quantile"))


@host_only(instead="uq.quantile")
def quantile_intervals(
    model: Model, inputs: Inputs, levels: ArrayLike, *, at: Mapping[str, ArrayLike] | None = None
) -> QuantileEstimates:
    """Quantiles and the means beyond them with 95 % intervals, as a study reports them.

    The intervals of a single posterior are often too narrow: fit with `method="auto"`.

    Args:
        model, inputs, levels, at: as in `uq.quantile`.

    Returns:
        `quantile` and `tail_mean`, each an `Estimate`.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = inputs.design(30)
        >>> model = uq.fit(x, x[:, 0] + x[:, 1], inputs=inputs)
        >>> found = uq.quantile_intervals(model, inputs, [0.025, 0.975], at={"b": 0.0})
        >>> print(found.quantile.value.round(2))  # 1 ± 1.96 / 2
        [0.02 1.98]
    """
    tail = Quantiles(few_levels(levels))
    context = tail.prepare(_inputs_for_report(model, inputs, at, "quantile"), as_generator(0))
    return tail.estimate(model, context, _TAIL_RTOL)


def _read_free(
    model: Model, inputs: Inputs, at: Mapping[str, ArrayLike] | None, wanted: str
) -> Measure:
    """A measure that holds only independent inputs, and not all of them."""
    measure = Measure.read(model, inputs, at)
    is_logarithm = any(isinstance(link, Logarithm) for link, _ in model.mixture.linked)
    if is_logarithm and wanted == "probability":
        message = (
            "The model is of a logarithm, so its output can never cross zero. For a margin, fit "
            "with transform=None."
        )
        warn(message)
    require_free(measure, wanted)
    measure.warn_if_unseen(model)
    return measure


def _inputs_for_report(
    model: Model, inputs: Inputs, at: Mapping[str, ArrayLike] | None, wanted: str
) -> Inputs:
    """In the model's order, with those in `at` held."""
    measure = _read_free(model, inputs, at, wanted)
    held = {inputs.names[measure.order[c]]: float(value) for c, value in measure.held.items()}
    return holding(inputs, held).reordered(measure.order)


def _stacked(estimates: list[Estimate]) -> Estimate:
    return Estimate(*np.transpose([(each.value, each.low, each.high) for each in estimates]))
