"""`moment_bounds` and `normal_tail` under JAX's transformations, against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import finite_differences, plane, runs
from scipy import integrate, stats

import jaxuq as uq
from jaxuq.reliability import normal_tail


@pytest.mark.extended
@pytest.mark.parametrize(("method", "transform"), [("single", None), ("auto", "log")])
def test_bounds_and_their_slopes_are_those_of_the_function(method, transform):
    """Of y = (1 + a² / 4)(4 − (b − ½)²). Its peak is inside the interval, its least at an end."""
    x = runs(40)[0]
    y = (1 + x[:, 0] ** 2 / 4) * (4 - (x[:, 1] - 0.5) ** 2)
    model = uq.fit(x, y, inputs=plane(), method=method, transform=transform)

    def exact(p):
        centre, end = p
        mean, variance = 1 + (centre**2 + 0.09) / 4, (4 * centre**2 * 0.09 + 2 * 0.09**2) / 16
        least = 4 - (end - 0.5) ** 2
        return np.array([mean * least, mean * 4, variance * least**2, variance * 16])

    def bounds(p):
        inputs = uq.Inputs({"a": uq.normal(p[0], 0.3), "b": uq.interval(0.0, p[1])})
        found = uq.moment_bounds(model, inputs, alphas=[0])
        ends = found.mean_lower, found.mean_upper, found.variance_lower, found.variance_upper
        return jnp.concatenate([end.value for end in ends]), (ends, found.attained_at)

    point = jnp.array([1.0, 1.4])
    slopes, (ends, places) = jax.jit(jax.jacrev(bounds, has_aux=True))(point)
    np.testing.assert_allclose([end.value[0] for end in ends], exact(point), rtol=0.01)
    np.testing.assert_allclose(slopes, finite_differences(exact, point), rtol=0.02, atol=2e-3)
    np.testing.assert_allclose(places["mean_upper"]["b"], 0.5, atol=0.01)
    assert all(end.low == -np.inf and end.high == np.inf for end in ends)


def equicorrelated(p):
    """P(min g ≤ 0), for unit variances and the correlation p[0], by one integral."""
    rho, *means = p

    def given_shared(z):
        safe = stats.norm.logcdf((np.array(means) + np.sqrt(rho) * z) / np.sqrt(1 - rho))
        return -np.expm1(safe.sum()) * stats.norm.pdf(z)

    return integrate.quad(given_shared, -12, 12, points=[-6, -3, 0], epsabs=0, epsrel=1e-11)[0]


@pytest.mark.parametrize("index", [1.0, 3.0, 6.0])
@pytest.mark.parametrize("rho", [0.3, 0.9])
def test_a_tail_and_its_slopes_are_those_of_one_integral(index, rho):
    point = np.array([rho, *(index + np.linspace(0, 0.5, 5))])
    (value, tail), slopes = tail_with_slopes(point)
    truth, expected = equicorrelated(point), finite_differences(equicorrelated, point, 1e-3)
    assert value == pytest.approx(truth, rel=3e-3)
    assert tail.probability.low <= value <= tail.probability.high
    assert np.linalg.norm(slopes[1:] - expected[1:]) < 0.03 * np.linalg.norm(expected[1:])
    assert slopes[0] == pytest.approx(expected[0], abs=0.1 * truth)


@jax.jit
def tail_with_slopes(point):
    def probability(p):
        tail = normal_tail(p[1:], p[0] + (1 - p[0]) * jnp.eye(len(p) - 1), rtol=1e-3)
        return tail.probability.value, tail

    return jax.value_and_grad(probability, has_aux=True)(point)


@pytest.mark.extended
def test_events_that_are_one_event_count_once_in_the_slope():
    def probability(p):
        return normal_tail(jnp.full(3, p[0]), jnp.full((3, 3), p[1] ** 2)).probability.value

    value, slopes = jax.value_and_grad(probability)(jnp.array([6.0, 2.0]))
    np.testing.assert_allclose(value, stats.norm.sf(3), rtol=1e-6)
    np.testing.assert_allclose(slopes, stats.norm.pdf(3) * np.array([-1 / 2, 3 / 2]), rtol=1e-6)


def test_a_traced_matrix_that_is_no_covariance_gives_nan():
    (value, _), _ = tail_with_slopes(np.array([-0.5, *np.full(5, 3.0)]))
    assert np.isnan(value)
