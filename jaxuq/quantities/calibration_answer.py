"""`CalibrationEstimates`: the posterior of the inputs, as a study hands it to its user."""

import inspect
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxuq.checks import as_floats, import_extra, warn
from jaxuq.display import Displayed, Sheet, as_text
from jaxuq.estimate import Estimate
from jaxuq.inputs.joint import Inputs
from jaxuq.inverse.as_inputs import posterior_inputs
from jaxuq.inverse.density import PosteriorDensity
from jaxuq.inverse.findings import CREDIBLE_LEVELS, Mode
from jaxuq.inverse.weighted import PosteriorSample

# In nats. Past this, some event of the posterior may get quite another probability from the copula.
# It is what a correlation of 0.4 is worth.
MOST_COPULA_LOSS = 0.1
_BEYOND_COPULA = (
    "the inputs depend on each other in a way that result.posterior cannot hold, as along a curved "
    "ridge or between modes. Its marginals are right; for anything joint, use result.samples"
)


def _hidden(default: Any = None) -> Any:
    return field(default=default, repr=False)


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
    samples: Float[np.ndarray, "m d"] = _hidden()
    noise_samples: Float[np.ndarray, " m"] | None = _hidden()
    sampler: str = _hidden("")
    modes: tuple[Mode, ...] = _hidden(())
    uninformed: tuple[str, ...] = _hidden(())
    observed: Float[np.ndarray, " k"] | None = _hidden()
    observed_std: Float[np.ndarray, " k"] | None = _hidden()
    fitted: Estimate | None = _hidden()
    unreached: tuple[int, ...] = _hidden(())
    doubts: tuple[str, ...] = _hidden(())
    _chains: int = _hidden(1)
    _copula_loss: float = _hidden(0.0)
    _density: PosteriorDensity = _hidden()
    _sample: PosteriorSample = _hidden()

    @cached_property
    def posterior(self) -> Inputs:
        """The posterior as `Inputs`: smooth marginals with a Gaussian copula.

        It warns if that copula cannot hold the inputs' dependence.
        """
        self._require_concluded()
        if self._copula_loss > MOST_COPULA_LOSS:
            warn(f"In this posterior {_BEYOND_COPULA}.")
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

    def _require_concluded(self) -> None:
        if self._density is None:
            raise ValueError("A step of the history has no draws. Use the study's result.")

    def _sheet(self) -> Sheet:
        header = ["input", "mean", "std"]
        rows = [[name, self.mean[k], self.std[k]] for k, name in enumerate(self.names)]
        notes = [f"log evidence {self.log_evidence}"]
        notes += [f"noise {self.noise}"] * (self.noise is not None)
        if self._density is None:
            return Sheet("", header, rows, notes)
        labels = self._density.priors.inputs.labels or [None] * len(rows)
        for row, values, known in zip(rows, self.samples.T, labels, strict=True):
            row.append(_shares(values, known) if known else _credible_range(values))
        return Sheet("", [*header, "95 % of the posterior"], rows, [*notes, *self._remarks()])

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


def _credible_range(values: Float[np.ndarray, " m"]) -> str:
    """With the digits that its width supports."""
    ends = str(Estimate(*np.quantile(values, CREDIBLE_LEVELS))).partition(" ")[2]
    return ends.strip("[]").replace(", ", " to ")


def _shares(codes: Float[np.ndarray, " m"], labels: tuple[str, ...]) -> str:
    """The probability of each category that was drawn."""
    drawn, counts = np.unique(codes.astype(int), return_counts=True)
    pairs = zip(drawn, 100 * counts / len(codes), strict=True)
    return ", ".join(f"{labels[code]} {percent:.3g} %" for code, percent in pairs)
