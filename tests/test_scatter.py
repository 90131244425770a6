"""Stochastic simulators, against their exact moments and tails."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import lognorm, norm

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


def peak(a):
    return 0.1 + 0.9 * np.exp(-(((a - 0.5) / 0.12) ** 2))


def fitted_to(size, law=None, runs=400, repeats=1, noise=None):
    """A model of a + size(a, b) ε, and its inputs."""
    law = uq.uniform(0, 1) if law is None else law
    laws = uq.Inputs({"a": law, "b": uq.uniform(0, 1), "own": uq.scatter()})
    x = np.repeat(laws.design(runs // repeats), repeats, axis=0)
    noise = np.random.default_rng(0).standard_normal(runs) if noise is None else noise
    return uq.fit(x, x[:, 0] + size(x[:, 0], x[:, 1]) * noise, inputs=laws), laws


def size_of(model, a, b=0.5):
    at = [np.column_stack(np.broadcast_arrays(a, b, own)) for own in (0.0, 1.0)]
    return np.abs(model.predict(at[1]).mean - model.predict(at[0]).mean)


def test_a_peak_of_scatter_is_found_and_enters_the_answers(tmp_path):
    model, laws = fitted_to(lambda a, b: peak(a))
    a = np.array([0.1, 0.5, 0.9])
    np.testing.assert_allclose(size_of(model, a), [0.1, 1, 0.1], rtol=0.3)
    variance = uq.moment_intervals(model, laws).variance
    assert holds(variance, 1 / 12 + quad(lambda a: peak(a) ** 2, 0, 1)[0])
    assert variance.error < 0.08
    uq.save(model, tmp_path / "model.zip")
    for same in (uq.load(tmp_path / "model.zip"), model.believe([[0.3, 0.1, 0.0]])):
        np.testing.assert_allclose(size_of(same, a), size_of(model, a), rtol=1e-8)


@pytest.mark.extended
@pytest.mark.parametrize(
    ("size", "repeats"),
    [
        (lambda a, b: 0.8 - 0.65 * np.exp(-(((b - 0.35) / 0.18) ** 2)), 1),
        (lambda a, b: np.where(a > 0.6, 0.8, 0.2), 4),
        (lambda a, b: peak(a) * (0.4 + 1.2 * b), 1),
    ],
    ids=["dip", "step", "two inputs"],
)
def test_the_scatter_follows_other_shapes(size, repeats):
    model, _ = fitted_to(size, repeats=repeats)
    a, b = np.random.default_rng(1).random((2, 500))
    # The best line errs by more than 0.3.
    assert np.linalg.norm(size_of(model, a, b) - size(a, b)) < 0.22 * np.linalg.norm(size(a, b))


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:.*not normal")
def test_a_constant_scatter_gets_no_peaks_from_its_heavy_tails():
    peaked = 0
    for seed in range(10):
        noise = np.random.default_rng(seed).standard_t(4, 400)
        model, _ = fitted_to(lambda a, b: 0.3, noise=noise)
        a = np.linspace(0, 1, 9)
        peaked += np.abs(np.diff(size_of(model, a, a), 2)).max() > 1e-6
    assert peaked <= 1


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore:.*not normal", "ignore:.*an outlier")
@pytest.mark.parametrize("cov", [0.15, 0.5])
def test_a_curved_scatter_keeps_the_variance_of_an_input_without_bounds(cov):
    truth = lognorm(np.sqrt(np.log1p(cov**2)), scale=1 / np.sqrt(1 + cov**2))
    model, laws = fitted_to(lambda a, b: peak(truth.cdf(a)), uq.lognormal(mean=1.0, cov=cov))
    exact = cov**2 + quad(lambda u: peak(u) ** 2, 0, 1)[0]
    assert holds(uq.moment_intervals(model, laws).variance, exact)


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
