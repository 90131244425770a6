"""The `Integrator` of a model that has no closed form: sums over a quasi-random rule.

A rule comes in independent replicates, whose scatter measures its error, and every interval holds
that error. Values that can be differentiated take a fixed rule (`fixed_rule.py`), and estimates
refine theirs (`adapted_rule.py`). How many points each integral gets is decided here alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxuq.checks import Numbers, array_module, to_device, to_host
from jaxuq.inputs.samples import WeightedSample
from jaxuq.integrals.adapted_rule import adapted_rule
from jaxuq.integrals.fixed_rule import FixedRule, balanced, by_replicate
from jaxuq.integrals.intervals import (
    FURTHEST_SCORE,
    MomentEstimates,
    allowing_for_tails,
    allowing_for_tails_at,
    mean_size,
    stacked,
    variance_size,
)
from jaxuq.integrals.lookahead import weight_of_variance
from jaxuq.integrals.measure import HeldValues, Measure, Points
from jaxuq.integrals.moments import LEAST_VARIANCE, OutputMoments
from jaxuq.integrals.on_rule import OnRule
from jaxuq.integrals.subsets import Rows
from jaxuq.model import mixture as mixtures
from jaxuq.model.host import CHUNK
from jaxuq.model.mixture import Mixture
from jaxuq.model.model import Model
from jaxuq.numerics.compiling import compiled
from jaxuq.numerics.mapping import map_chunks
from jaxuq.numerics.plans import REPLICATES, replicate_error

# An estimate starts with so many points, and has this many times more at each refinement.
_FIRST_POINTS = 2**12
_GROWTH = 4
# A rule's error of this share of the interval's half-width adds a twentieth to it.
_SMALL_PART = 0.3
# While the points times their inputs are fewer than this, more are cheap, and are spent until the
# error is this share of the tolerance.
_CHEAP_ENTRIES = 2**18
_NEGLIGIBLE = 0.01
# The tolerance where none is given: a tenth of a study's default.
_RTOL = 1e-3
# The points times their inputs that bound the memory of one estimate, to about a gigabyte.
_MOST_ENTRIES = 2**24
# A variance that rests on fewer points lies at a peak or in a tail, where candidates must follow.
_LEAST_EFFECTIVE_SIZE = 100
# For Sobol indices, which predict at so many points once for each input, and twice more.
_SOBOL_POINTS = 2**14
# A search over held inputs only has to find where an extreme lies, so a small rule does.
_SEARCH_POINTS = 256
# Estimates at held inputs come in dozens. Each starts with so many points, spends no more to make
# its error negligible, and has a study's default tolerance where none is given.
_HELD_POINTS = 8192
_HELD_RTOL = 1e-2
# Stands for zero in a denominator.
_TINY = 1e-150


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Integrals by a fixed rule. `Integrator` says what each method returns."""

    model: Model
    measure: Measure

    def moments(self) -> OutputMoments:
        return to_device(self.model.mixture.for_user(to_host(self._by_output())))

    def estimates(self, sample: WeightedSample, rtol: float = 0.0) -> MomentEstimates:
        found = stacked([self.refined(each, rtol or _RTOL) for each in self.model.outputs()])
        return allowing_for_tails(found, self.model, self.measure)

    def predictor_moments(self) -> Float[np.ndarray, " 2"]:
        found = jax.device_get(self._by_output())
        return np.concatenate([found.mean, found.predictor_variance])

    def held(self) -> "_Held":
        return _Held(self.model, self.measure)

    def gains(self, pool: Points, rng: np.random.Generator) -> tuple[Points, tuple[Any, Any, Any]]:
        """The candidates are the rule's points where the least known output is unsure."""
        rule = FixedRule.of(self.measure).replicate(int(rng.integers(REPLICATES))).on_host()
        outputs = [OnRule.of(output, rule) for output in self.model.outputs()]
        shares = [o.residual_variance / (o.predictor_variance + _TINY) for o in outputs]
        turn = int(np.argmax(shares))
        on_rule = outputs[turn]
        if on_rule.effective_size < _LEAST_EFFECTIVE_SIZE:
            on_rule = self._adapted(on_rule, len(rule.x), rng)
        rows, slopes = on_rule.where_unsure(rng)
        x = on_rule.rule.x[rows]
        moments = self.model.functional(x, slopes, turn)
        variance = on_rule.predictor_variance + on_rule.residual_variance + _TINY
        of_mean, of_variance = moments.gain() / variance
        akem = np.abs(moments.covariance[0]) * moments.run_variance
        weight = weight_of_variance(on_rule.residual_variance, variance, on_rule.kurtosis)
        gains = np.stack([of_mean + weight * of_variance / variance, akem, moments.run_variance])
        is_near = np.abs(on_rule.rule.scores[rows]).max(axis=1) < FURTHEST_SCORE
        return x, tuple(gains * is_near)

    def held_gains(
        self,
        pool: Points,
        anchors: Sequence[HeldValues],
        weights: Sequence[Float[np.ndarray, "2 a"]],
        rng: np.random.Generator,
    ) -> tuple[Points, Float[np.ndarray, " m"]]:
        """Each call serves one output at one of its anchors, both drawn at random."""
        turn = int(rng.integers(self.model.output_count))
        measure = self.measure.holding(rng.choice(anchors[turn]))
        x, (lookahead, _, _) = Quadrature(self.model.output(turn), measure).gains(pool, rng)
        return x, lookahead

    def mean_scorer(self) -> Partial:
        rule = FixedRule.of(self.measure, CHUNK)
        return Partial(_mean_scores, WeightedSample(rule.x, rule.weights))

    def partial_variances(self, rows: Rows) -> tuple[list[Any], Float[Array, " k"]]:
        """They are of the posterior median, in the outputs' units."""
        variances = jax.tree.map(lambda part: part.mean(axis=0), self._replicated_variances(rows))
        return variances, mixtures.variance_of_runs(self.model.mixture)

    def index_errors(
        self, rows: Rows, sample: WeightedSample, rough: list[Float[np.ndarray, "... k"]]
    ) -> list[Float[np.ndarray, "... k"]]:
        """The rule's own error adds to them."""
        *parts, whole = jax.device_get(self._replicated_variances(rows))
        indices = (np.moveaxis(part.T / whole.T, -1, 0) for part in parts if part is not None)
        return list(map(np.hypot, rough, map(replicate_error, indices)))

    def _by_output(self) -> OutputMoments:
        rule = FixedRule.of(self.measure)
        small = FixedRule.of(self.measure, CHUNK)
        return _moment_sums(self.model.mixture, rule.x, rule.weights, small.x, small.weights)

    def refined(
        self,
        output: Model,
        rtol: float,
        size: int = _FIRST_POINTS,
        cheap_share: float = _NEGLIGIBLE,
    ) -> MomentEstimates:
        """By ever larger rules, until their error is small beside the model's or the tolerance."""
        on_rule = OnRule.of(output, FixedRule.of(self.measure, size).on_host())
        while True:
            found = on_rule.estimates()
            whole = np.array([found.mean.error, found.variance.error])
            tolerated = rtol * np.array([mean_size(found), variance_size(found)])
            share = cheap_share if size * output.dim < _CHEAP_ENTRIES else _SMALL_PART
            is_enough = on_rule.rule_errors() <= np.maximum(_SMALL_PART * whole, share * tolerated)
            size *= _GROWTH
            if is_enough.all() or size * output.dim > _MOST_ENTRIES:
                return found
            on_rule = self._adapted(on_rule, size, np.random.default_rng(size))

    def _adapted(self, earlier: OnRule, size: int, rng: np.random.Generator) -> OnRule:
        rule = adapted_rule(self.measure, earlier.rule.scores, earlier.variance_terms, size, rng)
        return OnRule.of(earlier.model, rule)

    def _replicated_variances(self, rows: Rows) -> list[Any]:
        """`partial_variances` by each replicate, from pairs of points that differ in some inputs.

        With a and b independent, and c equal to a but for b's Xₖ, Var E[μ | Xₖ] is
        E[(b − μ̄)(c − a)] (Saltelli et al., 2010), and E Var[μ | all but Xₖ] is E[(c − a)²] / 2
        (Jansen, 1999).
        """
        first, second = (FixedRule.of(self.measure, _SOBOL_POINTS, copy) for copy in (0, 1))
        xp = array_module(self.model, self.measure)

        def outputs(x: Float[Numbers, "m d"]) -> Float[Numbers, "m k"]:
            means = partial(mixtures.means, self.model.mixture)
            values = means(x) if xp is np else map_chunks(jax.checkpoint(means), x, CHUNK)
            return array_module(values).asarray(values).reshape(len(x), -1)

        a = outputs(first.x)
        b = outputs(second.x)
        mean = (first.weights @ a + second.weights @ b)[None] / 2
        both = balanced(np.sum(first.log_ratios + second.log_ratios, axis=1))[:, None]
        alone = []
        in_all = []
        for members in rows.with_pairs:
            is_swapped = np.isin(
                self.measure.order, sum(compress(self.measure.groups(), members), ())
            )
            change = outputs(xp.where(is_swapped[None], second.x, first.x)) - a
            weights = balanced(np.sum(first.log_ratios + is_swapped * second.log_ratios, axis=1))
            alone.append(by_replicate(both * (b - mean) * change))
            in_all.append(by_replicate(weights[:, None] * change**2 / 2))
        squares = first.weights[:, None] * (a - mean) ** 2
        squares += second.weights[:, None] * (b - mean) ** 2
        closed, total = (array_module(squares).stack(parts, axis=-1) for parts in (alone, in_all))
        count = len(rows.names)
        pairs = rows.interactions(closed) if rows.has_pairs else None
        return [closed[..., :count], total[..., :count], pairs, by_replicate(squares / 2)]


