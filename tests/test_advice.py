"""A study that has not converged says what is short, why, and what would meet it."""

import re

import numpy as np
import pytest
from helpers import plane, wave

import jaxuq as uq


def run(function, budget, goal=None, **options):
    goal = goal or uq.goals.Moments()
    return uq.run(goal, function, plane(), budget=budget, progress=False, **options)


def test_it_gives_the_tolerance_that_is_met():
    short = run(wave, 12, uq.goals.Moments(1e-3))
    assert short.advice.startswith("the variance is known to")
    assert short.advice in str(short).replace("\n", " ")
    met = float(re.search(r"rtol = (\S+) is met already", short.advice)[1])
    assert met / 1.1 < short.variance.error / short.variance.value <= met


@pytest.mark.extended
def test_the_forecast_of_the_calls_is_about_right():
    problem = uq.problems.borehole()
    short, whole = (
        uq.run(uq.goals.Moments(), problem.function, problem.inputs, budget=budget, progress=False)
        for budget in (22, 80)
    )
    assert (whole.converged, whole.advice) == (True, "")
    more = int(re.search(r"about (\d+) more calls", short.advice)[1])
    assert 1 / 3 < more / (whole.calls - short.calls) < 3


def test_it_names_the_output_that_is_short():
    result = run(lambda x: [x[0], wave(3 * x)], 14)
    assert "of output 1" in result.advice


@pytest.mark.extended
def test_noise_is_named():
    rng = np.random.default_rng(0)
    result = run(lambda x: x[0] + 0.2 * rng.normal(), 25, noise="fit")
    assert "noisy" in result.advice


@pytest.mark.extended
def test_a_jump_is_named():
    assert "rough" in run(lambda x: wave(x) + 2.0 * (x[0] + x[1] > 1.5), 30).advice


@pytest.mark.extended
def test_failed_runs_are_named():
    with pytest.warns(uq.JaxuqWarning, match="runs failed"):
        result = run(lambda x: np.nan if x[1] > 1 else wave(2 * x), 14)
    assert f"{len(result.failures)} of 14 runs failed" in result.advice


@pytest.mark.extended
def test_a_heavy_tail_is_named():
    result = run(lambda x: np.exp(3 * x[0] + np.sin(2 * x[1])), 14)
    assert "heavy tail" in result.advice


@pytest.mark.extended
@pytest.mark.parametrize(
    ("goal", "subject"),
    [
        (uq.goals.FailureProbability(1e-3), "the probability"),
        (uq.goals.Quantile(0.9, 1e-4), "the quantile"),
    ],
)
def test_other_goals_give_it_too(goal, subject):
    result = run(lambda x: wave(2 * x), 13, goal)
    assert result.advice.startswith(subject)
    assert "is met already" in result.advice
