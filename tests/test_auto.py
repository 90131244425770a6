"""`method="auto"`: the best candidate as one posterior, and its widening."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import compilations, dense_moments, parts, plane, plane_grid, runs, wave

import jaxuq as uq
from jaxuq.fitting import candidates
from jaxuq.model.model import widened

DATA = Path(__file__).parent / "data"
NEW = runs(7, seed=9)[0]


def kinked(x):
    return wave(x) + np.abs(x[:, 1] - 0.4)


def fitted(method="auto", **options):
    x, _ = runs(14)
    return uq.fit(x, kinked(x), inputs=plane(), method=method, transform=None, **options)


def test_it_is_the_best_member_widened_to_the_error_that_the_ensemble_expects_of_it():
    model, ensemble = fitted(), fitted("ensemble")
    assert model.mixture.members == 1 < ensemble.mixture.members
    assert np.all(np.asarray(ensemble.mixture.weights) > 0)
    best = ensemble.mixture.take(ensemble.mixture.best_members[0])
    np.testing.assert_array_equal(model.mixture.take(0).posterior.weights, best.posterior.weights)
    assert model.widening > best.posterior.widening
    grid, weights = plane_grid()
    own, mixed = jax.device_get((model.predict(grid), ensemble.predict(grid)))
    expected = weights @ (mixed.variance + (mixed.mean - own.mean) ** 2)
    assert weights @ own.variance == pytest.approx(expected, rel=0.05)
    assert model.coverage_factor == ensemble.coverage_factor > fitted("single").coverage_factor


def test_a_given_noise_and_process_std_stay_what_they_were():
    model = fitted(noise=0.01, process_std=0.2)
    assert model.widening > 2
    assert (model.noise_std, model.process_std) == pytest.approx((0.01, 0.2))
    assert "widening" in str(model)


def test_the_widening_reaches_every_variance_and_nothing_else():
    model = fitted(noise=0.05)
    wide = widened(model, 4.0)
    for name in ("length_scale", "process_std", "noise_std"):
        np.testing.assert_array_equal(getattr(wide, name), getattr(model, name))
    pool = np.asarray(plane().sample(300))
    for variance in (
        lambda m: m.predict(NEW).variance,
        lambda m: m.predict(pool).variance,
        lambda m: m.covariance(NEW),
        lambda m: m.functional(NEW, np.ones(7)).variance,
        lambda m: m.leave_one_out().variance - 0.05**2,
        lambda m: m.condition(NEW[:1], [1.0]).predict(NEW).variance,
        lambda m: m.with_outputs(2 * m.y).predict(NEW).variance,
        lambda m: np.array(parts(uq.moments(m, plane())))[[1, 3]],
    ):
        np.testing.assert_allclose(variance(wide), 4 * variance(model), rtol=1e-9)
    np.testing.assert_array_equal(wide.predict(NEW).mean, model.predict(NEW).mean)


def test_its_moments_match_dense_integration():
    model = fitted()
    truth = dense_moments(model, *plane_grid(50))
    np.testing.assert_allclose(parts(uq.moments(model, plane())), truth, rtol=0.01)


def test_selection_prunes_a_widened_model_rightly():
    x, _ = runs(48)
    model = widened(uq.fit(x, kinked(x), inputs=plane(), method="auto", transform=None), 400.0)
    pool, rule = np.asarray(plane().sample(5000)), uq.criteria.EI(best=-1.0)
    np.testing.assert_array_equal(
        uq.select(model, pool, rule, 20), uq.select(model, pool, rule, 20, prune=False)
    )


def test_without_inputs_the_candidates_are_compared_at_the_runs():
    x, _ = runs(14, seed=1)
    model, ensemble = (uq.fit(x, kinked(x), method=m, transform=None) for m in ("auto", "ensemble"))
    own, mixed = jax.device_get((model.leave_one_out(), ensemble.leave_one_out()))
    expected = np.mean(mixed.variance + (mixed.mean - own.mean) ** 2)
    assert np.mean(own.variance) == pytest.approx(expected, rel=1e-6)


def test_a_plan_that_hides_terms_keeps_members_for_them():
    x = np.stack(np.meshgrid([-1.0, 1.0], [-1.0, 0.0, 1.0]), -1).reshape(-1, 2)
    inputs = uq.Inputs({"a": uq.uniform(-1, 1), "b": uq.uniform(-1, 1)})
    model = uq.fit(x, x[:, 0] ** 2 + x[:, 1], inputs=inputs, method="auto")
    with pytest.warns(uq.JaxuqWarning, match="levels"):
        mean = uq.moment_intervals(model, inputs).mean
    assert mean.low < 1 / 3 < mean.high


def with_outputs(x):
    return plane(), x, np.column_stack([wave(x), kinked(x)]), {}


def with_levels(x):
    level = np.arange(len(x)) % 2
    return plane(), x, np.where(level, wave(x), 0.5 * wave(x) + x[:, 0]), {"fidelity": level}


def with_gradients(x):
    a, b = x[:10].T
    gradients = np.column_stack([2 * np.cos(2 * a) + b, a + 0.6 * b])
    return plane(), x[:10], wave(x[:10]), {"gradients": gradients}


def with_categories(x):
    inputs = plane().replace({"b": uq.categorical(["low", "middle", "high"])})
    x = np.column_stack([x[:, 0], np.arange(len(x)) % 3])
    return inputs, x, wave(x), {}


@pytest.mark.extended
@pytest.mark.parametrize("case", [with_outputs, with_levels, with_gradients, with_categories])
def test_it_stays_one_posterior_beside_other_features(case, tmp_path):
    inputs, x, y, options = case(runs(24)[0])
    uq.save(uq.fit(x, y, inputs=inputs, method="auto", **options), tmp_path / "model.zip")
    model = uq.load(tmp_path / "model.zip")
    assert model.mixture.members == 1
    assert np.all(np.asarray(model.widening) >= 1)
    new = np.asarray(inputs.sample(200, seed=3))
    found = jax.device_get(jax.jit(lambda m: m.output(0).predict(new))(model))
    assert np.mean((found.mean - wave(new)) ** 2 < model.coverage_factor**2 * found.variance) > 0.85


def test_a_file_of_version_4_still_opens():
    facts = json.loads((DATA / "predictions-4-auto.json").read_text())
    model = uq.load(DATA / "model-4-auto.zip")
    prediction = model.predict([[0.7, 0.1]])
    found = prediction.mean[0], prediction.variance[0], model.widening, model.coverage_factor
    np.testing.assert_allclose(found, facts, rtol=1e-6)


def test_a_study_returns_one_posterior_and_between_wide_searches_does_little(monkeypatch):
    study = uq.Study(uq.goals.Moments(), plane(), data=runs(25), transform=None)
    study.ask()
    model = study.result().model
    assert (model.mixture.members, model.is_calibrated) == (1, True)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(model))
    monkeypatch.delattr(candidates, "select_per_level")
    with compilations() as counts:
        study.tell(NEW[:2], wave(NEW[:2]))
        assert study.result().model.run_count == 27
    assert not counts
