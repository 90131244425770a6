import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from families import AWKWARD, FAMILIES
from helpers import finite_differences
from scipy import stats
from scipy.special import ndtr

import jaxuq as uq
from jaxuq.numerics.interpolation import interpolated

EXHAUSTIVE = {"cauchy", "pareto", "von_mises", "folded", "far_gumbel", "half_open_normal"}
EXHAUSTIVE |= {"pdf_half_line", "no_cdf", "inverse_gamma", "fisher_f", "numpyro_laplace"}
EXHAUSTIVE |= {"truncated_normal", "reflected", "same_family", "pdf_with_jumps", "student_t"}
CASES = [
    pytest.param(*case, id=name, marks=[pytest.mark.exhaustive] * (name in EXHAUSTIVE))
    for name, case in (FAMILIES | AWKWARD).items()
]


@pytest.mark.parametrize(("make", "truth"), CASES)
def test_quantiles_and_density_match_scipy_in_both_tails(make, truth):
    inputs = pickle.loads(pickle.dumps(uq.Inputs({"a": make()})))
    u = np.linspace(-4, 4, 18)
    x = np.asarray(inputs.from_normal(u))[:, 0]
    np.testing.assert_allclose(np.where(u < 0, truth.cdf(x), truth.sf(x)), ndtr(-abs(u)), rtol=1e-7)
    np.testing.assert_allclose(np.exp(inputs.log_prob(x)), truth.pdf(x), rtol=1e-6)


@pytest.mark.parametrize(("make", "truth"), CASES)
def test_the_quantiles_of_a_large_sample_match_scipy_too(make, truth):
    """They come from a spline, which a mixture's gap or a density's kink must not mislead."""
    u = np.linspace(-4, 4, 10_000)
    x = np.asarray(uq.Inputs({"a": make()}).from_normal(u))[:, 0]

    def tail(x):
        return np.where(u < 0, truth.cdf(x), truth.sf(x))

    # Where a density is infinite, the last bit of x alone moves the probability by 4e-8.
    rounding = abs(tail(np.nextafter(x, np.inf)) - tail(np.nextafter(x, -np.inf)))
    np.testing.assert_array_less(abs(tail(x) - ndtr(-abs(u))), 1e-7 * ndtr(-abs(u)) + 2 * rounding)


@pytest.mark.parametrize(
    ("function", "share_asked"),
    [
        (np.sinh, 0.1),
        (lambda x: x + np.maximum(x, 0.3), 0.2),
        (lambda x: x + (x > 0.3), 0.2),
        (lambda x: np.where(x > 3, np.inf, x), 1.1),
    ],
    ids=["smooth", "kink", "jump", "overflow"],
)
def test_a_spline_saves_work_where_it_holds_and_is_not_used_elsewhere(function, share_asked):
    asked = []

    def counted(x):
        asked.append(len(x))
        return function(x)

    x = np.append(np.random.default_rng(0).uniform(-5, 5, 50_000), [-50, 50, np.nan])
    found = interpolated(counted, np.linspace(-5, 5, 1000), x)
    np.testing.assert_allclose(found, function(x), rtol=1e-10, atol=1e-10)
    assert sum(asked) < share_asked * len(x)


@pytest.mark.parametrize("name", ["normal", "uniform", "lognormal", "gumbel", "mixture"])
def test_to_normal_inverts_from_normal(name):
    inputs = uq.Inputs({"a": FAMILIES[name][0]()})
    u = np.linspace(-5, 5, 20)[:, None]
    np.testing.assert_allclose(inputs.to_normal(inputs.from_normal(u)), u, atol=1e-8)


BY_MOMENTS = [uq.normal, uq.lognormal, uq.uniform, uq.weibull, uq.gumbel, uq.gamma, uq.beta]


