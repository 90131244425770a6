"""`jaxuq analyze` on tables as they are published."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import runs, wave, wave_moments
from scipy.spatial.distance import cdist
from test_cli import STUDY

import jaxuq as uq
from jaxuq.cli.main import main

X, Y = runs(20)
COLUMNS = {
    **dict.fromkeys(("a", "x1", "load"), X[:, 0]),
    **dict.fromkeys(("b", "x2"), X[:, 1]),
    **dict.fromkeys(("y", "y2"), Y),
    **dict.fromkeys(("z", "y1"), Y**2),
    **{name: np.arange(20) + 1 for name in ("run", "k", "")},
    "Case_ID": np.arange(20)[::-1] * 7,
    "status": ["ok"] * 20,
    "verdict": ["fine"] * 18 + ["diverged"] * 2,
    "converged": [1] * 19 + [0],
    "date": [f"2024-03-{day + 1:02}" for day in range(20)],
    "mesh": [0.5] * 20,
    "note": [""] * 20,
    "mass": ["", *Y[1:] + 1],
    "stress": ["failed", *Y[1:]],
    "mm": [f"{value} mm" for value in Y],
}


class Fitted(Exception):
    """Carries the arguments of `fit`."""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study.toml").write_text(STUDY, encoding="utf-8")


@pytest.fixture
def given_to_fit(monkeypatch):
    def fit(x, y, **options):
        raise Fitted(x, y, options)

    def call(flags=""):
        with pytest.raises(Fitted) as caught:
            main(["analyze", "runs.csv", *flags.split()])
        return caught.value.args

    monkeypatch.setattr("jaxuq.fitting.partial_runs.fit", fit)
    return call


def write(names):
    """In brackets, the names are left out of the file."""
    rows = zip(*(COLUMNS[name] for name in names.strip("()").split(",")), strict=True)
    lines = [names] * (names[0] != "(") + [",".join(map(str, row)) for row in rows]
    Path("runs.csv").write_text("\n".join(lines))


@pytest.mark.parametrize(
    ("names", "flags"),
    [
        ("run,a,b,y", ""),
        ("k,a,b,y", ""),
        (",a,b,y", ""),
        ("a,Case_ID,b,y,status", ""),
        ("date,a,b,mesh,note,converged,y,verdict", ""),
        ("x1,x2,y1,y2", ""),
        ("(a,b,y)", ""),
        ("(run,a,b,y,status)", ""),
        ("a,b,z,y", "--ignore z"),
        ("y,b,z,a", "--input a --input B --output y"),
        ("(y,z,a,b)", "--output 1 --ignore 2"),
        ("run,b,a,y,status", "--study study.toml"),
        ("(run,a,b,y)", "--study study.toml"),
        ("b,load,y", "--study study.toml --input b --input load"),
    ],
)
def test_only_the_inputs_and_the_output_reach_the_model(given_to_fit, names, flags):
    write(names)
    x, y, _ = given_to_fit(flags)
    np.testing.assert_array_equal(np.column_stack([x, y]), np.column_stack([X, Y]))


def test_a_column_that_failed_runs_lack_is_no_input(given_to_fit):
    write("a,b,mass,stress")
    np.testing.assert_array_equal(given_to_fit()[0], X[1:])


def test_a_sweep_over_whole_numbers_stays_an_input(given_to_fit):
    write("k,y")
    assert given_to_fit()[2]["inputs"].names == ("k",)
    write("k,a,y")
    assert given_to_fit("--input k --input a")[2]["inputs"].names == ("k", "a")


@pytest.mark.parametrize(
    ("names", "flags", "cause"),
    [
        ("a,b,y", "--ignore c", "no column for 'c'"),
        ("a,b,y", "--output 4", "no column for '4'"),
        ("a,b,y", "--input a --ignore 1", "['a'] cannot have more than one use"),
        ("a,b,y,z", "--study study.toml", "say which of ['y', 'z']"),
        ("(a,b,z,y)", "--study study.toml", "for the inputs ['a', 'b'] it has ['column 1',"),
        ("run,y", "", "it has no column, beside"),
        ("a,b,note", "", "no row has a value for all of ['note']"),
        ("a,b,mm", "", "for 'mm', which is not a number"),
        ("a,mass,y", "", "no value for 'mass'. It was read with the inputs ['a', 'mass']"),
    ],
)
def test_columns_that_cannot_be_told_apart_are_named(capsys, names, flags, cause):
    write(names)
    assert main(["analyze", "runs.csv", *flags.split()]) == 2
    assert cause in capsys.readouterr().err


def test_over_5000_rows_a_well_spread_subset_is_fitted(given_to_fit):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(6000, 2))
    x = x[np.argsort(x[:, 0])]
    np.savetxt("runs.csv", np.column_stack([x, wave(x)]), header="a b y")
    fitted, y, _ = given_to_fit()
    assert len(np.unique(fitted, axis=0)) == 5000
    np.testing.assert_array_equal(y[:, 0], wave(fitted))
    few = given_to_fit("--max-runs 100")[0]
    # A square grid of 100 points leaves no point farther than 0.071 from it.
    assert cdist(x, few).min(axis=1).max() < 1.6 * 0.071 < cdist(x, x[::60]).min(axis=1).max()


def test_the_subset_has_room_for_several_outputs_and_keeps_the_costly_runs(given_to_fit):
    x = np.random.default_rng(0).uniform(size=(4500, 2))
    level = np.arange(4500) < 30
    np.savetxt("runs.csv", np.column_stack([x, x**2, level]), header="a b y z fidelity")
    fitted, _, options = given_to_fit("--output y --output z")
    assert 3000 < len(fitted) <= (2.5e8 / 16) ** 0.5
    assert options["fidelity"].sum() == 30


@pytest.mark.extended
def test_the_report_says_what_was_used_and_checks_on_the_rest(capsys):
    x, y = runs(200)
    rows = [f"{k},{a},{b},{y[k]},{'ok' if k else 'odd'}" for k, (a, b) in enumerate(x)]
    Path("runs.csv").write_text("\n".join(["run,a,b,y,status", *rows]))
    words = ["analyze", "runs.csv", "--study", "study.toml", "--max-runs", "30", "--save", "m.zip"]
    assert main([*words, "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["runs"], report["fitted_runs"]) == (200, 30)
    assert report["columns"]["inputs"] == {"a": "a", "b": "b"}
    assert list(report["columns"]["ignored"]) == ["run", "status"]
    assert any("199 × 'ok', 1 × 'odd'" in warning for warning in report["warnings"])
    model = uq.load("m.zip")
    unseen = cdist(x, model.x).min(axis=1) > 1e-9
    rmse = np.sqrt(np.mean((model.predict(x[unseen]).mean - y[unseen]) ** 2))
    found = report["outputs"]["y"]
    assert (unseen.sum(), found["held_out"]["rmse"]) == (170, pytest.approx(rmse))
    assert found["mean"]["value"] == pytest.approx(wave_moments()[0], rel=0.01)
    assert main(words) == 0
    text = capsys.readouterr().out
    for line in ("Inputs: 'a', 'b'.", "Ignored: 'run', which numbers", "fitted to 30 well-spread"):
        assert line in text
    assert f"not fitted: RMSE {rmse:.4g}" in text
