"""Calibration beside the other features of a study, and on problems that are not linear."""

import pickle

import numpy as np
import pytest
from linear_inverse import OBSERVED, SLOPES, exact, line, priors, require_posterior, run
from scipy import special, stats

import jaxuq as uq
from jaxuq.goals import Calibration

pytestmark = pytest.mark.extended
TIMES = np.linspace(0, 2, 30)
MEASURED = np.array([1.6, 0.4, 0.9])
GOAL = Calibration(MEASURED, 0.1)


def bent(x):
    a, b = np.asarray(x).T[:2]
    return np.stack([np.exp(a / 2), np.sin(a / 2 + b), a + b**2 / 2], axis=-1)


def decay(x):
    a, b = np.asarray(x).T[..., None]
    return (2 + a / 2) * np.exp(-np.exp(b / 2) * TIMES)


def brute_force(function, observed, std):
    x = np.asarray(priors().from_normal(special.ndtri(stats.qmc.Sobol(2, rng=0).random(2**18))))
    logs = stats.norm.logpdf(observed, function(x), std).sum(axis=1)
    weights = special.softmax(logs)
    return weights @ x, np.cov(x.T, aweights=weights), special.logsumexp(logs) - np.log(len(x))


def require_bent_posterior(result):
    assert result.converged
    require_posterior(result, *brute_force(bent, MEASURED, 0.1), tolerance=0.05)


def test_runs_go_to_the_posterior():
    result = run(GOAL, bent)
    require_bent_posterior(result)
    assert result.calls <= 25
    misfits = np.linalg.norm(result.y - MEASURED, axis=1)
    assert np.median(misfits[8:]) < np.median(misfits[:8]) / 2


def test_a_log_likelihood_can_be_the_one_output():
    def log_likelihood(x):
        return stats.norm.logpdf(MEASURED, bent(x), 0.1).sum()

    result = run(Calibration(log_likelihood=True), log_likelihood, budget=80)
    require_bent_posterior(result)
    assert result.fitted is None
    with pytest.raises(ValueError, match="no observations to draw"):
        result.plot("fit")


def test_batches_are_spread_out():
    study = uq.Study(GOAL, priors(), budget=48)
    while not study.done:
        x = study.ask(4).x
        assert len(np.unique(x, axis=0)) == len(x)
        study.tell(x, bent(x))
    require_bent_posterior(study.result())


@pytest.mark.parametrize("lost", [[0, 1, 2], [1]], ids=["all outputs", "one output"])
def test_failed_runs_away_from_the_posterior_do_no_harm(lost):
    def fragile(x):
        y = bent(x)
        y[lost] *= np.nan if x[0] < -0.3 else 1
        return y

    with pytest.warns(uq.JaxuqWarning, match="failed"):
        result = run(GOAL, fragile)
    assert result.failures
    require_bent_posterior(result)


def test_a_posterior_where_the_simulator_fails_is_doubted():
    with pytest.warns(uq.JaxuqWarning) as caught:
        run(GOAL, lambda x: bent(x) * (np.nan if x[0] > 0.85 else 1), budget=25)
    assert any("posterior lies where the simulator fails" in str(w.message) for w in caught)


@pytest.mark.parametrize("function", [bent, decay])
def test_a_cheap_model_helps_and_its_bias_stays_out(function):
    observed = function([0.9, -0.1])
    levels = [uq.Simulator(lambda x: 0.9 * function(x) + 0.3, cost=0.1), uq.Simulator(function)]
    result = run(Calibration(observed, 0.1), levels)
    assert result.converged
    assert min(result.calls_per_level) > 0
    require_posterior(result, *brute_force(function, observed, 0.1), tolerance=0.05)


def test_gradients_are_used():
    simulator = uq.Simulator(lambda x: (line(x), SLOPES.T), gradients=True)
    result = run(Calibration(OBSERVED, 0.2), simulator)
    assert result.gradients.shape == (result.calls, 3, 2)
    require_posterior(result, *exact(OBSERVED, 0.04 * np.eye(3)))


