import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import dense_moments, finite_differences, plane, plane_grid, runs, wave, wave_moments
from scipy import stats

import jaxuq as uq
from jaxuq.fitting.trends.polynomials import evaluate, orthonormal_recurrence
from jaxuq.fitting.trends.sparse import select_trend
from jaxuq.gp.kernels import KERNELS, AnyKernel
from jaxuq.gp.output import Scaling

NEW = runs(7, seed=9)[0]


def kinked(x):
    return wave(x) + np.abs(x[:, 1] - 0.4)


@pytest.fixture(scope="module")
def model():
    x, _ = runs(14)
    return uq.fit(x, kinked(x), inputs=plane(), method="ensemble")


def members(model):
    return [
        jax.tree.map(lambda a, i=i: a[i], model.mixture.outputs)
        for i in range(model.mixture.weights.size)
    ]


def test_predictions_are_those_of_the_mixture(model):
    predict = jax.jit(lambda output: output.predict(NEW))
    each, shares = (
        [jax.device_get(predict(m)) for m in members(model)],
        np.ravel(model.mixture.weights),
    )
    mean = shares @ [p.mean for p in each]
    second = shares @ [p.variance + p.mean**2 for p in each]
    assert len(model.kernels) > 1
    assert shares.sum() == pytest.approx(1)
    np.testing.assert_allclose(model.predict(NEW).mean, mean)
    np.testing.assert_allclose(model.predict(NEW).variance, second - mean**2, rtol=1e-6)
    np.testing.assert_allclose(np.diag(model.covariance(NEW)), second - mean**2, rtol=1e-6)
    np.testing.assert_allclose(np.var(model.sample(NEW, 40_000), axis=0), second - mean**2, 0.1)


def test_moments_match_dense_integration(model):
    x, weights = plane_grid(50)
    mean, of_mean, _, _ = dense_moments(model, x, weights)
    means = np.array([member.predict(x).mean for member in members(model)])
    predictor = model.mixture.weights[0] @ ((means - (means @ weights)[:, None]) ** 2 @ weights)
    # What the runs leave unexplained counts as the best member was fitted, without its widening.
    best = uq.fit(model.x, model.y, inputs=plane(), method="auto")
    _, of_best_mean, _, residual = dense_moments(best, x, weights)
    unexplained = (residual - of_best_mean) / best.widening
    m = uq.moments(model, plane())
    np.testing.assert_allclose([m.mean, m.variance], [mean, predictor + unexplained], 1e-4)
    np.testing.assert_allclose(m.mean_variance, of_mean, rtol=0.01)


@pytest.mark.extended
def test_moments_and_criteria_stay_differentiable(model):
    def cost(p):
        m = uq.moments(model, plane().replace({"a": uq.normal(p[0], 0.3)}), at={"b": p[1]})
        return m.mean + jnp.sqrt(m.variance) + uq.score(model, p[None], uq.criteria.LogEI())[0]

    both, point = jax.jit(jax.value_and_grad(cost)), np.array([0.9, -0.5])
    truth = finite_differences(lambda p: both(p)[0], point)
    np.testing.assert_allclose(both(point)[1], truth, rtol=1e-4)


def test_selection_and_conditioning_accept_an_ensemble(model):
    pool, rule = np.asarray(plane().sample(500)), uq.criteria.U(1.0)
    best = uq.select(model, pool, rule)
    assert best == np.argmin(rule(model.predict(pool)))
    p = model.condition(pool[best], [3.0]).predict(pool[best])
    assert (p.mean[0], p.std[0]) == pytest.approx((3, 0), abs=1e-3)


@pytest.mark.parametrize("name", KERNELS)
def test_the_run_time_kernel_equals_the_fixed_ones(name):
    z, weights = NEW, np.add.outer(np.arange(7.0), np.arange(7.0))
    both = jax.jit(lambda kernel: (kernel.scaled_matrix(z, z), kernel.slopes(z, weights)))
    for ours, truth in zip(both(AnyKernel.named(name)), both(KERNELS[name]), strict=True):
        np.testing.assert_allclose(ours, truth, atol=1e-13)


