"""`uq.sobol_intervals`: Sobol indices with 95 % intervals.

Any share of the variance has a rough error, from how much of the output the model leaves
unexplained. The integrator improves on it where it can. Shapley effects use the rough one too.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxuq.estimate import Estimate
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.samples import WeightedSample
from jaxuq.integrals.field_effects import EffectCovariances
from jaxuq.integrals.field_moments import FieldIntegrator
from jaxuq.integrals.integrator import integrator
from jaxuq.integrals.measure import Measure
from jaxuq.integrals.moments import LEAST_VARIANCE
from jaxuq.integrals.subsets import Groups, Rows
from jaxuq.interval_rules import rules
from jaxuq.model.field import FieldModel
from jaxuq.model.model import Model
from jaxuq.numerics.plans import replicate_error
from jaxuq.quantities.moment_functions import read_for_report
from jaxuq.quantities.sobol import ByInput, SobolIndices, field_indices, sobol
from jaxuq.tracing import host_only


@dataclass(frozen=True, repr=False)
class SobolEstimates(ByInput):
    """The indices of `uq.sobol`, each with its interval."""

    names: tuple[str, ...]
    first: Estimate
    total: Estimate
    second: Estimate | None = None
    whole: "SobolEstimates | None" = None


@host_only(instead="uq.sobol")
def sobol_intervals(
    model: Model | FieldModel, inputs: Inputs, *, order: int = 1, groups: Groups = None
) -> SobolEstimates:
    """Sobol indices with 95 % intervals. See `moment_intervals`.

    Args:
        model, inputs: as in `moment_intervals`.
        order, groups: as in `uq.sobol`.

    Returns:
        The inputs' `names`, and `first` and `total`, each an `Estimate` with an entry for each.
        With `order=2`, `second` is one too. Of a field they are maps, and `whole` has its own.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = inputs.design(30)
        >>> model = uq.fit(x, x[:, 0] + x[:, 1], inputs=inputs)
        >>> first = uq.sobol_intervals(model, inputs).first
        >>> print(first.low.round(2), first.high.round(2))  # 0.5² and 3² / 12, which sum to 1
        [0.25 0.75] [0.25 0.75]
    """
    measure, sample = read_for_report(model, inputs)
    rows = Rows.read(measure, order, groups)
    if isinstance(model, FieldModel):
        return _of_field(model, measure, rows)
    indices = jax.device_get(sobol(model, inputs, order=order, groups=groups))
    found = [indices.first, indices.total, *[indices.second] * rows.has_pairs]
    # From here on the outputs' axis is last, even if there is one output.
    values = [part if model.output_count > 1 else part[..., None] for part in found]
    rough = [model_errors(model, sample, part) for part in values]
    errors = integrator(model, measure).index_errors(rows, sample, rough)
    if rows.has_pairs:
        errors[2] *= 1 - np.eye(len(rows.names))[..., None]
    estimates: Any = (
        within_unit(v, np.reshape(e, v.shape)) for v, e in zip(found, errors, strict=True)
    )
    return SobolEstimates(indices.names, *estimates)


def _of_field(model: FieldModel, measure: Measure, rows: Rows) -> SobolEstimates:
    """The rough error of the model, and the rule's."""
    effects = EffectCovariances.of(model, measure, rows)
    indices = field_indices(model, rows, effects)
    moments = FieldIntegrator(model, measure).moments()
    weights = np.asarray(model.cell_weights)
    whole = np.maximum(effects.replicated_maps(model, -1), LEAST_VARIANCE)
    of_cells = []
    of_whole = []
    for effect in range(len(effects.exact) - 1):
        part = effects.replicated_maps(model, effect)
        of_cells.append(replicate_error(part / whole))
        of_whole.append(replicate_error(part @ weights / (whole @ weights)))

    def estimates(found: SobolIndices, residual: Any, explained: Any, of_rule: Any) -> list[Any]:
        unexplained = residual / np.maximum(residual + explained, LEAST_VARIANCE)
        parts: Any = [found.first, found.total, found.second][: 2 + rows.has_pairs]
        rough = [_rough_errors(model.modes, part, unexplained) for part in parts]
        if rows.has_pairs:
            rough[2][np.diag_indices(len(rows.names))] = 0
        return list(map(within_unit, parts, map(np.hypot, rough, rows.split(of_rule))))

    residual, explained = moments.residual_variance, moments.predictor_variance
    maps = estimates(indices, *map(model.shaped, (residual, explained, np.array(of_cells))))
    assert indices.whole is not None
    sums = estimates(indices.whole, residual @ weights, explained @ weights, np.array(of_whole))
    return replace(SobolEstimates(rows.names, *maps), whole=SobolEstimates(rows.names, *sums))


def within_unit(value: Float[np.ndarray, "*n"], error: Float[np.ndarray, "*n"]) -> Estimate:
    """Make an estimate of a share, whose value and ends lie from 0 to 1."""
    return Estimate(
        np.clip(value, 0, 1), np.clip(value - error, 0, 1), np.clip(value + error, 0, 1)
    )


def model_errors(
    model: Model, sample: WeightedSample, shares: Float[np.ndarray, "... k"]
) -> Float[np.ndarray, "... k"]:
    """Return the error of any shares of the variance, if the runs' errors are independent."""
    mean, std = model.on_host().predict(np.asarray(sample.x))
    residual = sample.weights @ std**2
    unexplained = residual / (residual + sample.weights @ (mean - sample.weights @ mean) ** 2)
    return _rough_errors(model, shares, unexplained)


def _rough_errors(model: Model, shares: Float[np.ndarray, "..."], unexplained: Any) -> np.ndarray:
    shares = shares.clip(0, 1)
    spread = 2 * np.sqrt(shares * (1 - shares) * unexplained / model.run_count)
    return model.coverage_factor * spread + rules().unexplained_share * unexplained
