"""Which inputs drive a result, by the measure that suits its goal.

A failure probability gets the Shapley effects of the failure. Any other answer gets shares of the
output's variance: Sobol indices, or Shapley effects if inputs are correlated.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxuq.estimate import Estimate
from jaxuq.goals.failure import FailureEstimates
from jaxuq.goals.quality_loss import LossEstimates
from jaxuq.inputs.joint import Inputs
from jaxuq.model.field import FieldModel
from jaxuq.model.model import Model
from jaxuq.quantities.failure_bounds import FailureBoundEstimates
from jaxuq.quantities.field_moments import FieldEstimates
from jaxuq.quantities.shapley import shapley
from jaxuq.quantities.sobol_intervals import SobolEstimates, sobol_intervals
from jaxuq.study.result import Result

# Each takes seconds to work out, so a page shows the drivers of no more outputs than this.
MOST_OUTPUTS = 6
_CAPTION = "Each input's share of the variance of"

# One table of the report: its caption, the inputs' names, and their shares by heading. The last of
# the shares ranks the inputs.
Drivers = tuple[str, tuple[str, ...], dict[str, Estimate]]


def drivers_of(result: Result[Any], outputs: Sequence[str]) -> Iterator[Drivers]:
    """Yield the tables for a result. Raises `ValueError`, with the reason, if it has none."""
    model = result.model
    inputs = _all_random(result.inputs)
    if isinstance(result.answer, FailureEstimates | FailureBoundEstimates):
        system = getattr(result.goal, "system", "series")
        found = shapley(model, inputs, of="failure", system=system)
        caption = "Each input's share of the failure (Shapley effects)."
        yield caption, found.names, {"share": found.effects}
    elif isinstance(result.answer, FieldEstimates):
        whole = sobol_intervals(model, inputs).whole
        assert whole is not None
        yield _of_indices(whole, "the field as a whole")
    elif isinstance(model, FieldModel):
        yield _of_variance(model.modes.output(0), inputs, "the curves' first principal component")
    else:
        if isinstance(result.answer, LossEstimates):
            is_of_loss = getattr(result.goal, "surrogate_of", None) == "loss"
            outputs = ["the loss"] if is_of_loss else [f"{y} less any target" for y in outputs]
        for name, output in zip(outputs[:MOST_OUTPUTS], model.outputs(), strict=False):
            yield _of_variance(output, inputs, name)


def _of_variance(model: Model, inputs: Inputs, name: str) -> Drivers:
    if inputs.linked:
        found = shapley(model, inputs)
        return f"{_CAPTION} {name} (Shapley effects).", found.names, {"share": found.effects}
    return _of_indices(sobol_intervals(model, inputs), name)


def _of_indices(indices: SobolEstimates, name: str) -> Drivers:
    if np.isnan(indices.total.value).any():
        raise ValueError(f"The model of {name} does not vary.")
    shares = {"alone": indices.first, "with its interactions": indices.total}
    return f"{_CAPTION} {name} (Sobol indices).", indices.names, shares


def _all_random(inputs: Inputs) -> Inputs:
    """Give each input that is not random the distribution by which the runs were spread."""
    laws = dict(zip(inputs.names, inputs.distributions, strict=True))
    if not any(spec is not None for spec in inputs.specs):
        return inputs
    return Inputs(laws, copula_correlation=inputs.copula_correlation)
