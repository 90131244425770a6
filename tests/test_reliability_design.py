from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import finite_differences, plane, runs
from matplotlib.figure import Figure
from scipy import stats
from scipy.optimize import brentq

import jaxuq as uq
from jaxuq.design.costs import Costs
from jaxuq.design.space import DesignSpace
from jaxuq.quantities.failure import ProbabilityOfFailure
from jaxuq.quantities.linearisation import Sampling

slow = pytest.mark.exhaustive
PHI = stats.norm.cdf


def run(objective, constraints, function, inputs, budget=40, **options):
    goal = uq.goals.RobustDesign(objective, constraints)
    return uq.run(goal, function, inputs, budget=budget, progress=False, **options)


def cost_t(m):
    return m.design["t"]


def line_sampled(functions, t, **noise):
    """The index of exact limit states in series, its error, and its derivative in the design."""
    noise = noise or {"a": uq.normal(0, 1), "b": uq.normal(0, 1)}
    inputs = uq.Inputs({"t": uq.design_variable(-100, 100), **noise})
    space = DesignSpace.of(inputs, np.random.default_rng(0))
    responses = [
        SimpleNamespace(scale=1.0, values=lambda x, f=f: f(*np.moveaxis(x, -1, 0)))
        for f in functions
    ]
    index = ProbabilityOfFailure()
    nominals = space.nominals(np.array([t]), space.scenarios)
    sampling = Sampling(1.0, index.aim(space, responses, nominals, 1.0))
    step = 1e-6 * np.eye(len(inputs))[0]
    slope = sum(
        np.sum(weights * (responses[k].values(x + step) - responses[k].values(x))) / step[0]
        for k, x, weights in index.linearise(space, responses, nominals, sampling).terms
    )
    return index.refined(space, responses, nominals[0])[0], slope


@pytest.mark.parametrize("index", [-60, -7.6, -3, 0.2, 4, 7.4, 9, 60])
def test_the_index_and_its_gradient_are_exact_for_a_plane_however_deep(index):
    found, slope = line_sampled([lambda t, a, b: 5 * t - 3 * a + 4 * b], index)
    assert found.value == pytest.approx(index, abs=1e-6)
    assert slope == pytest.approx(1, rel=1e-4)


def either(first, second):
    return first + second - first * second


@pytest.mark.parametrize(
    ("functions", "probability"),
    [
        ([lambda t, a, b: t - a, lambda t, a, b: 1e4 * (t - b)], lambda t: either(*[PHI(-t)] * 2)),
        ([lambda t, a, b: t - a, lambda t, a, b: 2 * (t - a)], lambda t: PHI(-t)),
        (
            [lambda t, a, b: t - np.maximum(abs(a), abs(b))],
            lambda t: either(*[2 * PHI(-t)] * 2),
        ),
        ([lambda t, a, b: t**2 - a**2 - b**2], lambda t: np.exp(-(t**2) / 2)),
    ],
    ids=["two modes", "one mode twice", "four regions", "a ring"],
)
def test_several_failure_regions_are_each_counted_once(functions, probability):
    def index(t):
        return -stats.norm.ppf(probability(t[0]))

    found, slope = line_sampled(functions, 3.2)
    assert found.value == pytest.approx(index([3.2]), abs=0.01)
    assert slope == pytest.approx(finite_differences(index, [3.2])[0], rel=0.1)


def test_the_index_of_skewed_inputs():
    laws = {"a": uq.gumbel(mean=10, std=2), "b": uq.lognormal(mean=1, std=0.1)}
    found, _ = line_sampled([lambda t, a, b: t * b - a], 30.0, **laws)
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    b = np.asarray(uq.Inputs(laws).from_normal(np.column_stack([z, z])))[:, 1]
    scale = 2 * np.sqrt(6) / np.pi
    truth = weights @ stats.gumbel_r.sf(30 * b, 10 - np.euler_gamma * scale, scale) / weights.sum()
    assert found.value == pytest.approx(-stats.norm.ppf(truth), abs=0.003)


def test_every_spelling_of_a_constraint_has_the_same_cost_even_where_failure_is_certain():
    functions = (
        cost_t,
        lambda m: m.reliability_index[1] - 3,
        lambda m: jnp.log(PHI(-3) / (m.failure_probability[1] + 1e-30)),
        lambda m: PHI(-3) - m.failure_probability[1],
    )
    costs = Costs(functions, ("t",), 2)
    assert [entry.outputs for entry in costs.entries] == [(1,)]
    indices = np.array([-500.0, 2.5, 80.0])
    found = costs.at(np.column_stack([0 * indices, indices]), np.ones((3, 1)))
    np.testing.assert_allclose(found.costs[:, 1:], np.tile(3 - indices[:, None], 3), atol=1e-9)
    np.testing.assert_allclose(found.slopes[:, 1:, 1], -1)


@pytest.mark.parametrize(
    ("constraint", "more", "message"),
    [
        (lambda m: m.reliability_index[0], {}, "Nothing is random"),
        (lambda m: m.series().reliability_index, {"s": uq.grid(0, 1, 3)}, r"m\.lifetime"),
        (lambda m: m.lifetime(), {"s": uq.normal(0, 1)}, r"uq\.grid"),
        (lambda m: m.series([0, 2]).reliability_index, {}, "outputs"),
        (lambda m: m.quality_loss(target=[1, 2, 3]), {"s": uq.grid(0, 1, 3)}, "3 characteristics"),
    ],
)
def test_a_quantity_that_the_inputs_do_not_define_is_refused_at_the_first_run(
    constraint, more, message
):
    inputs = uq.Inputs({"t": uq.design_variable(0, 1), **more})
    study = uq.Study(uq.goals.RobustDesign(cost_t, [constraint]), inputs)
    with pytest.raises(ValueError, match=message):
        study.tell([[0.5] * len(inputs)], [[1, 2]])


