import jax
import numpy as np
import pytest
from helpers import plane, plane_grid, runs, wave, wave_moments

import jaxuq as uq
from jaxuq.goals.goal import Step
from jaxuq.inputs.samples import WeightedSample
from jaxuq.integrals.intervals import MomentEstimates
from jaxuq.integrals.spread import spread_of_variance


def test_the_worth_of_a_candidate_matches_brute_force():
    model, (grid, weights) = uq.fit(*runs(10), inputs=plane()), plane_grid(80)
    mean = np.asarray(model.predict(grid).mean)
    worths = {}
    for method in ("lookahead", "akem", "variance"):
        goal, rng = uq.goals.Moments(method=method), np.random.default_rng(0)
        x, worths[method] = goal.candidates(model, goal.prepare(plane(), rng), rng)
    covariance, variance = np.asarray(model.covariance(grid, x)), model.predict(x).variance
    with_mean = weights @ covariance
    with_variance = 2 * weights * (mean - weights @ mean) @ covariance
    observed = variance + model.jitter * model.process_std**2
    # The variance would count for nothing if the model left a tenth of it unexplained.
    trust = 1 - np.mean(variance) / (0.1 * np.var(model.y))
    assert 0 < trust < 1
    truths = {
        "lookahead": (with_mean**2 + trust * with_variance**2 / np.var(model.y)) / observed,
        "akem": np.abs(with_mean) * variance * np.exp(plane().log_prob(x)),
        "variance": variance,
    }
    for method, truth in truths.items():
        np.testing.assert_allclose(
            worths[method].ravel() / worths[method].max(), truth / truth.max(), atol=1e-4
        )


def test_the_spread_of_the_variance_matches_posterior_samples():
    model, (grid, weights) = uq.fit(*runs(10)), plane_grid(14)
    draws = np.asarray(model.sample(grid, 4000))
    variances = (draws - (draws @ weights)[:, None]) ** 2 @ weights
    sample = WeightedSample.over(plane(), 1024, np.random.default_rng(0))
    spread = jax.jit(
        lambda m: m.mixture.map(
            lambda o: o.y.scale**2 * spread_of_variance(o, sample).variance ** 0.5
        )
    )
    assert spread(model) == pytest.approx(variances.std(), rel=0.1)
    assert uq.moments(model, plane()).variance == pytest.approx(variances.mean(), rel=0.01)


@pytest.mark.parametrize("method", ["lookahead", "variance"])
def test_each_method_stops_near_the_truth(method):
    result = uq.run(uq.goals.Moments(method=method), wave, plane(), budget=40, progress=False)
    assert result.converged
    assert result.calls < 40
    np.testing.assert_allclose([result.mean.value, result.variance.value], wave_moments(), 0.01)
    if method == "lookahead":  # The others rest on a single posterior, which is too sure.
        assert result.variance.low < wave_moments()[1] < result.variance.high


def test_akem_stops_near_the_truth_for_most_seeds():
    """Its stop trusts one uncalibrated posterior, and bounds only the variance's change."""
    goal, errors = uq.goals.Moments(method="akem"), []
    for seed in range(10):
        result = uq.run(goal, wave, plane(), budget=40, seed=seed, progress=False)
        assert result.converged
        assert result.calls < 40
        errors.append(np.divide([result.mean.value, result.variance.value], wave_moments()) - 1)
    assert np.all(np.median(np.abs(errors), axis=0) < 0.01)


@pytest.mark.parametrize("method", ["lookahead", "akem"])
def test_a_zero_mean_still_stops(method):
    goal = uq.goals.Moments(method=method)
    result = uq.run(goal, lambda x: (x[0] - 1) * x[1], plane(), budget=40, progress=False)
    assert result.converged
    assert result.mean.value == pytest.approx(0, abs=1e-3)


def history(variances, mean_error):
    mean = uq.Estimate(1.0, 1 - mean_error, 1 + mean_error)
    return [Step(500, 500, MomentEstimates(mean, uq.Estimate(v, 0, 9))) for v in variances]


def test_akem_needs_both_conditions_twice_running_and_relaxes_late():
    stop = uq.goals.Moments(method="akem").stop
    assert stop(history([1, 1.0005, 1.001], 0.019))
    assert not stop(history([1, 1.0005, 1.001], 0.021))
    assert not stop(history([1, 1.002, 1.002], 0.019))
    assert stop(history([1] * 101, 0.038))
    assert not stop(history([1] * 101, 0.041))


@pytest.mark.parametrize("method", ["variance", "akem"])
def test_a_published_rule_that_spends_its_budget_estimates_only_at_the_end(method):
    result = uq.run(uq.goals.Moments(0, method), wave, plane(), budget=12, progress=False)
    assert [step.calls for step in result.history] == [12]


@pytest.mark.parametrize("options", [{"rtol": -1}, {"rtol": np.nan}, {"method": "AKEM"}])
def test_bad_settings_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        uq.goals.Moments(**options)


@pytest.mark.parametrize("name", ["ishigami", "nonlinear_oscillator", "borehole", "composite_beam"])
def test_reference_values_agree_with_sampling(name):
    problem = getattr(uq.problems, name)()
    y = problem.function(problem.inputs.design(2**16, method="sobol"))
    truth = [problem.reference["mean"], problem.reference["variance"]]
    assert [y.mean(), y.var()] == pytest.approx(truth, rel=5e-4)