def test_a_noisy_simulator_is_smoothed():
    rng = np.random.default_rng(0)
    goal = Calibration(OBSERVED, 0.2, rtol=0.1)
    result = run(goal, lambda x: line(x) + 0.01 * rng.standard_normal(3), noise="fit")
    require_posterior(result, *exact(OBSERVED, 0.04 * np.eye(3)), tolerance=0.1)


def test_a_category_gets_its_probabilities():
    shifts = np.array([[0, 0, 0], [0, 0.2, 0.2], [0, 1.0, 1.0]])
    chances = np.array([0.2, 0.5, 0.3])
    grade = uq.categorical(["low", "middle", "high"], chances)
    inputs = uq.Inputs({"a": priors()["a"], "b": priors()["b"], "grade": grade})
    result = run(Calibration(OBSERVED, 0.2), lambda x: line(x) + shifts[int(x[2])], inputs)
    evidences = [exact(OBSERVED - shift, 0.04 * np.eye(3))[2] for shift in shifts]
    expected = special.softmax(evidences + np.log(chances))
    assert result.converged
    found = np.exp(result.posterior["grade"].log_prob(np.arange(3.0)))
    np.testing.assert_allclose(found, expected, atol=0.01)
    assert "middle" in str(result)
    assert result.plot().child_axes[-1].get_xticklabels()[2].get_text() == "high"


def test_a_reopened_folder_goes_on_and_serves_new_measurements(tmp_path):
    whole = run(GOAL, bent)
    with uq.Study(GOAL, priors(), budget=40, folder=tmp_path) as study:
        while study.calls < 10:
            x = study.ask().x
            study.tell(x, bent(x))
    resumed = run(GOAL, bent, folder=tmp_path)
    np.testing.assert_array_equal(resumed.x, whole.x)
    np.testing.assert_array_equal(resumed.samples, whole.samples)
    elsewhere = bent([-0.5, 0.4])
    other = run(Calibration(elsewhere, 0.1), bent, budget=60, folder=tmp_path)
    assert other.converged
    require_posterior(other, *brute_force(bent, elsewhere, 0.1), tolerance=0.05)


def test_a_pickled_study_goes_on():
    study = uq.Study(GOAL, priors())
    while study.calls < 10:
        x = study.ask().x
        study.tell(x, bent(x))
    data = pickle.dumps(study)
    assert b"jaxuq.inverse" not in data
    np.testing.assert_array_equal(pickle.loads(data).ask().x, study.ask().x)


def test_measurements_lead_to_a_failure_probability_in_two_calls():
    inputs = uq.Inputs({"a": uq.lognormal(mean=1.0, cov=0.5), "b": uq.uniform(-1.0, 1.0)})
    found = run(Calibration(OBSERVED, 0.2), inputs=inputs)
    failure = run(uq.goals.FailureProbability(), lambda x: 1.6 - x.sum(), found.posterior)
    x = np.asarray(inputs.from_normal(special.ndtri(stats.qmc.Sobol(2, rng=0).random(2**20))))
    weights = special.softmax(stats.norm.logpdf(OBSERVED, line(x), 0.2).sum(axis=1))
    expected = weights @ (x.sum(axis=1) > 1.6)
    assert 0.005 < expected < 0.1
    assert failure.probability.value == pytest.approx(expected, rel=0.1)


def test_a_narrow_posterior_is_not_lost_where_the_model_is_unsure():
    times = np.linspace(0, 6, 200)

    def ringing(x):
        a, b = np.asarray(x).T[..., None]
        return (2 + a / 2) * np.exp(-0.3 * times) * np.cos((3 + b) * times)

    truth = np.array([0.9, 0.3])
    result = run(Calibration(ringing(truth), 0.02), ringing, budget=60)
    assert result.converged
    is_found = [np.abs(step.answer.mean.value - truth).max() < 0.01 for step in result.history]
    assert all(is_found[is_found.index(True) :])
