"""The discrete families of SciPy and NumPyro, against those libraries' own moments."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq

SCIPY = {
    "bernoulli": (0.3,),
    "betabinom": (5, 2.3, 0.6),
    "betanbinom": (5, 9.3, 1),
    "binom": (10**7, 1e-6),
    "boltzmann": (1.4, 19),
    "dlaplace": (0.8,),
    "geom": (0.5,),
    "hypergeom": (30, 12, 6),
    "logser": (0.6,),
    "nbinom": (0.4, 0.4),
    "nchypergeom_fisher": (140, 80, 60, 0.5),
    "nchypergeom_wallenius": (140, 80, 60, 0.5),
    "nhypergeom": (20, 7, 1),
    "planck": (0.5,),
    "poisson": (3,),
    "poisson_binom": ([0.1, 0.6, 0.7],),
    "randint": (7, 31),
    "skellam": (15, 8),
    "yulesimon": (11,),
    "zipf": (6.6,),
    "zipfian": (1.25, 10),
}
NUMPYRO = {
    "BernoulliLogits": (0.3,),
    "BernoulliProbs": (0.3,),
    "BetaBinomial": (2.0, 3000.0, 10000),
    "BetaNegativeBinomial": (3.0, 12.0, 4.0),
    "BinomialLogits": (7.0, 10000),
    "BinomialProbs": (0.001, 10000),
    "DiscreteUniform": (-3, 5),
    "GammaPoisson": (8.0, 5.0),
    "GeometricLogits": (0.2,),
    "GeometricProbs": (0.2,),
    "HurdleLogits": (dist.Poisson(4.0), 0.3),
    "HurdlePoisson": (0.3, 4.0),
    "HurdleProbs": (dist.NegativeBinomial2(4.0, 2.0), 0.3),
    "NegativeBinomial2": (50.0, 0.9),
    "NegativeBinomialLogits": (5, -0.4),
    "NegativeBinomialProbs": (5, 0.4),
    "Poisson": (3.0,),
    "ZeroInflatedLogits": (dist.NegativeBinomial2(4.0, 2.0), 0.3),
    "ZeroInflatedPoisson": (0.3, 4.0),
    "ZeroInflatedProbs": (dist.Binomial(10000, 0.001), 0.3),
}
# These have probabilities, and no moments.
CATEGORIES = {
    "CategoricalLogits": (jnp.array([0.2, 0.8]),),
    "CategoricalProbs": (jnp.array([0.2, 0.8]),),
    "OrderedLogistic": (0.3, jnp.array([-1.0, 1.0])),
}
VECTORS = {
    "DirichletMultinomial": (jnp.ones(2), 3),
    "MultinomialLogits": (jnp.ones(2), 3),
    "MultinomialProbs": (jnp.array([0.2, 0.8]), 3),
}


def read(law):
    return uq.Inputs({"n": law})["n"]


def moments(law):
    values, shares = np.asarray(law.values), np.asarray(law.probabilities)
    return shares @ values, shares @ (values - shares @ values) ** 2


@pytest.mark.exhaustive
def test_every_family_has_its_librarys_moments_or_is_refused_by_name():
    assert set(SCIPY) == {
        n for n, kind in vars(stats).items() if isinstance(kind, stats.rv_discrete)
    }
    modules = (dist.discrete.__name__, dist.conjugate.__name__)
    classes = {name: kind for name, kind in vars(dist).items() if isinstance(kind, type)}
    assert {*NUMPYRO, *CATEGORIES, *VECTORS} == {
        name for name, kind in classes.items() if kind.__module__ in modules
    }
    for name, shapes in SCIPY.items():
        law = getattr(stats, name)(*shapes, loc=0.1)
        with warnings.catch_warnings(action="ignore"):
            truth = law.mean(), law.var()
        assert_allclose(moments(read(law)), truth, rtol=1e-7, err_msg=name)
    for name, parameters in NUMPYRO.items():
        law = classes[name](*parameters)
        assert_allclose(moments(read(law)), (law.mean, law.variance), rtol=1e-5, err_msg=name)
    for name, parameters in CATEGORIES.items():
        law = classes[name](*parameters)
        assert_allclose(read(law).probabilities, law.probs)
    for name, parameters in VECTORS.items():
        with pytest.raises(ValueError, match=f"'n'.*{name}"):
            read(classes[name](*parameters))


@pytest.mark.parametrize(
    ("law", "truth"),
    [
        (dist.NegativeBinomial2(5.0, 2.0), (5, 17.5)),
        (dist.Binomial(10000, 0.001), (10, 9.99)),
        (stats.poisson(3, loc=0.1), (3.1, 3)),
        (stats.poisson(3, -0.7), (2.3, 3)),
    ],
)
def test_long_and_shifted_counts_are_accepted(law, truth):
    assert_allclose(moments(read(law)), truth, rtol=1e-6)


def test_a_heavy_tail_is_never_cut_in_silence():
    with pytest.warns(uq.JaxuqWarning, match="'n': zipf has a heavy tail"):
        read(stats.zipf(3.5))
    with pytest.raises(ValueError, match="'n': zipf spreads"):
        read(stats.zipf(2))


@pytest.mark.parametrize("values", [[0.1, 0.2, 0.3], [-1e9, 0.1, 0.25]])
def test_a_table_of_values_keeps_them_exactly(values):
    table = stats.rv_discrete(values=(values, [0.2, 0.3, 0.5]))
    assert read(table).values.tolist() == read(table()).values.tolist() == values
    assert read(table(loc=0.3)).values.tolist() == [value + 0.3 for value in values]
