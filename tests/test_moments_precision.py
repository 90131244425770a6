import high_precision
import jax
import mpmath as mp
import numpy as np
import pytest
from helpers import KERNELS, plane, runs

import jaxuq as uq
from jaxuq.gp import kernels
from jaxuq.gp.exact import NormalLaw, UniformLaw


def check(model, x, y, inputs, least_condition):
    mean, variance, of_mean, residual, condition = high_precision.moments(model, x, y, inputs)
    m = uq.moments(model, inputs)
    assert condition > least_condition
    np.testing.assert_allclose([m.mean, m.variance], [mean, variance], rtol=1e-6)
    np.testing.assert_allclose([m.mean_variance, m.residual_variance], [of_mean, residual], 0.01)


@pytest.mark.exhaustive
def test_a_fitted_oscillator():
    problem = uq.problems.nonlinear_oscillator()
    x = np.asarray(problem.inputs.design(80))
    y = problem.function(x)
    check(uq.fit(x, y), x, y, problem.inputs, 1e11)


@pytest.mark.parametrize(("length", "least_condition"), [(0.6, 1e6), (1.6, 1e12), (8.0, 1e12)])
def test_normal_and_uniform_inputs(length, least_condition):
    x, y = runs(40)
    check(uq.fit(x, y, length_scale=length), x, y, plane(), least_condition)


@pytest.mark.parametrize(("kernel", "length"), [("matern32", 300.0), ("matern52", 30.0)])
@pytest.mark.extended
def test_matern_kernels(kernel, length):
    inputs = uq.Inputs({"a": uq.uniform(0, 1)})
    x = np.asarray(inputs.design(20))
    y = np.exp(x[:, 0])
    check(uq.fit(x, y, kernel=kernel, length_scale=length), x, y, inputs, 1e12)


@pytest.mark.parametrize("name", KERNELS)
def test_exact_integrals_for_very_short_and_very_long_length_scales(name):
    kernel, z = kernels.KERNELS[name], np.array([-3.0, 0.0, 0.4, 2.5])
    laws = jax.jit(
        lambda s: [
            (law.mean(kernel, z), law.double_mean(kernel))
            for law in (NormalLaw(0 * s, s), UniformLaw(0 * s, s))
        ]
    )

    def integral(weight, centre, breaks):
        points = sorted({*breaks, *np.clip(centre + np.array([-30, -5, 0, 5, 30]), *breaks[::2])})
        with mp.workdps(20):
            return float(
                mp.quad(lambda x: weight(x) * high_precision.profile(name, x - centre), points)
            )

    for s in (1e-6, 0.9, 3.0, 1e3):
        (normal, normal_twice), (uniform, uniform_twice) = laws(s)
        wide = [-15 * s, 0, 15 * s]
        truth = [integral(lambda x, s=s: mp.npdf(x, 0, s), c, wide) for c in z]
        np.testing.assert_allclose(normal, truth, rtol=1e-12)
        truth = integral(lambda x, s=s: mp.npdf(x, 0, s * mp.sqrt(2)), 0, wide)
        np.testing.assert_allclose(normal_twice, truth, rtol=1e-12)
        truth = [integral(lambda x, s=s: 1 / mp.mpf(s), c, [0, s / 2, s]) for c in z]
        np.testing.assert_allclose(uniform, truth, rtol=1e-12)
        truth = integral(lambda x, s=s: 2 * (s - x) / s**2, 0, [0, s / 2, s])
        np.testing.assert_allclose(uniform_twice, truth, rtol=1e-12)
