import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KERNELS, compilations, finite_differences, plane, runs, wave
from scipy.optimize import rosen
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from smt.surrogate_models import KRG

import jaxuq as uq
from jaxuq.fitting.options import set_up
from jaxuq.gp import kernels as our_kernels
from jaxuq.gp.likelihood import negative_log_likelihood
from jaxuq.gp.metric import Metric
from jaxuq.gp.posterior import Prior, Runs
from jaxuq.gp.trends import Trend
from jaxuq.numerics.minimise import minimise

NEW = np.random.default_rng(1).uniform([0, -1], [2, 2], (7, 2))


def test_matches_scikit_learn_with_a_zero_trend_and_known_noise():
    x, y = runs()
    noise = np.linspace(0.01, 0.1, len(x))
    model = uq.fit(x, y, trend="zero", length_scale=[0.7, 1.3], process_std=2.0, noise=noise)
    peer = GaussianProcessRegressor(4 * kernels.RBF([0.7, 1.3]), alpha=noise**2, optimizer=None)
    mean, covariance = peer.fit(x, y).predict(NEW, return_cov=True)
    np.testing.assert_allclose(model.predict(NEW).mean, mean, atol=1e-7)
    np.testing.assert_allclose(model.covariance(NEW), covariance, atol=1e-8)
    np.testing.assert_allclose(model.noise_std, np.sqrt(np.mean(noise**2)))


@pytest.mark.filterwarnings("ignore:::smt")
@pytest.mark.parametrize(
    ("kernel", "trend"),
    [*((kernel, "constant") for kernel in KERNELS), (KERNELS[2], "quadratic")],
)
def test_matches_smt(kernel, trend):
    x, y = runs()
    smooth = kernel == "squared_exponential"
    corr = "squar_exp" if smooth else kernel
    peer = KRG(poly=trend, corr=corr, theta_bounds=[0.4, 0.4001], theta0=[0.4], n_start=1)
    peer.options["print_global"] = False
    peer.set_training_values(x, y)
    peer.train()
    length = peer.X_scale / (np.sqrt(2 * peer.optimal_theta) if smooth else peer.optimal_theta)
    std = np.sqrt(peer.optimal_par["sigma2"]).item()
    p = uq.fit(x, y, kernel=kernel, trend=trend, length_scale=length, process_std=std).predict(NEW)
    np.testing.assert_allclose(p.mean, peer.predict_values(NEW)[:, 0], atol=1e-6)
    # SMT 2.15 drops the off-diagonal part of the trend's covariance, so it is no oracle there.
    if trend == "constant":
        np.testing.assert_allclose(p.variance, peer.predict_variances(NEW)[:, 0], rtol=1e-4)


def test_a_trend_is_the_limit_of_a_vague_prior_on_its_coefficients():
    x, y = runs()
    model = uq.fit(x, y, trend="linear", length_scale=0.5, process_std=1.0, noise=0.1)
    kernel = kernels.RBF(0.5) + 1e6 * kernels.DotProduct(1.0)
    peer = GaussianProcessRegressor(kernel, alpha=0.01, optimizer=None).fit(x, y)
    np.testing.assert_allclose(model.predict(NEW).std, peer.predict(NEW, True)[1], rtol=1e-5)


def test_leave_one_out_equals_refitting():
    x, y = runs()
    options = {"length_scale": [0.5, 1.0], "process_std": 1.5}
    closed = uq.fit(x, y, **options).leave_one_out()
    for row in range(len(x)):
        p = uq.fit(np.delete(x, row, 0), np.delete(y, row), **options).predict(x[row])
        np.testing.assert_allclose(closed.mean[row], p.mean[0], rtol=1e-6)
        np.testing.assert_allclose(closed.variance[row], p.variance[0], rtol=1e-5)


def test_conditioning_equals_refitting_also_past_the_padding():
    x, y = runs(44)
    options = {"length_scale": [0.3, 0.5], "process_std": 1.5}
    grown = uq.fit(x[:38], y[:38], **options).condition(x[38:], y[38:])
    ours, truth = grown.predict(NEW), uq.fit(x, y, **options).predict(NEW)
    np.testing.assert_allclose(ours.mean, truth.mean, atol=1e-8)
    np.testing.assert_allclose(ours.variance, truth.variance, rtol=1e-6)
    np.testing.assert_allclose(grown.x, x, atol=1e-14)


