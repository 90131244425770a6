"""A calibration's likelihood, its samplers and what it finds, against exact posteriors."""

import pickle
import warnings
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import finite_differences
from linear_inverse import (
    OBSERVED,
    PRIOR_COVARIANCE,
    PRIOR_MEAN,
    converged,
    exact,
    from_runs,
    line,
    priors,
    require_posterior,
    run,
)
from scipy import special, stats

import jaxuq as uq
from jaxuq.goals import Calibration
from jaxuq.inverse.chains import Chains
from jaxuq.inverse.spikes import with_spikes
from jaxuq.inverse.tempering import CAUTIOUS, PRIOR, Population, tempered
from jaxuq.quantities import calibration

extended = pytest.mark.extended
WHITE = 0.04 * np.eye(3)
LINKED = np.array([[0.04, 0.02, 0.01], [0.02, 0.09, -0.03], [0.01, -0.03, 0.05]])
REPEATS = np.array([[3.9, 5.1, 4.0], [4.1, np.nan, 3.7], [3.8, 5.3, np.nan]])
STDS = np.array([0.1, 0.3, 0.2])


def test_a_study_of_a_linear_simulator_gives_the_exact_posterior():
    result = converged()
    mean, covariance, log_evidence = exact(OBSERVED, WHITE)
    assert result.converged
    assert result.calls < 20
    require_posterior(result, mean, covariance, log_evidence)
    assert result.sampler.startswith("NUTS")
    np.testing.assert_allclose(np.cov(result.samples.T), covariance, atol=0.1 * covariance.max())
    assert (len(result.modes), result.uninformed, result.doubts) == (1, (), ())


@pytest.mark.parametrize(
    ("observed", "options", "noise", "discrepancy"),
    [
        (OBSERVED, {"noise_std": STDS}, np.diag(STDS**2), None),
        ([3.9, np.nan, 4.0], {"noise_std": [0.1, np.nan, 0.2]}, np.diag(STDS**2), None),
        (REPEATS, {"noise_std": STDS}, np.diag(STDS**2), None),
        (REPEATS, {"noise_covariance": LINKED}, LINKED, None),
        (REPEATS, {"noise_std": 0.2, "discrepancy": 0.3}, WHITE, 0.09 * np.eye(3)),
        (REPEATS, {"noise_std": 0.2, "discrepancy": np.ones((3, 3))}, WHITE, np.ones((3, 3))),
        (REPEATS, {"noise_covariance": LINKED, "discrepancy": STDS}, LINKED, np.diag(STDS**2)),
    ],
)
def test_each_kind_of_known_noise_gives_its_exact_posterior(observed, options, noise, discrepancy):
    result = from_runs(Calibration(observed, **options))
    require_posterior(result, *exact(observed, noise, discrepancy))


@pytest.mark.parametrize(
    ("options", "std_of", "prior"),
    [
        ({"relative_noise": 0.05}, lambda y, s: 0.05 * y, None),
        ({"noise_std": 0.1, "relative_noise": 0.05}, lambda y, s: np.hypot(0.1, 0.05 * y), None),
        ({"noise_std": uq.uniform(0.05, 0.5)}, lambda y, s: s, stats.uniform(0.05, 0.45)),
        (
            {"relative_noise": stats.uniform(0.01, 0.1)},
            lambda y, s: s * y,
            stats.uniform(0.01, 0.1),
        ),
    ],
)
def test_relative_and_unknown_noise_agree_with_brute_force(options, std_of, prior):
    cube = stats.qmc.Sobol(3, rng=0).random(2**19) + 2.0**-31
    x = PRIOR_MEAN + special.ndtri(cube[:, :2]) @ np.sqrt(PRIOR_COVARIANCE)
    level = prior.ppf(cube[:, 2:]) if prior else None
    y = line(x)
    stds = np.abs(std_of(y, level))
    logs = sum(np.nansum(stats.norm.logpdf(row, y, stds), axis=1) for row in REPEATS)
    weights = special.softmax(logs)
    result = from_runs(Calibration(REPEATS, **options))
    evidence = special.logsumexp(logs) - np.log(len(x))
    require_posterior(result, weights @ x, np.cov(x.T, aweights=weights), evidence)
    if prior:
        assert result.noise.value == pytest.approx(weights @ level[:, 0], rel=0.01)
        assert np.isfinite(result.log_density(x[0], noise=0.1))
        with pytest.raises(ValueError, match="noise had a prior"):
            result.log_density(x[0])


