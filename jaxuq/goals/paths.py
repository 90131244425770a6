"""What the goals over time and space share.

Each asks for the mean over samples of something that one critical point of the grid decides: the
first failure, or the worst loss. The answer's error has two parts. One is the model's error at
those points, which is linear. The other is the risk that a rival point is the critical one.
"""

import abc
from itertools import starmap
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri

from jaxuq.estimate import Estimate
from jaxuq.goals.goal import Answer, Goal
from jaxuq.inputs.paths import Layout
from jaxuq.integrals.critical import Critical, Reading
from jaxuq.model.host import CHUNK, HostModel
from jaxuq.model.model import Model
from jaxuq.numerics.plans import REPLICATES, replicate_error, replicated_sobol, sobol_points
from jaxuq.scoring.candidates import Candidates
from jaxuq.scoring.pairs import Pairs, locate

Values = Float[np.ndarray, " s"]
# The sample of the random inputs starts at this size, and grows while its error matters.
_FIRST_SAMPLES = 2048
# Bounds the time of one estimate. Any sampling error that remains is in the interval.
_MOST_SAMPLES = 2**17
# Rivals need variances, which cost ten times the means. So they are sought in this many samples,
_RIVAL_SAMPLES = 128
# and at this many points of the grid in each, the critical one included.
_RIVAL_POINTS = 128
# A published rule is defined on the whole population, so it sees this many.
_PUBLISHED_SAMPLES = _FIRST_SAMPLES
# Beside the largest, a smaller variance is round-off, and dividing by it would feign a gain.
_LEAST_RUN_VARIANCE = 1e-6
# The sample is sized for no smaller tolerance than this, even with `rtol=0`.
_LEAST_RTOL = 2e-3


class Context(NamedTuple):
    """What a study prepares once. `rule` is the goal's `PathRule`."""

    layout: Layout
    seed: int
    rule: Any


class Survey(NamedTuple):
    """Each sample's `reading`, with the outputs' critical points `x` and their `std` there."""

    u: Float[np.ndarray, "s dim"]
    critical: Critical
    x: Float[np.ndarray, "k s d"]
    reading: Reading
    std: Float[np.ndarray, "s k"]


class Rivals(NamedTuple):
    """Points of the grid for a few samples. The first of each row is the critical one."""

    points: Int[np.ndarray, "r m"]
    x: Float[np.ndarray, "r m d"]
    mean: Float[np.ndarray, "r m k"]
    std: Float[np.ndarray, "r m k"]
    reading: Reading


