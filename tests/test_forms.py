"""Transformed, piecewise and many-input models, against exact values and brute force."""

import functools
import pickle

import jax
import numpy as np
import pytest
from helpers import finite_differences, plane, plane_grid, runs, wave
from scipy.special import ndtr

import jaxuq as uq
from jaxuq.gp.kernels import KERNELS, AnyKernel
from jaxuq.reliability.failure_region import FailureRegion

extended = pytest.mark.extended
NEW = np.asarray(plane().sample(20, seed=3))


def growth(x):
    return 1e-6 * np.exp(x[..., 0] * 2.4 + 0.8 * x[..., 1])


def growth_moments(mean=1.0):
    def raw(k):
        of_b = (np.exp(1.6 * k) - np.exp(-0.8 * k)) / (2.4 * k)
        return 1e-6**k * np.exp(2.4 * k * mean + (1.2 * k) ** 2 / 2) * of_b

    return raw(1), raw(2) - raw(1) ** 2


def kink(x):
    return np.minimum(2.5 - 2 * x[..., 0] + 0.1 * x[..., 1] ** 2, 1.5 + x[..., 0] - 1.5 * x[..., 1])


def jump(x):
    return np.where(x[..., 1] < 0.7, np.sin(x[..., 0]) + x[..., 1], 4 - 3 * x[..., 0])


def standard(dim):
    return uq.Inputs({f"x{k}": uq.normal(0.0, 1.0) for k in range(dim)})


@functools.cache
def logged():
    x = runs()[0]
    return uq.fit(x, growth(x), inputs=plane(), transform="log")


@functools.cache
def ensemble(function):
    x = runs(40)[0]
    return uq.fit(x, function(x), inputs=plane(), method="ensemble")


def holds(estimate, truth):
    return np.all((estimate.low <= truth) & (truth <= estimate.high))


def test_a_log_model_is_the_lognormal_of_a_fit_by_hand():
    x, y = runs()
    model = uq.fit(x, np.exp(y), transform="log")
    by_hand = uq.fit(x, y).predict(NEW)
    mean = np.exp(by_hand.mean + by_hand.variance / 2)
    found = model.predict(NEW)
    np.testing.assert_allclose(found.mean, mean, rtol=1e-5)
    np.testing.assert_allclose(found.variance, mean**2 * np.expm1(by_hand.variance), rtol=0.01)
    np.testing.assert_allclose(model.y, np.exp(y), rtol=1e-12)
    assert (model.forms, model.has_closed_form) == (("log",), False)


@extended
def test_a_fit_is_transformed_only_if_asked_and_auto_only_if_the_runs_favour_it():
    x, y = runs()
    assert uq.fit(x, growth(x)).has_closed_form
    assert uq.fit(x, growth(x), transform="auto").forms == ("log",)
    assert uq.fit(x, -growth(x), transform="auto").forms == ("log",)
    assert uq.fit(x, 3 + y, transform="auto").has_closed_form


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda x, y: uq.fit(x, y - y[3], transform="log"), "must be positive; see rows.* 3"),
        (lambda x, y: logged().condition(x[:1] + 1, [0.0]), "must be positive"),
        (lambda x, y: uq.fit(x, y, transform="ln"), "transform"),
        (lambda x, y: uq.fit(x, y, transform="auto", process_std=1.0), "changes their units"),
        (lambda x, y: jax.jit(lambda y: uq.fit(x, y, transform="auto"))(y), "fixed trend and"),
        (lambda x, y: uq.Study(uq.goals.Density(), plane(), transform="log"), "cannot use"),
        (
            lambda x, y: uq.Study(uq.goals.Moments(), plane(), data=(x, -y), transform="log"),
            "must be positive",
        ),
    ],
)
def test_bad_uses_of_a_transform_name_their_cause(use, message):
    with pytest.raises(ValueError, match=message):
        use(*runs())


def test_a_log_model_warns_that_it_cannot_fail():
    with pytest.raises(uq.JaxuqWarning, match="can never cross zero"):
        uq.failure_probability(logged(), plane())


