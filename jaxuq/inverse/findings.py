"""What a posterior shows beside its moments: modes, and where the data say nothing or too much."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri, ndtr, ndtri

from jaxuq.estimate import Estimate
from jaxuq.inverse.clusters import Clusters, Points
from jaxuq.inverse.density import PosteriorDensity, Priors
from jaxuq.inverse.likelihood import OfMeasurements
from jaxuq.inverse.observations import Observations, label_of
from jaxuq.inverse.weighted import HALVINGS, PosteriorSample
from jaxuq.model.host import CHUNK
from jaxuq.model.model import Model
from jaxuq.numerics.plans import sobol_points

# How often chance alone may raise each of the doubts below.
_FALSE_ALARM = 1e-4
# An input is not informed if no probability of being below a value changes by more than this. It
# is what a shift of an eighth of the prior's std does, or a narrowing by a fifth.
_LEAST_CHANGE = 0.05
# A cluster of less probability may be a few stray draws, and is not called a mode.
_LEAST_MODE = 0.005
# The simulator's reach is judged over the prior made so many times as wide, to take in its corners.
_REACH = 1.5
# The observations that a message names.
_MOST_NAMED = 5
# Of a credible interval: the same as of every other.
CREDIBLE_LEVELS = (0.5, 0.025, 0.975)


@dataclass(frozen=True, eq=False)
class Mode:
    """A part of the posterior that is set apart from the rest: its probability, and its mean."""

    weight: float
    mean: Float[np.ndarray, " d"]


def modes_of(sample: PosteriorSample, draws: Points, inputs: int) -> tuple[Mode, ...]:
    """The likeliest first. `draws` are the sample's, and the first unknowns are the `inputs`."""
    clusters = Clusters.of_draws(draws, HALVINGS)
    numbers = clusters.mode_of_components(draws)[clusters.memberships(sample.scores).argmax(axis=0)]
    masses = (numbers == np.unique(numbers)[:, None]) * sample.weights
    modes = [
        Mode(float(row.sum()), row @ sample.values[:, :inputs] / row.sum())
        for row in masses
        if row.sum() >= _LEAST_MODE
    ]
    return tuple(sorted(modes, key=lambda mode: -mode.weight))


def changes_from_prior(priors: Priors, sample: PosteriorSample) -> Float[np.ndarray, " free"]:
    """For each input that varies, the largest gap between its prior's and its posterior's CDF."""
    changes = []
    for probabilities in ndtr(marginal_scores(priors, sample)).T:
        order = np.argsort(probabilities)
        changes.append(np.abs(np.cumsum(sample.weights[order]) - probabilities[order]).max())
    return np.array(changes)


def marginal_scores(priors: Priors, sample: PosteriorSample) -> Float[np.ndarray, "n free"]:
    """Each input's normal score under its own prior. The sample's scores have no copula."""
    scores = sample.scores[:, : len(priors.free)]
    if not priors.inputs.linked:
        return scores
    correlation = np.asarray(priors.inputs.copula_correlation)[np.ix_(priors.free, priors.free)]
    return scores @ np.linalg.cholesky(correlation).T


def uninformed_inputs(priors: Priors, sample: PosteriorSample) -> tuple[str, ...]:
    """Those whose own distribution the data leave as it was."""
    changes = zip(priors.free, changes_from_prior(priors, sample), strict=True)
    return tuple(priors.inputs.names[column] for column, gap in changes if gap < _LEAST_CHANGE)


def conflicts_with_prior(priors: Priors, sample: PosteriorSample) -> list[str]:
    """A sentence for each unknown whose posterior lies where its prior has next to nothing."""
    scores = np.hstack([marginal_scores(priors, sample), sample.scores[:, len(priors.free) :]])
    names = [*(repr(priors.inputs.names[column]) for column in priors.free), "the noise"]
    limit = -ndtri(_FALSE_ALARM / 2 / priors.dim)
    return [
        f"The data push {name} to the far {'upper' if score > 0 else 'lower'} end of its prior. "
        "Check that prior, and the units of the observations."
        for name, score in zip(names, sample.weights @ scores, strict=False)
        if abs(score) > limit
    ]


