"""Gradients through simulators, studies, the journal and the command line."""

import json
import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import plane, runs, wave, wave_moments
from numpy.testing import assert_allclose, assert_array_equal
from test_gradient_data import slopes_of_wave

import jaxuq as uq
from jaxuq.cli.columns import Choice, assign
from jaxuq.cli.main import main
from jaxuq.files.tables import Table
from jaxuq.fitting.gradients import within_limit
from jaxuq.simulators.workers import Workers
from jaxuq.study.gradients import through
from jaxuq.study.study import ledger_of

DATA = Path(__file__).parent / "data"
POINT = np.array([0.5, 2.0])
STUDY_FILE = """gradients = true
budget = 12
[inputs]
a = {kind = "normal", mean = 1.0, std = 0.5}
b = {kind = "uniform", low = -1.0, high = 2.0}
"""


def study(**options):
    return uq.Study(uq.goals.Moments(), plane(), **options)


def outcome_of(function, folder=None, gradients=True, **options):
    simulator = uq.Simulator(function, gradients=gradients, **options)
    workers = Workers([simulator], plane(), 1, folder, lambda _: None)
    try:
        workers.start(POINT, 0, 1)
        return workers.collect(block=True)[0]
    finally:
        workers.close()


def version_of(folder):
    return json.loads((folder / "journal.jsonl").read_text().splitlines()[0])["entry"]["version"]


def test_jax_differentiates_a_simulator_even_through_a_loop():
    def looped(x):
        _, power = jax.lax.while_loop(
            lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * x[0]), (0, x[1])
        )
        return power

    both = outcome_of(lambda x: [x[0] * x[1], jnp.sin(x[0])], gradients="jax")
    assert_allclose(both.y, [1, np.sin(0.5)])
    assert_allclose(both.gradients, [[2, 0.5], [np.cos(0.5), 0]])
    assert_allclose(outcome_of(looped, gradients="jax").gradients, [[1.5, 0.125]])
    assert "jax.numpy" in outcome_of(lambda x: np.sin(x[0]), gradients="jax").reason


@pytest.mark.parametrize(
    ("returned", "doubt"), [(3.0, "no pair"), ((3.0, [1, 2, 3]), "(2,)"), ((3.0, "a"), "(2,)")]
)
def test_a_faulty_gradient_does_not_cost_the_output(returned, doubt):
    outcome = outcome_of(lambda _: returned)
    assert (outcome.y.tolist(), outcome.gradients, outcome.reason) == ([3.0], None, None)
    assert doubt in outcome.doubt


def test_a_command_gives_its_outputs_and_then_their_slopes(tmp_path):
    def printing(numbers):
        return uq.Command([sys.executable, "-c", f"print({numbers})"])

    outcome = outcome_of(printing("{{a}}, {{b}}, 1, 0, 'nan', 1"), tmp_path / "whole")
    assert_array_equal(outcome.y, POINT)
    assert_array_equal(outcome.gradients, [[1, 0], [np.nan, 1]])
    assert "2 slopes for each" in outcome_of(printing("1, 2"), tmp_path / "short").reason
    with pytest.raises(ValueError, match="cannot differentiate a command"):
        uq.Simulator(printing("1"), gradients="jax")


def test_a_journal_is_upgraded_by_its_first_gradient_and_gives_them_back(tmp_path):
    x, y = runs(5)
    gradients = slopes_of_wave(x)
    gradients[0] = gradients[2, 1] = np.nan
    with study(folder=tmp_path) as first:
        first.tell(x[:1], y[:1])
        assert version_of(tmp_path) == 2
        with pytest.raises(ValueError, match=r"shape \(4, 2\)"):
            first.tell(x[1:], y[1:], gradients=gradients)
        first.tell(x[1:], np.where(np.arange(4) == 3, np.nan, y[1:]), gradients=gradients[1:])
        first.withdraw(x[1:2])
    assert version_of(tmp_path) == 3
    old = tmp_path / "old"
    old.mkdir()
    shutil.copy(DATA / "journal-3.jsonl", old / "journal.jsonl")
    for folder in (tmp_path, old):
        with study(folder=folder) as reopened:
            record = ledger_of(reopened).record
        assert_allclose(record.x, x[[0, 2, 3]])
        assert_allclose(record.gradients[:, 0], gradients[[0, 2, 3]])
        assert len(record.failures) == 1


def test_a_study_refuses_what_it_cannot_use():
    x, y = runs(5)
    with pytest.raises(ValueError, match=r"\(x, y, None, gradients\)"):
        study(data=(x, y, slopes_of_wave(x)))
    with pytest.raises(TypeError, match="True or False"):
        study(gradients=slopes_of_wave(x))
    with pytest.raises(ValueError, match="gradient_noise"):
        study(gradient_noise=[0.1, 0.1, 0.1])
    with pytest.raises(ValueError, match="returns curves"):
        uq.Study(uq.goals.Envelope(), uq.Inputs({"a": uq.interval(0, 1)}), gradients=True)


def test_slopes_follow_a_goals_function_of_the_outputs():
    x, y = runs(5)
    gradients = slopes_of_wave(x)
    gradients[1, 0] = np.nan
    record = ledger_of(study(data=(x, y, None, gradients))).record
    found = through(record, lambda x, y: x[:, :1] * y**2, np.ones(2)).gradients[:, 0]
    assert_allclose(
        found, 2 * (x[:, 0] * y)[:, None] * gradients + np.outer(y**2, [1, 0]), atol=1e-7
    )


