"""A question that the package does not have is one formula, which everything can then ask."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxuq as uq
from jaxuq.goals.question_goal import Estimation
from jaxuq.integrals.measure import Measure
from jaxuq.quantities.statistic import Statistic


@dataclass(frozen=True)
class Between(Statistic):
    """The probability that the output lies between two limits."""

    low: float
    high: float

    def of(self, output):
        return output.probability_below(self.high) - output.probability_below(self.low)


def noise(mean=0.0):
    return uq.Inputs({"a": uq.normal(mean, 0.6), "b": uq.normal(0.0, 0.8)})


def curved(x):
    """A rising function of a + b, which has a std of one."""
    return np.sinh((x[0] + x[1]) / 2)


def exact(mean, low=-0.5, high=1.0):
    return np.diff(stats.norm(mean).cdf(2 * np.arcsinh([low, high])))[0]


def test_it_works_under_grad():
    x = np.asarray(noise().design(30))
    model = uq.fit(x, curved(x.T), inputs=noise())

    def probability(mean):
        return Between(-0.5, 1.0).value(model, Measure.read(model, noise(mean), None))

    value, slope = jax.jit(jax.value_and_grad(probability))(0.1)
    assert value == pytest.approx(exact(0.1), rel=2e-3)
    assert slope == pytest.approx((exact(0.101) - exact(0.099)) / 0.002, rel=0.01)


def test_it_works_in_a_study():
    result = uq.run(Estimation(Between(-0.5, 1.0)), curved, noise(), budget=40, progress=False)
    assert result.converged
    assert result.statistic.low < exact(0) < result.statistic.high
    assert result.statistic.error < 0.01 * exact(0)


def test_it_works_as_a_designs_constraint():
    inputs = uq.Inputs({"a": uq.design_variable(-2, 2, std=0.6), "b": uq.normal(0.0, 0.8)})
    in_tolerance = Between(-0.5, 1.0)
    goal = uq.goals.RobustDesign(lambda m: m.design["a"], [lambda m: in_tolerance(m) - 0.7])
    result = uq.run(goal, curved, inputs, budget=40, progress=False)
    assert result.converged
    best = optimize.brentq(lambda mean: exact(mean) - 0.7, -2, 0.3)
    assert result.design["a"] == pytest.approx(best, abs=0.01)


@pytest.mark.extended
def test_it_works_as_a_designs_objective():
    @dataclass(frozen=True)
    class Outside(Between):
        def of(self, output):
            return 1 - super().of(output)

    inputs = uq.Inputs({"a": uq.design_variable(-2, 2, std=0.6), "b": uq.normal(0.0, 0.8)})
    goal = uq.goals.RobustDesign(Outside(-0.5, 1.0))
    result = uq.run(goal, curved, inputs, budget=40, progress=False)
    centre = np.arcsinh([-0.5, 1.0]).sum()
    assert result.design["a"] == pytest.approx(centre, abs=0.05)
    assert result.objective.low < 1 - exact(result.design["a"]) < result.objective.high


@dataclass(frozen=True)
class MeanExcess(Statistic):
    level: float

    def of(self, output):
        return output.expectation(lambda y: jnp.maximum(y - self.level, 0))


@pytest.mark.extended
def test_an_expectation_takes_a_rare_category_and_several_outputs():
    weather = uq.categorical(["calm", "storm"], [0.99, 0.01])
    inputs = uq.Inputs({"a": uq.normal(0, 1), "weather": weather})

    def loads(x):
        return [x[0] + 4 * x[1], 2 * x[0]]

    def excess(mean, std):
        return stats.norm(mean, std).expect(lambda y: y - 2, lb=2)

    result = uq.run(Estimation(MeanExcess(2.0)), loads, inputs, budget=40, progress=False)
    truth = np.array([0.99 * excess(0, 1) + 0.01 * excess(4, 1), excess(0, 2)])
    assert result.converged
    assert np.all((result.statistic.low < truth) & (truth < result.statistic.high))


@pytest.mark.extended
def test_a_region_that_the_model_never_reaches_stops_no_study():
    result = uq.run(Estimation(Between(1e3, 2e3)), curved, noise(), budget=16, progress=False)
    assert (result.statistic.value, result.converged) == (0, False)


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore:.* runs failed")
def test_what_crashes_may_lie_on_either_side():
    def crashing(x):
        return np.nan if x[0] > 0.6 else curved(x)

    result = uq.run(Estimation(Between(-0.5, 1.0)), crashing, noise(), budget=25, progress=False)
    assert not result.converged
    assert result.statistic.low < exact(0) - 0.05


@pytest.mark.extended
def test_an_interval_holds_the_error_of_straight_steps_along_a_curved_line():
    """The model is all but exact, so that error is the largest."""
    laws = {"a": uq.lognormal(mean=1.0, std=0.3), "b": uq.normal(2.0, 0.5)}
    inputs = uq.Inputs(laws, correlation={("a", "b"): 0.6})
    result = uq.run(Estimation(Between(1.5, 3.0), 0.02), np.prod, inputs, budget=20, progress=False)
    rho, spread = float(inputs.copula_correlation[0, 1]), np.sqrt(np.log(1.09))

    def given(u):
        b = stats.norm(2 + 0.5 * rho * u, 0.5 * np.sqrt(1 - rho**2))
        return np.diff(b.cdf(np.array([1.5, 3]) / np.exp(spread * u - spread**2 / 2)))[0]

    truth = stats.norm.expect(given, lb=-9, ub=9)
    assert result.statistic.low < truth < result.statistic.high < truth + 1e-3