@pytest.mark.parametrize("family", [*BY_MOMENTS, uq.inverse_gamma])
def test_constructors_give_the_stated_mean_and_spread(family):
    for mean, cov in np.random.default_rng(0).uniform([0.1, 0.01], [0.5, 0.9], (5, 2)):
        for law in (family(mean=mean, cov=cov), family(mean=mean, std=mean * cov)):
            np.testing.assert_allclose([law.mean, law.variance**0.5], [mean, mean * cov], rtol=1e-9)


@pytest.mark.parametrize("name", ["triangular", "fisher_f"])
def test_our_own_families_sample_and_describe_themselves(name):
    make, truth = FAMILIES[name]
    law = make()
    np.testing.assert_allclose([law.mean, law.variance], truth.stats())
    assert stats.kstest(law.sample(jax.random.key(0), (4000,)), truth.cdf).pvalue > 0.01


def test_quantiles_are_differentiable_in_shape_parameters():
    u = np.array([-2.0, 0.3, 2.5])

    def quantiles(p):
        return uq.Inputs({"a": dist.Beta(p[0], p[1])}).from_normal(u)[:, 0]

    truth = finite_differences(lambda p: stats.beta.ppf(ndtr(u), *p), [2.0, 0.7])
    slopes = jax.jit(jax.jacfwd(quantiles))(jnp.array([2.0, 0.7]))
    np.testing.assert_allclose(slopes, truth, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: uq.normal(0, -1), "std must be positive"),
        (lambda: uq.normal(0, cov=0.1), "mean of zero"),
        (lambda: uq.normal(np.nan, 1), "finite"),
        (lambda: uq.normal([0, 1], 1), "one number"),
        (lambda: uq.normal("wide", 1), "real numbers"),
        (lambda: uq.lognormal(mean=1, cov=-0.1), "cov must be positive"),
        (lambda: uq.lognormal(mean=-1, std=1), "mean must be positive"),
        (lambda: uq.uniform(2, 1), "low must be below high"),
        (lambda: uq.truncated_normal(0, 1, low=1, high=0), "low must be below high"),
        (lambda: uq.beta(mean=0.5, std=0.6), "std must be below"),
        (lambda: uq.triangular(0, 2, 1), "not between"),
        (lambda: uq.mixture([uq.normal(0, 1)], [1, 2]), "as many weights"),
        (lambda: uq.mixture([uq.normal(0, 1), uq.normal(0, 0)]), "component 1"),
        (lambda: uq.from_pdf(lambda x: x, -1, 1), "negative"),
        (lambda: uq.from_pdf(lambda x: 0 * x, -1, 1), "zero wherever"),
        (lambda: uq.from_pdf(lambda x: 1.0, low=0), "no finite integral"),
        (lambda: uq.mixture([uq.normal(0, 1), dist.Poisson(3.0)]), "component 1"),
        (lambda: uq.mixture([uq.normal(0, 1), dist.Delta(3.0)]), "component 1"),
        (lambda: dist.Normal(0.0, -1.0, validate_args=False), "scale"),
        (lambda: dist.Uniform(1.0, 0.0, validate_args=False), "low below high"),
        (lambda: dist.Normal(jnp.zeros(2), 1.0), "shape"),
    ],
)
def test_a_bad_distribution_is_refused_by_name(make, cause):
    with pytest.raises(ValueError, match=f"'load'.*{cause}"):
        uq.Inputs({"span": uq.normal(0, 1), "load": make()})


def test_a_bad_distribution_cannot_be_used_on_its_own():
    with pytest.raises(ValueError, match="std must be positive"):
        uq.normal(0, -1).log_prob(0.0)


@pytest.mark.parametrize(
    "make",
    [
        lambda: uq.lognormal(1.0, 0.1),
        lambda: uq.lognormal(mean=1.0, log_std=0.1),
        lambda: uq.normal(1.0, std=1.0, cov=1.0),
        lambda: uq.uniform(0, 1, mean=0.5),
    ],
)
def test_ambiguous_arguments_are_refused(make):
    with pytest.raises(TypeError, match="std="):
        make()
