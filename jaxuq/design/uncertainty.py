"""The uncertainty of the best design, and which run would lower it most.

The costs are linearised in the model's output over a Sobol sample, so each is a linear functional
of the posterior. There is one for each cost at the optimum, and one for each rival design: near
ones test the optimum's place, and far ones its basin.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from jaxuq.design.search import DesignSearch, Evaluation, Optimum
from jaxuq.design.space import DesignSpace
from jaxuq.estimate import Estimate
from jaxuq.gp.output import Output
from jaxuq.inputs.samples import SAMPLE_POINTS, WeightedSample
from jaxuq.integrals.held import HeldMoments
from jaxuq.learning.candidates import Candidates
from jaxuq.learning.improvement import expected_improvement
from jaxuq.model.functional import LinearFunctional
from jaxuq.model.model import Model
from jaxuq.numerics.mapping import map_compiled
from jaxuq.numerics.plans import sobol_points

# Of the uncertain inputs, for each functional. A functional's variance costs their square.
_SAMPLE_POINTS = 128
# Rivals in other basins: the other local optima, and then the best probes.
_FAR_RIVALS = 16
# Distances of the near rivals as fractions of the box: four directions at each of three scales.
_RADII = np.repeat([0.02, 0.06, 0.18], 4)
# An objective near zero is judged against this fraction of its spread over the designs instead.
_SMALL_OBJECTIVE = 0.05
# Runs are chosen as if the model's std were this many times what it says, to keep exploring.
_CAUTION = 2.0


class _Functionals(NamedTuple):
    """Per functional: its value, its variance, and its covariances with the first and with runs."""

    value: Float[Array, " r"]
    variance: Float[Array, " r"]
    with_first: Float[Array, " r"]
    update: Float[Array, "r c"]  # Cov(A, g(x)) / std g(x): the std of A's change after a run.


class DesignUncertainty:
    """The functionals are the optimum's Lagrangian, the rivals' merits, and the optimum's costs."""

    def __init__(
        self, search: DesignSearch, optima: list[Optimum], rng: np.random.Generator, runs: int = 0
    ) -> None:
        """`runs` is how many candidates to weigh."""
        space = search.space
        best, multipliers = optima[0]
        self._mixture = search.model.mixture
        self._count = len(multipliers)
        rivals, weights, self._gaps = _rivals(search, optima, rng)
        u = ndtri(sobol_points(_SAMPLE_POINTS, max(len(space.uncertain), 1), rng))[
            :, : len(space.uncertain)
        ]
        scenarios = space.scenarios[np.append(rivals.worst[:, 0], best.worst)]
        designs = np.vstack([rivals.design, np.tile(best.design, (len(multipliers), 1))])
        scatter = space.scatter(u)
        points = np.stack([space.made(at, scatter) for at in space.nominal(designs, scenarios)])
        slopes = np.concatenate([np.einsum("rf,rfmk->rmk", weights, rivals.slopes), best.slopes])
        # Half of the candidates lie about the optimum, where the costs must be known best.
        rows = np.append(
            rng.integers(len(self._gaps), size=runs // 2),
            -1 - rng.integers(len(multipliers), size=runs // 2),
        )
        self._x = points[rows, rng.permutation(runs) % _SAMPLE_POINTS]
        by_member = np.moveaxis(slopes, -1, 0).repeat(self._mixture.members, axis=0)
        self._sums = map_compiled(
            lambda member: _functionals(*member, points, self._x),
            (self._mixture.outputs, by_member),
        )
        terms = np.abs(best.slopes * best.moments * np.array([1, 2])[:, None]).sum(axis=(1, 2))
        self.sizes = (
            np.append(max(abs(best.costs[0]), _SMALL_OBJECTIVE * search.scales[0]), terms[1:])
            + 1e-300
        )
        self._costs = best.costs

    @property
    def std(self) -> Float[np.ndarray, " f"]:
        """Of the optimum's costs."""
        return np.sqrt(self._total(self._sums.variance, self._sums.value))[-self._count :]

    def regret(self, factor: float) -> float:
        """How much better a rival is expected to be, with the errors widened by `factor`."""
        sums = self._sums
        within = sums.variance + sums.variance[:, :1] - 2 * sums.with_first
        std = np.sqrt(self._total(within, sums.value - sums.value[:, :1]))[: len(self._gaps)]
        return float(expected_improvement(-self._gaps, factor * std).max())

    def candidates(self) -> Candidates:
        """The knowledge gradient against each rival, plus the narrowing of the costs."""
        update = self._sums.update
        swing = np.linalg.norm(update - update[:, :1], axis=0)[: len(self._gaps)]
        worth = (
            expected_improvement(-self._gaps[:, None], _CAUTION * swing).max(axis=0) / self.sizes[0]
        )
        costs = LinearFunctional(self.std**2, np.linalg.norm(update, axis=0)[-self._count :], 1.0)
        matters = np.append(True, (self._costs + 3 * _CAUTION * self.std > 0)[1:])
        return Candidates(self._x, worth + (matters / self.sizes) @ costs.std_reduction() / 2)

    def _total(self, within: np.ndarray, values: np.ndarray) -> Float[np.ndarray, " r"]:
        """Over the members, which may disagree, and the outputs, which are independent."""
        return self._mixture.total_variance(np.maximum(within, 0), values).sum(axis=0)


def _rivals(
    search: DesignSearch, optima: list[Optimum], rng: np.random.Generator
) -> tuple[Evaluation, Float[np.ndarray, "r f"], Float[np.ndarray, " r"]]:
    """The optimum and its rivals, the weights of their costs, and how much worse each seems."""
    (best, multipliers) = optima[0]
    probes = search.probes
    penalties = search.penalties(multipliers)

    def penalty_weights(costs: Float[np.ndarray, "r f"]) -> Float[np.ndarray, "r f"]:
        return penalties * np.column_stack([np.ones(len(costs)), costs[:, 1:] > 0])

    steps = rng.standard_normal((len(_RADII), len(best.design)))
    steps *= (_RADII / np.abs(steps).max(axis=1))[:, None] * (search.high - search.low)
    near = np.clip(best.design + np.vstack([0 * steps[0], steps]), search.low, search.high)
    others = [optimum.evaluation.design for optimum in optima[1:]]
    leading = probes.design[np.sum(penalty_weights(probes.costs) * probes.costs, axis=1).argsort()]
    rivals = search.evaluate(np.vstack([near, np.vstack([*others, leading])[:_FAR_RIVALS]]))
    # Near the optimum the Lagrangian lets a rival stand for its projection on the constraints.
    is_near = (
        np.abs((rivals.design - best.design) / (search.high - search.low)).max(axis=1)
        <= 1.01 * _RADII[-1]
    )
    weights = np.where(is_near[:, None], multipliers, penalty_weights(rivals.costs))
    merits = np.nan_to_num(np.sum(weights * rivals.costs, axis=1), nan=1e300)
    return rivals, weights, np.abs(merits - merits[0])


@jax.jit
def _functionals(
    output: Output,
    slopes: Float[Array, "r 2"],
    points: Float[Array, "r points d"],
    x: Float[Array, "c d"],
) -> _Functionals:
    posterior = output.posterior
    new = output.x.standardise(x)
    first = output.x.standardise(points[0])

    def weigh(t: Float[Array, "points d"], slope: Float[Array, " 2"]) -> tuple[Array, Array, Array]:
        features = posterior.features(t)
        mean = output.y.scale * (features @ posterior.weights)
        weights = (slope[0] + 2 * slope[1] * (mean - mean.mean())) / len(t)
        return weights, weights @ features, slope[0] * mean.mean() + slope[1] * mean.var()

    of_first = weigh(first, slopes[0])[0]

    def prior(row: tuple[Array, Array]) -> tuple[Array, ...]:
        t = output.x.standardise(row[0])
        weights, features, value = weigh(t, row[1])
        with_self, shared, with_new = jnp.split(
            weights @ posterior.correlation(t, jnp.vstack([t, first, new])),
            [_SAMPLE_POINTS, 2 * _SAMPLE_POINTS],
        )
        return value, features, with_self @ weights, shared @ of_first, with_new

    value, features, with_self, shared, with_new = jax.lax.map(prior, (points, slopes))
    at_new = posterior.features(new)
    unit = output.y.scale**2 * posterior.variance
    observed = (
        jnp.maximum(1 - posterior.explained_diagonal(at_new), 0)
        + posterior.jitter
        + posterior.mean_noise
    )
    among = posterior.explained(features, features)
    update = (with_new - posterior.explained(features, at_new)) * jnp.sqrt(unit / observed)[None]
    return _Functionals(
        value, unit * (with_self - among.diagonal()), unit * (shared - among[0]), update
    )


def moments_at(
    model: Model, space: DesignSpace, nominal: Float[np.ndarray, " d"], rng: np.random.Generator
) -> tuple[Estimate, Estimate]:
    measure = space.measure(model, nominal)
    sample = WeightedSample.over(measure.inputs, SAMPLE_POINTS, rng)
    by_output = []
    for output in model.outputs():
        found = HeldMoments(output, measure).estimates(nominal[None, space.held], sample)
        by_output.append([[e.value, e.low, e.high] for e in (found.mean[0], found.variance[0])])
    mean, variance = model.mixture.for_user(np.array(by_output))
    return Estimate(*mean), Estimate(*variance)
