import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import FAMILIES, Blend
from helpers import (
    KERNELS,
    dense_moments,
    finite_differences,
    parts,
    plane,
    plane_grid,
    runs,
)
from scipy.special import ndtr, ndtri

import jaxuq as uq


def dense_rule(truth, breaks, size):
    """Gauss panels in normal scores, through SciPy's quantiles. Always `size` nodes."""
    if isinstance(truth, Blend):
        rules = [(w, *dense_rule(part, breaks, size // 2)) for w, part in truth.pairs]
        return np.concatenate([x for _, x, _ in rules]), np.concatenate(
            [w * v for w, _, v in rules]
        )
    splits = ndtri(truth.cdf(breaks)).clip(-8.2, 8.2)
    even = np.sinh(np.linspace(-1, 1, size // 6 + 1 - len(splits)) * np.arcsinh(8.2))
    edges = np.sort(np.concatenate([even, splits]))
    nodes, weights = np.polynomial.legendre.leggauss(6)
    u = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    weights = np.outer(np.diff(edges), weights).ravel() * np.exp(-(u**2) / 2)
    return np.where(u < 0, truth.ppf(ndtr(u)), truth.isf(ndtr(-u))), weights / weights.sum()


def case(name, kernel, trend="constant"):
    quick = {"normal", "uniform", "lognormal", "beta_u_shaped", "student_t", "mixture"}
    usual = name in quick and kernel == KERNELS[0] and trend != "quadratic"
    return pytest.param(name, kernel, trend, marks=[pytest.mark.exhaustive] * (not usual))


@pytest.mark.parametrize(
    ("name", "kernel", "trend"),
    [case(name, kernel) for name in FAMILIES for kernel in KERNELS]
    + [case("lognormal", KERNELS[0], "quadratic"), case("uniform", KERNELS[0], "zero")],
)
def test_each_family_matches_dense_integration_at_short_and_long_length_scales(name, kernel, trend):
    make, truth = FAMILIES[name]
    inputs = uq.Inputs({"a": make()})
    x = np.quantile(np.asarray(inputs.design(200, method="sobol")), np.linspace(0.03, 0.97, 7))
    nodes, weights = dense_rule(truth, np.append(x, [1.0, 2.0]), 2400)
    y = np.cos(3 * (x - x[0]) / np.ptp(x)) + 2
    # Two clusters of runs: any longer, and the oracle's own round-off exceeds the tolerance.
    longest = np.ptp(x) / (2 if (name, kernel) == ("from_pdf", KERNELS[0]) else 1)
    for length in (np.ptp(x) / 14, longest):
        model = uq.fit(x, y, kernel=kernel, trend=trend, length_scale=length)
        ours, dense = parts(uq.moments(model, inputs)), dense_moments(model, nodes, weights)
        round_off = 2e-14 * model.process_std**2  # Of the pointwise covariances in the sum.
        np.testing.assert_allclose(ours[::2], dense[::2], rtol=1e-6)
        np.testing.assert_allclose(ours[1::2], dense[1::2], rtol=1e-3, atol=round_off)


@pytest.mark.extended
def test_a_length_scale_far_below_the_spacing_of_the_runs():
    make, truth = FAMILIES["lognormal"]
    x = np.linspace(0.5, 4, 12)
    model = uq.fit(x, np.sin(x), length_scale=1e-3)
    nodes, weights = dense_rule(truth, np.add.outer(x, np.linspace(-8e-3, 8e-3, 17)).ravel(), 2400)
    ours = parts(uq.moments(model, uq.Inputs({"a": make()})))
    np.testing.assert_allclose(ours[::2], dense_moments(model, nodes, weights)[::2], rtol=1e-6)


@pytest.mark.exhaustive
def test_a_warped_heavy_tail():
    make, truth = FAMILIES["lognormal"]
    inputs = uq.Inputs({"a": make()})
    x = np.asarray(inputs.design(7))
    model = uq.fit(x, np.sin(2 * np.log(x)), inputs=inputs)
    assert model.warped == (True,)
    dense = dense_moments(model, *dense_rule(truth, [], 2400))
    np.testing.assert_allclose(parts(uq.moments(model, inputs)), dense, rtol=1e-5)


@pytest.mark.exhaustive
def test_two_outputs_with_a_quadratic_trend_and_noise():
    x, y = runs()
    model = uq.fit(x, np.column_stack([y, y**2]), trend="quadratic", noise=0.05, length_scale=1.0)
    grid, weights = plane_grid()
    p, m = jax.device_get((model.predict(grid), uq.moments(model, plane())))
    of_mean = np.einsum("i,ijk,j->k", weights, model.covariance(grid), weights)
    np.testing.assert_allclose(m.mean, weights @ p.mean)
    np.testing.assert_allclose(m.mean_variance, of_mean)
    np.testing.assert_allclose(
        m.variance, weights @ ((p.mean - m.mean) ** 2 + p.variance) - of_mean
    )


def test_holding_inputs():
    model = uq.fit(*runs(10))
    nodes, weights = np.polynomial.legendre.leggauss(30)
    line = np.column_stack([np.full(30, 1.3), 0.5 + 1.5 * nodes])
    held = uq.moments(model, plane(), at={"a": 1.3})
    np.testing.assert_allclose(parts(held), dense_moments(model, line, weights / 2), rtol=1e-6)
    point, p = uq.moments(model, plane(), at={"b": 0, "a": 1.3}), model.predict([1.3, 0])
    np.testing.assert_allclose([point.mean, point.mean_std], [p.mean[0], p.std[0]], rtol=1e-6)
    assert point.variance == 0


@pytest.mark.parametrize("std", [1e-5, 1e-6])
@pytest.mark.parametrize("seed", range(3))
def test_a_tiny_spread_keeps_its_relative_accuracy(seed, std):
    model = uq.fit(*runs(40, seed=seed))
    narrow = uq.Inputs({"a": uq.normal(1.0, std), "b": uq.uniform(mean=0.5, std=std)})
    slope = finite_differences(lambda x: model.predict(x).mean[0], [1.0, 0.5], 1e-2)
    assert uq.moments(model, narrow).variance == pytest.approx(std**2 * slope @ slope, 1e-3, 0)


def test_inputs_are_matched_by_name():
    model = uq.fit(*runs(10), inputs=plane())
    swapped = uq.Inputs({name: plane()[name] for name in "ba"})
    assert uq.moments(model, swapped).variance == uq.moments(model, plane()).variance
    np.testing.assert_array_equal(
        uq.sobol(model, swapped).first[::-1], uq.sobol(model, plane()).first
    )


@pytest.mark.extended
def test_correlated_inputs_jointly_and_conditionally():
    model = uq.fit(*runs(10), length_scale=1.0)
    inputs = uq.Inputs({name: plane()[name] for name in "ab"}, copula_correlation={("a", "b"): 0.8})
    line, masses = np.polynomial.hermite_e.hermegauss(90)
    masses /= masses.sum()
    # The other order of conditioning than the library's.
    u, v = (axis.ravel() for axis in np.meshgrid(line, line))
    x = np.column_stack([1 + 0.5 * (0.8 * v + 0.6 * u), 3 * ndtr(v) - 1])
    dense = dense_moments(model, x, np.outer(masses, masses).ravel())
    np.testing.assert_allclose(parts(uq.moments(model, inputs)), dense, rtol=1e-5)
    given = np.column_stack([np.full(90, 1.5), 3 * ndtr(0.8 + 0.6 * line) - 1])
    held = uq.moments(model, inputs, at={"a": 1.5})
    np.testing.assert_allclose(parts(held), dense_moments(model, given, masses), rtol=1e-6)


def test_sobol_indices_match_brute_force_on_the_model():
    model, (grid, weights) = uq.fit(*runs(10)), plane_grid()
    f, w = np.asarray(model.predict(grid).mean).reshape(40, 40), weights.reshape(40, 40)
    f = f - np.sum(w * f)
    first = [np.sum((w * f).sum(axis) ** 2 / w.sum(axis)) / np.sum(w * f**2) for axis in (1, 0)]
    s = uq.sobol(model, plane())
    np.testing.assert_allclose(s.first, first)
    np.testing.assert_allclose(s.total, 1 - np.array(first[::-1]))


@pytest.mark.exhaustive
def test_correlated_inputs_share_one_sobol_index():
    inputs = uq.Inputs({name: uq.normal(0, 1) for name in "abc"}, correlation={("a", "c"): 0.5})
    x = np.asarray(inputs.design(30))
    a, b, c = x.T
    s = uq.sobol(uq.fit(x, a + c + 2 * b + a * b, trend="quadratic", length_scale=1.0), inputs)
    assert s.names == ("a+c", "b")
    np.testing.assert_allclose([s.first, s.total], np.array([[3, 4], [4, 5]]) / 8, rtol=1e-6)


@pytest.mark.parametrize(
    "kernel", [KERNELS[0], *(pytest.param(k, marks=pytest.mark.exhaustive) for k in KERNELS[1:])]
)
@pytest.mark.extended
def test_jit_vmap_and_grad_through_moments(kernel):
    x = np.random.default_rng(0).uniform(0.5, 2, (25, 4))
    model = uq.fit(x, np.sin(x @ [1, 2, 0.5, 1]), kernel=kernel, length_scale=1.5)
    inputs = uq.Inputs(dict.fromkeys("abcd", uq.normal(1, 1)))

    def cost(p):
        laws = {"a": uq.normal(p[0], p[1]), "b": uq.uniform(p[2], p[3])}
        laws["c"] = uq.gamma(mean=p[4], cov=p[5])
        m = uq.moments(model, inputs.replace(laws), at={"d": p[6]})
        return m.mean + 3 * jnp.sqrt(m.variance) + m.mean_std

    both = jax.jit(jax.vmap(jax.value_and_grad(cost)))
    point = np.array([1.0, 0.2, 0.7, 1.9, 1.2, 0.3, 1.1])
    truth = finite_differences(lambda p: both(np.stack([point, p]))[0][1], point, 1e-3)
    np.testing.assert_allclose(both(np.stack([point, point]))[1][0], truth, rtol=1e-6)


@pytest.mark.parametrize(
    ("inputs", "at", "cause"),
    [
        (plane, {"z": 1}, "'z'"),
        (plane, {"a": [1, 2]}, "one finite number"),
        (lambda: uq.Inputs({"a": uq.normal(0, 1)}), None, "inputs are 2"),
        (lambda: plane().replace({"b": uq.student_t(2)}), None, "'b' has no finite moment"),
    ],
)
def test_bad_arguments_name_their_cause(inputs, at, cause):
    model = uq.fit(*runs(), trend="linear", length_scale=1.0)
    with pytest.raises(ValueError, match=cause):
        uq.moments(model, inputs(), at=at)
