"""A study goes on the same way whether or not it was closed, read or corrected on the way."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import plane, runs, wave

import jaxuq as uq
from jaxuq import goals
from jaxuq.cli.main import main
from jaxuq.study.study import ledger_of

extended = pytest.mark.extended
slow = pytest.mark.exhaustive
DATA = Path(__file__).parent / "data"
TIMES = np.linspace(0, 1, 6)


def pair(first, second):
    return lambda: uq.Inputs({"a": first(), "b": second()})


hybrid = pair(lambda: uq.normal(1.0, 0.5), lambda: uq.interval(-1, 2))
ranges = pair(lambda: uq.interval(0, 2), lambda: uq.interval(-1, 2))
ageing = pair(lambda: uq.uniform(1, 3), lambda: uq.grid(0, 10, 21))
designed = pair(lambda: uq.design_variable(1, 4, std=0.1), lambda: uq.normal(10, 1))
mixed = pair(lambda: uq.normal(1.0, 0.5), lambda: uq.categorical(["oak", "ash", "elm"]))
CASES = [
    pytest.param(goals.Moments(), wave, plane, id="moments"),
    pytest.param(goals.Moments(method="akem"), wave, plane, id="akem"),
    pytest.param(goals.FailureProbability(), lambda x: 5 - wave(x), plane, id="pf", marks=extended),
    pytest.param(goals.Quantile(0.99), wave, plane, id="quantile", marks=slow),
    pytest.param(goals.Moments(), wave, mixed, id="mixed", marks=slow),
    pytest.param(goals.MomentBounds(), wave, hybrid, id="bounds", marks=slow),
    pytest.param(goals.Minimum(), wave, ranges, id="minimum", marks=slow),
    pytest.param(
        goals.Envelope(), lambda x: x[0] * TIMES + x[1] ** 2, ranges, id="env", marks=slow
    ),
    pytest.param(goals.Density(), lambda x: x[0] * TIMES + x[1] ** 2, plane, id="pdem", marks=slow),
    pytest.param(goals.Lifetime(), lambda x: x[0] ** 2 - x[1], ageing, id="life", marks=slow),
    pytest.param(goals.QualityLoss("smaller"), np.prod, ageing, id="loss", marks=slow),
    pytest.param(goals.RobustDesign(), lambda x: x[0] + x[1] / x[0], designed, id="rd", marks=slow),
]


@pytest.mark.parametrize(("goal", "function", "inputs"), CASES)
def test_reopened_at_every_step_a_study_makes_the_same_runs(goal, function, inputs, tmp_path):
    whole = uq.run(goal, function, inputs(), budget=60, progress=False)
    while True:
        with uq.Study(goal, inputs(), budget=60, folder=tmp_path) as study:
            if study.done:
                break
            x = study.ask().x
        with uq.Study(goal, inputs(), budget=60, folder=tmp_path) as study:
            study.tell(x, [function(x[0])])
    assert whole.converged
    np.testing.assert_array_equal(study.result().x, whole.x)
    again = uq.run(goal, pytest.fail, inputs(), budget=60, folder=tmp_path, progress=False)
    assert (again.converged, again.calls, str(again)) == (True, whole.calls, str(whole))


def test_a_finished_study_makes_no_call_until_its_goal_is_stricter(tmp_path):
    def run(function, rtol):
        goal = goals.Moments(rtol)
        return uq.run(goal, function, plane(), budget=60, folder=tmp_path, progress=False)

    first = run(wave, 0.05)
    assert run(lambda x: pytest.fail("it ran"), 0.05).mean == first.mean
    assert first.converged
    assert run(wave, 1e-4).calls > first.calls


STUDY = """
budget = 40
goal = { name = "Moments" }
inputs.a = { kind = "normal", mean = 1, std = 0.5 }
inputs.b = { kind = "uniform", low = -1, high = 2 }
"""


@slow
def test_the_command_line_stops_where_run_does_with_one_process_per_step(tmp_path):
    def jaxuq(*words):
        command = [sys.executable, "-m", "jaxuq", *words, "--json"]
        return json.loads(subprocess.run(command, cwd=tmp_path, capture_output=True).stdout)

    (tmp_path / "study.toml").write_text(STUDY)
    while not (asked := jaxuq("ask", "study.toml", "--count", "4"))["done"]:
        x = np.array([list(point.values()) for point in asked["points"]])
        table = np.column_stack([x, wave(x)])
        np.savetxt(tmp_path / "runs.csv", table, delimiter=",", header="a,b,y", comments="")
        told = jaxuq("tell", "study.toml", "runs.csv")
    study = uq.Study(goals.Moments(), plane(), budget=40)
    while not study.done:
        study.tell(x := study.ask(4).x, wave(x))
    assert (told["converged"], told["calls"]) == (True, study.calls)


@extended
def test_the_command_line_reaches_a_published_stop_by_telling_alone(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("study.toml").write_text(STUDY.replace('"Moments"', '"Moments", method = "akem"'))
    x = np.asarray(plane().design(40, method="sobol"))
    for count in range(8, 40, 2):
        table = np.column_stack([x, wave(x)])[:count]
        np.savetxt("runs.csv", table, delimiter=",", header="a,b,y", comments="")
        main(["tell", "study.toml", "runs.csv", "--json"])
        if json.loads(capsys.readouterr().out)["converged"]:
            return
    pytest.fail("It never stopped.")


def test_reading_results_changes_no_later_point():
    def points(peek):
        study = uq.Study(goals.Moments(), plane(), budget=60)
        while not study.done:
            for point in study.ask(3).x:
                study.tell(point[None], wave(point))
                if peek and study.run_count > 2:
                    study.result()
        return study.result().x

    np.testing.assert_array_equal(points(True), points(False))


def read_everything(study):
    for name, member in vars(uq.Study).items():
        if isinstance(member, property):
            getattr(study, name)
    if study.run_count > 2:
        study.result()


@pytest.mark.parametrize("size", [1, 3])
def test_reading_changes_neither_the_record_nor_the_journal_nor_the_stop(size, tmp_path):
    def journal(folder, reads):
        with uq.Study(goals.Moments(), plane(), budget=60, folder=folder) as study:
            while not study.done:
                for point in study.ask(size).x:
                    study.tell(point[None], wave(point))
                    record = ledger_of(study).record
                    if reads:
                        read_everything(study)
                    assert ledger_of(study).record is record
        assert study.result().converged
        return (folder / "journal.jsonl").read_bytes(), str(study.result())

    assert journal(tmp_path / "read", True) == journal(tmp_path / "unread", False)


def test_opening_a_folder_to_read_it_leaves_the_journal_as_it_was(tmp_path):
    with uq.Study(goals.Moments(), plane(), folder=tmp_path) as study:
        study.tell(x := study.ask(8).x, wave(x))
    before = (tmp_path / "journal.jsonl").read_bytes()
    with uq.Study(goals.Moments(), plane(), folder=tmp_path) as study:
        read_everything(study)
    assert (tmp_path / "journal.jsonl").read_bytes() == before


def test_a_user_who_never_asks_reaches_a_published_stop_whenever_they_look(tmp_path):
    def opened(folder=None):
        return uq.Study(goals.Moments(method="akem"), plane(), first_design=8, folder=folder)

    x = np.asarray(plane().design(40, method="sobol"))
    watched = opened()
    while not watched.done:
        point = x[[watched.calls]]
        watched.tell(point, wave(point))
        with opened(tmp_path) as unwatched:
            unwatched.tell(point, wave(point))
    assert watched.result().converged
    with opened(tmp_path) as unwatched:
        assert str(unwatched.result()) == str(watched.result())


def test_an_unrelated_point_leaves_a_pending_one_pending():
    study = uq.Study(goals.Moments(), uq.Inputs({"gap": uq.normal(25, 0.01)}))
    x = study.ask().x
    study.tell(x + 0.03, [1.0])
    study.tell([[25.1]], [2.0])
    assert len(study.pending) == 1
    study.tell(x.round(3), [3.0])
    assert len(study.pending) == 0


@pytest.mark.parametrize("trend", ["linear", pytest.param("quadratic", marks=extended)])
def test_ctrl_c_before_the_trend_is_determined_keeps_the_runs(trend):
    calls = []

    def interrupted(x):
        if len(calls) == 3:
            raise KeyboardInterrupt
        return calls.append(x) or wave(x)

    with pytest.warns(uq.JaxuqWarning, match=f"cannot determine a {trend} trend"):
        result = uq.run(goals.Moments(), interrupted, plane(), trend=trend, progress=False)
    assert result.reason == "interrupted"
    np.testing.assert_array_equal(result.x, calls)


def test_ctrl_c_before_any_answer_hands_back_the_runs():
    def costly(x):
        raise KeyboardInterrupt

    simulators = [uq.Simulator(lambda x: 7.25, 1), uq.Simulator(costly, 10)]
    with pytest.raises(KeyboardInterrupt, match=r"pass data=.*7\.25"):
        uq.run(goals.Moments(), simulators, plane(), progress=False)


def test_repeats_that_differ_by_a_solvers_round_off_are_one_run():
    x, y = runs(10)
    study = uq.Study(goals.Moments(), plane(), data=(x, y), budget=50)
    study.tell(x[:2], [float(f"{value:.6g}") for value in y[:2]])
    assert study.result().model.run_count == 10
    with pytest.raises(ValueError, match="repeats"):
        study.tell(x[:1], y[:1] + 0.01)
    with pytest.raises(ValueError, match="repeats"):
        uq.fit(np.vstack([x, x[:1]]), 1e9 + np.append(y, y[0] + 0.1))


def test_a_withdrawn_run_is_gone_and_can_be_told_anew(tmp_path):
    def opened():
        return uq.Study(goals.Moments(), plane(), budget=60, folder=tmp_path)

    x, y = runs(12)
    with opened() as study:
        study.tell(x, np.append([99.0, np.nan], y[2:]))
        with pytest.warns(uq.JaxuqWarning, match="failed"):
            study.result()
        with pytest.raises(ValueError, match="row 1"):
            study.withdraw([x[0], [5.0, 0.0]])
        study.withdraw(x[:2])
        assert (study.calls, study.failures) == (10, ())
        study.tell(x[:2], y[:2])
        corrected = study.result()
    fresh = uq.Study(goals.Moments(), plane(), budget=60)
    fresh.tell(corrected.x, wave(corrected.x))
    with opened() as study:
        assert study.result().mean == corrected.mean == fresh.result().mean


def test_a_journal_of_version_1_is_upgraded_only_when_it_is_written_to(tmp_path):
    path = tmp_path / "journal.jsonl"
    shutil.copy(DATA / "journal-1.jsonl", path)
    old = path.read_bytes()
    uq.Study(goals.Moments(), plane(), folder=tmp_path).close()
    assert path.read_bytes() == old
    with uq.Study(goals.Moments(), plane(), folder=tmp_path) as study:
        study.tell(x := study.pending.x, wave(x))
    header, *lines = path.read_bytes().splitlines()
    assert json.loads(header)["entry"]["version"] == 2
    assert lines[:-1] == old.splitlines()[1:]
    with uq.Study(goals.Moments(), plane(), folder=tmp_path) as study:
        assert (study.run_count, len(study.pending), len(study.failures)) == (3, 0, 1)


def test_a_journal_of_version_2_still_opens_with_its_challenges_passed(tmp_path):
    shutil.copy(DATA / "journal-2.jsonl", tmp_path / "journal.jsonl")
    with uq.Study(goals.Moments(0.05), plane(), budget=40, folder=tmp_path) as study:
        assert (study.done, study.calls) == (True, 18)
        assert 99 not in study.result().y
