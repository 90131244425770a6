import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KERNELS, finite_differences, parts, plane, plane_grid, runs
from scipy import stats
from scipy.optimize import minimize_scalar

import jaxuq as uq
from jaxuq.checks import is_concrete
from jaxuq.fitting import search
from jaxuq.integrals.hermite import hermite_orders
from jaxuq.integrals.measure import Measure
from jaxuq.model.trimming import lean_groups

slow = pytest.mark.exhaustive
LAWS = {
    "normal": lambda p: uq.normal(p[0], p[1]),
    "uniform": lambda p: uq.uniform(p[1], 2 * p[0]),
    "truncated_normal": lambda p: uq.truncated_normal(p[0], 0.4, low=p[1], high=2 * p[0]),
    "lognormal": lambda p: uq.lognormal(mean=p[0], cov=p[1]),
    "weibull": lambda p: uq.weibull(mean=p[0], cov=p[1]),
    "gumbel": lambda p: uq.gumbel(mean=p[0], std=p[1]),
    "gamma": lambda p: uq.gamma(mean=p[0], cov=p[1]),
    "inverse_gamma": lambda p: uq.inverse_gamma(mean=p[0], cov=p[1]),
    "beta": lambda p: uq.beta(mean=p[0], std=p[1], high=2.5 * p[0]),
    "triangular": lambda p: uq.triangular(p[1], p[0], 2 * p[0]),
    "student_t": lambda p: uq.student_t(20 * p[1], loc=p[0], scale=0.3),
    "fisher_f": lambda p: uq.fisher_f(100 * p[1], 40 * p[0]),
    "mixture": lambda p: uq.mixture([uq.normal(p[0], 0.2), uq.uniform(0, 1)], [1, p[1]]),
    "from_pdf": lambda p: uq.from_pdf(lambda x: jnp.exp(-(((x - p[0]) / p[1]) ** 4)), -1, 3),
}


def assert_two_derivatives_match(function, point, rtol=1e-4):
    def with_gradient(p):
        value, gradient = jax.value_and_grad(function)(p)
        return gradient, jnp.append(value, gradient)

    compiled = jax.jit(jax.jacfwd(with_gradient, has_aux=True))
    hessian, first = compiled(point)
    truth = finite_differences(lambda p: compiled(p)[1], point, 2e-3)
    np.testing.assert_allclose(first[1:], truth[0], atol=rtol * np.abs(truth[0]).max())
    np.testing.assert_allclose(hessian, truth[1:], atol=rtol * np.abs(truth[1:]).max())


@slow
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("family", LAWS)
def test_gradients_and_hessians_in_every_family(family, kernel):
    model = uq.fit(*runs(14), kernel=kernel, length_scale=1.0)

    def cost(p):
        m = uq.moments(model, INPUTS.replace({"a": LAWS[family](p)}))
        return m.mean + 3 * m.std

    assert_two_derivatives_match(cost, np.array([1.1, 0.3]), 1e-3 if kernel == "matern32" else 1e-4)


INPUTS = plane()


@pytest.fixture(scope="module")
def model():
    return uq.fit(*runs(14), length_scale=1.0)


def test_inputs_that_stay_are_integrated_once_and_give_the_same_moments(model):
    def moments(a):
        return uq.moments(model, INPUTS.replace({"a": uq.normal(a, 0.3)}))

    np.testing.assert_allclose(parts(jax.jit(moments)(0.8)), parts(moments(0.8)), rtol=1e-8)
    everything = jax.make_jaxpr(lambda inputs: uq.moments(model, inputs))(INPUTS)
    assert str(everything).count("erfc") > 0 == str(jax.make_jaxpr(moments)(0.8)).count("erfc")


