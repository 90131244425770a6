"""What the goals over time and space share.

Each asks for the mean over samples of something that one critical point of the grid decides: the
first failure, or the worst loss. The answer's error has two parts. One is the model's error at
those points, which is linear. The other is the risk that a rival point is the critical one.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri

from jaxuq.estimate import Estimate
from jaxuq.goals.goal import Answer, Goal, Points, one_output
from jaxuq.inputs.paths import Layout
from jaxuq.learning.candidates import Candidates
from jaxuq.learning.pairs import Pairs
from jaxuq.model.host import CHUNK, HostModel
from jaxuq.model.model import Model
from jaxuq.numerics.plans import REPLICATES, replicate_error, replicated_sobol, sobol_points

Values = Float[np.ndarray, " s"]
# The sample of the random inputs starts at this size, and grows while its error matters.
_FIRST_SAMPLES = 2048
# Bounds the time of one estimate. Any sampling error that remains is in the interval.
_MOST_SAMPLES = 2**17
# Rivals need variances, which cost ten times the means. So they are sought in this many samples,
_RIVAL_SAMPLES = 128
# and at this many points of the grid in each, the critical one included.
_RIVAL_POINTS = 128
# Beside the largest, a smaller variance is round-off, and dividing by it would feign a gain.
_LEAST_RUN_VARIANCE = 1e-6
# The sample is sized for no smaller tolerance than this, even with `rtol=0`.
_LEAST_RTOL = 2e-3


class Context(NamedTuple):
    """What a study prepares once. `extra` is the goal's own, such as the loss's weights."""

    layout: Layout
    seed: int
    extra: Any = None


class Critical(NamedTuple):
    """Each sample's critical point lies `fraction` of the way between two points of the grid."""

    ends: Int[np.ndarray, "s 2"]
    fraction: Values
    rate: Values


class Survey(NamedTuple):
    """Each sample's value, and its slope in the model's output at its critical point `x`."""

    u: Float[np.ndarray, "s dim"]
    critical: Critical
    x: Points
    values: Values
    slopes: Values
    std: Values


class Rivals(NamedTuple):
    """Points of the grid for a few samples. The first of each row is the critical one."""

    points: Int[np.ndarray, "r m"]
    x: Float[np.ndarray, "r m d"]
    mean: Float[np.ndarray, "r m"]
    std: Float[np.ndarray, "r m"]
    values: Float[np.ndarray, "r 1"]


