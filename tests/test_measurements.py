"""Distributions from measurements, against those that made them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq

SCORES = np.array([-2.0, 0.0, 2.0])


def quantiles(law):
    return np.asarray(uq.Inputs({"x": law}).from_normal(SCORES))[:, 0]


@pytest.mark.parametrize(
    ("family", "truth", "bounds"),
    [
        ("normal", stats.norm(-3e-9, 1e-9), {}),
        ("lognormal", stats.lognorm(0.6, scale=2e11), {}),
        ("weibull", stats.weibull_min(12, scale=400), {}),
        ("gumbel", stats.gumbel_r(0, 2), {}),
        ("beta", stats.beta(2, 5, 1, 3), {"low": 1, "high": 4}),
    ],
)
def test_the_family_of_many_measurements_is_found(family, truth, bounds):
    law = uq.from_samples(truth.rvs(3000, random_state=0), **bounds)
    assert law.family == family
    assert_allclose(truth.cdf(quantiles(law)), stats.norm.cdf(SCORES), atol=0.02)


@pytest.mark.extended
def test_two_peaks_get_a_smooth_estimate_that_keeps_within_its_bounds():
    rng = np.random.default_rng(0)
    values = np.append(np.abs(rng.normal(0, 1, 300)), rng.normal(8, 0.5, 100))
    inputs = uq.Inputs({"x": uq.from_samples(values, low=0)})
    sample = np.asarray(inputs.design(4096, method="sobol"))[:, 0]
    assert inputs["x"].family == "smooth"
    assert sample.min() >= 0
    assert_allclose([np.mean(sample > 5), np.mean(sample < 1)], [0.25, 0.75 * 0.683], atol=0.03)


def test_it_says_what_it_chose_and_how_little_it_knows_of_the_tails():
    text = str(uq.Inputs({"x": uq.from_samples(stats.norm(100, 5).rvs(20, random_state=1))}))
    assert "from 20 measurements" in text
    assert "would fit about as well" in text
    assert "up to 14 % may lie in each" in text


def test_a_table_gives_the_correlations_too():
    z = stats.multivariate_normal(cov=[[1, 0.7], [0.7, 1]]).rvs(1000, random_state=0)
    table = pd.DataFrame({"a": np.exp(z[:, 0]), "b": z[:, 1], "c": 2.0})
    inputs = uq.from_samples(table, family={"b": "normal"}, others={"d": uq.uniform(0, 1)})
    assert inputs.names == ("a", "b", "c", "d")
    assert inputs.linked == ((0, 1),)
    assert_allclose(inputs.copula_correlation[0, 1], 0.7, atol=0.04)


@pytest.mark.parametrize(
    ("values", "options", "cause"),
    [
        ([1, 2, 3], {}, "at least 5"),
        ([1, 2, 3, 4, np.nan], {}, "row 4"),
        ([1, 2, 3, 4, 5], {"low": 2}, "past the bounds"),
        ([-1, 2, 3, 4, 5], {"family": "lognormal"}, "cannot have"),
        ({"a": [1, 2, 3, 4, 5], "b": [1, 2, 3, 4, 5, 7]}, {}, "equally long"),
        ({"a": [1, 2, 3, 4, "x"]}, {}, "Column 'a'"),
    ],
)
def test_bad_measurements_name_their_cause(values, options, cause):
    with pytest.raises(ValueError, match=cause):
        uq.from_samples(values, **options)
