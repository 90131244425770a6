import high_precision
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import dense_moments, finite_differences, parts, plane, plane_grid, runs, wave

import jaxuq as uq
from jaxuq.fitting.options import set_up
from jaxuq.gp.trends import Trend

NEW = runs(30, seed=9)[0]


def rough_guess(x):
    return 0.5 * wave(x) + 0.2 * np.asarray(x).T[1] - 4


def two_levels(cheap=rough_guess, counts=(24, 7)):
    """The levels share no points."""
    low, high = runs(counts[0])[0], runs(counts[1], seed=1)[0]
    return np.vstack([low, high]), np.append(cheap(low), wave(high)), np.repeat([0, 1], counts)


def fit(x, y, level, **options):
    return uq.fit(x, y, fidelity=level, **options)


def error(model):
    return np.sqrt(np.mean((model.predict(NEW).mean - wave(NEW)) ** 2))


def poor_guess(x):
    """Rough enough that the dense oracles keep their digits."""
    return rough_guess(x) + 0.1 * np.sin(3 * np.asarray(x).T[1])


@pytest.fixture(scope="module")
def model():
    return fit(*two_levels(poor_guess, (12, 6)))


def dense_covariance(model, a, of_a, b, of_b):
    """Kennedy and O'Hagan's, from the hyperparameters that the model reports."""
    (rho,), stds = model.rho, [model.level(i).process_std for i in (0, 1)]
    gaps = a[:, None] - b[None]
    k = [
        np.exp(-np.sum((gaps / model.level(i).length_scale[None, None]) ** 2, -1) / 2)
        for i in (0, 1)
    ]
    shared = np.outer(rho**of_a, rho**of_b) * stds[0] ** 2 * k[0]
    return shared + np.outer(of_a, of_b) * (stds[1] ** 2 - rho**2 * stds[0] ** 2) * k[1]


def test_predictions_match_the_textbook_formulas_at_both_levels(model):
    x, y, level = two_levels(poor_guess, (12, 6))
    inverse, basis = np.linalg.inv(dense_covariance(model, x, level, x, level)), np.eye(2)[level]
    precision = basis.T @ inverse @ basis
    beta = np.linalg.solve(precision, basis.T @ inverse @ y)
    for target in (0, 1):
        wanted = np.full(len(NEW), target)
        cross = dense_covariance(model, NEW, wanted, x, level)
        gap = np.eye(2)[wanted] - cross @ inverse @ basis
        covariance = dense_covariance(model, NEW, wanted, NEW, wanted) - cross @ inverse @ cross.T
        covariance += gap @ np.linalg.solve(precision, gap.T)
        p = model.level(target).predict(NEW)
        np.testing.assert_allclose(
            p.mean, beta[target] + cross @ inverse @ (y - basis @ beta), atol=1e-4
        )
        np.testing.assert_allclose(p.variance, covariance.diagonal(), rtol=1e-3, atol=1e-7)
    np.testing.assert_allclose(model.y, y)
    np.testing.assert_array_equal(model.fidelity, level)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"rho": -1.5, "noise": "fit"}, marks=pytest.mark.exhaustive),
        pytest.param({"noise": 0.1}, marks=pytest.mark.exhaustive),
    ],
)
def test_the_likelihoods_gradient_matches_finite_differences(options):
    x, y, level = two_levels(counts=(12, 6))
    (task,) = set_up(x, y, None, fidelity=level, **options).tasks
    family = jax.tree.map(jnp.asarray, task.space)
    object.__setattr__(family, "trend", Trend.per_level([Trend.named("linear", 2)] * 2))
    both = jax.jit(jax.value_and_grad(lambda v: family.objective(v, task.runs)))
    point = np.random.default_rng(0).normal(0, 0.3, family.free_count)
    np.testing.assert_allclose(
        both(point)[1], finite_differences(lambda v: both(v)[0], point), 1e-5, 1e-7
    )


def test_a_cheap_level_helps_in_any_units_and_either_sign():
    alone = error(uq.fit(*runs(7, seed=1)))
    for factor in (1, -1, 1e9):
        model = fit(*two_levels(lambda x, factor=factor: factor * rough_guess(x)))
        assert error(model) < alone / 10
        assert model.rho[0] == pytest.approx(2 / factor, rel=0.02)


def test_a_useless_cheap_level_does_little_harm():
    model = fit(*two_levels(lambda x: np.cos(3 * x[:, 0] - 2 * x[:, 1]), (24, 12)))
    assert error(model) < 1.5 * error(uq.fit(*runs(12, seed=1)))


