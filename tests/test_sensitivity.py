"""Indices of pairs and groups, and Shapley effects, against exact values."""

from itertools import permutations

import jax
import numpy as np
import pytest
from helpers import finite_differences, plane, runs
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxuq as uq


def cube():
    return uq.Inputs({"a": uq.normal(0.0, 1.0), "b": uq.uniform(-1, 1), "c": uq.normal(0.0, 1.0)})


@pytest.fixture(scope="module")
def model():
    """Its terms have the variances 1 for a, 4/3 for b, 3 for a × b and 1/3 for b × c."""
    x = np.asarray(cube().design(30))
    a, b, c = x.T
    return uq.fit(x, a + 2 * b + 3 * a * b + b * c, inputs=cube(), trend="quadratic")


def holds(estimate, truth):
    return np.all((estimate.low <= truth) & (truth <= estimate.high))


def test_pairs_and_groups_have_their_exact_shares(model):
    pairs = uq.sobol(model, cube(), order=2)
    assert_allclose(17 * pairs.second, [[0, 9, 0], [9, 0, 1], [0, 1, 0]], atol=1e-5)
    assert_allclose(17 * pairs.total, [12, 14, 1], atol=1e-5)
    assert "a × b" in str(pairs)
    groups = uq.sobol(model, cube(), groups={"ends": ["c", "a"]}, order=2)
    assert groups.names == ("ends", "b")
    assert_allclose(17 * np.array([groups.first, groups.total]), [[3, 4], [13, 14]], atol=1e-5)
    assert_allclose(17 * groups.second[0, 1], 10, atol=1e-5)


@pytest.mark.extended
@pytest.mark.parametrize("transform", [None, "log"])
def test_ishigami_has_one_interaction(transform):
    problem = uq.problems.ishigami()
    x = np.asarray(problem.inputs.design(150))
    y = problem.function(x) + 1000
    fitted = uq.fit(x, y, inputs=problem.inputs, method="ensemble", transform=transform)
    found = uq.sobol_intervals(fitted, problem.inputs, order=2)
    share = 0.25**2 * np.pi**8 * 8 / 225 / problem.reference["variance"]
    truth = share * np.array([[0, 0, 1], [0, 0, 0], [1, 0, 0]])
    assert_allclose(found.second.value, truth, atol=0.01)
    assert holds(found.second, truth)


@pytest.mark.extended
def test_a_pairs_gradient_matches_finite_differences(model):
    @jax.jit
    def share(point):
        inputs = cube().replace({"a": uq.normal(point[0], point[1])})
        return uq.sobol(model, inputs, order=2).second[0, 1]

    point = np.array([0.2, 0.8])
    assert_allclose(jax.grad(share)(point), finite_differences(share, point), rtol=1e-5)


def test_bad_groups_name_their_cause(model):
    linked = uq.Inputs({name: cube()[name] for name in "abc"}, copula_correlation={("a", "c"): 0.5})
    for inputs, groups, cause in [
        (cube(), {"g": ["a", "z"]}, "got 'z'"),
        (cube(), {"g": ["a"], "h": ["a"]}, "twice"),
        (cube(), {"b": ["a"]}, "name of an input"),
        (cube(), {"g": []}, "empty"),
        (linked, {"g": ["a", "b"]}, "correlated"),
    ]:
        with pytest.raises(ValueError, match=cause):
            uq.sobol(model, inputs, groups=groups)
    with pytest.raises(ValueError, match="order"):
        uq.sobol(model, cube(), order=3)


def test_shapley_effects_split_each_interaction_evenly(model):
    reordered = uq.Inputs({name: cube()[name] for name in "cab"})
    found = uq.shapley(model, reordered)
    assert found.names == ("c", "a", "b")
    assert holds(found.effects, np.array([0.5, 7.5, 9]) / 17)
    assert found.effects.error.max() < 0.03


def test_shapley_effects_of_a_correlated_linear_model_are_exact():
    slopes = np.array([1.0, -2.0, 0.0])
    correlation = np.array([[1, 0.3, 0.8], [0.3, 1, 0.01], [0.8, 0.01, 1]])
    inputs = uq.Inputs({name: uq.normal(0.0, 1.0) for name in "abc"}, correlation=correlation)

    def explained(known):
        across = (correlation @ slopes)[known]
        return across @ np.linalg.solve(correlation[np.ix_(known, known)], across) if known else 0

    truth = np.zeros(3)
    for order in map(list, permutations(range(3))):
        truth[order] += np.diff([explained(order[:count]) for count in range(4)])
    x = np.asarray(inputs.design(30))
    fitted = uq.fit(x, x @ slopes, inputs=inputs, trend="quadratic")
    assert_allclose(uq.shapley(fitted, inputs).effects.value, truth / truth.sum(), atol=1e-5)


def test_a_failure_has_other_drivers_than_the_variance():
    """Most of the variance is b's, but b is bounded, and a rare failure needs a's tail."""
    x = runs()[0]
    fitted = uq.fit(x, 4.8 - x[:, 0] - x[:, 1], inputs=plane(), trend="linear")
    assert uq.shapley(fitted, plane()).effects.value[0] == pytest.approx(0.25, abs=0.01)
    # Var P(failure | one input), by dense integration.
    a = np.linspace(2.8, 6, 4001)
    b = np.linspace(-1, 2, 4001)
    given_b = norm.sf(4.8 - b, 1, 0.5)
    probability = np.trapezoid(given_b, b) / 3
    of_a = np.trapezoid(norm.pdf(a, 1, 0.5) * np.minimum((a - 2.8) / 3, 1) ** 2, a)
    of_b = np.trapezoid(given_b**2, b) / 3
    share = (1 + (of_a - of_b) / (probability * (1 - probability))) / 2
    found = uq.shapley(fitted, plane(), of="failure").effects
    assert holds(found, [share, 1 - share])
    assert share > 0.5 > 10 * found.error.max()


def test_shapley_effects_refuse_what_has_none():
    x, y = runs()
    with pytest.raises(ValueError, match="never fails"):
        uq.shapley(uq.fit(x, 1000 + y, inputs=plane()), plane(), of="failure")
    many = uq.Inputs({f"x{k}": uq.normal(0.0, 1.0) for k in range(51)})
    with pytest.raises(ValueError, match="limit of 50"):
        uq.shapley(uq.fit(x, y), many)


@pytest.mark.extended
def test_an_output_that_does_not_vary_leaves_the_gradient_of_the_others():
    x = np.asarray(plane().design(20))
    with pytest.warns(uq.JaxuqWarning, match="constant"):
        model = uq.fit(x, np.column_stack([x.sum(axis=1), np.ones(20)]), inputs=plane())

    def index(std):
        inputs = uq.Inputs({"a": uq.normal(1.0, std), "b": uq.uniform(-1.0, 2.0)})
        return uq.sobol(model, inputs).first[0, 0]

    # The index is std² / (std² + 0.75).
    assert jax.jit(jax.grad(index))(0.5) == pytest.approx(0.75, rel=0.01)
