"""What makes the first answer come sooner, and that none of it changes an answer."""

import os
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import compilations, plane, runs, wave

import jaxuq as uq
from jaxuq.numerics import compiling
from jaxuq.numerics.packing import pack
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
    layout, flat, large = pack(tree)
    found = layout.unpack(flat, large)
    for name, leaf in tree.items():
        assert found[name].dtype == leaf.dtype
        np.testing.assert_array_equal(found[name], leaf)
    assert layout is pack(tree).layout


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
    assert not {"jit(_search)", "jit(_in_chunks)", "jit(expected_errors)"} & set(counts)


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
