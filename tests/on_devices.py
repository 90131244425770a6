"""The program that `test_devices.py` runs with four devices, which JAX must know at its start."""

import contextlib
import sys

import jax
import numpy as np
from helpers import plane, runs
from jax._src.array import ArrayImpl
from jax.sharding import AxisType, NamedSharding

import jaxuq as uq

POOL_SIZE = 40_000


def on_mesh(kind):
    return NamedSharding(jax.make_mesh((4,), ("rows",), (kind,)), jax.P("rows"))


PLACEMENTS = {
    "nowhere": lambda: None,
    "one_device": lambda: jax.devices()[2],
    "mesh": lambda: on_mesh(AxisType.Auto),
    "explicit_mesh": lambda: on_mesh(AxisType.Explicit),
}


@contextlib.contextmanager
def reads_of(pool):
    """A CPU's arrays lie in the host's memory, so JAX's guard cannot see one being read."""
    reads = []
    asarray, device_get, value = np.asarray, jax.device_get, ArrayImpl._value

    def note(tree):
        arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, ArrayImpl)]
        reads.extend(array.shape for array in arrays if array.shape == pool.shape)

    np.asarray = lambda a, *rest, **options: note(a) or asarray(a, *rest, **options)
    jax.device_get = lambda tree: note(tree) or device_get(tree)
    ArrayImpl._value = property(lambda array: note(array) or value.fget(array))
    try:
        yield reads
    finally:
        np.asarray, jax.device_get, ArrayImpl._value = asarray, device_get, value


def answers(x, y, pool, inputs):
    model = uq.fit(x, y, noise=0.01)
    given = uq.fit(x, y, hyperparameters=model.hyperparameters)
    calibrated = uq.fit(x, y, noise=0.01, method="auto")
    return {
        "likelihood": uq.log_likelihood(model.hyperparameters, x, y),
        "std": calibrated.predict(pool).std,
        "mean": given.predict_mean(pool),
        "matrix": uq.kernels.Matern52().matrix(pool, x, 0.7),
        "variance": uq.moments(model, inputs).variance,
        "calibrated variance": uq.moments(calibrated, inputs).variance,
        "scores": uq.score(model, pool, uq.criteria.EFF(1.0)),
        "batch": uq.select(model, pool, uq.criteria.U(1.0), 2, batch=True),
        "chosen": uq.select(model, pool, uq.criteria.U(1.0), 3),
    }


def main(placement):
    inputs = plane()
    data = (*runs(), np.asarray(inputs.sample(POOL_SIZE)))
    expected = jax.device_get(answers(*data, inputs))
    x, y, pool = jax.device_put(data, placement)
    with jax.transfer_guard("disallow"):
        guarded = answers(x, y, pool, inputs)
    with reads_of(pool) as reads:
        unguarded = answers(x, y, pool, inputs)
        assert not reads
        np.asarray(pool)
        assert reads, "The spy sees a read."
    for found in (guarded, unguarded):
        for name in ("std", "mean", "matrix"):
            assert found[name].sharding.is_equivalent_to(pool.sharding, found[name].ndim), name
        for name, values in expected.items():
            np.testing.assert_allclose(found[name], values, rtol=1e-5, atol=1e-9, err_msg=name)
    print("all agree")


if __name__ == "__main__":
    uq.enable_x64()
    main(PLACEMENTS[sys.argv[1]]())
