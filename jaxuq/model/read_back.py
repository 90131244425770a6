"""A fitted model's `Hyperparameters` and its likelihood, read from its posteriors.

`fitting/given.py` goes the other way. Of a mixture, both are averages over the members of most
weight: the best candidate, or all the draws of NUTS.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxuq.gp.evidence import log_density
from jaxuq.gp.kernels import is_own, kernel_names
from jaxuq.gp.links import Transform
from jaxuq.gp.output import Output
from jaxuq.gp.posterior import Posterior, slope_jitter
from jaxuq.gp.trends import DEGREES, Trend
from jaxuq.model.hyperparameters import Hyperparameters, Structure
from jaxuq.model.mixture import Mixture
from jaxuq.numerics.compiling import compiled_lightly
from jaxuq.numerics.mapping import map_first_axis
from jaxuq.numerics.packing import for_host

# Noises that agree to this share are one value, and a slope's that is this share of its jitter is
# none. Either has been through a few roundings.
_ROUND_OFF = 1e-9


def hyperparameters_of(mixture: Mixture, structure: Structure) -> Hyperparameters:
    """Of a concrete mixture of one output. `structure` has what only its `Model` knows."""
    mixture = jax.device_get(mixture)
    (link,) = _transforms(mixture, "hyperparameters")
    (leaders,) = np.nonzero(mixture.weights[0] == mixture.weights.max())
    members = [_of_member(mixture.take(row), replace(structure, link=link)) for row in leaders]
    return jax.tree.map(lambda *leaves: np.mean(leaves, axis=0), *members)


@compiled_lightly
def log_evidence(mixture: Mixture) -> Float[Array, ""]:
    """Summed over the outputs, which are independent."""
    posterior = mixture.outputs.posterior
    if posterior.runs.slope is not None and posterior.metric.directions is not None:
        raise ValueError("A model along directions has no likelihood of the slopes added to it.")
    links = _transforms(mixture, "likelihood")
    by_member = []
    for index, link in enumerate(links):
        members = mixture.take(slice(index * mixture.members, (index + 1) * mixture.members))
        by_member.append(map_first_axis(lambda one, link=link: _log_density(one, link), members))
    return mixture.of_leaders(jnp.concatenate(by_member)).sum()


def _transforms(mixture: Mixture, wanted: str) -> list[Transform]:
    links: list[Any] = [link for link, _ in mixture.linked]
    if pieces := [link.label for link in links if link.is_piecewise]:
        raise ValueError(
            f"This output is modelled as the {pieces[0]}, and so has no {wanted} of one Gaussian "
            "process. Fit it with transform=None."
        )
    return links


def _log_density(output: Output, link: Transform) -> Float[Array, ""]:
    posterior = output.posterior
    prior = replace(posterior.prior, trend=posterior.fitted_trend)
    if output.level_y is None:
        return log_density(prior, posterior.runs, output.x, output.y, link)
    # A posterior's runs have been weighted already, and `level_y` allows for that.
    levels = replace(posterior.levels, weight=jnp.ones(posterior.levels.count))
    return log_density(
        replace(prior, levels=levels), posterior.runs, output.x, output.level_y, link
    )


def _of_member(output: Output, structure: Structure) -> Hyperparameters:
    posterior: Any = output.posterior
    count = posterior.levels.count
    dim = len(output.x.scale)
    ratios = np.ones((1, dim)) if count == 1 else posterior.levels.length_ratio
    lengths = (posterior.metric.length * output.x.scale)[None] / ratios[:, :dim]
    whole_stds = np.sqrt(posterior.variance) * np.atleast_1d((output.level_y or output.y).scale)
    fields: dict[str, Any] = {"length_scale": lengths[0], "process_std": whole_stds[0]}
    if count > 1:
        fields = {
            "length_scale": lengths,
            "process_std": whole_stds * np.append(1.0, posterior.levels.innovation),
            "rho": posterior.levels.correlation * whole_stds[1:] / whole_stds[:-1],
        }
    if posterior.widening != 1:
        fields["widening"] = posterior.widening

    terms, of_slopes = _terms_and_slope_jitter(posterior)
    trend = _name_of(terms, count)
    of_metric, structure = _of_metric(output, structure)
    if trend == "sparse":
        structure = replace(structure, trend=terms, x=output.x)
    kernel = posterior.kernel if is_own(posterior.kernel) else kernel_names(posterior.kernel, 1)[0]
    fields |= of_metric | _noises(output, whole_stds, of_slopes)
    return Hyperparameters(**fields, kernel=kernel, trend=trend, _structure=structure)


def _terms_and_slope_jitter(posterior: Posterior) -> tuple[Trend, Float[np.ndarray, " n"]]:
    """The trend without its padding, and what each row has of noise for stability's sake."""
    trend, of_slopes = _derived(posterior)
    level = None if trend.level is None else trend.level[trend.active]
    powers = trend.powers[trend.active]
    recurrence = trend.recurrence[: powers.max(initial=0)]
    return Trend(powers, recurrence, np.ones(len(powers), bool), level), of_slopes