def test_the_rules_error_is_in_the_intervals_of_a_log_models_moments():
    found = uq.moment_intervals(logged(), plane())
    for estimate, truth in zip((found.mean, found.variance), growth_moments(), strict=True):
        assert holds(estimate, truth)
        assert estimate.error < 0.01 * truth


@extended
def test_a_log_models_moments_have_the_exact_gradient_under_jit():
    def both(mean):
        found = uq.moments(logged(), plane().replace({"a": uq.normal(mean, 0.5)}))
        return jax.numpy.stack([found.mean, found.variance])

    exact = np.array(growth_moments())
    np.testing.assert_allclose(both(1.0), exact, rtol=3e-3)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(both))(1.0), [2.4, 4.8] * exact, rtol=3e-3)


@extended
def test_a_log_fit_can_be_differentiated_in_its_runs():
    x, y = runs()

    def at_new(shift):
        outputs = np.exp(y) + shift[0] * x[:, 0] ** 2
        return uq.fit(x, outputs, transform="log", length_scale=1.5).predict(NEW).mean

    exact = finite_differences(at_new, [0.1])
    np.testing.assert_allclose(jax.jit(jax.jacfwd(at_new))(np.array([0.1])), exact, atol=1e-5)


@extended
def test_indices_of_a_product_match_their_formula():
    x, weights = plane_grid()
    factors = np.exp(x * [2.4, 0.8])
    squared_covs = weights @ factors**2 / (weights @ factors) ** 2 - 1
    first = squared_covs / (np.prod(1 + squared_covs) - 1)
    found = uq.sobol_intervals(logged(), plane())
    assert holds(found.first, first)
    assert holds(found.total, 1 - first[::-1])
    assert found.first.error.max() < 0.03


@extended
def test_held_and_correlated_inputs_follow_their_conditional_distribution():
    inputs = uq.Inputs(
        {"b": uq.normal(0.5, 0.7), "a": uq.normal(1.0, 0.5)}, correlation={("a", "b"): 0.6}
    )
    a_mean, a_variance = 1 + 0.6 * 0.5 * (1.2 - 0.5) / 0.7, 0.25 * (1 - 0.36)
    exact = 1e-6 * np.exp(0.8 * 1.2 + 2.4 * a_mean + 2.4**2 * a_variance / 2)
    assert uq.moments(logged(), inputs, at={"b": 1.2}).mean == pytest.approx(exact, rel=1e-3)


@extended
def test_bounds_and_scores_of_a_log_model_are_in_the_users_units():
    found = uq.moment_bounds(logged(), plane().replace({"b": uq.interval(0, 1)}), alphas=[0])
    least = 1e-6 * np.exp(2.4 + 0.72)
    assert holds(found.mean_lower, least)
    assert holds(found.mean_upper, least * np.exp(0.8))
    assert found.mean_upper.error < 0.01 * least
    improvement = growth(runs()[0]).min() - growth(NEW - 1)
    scores = uq.score(logged(), NEW - 1, uq.criteria.EI())
    np.testing.assert_allclose(scores, improvement.clip(0), atol=1e-10)
    assert uq.select(logged(), NEW - 1, uq.criteria.EI())[0] == improvement.argmax()


@extended
def test_a_runs_gain_on_a_log_model_is_what_it_takes_off_the_means_variance():
    x, y = runs()
    model = uq.fit(x[:12], np.exp(y[:12] / 2), inputs=plane(), transform="log")
    gains = uq.score(model, NEW, uq.criteria.VarianceReduction(plane()))
    after = model.believe(NEW[[gains.argmax()]])
    before, after = (uq.moments(each, plane()).mean_variance for each in (model, after))
    assert gains.max() == pytest.approx(float(before - after), rel=0.05)


@extended
def test_known_noise_and_fidelity_levels_go_through_a_logarithm():
    x, y = runs()
    noisy = uq.fit(x, np.exp(y), transform="log", noise=0.05 * np.exp(y)).predict(NEW)
    by_hand = uq.fit(x, y, noise=0.05).predict(NEW)
    np.testing.assert_allclose(noisy.mean, np.exp(by_hand.mean + by_hand.variance / 2), rtol=1e-4)
    level = np.arange(20) % 2
    model = uq.fit(x, growth(x) * (1 + 4 * level), fidelity=level, transform="log")
    np.testing.assert_allclose(model.predict(NEW).mean, 5 * growth(NEW), rtol=0.01)
    np.testing.assert_allclose(model.level(0).predict(NEW).mean, growth(NEW), rtol=0.01)


