"""How the model's error moves the posterior, and which run would lessen that most.

If the log-likelihood errs by δ(x), then to first order the log evidence errs by E[δ], and the mean
of any φ by Cov(φ, δ), both over the posterior. And δ is linear in the errors of the model.
"""

import numpy as np
from jaxtyping import Float

from jaxuq.interval_rules import rules
from jaxuq.inverse.density import PosteriorDensity
from jaxuq.inverse.likelihood import Points
from jaxuq.inverse.weighted import PosteriorSample, Summary, cautious_population
from jaxuq.model.host import CHUNK
from jaxuq.numerics.plans import resample

# The points between which the model's covariance is worked out: as many as it is compiled for.
_POINTS = CHUNK
# In standard deviations: about 95 % of a posterior is so near to its mean.
_POSTERIOR_RADIUS = 2.0


def model_errors(
    density: PosteriorDensity, sample: PosteriorSample, rng: np.random.Generator
) -> Summary:
    """The half-widths that the model's error gives the sample's summary."""
    stds, blur = _first_order(density, sample, rng)
    summary = sample.summary()
    # The true posterior could fill only e^−blur of this one's volume, and lie anywhere within it.
    excess = -np.expm1(-blur) * summary.std
    of_blur = Summary(_POSTERIOR_RADIUS * excess, excess, np.asarray(blur))
    factor = density.likelihood.processes.coverage_factor
    parts = zip(stds, summary, sample.cautious_summary(), of_blur, strict=True)
    return Summary(
        *(
            factor * std + rules().cautious_posterior * np.maximum(np.abs(cautious - plain), least)
            for std, plain, cautious, least in parts
        )
    )


def _first_order(
    density: PosteriorDensity, sample: PosteriorSample, rng: np.random.Generator
) -> tuple[Summary, float]:
    """The standard deviation of each number of the summary, and the likelihood's mean blur."""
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
    sources, slopes, _, blur = density.likelihood.sensitivities(x, level, is_cautious=False)
    covariance = np.zeros((_POINTS, _POINTS))
    for process, of_process in enumerate(density.likelihood.processes.on_host().covariances(x)[0]):
        own = slopes[:, sources == process]
        covariance += own @ own.T * of_process
    stds = np.sqrt(np.sum(functionals @ covariance * functionals, axis=1).clip(0))
    of_mean, of_std = stds[:-1].reshape(2, -1) * summary.std
    return Summary(of_mean, of_std, stds[-1]), float(weights @ blur)


def rated_runs(
    density: PosteriorDensity, particles: int, rng: np.random.Generator
) -> tuple[Points, Float[np.ndarray, " m"]]:
    """Draws of the cautious posterior, with what a run at each takes off the variance of δ.

    That variance is averaged over the same draws, so a run serves the whole density and not only
    its moments.
    """
    scores = cautious_population(density, particles, rng).scores
    scores = scores[rng.permutation(len(scores))[:_POINTS]]
    x, level = density.priors.at(scores)
    sources, slopes, curvatures, _ = density.likelihood.sensitivities(x, level, is_cautious=True)
    emphasis = _emphasis(scores, np.full(len(scores), 1 / len(scores)))
    stakes = emphasis[:, None] * (slopes**2 + curvatures)
    worth = np.zeros(len(x))
    for process, at_points in enumerate(density.likelihood.processes.on_host().functionals(x)):
        worth += stakes[:, sources == process].sum(axis=1) @ at_points.gain()
    return x, worth


def _emphasis(
    scores: Float[np.ndarray, "n dim"], weights: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """One plus the mean squared distance from the centre in stds: the tails weigh in moments."""
    squares = (scores - weights @ scores) ** 2
    variances = weights @ squares
    return 1 + np.mean(squares / np.where(variances > 0, variances, np.inf), axis=1)