@for_host
def _derived(posterior: Posterior) -> tuple[Trend, Float[Array, " n"]]:
    of_slopes = slope_jitter(posterior.runs, posterior.metric, posterior.jitter)
    return posterior.fitted_trend, of_slopes


def _name_of(terms: Trend, levels: int) -> str:
    """All the terms up to one degree span the same functions, whatever their recurrence."""
    degree = terms.powers.sum(axis=1).max(initial=-1)
    name = next((name for name in DEGREES if DEGREES[name] == degree), None)
    if name is None:
        return "sparse"
    wanted = 0 if degree < 0 else levels * Trend.size_of(name, terms.powers.shape[1])
    return name if len(terms) == wanted else "sparse"


def _of_metric(output: Output, structure: Structure) -> tuple[dict[str, Any], Structure]:
    """The leaves of any warp, categories and directions, and the structure with their rest."""
    metric: Any = output.posterior.metric
    fields = {}
    if (warp := metric.warp) is not None and warp.active.any():
        fields["softness"] = (warp.softness * output.x.scale)[warp.active]
        fixed = replace(warp, softness=np.ones_like(warp.softness))
        structure = replace(structure, warp=fixed, x=output.x)
    if (categories := metric.categories) is not None:
        fields["positions"] = categories.positions[categories.is_seen]
        fixed = replace(categories, positions=np.where(categories.is_seen, 0, categories.positions))
        structure = replace(structure, categories=fixed, x=output.x)
    if metric.directions is not None and (is_used := metric.directions.any(axis=0)).any():
        fields["directions"] = metric.directions[:, is_used] / output.x.scale[:, None]
        if (levels := output.posterior.levels).count > 1:
            fields["direction_scale"] = 1 / levels.length_ratio[:, -len(is_used) :][:, is_used]
    return fields, structure


def _noises(
    output: Output, whole_stds: Float[np.ndarray, " levels"], of_slopes: Float[np.ndarray, " n"]
) -> dict[str, Float[np.ndarray, "..."]]:
    """Those of the values and the slopes, if they have any: by level, or else run by run."""
    posterior: Any = output.posterior
    runs = posterior.runs
    level = np.zeros(posterior.size, int) if runs.level is None else runs.level
    excess = posterior.noise - of_slopes
    stds = whole_stds[level] * np.sqrt(np.where(excess > _ROUND_OFF * of_slopes, excess, 0))
    of_runs = level[runs.is_value]
    fields = {}
    if stds[runs.is_value].any():
        fields["noise_std"] = _by_level_if_alike(stds[runs.is_value], of_runs)
    if stds[is_slope := runs.real & ~runs.is_value].any():
        column = runs.slope[is_slope] - 1
        table = np.full((len(of_runs), len(output.x.scale)), np.nan)
        table[runs.run[is_slope], column] = stds[is_slope] / output.x.scale[column]
        fields["gradient_noise_std"] = _by_level_if_alike(table, of_runs)
    return fields


def _by_level_if_alike(
    stds: Float[np.ndarray, "n *d"], level: Int[np.ndarray, " n"]
) -> Float[np.ndarray, "..."]:
    """NaN marks a slope that is not known, which may have any noise. It becomes zero."""
    known = np.nan_to_num(stds)
    by_level = np.stack([known[level == index].max(axis=0) for index in range(level.max() + 1)])
    if not np.all(np.isnan(stds) | np.isclose(stds, by_level[level], rtol=_ROUND_OFF, atol=0)):
        return known
    return by_level if len(by_level) > 1 else by_level[0]
