"""Shapley effects, which share the variance or the failure probability among correlated inputs.

Each point comes with a random order of the inputs. From the last to the first, they are drawn anew
given those before them. What each adds to half the squared change of the output is its share.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtr, ndtri, softmax

from jaxuq.checks import as_count, as_generator, require_choice
from jaxuq.display import Displayed, Sheet, draw
from jaxuq.distributions.columns import from_scores
from jaxuq.estimate import Estimate
from jaxuq.inputs.joint import Inputs
from jaxuq.interval_rules import rules
from jaxuq.model.model import Model
from jaxuq.numerics.plans import REPLICATES, replicate_error, replicated_sobol, resample
from jaxuq.quantities.moment_functions import read_for_report
from jaxuq.quantities.sobol_intervals import model_errors, within_unit
from jaxuq.reliability.failure_region import FailureRegion, system_margin
from jaxuq.tracing import host_only

Scores = Float[np.ndarray, "m d"]
Shares = Float[np.ndarray, "replicates d k"]
# The time grows as the square of the inputs.
MOST_INPUTS = 50
# Each is predicted once for each input. So many leave an error of about 0.005.
_POINTS = 2**16
# The points that share one order, and so one Cholesky factor.
_POINTS_PER_ORDER = 8
# The orders over which a linear model's effects are averaged, if there are more: 7!, all of seven.
_MOST_ORDERS = 5040
# The importance sample from which the failed points are drawn.
_FAILURE_POINTS = 2**15


@dataclass(frozen=True, repr=False)
class ShapleyEffects(Displayed):
    """Each input's share `of` the variance or failure: `(d,)`, or `(d, k)` for several outputs."""

    names: tuple[str, ...]
    effects: Estimate
    of: str = "variance"

    def plot(self, *, output: int = 0, ax: Any = None) -> Any:
        """Draw the effects as bars. Returns the matplotlib axes."""
        return draw("shapley", self, ax, output=output)

    def _sheet(self) -> Sheet:
        return Sheet(
            "", ["input", "effect"], [[n, self.effects[i]] for i, n in enumerate(self.names)]
        )


@host_only(instead="uq.sobol")
def shapley(
    model: Model, inputs: Inputs, *, of: str = "variance", system: str = "series", seed: int = 0
) -> ShapleyEffects:
    """Each input's share of the variance, or of the failure, whether or not they are correlated.

    An effect is what knowing an input adds to the variance explained, averaged over every order in
    which the inputs could become known. The effects sum to one. It takes at most 50 inputs.

    Args:
        model, inputs: as in `uq.moment_intervals`.
        of: "variance" for the output's, or "failure" for that of the event output ≤ 0.
        system: for "failure" with several outputs, as in `goals.FailureProbability`.
        seed: of the sample.

    Returns:
        The inputs' `names`, and their `effects`: an `Estimate` that holds the model's error and the
        sample's.

    Example:
        >>> laws = {"a": uq.normal(0.0, 1.0), "b": uq.normal(0.0, 1.0)}
        >>> inputs = uq.Inputs(laws, correlation={("a", "b"): 0.6})
        >>> x = inputs.design(20)
        >>> model = uq.fit(x, x[:, 0], inputs=inputs)
        >>> print(uq.shapley(model, inputs).effects.value.round(2))  # b gets 0.6² / 2
        [0.82 0.18]
    """
    require_choice(of, ("variance", "failure"), "of")
    require_choice(system, ("series", "parallel"), "system")
    as_count(len(inputs), "The number of inputs for Shapley effects", most=MOST_INPUTS)
    measure, sample = read_for_report(model, inputs)
    ordered = inputs.reordered(measure.order)
    rng = as_generator(seed)
    errors: Any
    if of == "variance":
        shares = _of_variance(model, ordered, rng)
        errors = model_errors(model, sample, shares.mean(axis=0))
    else:
        shares, errors = _of_failure(model, ordered, system, rng)
    found = within_unit(shares.mean(axis=0), np.hypot(replicate_error(shares), errors))
    rows = np.argsort(measure.order)
    return ShapleyEffects(inputs.names, found[rows] if shares.shape[2] > 1 else found[rows, 0], of)


def _of_variance(model: Model, inputs: Inputs, rng: np.random.Generator) -> Shares:
    """Estimate the shares of the variance, in replicates.

    The best linear model in the normal scores, whose effects are known, is a control variate.
    """
    host = model.on_host()
    dim = len(inputs)
    correlation = _correlation(inputs)
    u, fresh = np.hsplit(ndtri(replicated_sobol(_POINTS, 2 * dim, rng)), 2)
    scores = u @ np.linalg.cholesky(correlation).T
    y = host.medians(from_scores(inputs.distributions, scores))
    if not np.all(np.ptp(y, axis=0) > 1e-12 * np.abs(y).max(axis=0)):
        raise ValueError("The model's output does not vary, so it has no Shapley effects.")
    slopes = np.linalg.lstsq(scores, y - y.mean(axis=0))[0]

    def loss(moved: Scores) -> Float[np.ndarray, "m k"]:
        change = host.medians(from_scores(inputs.distributions, moved)) - y
        return (change**2 - ((moved - scores) @ slopes) ** 2) / 2

    parts = _shared(loss, scores, fresh, correlation, rng) + _of_linear(inputs, slopes, rng)
    return parts / parts.sum(axis=1, keepdims=True)


