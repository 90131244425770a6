"""The `Integrator` of a model whose outputs are Gaussian processes themselves.

Each member of the model becomes a `Product` of one-dimensional integrals (`factors.py`). This file
applies the formulas of `moments.py`, `lookahead.py` and `partial_variances.py` to the members, and
averages them. The moments as functions of held inputs are [Hybrid] Eqs. 34, 40 and 41.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxuq.checks import Numbers, array_module, to_device
from jaxuq.gp.links import TINY
from jaxuq.gp.output import Output
from jaxuq.gp.posterior import RESOLUTION
from jaxuq.inputs.samples import WeightedSample
from jaxuq.integrals.factors import Product, map_moving, map_products
from jaxuq.integrals.intervals import (
    MomentEstimates,
    allowing_for_tails,
    allowing_for_tails_at,
    half_width_of_log,
    with_intervals,
)
from jaxuq.integrals.lookahead import draw_candidates, held_gains, moment_gains
from jaxuq.integrals.measure import HeldValues, Measure, Points
from jaxuq.integrals.moments import (
    OutputMoments,
    combine_members,
    gram_of,
    output_moments,
    with_fixed_gram,
)
from jaxuq.integrals.partial_variances import (
    closed_variances,
    factor_errors,
    factor_variances,
    grams_of,
)
from jaxuq.integrals.spread import OnSample, Spread, spread_of_variance
from jaxuq.integrals.subsets import Rows
from jaxuq.interval_rules import rules
from jaxuq.model.model import Model
from jaxuq.numerics.compiling import compiled
from jaxuq.numerics.mapping import map_compiled


@dataclass(frozen=True, eq=False)
class ClosedForm:
    """Exact integrals. `Integrator` says what each method returns."""

    model: Model
    measure: Measure

    def moments(self) -> OutputMoments:
        def of_member(output: Output, product: Product, fixed: Product | None) -> OutputMoments:
            return output_moments(output, product if fixed is None else product.times(fixed))

        members = map_moving(with_fixed_gram, of_member, self.model, self.measure)
        return to_device(combine_members(self.model, members))

    def estimates(self, sample: WeightedSample, rtol: float = 0.0) -> MomentEstimates:
        def of_member(output: Output, product: Product) -> tuple[OutputMoments, Spread]:
            return output_moments(output, product), spread_of_variance(output, sample)

        found = _estimates(self.model, *map_products(of_member, self.model, self.measure))
        return allowing_for_tails(found, self.model, self.measure)

    def predictor_moments(self) -> Float[np.ndarray, " 2"]:
        values = [value for _, value in sorted(self.measure.held.items())]
        return self.held().summary(np.array([values], float))[:2, 0]

    def held(self) -> "_Held":
        return _Held(self.model, self.measure)

    def gains(self, pool: Points, rng: np.random.Generator) -> tuple[Points, tuple[Any, Any, Any]]:
        values, rows = draw_candidates(pool, self.measure.groups(), self.model.level_count, rng)
        lookahead, akem, variance = moment_gains(self.model, self.measure, values, rows)
        return np.take_along_axis(values, rows, axis=0), (lookahead, akem[-1], variance[-1])

    def held_gains(
        self,
        pool: Points,
        anchors: Sequence[HeldValues],
        weights: Sequence[Float[np.ndarray, "2 a"]],
        rng: np.random.Generator,
    ) -> tuple[Points, Float[np.ndarray, "levels m"]]:
        """Half of the candidates have their held inputs at an anchor."""
        held = sorted(self.measure.held)
        groups = [*self.measure.groups(), *[(column,) for column in held]]
        values, rows = draw_candidates(pool, groups, self.model.level_count, rng)
        places = np.vstack(anchors)
        half = len(values) // 2
        values[:half, held] = places[rng.permutation(max(half, len(places)))[:half] % len(places)]
        rows[::2, held] = rng.integers(half, size=(len(rows[::2]), 1))
        gains = sum(
            np.asarray(map_products(held_gains, output, self.measure, values, rows, *target)[0])
            for output, *target in zip(self.model.outputs(), anchors, weights, strict=True)
        )
        return np.take_along_axis(values, rows, axis=0), np.asarray(gains)

    def mean_scorer(self) -> Partial:
        return Partial(_mean_scores, map_products(lambda _, p: p, self.model, self.measure))

    def partial_variances(self, rows: Rows) -> tuple[list[Any], float]:
        """They are in standardised units, in which the runs' variance is one."""
        order = np.array(self.measure.order)

        def averaged(of_member: Callable[..., Any]) -> Any:
            members = map_moving(
                grams_of, partial(of_member, order=order), self.model, self.measure
            )
            return self.model.mixture.average(members)

        if rows.is_plain:
            first, total, whole = averaged(factor_variances)
            return [first, total, None, whole], 1.0
        count = len(rows.names)
        subsets = np.vstack([rows.with_pairs, ~rows.members, rows.members.any(axis=0)])
        closed = averaged(partial(closed_variances, subsets=subsets))
        total = closed[:, -1:] - closed[:, -count - 1 : -1]
        second = rows.interactions(closed[:, : -count - 1]) if rows.has_pairs else None
        return [closed[:, :count], total, second, closed[:, -1]], 1.0

    def index_errors(
        self, rows: Rows, sample: WeightedSample, rough: list[Float[np.ndarray, "... k"]]
    ) -> list[Float[np.ndarray, "... k"]]:
        """Where each row is one factor, the posterior covariance gives its two errors."""
        if np.any(rows.members.sum(axis=1) != 1):
            return rough
        mixture = self.model.mixture
        indices, variances, unexplained = map_products(
            factor_errors, self.model, self.measure, jnp.array(self.measure.order), sample
        )
        std = np.sqrt(mixture.total_variance(variances, indices))
        allowance = rules().unexplained_share * mixture.average(unexplained)
        errors = self.model.coverage_factor * std + allowance[:, None, None]
        return [*np.moveaxis(errors, 0, -1)[:, rows.members.argmax(axis=1)], *rough[2:]]


