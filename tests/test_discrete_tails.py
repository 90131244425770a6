"""Tails of e + 6 d [storm] + bolts, against sums of normal tails over the levels."""

from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from helpers import finite_differences
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.stats import norm

import jaxuq as uq
from jaxuq.design.space import DesignSpace
from jaxuq.quantities.failure import ProbabilityOfFailure
from jaxuq.quantities.linearisation import Sampling
from jaxuq.quantities.moments import MeanAndVariance
from jaxuq.quantities.tails import Quantiles

BOLTS = np.array([0.0, 1.0, 2.0])
SHARES = np.array([0.5, 0.3, 0.2])
# The chance of a storm and a level: in the storm's tail, just short of it, and with a rare storm.
CASES = [(0.1, 0.95), (0.1, 0.89), (1e-5, 1 - 5e-6), (1e-4, 0.99)]


def weather(storm):
    """The storm stands between likelier categories, where a wide sample does not reach it."""
    return uq.Inputs(
        {
            "e": uq.normal(0.0, 1.0),
            "d": uq.design_variable(0.5, 1.5),
            "sky": uq.categorical(["sun", "storm", "rain"], [0.5 - storm, storm, 0.5]),
            "bolts": uq.discrete(BOLTS, SHARES),
        }
    )


def load(x):
    return x[..., 0] + 6 * x[..., 1] * (x[..., 2] == 1) + x[..., 3]


def levels(storm, d):
    return np.append(BOLTS, BOLTS + 6 * d), np.append((1 - storm) * SHARES, storm * SHARES)


def exact(storm, level, d):
    means, weights = levels(storm, d)
    quantile = brentq(lambda q: weights @ norm.sf(q - means) - (1 - level), -9, 30, xtol=1e-13)
    z = quantile - means
    return np.array([quantile, quantile + weights @ (norm.pdf(z) - z * norm.sf(z)) / (1 - level)])


def with_slope(function):
    return function(1.0), finite_differences(lambda d: function(d[0]), [1.0])[..., 0]


@pytest.fixture(scope="module")
def model():
    x = np.asarray(weather(0.25).design(48)) * [2, 1, 1, 1]
    return uq.fit(x, load(x), inputs=weather(0.25), trend="quadratic")


def tails(model, inputs, level, d):
    found = uq.quantile(model, inputs, level, at={"d": d})
    return jax.numpy.stack([found.quantile, found.tail_mean])


@pytest.mark.parametrize(("storm", "level"), CASES)
def test_quantiles_and_tail_means_are_exact(model, storm, level):
    assert_allclose(tails(model, weather(storm), level, 1.0), exact(storm, level, 1.0), atol=2e-3)


@pytest.mark.exhaustive
def test_their_slopes_are_exact_under_jit(model):
    @jax.jit
    def slopes(inputs):
        return jax.jacrev(partial(tails, model, inputs, 0.95))(1.0)

    for storm in (0.1, 0.06, 1e-3):
        assert_allclose(
            slopes(weather(storm)), with_slope(partial(exact, storm, 0.95))[1], atol=5e-3
        )


@pytest.mark.exhaustive
def test_an_output_with_few_values_has_one_of_them_as_its_quantile(model):
    """The CDF at 0, 1, 2, 6, 7 and 8 is 0.45, 0.72, 0.9, 0.95, 0.98 and 1."""
    wanted = [0.2, 0.45, 0.9, 0.93, 0.99]

    def quantiles(d):
        return uq.quantile(model, weather(0.1), wanted, at={"d": d, "e": 0.0}).quantile

    assert_allclose(quantiles(1.0), [0, 0, 2, 6, 8], atol=2e-3)
    assert_allclose(jax.jacrev(quantiles)(1.0), [0, 0, 0, 6, 6], atol=2e-3)


@pytest.mark.exhaustive
def test_inputs_that_are_too_many_to_sum_are_named(model):
    many = weather(0.1).replace({"bolts": uq.discrete(np.linspace(0, 2, 2000))})
    with pytest.warns(uq.JaxuqWarning, match=r"\['bolts'\] are sampled"):
        uq.quantile(model, many, 0.95, at={"d": 1.0})


