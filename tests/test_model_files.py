import json
import os
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import plane, runs

import jaxuq as uq

DATA, NEW = Path(__file__).parent / "data", runs(3, seed=9)[0]


def curves(x, y):
    return uq.fit_field(x, np.column_stack([y, y**2, x]))


slow = pytest.mark.exhaustive
SKEWED = {"a": uq.lognormal(mean=1, cov=0.5)}


@pytest.mark.parametrize(
    "make",
    [
        lambda x, y: uq.fit(x, y, inputs=plane()),
        pytest.param(
            lambda x, y: uq.fit(x, y, kernel="matern32", trend="zero", noise="fit"), marks=slow
        ),
        pytest.param(
            lambda x, y: uq.fit(x, y, inputs=plane().replace(SKEWED), method="ensemble"), marks=slow
        ),
        pytest.param(lambda x, y: uq.fit(x, y, fidelity=np.arange(20) % 2).level(0), marks=slow),
        pytest.param(lambda x, y: uq.fit(x, y, method="nuts", noise=0.1), marks=slow),
        curves,
    ],
)
def test_every_kind_of_model_comes_back_whole(tmp_path, make):
    model = make(*runs())
    uq.save(model, tmp_path / "m")
    loaded = uq.load(tmp_path / "m")
    assert jax.tree.structure(loaded) == jax.tree.structure(model)
    jax.tree.map(np.testing.assert_array_equal, loaded, model)
    np.testing.assert_array_equal(loaded.predict(NEW).mean, model.predict(NEW).mean)


@pytest.mark.parametrize("name", ["model-1-plain", "model-1-levels", "model-1-curves"])
def test_files_of_each_format_version_still_open(name):
    mean, variance = json.loads((DATA / "predictions.json").read_text())[name]
    prediction = uq.load(DATA / f"{name}.zip").predict([[0.7, 0.1]])
    np.testing.assert_allclose(prediction.mean, mean, rtol=1e-7)
    np.testing.assert_allclose(prediction.variance, variance, rtol=1e-3)


def edited(path, change):
    with zipfile.ZipFile(DATA / "model-1-plain.zip") as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return path


class Trap:
    def __reduce__(self):
        return pytest.fail, ("loading ran code",)


def test_a_damaged_foreign_or_newer_file_is_refused_and_runs_no_code(tmp_path):
    path, whole = tmp_path / "m", (DATA / "model-1-plain.zip").read_bytes()
    np.save(tmp_path / "trap.npy", np.array([Trap()]))
    np.save(tmp_path / "short.npy", np.zeros((1, 3)))
    for content in (
        b"",
        b"a,b\n1,2\n",
        whole[:-30],
        whole[: len(whole) // 2] + bytes(50) + whole[len(whole) // 2 + 50 :],
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a whole jaxuq model"):
            uq.load(path)
    for change in (
        lambda name, data: (tmp_path / "trap.npy").read_bytes() if "weights" in name else data,
        lambda name, data: (tmp_path / "short.npy").read_bytes() if "weights" in name else data,
        lambda name, data: data.replace(b'"Stack"', b'"eval"'),
    ):
        with pytest.raises(ValueError, match="not a whole jaxuq model"):
            uq.load(edited(path, change))
    with pytest.raises(ValueError, match="newer release"):
        uq.load(edited(path, lambda _, data: data.replace(b'"version": 1', b'"version": 99')))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    (path := tmp_path / "m").write_text("old")

    def full(handle):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        uq.save(uq.load(DATA / "model-1-plain.zip"), path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("m", "old")]


def test_a_file_of_every_kind_of_link_still_opens():
    stored = json.loads((DATA / "predictions-2-forms.json").read_text())
    model = uq.load(DATA / "model-2-forms.zip")
    assert list(model.forms) == stored["forms"]
    np.testing.assert_allclose(model.predict([[0.7, 0.1]]).mean, stored["mean"], rtol=1e-6)
