"""`goals.FieldMoments`: its answer, its failed runs, and its fields beside the journal."""

import json
import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import plane, ripples
from numpy.testing import assert_allclose, assert_array_equal
from solvers import run
from test_fields import holds, true_variances

import jaxuq as uq
from jaxuq.challenges.challenger import Challenge
from jaxuq.challenges.of_fields import FieldChallenger
from jaxuq.goals import FieldMoments

DATA = Path(__file__).parent / "data"
X = np.asarray(plane().design(10))


def simulator(x):
    return ripples(x[None])[0]


def study(goal=None, **options):
    return uq.Study(goal or FieldMoments(), plane(), **options)


def lines_in(folder):
    return [
        json.loads(line)["entry"] for line in (folder / "journal.jsonl").read_text().splitlines()
    ]


def test_a_study_meets_its_tolerance_and_a_reopened_one_has_the_same_answer(tmp_path):
    result = run(simulator, FieldMoments(rtol=0.02), budget=60, folder=tmp_path)
    mean, variance, _ = true_variances()
    assert result.converged
    assert result.y.shape == (result.calls, 6, 5)
    assert max(result.mean_error, result.variance_error) <= 0.02
    assert np.linalg.norm(result.variance.value.ravel() - variance) < 0.02 * np.linalg.norm(
        variance
    )
    assert holds(result.mean, mean).mean() > 0.9
    assert "Maps of 6 × 5 cells" in repr(result)
    again = run(lambda x: pytest.fail("it ran"), FieldMoments(rtol=0.02), 60, folder=tmp_path)
    assert_array_equal(again.variance.high, result.variance.high)
    assert_array_equal(pickle.loads(pickle.dumps(result)).mean.value, result.mean.value)
    header, *entries = lines_in(tmp_path)
    assert header["version"] == 4
    assert any("challenge" in entry for entry in entries)
    assert max(len(json.dumps(entry)) for entry in entries) < 330


def test_a_field_of_another_shape_is_a_failed_run_and_is_kept(tmp_path):
    fields = [*ripples(X[:3]), ripples(X)[3].T, np.nan]
    with study(folder=tmp_path) as first, pytest.warns(uq.JaxuqWarning, match="same mesh or grid"):
        first.tell(X[:5], fields, reasons=["", "", "", "", "it diverged"])
    with pytest.warns(uq.JaxuqWarning, match="same mesh"):
        again = study(folder=tmp_path)
    with again:
        for each in (first, again):
            assert each.run_count == 3
            assert [failure.reason for failure in each.failures] == [
                "the field has shape (5, 6), but earlier runs had shape (6, 5)",
                "it diverged",
            ]
    name = lines_in(tmp_path)[4]["y"]["array"]
    assert_array_equal(np.load(tmp_path / "fields" / f"{name}.npy"), fields[3])


@pytest.mark.filterwarnings("ignore:.*runs? failed")
def test_a_simulator_that_remeshes_does_not_end_the_study():
    calls = iter(range(100))
    result = run(lambda x: simulator(x)[: 4 if next(calls) == 2 else 6], FieldMoments(), budget=8)
    (failure,) = result.failures
    assert "(4, 5)" in failure.reason
    assert "(6, 5)" in failure.reason
    assert result.y.shape == (7, 6, 5)


def test_cells_that_the_first_run_lacks_are_masked_and_a_gap_elsewhere_fails():
    y = ripples(X)
    y[:, 2, 2] = np.nan
    y[4, 1, 0] = np.nan
    found = study(data=(X, y))
    assert "in 1 cells that are not masked, such as (1, 0)" in found.failures[0].reason
    with pytest.warns(uq.JaxuqWarning, match="1 runs failed"):
        result = pickle.loads(pickle.dumps(found)).result()
    assert_array_equal(result.y, np.delete(y, 4, axis=0))
    assert_array_equal(np.argwhere(np.isnan(result.std.value)), [[2, 2]])
    with pytest.warns(uq.JaxuqWarning, match="give the goal a mask"):
        found.tell([[1.0, 1.0]], simulator(np.ones(2)))
    assert study(FieldMoments(mask=False), data=(X, y)).run_count == 0


