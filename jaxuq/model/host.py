"""A model's predictions for samplers that run on the host, at one compiled shape."""

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg.lapack import dpstrf

from jaxuq.gp.output import Output, Prediction
from jaxuq.gp.padding import pad_rows
from jaxuq.model.model import Model

CHUNK = 512
# The spread of an ensemble is estimated from a handful of draws, so its errors have long tails.
ENSEMBLE_FREEDOM = 5
Points = Float[np.ndarray, "m d"]


class Members:
    """A lone posterior and every ensemble then share the same compiled code."""

    def __init__(self, model: Model) -> None:
        self.mixture = mixture = jax.device_get(model.mixture)
        each = (
            jax.tree.map(lambda a, i=i: a[i], mixture.outputs) for i in range(mixture.weights.size)
        )
        self.outputs: list[Output] = jax.device_put(list(each))

    @property
    def scales(self) -> Float[np.ndarray, " k"]:
        """The spread of each output over the runs."""
        return np.asarray(self.mixture.outputs.y.scale)[:: self.mixture.members]

    def leader(self, output: int = 0) -> Output:
        """The member with the largest share."""
        return self.outputs[output * self.mixture.members + self.mixture.weights[output].argmax()]

    def predict(self, x: Points) -> tuple[Float[np.ndarray, "m k"], Float[np.ndarray, "m k"]]:
        """The mean and the standard deviation."""
        means, variances = np.stack([predict_with(output, x) for output in self.outputs], axis=1)
        variance = self.mixture.average(variances + self.mixture.deviations(means) ** 2)
        return self.mixture.average(means).T, np.sqrt(variance).T

    def joint(
        self, x: Points
    ) -> tuple[Float[np.ndarray, "members m"], Float[np.ndarray, "members m m"]]:
        """Each member's mean and covariance, at no more than `CHUNK` points."""
        padded = pad_rows(np.asarray(x), CHUNK, "edge")
        means = np.array([_predict(output, padded).mean for output in self.outputs])
        covariances = np.array([_covariance(output, padded) for output in self.outputs])
        return means[:, : len(x)], covariances[:, : len(x), : len(x)]

    def covariance(self, x: Points) -> Float[np.ndarray, "k m m"]:
        means, within = self.joint(x)
        gaps = self.mixture.deviations(means)
        return self.mixture.average(within + gaps[:, :, None] * gaps[:, None])

    def draw(
        self, x: Points, count: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "count m k"]:
        """Joint draws, with Student's tails to allow for the error of the model's own variance."""
        mixture, draws = self.mixture, np.empty((len(self.mixture.weights), count, len(x)))
        chosen = np.array(
            [rng.choice(mixture.members, count, p=shares) for shares in mixture.weights]
        )
        for i, (mean, covariance) in enumerate(zip(*self.joint(x), strict=True)):
            output, member = divmod(i, mixture.members)
            rows = chosen[output] == member
            tails = np.sqrt(ENSEMBLE_FREEDOM / rng.chisquare(ENSEMBLE_FREEDOM, (rows.sum(), 1)))
            root = _root(covariance)
            draws[output, rows] = mean + tails * (
                rng.standard_normal((rows.sum(), root.shape[1])) @ root.T
            )
        return np.moveaxis(draws, 0, -1)


def predict_with(output: Output, x: Points) -> Float[np.ndarray, "2 m"]:
    """One member's mean and variance."""
    padded = pad_rows(np.asarray(x), len(x) + -len(x) % CHUNK, "edge")
    chunks = [_predict(output, chunk) for chunk in np.split(padded, len(padded) // CHUNK)]
    return np.hstack([np.stack([p.mean, p.variance]) for p in chunks])[:, : len(x)]


def squared_correlation(covariance: Float[np.ndarray, "m m"]) -> Float[np.ndarray, "m m"]:
    """The share of the variance at one point that a run at another removes."""
    std = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    return np.clip(covariance / std / std[:, None], -1, 1) ** 2 * (covariance.diagonal() > 0)


def _root(covariance: Float[np.ndarray, "m m"]) -> Float[np.ndarray, "m rank"]:
    """Cholesky with pivoting, which stops at the round-off that makes the matrix indefinite."""
    noise = max(-covariance.diagonal().min(), 1e-6 * covariance.diagonal().mean(), 1e-300)
    factor, order, rank, _ = dpstrf(covariance, tol=noise, lower=1)
    return np.tril(factor)[np.argsort(order), :rank]


@jax.jit
def _predict(output: Output, x: Float[Array, "chunk d"]) -> Prediction:
    return output.predict(x)


@jax.jit
def _covariance(output: Output, x: Float[Array, "chunk d"]) -> Float[Array, "chunk chunk"]:
    return output.covariance(x, x)
