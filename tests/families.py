"""Every distribution family, each beside SciPy's version of it."""

import numpy as np
import numpyro.distributions as dist
from scipy import optimize, special, stats

import jaxuq as uq


class Blend:
    """A mixture of frozen SciPy distributions."""

    def __init__(self, weights, parts):
        self.pairs = list(zip(weights, parts, strict=True))

    def __getattr__(self, method):
        return lambda x: sum(w * getattr(part, method)(x) for w, part in self.pairs)


def weibull(mean, cov):
    def excess(k):
        return special.gamma(1 + 2 / k) / special.gamma(1 + 1 / k) ** 2 - 1 - cov**2

    k = optimize.brentq(excess, 0.1, 500, xtol=1e-14)
    return stats.weibull_min(k, scale=mean / special.gamma(1 + 1 / k))


def two_peaks(x):
    return 3 * stats.norm.pdf(x, -2, 0.3) + stats.norm.pdf(x, 3, 1)


FAMILIES = {
    "normal": (lambda: uq.normal(2.0, cov=0.25), stats.norm(2, 0.5)),
    "uniform": (lambda: uq.uniform(-1, 3), stats.uniform(-1, 4)),
    "truncated_normal": (
        lambda: uq.truncated_normal(1, 2, low=0, high=4),
        stats.truncnorm(-0.5, 1.5, 1, 2),
    ),
    "lognormal": (
        lambda: uq.lognormal(log_mean=0.3, log_std=0.8),
        stats.lognorm(0.8, scale=np.exp(0.3)),
    ),
    "weibull": (lambda: uq.weibull(mean=3.0, cov=0.2), weibull(3.0, 0.2)),
    "gumbel": (
        lambda: uq.gumbel(mean=np.euler_gamma, std=np.pi / np.sqrt(6)),
        stats.gumbel_r(),
    ),
    "gamma_singular": (lambda: uq.gamma(mean=1.0, cov=2**0.5), stats.gamma(0.5, scale=2)),
    "beta_u_shaped": (
        lambda: uq.beta(mean=2.0, std=0.5**0.5, low=1, high=3),
        stats.beta(0.5, 0.5, 1, 2),
    ),
    "triangular": (lambda: uq.triangular(1, 2, 5), stats.triang(0.25, 1, 4)),
    "inverse_gamma": (lambda: uq.inverse_gamma(mean=2.0, cov=0.5), stats.invgamma(6, scale=10)),
    "student_t": (lambda: uq.student_t(5.5, loc=1, scale=2), stats.t(5.5, 1, 2)),
    "fisher_f": (lambda: uq.fisher_f(5, 12), stats.f(5, 12)),
    "mixture": (
        lambda: uq.mixture([uq.normal(-3, 0.2), uq.uniform(1, 2)], [1, 3]),
        Blend([0.25, 0.75], [stats.norm(-3, 0.2), stats.uniform(1, 1)]),
    ),
    "from_pdf": (
        lambda: uq.from_pdf(two_peaks),
        Blend([0.75, 0.25], [stats.norm(-2, 0.3), stats.norm(3, 1)]),
    ),
    "numpyro_laplace": (lambda: dist.Laplace(1, 2), stats.laplace(1, 2)),
}

# Cases that only stress the distributions themselves.
AWKWARD = {
    "half_open_normal": (lambda: uq.truncated_normal(0, 1, low=6), stats.truncnorm(6, np.inf)),
    "narrow_weibull": (lambda: uq.weibull(mean=2e11, cov=0.01), weibull(2e11, 0.01)),
    "wide_weibull": (lambda: uq.weibull(mean=1e-9, cov=3.0), weibull(1e-9, 3.0)),
    "far_gumbel": (lambda: dist.Gumbel(1e6, 2.0), stats.gumbel_r(1e6, 2)),
    "right_triangle": (lambda: uq.triangular(0, 0, 1), stats.triang(0)),
    "cauchy": (lambda: dist.Cauchy(3.0, 1e-3), stats.cauchy(3, 1e-3)),
    "pareto": (lambda: dist.Pareto(2.0, 3.0), stats.pareto(3, scale=2)),
    "no_cdf": (lambda: dist.Kumaraswamy(1.0, 3.0), stats.beta(1, 3)),
    "von_mises": (lambda: dist.VonMises(0.0, 2.0), stats.vonmises_line(2.0)),
    "folded": (lambda: dist.FoldedDistribution(dist.Normal(1.0, 1.0)), stats.foldnorm(1.0)),
    "reflected": (
        lambda: dist.TransformedDistribution(
            dist.Gumbel(0.0, 1.0), dist.transforms.AffineTransform(0.0, -1.0)
        ),
        stats.gumbel_l(),
    ),
    "same_family": (
        lambda: dist.MixtureSameFamily(
            dist.Categorical(np.array([0.3, 0.7])), dist.LogNormal(np.array([0.0, 2.0]), 0.3)
        ),
        Blend([0.3, 0.7], [stats.lognorm(0.3), stats.lognorm(0.3, scale=np.exp(2))]),
    ),
    "pdf_with_jumps": (
        lambda: uq.from_pdf(lambda x: np.where(x < 1, 3.0, 1.0), 0, 2),
        Blend([0.75, 0.25], [stats.uniform(0, 1), stats.uniform(1, 1)]),
    ),
    "pdf_half_line": (lambda: uq.from_pdf(lambda x: x * np.exp(-x), low=0), stats.gamma(2)),
}
