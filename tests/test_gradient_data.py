"""Gradients as data, against dense algebra on finite differences of the kernel."""

import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import dense_moments, finite_differences, parts, plane, plane_grid, runs, wave
from numpy.testing import assert_allclose

import jaxuq as uq
from jaxuq.fitting.adjoints import without_faults
from jaxuq.fitting.candidates import CandidateModels
from jaxuq.fitting.options import set_up
from jaxuq.fitting.trends.polynomials import candidates, evaluate, orthonormal_recurrence
from jaxuq.gp.kernels import KERNELS, AnyKernel
from jaxuq.gp.output import Scaling
from jaxuq.integrals.lookahead import moment_gains
from jaxuq.integrals.measure import Measure
from jaxuq.integrals.spread import shifts_of_sum

LENGTH = np.array([0.7, 1.6])
STD = 1.3
PROBES = np.asarray(plane().design(9, seed=5))


class Cauchy(uq.Kernel):
    def profile(self, r):
        return 1 / (1 + r**2)


def slopes_of_wave(x):
    a, b = np.asarray(x).T
    return np.stack([2 * np.cos(2 * a) + b, a + 0.6 * b], axis=-1)


def partial_runs(n=6):
    x, y = runs(n)
    gradients = slopes_of_wave(x)
    gradients[1] = np.nan
    gradients[3, 0] = np.nan
    return x, y, gradients


def fixed(x, y, gradients, **options):
    return uq.fit(x, y, gradients=gradients, length_scale=LENGTH, process_std=STD, **options)


@pytest.fixture(scope="module")
def model():
    return fixed(*partial_runs())


def dense(x, y, gradients, probes, noise=0.0):
    """Ordinary Kriging in which each slope is a central difference of two more points."""
    step = 1e-3
    run, column = np.nonzero(~np.isnan(gradients))
    shifts = step * np.eye(2)[column]
    points = np.vstack([x, x[run] + shifts, x[run] - shifts])
    rows = np.zeros((len(x) + len(run), len(points)))
    rows[: len(x), : len(x)] = np.eye(len(x))
    rows[len(x) :, len(x) :] = np.kron([1, -1], np.eye(len(run))) / (2 * step)

    def kernel(a, b):
        return STD**2 * np.exp(-(((a[:, None] - b[None]) / LENGTH) ** 2).sum(axis=2) / 2)

    basis = rows.sum(axis=1, keepdims=True)
    nugget = np.diag(np.append(np.zeros(len(x)), (noise + 0 * gradients)[run, column] ** 2))
    matrix = np.block([[rows @ kernel(points, points) @ rows.T + nugget, basis], [basis.T, 0]])
    right = np.vstack([rows @ kernel(points, probes), np.ones(len(probes))])
    weights = np.linalg.solve(matrix, right)
    observed = np.append(y, gradients[run, column])
    return observed @ weights[:-1], STD**2 - np.sum(weights * right, axis=0)


def test_predictions_match_dense_kriging_on_differences(model):
    mean, variance = dense(*partial_runs(), PROBES)
    prediction = model.predict(PROBES)
    assert_allclose(prediction.mean, mean, atol=1e-4)
    assert_allclose(prediction.variance, variance, rtol=1e-3)
    x, y, _ = partial_runs()
    assert (model.run_count, model.slope_count) == (6, 9)
    assert_allclose(model.x, x)
    assert_allclose(model.y, y)


def test_a_run_is_left_out_with_its_slopes(model):
    x, y, gradients = partial_runs()
    others = [[np.delete(part, row, 0) for part in (x, y, gradients)] for row in range(6)]
    mean, variance = np.hstack([dense(*rest, x[[row]]) for row, rest in enumerate(others)])
    left_out = model.leave_one_out()
    assert_allclose(left_out.mean, mean, atol=1e-4)
    assert_allclose(left_out.variance, variance, rtol=1e-3)
    moves = [(dense(*rest, PROBES)[0] - dense(x, y, gradients, PROBES)[0]).sum() for rest in others]
    shifts = shifts_of_sum(model.on_host().best_member(), PROBES, np.ones(len(PROBES)))
    assert_allclose(np.sqrt(shifts[:6]), np.abs(moves), atol=1e-3)


