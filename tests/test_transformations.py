"""The API reference's table of what works under which transformation is complete, and true."""

import inspect
import re
from fnmatch import fnmatchcase
from pathlib import Path

import interface
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from transformations import POINTS, USES, X, Y, fixed, inputs

import jaxuq as uq

PAGE = Path(__file__).parent.parent / "docs" / "api.md"
COLUMNS = ("jit", "vmap", "grad", "hessian")
HOST = "runs on the host, so under a JAX transformation use"
# These take no number. The methods of results are not in the table, as results are not traced.
WITHOUT_NUMBERS = ("enable_x64", "load", "scatter", "Result.*", "SobolIndices.*", "Estimate.error")
ALIASES = ("CurveModel.*",)
# Sampled on other points under a transformation than outside it.
SAMPLED = {"reliability.normal_tail": 1e-2}
# Each takes half a minute to compile.
SLOW = ("beta", "fisher_f", "from_pdf", "gamma", "inverse_gamma", "mixture", "student_t", "weibull")


def table():
    rows = re.findall(r"^\| (`.*?) \| ((?:(?:yes|no) \| ){4})", PAGE.read_text("utf-8"), re.M)
    return {
        name: dict(zip(COLUMNS, (cell == "yes" for cell in cells.split(" | ")), strict=False))
        for names, cells in rows
        for name in re.findall(r"`(.*?)`", names)
    }


TABLE = table()


def entry_of(name):
    if name in TABLE:
        return name
    return next((pattern for pattern in TABLE if fnmatchcase(name, pattern)), None)


def names_where(column, works, slow=SLOW, marks=()):
    return [
        pytest.param(name, marks=pytest.mark.exhaustive if name in slow else marks)
        for name in USES
        if TABLE[entry_of(name)][column] == works
    ]


def as_vector(name):
    def use(t):
        leaves = [leaf for leaf in jax.tree.leaves(USES[name](t)) if not isinstance(leaf, str)]
        return ravel_pytree([jnp.asarray(leaf, float) for leaf in leaves])[0]

    return use


def require_close(found, expected, size, tolerance):
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance * np.abs(size).max())


def test_the_table_has_every_public_function_and_each_entry_is_tried():
    functions = {
        name.removeprefix("jaxuq.")
        for name, _, thing in interface.entries()
        if name.startswith("jaxuq.") and not inspect.isclass(thing) and not inspect.ismodule(thing)
    }
    unlisted = WITHOUT_NUMBERS + ALIASES
    with_numbers = {n for n in functions if not any(fnmatchcase(n, p) for p in unlisted)}
    assert {name for name in with_numbers if entry_of(name) is None} == set()
    assert {name for name in with_numbers if TABLE[entry_of(name)]["jit"]} <= set(USES)
    assert {entry_of(name) for name in USES} == set(TABLE)


@pytest.mark.parametrize("name", names_where("jit", True, marks=pytest.mark.extended))
def test_what_works_gives_the_eager_values_and_the_slopes_of_differences(name):
    assert all(TABLE[entry_of(name)][column] for column in ("vmap", "grad"))
    use, step, error = as_vector(name), 1e-4, SAMPLED.get(name, 0)
    below, value, above = (use(1 + k * step) for k in (-1, 0, 1))
    jitted = jax.jit(use)
    require_close(jitted(1.0), value, value, max(error, 1e-7))
    mapped = jax.jit(jax.vmap(use))(1 + step * jnp.array([-1.0, 1.0]))
    require_close(mapped, [below, above], value, max(error, 1e-7))

    if error:  # A difference of sampled values needs a step that stands clear of their noise.
        step = 0.01
        below, above = jitted(1 - step), jitted(1 + step)
    expected = (above - below) / (2 * step)
    weights = np.random.default_rng(0).uniform(0.5, 1.5, len(value))
    slope = jax.grad(lambda t: weights @ use(t))(1.0)
    size = np.abs(expected).sum() + 1e-3 * np.abs(value).max()
    require_close(slope, weights @ expected, size, max(error, 1e-3))


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", names_where("hessian", True))
def test_second_derivatives_are_the_differences_of_the_first(name):
    use, step = as_vector(name), 1e-4
    slope = jax.jit(jax.jacfwd(use))
    expected = (slope(1 + step) - slope(1 - step)) / (2 * step)
    size = np.abs(expected).max() + 1e-3 * np.abs(use(1.0)).max()
    require_close(jax.jit(jax.hessian(use))(1.0), expected, size, 1e-3)