@extended
@pytest.mark.parametrize(
    ("function", "form"),
    [(growth, "log"), (kink, "least of 2 pieces"), (jump, "jump between 2 pieces")],
)
def test_an_ensemble_finds_the_form_and_works_as_any_model(function, form, tmp_path):
    model = ensemble(function)
    assert model.forms == (form,)
    assert ("separate outputs" in str(model)) == (function is kink)
    x = np.asarray(model.x)
    scale = function(x).std()
    np.testing.assert_allclose(model.y, function(x), atol=1e-9 * scale)
    clear = NEW[np.abs(NEW[:, 1] - 0.7) > 0.2]
    found = model.predict(clear)
    errors = np.abs(found.mean - function(clear))
    assert np.median(errors) < 0.001 * scale
    assert np.all(errors < 3 * found.std + 1e-9 * scale)
    np.testing.assert_allclose(np.diag(model.covariance(clear)), found.variance, atol=1e-9 * scale)
    drawn = model.sample(clear, 400).mean(axis=0)
    assert np.all(np.abs(drawn - found.mean) < found.std / 2 + 1e-4 * scale)
    assert model.noise_std == 0
    assert np.median(np.abs(model.leave_one_out().mean - function(x))) < 0.01 * scale

    near = np.array([[1.0, 0.69], [2.9, 1.9]])
    grown = model.condition(near, function(near))
    np.testing.assert_allclose(grown.y[-2:], function(near), rtol=1e-9)
    assert model.believe(near).run_count == 42
    doubled = model.with_outputs(2 * model.y)
    np.testing.assert_allclose(doubled.y, 2 * model.y, atol=1e-9 * scale)
    assert np.median(np.abs(doubled.predict(clear).mean - 2 * found.mean)) < 0.002 * scale

    uq.save(model, tmp_path / "model.zip")
    for copy in (uq.load(tmp_path / "model.zip"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(copy.predict(clear).mean, found.mean)

    y = function(np.asarray(plane().design(2**17, method="sobol")))
    moments = uq.moment_intervals(model, plane())
    assert holds(moments.mean, growth_moments()[0] if function is growth else y.mean())
    assert holds(moments.variance, growth_moments()[1] if function is growth else y.var())


@extended
def test_each_output_has_a_form_of_its_own():
    x = runs(40)[0]
    functions = (kink, wave, growth)
    y = np.column_stack([function(x) for function in functions])
    model = uq.fit(x, y, inputs=plane(), method="ensemble")
    assert model.forms == ("least of 2 pieces", "stationary", "log")
    assert [output.has_closed_form for output in model.outputs()] == [False, True, False]
    means = model.predict(NEW).mean
    for k, function in enumerate(functions):
        np.testing.assert_allclose(means[:, k], function(NEW), atol=0.01 * y[:, k].std())
        np.testing.assert_allclose(model.output(k).predict(NEW).mean, means[:, k], atol=1e-7)
    assert model.length_scale.shape == (2, 3)


@extended
@pytest.mark.parametrize("seed", range(6))
def test_a_smooth_response_stays_in_one_piece(seed):
    x = runs(40, seed)[0]
    a, b = np.random.default_rng(seed).normal(size=2)
    y = np.sin(a * x[:, 0] + b * x[:, 1]) + x[:, 0] * x[:, 1]
    assert "pieces" not in uq.fit(x, y, inputs=plane(), method="ensemble").forms[0]


@extended
@pytest.mark.parametrize("option", [{"transform": None}, {"kernel": "matern52"}])
def test_an_ensemble_stays_plain_if_told_to(option):
    x = runs(40)[0]
    assert uq.fit(x, kink(x), inputs=plane(), method="ensemble", **option).has_closed_form


@extended
def test_a_study_of_an_exponential_converges_early_and_predicts_nothing_negative():
    result = uq.run(uq.goals.Moments(), growth, plane(), budget=30, progress=False)
    assert result.converged
    assert holds(result.mean, growth_moments()[0])
    assert holds(result.variance, growth_moments()[1])
    assert result.model.predict(3 * NEW).mean.min() > 0


@extended
def test_a_study_of_a_kink_converges_and_says_what_would_be_cheaper(tmp_path):
    def margin(x):
        return min(3 - 2 * (x[0] - 1), 3.2 + 2 * (x[0] - 1))

    goal = uq.goals.FailureProbability()
    result = uq.run(goal, margin, plane(), budget=40, progress=False)
    assert result.converged
    assert holds(result.probability, ndtr(-3) + ndtr(-3.2))
    assert "separate outputs" in str(result)
    x = result.x[:0]
    while len(x) < 15:
        with uq.Study(goal, plane(), budget=40, folder=tmp_path) as study:
            for _ in range(5):
                x = np.vstack([x, study.ask().x])
                study.tell(x[-1], margin(x[-1]))
    np.testing.assert_array_equal(x, result.x[:15])


@extended
def test_a_margin_keeps_its_sign_under_a_transform():
    goal = uq.goals.FailureProbability()
    options = {"budget": 40, "progress": False, "transform": "log"}
    result = uq.run(goal, lambda x: np.exp(5) - np.exp(2 * x[0]), plane(), **options)
    assert result.model.forms == ("asinh",)
    assert holds(result.probability, ndtr(-3))
    assert result.probability.error < 0.1 * ndtr(-3)


@extended
def test_a_minimum_is_found_through_a_logarithm():
    def bowl(x):
        return np.exp(4 * (x[0] - 0.7) ** 2 + 2 * x[1] ** 2)

    inputs = uq.Inputs({"a": uq.interval(0, 2), "b": uq.interval(-1, 2)})
    result = uq.run(uq.goals.Minimum(), bowl, inputs, budget=25, progress=False, transform="log")
    assert result.minimum.value == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_of_many_inputs_is_the_product_of_its_profiles(name):
    a, b = np.random.default_rng(0).normal(0, 0.3, (2, 4, 23))
    exact = np.prod(KERNELS[name].profile(a[:, None] - b[None]), axis=-1)
    for kernel in (KERNELS[name], AnyKernel.named(name)):
        np.testing.assert_allclose(kernel.scaled_matrix(a, b), exact, rtol=1e-12)


@pytest.mark.exhaustive
def test_many_inputs_that_all_matter_a_little_keep_the_closed_form():
    inputs = standard(24)
    weights = np.linspace(0.5, 1.5, 24)
    x = np.asarray(inputs.design(60))
    model = uq.fit(x, (x + x**2) @ weights, inputs=inputs, method="ensemble")
    assert model.has_closed_form
    assert uq.moments(model, inputs).variance == pytest.approx(3 * weights @ weights, rel=1e-4)


def test_failure_that_needs_a_hundred_inputs_to_be_small_is_sampled():
    class Exact:
        scales = np.ones(1)

        def on_host(self):
            return self

        def margins(self, x):
            g = 0.1 * np.sum(x[:, 1:] ** 2, axis=1) - 4.5 - x[:, 0]
            return g[:, None], np.full((len(x), 1), 1e-9)

    region = FailureRegion(Exact(), standard(100), "series", np.random.default_rng(0))
    first = region.sample(8192)
    value, error = region.larger_sample(first, 16384).probability()
    assert abs(value - 3.7694e-4) < error < 0.2 * value


def test_the_fixed_rule_adds_little_error_to_a_nearly_linear_output():
    """Its uneven weights alone would leave the variance some 0.3 % off."""
    inputs = uq.Inputs({f"x{k}": uq.normal(0, 1) for k in range(8)})
    slopes = np.linspace(0.02, 0.1, 8)
    x = np.asarray(inputs.design(30))
    model = uq.fit(x, np.exp(x @ slopes), inputs=inputs, transform="log", trend="linear")
    spread = np.exp(slopes @ slopes)
    variance = uq.moment_intervals(model, inputs).variance
    assert variance.low < spread * (spread - 1) < variance.high
    assert variance.value == pytest.approx(spread * (spread - 1), rel=1e-3)
