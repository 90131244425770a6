"""95 % intervals for Sobol indices."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxuq.estimate import Estimate
from jaxuq.gp.output import Output
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.samples import WeightedSample
from jaxuq.integrals.factors import Product, map_products
from jaxuq.integrals.intervals import read_for_report
from jaxuq.integrals.measure import Measure
from jaxuq.integrals.spread import OnSample
from jaxuq.model.model import Model
from jaxuq.numerics.compiling import compiled
from jaxuq.numerics.plans import replicate_error
from jaxuq.quantities.sobol import ByInput, partial_variances, sampled_variances, sobol
from jaxuq.quantities.subsets import Groups, Rows, input_rows


@dataclass(frozen=True, repr=False)
class SobolEstimates(ByInput):
    """The indices of `uq.sobol`, each with its interval."""

    names: tuple[str, ...]
    first: Estimate
    total: Estimate
    second: Estimate | None = None


def sobol_intervals(
    model: Model, inputs: Inputs, *, order: int = 1, groups: Groups = None
) -> SobolEstimates:
    """Sobol indices with 95 % intervals. See `moment_intervals`.

    Args:
        model, inputs: as in `moment_intervals`.
        order, groups: as in `uq.sobol`.

    Returns:
        The inputs' `names`, and `first` and `total`, each an `Estimate` with an entry for each.
        With `order=2`, `second` is one too.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = inputs.design(30)
        >>> model = uq.fit(x, x[:, 0] + x[:, 1], inputs=inputs)
        >>> first = uq.sobol_intervals(model, inputs).first
        >>> print(first.low.round(2), first.high.round(2))  # 0.5² and 3² / 12, which sum to 1
        [0.25 0.75] [0.25 0.75]
    """
    measure, sample = read_for_report(model, inputs)
    rows = Rows.read(measure, order, groups)
    indices = jax.device_get(sobol(model, inputs, order=order, groups=groups))
    found = [indices.first, indices.total, *[indices.second] * rows.has_pairs]
    # From here on the outputs' axis is last, even if there is one output.
    values = [part if model.output_count > 1 else part[..., None] for part in found]
    errors = [model_errors(model, sample, part) for part in values]
    if not model.has_closed_form:
        *parts, variance = jax.device_get(sampled_variances(model, measure, rows))
        of_rule = [
            replicate_error(np.moveaxis(part.T / variance.T, -1, 0)) for part in parts[: len(found)]
        ]
        errors = list(map(np.hypot, errors, of_rule))
    elif np.all(rows.members.sum(axis=1) == 1):
        errors[:2] = _linearised_errors(model, measure, sample)[:, rows.members.argmax(axis=1)]
    if rows.has_pairs:
        errors[2] *= 1 - np.eye(len(rows.names))[..., None]
    estimates = (within_unit(v, np.reshape(e, v.shape)) for v, e in zip(found, errors, strict=True))
    return SobolEstimates(indices.names, *estimates)


def within_unit(value: Float[np.ndarray, "*n"], error: Float[np.ndarray, "*n"]) -> Estimate:
    return Estimate(
        np.clip(value, 0, 1), np.clip(value - error, 0, 1), np.clip(value + error, 0, 1)
    )


def model_errors(
    model: Model, sample: WeightedSample, shares: Float[np.ndarray, "... k"]
) -> Float[np.ndarray, "... k"]:
    """Of any shares of the variance, if the model's errors are independent from run to run."""
    mean, std = model.on_host().predict(np.asarray(sample.x))
    residual = sample.weights @ std**2
    unexplained = residual / (residual + sample.weights @ (mean - sample.weights @ mean) ** 2)
    shares = shares.clip(0, 1)
    spread = 2 * np.sqrt(shares * (1 - shares) * unexplained / model.run_count)
    # The variance that the predictor does not explain could belong to any input.
    return model.coverage_factor * spread + unexplained


def _linearised_errors(
    model: Model, measure: Measure, sample: WeightedSample
) -> Float[np.ndarray, "2 factors k"]:
    """Of each factor's first and total index, from the posterior covariance."""
    values, variances, unexplained = map_products(
        _sobol_errors, model, measure, jnp.array(measure.order), sample
    )
    std = np.sqrt(model.mixture.total_variance(variances, values))
    errors = model.coverage_factor * std + model.mixture.average(unexplained)[:, None, None]
    return np.moveaxis(errors, 0, -1)


@compiled
def _sobol_errors(
    output: Output, product: Product, order: Int[Array, " d"], sample: WeightedSample
) -> tuple[Float[Array, "2 factors"], Float[Array, "2 factors"], Float[Array, ""]]:
    """The first and total indices, their variances to first order, and the unexplained share.

    An index is E[effect²] / D, so a change δg of the process moves it by
    2 E[(effect − index × (μ − μ̄)) δg] / D.
    """
    first, total, variance = partial_variances(output, product, None, order)
    indices = jnp.stack([first, total]) / variance
    weights = output.posterior.part_weights
    rows = input_rows(product.columns, order)
    at_sample = product.map(lambda f: f.slice.features(sample.x[:, f.slice.columns]))[rows]
    means = product.map(lambda f: f.rule.root_weights**2 @ f.slice.features(f.rule.nodes))[rows]
    whole = at_sample.prod(axis=0) @ weights
    centre = means.prod(axis=0) @ weights
    alone = jnp.einsum("fmn,fn,n->fm", at_sample, _all_but_one(means), weights) - centre
    in_all = whole[None] - jnp.einsum("fmn,fn,n->fm", _all_but_one(at_sample), means, weights)
    slopes = (
        2
        * (jnp.stack([alone, in_all]) - indices[..., None] * (whole - centre)[None, None])
        / variance
    )
    variances = OnSample.of(output, sample).variances_of_averages(slopes.reshape(indices.size, -1))
    residual = sample.weights @ output.posterior.predict(output.x.standardise(sample.x))[1]
    return indices, variances.reshape(indices.shape), residual / (residual + variance)


def _all_but_one(factors: Float[Array, "factors ..."]) -> Float[Array, "factors ..."]:
    """For each factor, the product of the others."""
    one = jnp.ones_like(factors[:1])
    before = jnp.cumprod(jnp.concatenate([one, factors[:-1]]), axis=0)
    return before * jax.lax.cumprod(jnp.concatenate([factors[1:], one]), reverse=True)