def test_samples_follow_the_posterior_and_pass_through_the_runs():
    x, y = runs(8)
    model, points = uq.fit(x, y), np.vstack([NEW[:6], x[:1]])
    draws, p = np.asarray(model.sample(points, 20_000, seed=1)), model.predict(points)
    np.testing.assert_allclose(draws.mean(axis=0), p.mean, atol=0.03 * p.std.max())
    np.testing.assert_allclose(
        np.cov(draws.T), model.covariance(points), atol=p.variance.max() / 25
    )
    np.testing.assert_allclose(draws[:, -1], y[0], atol=1e-4)


def test_several_outputs_are_fitted_independently():
    x, y = runs()
    both = uq.fit(x, np.column_stack([y, 1e6 * np.cos(3 * x[:, 1])]))
    alone = uq.fit(x, y)
    assert both.predict(NEW).std.shape == (7, 2)
    np.testing.assert_allclose(both.predict(NEW).mean[:, 0], alone.predict(NEW).mean, atol=1e-3)
    np.testing.assert_allclose(both.predict(NEW).mean[:, 1], 1e6 * np.cos(3 * NEW[:, 1]), atol=500)


@pytest.mark.parametrize(("kernel", "size"), [(KERNELS[0], 200), (KERNELS[2], 24)])
def test_likelihood_and_its_gradient_match_the_dense_formula(kernel, size):
    rng = np.random.default_rng(0)
    t, y, count = rng.normal(size=(size, 2)), rng.normal(size=size), size - 3
    profile, real = our_kernels.KERNELS[kernel], np.arange(size) < count

    def ours(p):
        prior = Prior(
            profile, Metric(p[:2], None), Trend.named("linear", 2), p[2], jnp.zeros(size), p[3]
        )
        return negative_log_likelihood(prior, Runs(t + p[4] * t**2, real * y * p[5], real))

    def dense(p):
        points, values = (t + p[4] * t**2)[:count], p[5] * y[:count]
        r = np.abs(points[:, None] - points[None]) / p[:2]
        matern = (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r)
        k = (matern if kernel == "matern52" else np.exp(-(r**2) / 2)).prod(axis=-1)
        inverse = np.linalg.inv(p[3] * (k + p[2] * np.eye(count)))
        f = np.column_stack([np.ones(count), points])
        inner = f.T @ inverse @ f
        projected = inverse - inverse @ f @ np.linalg.solve(inner, f.T @ inverse)
        determinants = np.linalg.slogdet(inner)[1] - np.linalg.slogdet(inverse)[1]
        return (determinants + values @ projected @ values) / 2

    point = np.array([0.7, 1.4, 0.1, 2.0, 0.1, 1.1])
    value, gradient = jax.jit(jax.value_and_grad(ours))(point)
    np.testing.assert_allclose(value, dense(point))
    np.testing.assert_allclose(gradient, finite_differences(dense, point), rtol=1e-6)


def test_the_optimiser_crosses_a_curved_valley_and_backs_away_from_nan():
    def valley(v):
        return jnp.where(v[1] < -0.2, jnp.nan, 100 * (v[1] - v[0] ** 2) ** 2 + (1 - v[0]) ** 2)

    point, *_ = jax.jit(lambda v: minimise(valley, v, tolerance=1e-12))(jnp.array([-1.2, 1.0]))
    assert rosen(np.asarray(point)) < 1e-9


def test_fitting_finds_the_noise_of_a_noisy_simulator():
    x, y = runs(40)
    noisy = y + 0.1 * np.random.default_rng(0).normal(size=len(y))
    model = uq.fit(x, noisy, noise="fit")
    assert model.noise_std == pytest.approx(0.1, rel=0.3)
    assert np.std(model.predict(x).mean - y) < 0.7 * np.std(noisy - y)


def test_a_warm_start_at_the_optimum_stays_there():
    x, y = runs()
    cold = uq.fit(x, y)
    warm = uq.fit(x, y, warm_start=cold, starts=1)
    np.testing.assert_allclose(warm.length_scale, cold.length_scale, rtol=0.05)


