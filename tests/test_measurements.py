"""Distributions from measurements, against those that made them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq
from jaxuq.cli.study_file import StudyFile
from jaxuq.distributions.outliers import far_from_the_rest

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


def ends(law):
    """Past these, no draw will ever lie."""
    return np.asarray(uq.Inputs({"x": law}).from_normal([-7.0, 7.0]))[:, 0]


def with_zeros(seed, count=1):
    return np.append(np.random.default_rng(seed).gamma(0.8, size=200), np.zeros(count))


@pytest.mark.parametrize("sign", [1, pytest.param(-1, marks=pytest.mark.exhaustive)])
def test_measurements_of_one_sign_keep_it(sign):
    for seed in range(10):
        values = sign * with_zeros(seed)
        law = uq.from_samples(values)
        assert np.all(sign * ends(law) >= 0)
        assert_allclose(quantiles(law)[1], sign * stats.gamma(0.8).median(), rtol=0.25)
    assert "None is past 0" in str(law)


@pytest.mark.parametrize(
    "family",
    [
        "gamma",
        *(pytest.param(f, marks=pytest.mark.exhaustive) for f in ("normal", "gumbel", "smooth")),
    ],
)
def test_a_chosen_family_keeps_the_sign_and_the_mean(family):
    values = with_zeros(0)
    inputs = uq.Inputs({"x": uq.from_samples(values, family=family)})
    assert ends(inputs["x"])[0] >= 0
    assert_allclose(np.mean(inputs.design(1024, method="sobol")), values.mean(), rtol=0.05)


def test_fractions_stay_fractions_in_a_table_too():
    rng = np.random.default_rng(0)
    table = {"a": rng.beta(5, 1.2, 100), "b": rng.beta(2, 5, 100), "c": -rng.beta(1, 3, 100)}
    x = np.asarray(uq.from_samples(table).sample(20_000)) * [1, 1, -1]
    assert x.min() >= 0
    assert x[:, :2].max() <= 1


@pytest.mark.exhaustive
def test_several_measurements_on_a_bound_keep_their_share():
    values = np.random.default_rng(0).normal(0.5, 0.4, 100).clip(0, 1)
    x = np.asarray(uq.Inputs({"x": uq.from_samples(values)}).design(1024, method="sobol"))
    assert 0 <= x.min() < x.max() <= 1
    shares = [np.mean(x < 1e-8), np.mean(x > 1 - 1e-8)]
    assert_allclose(shares, [np.mean(values == 0), np.mean(values == 1)], atol=0.002)


def test_a_bound_is_not_assumed_far_from_the_data_or_against_the_user():
    rng = np.random.default_rng(0)
    far = rng.normal(0.3, 0.02, 50)
    assert_allclose(
        quantiles(uq.from_samples(far, family="normal")), far.mean() + far.std() * SCORES
    )
    assert ends(uq.from_samples(rng.lognormal(-2.5, 0.7, 500)))[1] > 1
    assert ends(uq.from_samples(with_zeros(0), low=-np.inf, family="normal"))[0] < 0
    with pytest.raises(ValueError, match="cannot have"):
        uq.from_samples(far, family="uniform")


def test_zeros_and_ones_are_sent_to_a_discrete_input():
    with pytest.warns(uq.JaxuqWarning, match=r"only the values \[0.0, 1.0\].*uq.discrete"):
        uq.from_samples([0, 1, 1, 0, 0, 1, 0, 0])


def with_wild(wild, truth=None):
    return np.insert((truth or stats.norm(10, 0.1)).rvs(60, random_state=0), 7, wild)


@pytest.mark.parametrize(
    ("values", "named"),
    [
        (with_wild([1000]), "have 1000 in row 7, far"),
        (with_wild([1000, -50, 1010]), "have 1000 in row 7, -50 in row 8, 1010 in row 9, far"),
        (with_wild([-999, -999], stats.lognorm(0.5, scale=300)), "-999 in row 7, -999 in row 8, f"),
        (with_wild([0.001], stats.lognorm(0.3)), "have 0.001 in row 7, far"),
        ([10] * 9 + [1000], "have 1000 in row 9, far"),
    ],
)
def test_wild_measurements_are_named(values, named):
    with pytest.warns(uq.JaxuqWarning, match=named):
        uq.from_samples(values, family="normal", low=-np.inf)


def test_wild_measurements_are_named_in_a_table_and_a_study_file(tmp_path):
    table = pd.DataFrame({"load": with_wild([1000])}, index=range(100, 161))
    with pytest.warns(uq.JaxuqWarning, match="Column 'load'.* 1000 in row 107"):
        uq.from_samples(table, family="lognormal")
    entry = f'kind = "from_samples"\nfamily = "lognormal"\nmeasurements = {table["load"].tolist()}'
    (tmp_path / "study.toml").write_text(f"[inputs.load]\n{entry}\n")
    with pytest.warns(uq.JaxuqWarning, match="1000 in row 7"):
        StudyFile.read(tmp_path / "study.toml")


@pytest.mark.parametrize(
    "truth", [stats.lognorm(1), stats.t(3), stats.gumbel_r(), stats.weibull_min(0.5), stats.expon()]
)
def test_honest_heavy_tails_are_seldom_called_wild(truth):
    samples = truth.rvs((300, 60), random_state=0)
    assert np.mean([far_from_the_rest(values).any() for values in samples]) < 0.03


def test_series_are_paired_by_their_index():
    rng = np.random.default_rng(0)
    a = pd.Series(rng.normal(size=50), range(100, 150))
    b = a + rng.normal(size=50) / 2
    wanted = uq.from_samples({"a": a, "b": b}, family="normal").copula_correlation
    assert wanted[0, 1] > 0.8
    records = pd.DataFrame({"a": a, "b": b}).to_dict("records")
    for table in ({"a": a, "b": b.sort_values()}, records):
        assert_allclose(uq.from_samples(table, family="normal").copula_correlation, wanted)
    with pytest.raises(ValueError, match=r"'b' and Column 'a' have different row indexes"):
        uq.from_samples({"a": a, "b": b.set_axis(range(101, 151))}, family="normal")
    families = pd.Series({"b": "gumbel", "a": "normal"})
    assert uq.from_samples({"a": a, "b": b}, family=families)["b"].family == "gumbel"
