"""The uncertainty of the best design, and which run would lower it most.

Each cost of the optimum, and of each alternative design, is a linear functional of the posterior.
Near alternatives test the optimum's place, and far ones its basin.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtr, stdtr
from scipy.stats import t as student

from jaxuq.design.choosing import CONTENDERS
from jaxuq.design.landscape import Evaluation
from jaxuq.design.local import FINE, Optimum
from jaxuq.design.search import DesignSearch
from jaxuq.gp.output import Output
from jaxuq.interval_rules import rules
from jaxuq.model.functional import LinearFunctional
from jaxuq.model.model import Model
from jaxuq.numerics.compiling import compiled
from jaxuq.numerics.mapping import map_compiled
from jaxuq.scoring.candidates import Candidates

# Of the samples behind the functionals. A functional's variance costs the square of their size.
_EFFORT = 1 / 2
# Alternatives in other basins: the other local optima, and then the most promising probes.
_FAR_ALTERNATIVES = 16
# Near alternatives lie in this many directions, at each of these distances as fractions of the box.
_DIRECTIONS = 4
_RADII = np.array([0.02, 0.06, 0.18])
# The design can be right while the objective's value is still loose, since an error that its
# neighbours share does not move it. So that value may have this many times the tolerance.
LOOSE_OBJECTIVE = 5.0
# An objective near zero is judged against this fraction of its spread over the designs instead.
_SMALL_OBJECTIVE = 0.05
# A constraint is watched as if the model's std were this many times what it says.
_CAUTION = 2.0
# The stop weighs the regret against an interval's half-width, which is about this many stds.
NARROWING = 2.0
# The size of a constraint on reliability that has no multiplier, in units of its scale.
_RELIABILITY_SIZE = 2.0
# Stands for zero in a denominator.
_TINY = 1e-300


class _Functionals(NamedTuple):
    """Per functional: its value, its variance, and its covariances with the first and with runs."""

    value: Float[Array, " r"]
    variance: Float[Array, " r"]
    with_first: Float[Array, " r"]
    update: Float[Array, "r c"]  # Cov(A, g(x)) / std g(x): the std of A's change after a run.


class _Sum(NamedTuple):
    """One output's part of one cost, at each of r designs."""

    cost: int
    output: int
    x: Float[np.ndarray, "r m d"]
    weights: Float[np.ndarray, "r m"]


