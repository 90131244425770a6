"""Transforms, users' own classes and far cuts, each against SciPy or a closed form."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from families import Blend
from numpyro.distributions import transforms
from scipy import stats
from scipy.special import ndtr

import jaxuq as uq

SCORES = np.linspace(-4, 4, 18)
ABS = transforms.AbsTransform()
through = dist.TransformedDistribution


def affine(loc, scale):
    return transforms.AffineTransform(loc, scale)


class Rayleigh(dist.Distribution):
    """Declares nothing to NumPyro. The class's own `scale` hides the loss of the instance's."""

    support = dist.constraints.positive
    scale = 1.0

    def __init__(self, scale):
        self.scale = scale
        self.settings = {"form": "square", "power": 2}
        super().__init__()

    def log_prob(self, value):
        power = self.settings["power"] if self.settings["form"] == "square" else 1
        return jnp.log(value / self.scale**2) - (value / self.scale) ** power / 2


class Sine(transforms.ParameterFreeTransform):
    def __call__(self, x):
        return jnp.sin(x)


class Formless(dist.Distribution):
    def log_prob(self, value):
        return -value


def case(name, make, truth, mark=pytest.mark.exhaustive):
    return pytest.param(make, truth, id=name, marks=mark)


@pytest.mark.parametrize(
    ("make", "truth"),
    [
        case("abs", lambda: through(dist.Normal(), ABS), stats.halfnorm(), pytest.mark.extended),
        case(
            "scaled fold",
            lambda: through(dist.FoldedDistribution(dist.Normal(1.0)), affine(5.0, 2.0)),
            stats.foldnorm(1, 5, 2),
            pytest.mark.extended,
        ),
        case(
            "fold of a moved base",
            lambda: dist.FoldedDistribution(through(dist.Cauchy(), affine(2.0, 4.0))),
            stats.foldcauchy(0.5, scale=4),
        ),
        case(
            "fold of a bounded base",
            lambda: dist.FoldedDistribution(dist.Uniform(-1.0, 2.0)),
            Blend([1 / 3, 2 / 3], [stats.uniform(0, 1), stats.uniform(0, 2)]),
            pytest.mark.extended,
        ),
        case(
            "square of a fold",
            lambda: through(
                dist.Normal(), transforms.ComposeTransform([ABS, transforms.PowerTransform(2.0)])
            ),
            stats.chi2(1),
        ),
        case(
            "power far from zero",
            lambda: through(dist.Normal(20.0), transforms.PowerTransform(2.0)),
            stats.ncx2(1, 400),
        ),
        case("own class", lambda: Rayleigh(3.0), stats.rayleigh(0, 3), ()),
        case(
            "own class within a mixture",
            lambda: dist.MixtureGeneral(
                dist.Categorical(np.array([0.4, 0.6])), [Rayleigh(3.0), Rayleigh(jnp.array(0.5))]
            ),
            Blend([0.4, 0.6], [stats.rayleigh(0, 3), stats.rayleigh(0, 0.5)]),
        ),
        case(
            "own class moved",
            lambda: through(Rayleigh(3.0), affine(1.0, 2.0)),
            stats.rayleigh(1, 6),
        ),
        case(
            "far cut",
            lambda: uq.truncated_normal(0, 1, low=9, high=10),
            stats.truncnorm(9, 10),
            pytest.mark.extended,
        ),
        case("NumPyro's", lambda: dist.TruncatedNormal(low=9.0, high=10.0), stats.truncnorm(9, 10)),
        case("far low", lambda: uq.truncated_normal(0, 1, low=45), stats.truncnorm(45, np.inf)),
        case(
            "far high", lambda: uq.truncated_normal(0, 1, high=-45), stats.truncnorm(-np.inf, -45)
        ),
    ],
)
def test_quantiles_and_density_are_right(make, truth):
    inputs = pickle.loads(pickle.dumps(uq.Inputs({"a": make()})))
    x = np.asarray(inputs.from_normal(SCORES))[:, 0]
    tail = np.where(SCORES < 0, truth.cdf(x), truth.sf(x))
    np.testing.assert_allclose(tail, ndtr(-abs(SCORES)), rtol=1e-7)
    np.testing.assert_allclose(np.exp(inputs.log_prob(x)), truth.pdf(x), rtol=1e-6)


def test_a_normal_cut_far_out_knows_its_mean():
    assert uq.truncated_normal(0, 1, low=9, high=10).mean == pytest.approx(
        stats.truncnorm.mean(9, 10)
    )


@pytest.mark.exhaustive
def test_an_undeclared_attribute_has_a_gradient():
    def median(scale):
        return uq.Inputs({"a": Rayleigh(scale)}).from_normal(np.zeros(1))[0, 0]

    assert jax.jit(jax.grad(median))(3.0) == pytest.approx(stats.rayleigh.median())


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: through(dist.Normal(), transforms.PowerTransform(2.0)), "not monotone"),
        (lambda: through(dist.Normal(), transforms.PowerTransform(-1.0)), "not monotone"),
        (lambda: through(dist.Normal(), transforms.PowerTransform(0.5)), "not monotone"),
        (lambda: through(dist.Normal(), transforms.PowerTransform(3.0)), "no inverse"),
        (lambda: through(dist.Normal(), affine(1.0, 0.0)), "not monotone"),
        (lambda: uq.mixture([through(dist.Normal(), Sine())]), "Sine is not monotone"),
        (Formless, "needs a support"),
    ],
)
def test_what_has_no_quantiles_is_refused_by_name(make, cause):
    with pytest.raises(ValueError, match=f"'load'.*{cause}"):
        uq.Inputs({"load": make()})


@pytest.mark.extended
@pytest.mark.parametrize("low", [None, pytest.param(-20, marks=pytest.mark.exhaustive)])
def test_a_kernel_density_estimate_is_a_density(low):
    kde = stats.gaussian_kde(np.random.default_rng(0).normal(3, 1, 12))
    x = uq.Inputs({"a": uq.from_pdf(kde, low)}).from_normal(SCORES)[:, 0]
    below = [kde.integrate_box_1d(-np.inf, float(own)) for own in x]
    np.testing.assert_allclose(below, ndtr(SCORES), rtol=1e-6)