def test_correlated_priors_keep_their_dependence():
    prior = PRIOR_COVARIANCE + 0.8 * 0.7 * (1 - np.eye(2))
    result = from_runs(Calibration(OBSERVED, 1.0), inputs=priors(correlation={("a", "b"): 0.8}))
    require_posterior(result, *exact(OBSERVED, np.eye(3), prior=prior))


def test_labelled_observations_and_noise_are_matched_by_name():
    observed = pd.DataFrame(REPEATS, columns=list("uvw"))[["w", "u", "v"]]
    noise = pd.DataFrame(LINKED, list("uvw"), list("uvw")).loc[list("vuw"), list("uwv")]
    goal = Calibration(observed, noise_covariance=noise)
    result = from_runs(goal, lambda x: pd.DataFrame(line(x), columns=list("uvw")))
    require_posterior(result, *exact(REPEATS, LINKED))


@pytest.mark.parametrize("count", [40, pytest.param(10_000, marks=extended)])
def test_many_observations_give_the_exact_posterior(count):
    rng = np.random.default_rng(0)
    slopes = rng.standard_normal((2, count))
    observed = np.array([0.8, 0.1]) @ slopes + 0.5 * rng.standard_normal(count)
    observed[3] = np.nan
    result = from_runs(Calibration(observed, 0.5), lambda x: x @ slopes)
    slopes, observed = np.delete(slopes, 3, axis=1), np.delete(observed, 3)
    covariance = np.linalg.inv(np.linalg.inv(PRIOR_COVARIANCE) + slopes @ slopes.T / 0.25)
    mean = covariance @ (np.linalg.solve(PRIOR_COVARIANCE, PRIOR_MEAN) + slopes @ observed / 0.25)
    log_evidence = (
        stats.norm.logpdf(observed, mean @ slopes, 0.5).sum()
        + stats.multivariate_normal.logpdf(mean, PRIOR_MEAN, PRIOR_COVARIANCE)
        - stats.multivariate_normal.logpdf(mean, mean, covariance)
    )
    assert isinstance(result.model, uq.CurveModel)
    require_posterior(result, mean, covariance, log_evidence)
    assert jax.jit(result.log_density)(mean) == pytest.approx(result.log_density(mean))


def test_the_log_density_is_pure_and_is_the_prior_times_the_likelihood():
    result = converged()
    x = result.samples[:3]
    expected = priors().log_prob(x) + stats.norm.logpdf(OBSERVED, line(x), 0.2).sum(axis=1)
    np.testing.assert_allclose(result.log_density(x), expected, atol=1e-3)
    np.testing.assert_allclose(jax.jit(jax.vmap(result.log_density))(x), expected, atol=1e-3)
    slopes = finite_differences(result.log_density, x[0], step=1e-2)
    np.testing.assert_allclose(jax.grad(result.log_density)(x[0]), slopes, rtol=1e-4)


def test_the_posterior_is_inputs_with_their_dependence():
    result = converged()
    mean, covariance, _ = exact(OBSERVED, WHITE)
    found = uq.moments(result.model.output(1), result.posterior)
    slopes = np.array([0.5, -1.0])
    assert found.mean == pytest.approx(line(mean)[1], abs=0.005)
    assert found.variance == pytest.approx(slopes @ covariance @ slopes, rel=0.03)


def test_an_input_that_the_data_do_not_inform_is_named_and_keeps_its_prior():
    laws = {"a": uq.normal(0.5, 1.0), "b": uq.normal(-0.2, 0.7)}
    inputs = uq.Inputs(laws | {"idle": uq.uniform(2, 3), "fixed": uq.constant(7.0)})
    result = from_runs(Calibration(OBSERVED, 0.2), inputs=inputs)
    require_posterior(result, *exact(OBSERVED, WHITE))
    assert result.uninformed == ("idle",)
    assert "the data do not inform idle" in str(result)
    assert (result.mean.value[3], result.std.value[3]) == (7, 0)
    assert result.posterior["idle"].variance == pytest.approx(1 / 12)