class PathGoal(Goal[Answer]):
    """The mean over samples of a value that one critical point of each sample's path decides."""

    rtol: float
    method: str
    # Whether a rival that turns out to be critical raises the answer (1) or lowers it (−1).
    rival_sign: ClassVar[int]

    @property
    def fit_method(self) -> str:
        return "auto" if self.method == "lookahead" else "single"

    @property
    def is_challenged(self) -> bool:
        return self.method == "lookahead"

    @property
    def _rival_samples(self) -> int:
        return _RIVAL_SAMPLES if self.method == "lookahead" else _PUBLISHED_SAMPLES

    def first_design_size(self, dim: int) -> int:
        return max(dim + 3, 6)

    @abc.abstractmethod
    def risks(self, rivals: Rivals, context: Context) -> Float[np.ndarray, "r m k"]:
        """By how much each output at each rival is expected to change its sample's value."""

    @abc.abstractmethod
    def published_acquisition(
        self, rivals: Rivals, host: HostModel, context: Context
    ) -> Float[np.ndarray, "r m"]:
        """The paper's own learning function at each rival."""

    def average(self, model: Model, context: Context) -> tuple[Estimate, Survey, Rivals]:
        """The mean over a sample that grows until its error is a small part of the whole."""
        hosts = [output.on_host() for output in model.outputs()]
        rng = np.random.default_rng([context.seed, model.run_count])
        dim = context.layout.dim
        survey = _survey(hosts, ndtri(replicated_sobol(_FIRST_SAMPLES, dim, rng)), context)
        rivals = _rivals(hosts, survey, context, self._rival_samples, rng)
        variance = sum(
            host.functionals(x[:CHUNK], slopes[:CHUNK] / CHUNK)[0].variance
            for host, x, slopes in zip(hosts, survey.x, survey.reading.slopes.T, strict=True)
        )
        linear = model.coverage_factor * np.sqrt(variance)
        risk = model.coverage_factor * self.risks(rivals, context).sum(axis=2).max(axis=1).mean()
        while True:
            values = survey.reading.values
            value = values.mean()
            error = replicate_error(values.reshape(REPLICATES, -1).mean(axis=1))
            wanted = max(max(self.rtol, _LEAST_RTOL) * abs(value) / 2, (linear + risk) / 4)
            if len(values) >= _MOST_SAMPLES or not error > wanted:
                break
            size = min(len(values) * (2 if error < 1.5 * wanted else 4), _MOST_SAMPLES)
            survey = _survey(hosts, ndtri(replicated_sobol(size, dim, rng)), context)
        error = np.hypot(error, linear)
        ends = (
            value - error - risk * (self.rival_sign < 0),
            value + error + risk * (self.rival_sign > 0),
        )
        return Estimate(value, *ends), survey, rivals

    def candidates(self, model: Model, context: Context, rng: np.random.Generator) -> Candidates:
        """With the default method, the worth is by how much a run lowers the answer's std."""
        hosts = [output.on_host() for output in model.outputs()]
        count = max(CHUNK - _RIVAL_SAMPLES, self._rival_samples)
        survey = _survey(hosts, ndtri(sobol_points(count, context.layout.dim, rng)), context)
        rivals = _rivals(hosts, survey, context, self._rival_samples, rng)
        if self.method != "lookahead":
            worth = self.published_acquisition(rivals, hosts[0], context)
            best = np.arange(len(worth)), worth.argmax(axis=1)
            return Candidates(rivals.x[best], worth[best])
        risks = self.risks(rivals, context)
        likeliest = np.arange(len(risks)), risks.sum(axis=2).argmax(axis=1)
        x = np.stack([np.vstack([critical, rivals.x[likeliest]]) for critical in survey.x])
        by_output = zip(hosts, x, survey.reading.slopes.T, risks[likeliest].T, strict=True)
        stds, linear, risk = map(np.array, zip(*starmap(_reductions, by_output), strict=True))
        # The outputs' errors add in squares, so a small one matters less than in proportion.
        worth = linear * (stds / np.linalg.norm(stds))[:, None] + risk
        if np.all(x == x[0]):
            return Candidates(x[0], worth.sum(axis=0))
        return Candidates(x.reshape(worth.size, -1), worth.ravel())


def _reductions(
    host: HostModel, x: Float[np.ndarray, "s+r d"], slopes: Values, risks: Float[np.ndarray, " r"]
) -> tuple[float, Float[np.ndarray, " s+r"], Float[np.ndarray, " s+r"]]:
    """Of one output: the answer's std, and what a run at each point takes off it and the risks."""
    count = len(slopes)
    # The answer, and then the output at each sample's likeliest rival.
    weights = np.vstack([np.append(slopes / count, 0 * risks), np.eye(len(x))[count:]])
    functionals = host.functionals(x, weights)[0]
    variances = np.asarray(functionals.run_variance)
    floored = np.maximum(variances, _LEAST_RUN_VARIANCE * variances.max())
    linear = np.asarray(functionals._replace(run_variance=floored).std_reduction()[0])
    std = np.sqrt(np.maximum(functionals.variance, 1e-300))
    return std[0], linear, risks / std[1:] @ functionals.std_reduction()[1:] / len(risks)


def _survey(hosts: list[HostModel], u: Float[np.ndarray, "s dim"], context: Context) -> Survey:
    critical = locate([Pairs(host, context.layout) for host in hosts], context.rule, u)
    x = critical.points(context.layout, u)
    mean, std = np.dstack([host.predict(points) for host, points in zip(hosts, x, strict=True)])
    return Survey(u, critical, x, context.rule.read(critical, mean, std), std)


def _rivals(
    hosts: list[HostModel], survey: Survey, context: Context, samples: int, rng: np.random.Generator
) -> Rivals:
    few = np.arange(samples)
    reading = Reading(*(part[few] for part in survey.reading))
    points = len(context.layout.grid)
    count = min(points, _RIVAL_POINTS - 1)
    spread = np.stack([rng.choice(points, count, replace=False) for _ in few])
    index = np.hstack([survey.critical.ends[few, reading.deciding, 1:], spread])
    x = context.layout.points(survey.u[few], index)
    predictions = np.dstack([host.predict(x.reshape(index.size, -1)) for host in hosts])
    mean, std = predictions.reshape(2, *index.shape, -1)
    return Rivals(index, x, mean, std, reading)


def random_layout(layout: Layout) -> Layout:
    if layout.dim == 0:
        raise ValueError("No input is random or a process, so there is nothing to average over.")
    return layout