def test_an_interval_holds_a_rare_category_between_likely_ones(model):
    found = uq.quantile_intervals(model, weather(1e-5), 1 - 5e-6, at={"d": 1.4})
    truths = exact(1e-5, 1 - 5e-6, 1.4)
    for estimate, truth in zip((found.quantile, found.tail_mean), truths, strict=True):
        assert estimate.low < truth < estimate.high < estimate.low + 0.2


def test_an_interval_spans_a_gap_that_the_sample_cannot_decide(model):
    found = uq.quantile_intervals(model, weather(0.1), [0.89999, 0.90001], at={"d": 1.0, "e": 0.0})
    assert np.all((found.quantile.low < [2, 6]) & (found.quantile.high > [2, 6]))


def test_a_failure_probability_counts_a_rare_category():
    x = np.asarray(weather(0.25).design(48)) * [2, 1, 1, 1]
    margin = uq.fit(x, 8 - load(x), inputs=weather(0.25), trend="quadratic")
    means, weights = levels(1e-5, 1.0)
    truth = weights @ norm.sf(8 - means)
    at = {"d": 1.0}
    assert_allclose(uq.failure_probability(margin, weather(1e-5), at=at), truth, rtol=2e-3)
    found = uq.failure_intervals(margin, weather(1e-5), at=at).probability
    assert found.low < truth < found.high < 1.1 * found.low


def test_a_designs_mean_counts_a_rare_category():
    values, slopes = in_design(MeanAndVariance(), weather(1e-3), load)
    assert_allclose([values[0], slopes[0]], [0.706, 0.006])


def in_design(quantity, inputs, output):
    """The values at d = 1, and the slopes that their linearisation gives."""
    space = DesignSpace.of(inputs, np.random.default_rng(0))
    responses = [SimpleNamespace(values=output, scale=10.0)]
    nominal = np.array([[0.0, 1.0, 0.0, 0.0]])
    sampling = Sampling(1.0, quantity.aim(space, responses, nominal, 1.0))
    values, (term,) = quantity.linearise(space, responses, nominal, sampling)
    return values[0], term.weights[0] @ (output(term.x[0] + nominal) - output(term.x[0]))


@pytest.mark.parametrize(("storm", "level"), CASES)
def test_a_designs_tails_and_their_slopes_count_every_level(storm, level):
    values, slopes = in_design(Quantiles(level), weather(storm), load)
    true_values, true_slopes = with_slope(partial(exact, storm, level))
    assert_allclose(values, true_values, atol=0.03)
    # A search has 170 points in each stratum, which tell the storm's share of the slope 6 to 3 %.
    assert_allclose(slopes, true_slopes, atol=0.18)


def test_a_designs_quantile_may_be_one_of_a_few_values():
    found = in_design(Quantiles(0.93), weather(0.1).replace({"e": 0.0}), load)
    assert_allclose(found, [[6, 7], [6, 6]], atol=1e-3)


@pytest.mark.parametrize(("storm", "limit"), [(0.1, 7.0), (1e-5, 7.0), (0.1, -2.0)])
def test_a_designs_reliability_and_its_slope_count_every_level(storm, limit):
    def index(d):
        means, weights = levels(storm, d)
        return norm.isf([weights @ norm.sf(limit - means)])

    found = in_design(ProbabilityOfFailure(), weather(storm), lambda x: limit - load(x))
    assert_allclose(found, with_slope(index), atol=1e-3)


def test_a_designs_reliability_leads_a_search_off_a_plateau():
    """Only a storm with two bolts fails, and a small change of d does not alter that."""
    inputs = weather(0.1).replace({"e": 0.0})
    index, slope = in_design(ProbabilityOfFailure(), inputs, lambda x: 7.5 - load(x))
    assert_allclose(index, norm.isf(0.02))
    assert -6 < slope[0] < -0.1


@pytest.mark.exhaustive
def test_a_design_keeps_a_rare_storm_within_its_limits():
    goal = uq.goals.RobustDesign(lambda m: -m.design["d"], [lambda m: 7.5 - m.quantile(0.9995)])
    result = uq.run(goal, load, weather(0.001), budget=60, progress=False)
    best = brentq(lambda d: exact(0.001, 0.9995, d)[0] - 7.5, 0.5, 1.5)
    assert result.design["d"] == pytest.approx(best, rel=0.01)