class DesignUncertainty:
    """Compares the optimum, which is the first of the r designs, with the alternatives.

    Attributes:
        sizes: what each cost's error is relative to: the objective, or a constraint's terms.
        std: of the optimum's costs.
        importance: the relative error that a unit of each cost's error stands for.
    """

    def __init__(
        self, search: DesignSearch, optima: list[Optimum], rng: np.random.Generator, runs: int = 0
    ) -> None:
        """`runs` is how many candidates to weigh."""
        best = optima[0]
        self._best = best
        self._dim = len(best.design)
        has_choices = search.space.choices.count > 1
        # A choice often lies on a limit exactly, and then meets it as the search sees it.
        self._slack = FINE.slack * search.scales * has_choices
        designs = _alternatives(search, optima, rng)
        offsets = np.abs(designs - best.design) / search.width
        # Near the optimum the Lagrangian lets an alternative stand for its projection on the
        # constraints.
        self._is_near = (offsets.max(axis=1) <= 1.01 * _RADII[-1]) & best.is_feasible
        is_held = np.equal(*search.space.box.about(best.design))
        self._is_near &= ~offsets[:, is_held].any(axis=1)
        evaluation = search.rough.evaluate(search.space.nominals(designs, best.scenarios), _EFFORT)
        costs = np.nan_to_num(evaluation.costs, nan=1e100).clip(-1e100, 1e100)
        costs = costs.reshape(len(designs), len(best.scenarios), -1)
        self._changes = costs.max(axis=1) - costs[0].max(axis=0)
        rows = costs.argmax(axis=1) + len(best.scenarios) * np.arange(len(designs))[:, None]
        sums = _sums(evaluation, rows, search.costs.uses)
        self._x = (
            _candidate_points(sums, runs, rng) if sums else np.empty((0, len(search.space.inputs)))
        )
        # The last axis but any of the candidates has the outputs, whose errors are independent.
        shape = (*rows.shape, search.model.output_count)
        self._std = np.zeros(shape)
        self._change_std = np.zeros(shape)
        self._update = np.zeros((*shape, len(self._x)))
        for cost, output, x, weights in sums:
            found = _of_mixture(search.whole.responses[output].model, x, weights, self._x)
            self._std[:, cost, output] = found[0]
            self._change_std[:, cost, output] = found[1]
            self._update[:, cost, output] = found[2]
        self.std = np.linalg.norm(self._std[0], axis=1)

        at_worst = best.worst, np.arange(len(best.worst))
        terms = best.evaluation.slopes[at_worst] * best.evaluation.values[best.worst]
        self.sizes = np.abs(terms) @ (1 + search.costs.is_variance)
        if has_choices:  # An output that is itself the margin may be zero there.
            least = _SMALL_OBJECTIVE * search.scales * search.costs.uses.any(axis=1)
            self.sizes = np.maximum(self.sizes, least)
        self.sizes[0] = max(abs(best.costs[0]), _SMALL_OBJECTIVE * search.scales[0])
        may_fail = 2 * ndtr(np.minimum(best.costs, 0) / (_CAUTION * self.std + _TINY))
        of_reliability = np.maximum(
            best.multipliers / self.sizes[0], may_fail / (_RELIABILITY_SIZE * search.scales)
        )
        matters = np.append(True, (best.costs + 3 * _CAUTION * self.std > 0)[1:])
        of_others = np.divide(matters, self.sizes, out=0 * self.sizes, where=self.sizes > 0)
        of_others[0] /= LOOSE_OBJECTIVE
        self.importance = np.where(search.costs.is_reliability, of_reliability, of_others)

    def regret(self) -> float:
        """How much better an alternative is expected to be."""
        return float(self._regrets().max())

    def candidates(self) -> Candidates:
        """The knowledge gradient against the alternatives, plus the narrowing of the costs."""
        change = self._update - self._update[:1]
        lagrangian = np.linalg.norm(
            np.einsum("f,rfkc->rkc", self._best.multipliers, change), axis=1
        )
        swings = (
            lagrangian,
            np.linalg.norm(change[:, 0], axis=1),
            np.linalg.norm(self._update, axis=2),
        )
        # One run settles a far alternative, and there is always another. Yet the stop waits only
        # for the larger regret, so the smaller must not take all the runs.
        regrets = self._regrets() + _TINY
        acquisition = (
            np.max((regrets / regrets.max()) ** 2 * self._gains(*swings), axis=0) / self.sizes[0]
        )
        costs = LinearFunctional(self.std**2, swings[2][0], 1.0)
        return Candidates(
            self._x, acquisition + NARROWING * self.importance @ costs.std_reduction()
        )

    def _regrets(self) -> Float[np.ndarray, "2 1"]:
        """Return what the near and the far alternatives would gain if the model were exact."""
        # Costs that share an output are taken to err together.
        lagrangian = np.linalg.norm(self._best.multipliers @ self._change_std, axis=1)
        objective = np.linalg.norm(self._change_std[:, 0], axis=1)
        stds = lagrangian, objective, np.linalg.norm(self._std, axis=2)
        return self._gains(*(std[..., None] for std in stds))

    def _gains(
        self,
        lagrangian: Float[np.ndarray, "r c"],
        objective: Float[np.ndarray, "r c"],
        costs: Float[np.ndarray, "r f c"],
    ) -> Float[np.ndarray, "2 c"]:
        """The expected improvement near and far, from the stds of two differences and of costs."""
        best = self._best
        near = _improvement(-np.abs(self._changes @ best.multipliers)[:, None], lagrangian)
        violations = (best.costs + self._changes - self._slack)[:, 1:, None]
        scores = -violations / np.maximum(costs[:, 1:], 1e-100)
        is_met = stdtr(rules().calibrated_freedom, scores).prod(axis=1)
        far = _improvement(-self._changes[:, :1], objective)
        # If it seems better already, only a run that could overturn that gains anything.
        seems = np.maximum(-self._changes[:, :1], 0)
        if not best.is_feasible:  # Then any feasible design gains the whole objective.
            far = seems = self.sizes[0]
        gain = far * is_met - seems * np.all(violations <= 0, axis=1)
        gains = np.where(self._is_near[:, None], near, np.abs(gain))
        # About the optimum, what each of the design's dimensions gains adds up.
        along = gains[1 : 1 + _DIRECTIONS * len(_RADII)].reshape(len(_RADII), _DIRECTIONS, -1)
        return np.stack([self._dim * along.max(axis=0).mean(axis=0), gains.max(axis=0)])


def _improvement(advantage: np.ndarray, std: np.ndarray) -> np.ndarray:
    """E max(advantage + std × T, 0), where T has the Student's tails of a model's errors."""
    freedom = rules().calibrated_freedom
    z = advantage / np.maximum(std, 1e-9 * np.abs(advantage) + _TINY)
    tail = std * (freedom + z**2) / (freedom - 1) * student.pdf(z, freedom)
    return np.maximum(advantage * stdtr(freedom, z) + tail, 0)


