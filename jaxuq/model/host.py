"""A model's predictions for samplers that run on the host, at one compiled shape."""

import jax
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.linalg.lapack import dpstrf

from jaxuq.gp.output import Output, Prediction
from jaxuq.gp.padding import pad_rows
from jaxuq.gp.posterior import Posterior
from jaxuq.model.functional import LinearFunctional
from jaxuq.model.mixture import Mixture

# Points for each compiled call. Fewer mean more calls; more waste work on padding.
CHUNK = 512
# The spread of an ensemble is estimated from a handful of draws, so its errors have long tails.
ENSEMBLE_FREEDOM = 5
Points = Float[np.ndarray, "m d"]
ByOutput = Float[np.ndarray, "m k"]


class HostModel:
    """`Model.on_host`. A lone posterior and every ensemble share the same compiled code."""

    def __init__(self, mixture: Mixture) -> None:
        self._mixture = jax.device_get(mixture)
        members = [self._mixture.take(index) for index in range(mixture.weights.size)]
        self._members: list[Output] = jax.device_put(members)

    @property
    def scales(self) -> Float[np.ndarray, " k"]:
        """The spread of each output over the runs."""
        return np.asarray(self._mixture.outputs.y.scale)[:: self._mixture.members]

    def leader(self, output: int = 0) -> Output:
        """The member of most weight."""
        return self._members[self._mixture.leaders[output]]

    def predict(self, x: Points) -> tuple[ByOutput, ByOutput]:
        """The mean and the standard deviation."""
        means, variances = np.stack([_in_chunks(member, x) for member in self._members], axis=1)
        variance = self._mixture.total_variance(variances, means)
        return self._mixture.average(means).T, np.sqrt(variance).T

    def predict_by_leaders(self, x: Points) -> tuple[ByOutput, ByOutput]:
        """The same from each output's leader alone, at an eighth of an ensemble's cost."""
        predictions = [_in_chunks(self._members[index], x) for index in self._mixture.leaders]
        mean, variance = np.transpose(predictions, (1, 2, 0))
        return mean, np.sqrt(variance)

    def nearest_correlation(self, x: Points) -> Float[np.ndarray, " m"]:
        """Each point's largest prior correlation with a run, by the first output's leader."""
        return np.asarray(_nearest_correlation(self.leader(), x))

    def functionals(
        self, x: Points, weights: Float[np.ndarray, "*r m"] | None = None
    ) -> list[LinearFunctional]:
        """For each output, the sums with `weights`; without them, its value at each point."""
        means, within = self._joint(x)
        posterior = self._mixture.outputs.posterior
        noises = np.mean(posterior.noise, axis=1, where=_at_target(posterior))
        noises = self._mixture.average(noises * posterior.variance) * self.scales**2
        functionals = []
        for joint, noise in zip(
            self._mixture.total_covariance(within, means, means), noises, strict=True
        ):
            covariance = joint if weights is None else weights @ joint
            variance = joint.diagonal() if weights is None else np.sum(covariance * weights, -1)
            functionals.append(
                LinearFunctional(variance.clip(0), covariance, joint.diagonal() + noise)
            )
        return functionals

    def _joint(
        self, x: Points
    ) -> tuple[Float[np.ndarray, "members m"], Float[np.ndarray, "members m m"]]:
        """Each member's mean and covariance."""
        padded = _padded(x)
        means = np.array([_in_chunks(member, x)[0] for member in self._members])
        covariances = np.array([_covariance(member, padded) for member in self._members])
        return means, covariances[:, : len(x), : len(x)]

    def draw(
        self, x: Points, count: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "count m k"]:
        """Joint draws, with Student's tails to allow for the error of the model's own variance."""
        mixture = self._mixture
        draws = np.empty((len(self._mixture.weights), count, len(x)))
        chosen = np.array(
            [rng.choice(mixture.members, count, p=weights) for weights in mixture.weights]
        )
        for i, (mean, covariance) in enumerate(zip(*self._joint(x), strict=True)):
            output, member = divmod(i, mixture.members)
            rows = chosen[output] == member
            tails = np.sqrt(ENSEMBLE_FREEDOM / rng.chisquare(ENSEMBLE_FREEDOM, (rows.sum(), 1)))
            root = _root(covariance)
            draws[output, rows] = mean + tails * (
                rng.standard_normal((rows.sum(), root.shape[1])) @ root.T
            )
        return np.moveaxis(draws, 0, -1)


def _padded(x: Points) -> Float[np.ndarray, "padded d"]:
    return pad_rows(np.asarray(x), len(x) + -len(x) % CHUNK, "edge")


def _in_chunks(member: Output, x: Points) -> Float[np.ndarray, "2 m"]:
    """One member's mean and variance."""
    padded = _padded(x)
    chunks = [_predict(member, chunk) for chunk in np.split(padded, len(padded) // CHUNK)]
    return np.hstack([np.stack([p.mean, p.variance]) for p in chunks])[:, : len(x)]


def _at_target(stacked: Posterior) -> Bool[np.ndarray, "members n"]:
    runs = stacked.runs
    is_target = True if runs.level is None else runs.level == stacked.levels.target[:, None]
    return np.asarray(runs.real & is_target)


def _root(covariance: Float[np.ndarray, "m m"]) -> Float[np.ndarray, "m rank"]:
    """Cholesky with pivoting, which stops at the round-off that makes the matrix indefinite."""
    tolerance = max(-covariance.diagonal().min(), 1e-6 * covariance.diagonal().mean(), 1e-300)
    factor, order, rank, _ = dpstrf(covariance, tol=tolerance, lower=1)
    return np.tril(factor)[np.argsort(order), :rank]


@jax.jit
def _predict(output: Output, x: Float[Array, "chunk d"]) -> Prediction:
    return output.predict(x)


@jax.jit
def _covariance(output: Output, x: Float[Array, "chunk d"]) -> Float[Array, "chunk chunk"]:
    return output.covariance(x, x)


@jax.jit
def _nearest_correlation(output: Output, x: Float[Array, "m d"]) -> Float[Array, " m"]:
    posterior = output.posterior
    return (posterior.to_runs(output.x.standardise(x)) * posterior.at_target[None]).max(axis=1)
