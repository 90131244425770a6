"""Stochastic simulators, against their exact moments and tails."""

import numpy as np
import pytest
from scipy.stats import norm

import jaxuq as uq


def inputs():
    return uq.Inputs({"x": uq.normal(0.0, 1.0), "y": uq.normal(0.0, 1.0), "own": uq.scatter()})


def noisy(x, rng, std=0.6):
    x = np.asarray(x)
    return 10 + x[..., 0] + 0.5 * x[..., 1] + std * rng.standard_normal(x.shape[:-1])


def holds(estimate, truth):
    return np.all((estimate.low <= truth) & (truth <= estimate.high))


@pytest.fixture(scope="module")
def model():
    x = inputs().design(200)
    return uq.fit(x, noisy(x, np.random.default_rng(0)), inputs=inputs(), trend="linear")


def test_real_scatter_enters_the_variance_the_indices_and_the_tails(model):
    variance = uq.moment_intervals(model, inputs()).variance
    assert holds(variance, 1.61)
    assert variance.error < 0.3
    assert holds(uq.sobol_intervals(model, inputs()).first, np.array([1, 0.25, 0.36]) / 1.61)
    tail = uq.quantile_intervals(model, inputs(), 0.99).quantile
    assert holds(tail, norm.ppf(0.99, 10, np.sqrt(1.61)))
    assert tail.low > norm.ppf(0.99, 10, np.sqrt(1.25))


def test_more_runs_keep_the_scatter(model):
    points = np.array([[0.0, 0.0, 0.0], [0.0, 0.0, 1.0]])
    before, after = (each.predict(points) for each in (model, model.believe([[0.3, 0.1, 0.0]])))
    np.testing.assert_allclose(after.mean, before.mean, rtol=1e-9)
    assert abs(before.mean[1] - before.mean[0]) == pytest.approx(0.6, abs=0.06)


def test_the_scatter_may_depend_on_the_inputs():
    x = np.asarray(inputs().design(200))
    y = noisy(x, np.random.default_rng(0), 0.6 + 0.2 * x[:, 1])
    fitted = uq.fit(x, y, inputs=inputs(), trend="linear")
    ends = fitted.predict([[0, level, own] for level in (-1.5, 1.5) for own in (0, 1)]).mean
    np.testing.assert_allclose(np.abs(ends[1::2] - ends[::2]), [0.3, 0.9], atol=0.1)


def test_scatter_that_is_not_normal_is_warned_of():
    x = np.asarray(inputs().design(200))
    y = x[:, 0] + np.random.default_rng(0).exponential(size=200)
    with pytest.warns(uq.JaxuqWarning, match="not normal"):
        uq.fit(x, y, inputs=inputs(), trend="linear")


def test_what_scatter_cannot_do_is_refused():
    with pytest.raises(ValueError, match="once"):
        uq.Inputs({"a": uq.scatter(), "b": uq.scatter()})
    for options, cause in [({"noise": 0.1}, "fitted"), ({"costs": [1, 5]}, "one fidelity")]:
        with pytest.raises(ValueError, match=cause):
            uq.Study(uq.goals.Moments(), inputs(), **options)


@pytest.mark.extended
def test_a_default_study_of_failure_counts_real_scatter_and_says_when_it_does_not():
    rng = np.random.default_rng(0)
    goal = uq.goals.FailureProbability()
    real = uq.run(goal, lambda x: 13 - noisy(x, rng), inputs(), budget=60, progress=False)
    assert not real.x[:, 2].any()
    assert holds(real.probability, norm.sf(3 / np.sqrt(1.61)))
    assert "numerical" not in str(real)
    plain = uq.Inputs({name: inputs()[name] for name in "xy"})
    data = real.x[:, :2], real.y
    assert "numerical" in str(uq.Study(goal, plain, data=data, noise="fit").result())
