"""The rules that widen an answer are all in one place, and can be switched off."""

import ast
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from helpers import plane, runs, wave

import jaxuq as uq
from jaxuq.interval_rules import IntervalRules, rules, switched_off

NAMES = [rule.name for rule in fields(IntervalRules)]


def test_every_rule_is_read_by_some_function():
    trees = (ast.parse(path.read_bytes()) for path in Path(uq.__file__).parent.rglob("*.py"))
    functions = (n for tree in trees for n in ast.walk(tree) if isinstance(n, ast.FunctionDef))
    read = {n.attr for each in functions for n in ast.walk(each) if isinstance(n, ast.Attribute)}
    assert set(NAMES) - read == set()


def test_each_switch_changes_its_own_rule_alone():
    for name in NAMES:
        without = IntervalRules().without(name)
        assert [each for each in NAMES if getattr(without, each) != getattr(rules(), each)] == [
            name
        ]
    with pytest.raises(ValueError, match="Did you mean 'back_off'"):
        IntervalRules().without("backoff")


@pytest.mark.extended
def test_without_any_rule_a_model_is_surer_and_a_study_stops_sooner():
    def answers():
        model = uq.fit(*runs(10), inputs=plane(), method="auto")
        result = uq.run(uq.goals.Moments(), wave, plane(), budget=40, progress=False)
        return model.coverage_factor, result.calls

    usual = answers()
    with switched_off(*NAMES):
        bare = answers()
    assert bare[0] == pytest.approx(1.96, abs=1e-3)
    assert np.all(np.less(bare, usual))
    assert rules() == IntervalRules()