def _alternatives(
    search: DesignSearch, optima: list[Optimum], rng: np.random.Generator
) -> Float[np.ndarray, "r v"]:
    """The optimum, designs about it, the other optima, and the probes that come nearest to it."""
    best = optima[0]
    directions = rng.standard_normal((_DIRECTIONS, len(best.design)))
    directions *= search.width / np.abs(directions).max(axis=1, keepdims=True)
    steps = np.vstack([radius * directions for radius in _RADII])
    bounds = search.space.box.about(best.design)
    near = np.clip(best.design + np.vstack([0 * steps[0], steps]), *bounds)
    excess = search.probe_costs - np.append(best.costs[0], np.zeros(len(best.costs) - 1))
    # A cost that the model has no part in cannot turn out better than it seems.
    penalties = np.where(search.costs.uses.any(axis=1), 1, 1e6) / search.scales
    leading = search.probes[np.argsort(np.maximum(excess, 0) @ penalties)]
    others = [optimum.design for optimum in optima[1:]]
    count = _FAR_ALTERNATIVES + CONTENDERS * (search.space.choices.count > 1)
    return np.vstack([near, np.vstack([*others, leading])[:count]])


def _sums(evaluation: Evaluation, rows: np.ndarray, uses: np.ndarray) -> list[_Sum]:
    """Gather each cost's terms by output. `rows` has each design's nominal point for each cost."""
    parts: dict[tuple[int, int], list[tuple[np.ndarray, np.ndarray]]] = {}
    for place, term in evaluation.terms:
        for cost in np.flatnonzero(uses[:, place].any(axis=1)).tolist():
            at = rows[:, cost]
            weights = np.einsum("rq,rqm->rm", evaluation.slopes[at, cost, place], term.weights[at])
            parts.setdefault((cost, term.output), []).append((term.x[at], weights))
    return [
        _Sum(*key, *(np.concatenate(arrays, axis=1) for arrays in zip(*pairs, strict=True)))
        for key, pairs in parts.items()
    ]


def _candidate_points(
    sums: list[_Sum], count: int, rng: np.random.Generator
) -> Float[np.ndarray, "count d"]:
    """The functionals' own points, by their weights. Half lie about the optimum."""
    x = np.concatenate([each.x for each in sums], axis=1)
    sizes = [np.abs(each.weights) + _TINY for each in sums]
    shares = np.hstack([size / size.sum(axis=1, keepdims=True) for size in sizes])
    shares[0] *= len(shares)
    # Gumbel's trick draws without replacement.
    keys = np.log(shares + _TINY) + rng.gumbel(size=shares.shape)
    return x.reshape(shares.size, -1)[np.resize(np.argsort(-keys, axis=None), count)]


def _of_mixture(
    model: Model,
    points: Float[np.ndarray, "r m d"],
    weights: Float[np.ndarray, "r m"],
    x: Float[np.ndarray, "c d"],
) -> tuple[Float[np.ndarray, " r"], Float[np.ndarray, " r"], Float[np.ndarray, "r c"]]:
    """The std of each sum and of its difference from the first, and the `update` of each."""
    mixture = model.mixture
    found = map_compiled(lambda member: _functionals(member, points, weights, x), mixture.outputs)
    change = found.variance + found.variance[:, :1] - 2 * found.with_first
    variance = mixture.total_variance(np.maximum(found.variance, 0), found.value)
    change = mixture.total_variance(np.maximum(change, 0), found.value - found.value[:, :1])
    return np.sqrt(variance[0]), np.sqrt(change[0]), mixture.average(found.update)[0]


@compiled
def _functionals(
    output: Output,
    points: Float[Array, "r m d"],
    weights: Float[Array, "r m"],
    x: Float[Array, "c d"],
) -> _Functionals:
    """`Model.functional` would form the covariance of all r × m points; few blocks are needed."""
    posterior = output.posterior
    new = output.x.standardise(x)
    first = output.x.standardise(points[0])

    def prior(row: tuple[Array, Array]) -> tuple[Array, ...]:
        t = output.x.standardise(row[0])
        with_self, shared, with_new = jnp.split(
            row[1] @ posterior.correlation(t, jnp.vstack([t, first, new])), [len(t), 2 * len(t)]
        )
        return row[1] @ posterior.features(t), with_self @ row[1], shared @ weights[0], with_new

    features, with_self, shared, with_new = jax.lax.map(prior, (points, weights))
    at_new = posterior.features(new)
    unit = output.y.scale**2 * posterior.widened_variance
    observed = (
        jnp.maximum(1 - posterior.explained_diagonal(at_new), 0)
        + posterior.jitter
        + posterior.mean_noise
    )
    among = posterior.explained(features, features)
    update = (with_new - posterior.explained(features, at_new)) * jnp.sqrt(unit / observed)[None]
    return _Functionals(
        output.y.scale * (features @ posterior.weights),
        unit * (with_self - among.diagonal()),
        unit * (shared - among[0]),
        update,
    )