def test_both_modes_of_a_square_have_their_weights():
    x = np.linspace(-3, 3, 60_001)
    weights = special.softmax(stats.norm.logpdf(x, 1, 3) + stats.norm.logpdf(4, x**2, 0.2))
    result = run(Calibration([4.0], 0.2), np.square, uq.Inputs({"x": uq.normal(1.0, 3.0)}))
    positive = weights[x > 0].sum()
    assert result.converged
    assert [mode.weight for mode in result.modes] == pytest.approx([positive, 1 - positive], 0.01)
    assert [mode.mean[0] for mode in result.modes] == pytest.approx([2, -2], abs=0.01)
    assert np.mean(result.samples > 0) == pytest.approx(positive, abs=0.02)
    draws = np.asarray(result.posterior.sample(4096))
    assert np.mean(np.abs(draws - 2) < 0.3) == pytest.approx(positive, abs=0.02)


def test_a_spike_behind_a_moat_is_found_from_a_place_within_it():
    centre = np.array([0.7, -0.4, 1.1])

    def evaluate(scores):
        squares = np.sum((scores - centre) ** 2, axis=1)
        return np.tile(np.where(squares < 0.25, 30 - squares / 2e-6, 0)[:, None], 2)

    rng = np.random.default_rng(0)
    found = tempered(Population.of_prior(evaluate, 1024, 3, rng), PRIOR, CAUTIOUS, evaluate, rng)
    assert found.log_likelihoods.max() == 0
    place = centre[None] + 0.002
    found = with_spikes(found, CAUTIOUS, Population(place, evaluate(place)), evaluate, rng)
    inside = found.scores[found.log_likelihoods[:, 0] > 0]
    assert len(inside) == 1024
    np.testing.assert_allclose(inside.std(axis=0), 1e-3, rtol=0.15)


def test_few_runs_leave_intervals_that_reach_the_narrow_true_posterior():
    def bent(x):
        return np.sin(line(x) / 2)

    truth = np.array([0.6, 0.1])
    result = from_runs(Calibration(bent(truth), 1e-3), bent, count=6)
    assert not result.converged
    assert np.all(result.std.low < 1e-3)
    assert np.all((result.mean.low < truth) & (truth < result.mean.high))


@pytest.mark.parametrize("fault", ["apart", "stuck", "spread", "diverged", None])
def test_chains_are_checked(fault):
    scores = np.random.default_rng(0).standard_normal((4, 1000, 2))
    scores[0] = {"apart": scores[0] + 1, "stuck": 0, "spread": 3 * scores[0]}.get(fault, scores[0])
    assert Chains.of(scores, divergences=int(fault == "diverged")).have_mixed == (fault is None)


def test_chains_that_have_not_mixed_give_way_to_tempering(monkeypatch):
    stuck = Chains.of(np.ones((4, 1000, 2)), divergences=0)
    monkeypatch.setattr(calibration, "run_chains", lambda *_: stuck)
    result = run(Calibration(OBSERVED, 0.2))
    assert "did not mix" in result.sampler
    np.testing.assert_allclose(result.samples.std(axis=0), result.std.value, rtol=0.05)


def test_samplers_that_disagree_are_not_called_converged(monkeypatch):
    elsewhere = Chains.of(3 + np.random.default_rng(0).standard_normal((4, 1000, 2)), 0)
    monkeypatch.setattr(calibration, "run_chains", lambda *_: elsewhere)
    with pytest.warns(uq.JaxuqWarning, match="The draws have not mixed: NUTS and tempering"):
        result = run(Calibration(OBSERVED, 0.2))
    assert not result.converged
    assert "have not mixed" in result.reason


def test_an_observation_out_of_reach_is_named():
    def bounded(x):
        return np.column_stack([line(x)[:, :2], np.tanh(x[:, 0] / 3)])

    with pytest.warns(uq.JaxuqWarning) as caught:
        result = from_runs(Calibration({"u": 3.9, "v": 5.1, "w": 3.0}, 0.2), bounded, count=20)
    assert result.unreached == (2,)
    assert "cannot reach observation 'w', which is 3" in str(caught[0].message)