def test_the_failure_probability_has_an_interval():
    x = runs()[0]
    model = uq.fit(x, x[:, 0] + x[:, 1], inputs=plane())
    swapped = uq.Inputs({"b": uq.interval(0, 1), "a": plane()["a"]})
    found = uq.failure_intervals(model, swapped, at={"b": 0.25}).probability
    assert 0.97 * PHI(-2.5) < found.low < PHI(-2.5) < found.high < 1.03 * PHI(-2.5)


@pytest.mark.extended
def test_youn_and_choi_with_constraints_on_the_logarithm_of_pf():
    """The search once stayed where every design fails."""
    problem = uq.problems.youn_choi()
    constraints = [
        lambda m, k=k: jnp.log(PHI(-3) / (m.failure_probability[k] + 1e-30)) for k in range(3)
    ]
    result = run(problem.settings["objective"], constraints, problem.function, problem.inputs, 30)
    assert (result.converged, result.feasible) == (True, True)
    assert result.objective.value == pytest.approx(6.7289, rel=0.005)
    design = np.array(list(result.design.values()))
    u = stats.norm.ppf(stats.qmc.Sobol(2, rng=0).random_base2(20))
    failing = np.mean(problem.function(design + 0.3 * u) <= 0, axis=0)
    assert failing.max() < PHI(-2.99)
    assert all(margin.low >= 0 for margin in result.margins.values())
    ax = result.plot(ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[-1].get_xydata()[0], design)
    np.testing.assert_allclose(np.hypot(*(ax.lines[-2].get_xydata() - design).T), 0.9, rtol=1e-6)


def loaded():
    return uq.Inputs({"t": uq.design_variable(0, 10), "load": uq.normal(0, 1)})


@slow
def test_the_cheaper_of_two_small_feasible_regions_is_found():
    """The index is 3.01 at t = 2 and at t = 7, and over 3 only within 0.05 of those."""

    def margin(x):
        return 3.01 - x[1] - 0.16 * (x[0] - 2) ** 2 * (x[0] - 7) ** 2

    result = run(cost_t, [lambda m: m.reliability_index - 3], margin, loaded(), 60)
    assert result.feasible
    assert result.design["t"] == pytest.approx(1.95, abs=0.02)


@slow
def test_without_a_feasible_design_the_least_infeasible_is_returned():
    constraint = [lambda m: 1e-3 - m.failure_probability]
    result = run(cost_t, constraint, lambda x: -20 - x[1] - (x[0] - 6) ** 2, loaded(), 16)
    assert (result.feasible, result.converged) == (False, False)
    assert result.design["t"] == pytest.approx(6, abs=0.05)


@slow
def test_a_series_system_at_its_worst_over_an_interval():
    """The worst s is 0.37, where each of two opposite modes has the index t − 1."""
    inputs = uq.Inputs({name: loaded()[name] for name in loaded()} | {"s": uq.interval(0, 1)})

    def margins(x):
        return x[0] - 1 + 4 * (x[2] - 0.37) ** 2 + np.array([x[1], -x[1]])

    result = run(cost_t, [lambda m: m.series().reliability_index - 3], margins, inputs)
    assert (result.converged, result.feasible) == (True, True)
    assert 0 <= result.design["t"] - 1 + stats.norm.ppf(PHI(-3) / 2) < 0.01


def ageing():
    return uq.Inputs(
        {"t": uq.design_variable(1, 4), "x": uq.uniform(1, 3), "age": uq.grid(0, 15, 31)}
    )


@slow
@pytest.mark.parametrize(("system", "life"), [("series", np.minimum), ("parallel", np.maximum)])
def test_a_design_under_the_lifetime_of_two_modes(system, life):
    x = np.linspace(1, 3, 10**5)
    best = brentq(
        lambda t: life(t * x, 8 - 2 * x).mean() - (3.5 if life is np.minimum else 6), 1, 4
    )
    limit = life(best * x, 8 - 2 * x).mean()
    constraint = [lambda m: m.lifetime(system=system) - limit]
    result = run(cost_t, constraint, lambda x: [x[0] * x[1] - x[2], 8 - 2 * x[1] - x[2]], ageing())
    assert result.converged
    assert result.design["t"] == pytest.approx(best, rel=0.005)


@slow
def test_a_design_of_least_loss_in_two_characteristics():
    def outputs(x):
        return np.stack([x[..., 0] * x[..., 1] + x[..., 2] / 10, x[..., 0]], axis=-1)

    def loss(m):
        return m.quality_loss(kind=["nominal", "smaller"], target=[lambda age: 6 + 0 * age, None])

    t, x = np.meshgrid(np.linspace(1, 4, 3001), np.linspace(1, 3, 2001))
    truth = np.mean(np.maximum((t * x - 6) ** 2, (t * x - 4.5) ** 2) + t**2, axis=0)
    result = run(loss, [], outputs, ageing())
    assert result.converged
    assert result.design["t"] == pytest.approx(t[0, truth.argmin()], rel=0.01)
    assert result.objective.value == pytest.approx(truth.min(), rel=0.003)
