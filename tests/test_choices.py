"""Searches over design variables that are chosen from a list, against brute force."""

from itertools import product
from string import ascii_lowercase

import jax.numpy as jnp
import numpy as np
import pytest

import jaxuq as uq
from jaxuq.design.costs import as_functions
from jaxuq.design.search import DesignSearch
from jaxuq.design.space import DesignSpace

extended = pytest.mark.extended
WEIGHTS = np.array([9.0, 25, 4, 16, 36, 2, 49, 12, 30, 6])


def whole_numbers(count, most=10):
    return {f"n{k}": uq.design_choice(list(range(1, most + 1))) for k in range(count)}


def values(m):
    return jnp.stack(list(m.design.values()))


def shares(x):
    return (WEIGHTS[: len(x)] / x).sum()


def fitted(inputs, function, count=20):
    x = np.asarray(inputs.design(count))
    return uq.fit(x, function(x), inputs=inputs, method="single", trend="linear")


@pytest.fixture(scope="module")
def any_model():
    return fitted(uq.Inputs({"a": uq.uniform(0, 1)}), lambda x: x[:, 0] ** 2)


def best_designs(model, specs, objective, *constraints, seeds=3):
    """The search alone, from several sets of probes."""
    functions = as_functions((objective,), constraints)
    for rng in map(np.random.default_rng, range(seeds)):
        space = DesignSpace.of(uq.Inputs(specs), rng)
        best = DesignSearch(space, model, functions, rng).optima()[0]
        assert best.is_feasible
        yield best.design


def least_shares(sizes, limit):
    """For each total size up to the limit, by dynamic programming."""
    least = np.zeros(limit + 1)
    for weight, size in zip(WEIGHTS, sizes, strict=False):
        padded = np.append(np.full(10 * size, np.inf), least)
        least = np.min(
            [padded[(10 - n) * size :][: limit + 1] + weight / n for n in range(1, 11)], 0
        )
    return least


@pytest.mark.parametrize(
    ("sizes", "limit"), [([1, 1, 1], 14), ([1] * 6, 30), ([7, 2, 11, 3, 13, 5, 4, 17, 6, 9], 260)]
)
def test_whole_numbers_share_out_a_limit(any_model, sizes, limit):
    for design in best_designs(
        any_model,
        whole_numbers(len(sizes)),
        lambda m: shares(values(m)),
        lambda m: limit - values(m) @ np.array(sizes),
    ):
        assert design @ sizes <= limit
        assert shares(design) == pytest.approx(least_shares(sizes, limit)[-1])


def test_every_combination_of_few_labels_is_tried(any_model):
    cost, weight = np.random.default_rng(0).uniform(size=(2, 6, 6, 6, 6))

    def entry(table, m):
        return jnp.asarray(table)[tuple(values(m).astype(int))]

    specs = {name: uq.design_choice(list("uvwxyz")) for name in "abcd"}
    for design in best_designs(
        any_model, specs, lambda m: entry(cost, m), lambda m: 0.3 - entry(weight, m)
    ):
        assert cost[tuple(design.astype(int))] == cost[weight <= 0.3].min()


def test_a_valley_across_many_combinations_is_followed(any_model):
    def valley(m):
        a, b, c = values(m)
        return 1e3 * (a - b) ** 2 + (a - 29) ** 2 + (c - 7) ** 2

    for design in best_designs(any_model, whole_numbers(3, 40), valley):
        assert design.tolist() == [29, 29, 7]


@pytest.mark.parametrize("count", [1, 4])
def test_a_continuous_variable_takes_what_the_choices_leave(any_model, count):
    limit = 4.3 * count + 3
    specs = whole_numbers(count) | {"t": uq.design_variable(0.5, 3.5)}
    used = np.arange(int(limit))
    rest = np.minimum(limit - used, 3.5)
    truth = np.min(least_shares([1] * count, used[-1]) + WEIGHTS[count] / rest)
    for design in best_designs(
        any_model, specs, lambda m: shares(values(m)), lambda m: limit - values(m).sum()
    ):
        assert shares(design) == pytest.approx(truth, rel=1e-4)