def test_one_run_needs_no_axis_and_a_table_is_matched_by_name():
    found = study()
    found.tell(X[0], ripples(X)[0])
    found.tell(X[1:2], ripples(X[1:2]))
    assert (found.run_count, found.failures) == (2, ())
    found.withdraw(X[:2])
    table = pd.DataFrame(ripples(X)[:, 5], columns=list("vwxyz"))
    found.tell(X[:5], table[:5])
    found.tell(X[5:], table.iloc[5:, ::-1])
    assert_array_equal(found.result().y, table)


@pytest.mark.parametrize(
    "damage", [Path.unlink, lambda path: path.write_bytes(path.read_bytes()[:-8])]
)
def test_a_damaged_field_is_named_and_nothing_changes(tmp_path, damage):
    with study(folder=tmp_path) as first:
        first.tell(X, ripples(X))
    before = (tmp_path / "journal.jsonl").read_bytes()
    path = min((tmp_path / "fields").iterdir())
    damage(path)
    with pytest.raises(ValueError, match=f"{path.name}' is missing, was edited or is damaged"):
        study(folder=tmp_path)
    assert (tmp_path / "journal.jsonl").read_bytes() == before


@pytest.mark.parametrize("syncs", range(4))
def test_a_write_that_is_cut_short_at_any_point_leaves_a_folder_that_opens(
    tmp_path, monkeypatch, syncs
):
    with study(folder=tmp_path) as first:
        first.tell(X[:2], ripples(X[:2]))
        left = iter(range(syncs))

        def sync(handle):
            if next(left, None) is None:
                raise KeyboardInterrupt

        monkeypatch.setattr(os, "fsync", sync)
        with pytest.raises(KeyboardInterrupt):
            first.tell(X[2:4], ripples(X[2:4]))
        monkeypatch.undo()
    with study(folder=tmp_path) as again:
        assert again.run_count == 2


def test_a_journal_of_fields_still_opens(tmp_path):
    shutil.copytree(DATA / "journal-4", tmp_path / "runs")
    with study(folder=tmp_path / "runs") as found:
        assert (found.run_count, len(found.pending)) == (3, 1)
        result = found.result()
    assert_allclose(result.y, ripples(result.x), rtol=1e-12)


def test_a_challenge_is_judged_in_the_weighted_norm():
    challenge = Challenge(np.zeros(2), np.zeros(200), np.full(200, 0.1))
    earlier = np.outer([-1, 1], np.ones(200))
    one_cell, half = np.eye(1, 200), np.arange(200)[None] // 100

    def is_surprise(y, weights):
        return FieldChallenger(plane(), 0, np.array(weights)).is_surprise(
            challenge, np.vstack([earlier, y])
        )

    assert not is_surprise(one_cell, 1.0)
    assert is_surprise(half, 1.0)
    assert not is_surprise(half, [1.0, 0.01])


@pytest.mark.extended
def test_batches_and_a_cheap_level():
    levels = [uq.Simulator(lambda x: 0.8 * simulator(x) + 0.1 * x[0], 0.1), uq.Simulator(simulator)]
    result = run(levels, FieldMoments(), budget=25)
    assert result.converged
    assert_allclose(result.variance.value.ravel()[5:], true_variances()[1][5:], rtol=0.05)
    found = study(data=(X, ripples(X)))
    batch = found.ask(4).x
    assert np.linalg.norm(batch[:, None] - batch, axis=2)[np.triu_indices(4, 1)].min() > 0.05


def test_what_a_study_of_fields_cannot_do_is_refused():
    with pytest.raises(ValueError, match=r"noise cannot be used with .* returns fields"):
        study(noise="fit")
    with pytest.raises(ValueError, match=r"gradients cannot be used with .* returns fields"):
        study(gradients=True)
    with pytest.raises(ValueError, match=r"gradients cannot be used with .* returns fields"):
        study().tell(X, ripples(X), gradients=np.ones((10, 30, 2)))
    with pytest.raises(ValueError, match=r"weights has shape \(3,\), but .* \(6, 5\)"):
        run(simulator, FieldMoments(weights=[1, 2, 3]))
    with pytest.raises(ValueError, match=r"1,000 runs of 300,000 cells .* Keep to 833 runs"):
        study(budget=1000).tell(X[0], np.ones(300_000))
    with pytest.raises(FileNotFoundError, match="no mesh file"):
        FieldMoments(mesh="nowhere.vtu")
