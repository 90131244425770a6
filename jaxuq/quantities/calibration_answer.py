"""`CalibrationEstimates`: the posterior of the inputs, as a study hands it to its user."""

import inspect
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.special import ndtri

from jaxuq.checks import as_floats, import_extra, warn
from jaxuq.display import Displayed, Sheet, as_text
from jaxuq.distributions.atoms import Discrete
from jaxuq.distributions.columns import from_scores
from jaxuq.estimate import Estimate, with_matching_digits
from jaxuq.inputs.joint import Inputs
from jaxuq.inverse.as_inputs import posterior_inputs
from jaxuq.inverse.findings import CREDIBLE_LEVELS, Mode

# In nats. Past this, some event of the posterior may get quite another probability from the copula.
# It is what a correlation of 0.4 is worth.
MOST_COPULA_LOSS = 0.1
_BEYOND_COPULA = (
    "the inputs depend on each other in a way that result.posterior cannot hold, as along a curved "
    "ridge or between modes. Its marginals are right; for anything joint, use result.samples"
)


@dataclass(frozen=True, repr=False, eq=False)
class CalibrationEstimates(Displayed):
    """The posterior. Each interval is the doubt that the runs leave about that number.

    The steps of a study's history have only the first five fields.

    Attributes:
        names: those of the inputs.
        mean, std: of each input.
        log_evidence: the log of the observations' density, averaged over the prior.
        noise: the mean of the noise, if it had a prior.
        samples, noise_samples: draws of the inputs, `(m, d)`, and of that noise.
        sampler: what made the draws, and how they were checked.
        modes: the `weight` and the `mean` of each, the likeliest first.
        uninformed: the inputs whose own distribution the data leave as it was.
        output_names: those of the observations, if they had any.
        observed, observed_std: the mean of each output's measurements, and its error.
        fitted: each output's median over the posterior, within its 95 % credible interval.
        unreached: the outputs, counted from 0, whose observation no likely inputs give.
        doubts: the warnings about the data.
    """

    names: tuple[str, ...] = field(repr=False)
    mean: Estimate
    std: Estimate
    log_evidence: Estimate
    noise: Estimate | None
    # What the study compares with its tolerance, and what has that error.
    _error: float = field(repr=False)
    _least_known: str = field(repr=False)
    # The sampling error of the same, which no run can lessen.
    _sampling_error: float = field(repr=False)
    samples: Float[np.ndarray, "m d"] = field(default_factory=lambda: np.empty((0, 0)), repr=False)
    noise_samples: Float[np.ndarray, " m"] | None = field(default=None, repr=False)
    sampler: str = field(default="", repr=False)
    modes: tuple[Mode, ...] = field(default=(), repr=False)
    uninformed: tuple[str, ...] = field(default=(), repr=False)
    output_names: tuple[str, ...] | None = field(default=None, repr=False)
    observed: Float[np.ndarray, " k"] | None = field(default=None, repr=False)
    observed_std: Float[np.ndarray, " k"] | None = field(default=None, repr=False)
    fitted: Estimate | None = field(default=None, repr=False)
    unreached: tuple[int, ...] = field(default=(), repr=False)
    doubts: tuple[str, ...] = field(default=(), repr=False)
    _chains: int = field(default=1, repr=False)
    _copula_loss: float = field(default=0.0, repr=False)
    _density: Any = field(default=None, repr=False)  # A `PosteriorDensity`.
    _sample: Any = field(default=None, repr=False)  # A `PosteriorSample`.

    @property
    def posterior(self) -> Inputs:
        """The posterior as `Inputs`: smooth marginals with a Gaussian copula.

        It warns if that copula cannot hold the inputs' dependence.
        """
        self._require_concluded()
        if self._copula_loss > MOST_COPULA_LOSS:
            warn(f"In this posterior {_BEYOND_COPULA}.")
        return self._posterior

    @cached_property
    def _posterior(self) -> Inputs:
        return posterior_inputs(self._density.priors, self._sample)

    def log_density(self, x: ArrayLike, noise: ArrayLike | None = None) -> Float[Array, "*m"]:
        """The log of the prior times the likelihood, in pure JAX. Its integral is the evidence.

        Args:
            x: one point `(d,)`, or several `(m, d)`.
            noise: if the noise had a prior, its value: one number, or one for each point.

        Returns:
            A scalar for one point, and else `(m,)`. Outside the prior's support it is −∞.
        """
        self._require_concluded()
        priors = self._density.priors
        if (noise is None) != (priors.noise is None):
            raise ValueError("Give noise if, and only if, the noise had a prior.")
        points = priors.inputs.read_points(x)
        level = as_floats(1.0 if noise is None else noise, "noise")
        if level.shape not in ((), (len(points),)):
            raise ValueError(f"noise must be one number or {len(points)}; got {level.shape}.")
        found = self._density.log_at(points, (level + np.zeros(len(points)))[:, None])
        return jnp.asarray(found[0] if len(points) == 1 and np.ndim(x) < 2 else found)

    def to_arviz(self) -> Any:
        """The draws by chain, with a variable for each input. It needs the extra `jaxuq[arviz]`."""
        self._require_concluded()
        arviz = import_extra("arviz", "arviz")
        draws = {name: values.reshape(self._chains, -1) for name, values in self.draws.items()}
        if "posterior" in inspect.signature(arviz.from_dict).parameters:  # Before ArviZ 1.
            return arviz.from_dict(posterior=draws)
        return arviz.from_dict({"posterior": draws})

    @property
    def draws(self) -> dict[str, Float[np.ndarray, " m"]]:
        """Internal: those of each input that varies, and of an unknown noise, by name."""
        draws = {self.names[k]: self.samples[:, k] for k in self._density.priors.free}
        if self.noise_samples is not None:
            name = "noise"
            while name in self.names:
                name += "_"
            draws[name] = self.noise_samples
        return draws

    def prior_of(self, name: str) -> Any:
        """Internal: the distribution that one of the `draws` had before the measurements."""
        priors = self._density.priors
        return priors.inputs[name] if name in self.names else priors.noise

    def prior_quantiles(self, name: str) -> Float[np.ndarray, " 3"] | None:
        """Internal: its quantiles at `CREDIBLE_LEVELS`, unless it is discrete."""
        if isinstance(law := self.prior_of(name), Discrete):
            return None
        return from_scores([law], ndtri(CREDIBLE_LEVELS)[:, None])[:, 0]

    def _require_concluded(self) -> None:
        if self._density is None:
            raise ValueError("A step of the history has no draws. Use the study's result.")

    def _sheet(self) -> Sheet:
        rows = [[name, self.mean[k], self.std[k]] for k, name in enumerate(self.names)]
        notes = [f"log evidence {self.log_evidence}"]
        notes += [f"noise {self.noise}"] * (self.noise is not None)
        if self._density is None:
            return Sheet("", ["input", "mean", "std"], rows, notes)
        labels = self._density.priors.inputs.labels or [None] * len(rows)
        for row, values, known in zip(rows, self.samples.T, labels, strict=True):
            quantiles = np.quantile(values, CREDIBLE_LEVELS)
            row.insert(1, _shares(values, known) if known else credible_range(quantiles))
        # The range comes first, or the mean's far narrower interval would be taken for it.
        header = ["input", "95 % of the posterior", "mean", "std"]
        return Sheet("", header, rows, [*notes, *self._remarks()])

    def _remarks(self) -> list[str]:
        remarks = list(self.doubts)
        if len(self.modes) > 1:
            each = (
                f"{100 * mode.weight:.3g} % about ({as_text(mode.mean, 4)})" for mode in self.modes
            )
            remarks.append(f"the posterior has {len(self.modes)} modes: {'; '.join(each)}")
        if self.uninformed:
            remarks.append(f"the data do not inform {', '.join(self.uninformed)}")
        if self._copula_loss > MOST_COPULA_LOSS:
            remarks.append(_BEYOND_COPULA)
        return [*remarks, f"the draws are from {self.sampler}"]


def credible_range(quantiles: Float[np.ndarray, " 3"]) -> str:
    """From those at `CREDIBLE_LEVELS`, with the digits that its width supports."""
    _, low, high = with_matching_digits(*quantiles.tolist())
    return f"{low} to {high}"


def _shares(codes: Float[np.ndarray, " m"], labels: tuple[str, ...]) -> str:
    """The probability of each category that was drawn."""
    drawn, counts = np.unique(codes.astype(int), return_counts=True)
    pairs = zip(drawn, 100 * counts / len(codes), strict=True)
    return ", ".join(f"{labels[code]} {percent:.3g} %" for code, percent in pairs)
