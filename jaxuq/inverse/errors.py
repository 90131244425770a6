"""How the model's error moves the posterior, and which run would lessen that most.

If the log-likelihood errs by δ(x), then to first order the log evidence errs by E[δ], and the mean
of any φ by Cov(φ, δ), both over the posterior. And δ is linear in the errors of the model.
"""

import numpy as np
from jaxtyping import Float

from jaxuq.inverse.density import PosteriorDensity
from jaxuq.inverse.weighted import PosteriorSample, Summary, cautious_population
from jaxuq.model.host import CHUNK
from jaxuq.numerics.plans import resample
from jaxuq.scoring.candidates import Candidates

# The points between which the model's covariance is worked out: as many as it is compiled for.
_POINTS = CHUNK


def first_order_stds(
    density: PosteriorDensity, sample: PosteriorSample, rng: np.random.Generator
) -> Summary:
    """The standard deviation that the model's error gives each number of the sample's summary."""
    summary = sample.summary()
    units = np.where(summary.std > 0, summary.std, 1)
    emphasis = _emphasis(sample.scores, sample.weights)
    chances = sample.weights * emphasis
    rows = resample(chances / chances.sum(), _POINTS, rng)
    weights = 1 / emphasis[rows]
    weights /= weights.sum()
    values = sample.values[rows]
    standard = (values - summary.mean) / units
    influences = np.hstack([standard, standard**2 / 2])
    # Centred on these very points, so that an error which they all share moves no moment.
    influences = np.column_stack([influences - weights @ influences, np.ones(_POINTS)])
    functionals = influences.T * weights
    x, level = density.priors.split(values)
    sources, slopes, _ = density.likelihood.sensitivities(x, level, is_cautious=False)
    covariance = np.zeros((_POINTS, _POINTS))
    for process, of_process in enumerate(density.likelihood.processes.on_host().covariances(x)[0]):
        own = slopes[:, sources == process]
        covariance += own @ own.T * of_process
    stds = np.sqrt(np.sum(functionals @ covariance * functionals, axis=1).clip(0))
    of_mean, of_std = stds[:-1].reshape(2, -1) * summary.std
    return Summary(of_mean, of_std, stds[-1])


def rated_runs(density: PosteriorDensity, particles: int, rng: np.random.Generator) -> Candidates:
    """Draws of the cautious posterior, with what a run at each takes off the variance of δ.

    That variance is averaged over the same draws, so a run serves the whole density and not only
    its moments.
    """
    scores = cautious_population(density, particles, rng).scores
    scores = scores[rng.permutation(len(scores))[:_POINTS]]
    x, level = density.priors.split(density.priors.values_at(scores))
    sources, slopes, curvatures = density.likelihood.sensitivities(x, level, is_cautious=True)
    emphasis = _emphasis(scores, np.full(len(scores), 1 / len(scores)))
    stakes = emphasis[:, None] * (slopes**2 + curvatures)
    worth = np.zeros(len(x))
    for process, at_points in enumerate(density.likelihood.processes.on_host().functionals(x)):
        worth += stakes[:, sources == process].sum(axis=1) @ at_points.gain()
    return Candidates(x, worth)


def _emphasis(
    scores: Float[np.ndarray, "n dim"], weights: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """One plus the mean squared distance from the centre in stds: the tails weigh in moments."""
    squares = (scores - weights @ scores) ** 2
    variances = weights @ squares
    return 1 + np.mean(squares / np.where(variances > 0, variances, np.inf), axis=1)
