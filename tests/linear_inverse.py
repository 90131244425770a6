"""A linear simulator under normal priors, whose posterior and evidence are known exactly."""

import functools

import numpy as np
from scipy import stats

import jaxuq as uq

SLOPES = np.array([[1.0, 0.5, -0.3], [0.2, -1.0, 0.8]])
OFFSET = np.array([3.0, 5.0, 4.0])
PRIOR_MEAN = np.array([0.5, -0.2])
PRIOR_COVARIANCE = np.diag([1.0, 0.49])
OBSERVED = np.array([3.9, 5.1, 4.0])


def priors(**options):
    return uq.Inputs({"a": uq.normal(0.5, 1.0), "b": uq.normal(-0.2, 0.7)}, **options)


def line(x):
    return OFFSET + np.asarray(x)[..., :2] @ SLOPES


def exact(table, noise, discrepancy=None, prior=PRIOR_COVARIANCE, slopes=SLOPES, offset=OFFSET):
    """The mean, covariance and log evidence, from the joint normal of every single measurement."""
    table = np.atleast_2d(table)
    repeats = len(table)
    errors = np.kron(np.eye(repeats), noise)
    if discrepancy is not None:
        errors = errors + np.kron(np.ones((repeats, repeats)), discrepancy)
    is_given = np.isfinite(table).ravel()
    design = np.tile(slopes, repeats)[:, is_given]
    residuals = (table - offset).ravel()[is_given] - PRIOR_MEAN @ design
    total = design.T @ prior @ design + errors[np.ix_(is_given, is_given)]
    gain = prior @ design @ np.linalg.inv(total)
    evidence = stats.multivariate_normal.logpdf(residuals, cov=total)
    return PRIOR_MEAN + gain @ residuals, prior - gain @ design.T @ prior, evidence


def require_posterior(result, mean, covariance, log_evidence, tolerance=0.02):
    std = np.sqrt(np.diag(covariance))
    assert np.abs((result.mean.value[: len(std)] - mean) / std).max() < tolerance
    np.testing.assert_allclose(result.std.value[: len(std)], std, rtol=tolerance)
    assert abs(result.log_evidence.value - log_evidence) < tolerance


def run(goal, simulator=line, inputs=None, budget=40, **options):
    inputs = priors() if inputs is None else inputs
    return uq.run(goal, simulator, inputs, budget=budget, progress=False, **options)


def from_runs(goal, simulator=line, inputs=None, count=12):
    """The result of a plain design. The study is not over, so it compiles no chains."""
    inputs = priors() if inputs is None else inputs
    x = np.asarray(inputs.design(count, seed=0))
    return uq.Study(goal, inputs, data=(x, simulator(x))).result()


@functools.cache
def converged():
    return run(uq.goals.Calibration(dict(zip("uvw", OBSERVED, strict=True)), 0.2))