@compiled
def _moment_sums(
    mixture: Mixture,
    x: Float[Array, "m d"],
    weights: Float[Array, " m"],
    few: Float[Array, "q d"],
    few_weights: Float[Array, " q"],
) -> OutputMoments:
    """V(ȳ) needs a joint covariance, and so takes few points. Their own error adds to it."""
    # A gradient redoes each chunk, since storing them all would take gigabytes.
    at_points = map_chunks(jax.checkpoint(partial(mixtures.pointwise, mixture)), x, CHUNK)
    mean, residual, fitted = (weights @ part for part in at_points)
    predictor = weights @ (at_points.mean - mean[None]) ** 2
    joint = mixtures.covariance(mixture, few, few).reshape(len(few), len(few), -1)
    mean_variance = jnp.einsum("a,b,abk->k", few_weights, few_weights, joint)
    mean_variance = jnp.clip(mean_variance, jnp.finfo(float).tiny, residual)
    unexplained = fitted * (1 - mean_variance / (residual + _TINY))
    variance = jnp.maximum(predictor + unexplained, LEAST_VARIANCE)
    return OutputMoments(mean, variance, mean_variance, predictor, residual)


def _mean_scores(
    sample: WeightedSample, model: Model, x: Float[Array, "m d"], score: Callable[..., Array]
) -> Float[Array, "m *k"]:
    joint = mixtures.covariance(model.mixture, x, sample.x)
    with_mean = (jnp.moveaxis(joint, 1, -1) @ sample.weights).reshape(len(x), -1)
    variance = mixtures.predict(model.mixture, x).variance.reshape(len(x), -1)
    noise = jnp.ravel(model.noise_std) ** 2
    return model.mixture.for_user(jax.vmap(score, (1, 1, 0))(with_mean, variance, noise))


