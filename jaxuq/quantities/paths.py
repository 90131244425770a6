"""What the mean lifetime and the expected worst-case loss share.

Each is the mean over samples of something that one critical point of the grid decides: the first
failure, or the worst loss. Its error has two parts. One is the model's error at those points, which
is linear. The other is the risk that another point of the path, a contender, is the critical one.
"""

import abc
from itertools import starmap
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri

from jaxuq.estimate import Estimate
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.parametric import Nominals, ParametricInputs, Point
from jaxuq.inputs.paths import Layout
from jaxuq.interval_rules import rules
from jaxuq.model.host import CHUNK, HostModel
from jaxuq.model.model import Model
from jaxuq.numerics.plans import REPLICATES, replicate_error, replicated_sobol, sobol_points
from jaxuq.quantities.linearisation import Linearisation, Responses, Sampling, Term, joined_model
from jaxuq.quantities.nominal_paths import nominal_layout, paths_about
from jaxuq.quantities.quantity import Answer, CrashChance, Quantity
from jaxuq.reliability.critical_points import Critical, PathFunctional, PathValues
from jaxuq.scoring.candidates import Candidates
from jaxuq.scoring.pairs import Pairs, locate

Values = Float[np.ndarray, " s"]
# The sample of the random inputs starts at this size, and grows while its error matters.
FIRST_SAMPLES = 2048
# Bounds the time of one estimate. Any sampling error that remains is in the interval.
_MOST_SAMPLES = 2**17
# Contenders need variances, which cost ten times the means. So they are sought in this many
# samples,
_CONTENDER_SAMPLES = 128
# and at this many points of the grid in each, the critical one included.
_CONTENDER_POINTS = 128
# Beside the largest, a smaller variance is round-off, and dividing by it would feign a gain.
_LEAST_RUN_VARIANCE = 1e-6
# The sample is sized for no smaller tolerance than this, even with `rtol=0`.
_LEAST_RTOL = 2e-3
# Paths of a design search's sample. It only has to locate the optimum, where more correct it.
_SEARCH_PATHS = 128


class PathContext(NamedTuple):
    """The inputs' grids, a seed, and the `functional` that reads each path's value."""

    layout: Layout
    seed: int
    functional: Any


class PathSurvey(NamedTuple):
    """Each sample's `reading`, with the outputs' critical points `x` and their `std` there."""

    u: Float[np.ndarray, "s dim"]
    critical: Critical
    x: Float[np.ndarray, "k s d"]
    reading: PathValues
    std: Float[np.ndarray, "s k"]


class Contenders(NamedTuple):
    """Points of the grid for a few samples. The first of each row is the critical one."""

    points: Int[np.ndarray, "r m"]
    x: Float[np.ndarray, "r m d"]
    mean: Float[np.ndarray, "r m k"]
    std: Float[np.ndarray, "r m k"]
    reading: PathValues


class PathAverage(NamedTuple):
    """The mean with its interval, and the samples behind it."""

    mean: Estimate
    survey: PathSurvey
    contenders: Contenders