def _of_failure(
    model: Model, inputs: Inputs, system: str, rng: np.random.Generator
) -> tuple[Shares, float]:
    """Estimate the shares of the failure, in replicates, and the model's error in them.

    The loss is that a failed point becomes safe.
    """
    region = FailureRegion(model, inputs, system, rng)
    sample = region.sample(_FAILURE_POINTS)
    if sample.fails.all() or not sample.fails.any():
        which = "always" if sample.fails.any() else "never"
        raise ValueError(f"The model {which} fails, so no input drives its failure.")
    # Each replicate keeps to its own points, so that their scatter shows the sample's error too.
    logs = np.where(sample.fails, sample.log_weights, -1e300).reshape(REPLICATES, -1)
    rows = [
        len(part) * index + rng.permutation(resample(softmax(part), len(part), rng))
        for index, part in enumerate(logs)
    ]
    correlation = _correlation(inputs)
    scores = sample.u[np.concatenate(rows)] @ np.linalg.cholesky(correlation).T
    fresh = ndtri(replicated_sobol(len(scores), len(inputs), rng))

    def loss(moved: Scores) -> Float[np.ndarray, "m 1"]:
        values = region.model.medians(from_scores(inputs.distributions, moved))
        return 1.0 * (system_margin(values, system) > 0)[:, None]

    parts = _shared(loss, scores, fresh, correlation, rng)
    weights = np.exp(sample.log_weights)
    rarer = min(weights @ sample.fails, weights @ ~sample.fails)
    misclassified = weights @ ndtr(-np.abs(sample.margin_in_stds)) / rarer
    shares = parts / np.maximum(parts.sum(axis=1, keepdims=True), 1e-300)
    # A wrong sign spoils a pair of points at either end.
    return shares, rules().unexplained_share * 2 * misclassified


def _shared(
    loss: Callable[[Scores], Float[np.ndarray, "m k"]],
    scores: Scores,
    fresh: Scores,
    correlation: Float[np.ndarray, "d d"],
    rng: np.random.Generator,
) -> Shares:
    """The mean of what drawing each input anew adds to the `loss`, which is zero at `scores`."""
    count, dim = scores.shape
    orders = rng.random((count // _POINTS_PER_ORDER // 2, dim)).argsort(axis=1)
    # An order and its reverse err in opposite directions.
    orders = np.stack([orders, orders[:, ::-1]], axis=1).reshape(-1, dim)
    roots = _roots(correlation, orders)
    places = orders.repeat(_POINTS_PER_ORDER, axis=0)
    in_order = np.take_along_axis(scores, places, axis=1).reshape(len(orders), -1, dim)
    independent = np.linalg.solve(roots, in_order.swapaxes(1, 2)).swapaxes(1, 2)
    steps = np.take_along_axis(fresh, places, axis=1).reshape(in_order.shape) - independent
    replicate = np.arange(count) * REPLICATES // count
    moved = np.empty_like(scores)
    before: Any = 0.0
    added = []
    for place in reversed(range(dim)):
        in_order = in_order + steps[..., place, None] * roots[:, None, :, place]
        np.put_along_axis(moved, places, in_order.reshape(count, dim), axis=1)
        after = loss(moved)
        cells = replicate * dim + places[:, place]
        added.append([np.bincount(cells, k, REPLICATES * dim) for k in (after - before).T])
        before = after
    return np.sum(added, axis=0).T.reshape(REPLICATES, dim, -1) * REPLICATES / count


def _of_linear(
    inputs: Inputs, slopes: Float[np.ndarray, "d k"], rng: np.random.Generator
) -> Float[np.ndarray, "d k"]:
    """The effects, as variances, of slopes · scores. Independent groups just add."""
    effects = slopes**2
    for group in map(np.array, inputs.linked):
        if math.factorial(len(group)) <= _MOST_ORDERS:
            orders = np.array(list(permutations(group)))
        else:
            half = rng.permuted(np.tile(group, (_MOST_ORDERS, 1)), axis=1)
            orders = np.vstack([half, half[:, ::-1]])
        added = (_roots(_correlation(inputs), orders).swapaxes(1, 2) @ slopes[orders]) ** 2
        effects[group] = 0
        np.add.at(effects, orders, added / len(orders))
    return effects


def _correlation(inputs: Inputs) -> Float[np.ndarray, "d d"]:
    return np.asarray(inputs.copula_correlation) if inputs.linked else np.eye(len(inputs))


def _roots(
    correlation: Float[np.ndarray, "d d"], orders: Int[np.ndarray, "m b"]
) -> Float[np.ndarray, "m b b"]:
    return np.linalg.cholesky(correlation[orders[:, :, None], orders[:, None]])
