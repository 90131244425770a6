"""SciPy's distributions, as NumPyro ones."""

from collections.abc import Callable
from typing import Any

import numpy as np
import numpyro.distributions as dist
from scipy import stats

from jaxuq.inputs.distributions import FisherF, Triangular
from jaxuq.inputs.parameters import as_support
from jaxuq.inputs.tabulated import tabulate

# Each family at loc = 0 and scale = 1, from its shape parameters. Any other is tabulated.
_STANDARD: dict[str, Callable[..., dist.Distribution]] = {
    "beta": dist.Beta,
    "chi2": lambda df: dist.Gamma(df / 2, 0.5),
    "expon": lambda: dist.Exponential(1.0),
    "f": lambda dfn, dfd: FisherF(dfn, dfd, 1.0),
    "gamma": lambda a: dist.Gamma(a, 1.0),
    "gumbel_r": lambda: dist.Gumbel(0.0, 1.0),
    "invgamma": lambda a: dist.InverseGamma(a, 1.0),
    "lognorm": lambda s: dist.LogNormal(0.0, s),
    "t": dist.StudentT,
    "triang": lambda c: Triangular(0.0, c, 1.0),
    "weibull_min": lambda c: dist.Weibull(1.0, c),
}


def is_from_scipy(law: Any) -> bool:
    return any(kind.__module__.startswith("scipy.stats") for kind in type(law).__mro__)


def from_scipy(law: Any) -> dist.Distribution:
    """Raises `ValueError` unless `law` is one frozen continuous distribution."""
    if isinstance(law, stats.rv_continuous):
        raise ValueError("freeze SciPy's distribution by calling it, as in stats.norm(10, 2)")
    family = getattr(law, "dist", None)
    quantile = getattr(law, "ppf", None) or getattr(law, "icdf", None)
    is_discrete = any("iscrete" in kind.__name__ for kind in type(law).__mro__)
    if quantile is None or is_discrete:
        raise ValueError("only SciPy's continuous distributions of one variable are supported")
    if np.ndim(median := quantile(0.5)):
        raise ValueError(f"it has shape {np.shape(median)}; give each scalar input its own entry")
    if not np.isfinite(median):
        raise ValueError("SciPy finds its parameters impossible")
    name = getattr(family, "name", "")
    if name and type(family) is type(getattr(stats, name, None)):
        *shapes, loc, scale = _parameters(law)
        if name == "norm":
            return dist.Normal(loc, scale)
        if name == "uniform":
            return dist.Uniform(loc, loc + scale)
        if name == "lognorm" and loc == 0:
            return dist.LogNormal(np.log(scale), *shapes)
        if name in _STANDARD:
            return _placed(_STANDARD[name](*shapes), loc, scale)
    return _tabulated(law, float(median), float(quantile(0.75) - quantile(0.25)))


def _parameters(frozen: Any) -> list[float]:
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    return [float(given[name]) for name in names]


def _tabulated(law: Any, median: float, scale: float) -> dist.Distribution:
    """In units of its own spread, where its peak is easy to find."""
    ends = np.array(law.support(), dtype=float)
    # An end at zero keeps all the digits of a density that is singular there.
    loc = next((end for end in ends if abs(end - median) < 100 * scale), median)
    standard = tabulate(
        lambda z: law.pdf(loc + scale * np.asarray(z)), as_support(*(ends - loc) / scale)
    )
    return _placed(standard, loc, scale)


def _placed(standard: dist.Distribution, loc: float, scale: float) -> dist.Distribution:
    move = dist.transforms.AffineTransform(loc, scale, standard.support)
    return dist.TransformedDistribution(standard, move, validate_args=False)