def test_intervals_cover_where_a_single_posterior_is_too_sure():
    grid, weights = plane_grid(200)
    mean = weights @ kinked(grid)
    truth = {"mean": mean, "variance": weights @ (kinked(grid) - mean) ** 2}
    covered = {"single": [], "auto": [], "ensemble": []}
    for seed in range(12):
        x, _ = runs(24, seed)
        for method, own in covered.items():
            model = uq.fit(x, kinked(x), inputs=plane(), method=method)
            found = uq.moment_intervals(model, plane())
            for name, value in truth.items():
                own.append(getattr(found, name).low < value < getattr(found, name).high)
                assert method == "single" or getattr(found, name).error < 0.25 * value
    for method in ("auto", "ensemble"):
        assert np.mean(covered[method]) > max(0.9, np.mean(covered["single"]))


@pytest.mark.extended
def test_sobol_intervals_cover_the_truth_and_narrow_with_more_runs():
    grid, w = plane_grid()
    f, w = (wave(grid) - wave_moments()[0]).reshape(40, 40), w.reshape(40, 40)
    first = np.array([np.sum((w * f).sum(k) ** 2 / w.sum(k)) for k in (1, 0)]) / wave_moments()[1]
    widths = []
    for n in (12, 30):
        s = uq.sobol_intervals(uq.fit(*runs(n), inputs=plane(), method="ensemble"), plane())
        for estimate, truth in ((s.first, first), (s.total, 1 - first[::-1])):
            assert ((estimate.low < truth) & (truth < estimate.high)).all()
        widths.append(s.first.error.max())
    assert widths[1] < min(widths[0] / 3, 0.02)


@pytest.mark.extended
def test_polynomials_are_orthonormal_as_far_as_moments_exist():
    inputs = plane().replace({"a": uq.student_t(7.0)})
    recurrence = orthonormal_recurrence(NEW, inputs, Scaling(np.zeros(2), np.ones(2)))
    nodes, masses = np.polynomial.legendre.leggauss(30)
    powers = np.column_stack([np.zeros(15, int), np.arange(15)])
    values = evaluate(recurrence, powers, np.column_stack([nodes, 0.5 + 1.5 * nodes]))
    np.testing.assert_allclose(values * masses / 2 @ values.T, np.eye(15), atol=1e-9)
    assert recurrence[:, 0, 0].astype(bool).tolist() == [True] * 3 + [False] * 11


@pytest.mark.extended
def test_a_sparse_trend_recovers_a_polynomial_with_exact_moments():
    x, _ = runs(30)
    u = 2 * (x[:, 0] - 1)
    m = uq.moments(uq.fit(x, 3 + u**3 + u * x[:, 1], inputs=plane(), trend="sparse"), plane())
    np.testing.assert_allclose([m.mean, m.variance], [3, 15 + 6 * 0.5 + 1], rtol=1e-8)


def standard_pair():
    return uq.Inputs({"a": uq.normal(0, 1), "b": uq.normal(0, 1)})


@pytest.mark.parametrize("seed", range(4))
def test_a_sparse_trend_does_not_run_away_with_a_bounded_response(seed):
    inputs = standard_pair()
    x = np.asarray(inputs.design(30, seed=seed))
    model = uq.fit(x, np.sin(2 * x[:, 0]) + x[:, 1] / 2, inputs=inputs, method="auto")
    variance = uq.moment_intervals(model, inputs).variance
    truth = (1 - np.exp(-8)) / 2 + 1 / 4
    assert variance.low <= truth <= variance.high
    assert variance.value == pytest.approx(truth, rel=0.05)


def test_a_true_term_of_high_degree_is_kept_though_it_lies_beyond_the_runs():
    inputs = standard_pair()
    x = np.asarray(inputs.design(30))
    model = uq.fit(x, x[:, 0] ** 6 + x[:, 1], inputs=inputs, trend="sparse")
    assert uq.moments(model, inputs).variance == pytest.approx(10395 - 15**2 + 1, rel=1e-6)


def test_terms_that_fit_noise_are_rare_and_flagged_as_optimistic():
    x, rng = runs(40)[0], np.random.default_rng(0)
    recurrence = orthonormal_recurrence(x, plane(), Scaling(np.zeros(2), np.ones(2)))
    found = [select_trend(recurrence, x, rng.normal(size=40), 16) for _ in range(30)]
    fooled = [selection.bias for selection in found if len(selection.trend) > 1]
    assert 0 < len(fooled) < 10
    assert np.median(fooled) > 1.1


