import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from helpers import finite_differences, plane, plane_grid, runs
from scipy import integrate, stats

import jaxuq as uq
from jaxuq import criteria

MEAN, STD = np.array([-2.0, 0.1, 0.5, 3.0]), np.array([1.0, 0.3, 2.0, 0.7])


def expectation(payoff):
    def one(mean, std):
        return integrate.quad(
            lambda g: payoff(g, std) * stats.norm.pdf(g, mean, std),
            *(mean + np.array([-12, 12]) * std),
            points=0.4 + np.array([-2, 0, 2]) * std,
        )[0]

    return np.vectorize(one)(MEAN, STD)


def test_formulas_match_their_defining_integrals():
    p = uq.Prediction(jnp.array(MEAN), jnp.array(STD**2))
    gain = expectation(lambda g, _: max(0.4 - g, 0))
    for criterion, truth in [
        (criteria.U(0.4), np.abs(MEAN - 0.4) / STD),
        (criteria.EFF(0.4), expectation(lambda g, s: max(2 * s - abs(g - 0.4), 0))),
        (criteria.EI(0.4), gain),
        (criteria.EI(0.4, maximise=True), expectation(lambda g, _: max(g - 0.4, 0))),
        (criteria.LogEI(0.4), np.log(gain)),
        (criteria.AEI(0.4, noise_std=0.5), gain * (1 - 0.5 / np.hypot(STD, 0.5))),
    ]:
        np.testing.assert_allclose(jax.jit(lambda c: c(p))(criterion), truth, rtol=1e-7)


def test_log_ei_and_its_gradient_are_exact_far_from_the_best_value():
    def log_ei(mean):
        return criteria.LogEI(0.0)(uq.Prediction(mean, 1.0))

    means = np.array([-30, 0, 7.99, 8.01, 40, 1e4])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_ei)))(means)
    with mp.workdps(40):
        excess = [mp.npdf(m) - m * mp.ncdf(-m) for m in map(mp.mpf, means)]
        truth = [(mp.log(e), -mp.ncdf(-m) / e) for m, e in zip(means, excess, strict=True)]
    np.testing.assert_allclose(np.column_stack([values, slopes]), np.array(truth, float), 1e-10)


@pytest.mark.exhaustive
def test_integral_criteria_match_conditioning_and_brute_force():
    model, x = uq.fit(*runs(8), inputs=plane()), runs(3, seed=4)[0]
    swapped = uq.Inputs({name: plane()[name] for name in "ba"})
    before = uq.moments(model, plane()).mean_variance
    after = np.array([uq.moments(model.believe(point), plane()).mean_variance for point in x])
    np.testing.assert_allclose(
        uq.score(model, x, criteria.VarianceReduction(plane())), before - after, 1e-5
    )
    grid, weights = plane_grid()
    h = weights @ np.asarray(model.covariance(grid, x))
    truth = np.abs(h) * model.predict(x).variance * stats.norm.pdf(x[:, 0], 1, 0.5) / 3
    np.testing.assert_allclose(uq.score(model, x, criteria.L(swapped)), truth, rtol=1e-6)


def test_the_default_best_is_the_best_run():
    (x, y), new = runs(8), runs(20, seed=4)[0]
    model = uq.fit(x, y)
    np.testing.assert_allclose(
        uq.score(model, new, criteria.EI(maximise=True)),
        criteria.EI(y.max(), maximise=True)(model.predict(new)),
        atol=1e-8,
    )


@pytest.mark.extended
def test_gradients_match_finite_differences_and_are_finite_at_the_runs():
    x, y = runs(8)
    model = uq.fit(x, y, length_scale=[0.5, 1.0])
    rules = [criteria.U(y[0]), criteria.EFF(1.0), criteria.EI(), criteria.LogEI(), criteria.AEI()]
    rules += [criteria.VarianceReduction(plane()), criteria.L(plane())]

    def scores(point):
        return jnp.concatenate([uq.score(model, point[None], rule) for rule in rules])

    both, point = jax.jit(lambda p: (scores(p), jax.jacrev(scores)(p))), np.array([0.3, 1.1])
    truth = finite_differences(lambda p: both(p)[0], point)
    np.testing.assert_allclose(both(point)[1], truth, rtol=1e-5, atol=1e-12)
    assert all(np.isfinite(part).all() for run in x for part in both(run))