def _estimates(model: Model, members: OutputMoments, spread: Spread) -> MomentEstimates:
    """From each member's moments, and how uncertain its variance is."""
    mixture = model.mixture
    unit = np.asarray(mixture.outputs.y.scale) ** 2
    standard = (np.asarray(members.variance).T / unit).T
    square = np.maximum(mixture.average(standard) ** 2, TINY)
    relative = Spread(
        mixture.total_variance(spread.variance, standard) / square,
        mixture.average(spread.jackknife) / square,
    )
    log_error = mixture.for_user(half_width_of_log(model.coverage_factor, relative))
    return with_intervals(combine_members(model, members), model, log_error)


def _mean_scores(
    products: Product, model: Model, x: Float[Array, "m d"], score: Callable[..., Array]
) -> Float[Array, "m *k"]:
    """Each member is scored on its own. The covariance with ȳ is H of [Chen] Eq. 46."""

    def of_member(output: Output, product: Product) -> Float[Array, " m"]:
        posterior = output.posterior
        means = product.map(lambda f: f.kernel_mean(f.slice.coordinates(x[:, f.slice.columns])))
        features = posterior.features(output.x.standardise(x))
        prior = means.prod(axis=0) @ posterior.levels.loadings() ** 2
        left = prior - posterior.explained(posterior.collapse(product.mean[None]), features)[0]
        process = posterior.widened_variance * output.y.scale**2
        variance = output.predict(x).variance
        noise = process * (posterior.jitter + posterior.mean_noise)
        return score(process * left, variance, noise)

    return model.mixture.map(of_member, products)


class _Held:
    """`HeldMoments` for which the random inputs are integrated once."""

    def __init__(self, model: Model, measure: Measure) -> None:
        self._model = model
        self._measure = measure
        self._members = (
            model.mixture.outputs,
            map_products(lambda _, p: with_fixed_gram(p), model, measure),
        )

    def summary(self, at: HeldValues) -> Float[Numbers, "3 a"]:
        mixture = self._model.mixture
        mean, variance, mean_variance = self._map_members(_summary, at).swapaxes(0, 1)
        mean_variance = mean_variance + mixture.deviations(mean) ** 2
        mean, variance, mean_variance = (
            mixture.average(values)[0] for values in (mean, variance, mean_variance)
        )
        xp = array_module(mean)
        return xp.stack([mean, variance, xp.sqrt(mean_variance)])

    def slopes(
        self, at: HeldValues, weights: Float[np.ndarray, "2 a"]
    ) -> tuple[Float[Numbers, " a"], HeldValues]:
        value, slope = self._model.mixture.average(self._map_members(_slopes, at, weights))
        return value[0], slope[0]

    def estimates(self, at: HeldValues, sample: WeightedSample, rtol: float) -> MomentEstimates:
        found = _estimates(self._model, *self._map_members(_in_full, at, sample))
        return allowing_for_tails_at(found, self._model, self._measure, at)

    def _map_members(self, function: Callable[..., Any], *arguments: object) -> Any:
        return map_compiled(lambda member: function(*member, *arguments), self._members)


def _mean_and_variance(
    output: Output, product: Product, at: Float[Array, "a h"]
) -> Float[Array, "2 a"]:
    rows = output.posterior.part_weights[None] * product.held_at(at)
    variance = output.y.scale**2 * gram_of(product).variances(rows)
    return jnp.stack([output.y.restore(rows @ product.random_mean), variance])


@compiled
def _summary(output: Output, product: Product, at: Float[Array, "a h"]) -> Float[Array, "3 a"]:
    posterior = output.posterior
    means = posterior.collapse(product.held_at(at) * product.random_mean[None])
    left = posterior.left_of(means, product.prior_of_mean(output))
    mean_variance = output.y.scale**2 * posterior.widened_variance * jnp.maximum(left, RESOLUTION)
    return jnp.vstack([_mean_and_variance(output, product, at), mean_variance])


@compiled
def _slopes(
    output: Output, product: Product, at: Float[Array, "a h"], weights: Float[Array, "2 a"]
) -> tuple[Float[Array, " a"], Float[Array, "a h"]]:
    both, pull_back = jax.vjp(lambda at: _mean_and_variance(output, product, at), at)
    return jnp.sum(weights * both, axis=0), pull_back(weights)[0]


@compiled
def _in_full(
    output: Output, product: Product, at: Float[Array, "a h"], sample: WeightedSample
) -> tuple[OutputMoments, Spread]:
    """The moments at each point, and how uncertain the variance is."""
    columns = jnp.zeros(0, int) if product.held_slice is None else product.held_slice.columns

    def holding(values: Float[Array, " h"]) -> WeightedSample:
        return sample._replace(x=sample.x.at[:, columns].set(values[None]))

    shared = OnSample.of(output, holding(at[0]))  # Its prior correlation is the same for all.

    def at_point(values: Float[Array, " h"]) -> tuple[OutputMoments, Spread]:
        features = output.posterior.features(output.x.standardise(holding(values).x))
        spread = shared._replace(features=features).spread()
        moments = output_moments(output, replace(product, at=values))
        return moments, jax.tree.map(lambda leaf: leaf * (product.fixed_gram is not None), spread)

    return jax.lax.map(at_point, at)
