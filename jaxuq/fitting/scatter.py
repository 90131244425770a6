"""Gives a model of noisy runs the simulator's own scatter: y = μ(x) + s(x) ε.

ε is an input that is zero in every run. The terms of s(x) ε join the trend, with coefficients that
come from the runs' residuals, so every answer integrates over ε as over any other input.
s is constant or linear, unless the residuals speak for curves.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.stats import chi2, shapiro

from jaxuq.checks import warn
from jaxuq.distributions.columns import quantile_table
from jaxuq.fitting.scatter_curves import CurveFit, choose_curves
from jaxuq.fitting.scatter_terms import MOST_TERMS, Terms, terms_of
from jaxuq.fitting.trends.polynomials import evaluate, orthonormal_recurrence
from jaxuq.gp.output import Output
from jaxuq.gp.padding import made_alike
from jaxuq.gp.posterior import Posterior
from jaxuq.gp.trends import Trend
from jaxuq.inputs.joint import Inputs
from jaxuq.model.left_out import Residuals, precision_of, scatter_at_runs
from jaxuq.model.model import Model

# The kernel must not vary along ε.
_ENDLESS = 1e9
# The most inputs that s(x) may depend on. Each takes about this many runs to show.
_MOST_SLOPES = 3
_RUNS_PER_SLOPE = 10
# How often a constant scatter is given a slope.
_FALSE_SLOPE = 0.1
# The log odds by which curves must beat a line, since a wrong curve costs more than a right one.
_CURVE_MARGIN = 1.0
# The usual size of a slope per std of its input, as a share of s. It sets a slope's cost in odds.
_USUAL_SLOPE = 0.3
# How often normal residuals are said not to be.
_FALSE_ALARM = 1e-3
# Keeps a variance positive where s(x) crosses zero, in units of the runs' variance.
_LEAST_VARIANCE = 1e-12


def with_scatter(model: Model, inputs: Inputs) -> Model:
    mixture = jax.device_get(model.mixture)
    rows = range(mixture.weights.size)
    members = made_alike([_with_scatter(mixture.take(row), inputs) for row in rows])
    outputs = jax.tree.map(lambda *leaves: np.stack(leaves), *members)
    return replace(model, mixture=replace(mixture, outputs=outputs))


def warn_if_not_normal(model: Model, inputs: Inputs | None) -> None:
    if inputs is None or inputs.scatter is None:
        return
    host = model.on_host()
    for output in range(model.output_count):
        posterior = host.best_member(output).posterior
        errors, variances = _residuals(posterior)
        std = scatter_at_runs(posterior)
        scores = errors / np.sqrt(variances + std**2 + _LEAST_VARIANCE)
        if len(std) > _RUNS_PER_SLOPE and np.ptp(scores) and shapiro(scores).pvalue < _FALSE_ALARM:
            message = (
                "The simulator's scatter is not normal, as the model takes it to be, or its size "
                "changes too sharply for the model. The variance still holds, but quantiles and "
                "failure probabilities may not."
            )
            warn(message)


def _residuals(posterior: Posterior) -> Residuals:
    """Each run's error when it is left out, and the variance of its prediction, noise apart."""
    precision, weights = precision_of(posterior)
    pivots = np.maximum(precision.diagonal(), np.finfo(float).eps)
    noise = posterior.noise[posterior.runs.real]
    return Residuals(
        weights / pivots, posterior.widened_variance * np.maximum(1 / pivots - noise, 0)
    )