@pytest.mark.extended
@pytest.mark.parametrize(
    "name", [name for name, works in TABLE.items() if works["grad"] and not works["hessian"]]
)
def test_a_second_derivative_that_would_be_wrong_is_refused(name):
    with pytest.raises(ValueError, match="has first derivatives only"):
        jax.eval_shape(jax.hessian(as_vector(name)), 1.0)


@pytest.mark.parametrize("name", names_where("jit", False, marks=pytest.mark.extended))
def test_what_runs_on_the_host_says_so(name):
    assert not any(TABLE[entry_of(name)].values())
    for transformed in (jax.jit, jax.grad, jax.hessian):
        with pytest.raises(ValueError, match=HOST):
            transformed(USES[name])(1.0)
    with pytest.raises(ValueError, match=HOST):
        jax.vmap(USES[name])(jnp.ones(2))


@pytest.mark.parametrize(
    "use",
    [
        lambda t: uq.fit(X, Y * t, method="auto"),
        lambda t: uq.fit(X, Y * t, method="nuts"),
        lambda t: uq.fit(X, Y * t, trend="sparse"),
        lambda t: uq.fit(X, Y * t, transform="auto"),
        lambda t: uq.select(fixed(), POINTS * t, uq.criteria.U(), 2, batch=True),
        lambda t: uq.score(fixed(), POINTS * t, uq.criteria.U(), out=np.empty(3)),
        lambda t: uq.reliability.normal_tail([t], [[1.0]], method="saddlepoint"),
    ],
)
def test_so_do_the_options_that_the_notes_rule_out(use):
    with pytest.raises(ValueError, match=HOST):
        jax.jit(use)(1.0)


@pytest.mark.extended
def test_so_does_the_simulator_of_every_problem():
    for name in uq.problems.__all__:
        make = getattr(uq.problems, name)
        if inspect.signature(make).return_annotation is uq.problems.Problem:
            problem = make()
            with pytest.raises(ValueError, match=HOST):
                jax.jit(problem.function)(jnp.ones(len(problem.inputs)))


def test_with_constant_arguments_it_runs_inside_a_transformation():
    def scaled(t):
        return t * uq.moment_intervals(fixed(), inputs(1.0)).mean.value

    np.testing.assert_allclose(jax.jit(jax.grad(scaled))(2.0), scaled(1.0), rtol=1e-12)


def test_a_warning_points_at_the_users_line_from_under_the_mark_of_the_host():
    far = uq.Inputs({"a": uq.normal(9.0, 0.1), "b": uq.uniform(-1.0, 2.0)})
    with pytest.warns(uq.JaxuqWarning, match="extrapolates") as caught:
        uq.moment_intervals(fixed(), far)
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.extended
def test_a_traced_correlation_follows_its_inputs_into_the_models_order():
    def mean(rho, order):
        laws = {"a": uq.normal(1.0, 0.4), "b": uq.normal(0.5, 0.5)}
        joint = uq.Inputs({name: laws[name] for name in order}, correlation={("a", "b"): rho})
        return uq.moments(fixed(), joint).mean

    expected = (mean(0.31, "ab") - mean(0.29, "ab")) / 0.02
    np.testing.assert_allclose(jax.grad(mean)(0.3, "ba"), expected, rtol=1e-4)