@pytest.mark.exhaustive
def test_nuts_matches_the_posterior_on_a_grid():
    x = np.linspace(0, 3, 7)
    y, prior = np.sin(2 * x) + x, stats.gamma(4, scale=0.25)
    model = uq.fit(x, y, method="nuts", priors={"length_scale": dist.Gamma(4.0, 4.0)}, draws=300)

    def density(length):
        k = np.exp(-(np.subtract.outer(x, x) ** 2) / (2 * length**2)) + 7e-13 * np.eye(7)
        inverse = np.linalg.inv(k)
        misfit = y @ inverse @ y - (inverse @ y).sum() ** 2 / inverse.sum()
        return prior.pdf(length) / np.sqrt(np.linalg.det(k) * inverse.sum() * misfit**6)

    lengths = np.linspace(0.02, 3.5, 400)
    weights = np.vectorize(density)(lengths)
    mean = np.average(lengths, weights=weights)
    std = np.sqrt(np.average((lengths - mean) ** 2, weights=weights))
    drawn = np.ravel(model.mixture.outputs.posterior.metric.length * model.mixture.outputs.x.scale)
    assert (drawn.mean(), drawn.std()) == pytest.approx((mean, std), abs=0.5 * std)
    assert (model.diagnostics.r_hat, model.diagnostics.divergences) == (pytest.approx(1, 0.05), 0)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:NUTS has")
def test_the_sparsity_prior_finds_few_inputs_among_many_beside_a_noise_prior():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(30, 15))
    y = np.sin(4 * x[:, 3]) + 2 * x[:, 8] ** 2 + 0.02 * rng.normal(size=30)
    priors = {"length_scale": "sparse", "noise_std": dist.LogNormal(np.log(0.02), 0.5)}
    model = uq.fit(x, y, method="nuts", noise="fit", priors=priors, draws=100)
    assert set(np.argsort(model.length_scale)[:2].tolist()) == {3, 8}
    assert model.noise_std == pytest.approx(0.02, rel=0.5)


def test_validation_reports_leave_one_out_figures():
    x, y = runs(30)
    model = uq.fit(x, y)
    report, error = model.validate(), np.asarray(model.leave_one_out().mean) - y
    assert report.trusted
    assert report.rmse == pytest.approx(np.sqrt(np.mean(error**2)))
    assert report.q2 == pytest.approx(1 - np.mean(error**2) / np.var(y))


def test_validation_warns_in_plain_words():
    x, y = runs(30)
    with pytest.warns(uq.JaxuqWarning, match="misses .* of the variation"):
        assert not uq.fit(x, np.random.default_rng(0).normal(size=30)).validate().trusted
    with pytest.warns(uq.JaxuqWarning, match="too narrow"):
        report = uq.fit(x, y, length_scale=[0.5, 1.0], process_std=1e-3).validate()
    assert report.coverage < 0.5


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "bayes"}, "method must be"),
        ({"priors": {"length_scale": "sparse"}}, "only by method='nuts'"),
        ({"method": "ensemble", "draws": 50}, "only by method='nuts'"),
        ({"method": "nuts", "priors": {"noise_std": dist.HalfNormal()}}, "not being fitted"),
        ({"method": "nuts", "priors": {"length_scale": dist.Normal()}}, "positive values"),
        ({"method": "nuts", "priors": {"lengthscale": "sparse"}}, "Did you mean 'length_scale'"),
    ],
)
def test_options_that_cannot_be_used_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        uq.fit(*runs(), **options)


@pytest.mark.exhaustive
def test_a_polynomial_that_is_wild_far_out_gets_no_share():
    x = 1.5 * np.asarray(plane().design(40)) - 0.5
    y = np.sin(5 * x[:, 0]) + x[:, 1]
    variance = (1 - np.cos(10) * np.exp(-12.5)) / 2 - np.sin(5) ** 2 * np.exp(-6.25) + 0.75
    model = uq.fit(x, y, inputs=plane(), method="ensemble")
    assert uq.moments(model, plane()).variance == pytest.approx(variance, rel=0.005)