class Agreement(NamedTuple):
    """How the simulator's outputs compare with the observations.

    Attributes:
        fitted: each output's median over the posterior, within its 95 % credible interval.
        stds: of the error of each output's mean measurement.
        unreached: the observations that no likely inputs give.
        doubts: a sentence on those, or on a poor fit.
    """

    fitted: Estimate
    stds: Float[np.ndarray, " k"]
    unreached: tuple[int, ...]
    doubts: list[str]


def agreement_of(
    model: Any,
    density: PosteriorDensity,
    observations: Observations,
    draws: Points,
    rng: np.random.Generator,
) -> Agreement:
    """`draws` are scores of the posterior, in random order."""
    priors = density.priors
    x, level = priors.at(draws[:CHUNK])
    mean, std = _predict(model, x)
    fitted = Estimate(*np.quantile(mean + std * rng.standard_normal(std.shape), CREDIBLE_LEVELS, 0))
    stds = observations.stds(float(np.median(level)))
    allowed = -ndtri(_FALSE_ALARM / 2 / np.isfinite(stds).sum())
    residuals = np.abs(observations.means - fitted.value) / np.hypot(stds, mean.std(axis=0))
    # Draws that the data have dragged out of the prior do not show what is within reach.
    is_likely = np.abs(draws[:CHUNK]).max(axis=1) < -ndtri(_FALSE_ALARM / 2)
    wide, _ = priors.at(_REACH * ndtri(sobol_points(CHUNK, priors.dim, rng)))
    wide_mean, wide_std = _predict(model, wide)
    reach = np.vstack([wide_mean, mean[is_likely]])
    slack = allowed * np.hypot(stds, np.vstack([wide_std, std[is_likely]]))
    is_above = np.all(observations.means > reach + slack, axis=0)
    is_below = np.all(observations.means < reach - slack, axis=0)
    unreached = tuple(np.flatnonzero(is_above | is_below).tolist())
    doubts = []
    if unreached:
        doubts.append(_out_of_reach(observations, unreached, reach))
    elif _fits_poorly(density.likelihood, x, level) or np.nanmax(residuals) > allowed:
        doubts.append(_poor_fit(observations, residuals))
    return Agreement(fitted, stds, unreached, doubts)


def _predict(model: Any, x: Points) -> tuple[Float[np.ndarray, "m k"], Float[np.ndarray, "m k"]]:
    """The mean and the standard deviation of every output."""
    if isinstance(model, Model):
        return model.on_host().medians_and_stds(x)
    prediction = model.predict(x)
    return np.asarray(prediction.mean), np.sqrt(prediction.variance)


def _fits_poorly(likelihood: Any, x: Points, level: Float[np.ndarray, "m 1"]) -> bool:
    """Whether the χ² of the best draw is beyond chance, even for inputs that were not fitted."""
    assert isinstance(likelihood, OfMeasurements)
    count = np.sum(likelihood.measurements.freedom + 1)
    return bool(likelihood.squared_residuals(x, level).min() > chdtri(count, _FALSE_ALARM))


def _out_of_reach(
    observations: Observations, unreached: tuple[int, ...], reach: Float[np.ndarray, "m k"]
) -> str:
    named = [
        f"{label_of(output, observations.names)}, which is {observations.means[output]:.4g} where "
        f"the output runs from about {reach[:, output].min():.4g} to {reach[:, output].max():.4g}"
        for output in unreached[:_MOST_NAMED]
    ]
    more = f"; nor {len(unreached) - _MOST_NAMED} more" * (len(unreached) > _MOST_NAMED)
    return (
        f"Within the priors, the simulator cannot reach {'; nor '.join(named)}{more}. The "
        "posterior is only the least bad fit. Check the value, its units and the priors, or make "
        "it NaN."
    )


def _poor_fit(observations: Observations, residuals: Float[np.ndarray, " k"]) -> str:
    worst = int(np.nanargmax(residuals))
    return (
        "No inputs fit the observations as closely as their noise implies, so the posterior is too "
        f"narrow. The worst is {label_of(worst, observations.names)}, which is off by "
        f"{residuals[worst]:.2g} of its standard deviations. Check it, raise the noise, or allow "
        "for a discrepancy."
    )
