"""A kernel that a user writes fits, integrates and scores, or is refused."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import dense_moments, parts, plane, plane_grid, runs, wave, wave_moments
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
