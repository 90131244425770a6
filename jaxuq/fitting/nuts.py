"""Samples the hyperparameters with NumPyro's NUTS (Hoffman and Gelman 2014).

The chains start from the optimum of the usual search, and the model is a mixture of thinned draws.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.diagnostics import split_gelman_rubin
from numpyro.infer import MCMC, NUTS, init_to_value

from jaxuq.checks import as_key, require_choice, warn
from jaxuq.distributions.columns import from_scores
from jaxuq.distributions.validation import checked
from jaxuq.fitting.hyperparameters import HyperparameterSpace
from jaxuq.fitting.latent import LatentFit, WeightedMembers
from jaxuq.fitting.search import SearchResult, Task
from jaxuq.gp.likelihood import negative_log_likelihood
from jaxuq.gp.output import Output
from jaxuq.gp.own_kernels import fields_of, is_valid
from jaxuq.gp.posterior import Prior
from jaxuq.model.model import Diagnostics

# The draws that are kept. Each holds an n × n factor, and every answer visits them all.
MEMBERS = 32
# The fewest that let R-hat compare one chain with another.
_CHAINS = 2
# At most 2⁷ factorisations for a draw, where NumPyro's default allows 2¹⁰.
_TREE_DEPTH = 7
# The conventional limit of the Gelman–Rubin statistic.
_WORST_R_HAT = 1.1


class Priors(NamedTuple):
    """A user's priors, in the user's units. `lengths` is keyed by column."""

    lengths: dict[int, dist.Distribution]
    sparse: bool
    stds: dict[str, dist.Distribution]

    @classmethod
    def read(cls, priors: Any, space: HyperparameterSpace, names: Sequence[str] | None) -> "Priors":
        if not isinstance(priors, Mapping):
            raise TypeError("priors must be a dictionary, such as {'length_scale': 'sparse'}.")
        is_free = {
            "length_scale": space.free_length is not None,
            "process_std": space.variance is None,
            "noise_std": space.fits_noise,
        }
        for name in priors:
            require_choice(name, is_free, "A key of priors")
            if not is_free[name]:
                raise ValueError(f"priors has {name!r}, which is not being fitted.")
            if space.cokriging is not None and name != "length_scale":
                raise ValueError(f"priors cannot have {name!r} with several fidelity levels.")
        stds = {
            name: _positive(law, name) for name, law in priors.items() if name != "length_scale"
        }
        given = priors.get("length_scale", {})
        if isinstance(given, str):
            require_choice(given, ["sparse"], "priors['length_scale'], if not a distribution,")
            return cls({}, True, stds)
        if not isinstance(given, Mapping):
            return cls(
                dict.fromkeys(range(len(space.length)), _positive(given, "length_scale")),
                False,
                stds,
            )
        for name in given:
            require_choice(name, names or (), "A name in priors['length_scale']")
        lengths = {
            k: _positive(given[name], name) for k, name in enumerate(names or ()) if name in given
        }
        return cls(lengths, False, stds)


def _positive(law: Any, name: str) -> dist.Distribution:
    law = checked(law, f"The prior of {name}")
    if getattr(law.support, "lower_bound", -1) < 0:
        raise ValueError(f"The prior of {name} must be on positive values only.")
    return law


def _draw_prior(task: Task, priors: Priors) -> Prior:
    """The NumPyro model. What the user gave no prior for keeps that of the default fit."""
    space = task.space
    dim = len(task.space.length)
    centre, spread = space.centre_and_spread()
    vector = centre + spread * numpyro.sample("standard", dist.Normal(jnp.zeros(len(centre))))
    if priors.sparse:
        # Eriksson and Jankowiak's SAAS prior: most inverse squared length scales are near zero.
        shrinkage = numpyro.sample("shrinkage", dist.HalfCauchy(0.01))
        relevance = numpyro.sample("relevance", dist.HalfCauchy(jnp.ones(dim)))
        vector = vector.at[:dim].set(-jnp.log(shrinkage * relevance) / 2)
    for k, law in priors.lengths.items():
        vector = vector.at[k].set(jnp.log(numpyro.sample(f"length_{k}", law) / task.x.scale[k]))
    variances = {
        name: (numpyro.sample(name, law) / task.y.scale) ** 2 for name, law in priors.stds.items()
    }
    if "process_std" in variances:
        space = replace(space, variance=variances["process_std"])
    if "noise_std" in variances:
        # The last free number, which was the noise's, now stands for the process variance.
        noise = jnp.full(len(task.runs.y), variances["noise_std"])
        space = replace(space, noise_variance=noise, fits_noise=False)
        if space.fits_variance:
            vector = vector.at[-1].add(space.centre_and_spread()[0][-1] - centre[-1])
    prior = space.prior(vector, task.runs)
    scales = jnp.log(jnp.append(prior.metric.length, prior.jitter + prior.noise[0]))
    fields = (field.value.ravel() for field in fields_of(prior.kernel))
    numpyro.deterministic("watched", jnp.concatenate([scales, *fields]))
    return prior


def sample_outputs(
    plain: Sequence[LatentFit], priors: Any, draws: int, seed: int
) -> tuple[list[WeightedMembers], Diagnostics]:
    """Each output's draws, with equal weights. Warns if the chains have not converged."""
    setup = plain[0].setup
    space = setup.tasks[0].space
    if not space.free_count:
        raise ValueError("Every hyperparameter is fixed, so method='nuts' has nothing to sample.")
    given = Priors.read(priors, space, setup.names)
    if setup.slopes is not None and "noise_std" in given.stds:
        raise ValueError("priors cannot have 'noise_std' with gradients.")
    members = []
    reports = []
    for process, key in zip(plain, jax.random.split(as_key(seed), len(plain)), strict=True):
        candidate = process.likeliest
        outputs, report = _sample(candidate.task, candidate.best, given, draws, key)
        widened = [output.widened(candidate.widening) for output in outputs]
        members.append((widened, np.full(MEMBERS, 1 / MEMBERS)))
        reports.append(report)
    diagnostics = jax.tree.map(lambda *values: np.array(values), *reports)
    r_hat = diagnostics.r_hat.max()
    divergences = diagnostics.divergences.sum()
    if not r_hat < _WORST_R_HAT or divergences:
        message = (
            f"NUTS has R-hat {r_hat:.2f} and {divergences} divergences. "
            "Raise draws, or narrow the priors, before you rely on it."
        )
        warn(message)
    return members, diagnostics