def test_observations_that_contradict_each_other_are_not_trusted():
    observed = OBSERVED + np.array([0, 0.8, 0.8])
    with pytest.warns(uq.JaxuqWarning, match="No inputs fit the observations as closely"):
        assert from_runs(Calibration(observed, 0.05)).unreached == ()
    assert from_runs(Calibration(observed, 0.05, discrepancy=0.6)).doubts == ()


def test_a_curved_ridge_warns_that_the_copula_cannot_hold_it():
    result = from_runs(Calibration([0.0], 0.1), lambda x: x[:, 0] ** 2 - 2 * x[:, 1] - 1, count=20)
    with pytest.warns(uq.JaxuqWarning, match="for anything joint, use result.samples"):
        assert isinstance(result.posterior, uq.Inputs)


def test_a_result_is_pickled_whole_under_stored_names():
    result = converged()
    _ = result.posterior
    data = pickle.dumps(result)
    assert b"jaxuq.inverse" not in data
    restored = pickle.loads(data)
    assert str(restored) == str(result)
    assert restored.log_density(PRIOR_MEAN) == result.log_density(PRIOR_MEAN)
    assert restored.goal.output_names == ("u", "v", "w")


@extended
def test_arviz_gets_the_chains():
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # Of its next version.
        pytest.importorskip("arviz")
    result = converged()
    posterior = result.to_arviz().posterior
    assert posterior["a"].shape == (4, 1000)
    np.testing.assert_array_equal(posterior["b"].values.ravel(), result.samples[:, 1])


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((OBSERVED,), {}, "Say how noisy"),
        ((), {"noise_std": 1}, "Give what was observed"),
        ((OBSERVED, 0), {}, "noise must be positive"),
        ((OBSERVED, [1, -1, 1]), {}, "for observation 1 it is -1"),
        ((OBSERVED, np.nan), {}, "positive and finite"),
        ((OBSERVED, [1, 1]), {}, "each of the 3 observations"),
        ((OBSERVED, uq.normal(0.2, 0.1)), {}, "positive values only"),
        (([0.0, 1.0],), {"relative_noise": 0.1}, "observation 0 is zero"),
        (([1, np.inf], 1), {}, "observation 1 is infinite"),
        (([np.nan], 1), {}, "all NaN"),
        (([], 1), {}, "a value for each output"),
        ((np.ones(10_001), 1), {}, "10,?000"),
        ((OBSERVED,), {"noise_covariance": np.ones((3, 3))}, "positive definite"),
        ((OBSERVED,), {"noise_covariance": np.eye(2)}, r"shape \(3, 3\)"),
        ((OBSERVED, 1), {"noise_covariance": LINKED}, "all of the noise"),
        ((OBSERVED, 1), {"discrepancy": -LINKED}, "semi-definite"),
        ((OBSERVED,), {"log_likelihood": True}, "give neither"),
    ],
)
def test_bad_measurements_are_refused_when_the_goal_is_made(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        Calibration(*arguments, **options)


@pytest.mark.parametrize(
    "law", [uq.interval(0, 1), uq.fuzzy(0, 1, 2), uq.design_variable(0, 1)], ids=str
)
def test_an_input_without_a_prior_is_refused_before_any_call(law):
    calls = []
    inputs = uq.Inputs({"a": uq.normal(0, 1), "b": law})
    with pytest.raises(ValueError, match=r"'b' is .* so it has no prior"):
        run(Calibration(OBSERVED, 0.2), calls.append, inputs)
    assert not calls


def test_observations_of_the_wrong_length_cost_one_call_which_is_kept(tmp_path):
    calls = []

    def counted(x):
        calls.append(x)
        return line(x)

    goal = Calibration(OBSERVED[:2], 0.2)
    with pytest.raises(ValueError, match=r"has 2 values .* the simulator has 3 outputs"):
        run(goal, counted, folder=tmp_path)
    assert len(calls) == 1
    with uq.Study(replace(goal, observed=OBSERVED), priors(), folder=tmp_path) as study:
        assert study.calls == 1
