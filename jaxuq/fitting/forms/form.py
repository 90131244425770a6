"""What every form has in common: it models one output by latent processes and a link."""

import abc
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxuq.fitting.latent import LatentFit, Subdomain, WeightedMembers
from jaxuq.gp.links import Link
from jaxuq.gp.output import Output
from jaxuq.numerics.packing import for_host

# In nats: a form must be about fifty times as likely as a simpler one.
LEAST_EVIDENCE = 4.0
# Gives the posteriors that stand for a process: its likeliest alone, or the calibrated ones.
MembersOf = Callable[[LatentFit, Subdomain | None], WeightedMembers]


class Form(abc.ABC):
    """An alternative to the plain, stationary process of one output.

    Attributes:
        link: makes the output from the latent processes.
        evidence: as `LatentFit.evidence`, in the output's units.
        log_density: the mean of `LatentFit.log_densities`, in the output's units.
    """

    link: Link
    evidence: float
    log_density: float

    @abc.abstractmethod
    def members(self, members_of: MembersOf) -> list[WeightedMembers]:
        """The posteriors of each latent process, in the order that the link takes them."""

    @abc.abstractmethod
    def refitted(self, plain: LatentFit) -> "Form | None":
        """To more runs, starting from this fit. None if the form no longer suits them."""


@for_host
def warped_runs_and_slopes(output: Output) -> Float[Array, "2 n d"]:
    """The runs' standardised and warped inputs, and the mean's slopes there, less the trend's."""
    posterior = output.posterior
    z = posterior.metric(posterior.runs.t)
    terms = posterior.kernel.scaled_matrix(z, z) * posterior.weights[None, : posterior.size]
    length = posterior.metric.length[None]
    return jnp.stack([z * length, posterior.kernel.slopes(z, terms) / length])
