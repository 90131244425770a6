"""A model's hyperparameters give the model back, are differentiable, and are checked by leaf."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import finite_differences, parts, plane, runs, wave

import jaxuq as uq

X, Y = runs()
POINTS = runs(12)[0]
LEVEL = np.arange(20) // 14
NOISY = Y + 0.1 * np.random.default_rng(0).normal(size=20)
SLOPES = np.column_stack([2 * np.cos(2 * X[:, 0]) + X[:, 1], X[:, 0] + 0.6 * X[:, 1]])
GIVEN = uq.Hyperparameters([0.7, 1.1], 1.5, noise_std=0.05)
TWO_LEVELS = uq.Hyperparameters([[0.7, 1.1], [2.0, 2.0]], [1.5, 0.3], rho=[0.8], noise_std=0.05)


def skewed():
    inputs = plane().replace({"a": uq.lognormal(mean=1.0, cov=2.0)})
    x = np.asarray(inputs.design(20))
    return {"x": x, "y": np.log(x[:, 0]) + np.sin(x[:, 1]), "inputs": inputs}


def categories():
    inputs = plane().replace({"b": uq.categorical(["p", "q", "r"])})
    x = np.asarray(inputs.design(20))
    return {"x": x, "y": np.sin(2 * x[:, 0]) * np.choose(x[:, 1].astype(int), [1, 3, 2])} | {
        "inputs": inputs
    }


def ridge():
    inputs = uq.Inputs({name: uq.uniform(-1, 1) for name in "abcde"})
    x = np.asarray(inputs.design(45))
    return {"x": x, "y": np.tanh(x @ [2.0, -1.5, 1.0, 2.5, 1.0]), "inputs": inputs}


def three_levels():
    x, y = runs(40)
    level = np.repeat([0, 1, 2], [22, 11, 7])
    return {"x": x, "y": y * (1 + level) + level * np.sin(3 * x[:, 1]), "fidelity": level}


def has(name):
    return lambda h: getattr(h, name) is not None


# The runs, the fit's options, and what shows that the hyperparameters are of the kind meant.
KINDS = {
    "noise": (lambda: {"x": X, "y": NOISY}, {"noise": "fit"}, has("noise_std")),
    "noise by run": (
        lambda: {"x": X, "y": NOISY},
        {"noise": np.linspace(0.05, 0.2, 20), "kernel": "matern32", "trend": "linear"},
        lambda h: h.noise_std.shape == (20,),
    ),
    "auto": (lambda: {"x": X, "y": NOISY}, {"method": "auto", "noise": 0.1}, has("widening")),
    "sparse": (
        lambda: {"x": X, "y": NOISY, "inputs": plane()},
        {"trend": "sparse", "noise": 0.1},
        lambda h: h.trend == "sparse",
    ),
    "log": (
        lambda: {"x": X, "y": np.exp(NOISY)},
        {"transform": "log", "noise": "fit"},
        lambda h: "transform: log" in str(h),
    ),
    "two outputs": (
        lambda: {"x": X, "y": np.column_stack([NOISY, NOISY**2])},
        {"noise": "fit"},
        lambda h: len(h) == 2,
    ),
    "warp": (skewed, {"noise": 0.01}, has("softness")),
    "categories": (categories, {"noise": 0.01}, has("positions")),
    "directions and asinh": (
        ridge,
        {"method": "auto"},
        lambda h: h.directions is not None and "transform: asinh" in str(h),
    ),
    "three levels": (three_levels, {"noise": 0.01}, lambda h: h.rho.shape == (2,)),
    "slopes": (
        lambda: {"x": X, "y": NOISY, "gradients": SLOPES},
        {"noise": 0.1, "gradient_noise": 0.05},
        has("gradient_noise_std"),
    ),
}


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=[] if k == "noise" else pytest.mark.extended) for k in KINDS]
)
def test_a_fit_at_a_models_hyperparameters_is_that_model(kind, tmp_path):
    make, options, is_of_kind = KINDS[kind]
    data = make()
    model = uq.fit(**data, **options)
    h = pickle.loads(pickle.dumps(model.hyperparameters))
    assert is_of_kind(h)

    points = (data["x"] + np.roll(data["x"], 1, axis=0)) / 2
    if kind == "categories":
        points[:, 1] = data["x"][:, 1]
    expected = jax.tree.leaves(model.predict(points))
    traced = jax.jit(lambda h: uq.fit(**data, hyperparameters=h))(h)
    uq.save(traced, tmp_path / "model.zip")
    for again in (uq.fit(**data, hyperparameters=h), uq.load(tmp_path / "model.zip")):
        np.testing.assert_allclose(jax.tree.leaves(again.predict(points)), expected, 1e-6, 1e-12)
        assert (again.forms, again.coverage_factor) == (model.forms, model.coverage_factor)
        np.testing.assert_allclose(again.log_evidence, model.log_evidence, rtol=1e-8)

    value, slopes = jax.jit(jax.value_and_grad(lambda h: uq.log_likelihood(h, **data)))(h)
    np.testing.assert_allclose(value, model.log_evidence, rtol=1e-8)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))

    # JAX arrays that a traced function closes over are constants, whose methods yet are traced.
    constants = data | {name: jnp.asarray(data[name]) for name in data.keys() - {"inputs"}}
    closed_over = model.hyperparameters
    mean = jax.jit(lambda: uq.fit(**constants, hyperparameters=closed_over).predict(points).mean)
    np.testing.assert_allclose(mean(), expected[0], rtol=1e-6)


def test_they_are_in_the_users_units():
    model = uq.fit(X, NOISY, noise="fit")
    rescaled = uq.fit(X * [1e3, 1e-2] + 7, 50 * NOISY - 3, noise="fit")
    h, other = model.hyperparameters, rescaled.hyperparameters
    np.testing.assert_allclose(h.length_scale, model.length_scale, rtol=1e-12)
    np.testing.assert_allclose(other.length_scale, h.length_scale * np.array([1e3, 1e-2]), 1e-4)
    np.testing.assert_allclose(other.process_std, 50 * h.process_std, rtol=1e-4)
    np.testing.assert_allclose(other.noise_std, 50 * h.noise_std, rtol=1e-4)


def test_a_table_is_read_by_the_names_that_they_were_fitted_with():
    table = pd.DataFrame(X, columns=["a", "b"])
    model = uq.fit(table, NOISY, noise="fit")
    found = uq.log_likelihood(model.hyperparameters, table[["b", "a"]], NOISY)
    np.testing.assert_allclose(found, model.log_evidence, rtol=1e-9)


@pytest.mark.extended
def test_a_variance_of_two_levels_is_differentiable_in_them_and_in_the_runs():
    def variance(p):
        h = TWO_LEVELS.replace(length_scale=TWO_LEVELS.length_scale * p[:2], rho=p[2:3])
        model = uq.fit(X * p[3], Y + p[4] * X[:, 0], fidelity=LEVEL, hyperparameters=h)
        return uq.moments(model, plane()).variance

    point = jnp.array([1.0, 1.2, 0.8, 1.05, 0.3])
    expected = finite_differences(variance, point, step=1e-3)
    np.testing.assert_allclose(jax.jit(jax.grad(variance))(point), expected, rtol=1e-6)


def test_the_noise_of_exact_runs_has_a_slope_of_zero():
    exact = GIVEN.replace(noise_std=None)
    slopes = jax.grad(lambda h: uq.fit(X, Y, hyperparameters=h).noise_std)(exact)
    assert slopes.process_std == 0


def test_a_batch_of_fits_is_each_fit():
    lengths, ys = np.array([[0.7, 1.1], [0.4, 2.0]]), np.stack([Y, NOISY])

    def fit(length, y):
        return uq.fit(X, y, hyperparameters=GIVEN.replace(length_scale=length))

    batch = jax.jit(jax.vmap(fit))(lengths, ys)
    means = jax.jit(jax.vmap(lambda model: model.predict_mean(POINTS)))(batch)
    expected = [fit(*each).predict(POINTS).mean for each in zip(lengths, ys, strict=True)]
    np.testing.assert_allclose(means, expected, rtol=1e-9)


@pytest.mark.extended
@pytest.mark.parametrize("count", [20, 48, 80])
def test_a_traced_fit_has_no_padding_and_yet_grows(count):
    """48 and 80 are sizes that padding has too."""
    x, y = runs(count + 2)

    def grown(h):
        model = uq.fit(x[:count], y[:count], hyperparameters=h)
        return model.condition(x[-2:-1], y[-2:-1]).condition(x[-1:], y[-1:]).predict(POINTS).mean

    expected = uq.fit(x, y, hyperparameters=GIVEN).predict(POINTS).mean
    np.testing.assert_allclose(jax.jit(grown)(GIVEN), expected, rtol=1e-7)


@pytest.mark.extended
def test_traced_moments_keep_three_digits_down_to_a_length_scale_of_a_fiftieth():
    inputs = uq.Inputs({"a": uq.lognormal(mean=1.0, std=0.3)})
    x = np.asarray(inputs.design(40))

    def moments(length):
        h = uq.Hyperparameters([length], 1.0, noise_std=0.01)
        return uq.moments(uq.fit(x, np.sin(40 * x[:, 0]) + x[:, 0], hyperparameters=h), inputs)

    length = np.ptp(x) / 50
    np.testing.assert_allclose(parts(jax.jit(moments)(length)), parts(moments(length)), rtol=1e-3)


@pytest.mark.parametrize(
    "function", [uq.log_likelihood, lambda h, **d: uq.fit(**d, hyperparameters=h)]
)
@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"length_scale": [1.0, 2.0, 3.0]}, r"\.length_scale has shape \(3,\).* need \(2,\)"),
        ({"length_scale": [1.0, -2.0]}, r"\.length_scale must be finite and positive"),
        ({"process_std": 0.0}, r"\.process_std must be finite and positive"),
        ({"process_std": np.nan}, r"\.process_std must be finite"),
        ({"noise_std": -0.1}, r"\.noise_std must be finite and not negative"),
        ({"noise_std": np.ones(7)}, r"\.noise_std has shape \(7,\)"),
        ({"rho": [1.0]}, r"\.rho has shape \(1,\)"),
        ({"softness": [1.0]}, r"\.softness has shape \(1,\)"),
        ({"trend": "sparse"}, r"\.trend"),
    ],
)
def test_a_bad_leaf_is_named(function, changes, cause):
    with pytest.raises(ValueError, match="hyperparameters" + cause):
        function(GIVEN.replace(**changes), x=X, y=Y)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"kernel": "matern52"}, "hyperparameters.kernel is SquaredExponential, but kernel is M"),
        ({"trend": "linear"}, "hyperparameters.trend is 'constant', but trend is 'linear'"),
        ({"fidelity": LEVEL}, r"length_scale has shape \(2,\).* 2 fidelity levels need \(2, 2\)"),
        ({"y": np.column_stack([Y, Y])}, "y has 2 outputs, but hyperparameters are for 1"),
        ({"method": "auto"}, "method has no use with hyperparameters"),
        ({"noise": "fit"}, "noise has no use with hyperparameters"),
        (categories(), "hyperparameters.positions"),
    ],
)
def test_those_of_another_model_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        uq.fit(**{"x": X, "y": Y} | options, hyperparameters=GIVEN)


def test_what_is_no_hyperparameters_is_refused():
    with pytest.raises(TypeError, match=r"must come from model\.hyperparameters"):
        uq.log_likelihood({"length_scale": [1.0, 1.0]}, X, Y)
    with pytest.raises(ValueError, match="Did you mean 'length_scale'"):
        GIVEN.replace(lengthscale=[1.0, 1.0])


def test_traced_ones_are_refused_by_shape_and_give_nan_by_value():
    likelihood = jax.jit(uq.log_likelihood)
    with pytest.raises(ValueError, match=r"hyperparameters\.length_scale has shape"):
        likelihood(GIVEN.replace(length_scale=[1.0]), X, Y)
    assert np.isfinite(likelihood(GIVEN, X, Y))
    for name in ("length_scale", "process_std", "noise_std"):
        assert np.isnan(likelihood(GIVEN.replace(**{name: -getattr(GIVEN, name)}), X, Y))


def test_predict_can_be_jitted_as_it_is_and_predict_mean_is_its_mean():
    model = uq.fit(X, Y, hyperparameters=GIVEN)
    expected = model.predict(POINTS)
    np.testing.assert_allclose(jax.jit(model.predict)(POINTS).std, expected.std, rtol=1e-9)
    np.testing.assert_allclose(model.predict_mean(POINTS), expected.mean, rtol=1e-9)


@pytest.mark.extended
@pytest.mark.parametrize("kind", ["auto", "two outputs", "warp", "three levels", "slopes"])
def test_predict_mean_of_a_large_pool_is_the_mean_of_each_kind_of_model(kind):
    make, options, _ = KINDS[kind]
    model = uq.fit(**make(), **options, transform=None)
    pool = np.abs(plane().sample(40_001))
    np.testing.assert_allclose(model.predict_mean(pool), model.predict(pool).mean, atol=1e-8)


@pytest.mark.extended
def test_through_a_logarithm_predict_mean_is_the_median():
    model = uq.fit(X, np.exp(Y), transform="log")
    of_logarithm = uq.fit(X, Y).predict(POINTS).mean
    np.testing.assert_allclose(model.predict_mean(POINTS), np.exp(of_logarithm), rtol=1e-5)


@pytest.mark.extended
def test_a_studys_model_gives_its_hyperparameters():
    study = uq.Study(uq.goals.Moments(), plane(), data=(X, wave(X)))
    model = study.result().model
    again = uq.fit(model.x, model.y, hyperparameters=model.hyperparameters)
    expected, found = model.predict(POINTS), again.predict(POINTS)
    assert np.all(np.abs(found.mean - expected.mean) < 0.01 * expected.std)
    np.testing.assert_allclose(found.std, expected.std, rtol=0.01)
