"""Models along directions, alone and with each other feature, against the simulator itself."""

import functools
import pickle

import jax
import numpy as np
import pytest
from helpers import finite_differences

import jaxuq as uq
from jaxuq.gp.kernels import KERNELS
from jaxuq.gp.slopes import Oblique, covariances

extended = pytest.mark.extended
POWERS = np.array([1.0, -0.7, 0.5, -1.2])


def box(unit=1.0):
    return uq.Inputs({name: uq.uniform(unit, 2 * unit) for name in "abcd"})


NEW = np.asarray(box().sample(200, seed=5))


def of_group(x):
    """A function of one dimensionless group."""
    return np.sin(3 * np.log(x) @ POWERS)


def cheap(x):
    return 0.9 * of_group(x) + 0.05 * x[..., 0]


def cubic(x):
    return x[..., 0] ** 3 - x[..., 1] * x[..., 2]


@functools.cache
def ridge():
    x = np.asarray(box().design(32))
    return uq.fit(x, of_group(x), inputs=box(), method="auto")


def error_of(model, function, x=NEW):
    return np.sqrt(np.mean((model.predict(x).mean - function(x)) ** 2))


def assert_moments_hold(found, function, inputs):
    y = function(np.asarray(inputs.design(2**18, method="sobol")))
    for estimate, truth in ((found.mean, y.mean()), (found.variance, y.var())):
        assert estimate.low - 1e-5 < truth < estimate.high + 1e-5


def test_a_product_of_powers_is_one_direction():
    model = ridge()
    plain = uq.fit(model.x, model.y, inputs=box(), method="auto", transform=None)
    assert model.forms == ("1 direction",)
    assert error_of(model, of_group) < error_of(plain, of_group) / 10
    found = model.predict(NEW)
    assert np.mean(np.abs(found.mean - of_group(NEW)) < model.coverage_factor * found.std) > 0.85


def test_its_length_scales_are_those_along_each_input():
    products = ridge().length_scale * np.abs(POWERS)
    np.testing.assert_allclose(products, products.mean(), rtol=0.1)


