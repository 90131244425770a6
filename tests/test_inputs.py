import subprocess
import sys

import jax
import numpy as np
import pytest
from helpers import plane
from scipy import stats

import jaxuq as uq
from jaxuq.numerics.cubature import normal_cubature


def lognormals(**options):
    spreads = {"a": 0.5, "b": 1.0, "c": 0.2}
    laws = {name: uq.lognormal(log_mean=0, log_std=s) for name, s in spreads.items()}
    return uq.Inputs(laws, **options)


def test_inputs_are_a_pytree_and_replace_copies():
    inputs = plane()
    changed = jax.jit(lambda i, m: i.replace({"a": uq.normal(m, 1.0)}))(inputs, 3.0)
    assert list(changed) == ["a", "b"]
    assert (changed["a"].mean, inputs["a"].mean) == (3, 1)
    with pytest.raises(ValueError, match="Did you mean 'a'"):
        inputs.replace({"aa": uq.normal(0, 1)})


@pytest.mark.parametrize("method", ["lhs", "sobol", "hammersley"])
def test_plans_are_stratified_and_seeded(method):
    x = np.asarray(plane().design(32, seed=3, method=method))
    cube = np.column_stack([stats.norm(1, 0.5).cdf(x[:, 0]), (x[:, 1] + 1) / 3])
    np.testing.assert_array_equal(np.sort(np.floor(32 * cube), axis=0).T, [np.arange(32)] * 2)
    np.testing.assert_array_equal(x, plane().design(32, seed=3, method=method))
    assert not np.array_equal(x, plane().design(32, seed=4, method=method))


def test_nataf_matches_the_exact_formulas():
    exact = np.log1p(0.6 * np.sqrt(np.expm1(0.25) * np.expm1(1.0))) / 0.5
    inputs = lognormals(correlation={("a", "b"): 0.6})
    np.testing.assert_allclose(inputs.copula_correlation[0, 1], exact, rtol=1e-9)
    uniforms = {"a": uq.uniform(0, 1), "b": uq.uniform(3, 9)}
    inputs = uq.Inputs(uniforms, correlation=[[1, -0.7], [-0.7, 1]])
    np.testing.assert_allclose(inputs.copula_correlation[0, 1], 2 * np.sin(-0.7 * np.pi / 6))


@pytest.mark.parametrize("seed", [0, jax.random.key(0)])
def test_samples_have_the_stated_correlation(seed):
    inputs = uq.Inputs({name: plane()[name] for name in "ab"}, correlation={("b", "a"): 0.8})
    assert np.corrcoef(np.asarray(inputs.sample(20_000, seed)).T)[0, 1] == pytest.approx(0.8, 0.01)


def test_joint_density_and_scores_with_a_copula():
    inputs = lognormals(copula_correlation={("a", "c"): -0.4})
    u = np.random.default_rng(0).normal(size=(9, 3))
    x = np.asarray(inputs.from_normal(u))
    covariance = np.outer(*[[0.5, 1.0, 0.2]] * 2) * np.asarray(inputs.copula_correlation)
    truth = stats.multivariate_normal(cov=covariance).logpdf(np.log(x)) - np.log(x).sum(axis=1)
    np.testing.assert_allclose(inputs.log_prob(x), truth)
    np.testing.assert_allclose(inputs.to_normal(x), u)


@pytest.mark.parametrize(
    ("correlation", "cause"),
    [
        ([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], r"\['a', 'b', 'c'\].*not positive def"),
        ([[1, 0.5, 0], [0.2, 1, 0], [0, 0, 1]], "'a' and 'b'.*symmetric"),
        ({("a", "c"): 1.5}, "'a' and 'c'"),
        ({("a", "b"): -0.9}, "'a' and 'b' cannot.*nearest possible is -0.563"),
        ({("a", "z"): 0.1}, "'z'"),
        ({("a", "b"): 0.1, ("b", "a"): 0.2}, "twice"),
        (np.eye(2), r"\(3, 3\)"),
    ],
)
def test_a_bad_correlation_names_the_inputs(correlation, cause):
    with pytest.raises(ValueError, match=cause):
        lognormals(correlation=correlation)


@pytest.mark.parametrize("dim", [1, 2, 3, 4, 5, 6, 7, 10, 11, 30])
def test_cubatures_are_positive_and_match_normal_moments(dim):
    nodes, weights = normal_cubature(dim)
    along = nodes @ np.ones(dim) / np.sqrt(dim)
    assert weights.min() > 0
    moments = [weights @ along**power for power in range(8 if dim <= 6 else 6 if dim <= 10 else 4)]
    np.testing.assert_allclose(
        moments, [1, 0, 1, 0, 3, 0, 15, 0][: len(moments)], rtol=1e-6, atol=1e-7
    )


def test_too_many_inputs_are_refused():
    with pytest.raises(ValueError, match="limit of 200"):
        uq.Inputs(dict.fromkeys(map(str, range(201)), uq.normal(0, 1)))


def test_importing_changes_nothing_and_float32_names_the_remedy():
    program = """
import jax
before = dict(jax.config.values)
import jaxuq as uq
assert before.items() <= dict(jax.config.values).items()
for call in (lambda: uq.normal(0, 1), lambda: uq.Inputs({}), lambda: uq.fit([0, 1], [0, 1])):
    try:
        call()
    except RuntimeError as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.count("uq.enable_x64()") == 3, done.stderr
