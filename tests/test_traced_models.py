"""A model has the same runs inside a JAX transformation as outside, and compiles no more for it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import plane, runs

import jaxuq as uq


def rows(model):
    return model.x, model.y, model.fidelity, model.leave_one_out().mean


@pytest.fixture(scope="module")
def model():
    return uq.fit(*runs(20), inputs=plane())


def test_the_padding_never_shows(model):
    grown = model.condition(*runs(1, seed=3))
    count = jax.jit(lambda m: len(m.y))
    assert [count(model), count(grown), count(model)] == [20, 21, 20]
    for each in (model, grown):
        for inside, outside in zip(jax.jit(rows)(each), rows(each), strict=True):
            np.testing.assert_allclose(inside, outside, rtol=1e-9, strict=True)


def test_a_model_that_a_traced_function_closes_over_has_its_runs(model):
    doubled = jax.jit(lambda factor: model.with_outputs(factor * model.y).y)(2.0)
    np.testing.assert_allclose(doubled, 2 * model.y)
    slopes = jax.grad(lambda y: model.with_outputs(y).y.sum())(model.y)
    np.testing.assert_allclose(slopes, np.ones(20))


def test_runs_that_are_added_under_jit_are_counted(model):
    x, y = runs(2, seed=3)
    inside = jax.jit(lambda m, y: m.condition(x, y).y)(model, y)
    np.testing.assert_allclose(inside, np.append(model.y, y))
    assert jax.jit(lambda m, y: m.condition(x, y))(model, y).run_count == 22


def test_a_function_that_reads_no_runs_is_traced_once_for_a_growing_model():
    traces = []

    @jax.jit
    def grow(model, x, y):
        traces.append(None)
        return model.condition(x, y)

    model = uq.fit(*runs(31), inputs=plane())
    for x, y in zip(*runs(3, seed=3), strict=True):
        model = grow(model, x, y)
    assert len(traces) == 1
    assert jax.jit(lambda m: len(m.y))(model) == 34


def test_a_model_can_grow_in_a_loop_and_never_shows_too_few_runs(model):
    new = runs(2, seed=3)

    def grown(model):
        return jax.lax.scan(lambda m, run: (m.condition(*run), None), model, new)[0]

    assert jax.jit(lambda m: len(m.y))(model) == 20
    np.testing.assert_allclose(grown(model).y[20:], new[1])
    assert jnp.isnan(jax.jit(lambda m: grown(m).y)(model)).all()
    refilled = jax.jit(lambda m: grown(m).with_outputs(2 * model.y).predict(new[0]).mean)(model)
    assert jnp.isnan(refilled).all()