@extended
def test_it_is_stored_integrated_and_differentiated_as_any_model(tmp_path):
    model = ridge()
    uq.save(model, tmp_path / "model.zip")
    for copy in (uq.load(tmp_path / "model.zip"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(copy.predict(NEW).mean, model.predict(NEW).mean)
    assert_moments_hold(uq.moment_intervals(model, box()), of_group, box())

    @jax.jit
    def mean(high):
        laws = {name: uq.uniform(1.0, high[k]) for k, name in enumerate("abcd")}
        return uq.moments(model, uq.Inputs(laws)).mean

    high = np.full(4, 1.9)
    np.testing.assert_allclose(jax.grad(mean)(high), finite_differences(mean, high), atol=1e-5)


@extended
def test_it_takes_further_runs_with_their_gradients():
    x = np.array([[2.1, 0.9, 2.0, 0.9]])
    slopes = 3 * np.cos(3 * np.log(x) @ POWERS)[:, None] * POWERS / x

    def slope_error(model):
        return np.abs(jax.grad(lambda x: model.predict(x).mean[0])(x) - slopes).max()

    grown = ridge().condition(x, of_group(x), gradients=slopes)
    assert slope_error(grown) < slope_error(ridge()) / 10
    assert error_of(grown, of_group) < 1e-3


@pytest.mark.parametrize("name", ["squared_exponential", "matern52"])
def test_the_kernel_between_oblique_slopes_is_its_derivative(name):
    kernel = KERNELS[name]
    a, b, u, v = np.random.default_rng(0).normal(size=(4, 1, 3))

    def moved(steps):
        return kernel.scaled_matrix(a + steps[0] * u, b + steps[1] * v)[0, 0]

    # Each side is a value, and then a slope.
    along = (Oblique(np.vstack([0 * side, side])) for side in (u, v))
    found = covariances(kernel, a.repeat(2, 0), b.repeat(2, 0), *along)
    at = np.zeros(2)
    of_a, of_b = jax.grad(moved)(at)
    exact = [[moved(at), of_b], [of_a, jax.hessian(moved)(at)[0, 1]]]
    np.testing.assert_allclose(found, exact, rtol=1e-9)


@extended
@pytest.mark.parametrize("unit", [1e-150, 1e150])
def test_the_inputs_units_do_not_matter(unit):
    model = uq.fit(unit * np.asarray(ridge().x), ridge().y, inputs=box(unit), method="auto")
    assert model.forms == ridge().forms
    np.testing.assert_allclose(model.predict(unit * NEW).mean, ridge().predict(NEW).mean, atol=0.01)


@extended
def test_an_output_without_directions_keeps_its_closed_form_beside_one_with_them():
    x = np.asarray(ridge().x)
    model = uq.fit(x, np.column_stack([cubic(x), of_group(x)]), inputs=box(), method="auto")
    assert model.forms == ("stationary", "1 direction")
    assert [output.has_closed_form for output in model.outputs()] == [True, False]
    means = model.predict(NEW).mean
    np.testing.assert_allclose(means, np.column_stack([cubic(NEW), of_group(NEW)]), atol=0.05)
    assert uq.moments(model.output(0), box()).mean == pytest.approx(15 / 4 - 9 / 4, rel=1e-6)


@extended
def test_cheap_runs_show_the_directions_of_the_costly_ones(tmp_path):
    x = np.vstack([box().design(38), box().design(8, seed=1)])
    level = np.repeat([0, 1], [38, 8])
    y = np.column_stack([np.where(level, of_group(x), cheap(x)), cubic(x) + level * x[:, 3]])
    options = {"inputs": box(), "fidelity": level, "method": "auto"}
    model = uq.fit(x, y, transform="auto", **options)
    plain = uq.fit(x, y, **options)
    assert plain.has_closed_form
    assert "direction" in model.forms[0]
    assert error_of(model.output(0), of_group) < error_of(plain.output(0), of_group) / 3
    assert error_of(model.output(0).level(0), cheap) < 0.03
    assert model.output(0).rho == pytest.approx(1 / 0.9, rel=0.05)
    assert model.length_scale.shape == (4, 2)
    for output, function in zip(
        model.outputs(), (of_group, lambda x: cubic(x) + x[:, 3]), strict=True
    ):
        assert_moments_hold(uq.moment_intervals(output, box()), function, box())
    uq.save(model, tmp_path / "model.zip")
    np.testing.assert_array_equal(
        uq.load(tmp_path / "model.zip").predict(NEW).mean, model.predict(NEW).mean
    )
    pool = np.asarray(box().sample(5000))
    stds = model.output(0).predict(pool).std
    assert uq.select(model.output(0), pool, lambda found: found.std)[0] == np.argmax(stds)


@extended
def test_a_study_goes_on_where_its_other_output_fails():
    def simulator(x):
        return np.array([of_group(x), np.nan if x[0] > 1.85 else cubic(x)])

    with pytest.warns(uq.JaxuqWarning, match="fail"):
        result = uq.run(uq.goals.Moments(), simulator, box(), budget=40, progress=False)
    assert "direction" in result.model.forms[0]
    assert error_of(result.model.output(0), of_group) < 0.01
    assert_moments_hold(uq.moment_intervals(result.model.output(0), box()), of_group, box())


@extended
def test_a_category_moves_along_a_direction():
    laws = {name: uq.uniform(1.0, 2.0) for name in "abc"}
    inputs = uq.Inputs(laws | {"grade": uq.categorical(["soft", "hard", "medium"])})

    def function(x):
        stiffness = np.array([1.0, 2.0, 1.3])[x[:, 3].astype(int)]
        return of_group(np.column_stack([x[:, :3], stiffness]))

    x, new = np.asarray(inputs.design(45)), np.asarray(inputs.sample(200))
    model = uq.fit(x, function(x), inputs=inputs, method="auto")
    assert "direction" in model.forms[0]
    assert error_of(model, function, new) < 0.02
    assert_moments_hold(uq.moment_intervals(model, inputs), function, inputs)


@extended
def test_a_study_needs_far_fewer_calls_and_goes_on_from_its_folder(tmp_path):
    goal = uq.goals.Moments()
    result = uq.run(goal, of_group, box(), budget=48, progress=False)
    assert result.converged
    assert_moments_hold(result, of_group, box())
    plain = uq.run(goal, of_group, box(), budget=48, progress=False, transform=None)
    assert not plain.converged
    for budget in (result.calls - 4, 48):
        again = uq.run(goal, of_group, box(), budget=budget, progress=False, folder=tmp_path)
    np.testing.assert_array_equal(again.x, result.x)


@pytest.mark.exhaustive
def test_a_few_directions_among_many_inputs_are_found():
    inputs = uq.Inputs({f"x{k}": uq.normal(0.0, 1.0) for k in range(14)})
    direction = np.random.default_rng(0).normal(size=14) / np.sqrt(14)
    x, new = np.asarray(inputs.design(80)), np.asarray(inputs.sample(500))
    model = uq.fit(x, np.sin(2 * x @ direction), inputs=inputs, method="ensemble")
    assert "direction" in model.forms[0]
    assert np.std(model.predict(new).mean - np.sin(2 * new @ direction)) < 0.05
    variance = uq.moment_intervals(model, inputs).variance
    assert variance.low < (1 - np.exp(-8 * direction @ direction)) / 2 < variance.high
