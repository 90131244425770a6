"""Correcting and withdrawing told runs from the command line."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import plane, runs
from test_cli import STUDY, write_runs
from test_tables import by_openpyxl, by_xlsxwriter

import jaxuq as uq
from jaxuq.cli.main import main
from jaxuq.study.study import ledger_of

X = runs(5)[0]
NAN = np.nan


@pytest.fixture
def jaxuq(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    # The answer is not the subject here, and fitting it is slow.
    monkeypatch.setattr(uq.Study, "has_result", False)
    Path("study.toml").write_text(STUDY, encoding="utf-8")

    def call(command, x=None, y=None, flags="", code=0):
        if x is not None:
            write_runs("runs.csv", x, y)
        assert main([command, "study.toml", "runs.csv", "--json", *flags.split()]) == code
        return json.loads(capsys.readouterr().out)

    return call


def journalled():
    """The outputs in order of size, and the number of failures."""
    with uq.Study(uq.goals.Moments(), plane(), folder="study-runs") as study:
        return sorted(ledger_of(study).record.y.ravel().tolist()), len(study.failures)


def test_a_conflict_points_to_correct_which_replaces_only_that_run(jaxuq):
    jaxuq("tell", X[:4], [1, 2, 3, NAN])
    # As a spreadsheet saves them.
    saved = np.vectorize(lambda value: float(f"{value:.12g}"))(X)
    error = jaxuq("tell", saved, [1, 20, 3, 4, 5], code=2)["error"]
    assert "other outputs for line 3. To replace them, add --correct" in error
    assert journalled() == ([1, 2, 3], 1)
    report = jaxuq("tell", saved, [1, 20, NAN, 4, 5], "--correct")
    assert (report["told"], report["corrected_lines"]) == (1, [3, 5])
    assert journalled() == ([1, 3, 4, 5, 20], 0)
    assert jaxuq("tell", flags="--correct")["corrected_lines"] == []


def test_a_refused_correction_loses_nothing(jaxuq):
    jaxuq("tell", X[:3], [1, 2, NAN])
    error = jaxuq("tell", X[[0, 2, 0]], [1, 3, 10], "--correct", code=2)["error"]
    assert "lines 2, 4 give one point different outputs" in error
    error = jaxuq("tell", X[:1].round(3), [10], "--correct", code=2)["error"]
    assert f"no finished run for line 2. The nearest to line 2 is {X[0].tolist()}" in error
    assert journalled() == ([1, 2], 1)


def test_a_correction_keeps_the_other_replicates_in_its_table(jaxuq):
    Path("study.toml").write_text('noise = "fit"\n' + STUDY, encoding="utf-8")
    jaxuq("tell", X[[0, 0, 1]], [1, 2, 3])
    jaxuq("tell", X[[0, 0, 1]], [1, 20, 3], "--correct")
    with uq.Study(uq.goals.Moments(), plane(), noise="fit", folder="study-runs") as study:
        assert sorted(ledger_of(study).record.y.ravel()) == [1, 3, 20]


def test_withdraw_takes_back_runs_and_never_their_neighbours(jaxuq):
    jaxuq("tell", np.vstack([X[:3], X[0] + 1e-4]), [1, 2, NAN, 4])
    np.savetxt("runs.csv", X[[0, 2]], header="a b")
    assert jaxuq("withdraw") == {"withdrawn": 2, "calls": 2, "warnings": []}
    assert "no finished run for line 3" in jaxuq("withdraw", X[[1, 0]], [0, 0], code=2)["error"]
    assert journalled() == ([2, 4], 0)


@pytest.mark.parametrize("write", [by_openpyxl, by_xlsxwriter])
def test_formulas_that_were_never_calculated_stay_out_of_the_journal(jaxuq, write):
    Path("runs.csv").write_bytes(write([["a", "b", "y"], [1, 2, 3], [2, 1, "=A3*B3"]]))
    assert "never calculated" in jaxuq("tell", code=2)["error"]
    assert journalled() == ([], 0)