def test_a_constant_cheap_level_does_no_harm():
    model = fit(*two_levels(lambda x: 0 * x[:, 0], (24, 12)))
    assert error(model) < 1.5 * error(uq.fit(*runs(12, seed=1)))


@pytest.mark.exhaustive
def test_three_levels_that_share_no_points_each_interpolate():
    x = np.vstack([runs(n, seed)[0] for seed, n in enumerate((22, 10, 6))])
    level = np.repeat([0, 1, 2], (22, 10, 6))
    y = np.choose(level, [-rough_guess(x), wave(x) + 0.3 * x[:, 0] ** 2, wave(x)])
    model = fit(x, y, level)
    for i in range(3):
        np.testing.assert_allclose(
            model.level(i).predict(x[level == i]).mean, y[level == i], atol=1e-3
        )
    assert error(model) < error(uq.fit(x[level == 2], y[level == 2])) / 3


def test_moments_and_sobol_indices_match_dense_integration(model):
    x, weights = plane_grid()
    for level in (model, model.level(0)):
        np.testing.assert_allclose(
            parts(uq.moments(level, plane())), dense_moments(level, x, weights), 1e-4
        )
    mean, weights = np.reshape(model.predict(x).mean, (40, 40)), weights.reshape(40, 40)
    given_a = np.sum(weights * mean, axis=1) / weights.sum(axis=1)
    first = np.cov(given_a, aweights=weights.sum(axis=1), ddof=0) / np.cov(
        mean.ravel(), aweights=weights.ravel(), ddof=0
    )
    indices = uq.sobol(model, plane())
    np.testing.assert_allclose([indices.first[0], indices.total[1]], [first, 1 - first], 1e-6)


@pytest.mark.extended
def test_moments_match_50_digit_arithmetic_when_ill_conditioned():
    x, y, level = two_levels(counts=(28, 12))
    model = fit(x, y, level)
    mean, variance, of_mean, residual, condition = high_precision.moments(model, x, y, plane())
    m = uq.moments(model, plane())
    assert condition > 1e12
    np.testing.assert_allclose([m.mean, m.variance], [mean, variance], rtol=1e-6)
    np.testing.assert_allclose([m.mean_variance, m.residual_variance], [of_mean, residual], 0.01)


@pytest.mark.exhaustive
def test_gradients_of_the_moments_match_finite_differences(model):
    def moments(p):
        m = uq.moments(model, plane().replace({"a": uq.normal(p[0], p[1])}), at={"b": p[2]})
        return jnp.stack([m.mean, m.variance, m.mean_std])

    point = np.array([0.9, 0.4, 0.3])
    truth = finite_differences(jax.jit(moments), point, 1e-2)
    np.testing.assert_allclose(jax.jit(jax.jacrev(moments))(point), truth, rtol=1e-3, atol=1e-6)


def test_conditioning_at_either_level_interpolates(model):
    grown = model.condition(NEW[:2], [poor_guess(NEW[0]), wave(NEW[1])], fidelity=[0, 1])
    assert grown.level(0).predict(NEW[:1]).mean == pytest.approx(poor_guess(NEW[:1]), abs=1e-4)
    assert grown.predict(NEW[1:2]).mean == pytest.approx(wave(NEW[1:2]), abs=1e-4)
    believed = model.believe(NEW[:1], fidelity=0)
    np.testing.assert_allclose(believed.predict(NEW).mean, model.predict(NEW).mean, atol=1e-6)
    assert believed.level(0).predict(NEW).variance[0] < 1e-8 < believed.predict(NEW).variance[0]


@pytest.mark.exhaustive
def test_scoring_and_leave_one_out(model):
    (grid, weights), p = plane_grid(), model.predict(NEW)
    np.testing.assert_allclose(
        uq.score(model, NEW, uq.criteria.U(1.0)), np.abs(p.mean - 1) / p.std, 1e-5
    )
    truth = (weights @ np.asarray(model.covariance(grid, NEW))) ** 2 / p.variance
    found = uq.score(model, NEW, uq.criteria.VarianceReduction(plane()))
    np.testing.assert_allclose(found, truth, atol=1e-3 * truth.max())
    left_out = model.leave_one_out()
    assert np.all(np.abs(left_out.mean - model.y) < 4 * left_out.std)


