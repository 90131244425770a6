"""The posterior of the inputs, as a question that a study asks.

Each step samples the posterior by tempering, for its moments and its evidence with their errors.
The conclusion samples it once more, apart from that, as a check and for the draws.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxuq.estimate import Estimate
from jaxuq.inputs.joint import Inputs
from jaxuq.inverse import findings
from jaxuq.inverse.as_inputs import copula_loss
from jaxuq.inverse.chains import CHAINS, DRAWS, LEAST_EFFECTIVE, Chains, run_chains
from jaxuq.inverse.density import PosteriorDensity, Priors
from jaxuq.inverse.errors import model_errors, rated_runs
from jaxuq.inverse.likelihood import AsOutput, OfMeasurements
from jaxuq.inverse.observations import Observations
from jaxuq.inverse.weighted import PosteriorSample, Summary
from jaxuq.quantities.calibration_answer import CalibrationEstimates
from jaxuq.quantities.quantity import Conclusion, CrashChance, Question
from jaxuq.scoring.candidates import Candidates

# Tempering's particles for each step: at least so many, and so many for each score.
_LEAST_PARTICLES = 1024
_PARTICLES_PER_SCORE = 128
# The conclusion has so many times as many, to find a narrow mode that the steps may have lost.
_FINAL_EFFORT = 4
# A sample grows fourfold until its error is this share of the tolerance, or of the model's error,
_SAMPLING_SHARE = 0.25
# or until it has so many points, which takes a few seconds.
_MOST_POINTS = 2**18
# A sample is not grown for a tolerance below this, which it could not reach anyway.
_LEAST_RTOL = 0.01
# The log evidence may err by so many times `rtol`: 0.1 nats at the default, which changes no odds.
_EVIDENCE_TOLERANCE = 2.0
# Two samples disagree if they are so many times their joint 95 % error apart, and past `rtol`.
_DISAGREEMENT = 2.0
# From this share of the posterior on, a warning says that the simulator crashes there.
_NOTABLE_CRASHES = 0.05


class Context(NamedTuple):
    """What a study keeps: the priors, and the seed from which each model's samples follow."""

    priors: Priors
    seed: int

    @property
    def particles(self) -> int:
        return max(_LEAST_PARTICLES, _PARTICLES_PER_SCORE * self.priors.dim)

    def generator(self, model: Any, is_final: bool = False) -> np.random.Generator:
        """The same for the same runs, so that a reopened study finds the same answer."""
        return np.random.default_rng([self.seed, model.run_count, is_final])


