"""Decides whether an object can serve as an input's distribution."""

from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from jaxuq.checks import is_concrete
from jaxuq.inputs.distributions import Invalid
from jaxuq.inputs.from_scipy import from_scipy, is_from_scipy
from jaxuq.inputs.parameters import as_parameter

# These put probability on single values, although NumPyro calls their support continuous.
_WITH_ATOMS = ("Delta", "Hurdle", "Censored", "ZeroInflated", "Improper", "Masked", "Unit")


def checked(law: Any, label: str) -> dist.Distribution:
    """A float64 copy of a valid continuous scalar distribution; errors start with `label`."""
    if is_from_scipy(law):
        try:
            with jax.core.eval_context():
                law = from_scipy(law)
        except ValueError as error:
            raise ValueError(f"{label}: {error}") from None
    if not isinstance(law, dist.Distribution):
        raise TypeError(
            f"{label} must be a distribution, such as uq.normal(mean=0, std=1) or one of "
            f"NumPyro's or SciPy's; got {type(law).__name__}."
        )
    if complaint := _complaint(law):
        raise ValueError(f"{label}: {complaint}")
    if law.batch_shape or law.event_shape:
        raise ValueError(f"{label} has shape {law.shape()}; give each scalar input its own entry")
    return jax.tree.map(as_parameter, law)


def _complaint(law: dist.Distribution) -> str | None:
    kind = type(law).__name__
    if isinstance(law, Invalid):
        return law.complaint
    if law.is_discrete or any(mark in kind for mark in _WITH_ATOMS):
        return f"{kind} is discrete or has no density; only continuous distributions are supported"
    if is_concrete(law):
        with jax.core.eval_context():
            if complaint := _parameter_complaint(law):
                return f"{kind} {complaint}"
    inner = [getattr(law, name, None) for name in ("base_dist", "component_distribution")]
    inner += getattr(law, "component_distributions", [])
    return next(filter(None, (_complaint(part) for part in inner if part is not None)), None)


def _parameter_complaint(law: dist.Distribution) -> str | None:
    for name, constraint in law.arg_constraints.items():
        value = vars(law).get(name)
        if value is None:
            continue
        if not np.all(np.isfinite(value)):
            return f"has {name} = {value}, which is not finite"
        if not dist.constraints.is_dependent(constraint) and not np.all(constraint(value)):
            return f"has {name} = {value}, which breaks its constraint {constraint}"
    low, high = vars(law).get("low"), vars(law).get("high")
    if low is not None and high is not None and not np.all(np.less(low, high)):
        return f"needs low below high; got {low} and {high}"
    return None
