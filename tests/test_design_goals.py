import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import pdist

import jaxuq as uq

slow = pytest.mark.exhaustive


def run(goal, function, inputs, budget=40, **options):
    return uq.run(
        goal, function, inputs, budget=budget, progress=False, **{"fit_method": "single"} | options
    )


def plate(**tolerance):
    return uq.Inputs({"t": uq.design_variable(1, 4, **tolerance), "load": uq.normal(10, 1)})


def outputs(x):
    """A cost, and a margin."""
    return [x[0] + 0.2 * x[1] / x[0], 5 * x[0] - x[1]]


@pytest.mark.extended
def test_a_constrained_design_with_a_tolerance():
    goal = uq.goals.RobustDesign(lambda m: m.mean[0], {"safe": lambda m: m.mean[1] - 3 * m.std[1]})
    result = run(goal, outputs, plate(std=0.1))
    best = (10 + 3 * np.sqrt(1.25)) / 5
    assert (result.converged, result.feasible) == (True, True)
    assert result.design["t"] == pytest.approx(best, rel=2e-3)
    assert result.margins["safe"].value == pytest.approx(0, abs=1e-3)
    np.testing.assert_allclose(
        result.mean.value, [best + 2 / best * (1 + 0.01 / best**2), 5 * best - 10], 3e-3
    )
    assert result.variance.value[1] == pytest.approx(1.25, rel=2e-3)


@slow
def test_a_failure_probability_as_a_constraint_on_a_relative_tolerance():
    constraint = [lambda m: jnp.log(1e-3) - jnp.log(m.failure_probability[1] + 1e-30)]
    result = run(
        uq.goals.RobustDesign(lambda m: m.design["t"], constraint), outputs, plate(cov=0.05), 25
    )
    t = result.design["t"]
    assert stats.norm.sf((5 * t - 10) / np.hypot(1, 0.25 * t)) == pytest.approx(1e-3, rel=0.03)


@slow
def test_the_worst_case_over_an_interval_and_a_taguchi_loss():
    inputs = uq.Inputs(
        {"a": uq.design_variable(-2, 2, deviation=uq.uniform(-0.3, 0.3)), "s": uq.interval(0, 1)}
    )
    goal = uq.goals.RobustDesign(lambda m: (m.mean - 2) ** 2 + m.variance)
    result = run(goal, lambda x: x[0] + x[1] ** 2 + x[1], inputs, 25)
    assert result.design["a"] == pytest.approx(1, abs=0.005)
    assert result.objective.value == pytest.approx(1.03, abs=0.01)
    assert result.worst_case["s"] in (0, 1)


@slow
def test_constraints_that_cannot_be_met_are_reported():
    result = run(
        uq.goals.RobustDesign(constraints=[lambda m: m.mean[1] - 50]), outputs, plate(), 15
    )
    assert (result.feasible, result.converged) == (False, False)
    assert result.design["t"] == pytest.approx(4, abs=0.01)


@slow
def test_the_robust_optimum_lies_in_the_other_basin():
    problem = uq.problems.two_basins()
    result = run(uq.goals.RobustDesign(), problem.function, problem.inputs, 45, fit_method=None)
    assert problem.function([0.2, 0.25, 1]) < problem.function([0.7, 0.65, 1]) - 0.2
    assert list(result.design.values()) == pytest.approx([0.7, 0.65], abs=0.01)
    assert result.objective.low < problem.reference["objective"] < result.objective.high


@slow
def test_the_pareto_front_runs_from_the_least_mean_to_the_least_std():
    x = np.asarray(plate().design(35))
    front = uq.pareto_front(uq.fit(x, x[:, 0] + 0.4 * x[:, 1] / x[:, 0]), plate(), points=5)
    t = front.designs["t"]
    np.testing.assert_allclose(t, 1 / np.linspace(1 / 2, 1 / 4, 5), rtol=0.02)
    np.testing.assert_allclose([front.mean, front.std], [t + 4 / t, 0.4 / t], rtol=0.02)


def test_what_the_design_goals_cannot_use_is_refused():
    with pytest.raises(ValueError, match="design_variable"):
        uq.Study(uq.goals.RobustDesign(), uq.Inputs({"a": uq.normal(0, 1)}))
    with pytest.raises(TypeError, match="list or a dictionary"):
        uq.goals.RobustDesign(constraints=lambda m: m.mean)
    with pytest.raises(ValueError, match="'load' is random"):
        uq.Study(uq.goals.Minimum(), plate())
    with pytest.raises(ValueError, match="'t' has a tolerance"):
        uq.Study(uq.goals.Minimum(), uq.Inputs({"t": uq.design_variable(1, 2, std=0.1)}))
    with pytest.raises(ValueError, match=r"'t'.*one side of zero"):
        uq.Inputs({"t": uq.design_variable(-1, 2, cov=0.1)})


def test_a_mistake_in_the_objective_is_found_before_the_first_design_is_spent():
    calls = []
    with pytest.raises(AttributeError, match="means"):
        run(uq.goals.RobustDesign(lambda m: m.means), lambda x: calls.append(x) or 1.0, plate())
    assert len(calls) == 1
    study = uq.Study(uq.goals.RobustDesign(lambda m: m.mean), plate())
    with pytest.raises(ValueError, match=r"m\.mean\[0\]"):
        study.tell([[2, 10]], [[1, 2]])


@pytest.mark.extended
def test_the_minimum_of_branin_in_batches():
    problem = uq.problems.branin()
    study = uq.Study(uq.goals.Minimum(), problem.inputs, budget=40, fit_method="single")
    while not study.done:
        x = study.ask(2).x
        assert pdist(x).min() > 0
        study.tell(x, problem.function(x))
    result = study.result()
    assert result.minimum.value == pytest.approx(problem.reference["minimum"], abs=0.02)
    assert problem.function(list(result.design.values())) == pytest.approx(
        result.minimum.value, abs=1e-3
    )
    assert result.minimum.low < problem.reference["minimum"]


@slow
def test_the_minimum_of_a_noisy_simulator_is_not_its_luckiest_run():
    def true(x):
        return np.sin(3 * x) + 0.3 * x**2

    rng, inputs = np.random.default_rng(0), uq.Inputs({"x": uq.interval(-3, 3)})
    result = run(uq.goals.Minimum(), lambda x: true(x) + 0.1 * rng.normal(), inputs, noise=0.1)
    best = minimize_scalar(true, bounds=(-1, 0))
    assert result.design["x"] == pytest.approx(best.x, abs=0.1)
    assert result.y.min() < result.minimum.value
    assert result.minimum.low < best.fun < result.minimum.high
