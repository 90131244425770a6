from unittest.mock import Mock

import numpy as np
import pytest
from scipy import stats

import jaxuq as uq
from jaxuq.scoring import ak_mcs

slow = pytest.mark.exhaustive


def run(g, dim=1, budget=40, options=None, **settings):
    inputs = uq.Inputs({f"x{k}": uq.normal(0, 1) for k in range(dim)})
    goal = uq.goals.FailureProbability(**settings)
    return uq.run(goal, g, inputs, budget=budget, progress=False, **options or {})


def assert_covers(result, truth, rel):
    assert result.probability.low <= truth <= result.probability.high
    assert result.probability.value == pytest.approx(truth, rel=rel)


def test_an_event_six_stds_away():
    result = run(lambda x: 6 - x)
    assert result.converged
    assert_covers(result, stats.norm.sf(6), 0.03)
    assert result.reliability_index.value == pytest.approx(6, abs=0.01)


def test_a_design_that_never_fails_gets_an_upper_bound_with_the_reason():
    result = run(lambda x: 1 + x**2, budget=70)
    assert result.probability.value == 0 < result.probability.high < 1e-12
    assert "no failure was found" in result.reason


@pytest.mark.parametrize("atol", [1e-12, 0])
def test_few_runs_cannot_rule_failure_out(atol):
    result = run(lambda x: 1 + x**2, budget=20, atol=atol)
    assert (result.converged, result.probability.high) == (False, 3 / 20)


def test_a_design_that_always_fails():
    result = run(lambda x: x - 5000)
    assert (result.probability.value, result.converged) == (1, True)
    assert "reliability_index  -inf" in str(result)


def test_a_step_claims_no_false_convergence():
    result = run(lambda x: np.sign(2 - x))
    assert result.probability.low <= stats.norm.sf(2) <= result.probability.high
    assert (
        result.probability.value == pytest.approx(stats.norm.sf(2), rel=0.05)
        or not result.converged
    )


def test_equal_runs_give_no_certainty():
    with pytest.warns(uq.JaxuqWarning, match="constant"):
        result = run(lambda x: 1.0, budget=20)
    assert (result.converged, result.probability.high) == (False, 3 / 20)


def test_crashes_widen_the_interval():
    with pytest.warns(uq.JaxuqWarning, match="runs failed"):
        result = run(lambda x: np.nan if x[0] > 2 else 2 - x, budget=25)
    assert result.probability.low < 0.005
    assert stats.norm.sf(2) <= result.probability.high < 0.04
    assert not result.converged


@pytest.mark.parametrize("method", ["u", pytest.param("eff", marks=slow)])
@pytest.mark.extended
def test_the_classic_rules_stop_on_their_pool(method):
    result = run(lambda x: 2.5 - x - 0.1 * x**2, method=method)
    assert "pool" in result.reason
    assert_covers(result, stats.norm.sf(50**0.5 - 5), 0.03)


@pytest.mark.extended
def test_one_search_of_the_pool_serves_the_stop_and_the_next_run(monkeypatch):
    search = Mock(wraps=ak_mcs.best_of)
    monkeypatch.setattr(ak_mcs, "best_of", search)
    run(lambda x: 1.5 - x - 0.1 * x**2, budget=16, method="u", rtol=0)
    searched = [call.args[0].run_count for call in search.call_args_list]
    assert searched == [12, 13, 14, 15, 16]


@slow
def test_all_four_branches_are_found():
    problem = uq.problems.four_branch()
    assert_covers(run(problem.function, 2, 70), problem.reference["probability"], 0.05)


@slow
@pytest.mark.parametrize("method", ["lookahead", "u"])
@pytest.mark.parametrize("system", ["series", "parallel"])
def test_systems(system, method):
    first, second = stats.norm.sf([2.5, 2])
    result = run(lambda x: [2.5 - x[0], 1e6 * (2 - x[1])], 2, system=system, method=method)
    truth = first * second if system == "parallel" else first + second - first * second
    assert result.probability.value == pytest.approx(truth, rel=0.05)


@slow
@pytest.mark.parametrize("seed", [0, 1])
def test_two_rare_regions_in_many_inputs(seed):
    """The early models see no failure, and are sure of it."""
    result = run(lambda x: 25 - (x.sum() / 8**0.5) ** 2, 8, 100, {"seed": seed})
    assert_covers(result, 2 * stats.norm.sf(5), 0.15)


@slow
def test_a_cheap_model_takes_most_of_the_calls():
    def g(x):
        return 2.5 - x[0] + 0.5 * np.sin(2 * x[1])

    z, w = np.polynomial.hermite_e.hermegauss(80)
    result = run([uq.Simulator(lambda x: 0.8 * g(x) + 0.3, 1), uq.Simulator(g, 10)], 2, 15)
    assert result.calls_per_level[0] > 2 * result.calls_per_level[1]
    assert result.probability.value == pytest.approx(
        w @ stats.norm.sf(2.5 + 0.5 * np.sin(2 * z)) / w.sum(), rel=0.05
    )


def test_an_option_that_the_method_cannot_use_is_an_error():
    with pytest.raises(ValueError, match="pool"):
        uq.goals.FailureProbability(pool=10**6)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("four_branch", ()),
        ("rastrigin", ()),
        ("nonlinear_oscillator", ()),
        ("rare_oscillator", (0.45,)),
    ],
)
def test_reference_probabilities_agree_with_sampling(name, arguments):
    problem = getattr(uq.problems, name)(*arguments)
    found = uq.reliability.subset_simulation(
        problem.function, problem.inputs, 50_000, kind="vectorised"
    )
    assert found.probability.low < problem.reference["probability"] < found.probability.high
