"""Makes NumPyro's transformed distributions safe to take quantiles of.

The quantile of T(X) is T at a quantile of X only if T is monotone. An absolute value is not, so the
distribution up to it is replaced by its fold. Any other transform that is not monotone is refused.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float
from numpyro.distributions import transforms
from scipy.special import ndtr, ndtri

from jaxuq.checks import is_concrete
from jaxuq.distributions.classes import Folded
from jaxuq.distributions.columns import from_scores, lacks_moment, to_scores
from jaxuq.distributions.from_cdf import Tails, tabulate_cdf
from jaxuq.distributions.parameters import as_parameter, as_support
from jaxuq.distributions.quantile_maps import QuantileMap
from jaxuq.distributions.tabulated import Tabulated

Steps = Sequence[transforms.Transform]
# Transforms that are monotone whatever they act on.
_INCREASING = (
    QuantileMap,
    transforms.ExpTransform,
    transforms.IdentityTransform,
    transforms.SigmoidTransform,
    transforms.SoftplusTransform,
)
# A transform is tried on all but 1e-12 of the probability.
_SCORES = np.linspace(-7, 7, 1023)
# Ends each refusal.
_REMEDY = "Make its base the input, and apply the transform in the simulator"


def monotone(law: dist.TransformedDistribution) -> dist.Distribution:
    """The same distribution with monotone transforms only. Raises `ValueError` if there is none."""
    steps = list(_flattened(law.transforms))
    folds = [k for k, step in enumerate(steps) if isinstance(step, transforms.AbsTransform)]
    if not folds:
        _require_monotone(law.base_dist, steps)
        return law
    if type(law) is dist.FoldedDistribution and len(steps) == 1 and _is_smooth(law.base_dist):
        return law
    if law.batch_shape:
        raise ValueError("a batch of such folds cannot be used; give each to uq.mixture")
    folded = _fold(_through(law.base_dist, steps[: folds[0]]))
    return _through(folded, steps[folds[0] + 1 :])


def _flattened(steps: Steps) -> Iterator[transforms.Transform]:
    """The single transforms, in order, with compositions taken apart."""
    for step in steps:
        is_chain = isinstance(step, transforms.ComposeTransform)
        yield from _flattened(step.parts) if is_chain else [step]


def _through(base: dist.Distribution, steps: Steps) -> dist.Distribution:
    """The distribution of `base` after `steps`, with monotone transforms only."""
    if not steps:
        return base
    return monotone(dist.TransformedDistribution(base, list(steps), validate_args=False))


def _is_smooth(law: dist.Distribution) -> bool:
    """Whether it has one peak over the whole line, so that its fold is found from the density."""
    if isinstance(law, dist.TransformedDistribution):
        is_affine = all(type(step) is transforms.AffineTransform for step in law.transforms)
        return is_affine and _is_smooth(law.base_dist)
    has_peaks = isinstance(law, dist.MixtureGeneral | dist.MixtureSameFamily | Tabulated)
    return isinstance(law.support, type(dist.constraints.real)) and not has_peaks


def _fold(base: dist.Distribution) -> dist.Distribution:
    """The distribution of |X|: from the density if that is smooth, and else from the CDF."""
    if _is_smooth(base):
        return Folded(base)
    base = jax.tree.map(as_parameter, base)
    # A table ends with its base's, too soon to tell which moments a heavy tail has.
    if not is_concrete(base) or lacks_moment(base, 4):
        raise ValueError(
            "a bounded, mixed or transformed distribution cannot be folded if it is traced by JAX "
            f"or has heavy tails. {_REMEDY}"
        )

    def score(x: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return np.asarray(to_scores([base], x[:, None]))[:, 0]

    tails = Tails(
        below=lambda x: ndtr(score(x)) - ndtr(score(-x)),
        above=lambda x: ndtr(-score(x)) + ndtr(score(-x)),
    )
    with jax.core.eval_context():
        sizes = np.abs(from_scores([base], ndtri(np.linspace(0.001, 0.999, 999))[:, None]))
        quartiles = np.quantile(sizes, [0.25, 0.5, 0.75])
        return tabulate_cdf(tails, as_support(0.0, None), quartiles, np.empty(0))


def _require_monotone(base: dist.Distribution, steps: Steps) -> None:
    """Try the transforms on the base's quantiles, and refuse them unless they can be inverted.

    Those that are known to be monotone are not tried, which saves compiling the quantiles.
    """
    if not is_concrete(base, steps):
        return
    with jax.core.eval_context():
        if all(_is_known(step, base if k == 0 else None) for k, step in enumerate(steps)):
            return
        if base.batch_shape:
            raise ValueError("a batch of such transforms cannot be used; give each to uq.mixture")
        x = from_scores([jax.tree.map(as_parameter, base)], _SCORES[:, None])[:, 0]
        chain = transforms.ComposeTransform(list(steps))
        y = np.asarray(chain(jnp.asarray(x)))
        names = ", ".join(type(step).__name__ for step in steps)
        with np.errstate(invalid="ignore"):
            rises = np.diff(y)
        if np.isnan(y).any() or (rises > 0).any() == (rises < 0).any():
            raise ValueError(f"{names} is not monotone over the range of its base. {_REMEDY}")
        bulk = np.abs(_SCORES) < 3
        error = np.abs(np.asarray(chain.inv(jnp.asarray(y)))[bulk] - x[bulk])
        if not np.all(error <= 1e-3 * np.ptp(x[bulk])):
            raise ValueError(f"{names} has no inverse over the range of its base. {_REMEDY}")


def _is_known(step: Any, base: dist.Distribution | None) -> bool:
    """Whether it is sure to be monotone. `base` is what it acts on, if that is at hand."""
    if type(step) is transforms.AffineTransform:
        return bool(np.all(np.isfinite(step.loc + step.scale) & (step.scale != 0)))
    if type(step) is transforms.PowerTransform and base is not None:
        is_positive = np.all(getattr(base.support, "lower_bound", -1) >= 0)
        return bool(is_positive and np.all(step.exponent != 0))
    return type(step) in _INCREASING
