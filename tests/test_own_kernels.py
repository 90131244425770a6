"""A kernel that a user writes fits, integrates and scores, or is refused."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    dense_moments,
    finite_differences,
    parts,
    plane,
    plane_grid,
    runs,
    wave,
    wave_moments,
)
from scipy import special

import jaxuq as uq


class Cauchy(uq.Kernel):
    def profile(self, r):
        return 1 / (1 + r**2)


class Gaussian(uq.Kernel):
    """Our own default, written as a user would, with half of its exact integrals."""

    def profile(self, r):
        return jnp.exp(-(r**2) / 2)

    def normal_mean(self, offset, std):
        return jnp.exp(-(offset**2) / (2 + 2 * std**2)) / jnp.sqrt(1 + std**2)


@pytest.mark.parametrize("length_scale", [None, 0.7])
def test_the_moments_of_a_cauchy_kernel_match_dense_integration(length_scale):
    model = uq.fit(*runs(12), inputs=plane(), kernel=Cauchy(), length_scale=length_scale)
    a = np.linspace(-7, 7, 81)
    b, of_b = special.roots_legendre(40)
    x = np.stack(np.meshgrid(1 + a / 2, 0.5 + 1.5 * b, indexing="ij"), -1).reshape(-1, 2)
    weights = np.outer(np.exp(-(a**2) / 2), of_b).ravel()
    truth = dense_moments(model, x, weights / weights.sum())
    np.testing.assert_allclose(parts(uq.moments(model, plane())), truth, rtol=1e-5)
    assert model.kernels == {"Cauchy": 1}


@pytest.mark.extended
def test_a_users_copy_of_our_kernel_gives_our_fit_and_moments():
    ours, own = (uq.fit(*runs(12), kernel=kernel) for kernel in (None, Gaussian()))
    np.testing.assert_allclose(own.length_scale, ours.length_scale, rtol=1e-6)
    np.testing.assert_allclose(
        parts(uq.moments(own, plane())), parts(uq.moments(ours, plane())), rtol=1e-5
    )


def test_it_is_scored_and_pickled_but_not_saved(tmp_path):
    model = uq.fit(*runs(12), inputs=plane(), kernel=Cauchy())
    pool = plane_grid()[0]
    prediction = model.predict(pool)
    truth = np.argmin(np.abs(prediction.mean) / prediction.std)
    assert uq.select(pickle.loads(pickle.dumps(model)), pool, uq.criteria.U(), 1)[0] == truth
    with pytest.raises(TypeError, match="your kernel Cauchy"):
        uq.save(model, tmp_path / "model.zip")
    assert not any(tmp_path.iterdir())


@pytest.mark.exhaustive
def test_a_study_keeps_to_it():
    result = uq.run(uq.goals.Moments(), wave, plane(), kernel=Cauchy(), budget=60, progress=False)
    assert (result.converged, list(result.model.kernels)) == (True, ["Cauchy"])
    assert result.variance.low < wave_moments()[1] < result.variance.high


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda r: 2 / (1 + r**2), "1 at zero"),
        (lambda r: jnp.exp(-r), "even"),
        (lambda r: jnp.sin(r) / r, "finite"),
        (lambda r: jnp.exp(-(r**4)), "positive definite"),
    ],
)
def test_a_profile_that_is_no_correlation_is_refused(function, cause):
    class Wrong(uq.Kernel):
        def profile(self, r):
            return function(r)

    with pytest.raises(ValueError, match=cause):
        uq.fit(*runs(12), kernel=Wrong())


class Periodic(uq.Kernel):
    """It repeats every `period` length scales."""

    period: float

    def profile(self, r):
        return jnp.exp(-2 * (jnp.sin(jnp.pi * r / self.period) * self.period / (2 * jnp.pi)) ** 2)


class Powered(uq.Kernel):
    """Positive definite for an exponent up to 2."""

    exponent: float = eqx.field(metadata={"bounds": (0.5, 2.0)})

    def profile(self, r):
        return jnp.exp(-(jnp.abs(r) ** self.exponent))


class Unbounded(uq.Kernel):
    exponent: float

    def profile(self, r):
        return jnp.exp(-(jnp.abs(r) ** self.exponent))


class Rational(uq.Kernel):
    alpha: float
    scale: float = eqx.field(static=True, default=2.0)

    def profile(self, r):
        return (1 + r**2 / (self.scale * self.alpha)) ** -self.alpha


def rough_path(exponent, seed):
    rng = np.random.default_rng(seed)
    x = np.sort(rng.uniform(0, 10, 80))
    root = np.linalg.cholesky(np.exp(-(np.abs(x[:, None] - x) ** exponent)))
    return x, root @ rng.normal(size=len(x))


def test_a_fit_finds_an_exponent_and_the_model_keeps_it():
    found = []
    for seed in range(5):
        x, y = rough_path(1.5, seed)
        model = pickle.loads(pickle.dumps(uq.fit(x, y, kernel=Powered(0.8))))
        found.append(model.hyperparameters.kernel.exponent)
    np.testing.assert_allclose(found, 1.5, atol=0.2)
    again = uq.fit(x, y, hyperparameters=model.hyperparameters)
    np.testing.assert_allclose(again.predict(x + 0.1).std, model.predict(x + 0.1).std, rtol=1e-6)


@pytest.mark.extended
@pytest.mark.parametrize("kind", [Powered, Unbounded])
def test_smooth_runs_never_push_an_exponent_to_where_it_is_no_kernel(kind):
    x, y = runs(20, seed=3)
    model = uq.fit(x, y, kernel=kind(1.0))
    assert 1.8 < model.hyperparameters.kernel.exponent <= 2 + 1e-9
    assert np.isfinite(model.log_evidence)
    points = runs(20, seed=1)[0]
    assert np.linalg.eigvalsh(model.covariance(points))[0] > -1e-9 * model.process_std**2


@pytest.mark.extended
def test_a_fitted_period_predicts_past_the_runs_and_its_moments_match_dense_integration():
    def signal(x):
        return np.exp(np.sin(2 * np.pi * x / 2.5))

    x = np.random.default_rng(0).uniform(0, 6, 20)
    y = signal(x) + 0.01 * np.random.default_rng(1).normal(size=20)
    model = uq.fit(x, y, kernel=Periodic(8.0), length_scale=0.3, noise=0.01)
    assert 0.3 * model.hyperparameters.kernel.period == pytest.approx(2.5, rel=0.005)
    far = np.linspace(10, 12, 12)
    np.testing.assert_allclose(model.predict(far).mean, signal(far), atol=0.1)
    nodes, weights = special.roots_legendre(400)
    truth = dense_moments(model, 12 + 12 * nodes[:, None], weights / 2)
    with pytest.warns(uq.JaxuqWarning, match="extrapolates"):
        found = uq.moments(model, uq.Inputs({"x": uq.uniform(0, 24)}))
    np.testing.assert_allclose(parts(found), truth, rtol=1e-4)


@pytest.mark.parametrize("exponent", [0.8, 1.0])
def test_a_kink_or_cusp_at_zero_adds_nothing_to_the_likelihoods_slope(exponent):
    x, y = rough_path(1.5, seed=0)

    def likelihood(length):
        return uq.log_likelihood(uq.Hyperparameters(length, 1.0, kernel=Powered(exponent)), x, y)

    expected = finite_differences(likelihood, [1.0])
    np.testing.assert_allclose(jax.grad(likelihood)(jnp.ones(1)), expected, rtol=1e-6)


@pytest.mark.extended
@pytest.mark.parametrize("has_slopes", [False, True])
def test_the_likelihoods_slope_in_a_field_matches_differences_at_two_levels(has_slopes):
    x, y = runs(12)
    data = {"fidelity": np.arange(12) // 8, "gradients": np.cos(x) if has_slopes else None}

    def likelihood(alpha):
        numbers = {"rho": [0.8], "noise_std": 0.1, "kernel": Rational(alpha[0])}
        h = uq.Hyperparameters([[0.4, 0.9], [0.7, 0.5]], [1.5, 0.5], **numbers)
        return uq.log_likelihood(h, x, y, **data)

    expected = finite_differences(likelihood, [1.3])
    np.testing.assert_allclose(jax.grad(likelihood)(jnp.array([1.3])), expected, rtol=1e-7)


@pytest.mark.extended
@pytest.mark.parametrize("method", ["auto", "ensemble"])
def test_calibrated_fits_move_a_field_and_leave_a_static_one(method):
    x, y = runs()
    model = uq.fit(x, np.column_stack([y, np.abs(y)]), kernel=Rational(1.0, 3.0), method=method)
    smooth, kinked = (h.kernel for h in model.hyperparameters)
    assert (smooth.scale, kinked.scale) == (3, 3)
    assert smooth.alpha > 1.5 * kinked.alpha


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        (Powered(3.0), r"kernel\.exponent must be within its bounds"),
        (Powered(2.0), r"kernel\.exponent must start inside its bounds"),
        (Unbounded(3.0), r"not positive definite, with kernel\.exponent = 3"),
        (Unbounded(np.nan), r"kernel\.exponent must be finite"),
    ],
)
def test_a_bad_field_is_named(kernel, cause):
    with pytest.raises(ValueError, match=cause):
        uq.fit(*runs(12), kernel=kernel)


def test_a_kernel_with_a_kink_is_refused_with_gradients():
    x, y = runs(12)
    with pytest.raises(ValueError, match="cannot be used with gradients"):
        uq.fit(x, y, kernel=Powered(1.0), gradients=np.cos(x))


def test_one_of_ours_cannot_be_subclassed_as_its_profile_would_go_unused():
    with pytest.raises(TypeError, match=r"Subclass uq\.Kernel"):
        type("Mine", (uq.kernels.Matern52,), {})