class _Held:
    """`HeldMoments` by a small rule. The held inputs must be independent of the others."""

    def __init__(self, model: Model, measure: Measure) -> None:
        self._model = model
        self._measure = measure
        self._columns = np.array(sorted(measure.held), int)
        rule = FixedRule.of(measure, _SEARCH_POINTS)
        self._sample = WeightedSample(rule.x, rule.weights)

    def summary(self, at: HeldValues) -> Float[Numbers, "3 a"]:
        return to_host(_summary(self._model.mixture, self._sample, self._columns, at))

    def slopes(
        self, at: HeldValues, weights: Float[np.ndarray, "2 a"]
    ) -> tuple[Float[Numbers, " a"], HeldValues]:
        mixture = self._model.mixture
        return to_host(_slopes(mixture, self._sample, self._columns, at, weights))

    def estimates(self, at: HeldValues, sample: WeightedSample, rtol: float) -> MomentEstimates:
        distinct, rows = np.unique(at, axis=0, return_inverse=True)
        model = self._model
        integrals = (Quadrature(model, self._measure.holding(values)) for values in distinct)
        tolerance = rtol or _HELD_RTOL
        found = [each.refined(model, tolerance, _HELD_POINTS, _SMALL_PART) for each in integrals]
        at_points = stacked([found[row] for row in rows.ravel()], keeps_axis=True)
        return allowing_for_tails_at(at_points, model, self._measure, at)


def _at_point(
    mixture: Mixture, sample: WeightedSample, columns: Array, values: Float[Array, " h"]
) -> Float[Array, " 3"]:
    prediction = mixtures.predict(mixture, sample.x.at[:, columns].set(values[None]))
    mean = sample.weights @ prediction.mean
    variance = sample.weights @ (prediction.mean - mean) ** 2
    return jnp.stack([mean, variance, sample.weights @ jax.lax.stop_gradient(prediction).std])


@compiled
def _summary(
    mixture: Mixture, sample: WeightedSample, columns: Array, at: Float[Array, "a h"]
) -> Float[Array, "3 a"]:
    return jax.lax.map(lambda values: _at_point(mixture, sample, columns, values), at).T


@compiled
def _slopes(
    mixture: Mixture,
    sample: WeightedSample,
    columns: Array,
    at: Float[Array, "a h"],
    weights: Float[Array, "2 a"],
) -> tuple[Float[Array, " a"], Float[Array, "a h"]]:
    @jax.value_and_grad
    def weighted(values: Float[Array, " h"], pair: Float[Array, " 2"]) -> Float[Array, ""]:
        return pair @ _at_point(mixture, sample, columns, values)[:2]

    return jax.lax.map(lambda item: weighted(*item), (at, weights.T))
