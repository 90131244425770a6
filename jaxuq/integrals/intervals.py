"""95 % intervals for the output's moments and Sobol indices."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import stdtrit

from jaxuq.checks import Numbers, as_generator, is_traced
from jaxuq.display import Displayed
from jaxuq.estimate import Estimate
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.net import NET_POINTS, Net
from jaxuq.integrals.factors import Product, map_products
from jaxuq.integrals.measure import Measure
from jaxuq.integrals.moments import OutputMoments, combine_members, output_moments
from jaxuq.integrals.sobol import ByInput, input_rows, partial_variances, sobol
from jaxuq.integrals.spread import OnNet, variance_of_variance
from jaxuq.surrogate.host import ENSEMBLE_FREEDOM
from jaxuq.surrogate.model import Model
from jaxuq.surrogate.output import Output


@dataclass(frozen=True, repr=False)
class MomentEstimates(Displayed):
    """The output's mean and variance, each with its interval."""

    mean: Estimate
    variance: Estimate


@dataclass(frozen=True, repr=False)
class SobolEstimates(ByInput):
    """The indices of `uq.sobol`, each with its interval."""

    names: tuple[str, ...]
    first: Estimate
    total: Estimate


def moment_intervals(model: Model, inputs: Inputs) -> MomentEstimates:
    """The mean and variance with 95 % intervals, as a study reports them.

    Those of a single posterior are often too narrow: fit with `method="ensemble"`.
    """
    return estimate_moments(model, *_read(model, inputs))


def sobol_intervals(model: Model, inputs: Inputs) -> SobolEstimates:
    """First-order and total Sobol indices with 95 % intervals. See `moment_intervals`."""
    measure, net = _read(model, inputs)
    indices = jax.device_get(sobol(model, inputs))
    values, variances, unexplained = map_products(
        _sobol_errors, model, measure, jnp.array(measure.order), net
    )
    std = np.sqrt(model.stack.average(variances + model.stack.deviations(values) ** 2))
    # The variance that the predictor does not explain could belong to any input.
    errors = model.stack.for_user(
        quantile(model) * std + model.stack.average(unexplained)[:, None, None]
    )
    first, total = (
        Estimate(value, np.clip(value - error, 0, 1), np.clip(value + error, 0, 1))
        for value, error in zip((indices.first, indices.total), errors, strict=True)
    )
    return SobolEstimates(indices.names, first, total)


def _read(model: Model, inputs: Inputs) -> tuple[Measure, Net]:
    measure = Measure.read(model, inputs, None)
    if is_traced(model, inputs):
        raise ValueError("Intervals are for reports. Under a JAX transformation use uq.moments.")
    measure.require_moments(model)
    measure.warn_if_unseen(model)
    net = Net.over(inputs, NET_POINTS, as_generator(0))
    return measure, net._replace(x=np.asarray(net.x)[:, measure.order])


def quantile(model: Model) -> float:
    """Standard deviations in half an interval. σ² is estimated, so the errors are Student's t."""
    posterior = model.stack.outputs.posterior
    runs, terms = np.asarray(posterior.runs.real), np.asarray(posterior.trend.active)
    if model.level_count > 1:  # The costliest level has the fewest runs to judge its variance by.
        runs = runs & (np.asarray(posterior.runs.level) == model.level_count - 1)
        terms = terms & (np.asarray(posterior.trend.level) == model.level_count - 1)
    freedom = (runs.sum(axis=1) - terms.sum(axis=1)).min()
    most = ENSEMBLE_FREEDOM if model.stack.members > 1 else np.inf
    return float(stdtrit(np.clip(freedom, 1, most), 0.975))


def estimate_moments(model: Model, measure: Measure, net: Net) -> MomentEstimates:
    def of_member(output: Output, product: Product) -> tuple[OutputMoments, Array]:
        return output_moments(output, product), variance_of_variance(output, net)

    return moment_estimates(model, *map_products(of_member, model, measure))


def moment_estimates(
    model: Model, each: OutputMoments, within: Float[Numbers, "members ..."]
) -> MomentEstimates:
    """From each member's moments, and its variance of the variance in standardised units."""
    moments, unit = combine_members(model, each), np.asarray(model.stack.outputs.y.scale) ** 2
    standard = (np.asarray(each.variance).T / unit).T
    relative = model.stack.average(within + model.stack.deviations(standard) ** 2) / np.maximum(
        model.stack.average(standard) ** 2, 1e-300
    )
    error = quantile(model) * np.sqrt(moments.mean_variance)
    # The variance is positive, so its interval is that of a lognormal.
    factor = np.exp(quantile(model) * np.sqrt(np.log1p(model.stack.for_user(relative))))
    mean, variance = moments.mean, moments.variance
    return MomentEstimates(
        Estimate(mean, mean - error, mean + error),
        Estimate(variance, variance / factor, variance * factor),
    )


@jax.jit
def _sobol_errors(
    output: Output, product: Product, order: Int[Array, " d"], net: Net
) -> tuple[Float[Array, "2 factors"], Float[Array, "2 factors"], Float[Array, ""]]:
    """The first and total indices, their variances to first order, and the unexplained share.

    An index is E[effect²] / D, so a change δg of the process moves it by
    2 E[(effect − index × (μ − μ̄)) δg] / D.
    """
    first, total, variance = partial_variances(output, product, None, order)
    indices, weights = jnp.stack([first, total]) / variance, output.posterior.part_weights
    rows = input_rows(product.columns, order)
    at_net = product.map(lambda f: f.slice.features(net.x[:, f.slice.columns]))[rows]
    means = product.map(lambda f: f.rule.root_weights**2 @ f.slice.features(f.rule.nodes))[rows]
    whole, centre = at_net.prod(axis=0) @ weights, means.prod(axis=0) @ weights
    alone = jnp.einsum("fmn,fn,n->fm", at_net, _all_but_one(means), weights) - centre
    in_all = whole[None] - jnp.einsum("fmn,fn,n->fm", _all_but_one(at_net), means, weights)
    slopes = (
        2
        * (jnp.stack([alone, in_all]) - indices[..., None] * (whole - centre)[None, None])
        / variance
    )
    variances = OnNet.of(output, net).variances_of_averages(slopes.reshape(indices.size, -1))
    residual = net.weights @ output.posterior.predict(output.x.standardise(net.x))[1]
    return indices, variances.reshape(indices.shape), residual / (residual + variance)


def _all_but_one(factors: Float[Array, "factors ..."]) -> Float[Array, "factors ..."]:
    """For each factor, the product of the others."""
    one = jnp.ones_like(factors[:1])
    before = jnp.cumprod(jnp.concatenate([one, factors[:-1]]), axis=0)
    return before * jax.lax.cumprod(jnp.concatenate([factors[1:], one]), reverse=True)
