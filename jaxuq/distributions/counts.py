"""The discrete distributions of NumPyro and SciPy, as tables of their likely values.

An integral over a discrete input is a sum over its values. So a distribution with endless values,
such as Poisson's, is cut where its tails are negligible, and becomes a `Discrete`.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float, Int

from jaxuq.checks import is_concrete, warn
from jaxuq.distributions.discrete import MAX_VALUES, categorical, discrete
from jaxuq.distributions.parameters import require

Masses = Float[np.ndarray, " n"]
# A distribution with endless values is cut where less than this lies beyond.
_LOST_TAIL = 1e-15
# The probability that a table may lack. JAX's log-beta function alone errs by about 1e-6.
_SCIPY_LACK = 1e-9
_NUMPYRO_LACK = 1e-5
# A heavy tail holds variance where it has next to no probability. This much may be lost unsaid.
_LOST_VARIANCE = 1e-5


def from_numpyro(law: dist.Distribution, label: str) -> dist.Distribution:
    """Tabulate a discrete scalar distribution of NumPyro's.

    The table is differentiable in the parameters if NumPyro can list the values.
    """
    family = type(law).__name__
    if isinstance(law, dist.CategoricalProbs | dist.CategoricalLogits):
        return categorical([str(code) for code in range(law.probs.shape[-1])], law.probs)
    ends = getattr(law.support, "lower_bound", -np.inf), getattr(law.support, "upper_bound", np.inf)
    with jax.core.eval_context():
        is_long = is_concrete(ends) and MAX_VALUES <= ends[1] - ends[0] < np.inf
    if law.has_enumerate_support and not is_long:
        with jax.core.eval_context():
            values = np.asarray(law.enumerate_support(), float)
        return discrete(values, jnp.exp(law.log_prob(values.astype(int))))
    if not is_concrete(law):
        raise ValueError(f"{family} cannot be traced. List its values in uq.discrete")
    with jax.core.eval_context():
        counts = _about(_moment(lambda: law.mean), *map(float, ends))
        counts, masses = _likely(counts, np.exp(law.log_prob(counts)), _NUMPYRO_LACK, family)
        _warn_if_cut(counts, masses, _moment(lambda: law.variance), f"{label}: {family}")
    return discrete(counts, masses)


def from_scipy_discrete(law: Any, label: str) -> dist.Distribution:
    """Tabulate one of SciPy's: frozen, a table of values, or of the newer interface."""
    law, loc = _without_loc(law)
    kind = getattr(law, "dist", law)
    if hasattr(kind, "xk"):
        return discrete(kind.xk + loc, kind.pk)
    family = getattr(kind, "name", type(kind).__name__)
    median = law.median()
    require(np.ndim(median + loc) == 0, "it has a shape; give each scalar input its own entry")
    require(np.isfinite(median), "SciPy finds its parameters impossible")
    counts = _about(median, *law.support())
    counts, masses = _likely(counts, law.pmf(counts), _SCIPY_LACK, family)
    variance = _moment(getattr(law, "var", None) or law.variance)
    _warn_if_cut(counts, masses, variance, f"{label}: {family}")
    return discrete(counts + loc, masses)


def _without_loc(law: Any) -> tuple[Any, Any]:
    """Split a frozen distribution into its unshifted form and its `loc`.

    SciPy would take `loc` off each value, and give no probability to what round-off leaves.
    """
    if not hasattr(law, "kwds"):
        return law, 0
    shapes, rest = law.args[: law.dist.numargs], law.args[law.dist.numargs :]
    named = dict(law.kwds)
    loc = named.pop("loc", rest[0] if rest else 0)
    return law.dist(*shapes, **named), loc


def _moment(read: Callable[[], Any]) -> float:
    """Call `read` for a moment, without warnings. It is NaN if the library does not know it."""
    with suppress(NotImplementedError), warnings.catch_warnings(action="ignore"):
        return float(read())
    return np.nan


def _about(centre: float, low: float, high: float) -> Int[np.ndarray, " n"]:
    """The whole numbers of [low, high] about `centre`, as many as an input may have."""
    middle = np.floor(centre) if np.isfinite(centre) else 0
    first = max(low, min(middle - MAX_VALUES // 2, high + 1 - MAX_VALUES))
    return int(first) + np.arange(int(min(MAX_VALUES, high + 1 - first)))


def _likely(
    counts: Int[np.ndarray, " n"], masses: Masses, lack: float, family: str
) -> tuple[Int[np.ndarray, " kept"], Float[np.ndarray, " kept"]]:
    """Drop the negligible tails of a table. Refuse one that lacks more than `lack` in all."""
    require(
        masses.sum() > 1 - lack,
        f"{family} spreads over more than {MAX_VALUES:,} values; use a continuous distribution",
    )
    beyond = np.minimum(np.cumsum(masses), np.cumsum(masses[::-1])[::-1])
    kept = (beyond > _LOST_TAIL) & (masses > 0)
    return counts[kept], masses[kept]


def _warn_if_cut(counts: Int[np.ndarray, " n"], masses: Masses, variance: float, name: str) -> None:
    """Warn if the table has lost a noticeable part of the true `variance`."""
    shares = masses / masses.sum()
    kept = shares @ (counts - shares @ counts) ** 2
    if len(counts) > 1 and kept < (1 - _LOST_VARIANCE) * variance:
        message = (
            f"{name} has a heavy tail, which is cut after {len(counts):,} values. They have a "
            f"variance of {kept:.6g}, and the whole has {variance:.6g}. If that matters, use a "
            "continuous distribution."
        )
        warn(message)