@pytest.mark.parametrize(
    ("std", "nodes"),
    [
        pytest.param(0.05, 16, marks=slow),
        (0.6, 32),
        pytest.param(1.5, 128, marks=pytest.mark.extended),
        pytest.param(2.5, 0, marks=slow),
    ],
)
def test_a_normal_input_of_fixed_spread_moves_on_a_short_rule(model, std, nodes):
    def moments(a):
        return uq.moments(model, INPUTS.replace({"a": uq.normal(a, std)}), at={"b": 0.4})

    def orders(a):
        measure = Measure.read(model, INPUTS.replace({"a": uq.normal(a, std)}), {"b": 0.4})
        return hermite_orders(model, measure)[0]

    assert jax.jit(orders)(0.8) == nodes
    z = np.linspace(-10, 10, 4001)
    weights = stats.norm.pdf(z) / stats.norm.pdf(z).sum()
    found = model.predict(np.column_stack([0.8 + std * z, np.full_like(z, 0.4)]))
    truth = weights @ (found.mean - weights @ found.mean) ** 2, weights @ found.std**2
    m = jax.jit(moments)(0.8)
    np.testing.assert_allclose(m.predictor_variance, truth[0], rtol=1e-10)
    np.testing.assert_allclose(m.residual_variance, truth[1], rtol=1e-7)


@pytest.mark.extended
def test_an_ensemble_moves_without_its_padding_and_gives_the_same_moments():
    model = uq.fit(*runs(), inputs=INPUTS, method="ensemble", transform=None)

    def moments(a):
        return uq.moments(model, INPUTS.replace({"a": uq.normal(a, 0.3)}))

    np.testing.assert_allclose(parts(jax.jit(moments)(0.8)), parts(moments(0.8)), rtol=1e-3)
    # Trimmed members once became traced, and every step then integrated all the inputs.
    assert jax.jit(lambda: is_concrete(lean_groups(model.mixture)))()


@slow
def test_derivatives_on_the_short_rule(model):
    def cost(p):
        m = uq.moments(model, uq.Inputs({"a": uq.normal(p[0], 0.3), "b": uq.normal(p[1], 0.5)}))
        return m.mean + 3 * m.std

    assert_two_derivatives_match(cost, np.array([1.1, 0.3]))


@pytest.mark.extended
def test_inputs_built_inside_jit_from_constants_also_stay(model):
    def mean(a):
        return uq.moments(model, uq.Inputs({"a": uq.normal(a, 0.3), "b": uq.uniform(0, 1)})).mean

    assert jax.jit(mean)(0.8) == pytest.approx(float(mean(0.8)), rel=1e-9)
    assert "erfc" not in str(jax.make_jaxpr(mean)(0.8))


@pytest.mark.extended
def test_sobol_indices_also_reuse_the_inputs_that_stay(model):
    def total(a):
        return uq.sobol(model, INPUTS.replace({"a": uq.normal(a, 0.3)})).total

    np.testing.assert_allclose(jax.jit(total)(0.8), total(0.8), rtol=1e-8)
    everything = jax.make_jaxpr(lambda inputs: uq.sobol(model, inputs))(INPUTS)
    assert str(everything).count("erfc") > 0 == str(jax.make_jaxpr(total)(0.8)).count("erfc")


@slow
@pytest.mark.parametrize("kernel", KERNELS)
def test_derivatives_are_finite_at_a_run_and_at_zero_variance(kernel):
    x, y = runs(14)
    model = uq.fit(x, y, kernel=kernel, length_scale=1.0)

    def cost(p):
        held = uq.moments(model, INPUTS, at={"a": p[0], "b": p[1]})
        narrow = uq.moments(model, INPUTS.replace({"a": uq.normal(p[0], p[2])}), at={"b": p[1]})
        return held.mean + jnp.sqrt(held.variance) + held.mean_std + narrow.mean + narrow.std

    point = np.append(x[3], 0.0)
    assert np.isfinite(
        jax.jit(jax.jacfwd(lambda p: jnp.append(jax.grad(cost)(p), cost(p))))(point)
    ).all()
    assert np.isfinite(jax.jit(jax.grad(cost))(point)).all()


@slow
@pytest.mark.parametrize("kind", ["co-kriging", "ensemble", "correlated"])
def test_held_values_parameters_and_outputs_for_every_kind_of_model(kind):
    x, y = runs(20)
    y = y + 0.3 * np.abs(x[:, 1])
    options = {
        "co-kriging": {"fidelity": np.arange(20) % 3 == 0},
        "ensemble": {"method": "ensemble"},
    }
    model = uq.fit(x, y, **options.get(kind, {"length_scale": 1.0}))
    linked = {("a", "b"): 0.5} if kind == "correlated" else None
    inputs = uq.Inputs(
        {"a": uq.normal(1, 0.4), "b": uq.normal(0.5, 0.5)}, copula_correlation=linked
    )

    def cost(p):
        moved = inputs.replace({"a": uq.normal(1, p[0])})
        m = uq.moments(model.with_outputs(y + p[2] * x[:, 0] ** 2), moved, at={"b": p[1]})
        return m.mean + 3 * m.std

    assert_two_derivatives_match(cost, np.array([0.4, 0.77, 0.1]), 1e-3)


