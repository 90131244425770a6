"""Gives a model of noisy runs the simulator's own scatter: y = μ(x) + s(x) ε.

ε is an input that is zero in every run. The terms of s(x) ε join the trend, with coefficients that
come from the runs' residuals, so every answer integrates over ε as over any other input.
"""

import warnings
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.stats import chi2, shapiro

from jaxuq.checks import JaxuqWarning
from jaxuq.fitting.trends.polynomials import evaluate
from jaxuq.gp.output import Output
from jaxuq.gp.posterior import Posterior
from jaxuq.gp.trends import Trend
from jaxuq.inputs.joint import Inputs
from jaxuq.model.left_out import Residuals, precision_of
from jaxuq.model.model import Model

# The kernel must not vary along ε.
_ENDLESS = 1e9
# The most inputs that s(x) may depend on. Each takes about this many runs to show.
_MOST_SLOPES = 3
_RUNS_PER_SLOPE = 10
# How often a constant scatter is given a slope.
_FALSE_SLOPE = 0.1
# How often normal residuals are said not to be.
_FALSE_ALARM = 1e-3
# Keeps a variance positive where s(x) crosses zero, in units of the runs' variance.
_LEAST_VARIANCE = 1e-12


def with_scatter(model: Model, column: int) -> Model:
    """`column` is that of ε."""
    mixture = jax.device_get(model.mixture)
    members = [_with_scatter(mixture.take(row), column) for row in range(mixture.weights.size)]
    outputs = jax.tree.map(lambda *leaves: np.stack(leaves), *members)
    return replace(model, mixture=replace(mixture, outputs=outputs))


def warn_if_not_normal(model: Model, inputs: Inputs | None) -> None:
    if inputs is None or (column := inputs.scatter) is None:
        return
    host = model.on_host()
    for output in range(model.output_count):
        posterior = host.leader(output).posterior
        errors, variances = _residuals(posterior)
        t = posterior.runs.t[posterior.runs.real]
        t[:, column] = 1
        trend = posterior.trend
        terms = evaluate(trend.recurrence, trend.powers, t).T * trend.active
        std = terms @ (posterior.weights[posterior.size :] * (trend.powers[:, column] > 0))
        scores = errors / np.sqrt(variances + std**2 + _LEAST_VARIANCE)
        if len(t) > _RUNS_PER_SLOPE and np.ptp(scores) and shapiro(scores).pvalue < _FALSE_ALARM:
            message = (
                "The simulator's scatter is not normal, as the model takes it to be. The variance "
                "still holds, but quantiles and failure probabilities may not."
            )
            warnings.warn(message, JaxuqWarning, stacklevel=3)


def _residuals(posterior: Posterior) -> Residuals:
    """Each run's error when it is left out, and the variance of its prediction, noise apart."""
    precision, weights = precision_of(posterior)
    pivots = np.maximum(precision.diagonal(), np.finfo(float).eps)
    noise = posterior.noise[posterior.runs.real]
    return Residuals(
        weights / pivots, posterior.widened_variance * np.maximum(1 / pivots - noise, 0)
    )


def _with_scatter(output: Output, column: int) -> Output:
    posterior: Any = output.posterior
    t = posterior.runs.t[posterior.runs.real]
    dim = t.shape[1]
    given = posterior.trend.recurrence
    recurrence = np.array(given) if len(given) else np.zeros((1, 3, dim))
    recurrence[0, 0] += ~recurrence[0].any(axis=0)  # A constant trend has no polynomials yet.
    recurrence[0, :, column] = 1, 0, 0
    units = np.eye(dim, dtype=int)
    linear = evaluate(recurrence, units, t).T
    residuals = _residuals(posterior)
    chosen = _choose_slopes(linear, residuals)
    basis = np.column_stack([np.ones(len(t)), linear[:, chosen]])
    coefficients, _ = _fit_std(basis, residuals)
    std = basis @ coefficients
    variances = residuals.variances + std**2 + _LEAST_VARIANCE
    # Where the model is unsure, a residual cannot tell the scatter from the model's error.
    information = 2 * (basis.T * (std / variances) ** 2) @ basis + basis.T @ basis / len(t)
    root = np.linalg.inv(np.linalg.cholesky(information)) / np.sqrt(posterior.widened_variance)
    spare = _MOST_SLOPES - len(chosen)
    powers = np.pad(np.vstack([0 * units[0], units[chosen]]) + units[column], ((0, spare), (0, 0)))
    trend = Trend(
        np.vstack([posterior.trend.powers, powers]),
        recurrence,
        np.append(posterior.trend.active, powers.any(axis=1)),
    )
    length = np.where(np.arange(dim) == column, _ENDLESS, posterior.metric.length)
    posterior = replace(
        posterior,
        trend=trend,
        metric=replace(posterior.metric, length=length),
        weights=np.append(posterior.weights, np.pad(coefficients, (0, spare))),
        trend_factor=block_diag(posterior.trend_factor, np.pad(root, (0, spare))),
    )
    return replace(output, posterior=posterior)


def _choose_slopes(linear: Float[np.ndarray, "n d"], residuals: Residuals) -> list[int]:
    """Forward selection, by the likelihood ratio."""
    others = np.flatnonzero(np.ptp(linear, axis=0)).tolist()
    least_gain = chi2.isf(_FALSE_SLOPE / max(len(others), 1), 1) / 2

    def cost(columns: list[int]) -> float:
        return _fit_std(np.column_stack([np.ones(len(linear)), linear[:, columns]]), residuals)[1]

    chosen: list[int] = []
    while others and len(chosen) < min(_MOST_SLOPES, len(linear) // _RUNS_PER_SLOPE - 1):
        costs = [cost([*chosen, other]) for other in others]
        if cost(chosen) - min(costs) < least_gain:
            break
        chosen.append(others.pop(int(np.argmin(costs))))
    return chosen


def _fit_std(
    basis: Float[np.ndarray, "n p"], residuals: Residuals
) -> tuple[Float[np.ndarray, " p"], float]:
    """The likeliest coefficients of s(x), and minus their log likelihood."""
    squares = residuals.errors**2
    unit = np.sqrt(squares.mean() + _LEAST_VARIANCE)

    def cost(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        std = unit * basis @ coefficients
        variances = residuals.variances + std**2 + _LEAST_VARIANCE
        slopes = unit * std * (1 - squares / variances) / variances
        return np.sum(np.log(variances) + squares / variances) / 2, slopes @ basis

    found = minimize(cost, np.eye(basis.shape[1])[0], jac=True, method="L-BFGS-B")
    return unit * found.x, float(found.fun)
