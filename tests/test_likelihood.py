"""`uq.log_likelihood` against high precision, scikit-learn, and the fit that maximises it."""

import high_precision
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KERNELS, finite_differences, plane, runs
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, Matern

import jaxuq as uq

ONE_LEVEL = {"length_scale": [0.4, 0.9], "process_std": 1.7}
THREE_LEVELS = {
    "length_scale": [[0.4, 0.9], [0.7, 0.5], [1.1, 1.4]],
    "process_std": [1.7, 0.6, 0.3],
    "rho": [1.3, -0.8],
}


def require_nine_digits(kernel, trend, numbers, x, y, level, gradients=None):
    along = np.full(len(y), -1)
    rows = x, y, level, along
    if gradients is not None:
        run, column = np.nonzero(np.isfinite(gradients))
        slopes = x[run], gradients[run, column], level[run], column
        rows = tuple(map(np.concatenate, zip(rows, slopes, strict=True)))

    def truth(precise):
        return high_precision.log_likelihood(kernel, trend, precise, *rows)

    def ours(h):
        return uq.log_likelihood(h, x, y, fidelity=level, gradients=gradients)

    h = uq.Hyperparameters(**numbers, kernel=kernel, trend=trend)
    value, slope = jax.jit(jax.value_and_grad(ours))(h)
    precise = {name: high_precision.exact(values) for name, values in numbers.items()}
    np.testing.assert_allclose([value, ours(h)], float(truth(precise)), rtol=1e-9)
    for name, expected in high_precision.gradient(truth, precise).items():
        np.testing.assert_allclose(getattr(slope, name), expected, rtol=1e-9, err_msg=name)


def cases(quick, *others):
    """Each kernel with each case. The quick suite takes one."""
    return [
        pytest.param(kernel, *case, marks=[] if (kernel, *case) == quick else pytest.mark.extended)
        for kernel in KERNELS
        for case in (quick[1:], *others)
    ]


@pytest.mark.parametrize(
    ("kernel", "trend", "noise"),
    cases((KERNELS[0], "constant", {}), ("zero", {}), ("linear", {"noise_std": 0.1})),
)
def test_one_level_and_its_gradient_have_nine_digits(kernel, trend, noise):
    x, y = runs(14)
    require_nine_digits(kernel, trend, ONE_LEVEL | noise, x, 30 * y + 5, np.zeros(14, int))


@pytest.mark.parametrize(
    ("kernel", "trend", "noise"),
    cases((KERNELS[2], "constant", {}), ("zero", {}), ("linear", {"noise_std": [0.1, 0.2, 0.05]})),
)
def test_three_levels_and_their_gradient_have_nine_digits(kernel, trend, noise):
    x, y = runs(18)
    level = np.repeat([0, 1, 2], [8, 5, 5])
    x = np.vstack([x[:17], x[:1]])  # The levels share one point, and no other.
    require_nine_digits(kernel, trend, THREE_LEVELS | noise, x, y * (1 + level) + level, level)


@pytest.mark.extended
@pytest.mark.parametrize("numbers", [ONE_LEVEL, THREE_LEVELS], ids=["one", "three"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_so_do_runs_with_some_of_their_slopes(kernel, numbers):
    x, y = runs(9)
    gradients = np.column_stack([2 * np.cos(2 * x[:, 0]) + x[:, 1], x[:, 0] + 0.6 * x[:, 1]])
    gradients[::2, 0] = gradients[::3, 1] = np.nan
    level = np.arange(9) % np.size(numbers["process_std"])
    noise = {"noise_std": 0.1, "gradient_noise_std": [0.3, 0.2]}
    require_nine_digits(kernel, "constant", numbers | noise, x, y, level, gradients)


def test_without_a_trend_it_is_that_of_scikit_learn_and_so_is_the_model():
    x, y = runs()
    h = uq.Hyperparameters(**ONE_LEVEL, noise_std=0.1, trend="zero")
    peer = GaussianProcessRegressor(1.7**2 * RBF([0.4, 0.9]), alpha=0.01, optimizer=None).fit(x, y)
    model = uq.fit(x, y, hyperparameters=h)
    found = uq.log_likelihood(h, x, y), model.log_evidence
    np.testing.assert_allclose(found, peer.log_marginal_likelihood_value_, rtol=1e-9)
    prediction = model.predict(x / 2)
    expected = peer.predict(x / 2, return_std=True)
    np.testing.assert_allclose((prediction.mean, prediction.std), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("kernel", "along_one"),
    [
        (uq.kernels.SquaredExponential(), RBF),
        (uq.kernels.Matern32(), lambda length: Matern(length, nu=1.5)),
        (uq.kernels.Matern52(), lambda length: Matern(length, nu=2.5)),
    ],
)
def test_a_kernels_matrix_is_the_product_of_scikit_learns_over_the_inputs(kernel, along_one):
    x, other, lengths = runs()[0], runs(12)[0], [0.4, 0.9]
    factors = [along_one(lengths[k])(x[:, [k]], other[:, [k]]) for k in range(2)]
    np.testing.assert_allclose(kernel.matrix(x, other, lengths), np.prod(factors, 0), rtol=1e-12)


def test_a_kernels_matrix_matches_tables_by_name():
    kernel, (x, _) = uq.kernels.Matern52(), runs()
    first, second = {"a": x[:, 0], "b": x[:, 1]}, {"b": x[:12, 1], "a": x[:12, 0]}
    found = kernel.matrix(first, second, {"b": 0.9, "a": 0.4})
    np.testing.assert_array_equal(found, kernel.matrix(x, x[:12], [0.4, 0.9]))
    with pytest.raises(ValueError, match=r"length_scale must be .*positive"):
        kernel.matrix(x, x, [0.4, -0.9])


@pytest.mark.extended
def test_its_slopes_in_the_runs_and_its_hessian_match_differences():
    x, y = runs(14)

    def value(p):
        h = uq.Hyperparameters(p[:2], p[2], noise_std=0.1, kernel="matern52")
        return uq.log_likelihood(h, x * p[3], y + p[4] * x[:, 0] ** 2)

    point, slope = jnp.array([0.4, 0.9, 1.7, 1.1, 0.3]), jax.jit(jax.grad(value))
    np.testing.assert_allclose(slope(point), finite_differences(jax.jit(value), point), rtol=1e-7)
    hessian = jax.jit(jax.hessian(value))(point)
    np.testing.assert_allclose(hessian, finite_differences(slope, point), rtol=1e-6, atol=1e-8)


def test_a_fit_ends_near_its_peak():
    """The fit's weak priors keep it a little off."""
    x, y = runs()
    y = y + 0.1 * np.random.default_rng(0).normal(size=len(y))
    model = uq.fit(x, y, inputs=plane(), noise="fit")
    for factor in (0.8, 1.25):
        for name in ("length_scale", "process_std", "noise_std"):
            h = model.hyperparameters
            moved = h.replace(**{name: factor * np.asarray(getattr(h, name))})
            assert uq.log_likelihood(moved, x, y) < model.log_evidence
