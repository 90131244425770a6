"""Data stays on its devices: under a transfer guard, on a mesh of CPUs, and exported for CUDA."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import plane, require_no_host_code

import jaxuq as uq


@pytest.mark.extended
@pytest.mark.parametrize("placement", ["nowhere", "one_device", "mesh", "explicit_mesh"])
def test_on_four_devices(placement):
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    command = [sys.executable, "-W", "error", Path(__file__).with_name("on_devices.py"), placement]
    done = subprocess.run(command, env=os.environ | flags, capture_output=True, text=True)
    assert done.stdout.strip() == "all agree", done.stderr


@pytest.mark.extended
def test_the_core_and_its_gradients_export_for_cuda():
    level = np.arange(30) // 20
    given = uq.Hyperparameters([[0.7, 1.1], [2.0, 2.0]], [1.5, 0.3], rho=[0.8], noise_std=0.05)

    def objective(h, x, y, pool):
        model = uq.fit(x, y, fidelity=level, hyperparameters=h)
        chosen = pool[uq.select(model, pool, uq.criteria.U(), 3)]
        ranged = plane().replace({"b": uq.interval(0, 1)})
        tail = uq.reliability.normal_tail(model.predict_mean(chosen), model.covariance(chosen))
        return (
            uq.log_likelihood(h, x, y, fidelity=level)
            + uq.moments(model, plane()).variance
            + uq.moment_bounds(model, ranged, alphas=[0]).mean_upper.value[0]
            + tail.probability.value
        )

    shapes = [jax.ShapeDtypeStruct(shape, float) for shape in [(30, 2), (30,), (50_000, 2)]]
    exported = jax.export.export(jax.jit(jax.value_and_grad(objective)), platforms=["cuda"])
    require_no_host_code(exported(given, *shapes))
