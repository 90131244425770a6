"""SciPy's distributions, as NumPyro ones.

SciPy's code cannot be traced. So a family that has a NumPyro twin becomes that twin, and any other
is tabulated once: from its density if the table then matches its CDF, and else from the CDF.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float
from scipy import stats

from jaxuq.distributions.classes import FisherF, Triangular
from jaxuq.distributions.from_cdf import Tails, tabulate_cdf, to_x
from jaxuq.distributions.parameters import as_support
from jaxuq.distributions.tabulated import Tabulated, tabulate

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
# A table of the density must give SciPy's CDF so closely, which may itself come from quadrature.
_AGREEMENT = 1e-7
# These place and scale the coordinate of a table.
_QUARTILES = np.array([0.25, 0.5, 0.75])


def is_from_scipy(law: Any) -> bool:
    return any(kind.__module__.startswith("scipy.stats") for kind in type(law).__mro__)


def from_scipy(law: Any) -> dist.Distribution:
    """Convert one frozen continuous distribution. Raises `ValueError` for anything else."""
    if isinstance(law, stats.rv_continuous):
        if law.shapes or _is_named(law):
            raise ValueError("freeze SciPy's distribution by calling it, as in stats.norm(10, 2)")
        law = law()  # A histogram, or a user's own class, is whole without parameters.
    family = getattr(law, "dist", None)
    quantile = getattr(law, "ppf", None) or getattr(law, "icdf", None)
    is_discrete = any("iscrete" in kind.__name__ for kind in type(law).__mro__)
    if quantile is None or is_discrete:
        raise ValueError("only SciPy's continuous distributions of one variable are supported")
    if np.ndim(median := quantile(0.5)):
        raise ValueError(f"it has shape {np.shape(median)}; give each scalar input its own entry")
    if not np.isfinite(median):
        raise ValueError("SciPy finds its parameters impossible")
    if _is_named(family):
        name = law.dist.name
        *shapes, loc, scale = _parameters(law)
        if name == "norm":
            return dist.Normal(loc, scale)
        if name == "uniform":
            return dist.Uniform(loc, loc + scale)
        if name == "lognorm" and loc == 0:
            return dist.LogNormal(np.log(scale), *shapes)
        if name in _STANDARD:
            return _placed(_STANDARD[name](*shapes), loc, scale)
        if name == "vonmises":  # SciPy repeats it round the circle; its quantiles keep to one turn.
            law = stats.vonmises_line(*shapes, loc, scale)
    # SciPy warns of overflow and of its own quadrature far out in the tails.
    with warnings.catch_warnings(action="ignore"):
        if not isinstance(family, stats.rv_histogram):
            # The density is tried first, as it is cheap and keeps its digits in both tails.
            with suppress(ValueError):
                return _by_density(law, float(median), float(quantile(0.75) - quantile(0.25)))
        return _by_cdf(law)


def _is_named(family: Any) -> bool:
    """Whether it is one of SciPy's own families."""
    name = getattr(family, "name", "")
    return bool(name) and type(family) is type(getattr(stats, name, None))


def _parameters(frozen: Any) -> list[float]:
    """The shape parameters, `loc` and `scale`, whether they were given by place or by name."""
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    return [float(given[name]) for name in names]


def _by_density(law: Any, median: float, scale: float) -> dist.Distribution:
    """Tabulate the density in units of its own spread, where its peak is easy to find.

    Raises `ValueError` if the table disagrees with SciPy's CDF.
    """
    ends = np.array(law.support(), dtype=float)
    # An end at zero keeps all the digits of a density that is singular there.
    loc = next((end for end in ends if abs(end - median) < 100 * scale), median)
    standard = tabulate(
        lambda z: law.pdf(loc + scale * np.asarray(z)), as_support(*(ends - loc) / scale)
    )
    x, below = _cumulative(standard)
    if not np.all(np.abs(law.cdf(loc + scale * x) - below) < _AGREEMENT):
        raise ValueError("the table has missed some of the probability")
    return _placed(standard, loc, scale)


def _cumulative(table: Tabulated) -> tuple[Float[np.ndarray, " m"], Float[np.ndarray, " m"]]:
    """Knots throughout the bulk of a table, and its probability below each."""
    knots = np.asarray(table.substitution.knots)
    below = np.cumsum(np.asarray(table.substitution.legendre)[:, 0] * np.diff(knots))
    some = np.unique(np.searchsorted(below, np.linspace(0.001, 0.999, 21)))
    return to_x(table.substitution.coordinate, knots[1:][some]), below[some]


def _by_cdf(law: Any) -> dist.Distribution:
    """Tabulate the CDF, for a distribution whose density is no safe guide."""
    if not hasattr(law, "dist"):  # The newer interface has other names, and no loc or scale.
        support = as_support(*law.support())
        return tabulate_cdf(Tails(law.cdf, law.ccdf), support, law.icdf(_QUARTILES), np.empty(0))
    *shapes, loc, scale = _parameters(law)
    # Without loc and scale, so that no digits are lost beside a singular end.
    unscaled = law.dist(*shapes)
    # A histogram's edges are private. They only save the search for its jumps.
    jumps = np.asarray(getattr(law.dist, "_hbins", ()), dtype=float)[1:-1]
    support = as_support(*unscaled.support())
    standard = tabulate_cdf(
        Tails(unscaled.cdf, unscaled.sf), support, unscaled.ppf(_QUARTILES), jumps
    )
    return _placed(standard, loc, scale)


def _placed(standard: dist.Distribution, loc: float, scale: float) -> dist.Distribution:
    """The distribution of loc + scale × `standard`."""
    move = dist.transforms.AffineTransform(loc, scale, standard.support)
    return dist.TransformedDistribution(standard, move, validate_args=False)