@pytest.mark.parametrize("kernel", [*KERNELS.values(), *map(AnyKernel.named, KERNELS), Cauchy()])
def test_the_kernels_derivatives_match_differences(kernel):
    r = np.array([-2.0, -0.3, 0.4, 1.5])
    step = 1e-4
    behind, here, ahead = (
        np.asarray(kernel.profile(jnp.asarray(r + k * step))) for k in (-1, 0, 1)
    )
    first, second = kernel.derivative_ratios(jnp.asarray(r))
    assert_allclose(first * here, (ahead - behind) / (2 * step), atol=1e-7)
    assert_allclose(second * here, (ahead - 2 * here + behind) / step**2, atol=1e-6)


def test_the_candidate_polynomials_slopes_match_differences():
    t = np.random.default_rng(0).normal(size=(30, 3))
    recurrence = orthonormal_recurrence(t, None, Scaling(np.zeros(3), np.ones(3)))
    powers = candidates(3)[0][:60]
    found = evaluate(recurrence, powers, np.tile(t[0], (4, 1)), np.arange(4))
    slopes = finite_differences(lambda at: evaluate(recurrence, powers, at[None])[:, 0], t[0])
    assert_allclose(found, np.hstack([evaluate(recurrence, powers, t[:1]), slopes]), atol=1e-8)


def checked(x, y, gradients):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trusted = without_faults(x, y[:, None], gradients[:, None], np.zeros(len(x), int), None)
    return np.isnan(trusted[:, 0]).all(axis=0).tolist(), [str(w.message) for w in caught]


@pytest.mark.parametrize(
    ("factors", "dropped"),
    [
        ([-1, -1], [True, True]),
        ([1, -1], [False, True]),
        ([1000, 1], [True, False]),
        ([1e-3, 1e-3], [True, True]),
        ([1.05, 0.95], [False, False]),
    ],
)
def test_slopes_of_the_wrong_sign_or_unit_are_named_and_left_out(factors, dropped):
    x, y = runs(14)
    found, messages = checked(x, y, slopes_of_wave(x) * factors)
    assert found == dropped
    assert len(messages) == any(dropped)


def test_right_slopes_of_rough_responses_are_not_doubted():
    rng = np.random.default_rng(0)
    for count in [6, 10, 20, 40] * 10:
        x = rng.uniform(-1, 1, (count, 2))
        a, b = x.T
        ripple = 10 * a + np.sin(20 * b) / 2, np.column_stack([10 + 0 * a, 10 * np.cos(20 * b)])
        kink = np.abs(a) + b, np.column_stack([np.sign(a), 1 + 0 * b])
        assert checked(x, *ripple)[1] == checked(x, *kink)[1] == []


def test_bad_gradients_are_refused_by_name():
    x, y, gradients = partial_runs()

    class Rough(uq.Kernel):
        def profile(self, r):
            return jnp.exp(-jnp.abs(r))

    for options, message in [
        ({"gradients": gradients.T}, r"shape \(6, 2\)"),
        ({"gradients": np.where(np.isnan(gradients), np.inf, 0)}, "inf in rows 1, 3"),
        ({"gradient_noise": 0.1}, "no use without gradients"),
        ({"gradients": gradients, "gradient_noise": -1}, "not negative"),
        ({"gradients": gradients, "gradient_noise": "auto"}, "gradient_noise"),
        ({"gradients": gradients, "kernel": Rough()}, "two derivatives at zero"),
    ]:
        with pytest.raises(ValueError, match=message):
            uq.fit(x, y, **options)
    wide = np.random.default_rng(0).normal(size=(250, 20))
    with pytest.raises(ValueError, match="250 runs and 5,000 slopes are over the limit of 5,000"):
        uq.fit(wide, wide.sum(axis=1), gradients=np.ones_like(wide))


