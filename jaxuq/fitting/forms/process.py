"""One fitted process, and a form: a way to model one output by one or more of them."""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.fitting.candidates import CalibrationOptions, CandidateModels, Territory
from jaxuq.fitting.ensemble import Candidate, WeightedMembers
from jaxuq.fitting.options import Setup
from jaxuq.gp.links import Link
from jaxuq.gp.output import Output, Prediction
from jaxuq.gp.posterior import Posterior
from jaxuq.numerics.packing import for_host

# In nats, what it takes to state a process's constant.
CONSTANT_COST = 2.0
# A run that nothing predicts counts as one drawn from a spread of e⁴ standard deviations.
_LEAST_LOG_DENSITY = -4.0
# A squared error below this, of a standardised output, is that of the arithmetic.
_ROUND_OFF = 1e-30
# A search starts from the prior's centre and from shorter length scales, as in `starting_offsets`.
_STARTS = np.array([0.0, -1.5])


class Process(NamedTuple):
    """The candidate models of one set of values, and the likeliest of them."""

    models: CandidateModels
    lead: Candidate

    @property
    def setup(self) -> Setup:
        return self.models.setup

    @property
    def posterior(self) -> Posterior:
        return self.lead.best.output.posterior

    def rival(self, setup: Setup, earlier: "Process | None" = None) -> "Process":
        """The same candidates fitted to another setup; from where `earlier` ended, if given."""
        models = self.models.like(setup)
        if earlier is not None:
            return Process(models, models.continue_from(earlier.models, earlier.lead))
        space = setup.tasks[0].space
        starts = _STARTS if space.directions is None else _STARTS[:1]
        offsets = np.outer(starts, np.ones(space.free_count))
        (lead,) = models.leads([offsets], rough=models.shared)
        return Process(models, lead)

    @property
    def evidence(self) -> float:
        """The log density of all the runs' values, with the hyperparameters' cost taken off."""
        level = self.setup.level[self.setup.run_of_row]
        count = len(level)
        scaling = np.log(np.ravel(self.lead.task.y.scale))[level].sum()
        return float(-self.lead.cost() - scaling - count * np.log(2 * np.pi) / 2 - CONSTANT_COST)

    def log_densities(self, candidate: Candidate | None = None) -> Float[np.ndarray, " n"]:
        """Of each run as the others predict it, once calibrated, and up to a constant."""
        candidate = candidate or self.lead
        count = len(self.setup.t)
        errors, variances = candidate.left_out[:, :count]
        excess = np.mean(errors**2 / variances) * candidate.optimism + np.finfo(float).tiny
        standard = np.maximum(-np.log(variances * excess + _ROUND_OFF) / 2, _LEAST_LOG_DENSITY)
        if count == 1:  # There are no others to predict it.
            standard[:] = _LEAST_LOG_DENSITY
        return standard - np.log(np.ravel(candidate.task.y.scale))[self.setup.level]

    def left_out(self, candidate: Candidate | None = None) -> Prediction:
        """Each run as the others predict it, on the host."""
        candidate = candidate or self.lead
        output = candidate.best.output
        errors, variances = candidate.left_out
        prediction = output.at_runs(output.posterior.runs.y - errors, variances)
        return jax.tree.map(lambda leaf: leaf[: len(self.setup.t)], prediction)

    def members(
        self, calibration: CalibrationOptions, territory: Territory | None = None
    ) -> WeightedMembers:
        return self.models.members(self.lead, calibration, territory)

    def output(self) -> Output:
        return self.lead.best.output.widened(self.lead.optimism)


class Form(abc.ABC):
    """A rival of the plain process of one output.

    Attributes:
        evidence: as `Process.evidence`, in the output's units.
        log_density: the mean of `Process.log_densities`, in the output's units.
    """

    link: Link
    evidence: float
    log_density: float

    @abc.abstractmethod
    def leads(self) -> list[Output]:
        """One posterior for each latent process."""

    @abc.abstractmethod
    def members(self, calibration: CalibrationOptions) -> list[WeightedMembers]:
        """The calibrated posteriors of each."""

    @abc.abstractmethod
    def refitted(self, plain: Process) -> "Form | None":
        """To more runs, starting from this fit. None if the form no longer suits them."""


@for_host
def warped_runs_and_slopes(output: Output) -> Float[Array, "2 n d"]:
    """The runs' standardised and warped inputs, and the mean's slopes there, less the trend's."""
    posterior = output.posterior
    z = posterior.metric(posterior.runs.t)
    terms = posterior.kernel.matrix(z, z) * posterior.weights[None, : posterior.size]
    length = posterior.metric.length[None]
    return jnp.stack([z * length, posterior.kernel.slopes(z, terms) / length])