@pytest.mark.extended
def test_a_warp_learns_a_skewed_input():
    inputs = uq.Inputs({"a": uq.lognormal(log_mean=0, log_std=1.2), "b": uq.uniform(0, 1)})
    x, new = (np.asarray(inputs.design(n, seed=n)) for n in (30, 7))

    def error(**options):
        model = uq.fit(x, np.log(x[:, 0]) * (1 + x[:, 1]), **options)
        return np.abs(model.predict(new).mean - np.log(new[:, 0]) * (1 + new[:, 1])).max()

    assert error(inputs=inputs) < error() / 20


def skewed(spread):
    return uq.Inputs({"a": uq.lognormal(log_mean=0, log_std=spread), "b": uq.uniform(0, 1)})


@pytest.mark.extended
def test_a_fit_under_jit_warps_traced_inputs_as_an_eager_one_does():
    x, new = (np.asarray(skewed(1.2).design(n, seed=n)) for n in (24, 7))
    y = np.log(x[:, 0]) * (1 + x[:, 1]) + np.sin(9 * x[:, 1])

    def fit(inputs):
        return uq.fit(x, y, inputs=inputs)

    compiled = jax.jit(fit)
    eager, traced = fit(skewed(1.2)), compiled(skewed(1.2))
    assert traced.warped == eager.warped == (True, False)
    np.testing.assert_allclose(traced.length_scale, eager.length_scale, rtol=1e-4)
    np.testing.assert_allclose(traced.predict(new).mean, eager.predict(new).mean, atol=1e-6)
    # The same program leaves a nearly symmetric input as it is.
    assert not compiled(skewed(0.05)).mixture.outputs.posterior.metric.warp.active.any()


def test_a_traced_normal_input_leaves_the_warps_to_be_decided_while_tracing():
    x, y = runs()

    def warp(inputs):
        def with_traced(mean):
            return set_up(x, y, inputs.replace({"b": uq.normal(mean, 1.0)})).tasks[0].space.warp

        return jax.jit(with_traced)(0.5)

    assert warp(skewed(0.05)) is None
    assert warp(skewed(1.2)).active.tolist() == [True, False]


@pytest.mark.parametrize("kernel", KERNELS)
def test_predict_under_jit_vmap_and_grad_also_at_the_runs(kernel):
    x, y = runs()
    model = uq.fit(x, y, kernel=kernel, length_scale=[0.5, 1.0], process_std=1.5)

    def summary(point):
        p = model.predict(point)
        return jnp.concatenate([p.mean, p.std])

    slopes = jax.jit(jax.vmap(jax.jacrev(summary)))(np.vstack([NEW[0], x]))
    np.testing.assert_allclose(slopes[0], finite_differences(summary, NEW[0]), rtol=1e-5)
    assert np.isfinite(slopes).all()
    at_runs = model.predict(x)
    np.testing.assert_allclose(at_runs.mean, y, atol=1e-7)
    assert 0 < at_runs.variance.min() <= at_runs.variance.max() < 1e-10


@pytest.mark.parametrize(("kernel", "curvature"), [*zip(KERNELS, [-1, -3, -5 / 3], strict=True)])
def test_derivatives_at_zero_distance_are_exact(kernel, curvature):
    def profile(r):
        return our_kernels.KERNELS[kernel].scaled_matrix(r[None, None], jnp.zeros((1, 1)))[0, 0]

    slope, second = jax.jit(jax.value_and_grad(jax.grad(profile)))(0.0)
    assert (slope, second) == (pytest.approx(0, abs=1e-15), pytest.approx(curvature))


def test_models_pickle():
    model = uq.fit(*runs())
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(copy.predict(NEW).mean, model.predict(NEW).mean)


@pytest.mark.extended
def test_growing_data_compiles_little_and_refits_keep_no_memory():
    x = np.random.default_rng(0).uniform(size=(70, 2))
    with compilations() as counts:
        for n in range(10, 71):
            uq.fit(x[:n], wave(x[:n]), inputs=plane(), starts=1)
    assert sum(counts.values()) <= 2
    arrays = len(jax.live_arrays())
    with compilations() as counts:
        for seed in range(500):
            uq.fit(x[:10], wave(x[:10]) + seed, inputs=plane(), starts=1, seed=seed)
    assert not counts
    assert len(jax.live_arrays()) <= arrays
