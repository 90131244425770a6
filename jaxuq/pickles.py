"""Our objects are pickled under stored names, so that their classes may move. See docs/formats.md.

Pickles name `restore` in this module, so neither can be renamed.
"""

import copyreg
from typing import Any

import jax
import numpy as np

from jaxuq import goals
from jaxuq.challenges.challenger import Challenge
from jaxuq.checks import is_concrete
from jaxuq.design.best_design import DesignEstimates
from jaxuq.estimate import Estimate
from jaxuq.files.stored_names import INPUT_KINDS, MODEL_TYPES, Stored
from jaxuq.gp.kernels import Matern32, Matern52
from jaxuq.inputs.joint import Inputs
from jaxuq.integrals.intervals import MomentEstimates
from jaxuq.inverse.density import PosteriorDensity, Priors
from jaxuq.inverse.findings import Mode
from jaxuq.inverse.likelihood import AsOutput, OfMeasurements
from jaxuq.inverse.noise import Measurements
from jaxuq.inverse.weighted import PosteriorSample
from jaxuq.model.cells import Cells
from jaxuq.model.hyperparameters import Hyperparameters, Structure
from jaxuq.quantities.bounds import BoundEstimates
from jaxuq.quantities.calibration_answer import CalibrationEstimates
from jaxuq.quantities.density import DensityEstimates
from jaxuq.quantities.envelope import EnvelopeEstimates
from jaxuq.quantities.failure import FailureEstimates
from jaxuq.quantities.failure_bounds import FailureBoundEstimates
from jaxuq.quantities.field_moments import FieldEstimates
from jaxuq.quantities.lifetime import LifetimeEstimates
from jaxuq.quantities.minimum import MinimumEstimates
from jaxuq.quantities.quality_loss import LossEstimates
from jaxuq.quantities.tails import QuantileEstimates
from jaxuq.retired_names import restore_names
from jaxuq.study.record import Batch, Checkpoint, Failure, Record
from jaxuq.study.result import Result
from jaxuq.study.study import Study

# Raised whenever an older release would misread a pickle. Version 1 named the classes themselves.
VERSION = 4
# Beside those of a model file. The names on the left never change, and fields keep their own.
_OTHER_TYPES: dict[str, Any] = {
    "Study": Study,
    "Result": Result,
    "Record": Record,
    "Checkpoint": Checkpoint,
    "Batch": Batch,
    "Failure": Failure,
    "Challenge": Challenge,
    "Cells": Cells,
    "Step": goals.Step,
    "Estimate": Estimate,
    "Inputs": Inputs,
    "Hyperparameters": Hyperparameters,
    "Structure": Structure,
    "Matern32": Matern32,
    "Matern52": Matern52,
    **{name: kind for name, kind in INPUT_KINDS.items() if name != "Random"},
    "Calibration": goals.Calibration,
    "Density": goals.Density,
    "Envelope": goals.Envelope,
    "FailureBounds": goals.FailureBounds,
    "FailureProbability": goals.FailureProbability,
    "FieldMoments": goals.FieldMoments,
    "Lifetime": goals.Lifetime,
    "Minimum": goals.Minimum,
    "MomentBounds": goals.MomentBounds,
    "Moments": goals.Moments,
    "QualityLoss": goals.QualityLoss,
    "Quantile": goals.Quantile,
    "RobustDesign": goals.RobustDesign,
    "BoundEstimates": BoundEstimates,
    "CalibrationEstimates": CalibrationEstimates,
    "DensityEstimates": DensityEstimates,
    "DesignEstimates": DesignEstimates,
    "EnvelopeEstimates": EnvelopeEstimates,
    "FailureBoundEstimates": FailureBoundEstimates,
    "FailureEstimates": FailureEstimates,
    "FieldEstimates": FieldEstimates,
    "LifetimeEstimates": LifetimeEstimates,
    "LossEstimates": LossEstimates,
    "MinimumEstimates": MinimumEstimates,
    "MomentEstimates": MomentEstimates,
    "QuantileEstimates": QuantileEstimates,
    "AsOutput": AsOutput,
    "Measurements": Measurements,
    "Mode": Mode,
    "OfMeasurements": OfMeasurements,
    "PosteriorDensity": PosteriorDensity,
    "PosteriorSample": PosteriorSample,
    "Priors": Priors,
}
_TYPES = MODEL_TYPES | {name: Stored(kind, {}) for name, kind in _OTHER_TYPES.items()}
_NAMES = {stored.kind: name for name, stored in _TYPES.items()}


def restore(version: int, name: str, fields: dict[str, Any], on_device: list[str]) -> Any:
    """Without float64 the arrays stay on the host, where they lose no digits."""
    if version > VERSION:
        raise ValueError(
            f"This pickle has format version {version}, from a newer release. This one reads up "
            f"to version {VERSION}; upgrade jaxuq."
        )
    if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        fields = fields | {field: _moved(fields[field], np.ndarray) for field in on_device}
    kind, attributes = _TYPES[name]
    state = {attributes.get(field, field): value for field, value in fields.items()}
    if issubclass(kind, tuple):
        return kind(**state)
    restored: Any = object.__new__(kind)
    if hasattr(kind, "__setstate__"):
        restored.__setstate__(state)
    else:
        vars(restored).update(state)
    return restored


def _reduce(value: Any) -> tuple[Any, ...]:
    name = _NAMES[type(value)]
    state = value._asdict() if hasattr(value, "_asdict") else value.__getstate__() or {}
    stored_names = {attribute: field for field, attribute in _TYPES[name].fields.items()}
    fields = {stored_names.get(attribute, attribute): part for attribute, part in state.items()}
    on_device = [field for field, part in fields.items() if _has_own_device_arrays(part)]
    fields |= {field: _moved(fields[field], jax.Array) for field in on_device}
    return restore, (VERSION, name, fields, on_device)


def _is_stored(value: Any) -> bool:
    return type(value) in _NAMES


def _has_own_device_arrays(part: Any) -> bool:
    """As a distribution or a user's kernel may. JAX would unpickle them as float32 by default."""
    leaves = jax.tree.leaves(part, is_leaf=_is_stored)
    return any(isinstance(leaf, jax.Array) and is_concrete(leaf) for leaf in leaves)


def _moved(part: Any, kind: type) -> Any:
    """With its arrays of this `kind` moved from the device to the host, or the other way."""
    move: Any = jax.device_put if kind is np.ndarray else np.asarray
    return jax.tree.map(
        lambda leaf: move(leaf) if isinstance(leaf, kind) else leaf, part, is_leaf=_is_stored
    )


for _kind in _NAMES:
    copyreg.pickle(_kind, _reduce)
restore_names({name: kind for kind, name in _NAMES.items()})