@pytest.mark.exhaustive
def test_predictions_agree_with_smt_where_the_models_coincide():
    from smt.applications.mfk import MFK

    x = runs(16)[0]
    low, high = rough_guess(x), wave(x[:8]) + 0.3 * np.sin(3 * x[:8, 1])
    # With one length scale for both levels, SMT's ρ is a regression coefficient: take it over.
    theta = (np.vstack([x, x[:8]]).std(axis=0, ddof=1) / 0.8) ** 2 / 2
    peer = MFK(theta0=theta, hyper_opt="NoOp", print_global=False)
    peer.set_training_values(x, low, name=0)
    peer.set_training_values(x[:8], high)
    peer.train()
    rho = peer.optimal_par[1]["beta"][0, 0]
    ours = fit(
        np.vstack([x, x[:8]]), np.append(low, high), [0] * 16 + [1] * 8, length_scale=0.8, rho=rho
    )
    assert ours.rho[0] == pytest.approx(rho)
    np.testing.assert_allclose(ours.predict(NEW).mean, peer.predict_values(NEW)[:, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"fidelity": [0, 1]}, r"shape \(2,\)"),
        ({"fidelity": [0.5] * 31}, "whole numbers"),
        ({"fidelity": [0] * 24 + [2] * 7}, "level 1 has 0"),
        ({"fidelity": [0] * 30 + [1]}, "level 1 has 1"),
        ({"rho": 0}, "not zero"),
        ({"rho": [1, 1]}, "one number or 1"),
        ({"rho": 1, "fidelity": None}, "only one"),
    ],
)
def test_bad_levels_are_refused(change, cause):
    x, y, level = two_levels()
    with pytest.raises(ValueError, match=cause):
        uq.fit(x, y, **{"fidelity": level} | change)


@pytest.mark.extended
def test_a_study_shares_its_budget_between_simulators():
    simulators = [uq.Simulator(rough_guess, cost=0.2), uq.Simulator(wave, cost=2)]
    goal = uq.goals.Moments(rtol=0)
    result = uq.run(goal, simulators, plane(), budget=9, fit_method="single", progress=False)
    cheap, costly = result.calls_per_level
    assert result.cost == pytest.approx(9) == cheap / 10 + costly
    assert (result.calls, np.sum(result.fidelity)) == (cheap + costly, costly)
    assert cheap > 16
    x, weights = plane_grid()
    assert result.mean.value == pytest.approx(weights @ wave(x), rel=2e-3)


@pytest.mark.extended
def test_the_worth_of_each_level_matches_brute_force():
    model, (grid, weights) = fit(*two_levels(counts=(8, 4))), plane_grid(30)
    goal, rng = uq.goals.Moments(), np.random.default_rng(0)
    x, worth = goal.candidates(model, goal.prepare(plane(), rng), rng)
    mean, spread = np.asarray(model.predict(grid).mean), np.var(model.y[8:])
    trust = 1 - np.mean(model.predict(x).variance) / (0.1 * spread)
    of_variance = trust**0.5 * 2 * weights * (mean - weights @ mean) / spread
    slopes = np.stack([weights / spread**0.5, of_variance])

    def left(model):
        return np.trace(slopes @ np.asarray(model.covariance(grid)) @ slopes.T)

    for level in (0, 1):
        truth = [left(model) - left(model.believe(point[None], level)) for point in x[:3]]
        np.testing.assert_allclose(worth[level, :3], truth, rtol=2e-3)


def test_a_study_of_several_levels_refuses_what_it_cannot_use():
    with pytest.raises(ValueError, match="cheapest first"):
        uq.Study(uq.goals.Moments(), plane(), costs=[10, 1])
    with pytest.raises(TypeError, match="Simulator"):
        uq.run(uq.goals.Moments(), [rough_guess, wave], plane())
    study = uq.Study(uq.goals.Moments(), plane(), costs=[1, 10])
    with pytest.raises(ValueError, match="fidelity"):
        study.tell(study.ask().x, [1.0])


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:NUTS has R-hat")  # Of a divergence or two among 400 draws.
def test_nuts_samples_both_levels():
    model = fit(*two_levels(poor_guess, (20, 10)), method="nuts", noise=0.02)
    p = model.predict(NEW)
    assert model.diagnostics.r_hat < 1.1
    assert model.diagnostics.divergences <= 4
    assert np.mean(np.abs(p.mean - wave(NEW)) < 3 * p.std) >= 0.9


@pytest.mark.exhaustive
def test_a_lifetime_from_two_levels():
    load = uq.gaussian_process("t", mean=3, std=0.5, correlation_length=1e4, terms=1)
    inputs = uq.Inputs({"p": load, "t": uq.grid(0, 30, 40)})
    simulators = [
        uq.Simulator(lambda x: 0.5 * (x[0] ** 2 - x[1]) + 1),
        uq.Simulator(lambda x: x[0] ** 2 - x[1], 10),
    ]
    result = uq.run(
        uq.goals.Lifetime(), simulators, inputs, budget=10, fit_method="single", progress=False
    )
    assert result.mean.value == pytest.approx(9.25, rel=0.005)