def _with_scatter(output: Output, inputs: Inputs) -> Output:
    posterior: Any = output.posterior
    t = posterior.runs.t[posterior.runs.real]
    column = inputs.scatter
    assert column is not None
    residuals = _residuals(posterior)
    given = posterior.trend.recurrence
    recurrence = np.array(given) if len(given) else np.zeros((1, 3, t.shape[1]))
    recurrence[0, 0] += ~recurrence[0].any(axis=0)  # A constant trend has no polynomials yet.
    recurrence[0, :, column] = 1, 0, 0
    most = min(_MOST_SLOPES, len(t) // _RUNS_PER_SLOPE - 1)
    terms = _line(recurrence, t, residuals, most)
    room = 1 + _MOST_SLOPES
    if curves := _likelier_curves(terms, t, inputs, residuals, most):
        orthonormal = orthonormal_recurrence(t, inputs, output.x)
        table = np.asarray(output.x.standardise(quantile_table(inputs.distributions)))
        terms = terms_of(curves, recurrence, orthonormal, table)
        room = MOST_TERMS // 2 if len(terms.powers) <= MOST_TERMS // 2 else MOST_TERMS
    return replace(output, posterior=_joined(posterior, terms, column, room))


def _likelier_curves(
    line: Terms, t: Float[np.ndarray, "n d"], inputs: Inputs, residuals: Residuals, most: int
) -> CurveFit | None:
    """None unless they beat both the line and a constant."""
    if most < 1 or not residuals.errors.any():
        return None
    is_category = [bool(getattr(law, "labels", ())) for law in inputs.distributions]
    curves, log_odds = choose_curves(t, is_category, residuals, most)
    dispersion = max(curves.dispersion, 1.0)
    if curves.curves and dispersion > 1:  # Or each outlier would get a peak.
        curves, log_odds = choose_curves(t, is_category, residuals, most, dispersion)
    gain = _fit_std(np.ones((len(t), 1)), residuals)[1] - _cost(line.at(t), residuals)
    naming_cost = np.log(np.ptp(t, axis=0).astype(bool).sum().clip(1))
    slope_cost = naming_cost + np.log1p(2 * len(t) / dispersion * _USUAL_SLOPE**2) / 2
    of_line = gain / dispersion - (len(line.powers) - 1) * slope_cost
    return curves if log_odds > max(of_line, 0) + _CURVE_MARGIN else None


def _joined(posterior: Any, terms: Terms, column: int, room: int) -> Posterior:
    """With the terms of s(x) ε, padded to `room` so that few shapes need compiling."""
    is_scatter = np.arange(terms.powers.shape[1]) == column
    spare = (0, room - len(terms.powers))
    powers = np.vstack([posterior.trend.powers, np.pad(terms.powers + is_scatter, (spare, (0, 0)))])
    active = np.append(posterior.trend.active, np.arange(room) < len(terms.powers))
    root = terms.root / np.sqrt(posterior.widened_variance)
    weights = np.append(posterior.weights, np.pad(terms.coefficients, spare))
    factor = block_diag(posterior.trend_factor, np.pad(root, spare))
    order = np.argsort(~active, kind="stable")  # Padding is cut off from the end.
    features = np.append(np.arange(posterior.size), posterior.size + order)
    length = np.where(is_scatter, _ENDLESS, posterior.metric.length)
    return replace(
        posterior,
        trend=Trend(powers[order], terms.recurrence, active[order]),
        metric=replace(posterior.metric, length=length),
        weights=weights[features],
        trend_factor=factor[np.ix_(order, features)],
    )


def _line(
    recurrence: Float[np.ndarray, "degree 3 d"],
    t: Float[np.ndarray, "n d"],
    residuals: Residuals,
    most: int,
) -> Terms:
    """s with at most so many slopes."""
    units = np.eye(t.shape[1], dtype=int)
    linear = evaluate(recurrence, units, t).T
    chosen = _choose_slopes(linear, residuals, most)
    basis = np.column_stack([np.ones(len(t)), linear[:, chosen]])
    coefficients, _ = _fit_std(basis, residuals)
    std = basis @ coefficients
    variances = residuals.variances + std**2 + _LEAST_VARIANCE
    # Where the model is unsure, a residual cannot tell the scatter from the model's error.
    information = 2 * (basis.T * (std / variances) ** 2) @ basis + basis.T @ basis / len(t)
    root = np.linalg.inv(np.linalg.cholesky(information))
    return Terms(recurrence, np.vstack([0 * units[0], units[chosen]]), coefficients, root)


def _choose_slopes(linear: Float[np.ndarray, "n d"], residuals: Residuals, most: int) -> list[int]:
    """Forward selection, by the likelihood ratio."""
    others = np.flatnonzero(np.ptp(linear, axis=0)).tolist()
    least_gain = chi2.isf(_FALSE_SLOPE / max(len(others), 1), 1) / 2

    def cost(columns: list[int]) -> float:
        return _fit_std(np.column_stack([np.ones(len(linear)), linear[:, columns]]), residuals)[1]

    chosen: list[int] = []
    while others and len(chosen) < most:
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
        return _cost(std, residuals), slopes @ basis

    found = minimize(cost, np.eye(basis.shape[1])[0], jac=True, method="L-BFGS-B")
    return unit * found.x, float(found.fun)


def _cost(std: Float[np.ndarray, " n"], residuals: Residuals) -> float:
    """Minus the log likelihood of s at the runs."""
    variances = residuals.variances + std**2 + _LEAST_VARIANCE
    return float(np.sum(np.log(variances) + residuals.errors**2 / variances) / 2)
