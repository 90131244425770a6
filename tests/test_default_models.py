"""Each goal's answer on the model that users get, against its exact value."""

import numpy as np
import pytest

import jaxuq as uq
from jaxuq import goals

pytestmark = pytest.mark.extended


def run(goal, function, **inputs):
    result = uq.run(goal, function, uq.Inputs(inputs), budget=60, progress=False)
    assert result.converged
    return result


def assert_holds(found, truth, within, slack=1e-6):
    """`slack` is for the searches' round-off, where the model is exact."""
    assert np.all((found.low - slack <= truth) & (truth <= found.high + slack))
    np.testing.assert_allclose(found.value, truth, atol=within)


def test_moment_bounds():
    result = run(
        goals.MomentBounds(alphas=[0]),
        lambda x: np.cos(x[1]) + (x[0] - 1) * (2 + x[1]),
        a=uq.normal(1.0, 0.5),
        b=uq.interval(-1, 2),
    )
    assert_holds(result.mean_lower, np.cos(2), 0.01)
    assert_holds(result.mean_upper, 1, 0.01)
    assert_holds(result.variance_lower, 0.25, 0.01)
    assert_holds(result.variance_upper, 4, 0.04)


def test_envelope():
    z = np.linspace(0, 1, 5)
    result = run(
        goals.Envelope(),
        lambda x: x[0] * z + np.cos(x[1]),
        a=uq.interval(0, 2),
        b=uq.interval(-1, 2),
    )
    assert_holds(result.lower, np.full(5, np.cos(2)), 0.03)
    assert_holds(result.upper, 2 * z + 1, 0.03)


def test_minimum():
    result = run(
        goals.Minimum(),
        lambda x: np.cosh(x[0] - 0.7) - np.cos(x[1]),
        a=uq.interval(0, 2),
        b=uq.interval(-1, 2),
    )
    assert result.minimum.low <= 0 <= result.minimum.value < 0.005


def test_lifetime():
    inputs = {"x": uq.uniform(1, 3), "t": uq.grid(0, 10, 21)}
    result = run(goals.Lifetime(), lambda x: np.log(1 + x[0] ** 2) - np.log(1 + x[1]), **inputs)
    assert_holds(result.mean, 13 / 3, 0.04)


def test_quality_loss():
    inputs = {"x": uq.uniform(1, 3), "t": uq.grid(0, 10, 21)}
    result = run(goals.QualityLoss("smaller"), lambda x: x[0] * np.cos(x[1] / 5 - 1), **inputs)
    assert_holds(result.loss, 13 / 3, 0.04)


def test_robust_design():
    """The mean is t + 10 / t and the std 1 / t, so mean + 3 std is least at √13."""
    inputs = {"t": uq.design_variable(1, 6), "load": uq.normal(10, 1)}
    result = run(goals.RobustDesign(), lambda x: x[0] + x[1] / x[0], **inputs)
    chosen = result.design["t"]
    assert_holds(result.objective, chosen + 13 / chosen, 0.07)
    assert chosen + 13 / chosen == pytest.approx(2 * 13**0.5, rel=0.01)
