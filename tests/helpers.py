"""Data and oracles that several test files use. Few shapes, since each one compiles."""

import contextlib
import re
from collections import Counter

import jax
import numpy as np
import pytest

import jaxuq as uq

KERNELS = ["squared_exponential", "matern32", "matern52"]


def plane():
    return uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})


def wave(x):
    a, b = np.asarray(x).T
    return np.sin(2 * a) + a * b + 0.3 * b**2


def wave_moments():
    x, weights = plane_grid()
    mean = weights @ wave(x)
    return mean, weights @ (wave(x) - mean) ** 2


def plane_grid(order=40):
    """Tensor Gauss nodes and weights over `plane()`."""
    a, wa = np.polynomial.hermite_e.hermegauss(order)
    b, wb = np.polynomial.legendre.leggauss(order)
    x = np.stack(np.meshgrid(1 + 0.5 * a, 0.5 + 1.5 * b, indexing="ij"), axis=-1)
    return x.reshape(-1, 2), np.outer(wa / wa.sum(), wb / 2).ravel()


def runs(n=20, seed=0):
    x = np.asarray(plane().design(n, seed=seed))
    return x, wave(x)


def dense_moments(model, x, weights):
    """E[ȳ], V(ȳ), Var μ and E σ² by summing the model's own predictions."""
    p = jax.device_get(model.predict(x))
    mean = weights @ p.mean
    of_mean = weights @ np.asarray(model.covariance(x)) @ weights
    return mean, of_mean, weights @ (p.mean - mean) ** 2, weights @ p.variance


def parts(m):
    return jax.device_get((m.mean, m.mean_variance, m.predictor_variance, m.residual_variance))


def finite_differences(function, point, step=1e-4):
    """The Jacobian, by a fourth-order stencil."""
    point = np.asarray(point, dtype=float)

    def slope(e):
        f = [np.asarray(function(point + k * step * e)) for k in (-2, -1, 1, 2)]
        return (f[0] - 8 * f[1] + 8 * f[2] - f[3]) / (12 * step)

    return np.stack([slope(e) for e in np.eye(len(point))], axis=-1)


@contextlib.contextmanager
def compilations():
    """Counts, by function, the compilations requested inside the block."""
    counts = Counter()

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            counts[details["fun_name"]] += 1

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield counts
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def opensees_or_skip():
    try:
        return uq.problems.opensees._opensees()
    except ImportError as error:
        pytest.skip(str(error))


def require_no_host_code(exported):
    text = exported.mlir_module()
    assert "stablehlo.while" in text
    calls = set(re.findall(r"custom_call @([\w.]+)", text))
    assert not [call for call in calls if re.search("callback|lapack|python", call)]
    assert not re.search(r"stablehlo\.(send|recv|outfeed|infeed)", text)


def ripples(x):
    """A field of 6 × 5 cells over `plane()`, whose first row never varies."""
    a, b = np.asarray(x).T[..., None, None]
    s, t = np.linspace(0, 1, 6)[:, None], np.linspace(0, 1, 5)
    return 2 + s * (np.sin(a * (1 + s)) + b * t + a * b * s * t)