def test_each_label_has_its_own_basin(any_model):
    """Only one is lowest at a large t, and at the others' best t it is flat."""

    def cost(m):
        is_odd_one = m.design["kind"] == 11
        centre = jnp.where(is_odd_one, 0.85, 0.15)
        well = jnp.maximum(1 - ((m.design["t"] - centre) / 0.1) ** 2, 0)
        return -well * (1 + 0.1 * is_odd_one)

    specs = {"kind": uq.design_choice(list(ascii_lowercase)), "t": uq.design_variable(0, 1)}
    for design in best_designs(any_model, specs, cost):
        assert design == pytest.approx([11, 0.85], abs=0.01)


def test_a_limit_on_the_choices_is_met_exactly(any_model):
    """One choice passes it by a hair, and one meets it but for round-off."""
    specs = {"a": uq.design_choice([0.1, 0.2, 0.20001, 5]), "b": uq.design_choice([0.1, 9])}
    (design,) = best_designs(
        any_model, specs, lambda m: -values(m).sum(), lambda m: 0.3 - values(m).sum(), seeds=1
    )
    assert design.tolist() == [0.2, 0.1]


def loaded(**load):
    """a + 2b + load, which the model has exactly."""
    specs = whole_numbers(2) | load
    return specs, fitted(uq.Inputs(specs), lambda x: x @ [1, 2, 1])


@pytest.mark.parametrize(
    ("load", "margin", "least"),
    [
        (uq.normal(-9, 1), lambda m: m.mean - 3 * m.std - 4, 16),
        (uq.normal(-9, 1), lambda m: m.mean - 3 * m.std - 4.01, 17),
        (uq.interval(-16, 0), lambda m: m.mean, 16),
        pytest.param(uq.normal(-9, 2), lambda m: m.reliability_index - 3.2, 16, marks=extended),
    ],
)
def test_choices_meet_a_constraint_on_the_model(load, margin, least):
    specs, model = loaded(load=load)
    allowed = [x for x in product(range(1, 11), repeat=2) if x[0] + 2 * x[1] >= least]
    truth = min(a**2 + 1.3 * b**2 for a, b in allowed)
    for a, b in best_designs(model, specs, lambda m: values(m) ** 2 @ np.array([1, 1.3]), margin):
        assert a**2 + 1.3 * b**2 == pytest.approx(truth)


@extended
def test_a_front_of_choices_is_that_of_brute_force():
    inputs = uq.Inputs(whole_numbers(3) | {"load": uq.normal(0, 1)})
    model = fitted(inputs, lambda x: x[:, :3] @ [-3, -2, -1.2] + x[:, 0] * x[:, 3], 40)
    limit = [lambda m: 30 - values(m) @ np.array([2, 3, 1.5])]
    front = uq.pareto_front(model, inputs, constraints=limit, points=4)
    every = np.array(list(product(range(1, 11), repeat=3)))
    every = every[every @ [2, 3, 1.5] <= 30]
    found = np.column_stack(list(front.designs.values()))
    for design, cap in zip(found, [10, 7, 4, 1], strict=True):
        truth = np.min(every[every[:, 0] <= cap] @ [-3, -2, -1.2])
        assert design @ [-3, -2, -1.2] == pytest.approx(truth)


@extended
def test_a_front_has_no_choice_that_only_adds_scatter():
    inputs = uq.Inputs(whole_numbers(3, 4) | {"load": uq.normal(0, 1)})
    model = fitted(inputs, lambda x: x[:, 1] + x[:, 2] + x[:, 0] * x[:, 3], 40)
    front = uq.pareto_front(model, inputs, points=3)
    np.testing.assert_array_equal(list(front.designs.values()), np.ones((3, 3)))


@extended
@pytest.mark.parametrize("margin", [lambda m: 14 - values(m).sum(), lambda m: m.mean[1]])
def test_a_study_shares_out_a_limit(margin):
    goal = uq.goals.RobustDesign(lambda m: m.mean[0], [margin])
    inputs = uq.Inputs(whole_numbers(3))
    result = uq.run(goal, lambda x: [shares(x), 14 - x.sum()], inputs, budget=60, progress=False)
    assert result.converged
    assert list(result.design.values()) == [4, 7, 3]


@extended
def test_a_minimum_among_millions_of_combinations():
    def bowl(x):
        return 1 + np.sum((np.diff(x) - [0, 0, -1, 0]) ** 2) + 0.1 * (x.sum() - 63) ** 2

    inputs = uq.Inputs(whole_numbers(5, 20))
    result = uq.run(uq.goals.Minimum(), bowl, inputs, budget=60, progress=False)
    assert result.converged
    assert list(result.design.values()) == [13, 13, 13, 12, 12]