def test_a_file_keeps_the_slopes(model, tmp_path):
    uq.save(model, tmp_path / "model.zip")
    mean, variance = dense(*partial_runs(), PROBES)
    for path in (tmp_path / "model.zip", Path(__file__).parent / "data" / "model-2-gradients.zip"):
        loaded = uq.load(path)
        assert loaded.slope_count == 9
        assert_allclose(loaded.predict(PROBES).mean, mean, atol=1e-4)
        assert_allclose(loaded.predict(PROBES).variance, variance, rtol=1e-3)


@pytest.mark.extended
def test_moments_indices_and_gains_match_brute_force(model):
    x, weights = plane_grid()
    assert model.has_closed_form
    assert_allclose(parts(uq.moments(model, plane())), dense_moments(model, x, weights), rtol=1e-7)
    mean = np.asarray(model.predict(x).mean)
    centred = mean - weights @ mean
    table = weights.reshape(40, 40)
    effects = [(table * centred.reshape(40, 40)).sum(k) ** 2 / table.sum(k) for k in (1, 0)]
    first = np.sum(effects, axis=1) / (weights @ centred**2)
    assert_allclose(uq.sobol(model, plane()).first, first, rtol=1e-7)

    covariances = np.asarray(model.covariance(x, PROBES))
    spread = np.var(model.y)
    trust = 1 - np.mean(model.predict(PROBES).variance) / (0.1 * spread)
    gains = (weights @ covariances) ** 2 / spread
    gains += trust * (2 * weights * centred @ covariances) ** 2 / spread**2
    rows = np.tile(np.arange(len(PROBES))[:, None], 2)
    found = moment_gains(model, Measure.read(model, plane(), None), PROBES, rows)[0, 0]
    assert_allclose(found, gains / model.predict(PROBES).variance, rtol=1e-5)


@pytest.mark.extended
def test_known_noise_matches_dense_kriging():
    noise = np.array([0.3, 0.05])
    prediction = fixed(*partial_runs(), gradient_noise=noise).predict(PROBES)
    mean, variance = dense(*partial_runs(), PROBES, noise)
    assert_allclose(prediction.mean, mean, atol=1e-4)
    assert_allclose(prediction.variance, variance, rtol=1e-3)


@pytest.mark.extended
def test_conditioning_adds_slopes_as_a_fit_would():
    x, y, gradients = partial_runs()
    other = slopes_of_wave(x)
    other[4, 1] = np.nan
    both = np.stack([gradients, other], axis=1)
    outputs = np.column_stack([y, y])
    grown = fixed(x[:3], outputs[:3], both[:3]).condition(x[3:], outputs[3:], gradients=both[3:])
    assert_allclose(grown.x, x)
    assert_allclose(grown.y, outputs)
    believed = grown.believe(PROBES[:1])
    for k in range(2):
        mean, variance = dense(x, y, both[:, k], PROBES)
        assert_allclose(grown.predict(PROBES).mean[:, k], mean, atol=1e-4)
        assert_allclose(grown.predict(PROBES).variance[:, k], variance, rtol=1e-3)
        assert_allclose(believed.predict(PROBES).mean[:, k], mean, atol=1e-4)
        more = np.vstack([x, PROBES[:1]]), np.append(y, 0), np.vstack([both[:, k], [0, 0]])
        after = dense(*more, PROBES[1:])[1]
        assert_allclose(believed.predict(PROBES).variance[1:, k], after, rtol=1e-2)
    moved = grown.with_outputs(outputs**2).predict(PROBES).mean[:, 0]
    assert_allclose(moved, dense(x, y**2, gradients, PROBES)[0], atol=1e-3)


@pytest.mark.extended
def test_a_logarithm_takes_slopes_by_the_chain_rule():
    x, y, gradients = partial_runs()
    model = fixed(x, np.exp(y), np.exp(y)[:, None] * gradients, transform="log")
    mean, variance = dense(x, y, gradients, PROBES)
    assert_allclose(model.predict(PROBES).mean, np.exp(mean + variance / 2), rtol=1e-3)


def skewed():
    return uq.Inputs({"a": uq.lognormal(mean=1.0, std=0.6), "b": uq.uniform(-1.0, 2.0)})