@dataclass(frozen=True)
class InputPosterior(Question[CalibrationEstimates]):
    """Given `observations`. Without them, the model's one output is the log-likelihood."""

    observations: Observations | None
    reason: ClassVar[str] = "the posterior's means and stds are within rtol = {rtol:g} of its stds"

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> Context:
        noise = None if self.observations is None else self.observations.noise_prior
        return Context(Priors.of(inputs, noise), int(rng.integers(2**31)))

    def density(self, model: Any, context: Context) -> PosteriorDensity:
        if self.observations is None:
            return PosteriorDensity(context.priors, AsOutput.of(model, context.priors.inputs))
        return PosteriorDensity(context.priors, OfMeasurements.of(model, self.observations))

    def estimate(
        self, model: Any, context: Context, rtol: float, chance: CrashChance | None = None
    ) -> CalibrationEstimates:
        density = self.density(model, context)
        rng = context.generator(model)
        sample = PosteriorSample.by_tempering(density, context.particles, rng)
        of_model = model_errors(density, sample, rng)
        goal = max(rtol, _relative(of_model, sample, context.priors).max())
        if (larger := _large_enough(sample, density, goal, rng)) is not sample:
            sample = larger
            of_model = model_errors(density, sample, rng)
        return _estimates(sample, of_model, context.priors, rtol)

    def candidates(self, model: Any, context: Context, rng: np.random.Generator) -> Candidates:
        return Candidates(*rated_runs(self.density(model, context), context.particles // 2, rng))

    def relative_error(self, answer: CalibrationEstimates) -> float:
        return answer._error

    def least_known(self, answer: CalibrationEstimates) -> str:
        return answer._least_known

    def concluded(
        self,
        answer: CalibrationEstimates,
        model: Any,
        context: Context,
        rtol: float,
        chance: CrashChance | None,
        is_over: bool,
    ) -> Conclusion[CalibrationEstimates]:
        """With the draws and the findings. NUTS, which must compile, waits until the study ends."""
        priors = context.priors
        density = self.density(model, context)
        rng = context.generator(model, is_final=True)
        sample = PosteriorSample.by_tempering(density, _FINAL_EFFORT * context.particles, rng)
        sample = _large_enough(sample, density, max(rtol, answer._error), rng)
        scores = sample.draws(CHAINS * DRAWS, rng)
        modes = findings.modes_of(sample, scores, len(priors.inputs))
        doubts = findings.conflicts_with_prior(priors, sample)
        if self.observations is not None:
            agreement = findings.agreement_of(model, density, self.observations, scores, rng)
            doubts = agreement.doubts + doubts
            answer = replace(
                answer,
                output_names=self.observations.names,
                observed=self.observations.means,
                observed_std=agreement.stds,
                fitted=agreement.fitted,
                unreached=agreement.unreached,
            )
        sampler = f"tempering, with {sample.effective_count:,.0f} effective draws"
        fault = _sampling_fault(answer, sample, priors, rtol)
        if is_over and fault is None and len(modes) == 1 and priors.are_continuous:
            chains = run_chains(density, sample, rng)
            if not chains.have_mixed:
                sampler += f", since the chains of NUTS did not mix ({chains.account})"
            elif (fault := _fault_by_chains(chains, sample, rtol)) is None:
                scores = chains.scores.reshape(-1, priors.dim)
                sampler = f"NUTS ({chains.account})"
                answer = replace(answer, _chains=CHAINS)
        x, level = priors.at(scores)
        if fault is not None:
            answer = _stretched_to(answer, sample)
            doubts.append(f"The draws have not mixed: {fault}. Do not rely on them.")
        if chance is not None and (share := chance(x).mean()) >= _NOTABLE_CRASHES:
            doubts.append(
                f"About {share:.0%} of the posterior lies where the simulator fails, so the model "
                "only extrapolates there. If such inputs are impossible, narrow the priors."
            )
        answer = replace(
            answer,
            samples=x,
            noise_samples=None if priors.noise is None else level[:, 0],
            sampler=sampler,
            modes=modes,
            uninformed=findings.uninformed_inputs(priors, sample),
            doubts=tuple(doubts),
            _copula_loss=copula_loss(priors, sample, rng),
            _density=density,
            _sample=sample,
        )
        return Conclusion(answer, answer.doubts, fault and "the draws have not mixed")


def _relative(errors: Summary, sample: PosteriorSample, priors: Priors) -> Float[np.ndarray, " _"]:
    """The errors of the means, then of the stds and then of the evidence, as `rtol` counts them."""
    units = sample.summary().std
    # The data may leave a discrete input one value, and so no std to measure an error by.
    for column in np.flatnonzero(priors.inputs.is_discrete):
        units[column] = np.ptp(np.asarray(priors.inputs.distributions[column].values)) / 2 or 1
    with np.errstate(divide="ignore", invalid="ignore"):
        moments = np.nan_to_num(np.array([errors.mean, errors.std]) / units, nan=np.inf)
    return np.append(moments, errors.log_evidence / _EVIDENCE_TOLERANCE)


def _large_enough(
    sample: PosteriorSample, density: PosteriorDensity, error: float, rng: np.random.Generator
) -> PosteriorSample:
    """Grow the sample until its own error is small beside `error`."""
    wanted = _SAMPLING_SHARE * max(error, _LEAST_RTOL)
    while len(sample.scores) < _MOST_POINTS:
        if _relative(sample.sampling_errors(), sample, density.priors).max() <= wanted:
            break
        sample = sample.grown(density, 4 * len(sample.scores), rng)
    return sample


def _estimates(
    sample: PosteriorSample, of_model: Summary, priors: Priors, rtol: float
) -> CalibrationEstimates:
    sampling_errors = sample.sampling_errors()
    mean, std, log_evidence = (
        Estimate(value, value - error, value + error)
        for value, error in zip(
            sample.summary(), map(np.hypot, of_model, sampling_errors), strict=True
        )
    )
    std = replace(std, low=std.low.clip(0))
    of_sampling = _relative(sampling_errors, sample, priors)
    # Runs cannot mend a sample that is too poor, so the study stops, and its conclusion says so.
    errors = np.hypot(_relative(of_model, sample, priors), of_sampling.clip(max=rtol / 2))
    names = priors.inputs.names
    unknowns = [*map(repr, names), *["the noise"] * (priors.noise is not None)]
    subjects = [f"the {moment} of {name}" for moment in ("mean", "std") for name in unknowns]
    return CalibrationEstimates(
        names,
        mean[: len(names)],
        std[: len(names)],
        log_evidence,
        None if priors.noise is None else mean[-1],
        _error=float(errors.max()),
        _least_known=[*subjects, "the evidence"][errors.argmax()],
        _sampling_error=float(of_sampling.max()),
    )


def _sampling_fault(
    answer: CalibrationEstimates, sample: PosteriorSample, priors: Priors, rtol: float
) -> str | None:
    """Why the final `sample`, or the one behind the `answer`, is not to be trusted."""
    if sample.effective_count < LEAST_EFFECTIVE:
        return f"only {sample.effective_count:.0f} of them are effective"
    tolerance = max(rtol, _LEAST_RTOL, answer._error)
    if answer._sampling_error > tolerance:
        return f"their sampling error is {answer._sampling_error:.2g} std, which is past rtol"
    found = sample.summary()
    count = len(answer.names)
    gaps = Summary(
        0 * found.mean, 0 * found.std, np.abs(found.log_evidence - answer.log_evidence.value)
    )
    gaps.mean[:count] = np.abs(found.mean[:count] - answer.mean.value)
    gaps.std[:count] = np.abs(found.std[:count] - answer.std.value)
    own_error = _relative(sample.sampling_errors(), sample, priors).max()
    allowed = max(tolerance, _DISAGREEMENT * np.hypot(own_error, answer._sampling_error))
    if _relative(gaps, sample, priors).max() > allowed:
        return "two runs of tempering disagree, as when one has missed a narrow mode"
    return None


def _fault_by_chains(chains: Chains, sample: PosteriorSample, rtol: float) -> str | None:
    """Chains that have mixed must agree with tempering, or one of the two has missed something."""
    mean = sample.weights @ sample.scores
    std = np.sqrt(sample.weights @ (sample.scores - mean) ** 2)
    gap = np.max(np.abs(chains.scores.mean(axis=(0, 1)) - mean) / std)
    error = 2 * np.sqrt(1 / chains.effective_count + 1 / sample.effective_count)
    if gap > rtol + _DISAGREEMENT * error:
        return f"NUTS and tempering disagree by {gap:.2g} std"
    return None


def _stretched_to(answer: CalibrationEstimates, sample: PosteriorSample) -> CalibrationEstimates:
    """With intervals that hold what another sample says too."""

    def stretched(estimate: Estimate, other: Any) -> Estimate:
        ends = np.minimum(estimate.low, other), np.maximum(estimate.high, other)
        return Estimate(estimate.value, *ends)

    mean, std, log_evidence = sample.summary()
    count = len(answer.names)
    return replace(
        answer,
        mean=stretched(answer.mean, mean[:count]),
        std=stretched(answer.std, std[:count]),
        log_evidence=stretched(answer.log_evidence, log_evidence),
    )
