"""`uq.moments` and `uq.moment_intervals`: the mean and the variance of a model's output.

They check a user's arguments, and ask the integrator.
"""

from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxuq.checks import as_generator, warn
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.samples import SAMPLE_POINTS, WeightedSample
from jaxuq.integrals.field_moments import FieldIntegrator
from jaxuq.integrals.integrator import integrator
from jaxuq.integrals.intervals import MomentEstimates
from jaxuq.integrals.measure import Measure
from jaxuq.integrals.moments import OutputMoments
from jaxuq.model.field import FieldModel, processes_of
from jaxuq.model.model import Model
from jaxuq.model.remarks import table_faults
from jaxuq.model.validation import TableWarning
from jaxuq.numerics.devices import computed_beside
from jaxuq.quantities.moments import MeanAndVariance
from jaxuq.tracing import host_only


def moments(
    model: Model | FieldModel, inputs: Inputs, *, at: Mapping[str, ArrayLike] | None = None
) -> OutputMoments:
    """The mean and variance of the model's output, without sampling.

    These are E[ȳ], V(ȳ) and E[D] of [Chen] Eqs. 8, 22 and 27, for any distributions by the
    one-dimensional integrals of [Wan] Section 3. It works under every JAX transformation. Under
    `jit`, inputs that do not depend on the arguments are integrated once, while tracing.

    Unless `model.has_closed_form`, they are sums over a fixed rule of 32,768 points, whose error
    `uq.moment_intervals` counts in.

    Args:
        model: from `uq.fit`; or from `uq.fit_field`, for maps in the field's shape.
        inputs: their distribution, which need not be that of the fit.
        at: holds some inputs at values, by name. Any that are correlated with them follow their
            conditional distribution.

    Returns:
        An `OutputMoments`: `mean`, `variance` and `std`, and the parts of the variance.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = inputs.design(30)
        >>> model = uq.fit(x, x[:, 0] + x[:, 1], inputs=inputs)
        >>> found = uq.moments(model, inputs)
        >>> print(f"{found.mean:.2f} {found.variance:.2f}")  # 1 + 0.5, and 0.5² + 3² / 12
        1.50 1.00
    """
    processes = processes_of(model)
    measure = Measure.read(processes, inputs, at)
    measure.require_moments(processes)
    measure.warn_if_unseen(processes)

    def integrate() -> OutputMoments:
        if isinstance(model, FieldModel):
            return jax.tree.map(model.shaped, FieldIntegrator(model, measure).moments())
        return MeanAndVariance().value(model, measure)

    return computed_beside(processes.optimum, integrate)


@host_only(instead="uq.moments")
def moment_intervals(model: Model | FieldModel, inputs: Inputs) -> MomentEstimates:
    """The mean and variance with 95 % intervals, as a study reports them.

    Those of a single posterior are often too narrow: fit with `method="auto"`. Warns of
    columns with few levels, no interactions or a dependence, and of outlying rows.

    Args:
        model: from `uq.fit`; or from `uq.fit_field`, for an interval at each cell.
        inputs: all random.

    Returns:
        `mean` and `variance`, each an `Estimate`. The mean's interval is a multiple of √V(ȳ)
        ([Chen] Eq. 22), and the variance's is lognormal.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = inputs.design(30)
        >>> model = uq.fit(x, x[:, 0] + x[:, 1], inputs=inputs)
        >>> mean = uq.moment_intervals(model, inputs).mean
        >>> print(round(mean.low, 2), round(mean.high, 2))  # 1 + 0.5
        1.5 1.5
    """
    measure, sample = read_for_report(model, inputs)
    if isinstance(model, FieldModel):
        return FieldIntegrator(model, measure).estimates(sample)
    return integrator(model, measure).estimates(sample)


def read_for_report(model: Model | FieldModel, inputs: Inputs) -> tuple[Measure, WeightedSample]:
    """The measure and a sample of it, after the checks and warnings that precede any interval."""
    processes = processes_of(model)
    measure = Measure.read(processes, inputs, None)
    measure.require_moments(processes)
    measure.warn_if_unseen(processes)
    linked = [[measure.order.index(index) for index in group] for group in inputs.linked]
    # A field's later components have outliers by nature.
    judged = processes.output(0) if isinstance(model, FieldModel) else processes
    if faults := table_faults(judged, linked).doubts:
        warn(" ".join(faults), TableWarning)
    sample = WeightedSample.over(inputs, SAMPLE_POINTS, as_generator(0))
    return measure, sample._replace(x=np.asarray(sample.x)[:, measure.order])