class PathGoal(Goal[Answer]):
    """The mean over samples of a value that one critical point of each sample's path decides."""

    rtol: float
    method: str
    # Whether a rival that turns out to be critical raises the answer (1) or lowers it (−1).
    rival_sign: ClassVar[int]

    @property
    def fit_method(self) -> str:
        return "ensemble" if self.method == "lookahead" else "single"

    @property
    def is_challenged(self) -> bool:
        return self.method == "lookahead"

    def first_design_size(self, dim: int) -> int:
        return max(dim + 3, 6)

    @abc.abstractmethod
    def locate(self, means: Float[np.ndarray, "s points"], context: Context) -> Critical:
        """Each sample's critical point, from the predicted means along its path."""

    @abc.abstractmethod
    def read(
        self, critical: Critical, mean: Values, std: Values, context: Context
    ) -> tuple[Values, Values]:
        """The values and slopes, from the model's prediction at the critical points."""

    @abc.abstractmethod
    def risks(self, rivals: Rivals, context: Context) -> Float[np.ndarray, "r m"]:
        """By how much each rival is expected to change its sample's value."""

    @abc.abstractmethod
    def published_acquisition(
        self, rivals: Rivals, host: HostModel, context: Context
    ) -> Float[np.ndarray, "r m"]:
        """The paper's own learning function at each rival."""

    def modelled(self, x: Points, y: np.ndarray, context: Context) -> np.ndarray:
        return one_output(self, y)

    def average(self, model: Model, context: Context) -> tuple[Estimate, Survey, Rivals]:
        """The mean over a sample that grows until its error is a small part of the whole."""
        host = model.on_host()
        rng = np.random.default_rng([context.seed, model.run_count])
        dim = context.layout.dim
        survey = self._survey(host, ndtri(replicated_sobol(_FIRST_SAMPLES, dim, rng)), context)
        slopes = survey.slopes[:CHUNK] / CHUNK
        rivals = self._rivals(host, survey, context, rng)
        variance = host.functionals(survey.x[:CHUNK], slopes)[0].variance
        linear = model.coverage_factor * np.sqrt(variance)
        risk = model.coverage_factor * self.risks(rivals, context).max(axis=1).mean()
        while True:
            value = survey.values.mean()
            size = len(survey.values)
            error = replicate_error(survey.values.reshape(REPLICATES, -1).mean(axis=1))
            wanted = max(max(self.rtol, _LEAST_RTOL) * abs(value) / 2, (linear + risk) / 4)
            if size >= _MOST_SAMPLES or not error > wanted:
                break
            size = min(size * (2 if error < 1.5 * wanted else 4), _MOST_SAMPLES)
            survey = self._survey(host, ndtri(replicated_sobol(size, dim, rng)), context)
        error = np.hypot(error, linear)
        ends = (
            value - error - risk * (self.rival_sign < 0),
            value + error + risk * (self.rival_sign > 0),
        )
        return Estimate(value, *ends), survey, rivals

    def candidates(self, model: Model, context: Context, rng: np.random.Generator) -> Candidates:
        host = model.on_host()
        count = CHUNK - _RIVAL_SAMPLES
        survey = self._survey(host, ndtri(sobol_points(count, context.layout.dim, rng)), context)
        rivals = self._rivals(host, survey, context, rng)
        if self.method != "lookahead":
            worth = self.published_acquisition(rivals, host, context)
            return Candidates(rivals.x.reshape(worth.size, -1), worth.ravel())
        risks = self.risks(rivals, context)
        x = np.vstack([survey.x, rivals.x[np.arange(len(risks)), risks.argmax(axis=1)]])
        slopes = np.append(survey.slopes / count, np.zeros(len(risks)))
        # The answer, and then the output at each sample's likeliest rival.
        weights = np.vstack([slopes, np.eye(len(x))[count:]])
        functionals = host.functionals(x, weights)[0]
        variances = np.asarray(functionals.run_variance)
        floored = np.maximum(variances, _LEAST_RUN_VARIANCE * variances.max())
        linear = functionals._replace(run_variance=floored).std_reduction()[0]
        std = np.sqrt(np.maximum(functionals.variance, 1e-300))[1:]
        risk_reduction = risks.max(axis=1) / std @ functionals.std_reduction()[1:] / len(risks)
        return Candidates(x, linear + risk_reduction)

    def _survey(self, host: HostModel, u: Float[np.ndarray, "s dim"], context: Context) -> Survey:
        """The member of most weight finds the critical points, and the mixture predicts there."""
        layout = context.layout
        pairs = Pairs(host, context.layout)
        blocks = (u[start : start + pairs.block] for start in range(0, len(u), pairs.block))
        found = (self.locate(pairs.means(block), context) for block in blocks)
        critical = Critical(*map(np.concatenate, zip(*found, strict=True)))
        ends = layout.points(u, critical.ends)
        x = ends[:, 0] + critical.fraction[:, None] * (ends[:, 1] - ends[:, 0])
        mean, std = (column[:, 0] for column in host.predict(x))
        return Survey(u, critical, x, *self.read(critical, mean, std, context), std)

    def _rivals(
        self, host: HostModel, survey: Survey, context: Context, rng: np.random.Generator
    ) -> Rivals:
        few = slice(_RIVAL_SAMPLES)
        points = len(context.layout.grid)
        count = min(points, _RIVAL_POINTS - 1)
        spread = np.stack([rng.choice(points, count, replace=False) for _ in survey.u[few]])
        index = np.hstack([survey.critical.ends[few, 1:], spread])
        x = context.layout.points(survey.u[few], index)
        mean, std = host.predict_by_leaders(x.reshape(index.size, -1))
        return Rivals(
            index,
            x,
            mean.reshape(index.shape),
            std.reshape(index.shape),
            survey.values[few, None],
        )


def random_layout(layout: Layout) -> Layout:
    if layout.dim == 0:
        raise ValueError("No input is random or a process, so there is nothing to average over.")
    return layout
