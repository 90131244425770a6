"""What makes the first answer come sooner, and that none of it changes an answer."""

import gc
import os
import subprocess
import sys
import threading
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import compilations, plane, runs, wave

import jaxuq as uq
from jaxuq.numerics import compiling, memory_maps
from jaxuq.numerics.memory import remembered
from jaxuq.numerics.packing import Packed, for_host
from jaxuq.study.study import start_compiling


def test_a_function_with_options_works_inside_every_transformation():
    square = compiling.compiled(lambda x: x**2)
    assert square(3.0) == jax.jit(square)(3.0) == jax.jit(lambda: square(3.0))() == 9
    assert jax.grad(square)(3.0) == 6
    np.testing.assert_array_equal(jax.vmap(square)(jnp.arange(3.0)), [0, 1, 4])


def test_an_option_that_xla_lacks_is_left_out():
    function = compiling._with_options(jnp.negative, (), (("xla_no_such_option", True),))
    assert function(1.0) == -1


def test_a_packed_tree_comes_back_whole():
    tree = {"flags": np.array([True, False]), "counts": np.arange(3), "large": np.eye(200)}
    packed = Packed.of(tree)
    found = packed.unpack()
    for name, leaf in tree.items():
        assert found[name].dtype == leaf.dtype
        np.testing.assert_array_equal(found[name], leaf)
    assert packed.layout is Packed.of(tree).layout


def test_a_function_for_the_host_gives_numpy_and_still_works_under_transformations():
    function = for_host(lambda tree: {"sum": tree["a"].sum() * tree["n"], "big": tree["a"] > 0})
    tree = {"a": np.eye(200), "n": 3}
    found = function(tree)
    assert all(type(leaf) is np.ndarray for leaf in found.values())
    assert found["sum"] == 600
    np.testing.assert_array_equal(found["big"], np.eye(200, dtype=bool), strict=True)
    assert jax.grad(lambda a: function({"a": a, "n": 3})["sum"])(2.0) == 3


def test_a_result_is_remembered_for_as_long_as_its_owner_lives():
    draw = remembered(lambda inputs, size: np.random.default_rng().random(size))
    inputs, other = plane(), plane()
    first = weakref.ref(draw(inputs, 2))
    assert draw(inputs, 2) is first()
    assert draw(other, 2) is not first()
    assert len(draw(inputs, 3)) == 3
    del inputs
    gc.collect()
    assert first() is None


@pytest.mark.extended
def test_a_study_compiles_its_search_before_any_run_is_told():
    jax.clear_caches()
    study = uq.Study(uq.goals.Moments(), plane(), budget=20)
    start_compiling(study)
    for thread in threading.enumerate():
        if thread.name.startswith("jaxuq-compile"):
            thread.join()
    with compilations() as counts:
        x = study.ask(8).x
        study.tell(x, wave(x))
        study.result()
    assert counts
    assert not {"jit(_search)", "jit(_in_chunks)"} & set(counts)


@pytest.mark.extended
@pytest.mark.parametrize("case", ["default", "switched off", "shared"])
def test_the_command_line_keeps_compiled_programs_only_in_a_private_folder(tmp_path, case):
    uq.save(uq.fit(*runs()), tmp_path / "model.zip")
    np.save(tmp_path / "pool.npy", runs()[0])
    folder = tmp_path / "jaxuq"
    if case == "shared":
        folder.mkdir()
        folder.chmod(0o777)
    settings = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    words = ["score", "model.zip", "pool.npy", *["--no-cache"] * (case == "switched off")]
    subprocess.run(
        [sys.executable, "-m", "jaxuq", *words],
        cwd=tmp_path,
        env=settings | {"XDG_CACHE_HOME": str(tmp_path)},
        check=True,
        capture_output=True,
    )
    assert any(folder.glob("*")) == (case == "default")
    assert case != "default" or folder.stat().st_mode & 0o077 == 0


@pytest.mark.extended
def test_an_ensemble_of_many_runs_has_few_distinct_members_and_holds_the_truth():
    inputs = uq.Inputs({"a": uq.uniform(0, 1), "b": uq.uniform(0, 1)})
    x = np.asarray(inputs.design(800))
    model = uq.fit(x, np.exp(3 * x[:, 0] - 2 * x[:, 1]), inputs=inputs, method="ensemble")
    assert model.run_count == 800
    assert np.count_nonzero(model.mixture.weights) <= 4
    mean = uq.moment_intervals(model, inputs).mean
    assert mean.low <= np.expm1(3) / 3 * np.expm1(-2) / -2 <= mean.high


@pytest.mark.extended
def test_a_study_releases_programs_only_when_memory_maps_run_short(tmp_path, monkeypatch):
    traced = []
    function = jax.jit(lambda x: traced.append(x))
    monkeypatch.setattr(memory_maps, "_IN_USE", tmp_path / "maps")
    monkeypatch.setattr(memory_maps, "_LIMIT", tmp_path / "limit")
    (tmp_path / "limit").write_text("100\n")
    function(1.0)
    for in_use, traces in ((50, 1), (90, 2)):
        (tmp_path / "maps").write_text("map\n" * in_use)
        uq.Study(uq.goals.Moments(), plane())
        function(1.0)
        assert len(traced) == traces