def _sample(
    task: Task, best: SearchResult, priors: Priors, draws: int, key: Array
) -> tuple[list[Output], Diagnostics]:
    """`MEMBERS` posteriors, thinned from `draws` per chain after as many warm-up steps."""
    task = jax.device_put(task)

    def model() -> None:
        prior = _draw_prior(task, priors)
        log_likelihood = -negative_log_likelihood(prior, task.runs)
        numpyro.factor("runs", jnp.where(is_valid(prior.kernel), log_likelihood, -jnp.inf))

    standard = best.at.point / task.space.centre_and_spread()[1]
    # NumPyro would start the other variables near 1, which in the user's units may be anywhere.
    start = init_to_value(values={"standard": standard, **_medians(priors)})
    sampler = NUTS(model, init_strategy=start, max_tree_depth=_TREE_DEPTH, target_accept_prob=0.9)
    chains = MCMC(
        sampler,
        num_warmup=draws,
        num_samples=draws,
        num_chains=_CHAINS,
        chain_method="vectorized",
        progress_bar=False,
    )
    chains.run(key, extra_fields=("diverging",))
    samples = jax.device_get(chains.get_samples())

    @jax.jit
    def member(sample: dict[str, Array]) -> Output:
        return task.output(numpyro.handlers.substitute(_draw_prior, sample)(task, priors))

    watched = samples.pop("watched").reshape(_CHAINS, draws, -1)
    rows = np.linspace(0, _CHAINS * draws - 1, MEMBERS).astype(int)
    members = [member({name: values[row] for name, values in samples.items()}) for row in rows]
    divergences = np.sum(np.asarray(chains.get_extra_fields()["diverging"]))
    return members, Diagnostics(_worst_r_hat(watched), divergences)


def _medians(priors: Priors) -> dict[str, Float[np.ndarray, ""]]:
    """By the variable's name. From the density, since a user's class need not sample."""
    laws = {f"length_{k}": law for k, law in priors.lengths.items()} | priors.stds
    return {name: from_scores([law], np.zeros((1, 1)))[0, 0] for name, law in laws.items()}


def _worst_r_hat(watched: Float[np.ndarray, "chains draws k"]) -> Float[np.ndarray, ""]:
    moving = watched[..., np.ptp(watched, axis=(0, 1)) > 0]
    return np.max(split_gelman_rubin(moving), initial=1.0)