class PathMean(Quantity[Answer]):
    """The mean over samples of a value that one critical point of each sample's path decides."""

    joins_outputs: ClassVar[bool] = True
    # Whether a contender that turns out to be critical raises the answer (1) or lowers it (−1).
    contender_sign: ClassVar[int]
    # The grid that runs fastest along a path, if that matters.
    time: str | None = None

    @abc.abstractmethod
    def functional(self, layout: Layout) -> PathFunctional:
        """What reads a path's value from the outputs along it."""

    @abc.abstractmethod
    def risks(self, contenders: Contenders, context: PathContext) -> Float[np.ndarray, "r m k"]:
        """By how much each output at each contender is expected to change its sample's value."""

    @abc.abstractmethod
    def answer(self, model: Model, context: PathContext, average: PathAverage) -> Answer:
        """The mean, with whatever else a study reports of the samples."""

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> PathContext:
        layout = Layout.of(inputs, self.time)
        if layout.dim == 0:
            raise ValueError(
                "No input is random or a process, so there is nothing to average over."
            )
        return PathContext(layout, int(rng.integers(2**31)), self.functional(layout))

    def estimate(
        self, model: Model, context: PathContext, rtol: float, chance: CrashChance | None = None
    ) -> Answer:
        return self.answer(model, context, self.average(model, context, rtol))

    def average(
        self, model: Model, context: PathContext, rtol: float, searched: int = _CONTENDER_SAMPLES
    ) -> PathAverage:
        """Over a sample that grows until its error is a small part of the whole.

        Contenders are sought in the first `searched` samples.
        """
        hosts = [output.on_host() for output in model.outputs()]
        rng = np.random.default_rng([context.seed, model.run_count])
        dim = context.layout.dim
        survey = _survey(hosts, ndtri(replicated_sobol(FIRST_SAMPLES, dim, rng)), context)
        contenders = _contenders(hosts, survey, context, searched, rng)
        variance = sum(
            host.functionals(x[:CHUNK], slopes[:CHUNK] / CHUNK)[0].variance
            for host, x, slopes in zip(hosts, survey.x, survey.reading.slopes.T, strict=True)
        )
        linear = model.coverage_factor * np.sqrt(variance)
        expected = self.risks(contenders, context).sum(axis=2).max(axis=1).mean()
        risk = rules().rival_regions * model.coverage_factor * expected
        while True:
            values = survey.reading.values
            value = values.mean()
            error = replicate_error(values.reshape(REPLICATES, -1).mean(axis=1))
            wanted = max(max(rtol, _LEAST_RTOL) * abs(value) / 2, (linear + risk) / 4)
            if len(values) >= _MOST_SAMPLES or not error > wanted:
                break
            size = min(len(values) * (2 if error < 1.5 * wanted else 4), _MOST_SAMPLES)
            survey = _survey(hosts, ndtri(replicated_sobol(size, dim, rng)), context)
        error = np.hypot(error, linear)
        ends = (
            value - error - risk * (self.contender_sign < 0),
            value + error + risk * (self.contender_sign > 0),
        )
        return PathAverage(Estimate(value, *ends), survey, contenders)

    def candidates(
        self, model: Model, context: PathContext, rng: np.random.Generator
    ) -> Candidates:
        """A run is rated by how much it lowers the answer's std, and the contenders' risks."""
        hosts = [output.on_host() for output in model.outputs()]
        survey, contenders = explore(hosts, context, _CONTENDER_SAMPLES, rng)
        risks = self.risks(contenders, context)
        likeliest = np.arange(len(risks)), risks.sum(axis=2).argmax(axis=1)
        x = np.stack([np.vstack([critical, contenders.x[likeliest]]) for critical in survey.x])
        by_output = zip(hosts, x, survey.reading.slopes.T, risks[likeliest].T, strict=True)
        stds, linear, risk = map(np.array, zip(*starmap(_reductions, by_output), strict=True))
        # The outputs' errors add in squares, so a small one matters less than in proportion.
        acquisition = linear * (stds / np.linalg.norm(stds))[:, None] + risk
        if np.all(x == x[0]):
            return Candidates(x[0], acquisition.sum(axis=0))
        return Candidates(x.reshape(acquisition.size, -1), acquisition.ravel())

    def check(self, space: ParametricInputs, output_count: int) -> None:
        nominal_layout(space, self.time)

    def aim(
        self, space: ParametricInputs, responses: Responses, nominals: Nominals, effort: float
    ) -> Any:
        """Prepare each output's predictions along paths, and what reads a path's value."""
        if any(response.model.mixture.links for response in responses):
            raise ValueError("A lifetime or a loss needs a model with no transform or pieces.")
        layout = nominal_layout(space, self.time)
        pairs = [Pairs(response.model.on_host(), layout, _SEARCH_PATHS) for response in responses]
        return pairs, self.functional(layout)

    def linearise(
        self, space: ParametricInputs, responses: Responses, nominals: Nominals, sampling: Sampling
    ) -> Linearisation:
        """Average over a fixed sample of paths, each of which errs as at its critical point."""
        pairs, functional = sampling.aim
        layout = nominal_layout(space, self.time)
        shape = len(nominals), int(sampling.effort * _SEARCH_PATHS)
        rows = paths_about(space, layout, nominals, shape[1], sampling.seed)
        critical = locate(pairs, functional, rows)
        points = critical.points(layout, rows)
        mean = np.column_stack([g.values(x) for g, x in zip(responses, points, strict=True)])
        values, slopes, _ = functional.read(critical, mean, 0 * mean)
        terms = [
            Term(
                output, x.reshape(*shape, -1), slopes[:, output].reshape(shape)[:, None] / shape[1]
            )
            for output, x in enumerate(points)
        ]
        return Linearisation(values.reshape(shape).mean(axis=1, keepdims=True), terms)

    def estimate_at(
        self,
        space: ParametricInputs,
        responses: Responses,
        nominal: Point,
        rtol: float,
        chance: CrashChance | None,
    ) -> Estimate:
        return self.average(joined_model(responses), self._context_at(space, nominal), rtol).mean

    def candidates_at(
        self,
        space: ParametricInputs,
        responses: Responses,
        nominal: Point,
        rng: np.random.Generator,
    ) -> Candidates:
        return self.candidates(joined_model(responses), self._context_at(space, nominal), rng)

    def _context_at(self, space: ParametricInputs, nominal: Point) -> PathContext:
        layout = Layout.of(space.inputs_at(nominal), self.time)
        return PathContext(layout, 0, self.functional(layout))


