"""A subclass of a built-in goal is heard wherever it overrides a method of `Goal`."""

from dataclasses import dataclass

import numpy as np
import pytest

import jaxuq as uq
from jaxuq.quantities.failure import FailureEstimates

NORMAL = uq.Inputs({"a": uq.normal(0, 1)})


@pytest.mark.parametrize(
    ("goal", "arguments"),
    [(uq.goals.FailureProbability, ()), (uq.goals.Quantile, (0.9,)), (uq.goals.RobustDesign, ())],
)
def test_a_goal_that_allows_for_crashes_makes_every_estimate_that_way(goal, arguments):
    class Own(goal):
        def estimate_with_crashes(self, model, context, chance):
            return "own", chance

    assert Own(*arguments).estimate(None, None) == ("own", None)


@pytest.mark.parametrize("goal", [uq.goals.Moments, uq.goals.Lifetime, uq.goals.Minimum])
def test_any_other_goal_makes_every_estimate_in_the_plain_way(goal):
    class Own(goal):
        def estimate(self, model, context):
            return "own"

    assert Own().estimate_with_crashes(None, None, np.zeros_like) == "own"


def test_failure_is_ruled_out_after_so_many_of_the_subclass_s_first_designs():
    class Brief(uq.goals.FailureProbability):
        def first_design_size(self, dim):
            return 4

    x = np.linspace(-6, 6, 20)[:, None]
    model = uq.fit(x, 1 + x[:, 0] ** 2, method="single")

    def high(goal):
        return goal.estimate(model, goal.prepare(NORMAL, np.random.default_rng(0))).probability.high

    assert high(uq.goals.FailureProbability()) == 3 / 20
    assert high(Brief()) < 1e-6


def test_a_surprise_keeps_the_fields_that_a_subclass_adds_to_the_answer():
    @dataclass(frozen=True, repr=False)
    class Priced(FailureEstimates):
        price: float = 0.0

    answer = Priced(uq.Estimate(0.1, 0.05, 0.2), uq.Estimate(1.3, 0.8, 1.6), 0.01, 100, price=7.0)
    wider = uq.goals.FailureProbability().with_unseen(answer, 0.3)
    assert (wider.price, wider.probability.high, wider.reliability_index.low) == (7.0, 0.5, 0.0)