@slow
def test_sobol_indices_under_scan_and_hessian(model):
    def share(p):
        return uq.sobol(model, INPUTS.replace({"b": uq.uniform(p[0], p[1])})).total[0]

    points = np.array([[-0.5, 1.5], [0, 1.0]])
    scanned = jax.lax.scan(lambda total, p: (total + share(p), None), 0.0, points)[0]
    assert scanned == pytest.approx(share(points[0]) + share(points[1]))
    assert_two_derivatives_match(share, points[0])


def test_other_outputs_equal_a_fit_with_the_same_hyperparameters(model):
    x, y = runs(14)
    refitted = uq.fit(x, y**2, length_scale=1.0, process_std=model.process_std)
    found, truth = (m.predict(runs(9, seed=4)[0]) for m in (model.with_outputs(y**2), refitted))
    np.testing.assert_allclose([found.mean, found.std], [truth.mean, truth.std], rtol=1e-6)


@slow
def test_the_gradient_through_a_fit_follows_its_hyperparameters(monkeypatch):
    monkeypatch.setattr(search, "TOLERANCE", 1e-13)
    jax.clear_caches()
    x, y = runs(12)

    def spread(amount):
        return uq.fit(x, y + amount[0] * np.sin(3 * x[:, 1])).predict(x[:1] + 0.3).std[0]

    slope, truth = (
        jax.jit(jax.grad(spread))(np.array([0.3])),
        finite_differences(spread, [0.3], 0.01),
    )
    jax.clear_caches()
    np.testing.assert_allclose(slope, truth, rtol=1e-3)


def test_leaving_the_runs_behind_gives_a_warning(model):
    with pytest.warns(uq.JaxuqWarning, match="extrapolates in 'a'"):
        uq.moments(model, INPUTS.replace({"a": uq.normal(3.0, 0.3)}))
    with pytest.warns(uq.JaxuqWarning, match="extrapolates in 'b'"):
        uq.moments(model, INPUTS, at={"b": 4})


@pytest.mark.extended
def test_the_failure_probability_and_its_gradient_far_in_the_tail():
    x = 1 + 5 * (runs(30)[0] - 0.75)
    model = uq.fit(x, 4 - x[:, 0] + 0.1 * x[:, 1] ** 2)

    def probability(mean):
        return uq.failure_probability(model, INPUTS.replace({"a": uq.normal(mean, 0.5)}))

    grid, weights = plane_grid()
    index = (4 - 1.2 + 0.1 * grid[:, 1] ** 2) / 0.5
    truth = weights @ stats.norm.sf(index), weights @ stats.norm.pdf(index) / 0.5
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(probability))(1.2), truth, rtol=0.03)


@slow
def test_the_examples_for_optax_scipy_and_numpyro():
    example = runpy.run_path(str(Path(__file__).parent.parent / "examples" / "embedding.py"))
    z, w = np.polynomial.hermite_e.hermegauss(10)

    def true_cost(nominal):
        thickness = nominal + 0.05 * z
        given = thickness + 5 / thickness
        mean = w @ given / w.sum()
        return mean + 3 * np.sqrt(w @ ((given - mean) ** 2 + 0.25 / thickness**2) / w.sum())

    best = minimize_scalar(true_cost, bounds=(1.2, 3.8)).x
    assert [example["with_optax"](), example["with_scipy"]()] == pytest.approx([best] * 2, abs=0.02)
    thickness, load = np.random.default_rng(0).normal([3.2, 10], [0.05, 1], (200, 2)).T
    draws = example["with_numpyro"](thickness + 0.5 * load / thickness)
    assert abs(draws.mean() - 3.2) < 3 * draws.std() < 0.1
