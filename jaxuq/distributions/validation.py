"""Decides whether an object can serve as an input's distribution.

Every distribution enters through `checked_input` or `checked`. What they return is a scalar NumPyro
distribution with float64 parameters, which `marginals.py` can take apart.
"""

from numbers import Real
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import stats

from jaxuq.checks import is_concrete, prefixed
from jaxuq.distributions.atoms import Discrete
from jaxuq.distributions.classes import Invalid
from jaxuq.distributions.counts import from_numpyro, from_scipy_discrete
from jaxuq.distributions.discrete import constant
from jaxuq.distributions.from_scipy import from_scipy, is_from_scipy
from jaxuq.distributions.own_classes import Wrapped, loses_attributes
from jaxuq.distributions.parameters import PartlyKnown, as_parameter
from jaxuq.distributions.transformed import monotone
from jaxuq.distributions.truncated import with_far_tails

# These put probability on single values, although NumPyro calls their support continuous.
_WITH_ATOMS = ("Delta", "Hurdle", "Censored", "ZeroInflated", "Improper", "Masked", "Unit")


def checked_input(law: Any, label: str) -> dist.Distribution:
    """Like `checked`, but a number or a discrete distribution will do too."""
    with prefixed(label):
        few = _as_discrete(law, label)
    if few is None:
        return checked(law, label)
    if isinstance(few, Invalid):
        raise ValueError(f"{label}: {few.complaint}")
    return few


def _as_discrete(law: Any, label: str) -> dist.Distribution | None:
    """Convert a number, a discrete distribution or one without spread. None for anything else."""
    if isinstance(law, Discrete):
        return law
    is_array = isinstance(law, jax.Array | np.ndarray) and law.ndim == 0
    if is_array or (isinstance(law, Real) and not isinstance(law, bool)):
        return constant(law)
    if is_from_scipy(law):
        return _of_scipy(law, label)
    if not isinstance(law, dist.Distribution) or getattr(law, "_batch_shape", True):
        return None
    if isinstance(law, dist.Delta):
        return constant(law.v)
    if type(law) is dist.Normal and is_concrete(law.scale) and np.asarray(law.scale) == 0:
        return constant(law.loc)
    if type(law) is dist.Uniform and is_concrete(law) and np.array_equal(law.low, law.high):
        return constant(law.low)
    if isinstance(law, Invalid) or law.support is None or law.event_shape or not law.is_discrete:
        return None
    if is_concrete(law) and (complaint := _parameter_complaint(law)):
        raise ValueError(f"{type(law).__name__} {complaint}")
    return from_numpyro(law, label)


def _of_scipy(law: Any, label: str) -> dist.Distribution | None:
    """`_as_discrete` for SciPy's distributions."""
    if isinstance(law, stats.rv_discrete) and not hasattr(law, "xk"):
        raise ValueError("freeze SciPy's distribution by calling it, as in stats.poisson(3)")
    family = getattr(law, "dist", law)
    if any("iscrete" in kind.__name__ for kind in type(family).__mro__):
        return from_scipy_discrete(law, label)
    if hasattr(law, "kwds") and family.name in ("norm", "uniform"):
        given = dict(zip(("loc", "scale"), law.args, strict=False)) | law.kwds
        if np.array_equal(given.get("scale", 1), 0):
            return constant(given.get("loc", 0))
    return None


def checked(law: Any, label: str) -> dist.Distribution:
    """A float64 copy of a valid continuous scalar distribution; errors start with `label`."""
    if is_from_scipy(law):
        with prefixed(label), jax.core.eval_context():
            law = from_scipy(law)
    if isinstance(law, PartlyKnown):
        raise ValueError(f"{label} must be known exactly, so its parameters cannot be ranges")
    if not isinstance(law, dist.Distribution):
        raise TypeError(
            f"{label} must be a distribution, such as uq.normal(mean=0, std=1) or one of "
            f"NumPyro's or SciPy's; got {type(law).__name__}."
        )
    if complaint := _complaint(law):
        raise ValueError(f"{label}: {complaint}")
    if law.batch_shape or law.event_shape:
        raise ValueError(f"{label} has shape {law.shape()}; give each scalar input its own entry")
    with prefixed(label):
        return jax.tree.map(as_parameter, _adapted(law))


def _adapted(law: Any) -> Any:
    """The same distribution, with each part in a form that a `Substitution` can be built on."""

    def is_part(node: Any) -> bool:
        return isinstance(node, dist.Distribution) and node is not law

    if not isinstance(law, dist.Distribution):
        return law
    if loses_attributes(law):
        return Wrapped(law)
    adapted = jax.tree.map(_adapted, law, is_leaf=is_part)
    if isinstance(adapted, dist.TransformedDistribution):
        return monotone(adapted)
    return with_far_tails(adapted)


def _complaint(law: dist.Distribution) -> str | None:
    """Why `law` or a part of it is no valid continuous distribution, or None if it is one."""
    kind = type(law).__name__
    if isinstance(law, Invalid):
        return law.complaint
    if not hasattr(law, "_batch_shape"):
        return f"{kind} must call super().__init__() in its constructor"
    if law.support is None:
        return f"{kind} needs a support, such as `support = dist.constraints.real` in its class"
    if law.is_discrete or any(mark in kind for mark in _WITH_ATOMS):
        return f"{kind} is discrete or has no density; this must be a continuous distribution"
    if is_concrete(law, vars(law)):  # A class of a user's own may hide a tracer from JAX.
        with jax.core.eval_context():
            if complaint := _parameter_complaint(law):
                return f"{kind} {complaint}"
    inner = [getattr(law, name, None) for name in ("base_dist", "component_distribution")]
    inner += getattr(law, "component_distributions", [])
    parts = (part for part in inner if isinstance(part, dist.Distribution))
    return next(filter(None, (_complaint(part) for part in parts)), None)


def _parameter_complaint(law: dist.Distribution) -> str | None:
    """Which of the law's own parameters breaks its constraint, or None if none does."""
    for name, constraint in law.arg_constraints.items():
        value = vars(law).get(name)
        if value is None:
            continue
        if not np.all(np.isfinite(value)):
            return f"has {name} = {value}, which is not finite"
        if not dist.constraints.is_dependent(constraint) and not np.all(constraint(value)):
            return f"has {name} = {value}, which breaks its constraint {constraint}"
    low = vars(law).get("low")
    high = vars(law).get("high")
    if low is not None and high is not None and not np.all(np.less(low, high)):
        return f"needs low below high; got {low} and {high}"
    return None