def explore(
    hosts: list[HostModel], context: PathContext, searched: int, rng: np.random.Generator
) -> tuple[PathSurvey, Contenders]:
    """A new sample to choose a run from, with the contenders of its first `searched` paths."""
    count = max(CHUNK - _CONTENDER_SAMPLES, searched)
    survey = _survey(hosts, ndtri(sobol_points(count, context.layout.dim, rng)), context)
    return survey, _contenders(hosts, survey, context, searched, rng)


def _reductions(
    host: HostModel, x: Float[np.ndarray, "s+r d"], slopes: Values, risks: Float[np.ndarray, " r"]
) -> tuple[float, Float[np.ndarray, " s+r"], Float[np.ndarray, " s+r"]]:
    """Return one output's part of the answer's std, and the gains of a run at each point.

    Those are what the run takes off that std, and off the contenders' risks.
    """
    count = len(slopes)
    # The answer, and then the output at each sample's likeliest contender.
    weights = np.vstack([np.append(slopes / count, 0 * risks), np.eye(len(x))[count:]])
    functionals = host.functionals(x, weights)[0]
    variances = np.asarray(functionals.run_variance)
    floored = np.maximum(variances, _LEAST_RUN_VARIANCE * variances.max())
    linear = np.asarray(functionals._replace(run_variance=floored).std_reduction()[0])
    std = np.sqrt(np.maximum(functionals.variance, 1e-300))
    return std[0], linear, risks / std[1:] @ functionals.std_reduction()[1:] / len(risks)


def _survey(
    hosts: list[HostModel], u: Float[np.ndarray, "s dim"], context: PathContext
) -> PathSurvey:
    """Locates and reads the critical point of each sample's path."""
    critical = locate([Pairs(host, context.layout) for host in hosts], context.functional, u)
    x = critical.points(context.layout, u)
    mean, std = np.dstack([host.predict(points) for host, points in zip(hosts, x, strict=True)])
    return PathSurvey(u, critical, x, context.functional.read(critical, mean, std), std)


def _contenders(
    hosts: list[HostModel],
    survey: PathSurvey,
    context: PathContext,
    samples: int,
    rng: np.random.Generator,
) -> Contenders:
    """The critical point and random others, on each of the survey's first few paths."""
    few = np.arange(samples)
    reading = PathValues(*(part[few] for part in survey.reading))
    points = len(context.layout.grid)
    count = min(points, _CONTENDER_POINTS - 1)
    spread = np.stack([rng.choice(points, count, replace=False) for _ in few])
    index = np.hstack([survey.critical.ends[few, reading.deciding, 1:], spread])
    x = context.layout.points(survey.u[few], index)
    predictions = np.dstack([host.predict(x.reshape(index.size, -1)) for host in hosts])
    mean, std = predictions.reshape(2, *index.shape, -1)
    return Contenders(index, x, mean, std, reading)