def two_levels():
    x = np.asarray(skewed().design(12))
    level = np.arange(12) % 2
    gain = np.where(level, 1.0, 3.0)
    y = gain * wave(x) + level * np.sin(3 * x[:, 1])
    own = np.outer(level * 3 * np.cos(3 * x[:, 1]), [0, 1])
    return x, y, gain[:, None] * slopes_of_wave(x) + own, level


@pytest.mark.extended
def test_the_likelihoods_gradient_matches_differences():
    """With a warp, a trend, two levels and fitted noise, so that every term is used."""
    x, y, gradients, level = two_levels()
    setup = set_up(x, y, skewed(), fidelity=level, gradients=gradients, noise="fit")
    task = setup.tasks[0]
    trend = CandidateModels(setup, None, "linear", False)._trend("linear").trend
    space = type(task.space)(**vars(task.space) | {"kernel": KERNELS["matern52"], "trend": trend})
    point = np.asarray(space.centre_and_spread()[0]) - 0.3
    both = jax.jit(jax.value_and_grad(lambda vector: space.objective(vector, task.runs)))
    slopes = finite_differences(lambda vector: both(vector)[0], point)
    assert_allclose(both(point)[1], slopes, rtol=1e-5, atol=1e-6)


@pytest.mark.exhaustive
def test_a_warped_matern_model_of_two_levels_has_each_levels_slopes_and_moments():
    x, y, gradients, level = two_levels()
    model = uq.fit(x, y, inputs=skewed(), fidelity=level, gradients=gradients, kernel="matern52")
    for row in (0, 1):
        at_level = model.level(row)
        # The process is a hundred times the outputs, so a shorter step would measure rounding.
        slope = finite_differences(lambda at, m=at_level: m.predict(at).mean[0], x[row], 1e-3)
        assert_allclose(slope, gradients[row], atol=1e-4)
    mean = np.asarray(model.predict(skewed().design(2**16, method="sobol")).mean)
    found = uq.moments(model, skewed())
    assert_allclose([found.mean, found.predictor_variance], [mean.mean(), mean.var()], rtol=2e-3)


@pytest.mark.exhaustive
def test_fitted_noise_keeps_rough_slopes_from_spoiling_the_model():
    def error(seed, **options):
        x, y = runs(13, seed)
        noisy = slopes_of_wave(x) + 0.2 * np.random.default_rng(seed).normal(size=x.shape)
        mean = uq.fit(x, y, gradients=noisy, **options).predict(PROBES).mean
        return np.abs(mean - wave(PROBES)).mean()

    ratios = [error(seed, gradient_noise="fit") / error(seed) for seed in range(8)]
    assert max(ratios) < 1
    assert np.median(ratios) < 1 / 4


@pytest.mark.exhaustive
def test_a_fit_is_differentiable_in_its_gradients():
    x, y = runs(6)
    gradients = slopes_of_wave(x)

    def predicted(flat):
        return fixed(x, y, flat.reshape(x.shape)).predict(PROBES).mean[0]

    slopes = finite_differences(
        lambda g: dense(x, y, g.reshape(6, 2), PROBES)[0][0], gradients.ravel()
    )
    assert_allclose(jax.grad(predicted)(gradients.ravel()), slopes, atol=1e-4)


@pytest.mark.extended
def test_slopes_that_the_trend_fits_exactly_leave_the_other_length_scales_alone():
    """Their likelihood has no bound, and once drove σ and the curved input's scale to zero."""
    inputs = uq.Inputs({f"x{k}": uq.uniform(0, 1) for k in range(8)})
    x = np.asarray(inputs.design(11))

    def function(point):
        return 1 / (0.5 + point[0]) + point[1:].sum()

    y, gradients = jax.vmap(jax.value_and_grad(function))(x)
    model = uq.fit(x, y, inputs=inputs, gradients=gradients, trend="linear")
    assert model.length_scale[0] > 0.1
    assert abs(uq.moments(model, inputs).mean - np.log(3) - 3.5) < 1e-3
