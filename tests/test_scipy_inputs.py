import jax
import numpy as np
import pytest
from helpers import plane, runs
from scipy import stats

import jaxuq as uq

slow = pytest.mark.exhaustive
SCORES = np.linspace(-4, 4, 17)
QUICK = [
    stats.norm(2.1e11, scale=1e9),
    stats.uniform(-1, 4),
    stats.lognorm(0.4, scale=3),
    stats.gamma(a=0.5, loc=-2e-6, scale=1e-6),
    stats.skewnorm(4, 2.1e11, 1e9),
]
OTHERS = [
    stats.beta(0.5, 2, 1, 3),
    stats.chi2(3),
    stats.expon(1, 2),
    stats.f(5, 12, scale=2),
    stats.gumbel_r(3, 2),
    stats.invgamma(5, scale=4),
    stats.lognorm(0.4, loc=5),
    stats.t(4, 1, 2),
    stats.triang(0.2, 1, 4),
    stats.weibull_min(1.5, 1, 2),
    stats.genextreme(0.1, 5, 2),
    stats.laplace(1, 1e-5),
    stats.powerlaw(0.6),
    stats.truncnorm(-0.5, 1.5, 1, 2),
]


@pytest.mark.parametrize(
    "law",
    [*QUICK, *(pytest.param(law, marks=slow) for law in OTHERS)],
    ids=lambda law: law.dist.name,
)
def test_quantiles_and_densities_are_scipys(law):
    inputs, truth = uq.Inputs({"x": law}), law.ppf(stats.norm.cdf(SCORES))
    np.testing.assert_allclose(
        stats.norm.ppf(law.cdf(np.asarray(inputs.from_normal(SCORES))[:, 0])), SCORES, atol=1e-5
    )
    np.testing.assert_allclose(inputs.log_prob(truth), law.logpdf(truth), atol=1e-4)


def histogram(bins):
    """Its tails have empty bins."""
    return stats.rv_histogram(np.histogram(np.random.default_rng(0).normal(50, 3, 500), bins))


def modes(weight):
    parts = [stats.Normal(mu=100, sigma=0.1), stats.Normal(mu=1000, sigma=0.1)]
    return stats.Mixture(parts, weights=[weight, 1 - weight])


ROUGH = {
    "histogram": (histogram(30)(), ()),
    "arcsine": (stats.arcsine(), pytest.mark.extended),
    "two modes": (modes(0.5), pytest.mark.extended),
    "a minor mode": (modes(0.99), slow),
    "histogram, not frozen": (histogram(300), slow),
    "moved arcsine": (stats.arcsine(-1e6, 1e6), slow),
    "powerlaw": (stats.powerlaw(0.5), slow),
    "weibull_max": (stats.weibull_max(0.5), slow),
    "pearson3": (stats.pearson3(2.5), slow),
    "vonmises": (stats.vonmises(4, loc=1), slow),
    "singular inside": (stats.dweibull(0.5), slow),
}


@pytest.mark.parametrize(
    "law", [pytest.param(law, id=name, marks=mark) for name, (law, mark) in ROUGH.items()]
)
def test_singular_rough_and_far_flung_densities_keep_their_quantiles(law):
    inputs = uq.Inputs({"x": law})
    scores = np.linspace(-4, 4, 200)
    x = np.asarray(inputs.from_normal(scores))[:, 0]
    np.testing.assert_allclose(stats.norm.ppf(law.cdf(x)), scores, atol=1e-5)
    np.testing.assert_allclose(inputs.to_normal(x)[:, 0], scores, atol=1e-5)
    np.testing.assert_allclose(inputs.log_prob(x[50:150]), law.logpdf(x[50:150]), atol=1e-4)


@slow
@pytest.mark.parametrize("name", ["histogram", "arcsine", "two modes", "pearson3"])
def test_their_moments_are_scipys(name):
    law = ROUGH[name][0]
    variance = law.var() if hasattr(law, "var") else law.variance()
    x = law.mean() + variance**0.5 * np.linspace(-3, 3, 9)
    model = uq.fit(x, x, trend="linear", length_scale=variance**0.5, process_std=1e-9)
    found = uq.moments(model, uq.Inputs({"x": law}))
    np.testing.assert_allclose([found.mean, found.variance], [law.mean(), variance], 1e-6, 1e-8)


@slow
def test_the_newer_interface_of_scipy():
    inputs = uq.Inputs({"x": 3 * stats.Normal() + 1})
    np.testing.assert_allclose(inputs.from_normal(SCORES)[:, 0], 1 + 3 * SCORES, atol=1e-5)


def test_moments_are_those_of_our_own_constructors():
    model = uq.fit(*runs(14), length_scale=1.0)
    theirs = uq.Inputs({"a": stats.norm(1, 0.5), "b": stats.uniform(-1, 3)})
    found, truth = (jax.tree.leaves(uq.moments(model, inputs)) for inputs in (theirs, plane()))
    np.testing.assert_allclose(found, truth, rtol=1e-12)


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        (stats.norm, "freeze"),
        (stats.multivariate_normal([0, 0]), "one variable"),
        (stats.norm([0, 1]), "shape"),
        (stats.norm(0, -1), "impossible"),
    ],
)
def test_what_cannot_be_an_input_is_refused_by_name(law, cause):
    with pytest.raises(ValueError, match=f"'load'.*{cause}"):
        uq.Inputs({"load": law})
