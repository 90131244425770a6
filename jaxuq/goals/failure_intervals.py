"""A fitted model's probability of failure, with the interval that a study would report."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import ArrayLike

from jaxuq.checks import as_generator, is_traced
from jaxuq.design.space import holding
from jaxuq.estimate import Estimate
from jaxuq.goals.failure import FailureEstimates, FailureProbability
from jaxuq.inputs.joint import Inputs
from jaxuq.integrals.lines import read_free
from jaxuq.model.model import Model

# The sampling error is then below one per cent, unless the model's own error is far larger.
_RTOL = 0.03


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
    goal = FailureProbability(_RTOL, system="series" if system is None else system)
    context = goal.prepare(inputs_for_report(model, inputs, at, "probability"), as_generator(0))
    found = [goal.estimate(each, context) for each in ([model] if system else model.outputs())]
    if len(found) == 1:
        return found[0]
    return FailureEstimates(
        _stacked([each.probability for each in found]),
        _stacked([each.reliability_index for each in found]),
        max(each.sampling_error for each in found),
        max(each.samples for each in found),
    )


def inputs_for_report(
    model: Model, inputs: Inputs, at: Mapping[str, ArrayLike] | None, wanted: str
) -> Inputs:
    """In the model's order, with those in `at` held."""
    measure = read_free(model, inputs, at, wanted)
    if is_traced(model, measure):
        function = "failure_probability" if wanted == "probability" else wanted
        raise ValueError(
            f"Intervals are for reports. Under a JAX transformation use uq.{function}."
        )
    held = {inputs.names[measure.order[c]]: float(value) for c, value in measure.held.items()}
    return holding(inputs, held).reordered(measure.order)


def _stacked(estimates: list[Estimate]) -> Estimate:
    return Estimate(*np.transpose([(each.value, each.low, each.high) for each in estimates]))