def test_past_the_limit_the_last_runs_lose_their_slopes():
    with pytest.warns(uq.JaxuqWarning, match="first 120 runs only"):
        kept = within_limit(np.ones((200, 1, 40)), 1)
    assert np.isfinite(kept).all(axis=(1, 2)).tolist() == [True] * 120 + [False] * 80


@pytest.mark.parametrize(
    "heading", ["dlift/dwing span", "d(Lift)/d(wing_span)", "dlift_dwing_span"]
)
def test_a_tables_slopes_are_told_from_its_inputs_and_outputs(tmp_path, heading):
    path = tmp_path / "runs.csv"
    path.write_text(f"wing span,lift,depth,{heading}\n1.5,2.5,0.3,7\n2.5,4.1,0.1,\n0.2,1.7,0.7,9\n")
    columns = assign(Table(path), Choice((), (), ()), (), ())
    assert (list(columns.inputs), list(columns.outputs)) == (["wing span", "depth"], ["lift"])
    assert columns.gradients == [heading]


@pytest.mark.extended
def test_a_gradient_comes_back_from_another_process():
    outcome = outcome_of(lambda x: (x[0] * x[1], x[::-1]), timeout=120)
    assert_array_equal(outcome.gradients, [[2, 0.5]])


@pytest.mark.exhaustive
def test_studies_with_slopes_are_right_and_their_intervals_hold_as_often_as_they_claim():
    simulator = uq.Simulator(lambda x: (wave(x), slopes_of_wave(x)), gradients=True)
    misses = 0
    for seed in range(12):
        goal = uq.goals.Moments()
        result = uq.run(goal, simulator, plane(), budget=16, seed=seed, progress=False)
        assert result.converged
        for estimate, true in zip((result.mean, result.variance), wave_moments(), strict=True):
            assert estimate.value == pytest.approx(true, rel=goal.rtol / 10)
            misses += not estimate.low <= true <= estimate.high
    # Of 24 exact 95 % intervals, more than three miss in 3 % of trials.
    assert misses <= 3


@pytest.mark.exhaustive
def test_a_study_converges_and_resumes_where_it_was(tmp_path):
    simulator = uq.Simulator(lambda x: (wave(x), slopes_of_wave(x)), gradients=True)
    result = uq.run(uq.goals.Moments(), simulator, plane(), budget=16, progress=False)
    assert result.converged
    assert_allclose(result.gradients, slopes_of_wave(result.x))
    for _ in range(result.calls):
        with study(budget=16, gradients=True, folder=tmp_path) as reopened:
            assert not reopened.done
            x = reopened.ask().x
            reopened.tell(x, wave(x), gradients=slopes_of_wave(x))
    assert_array_equal(ledger_of(reopened).record.x, result.x)
    data = result.x[:6], result.y[:6], None, result.gradients[:6]
    assert len(np.unique(study(data=data, gradients=True).ask(3).x, axis=0)) == 3


@pytest.mark.exhaustive
def test_a_study_with_a_wrong_adjoint_says_so_and_is_still_right():
    simulator = uq.Simulator(lambda x: (wave(x), -slopes_of_wave(x)), gradients=True)
    with pytest.warns(uq.JaxuqWarning, match="contradict its values"):
        result = uq.run(uq.goals.Moments(), simulator, plane(), budget=30, progress=False)
    assert result.model.slope_count == 0
    for estimate, true in zip((result.mean, result.variance), wave_moments(), strict=True):
        assert estimate.low <= true <= estimate.high


@pytest.mark.exhaustive
def test_the_command_line_asks_for_slopes_and_uses_them(tmp_path, capsys):
    def report(*words):
        code = main([*map(str, words), "--json"])
        return code, json.loads(capsys.readouterr().out or "{}")

    file = tmp_path / "study.toml"
    file.write_text(STUDY_FILE)
    table = tmp_path / "runs.csv"
    report("ask", file, "-n", 10, "--out", table)
    header = table.read_text().splitlines()[0]
    assert header == "a,b,y,dy/da,dy/db"
    x = np.genfromtxt(table, delimiter=",", skip_header=1)[:, :2]
    rows = np.column_stack([x, wave(x), slopes_of_wave(x)])
    rows[0, 3] = np.nan
    np.savetxt(table, rows, delimiter=",", header=header, comments="")
    assert report("tell", file, table, "--save", tmp_path / "told.zip")[1]["told"] == 10
    assert uq.load(tmp_path / "told.zip").slope_count == 19
    assert report("tell", file, table)[1]["told"] == 0

    rows[0, 3] = slopes_of_wave(x[0])[0]
    np.savetxt(table, rows, delimiter=",", header=header, comments="")
    assert "other gradients for line 2" in str(report("tell", file, table))
    found = report("tell", file, table, "--correct", "--save", tmp_path / "told.zip")[1]
    assert found["corrected_lines"] == [2]
    assert uq.load(tmp_path / "told.zip").slope_count == 20

    found = report("analyze", table, "--study", file, "--save", tmp_path / "fitted.zip")[1]
    assert uq.load(tmp_path / "fitted.zip").slope_count == 20
    assert_allclose(found["outputs"]["y"]["mean"]["value"], wave_moments()[0], rtol=0.01)
