"""The goal of inferring the inputs from measurements of the outputs: Bayesian calibration."""

from dataclasses import KW_ONLY, dataclass, fields
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from jaxuq.challenges.around_posterior import PosteriorChallenger
from jaxuq.goals.question_goal import QuestionGoal
from jaxuq.goals.rule import Rule
from jaxuq.inputs.joint import Inputs
from jaxuq.inverse.observations import Observations
from jaxuq.quantities.calibration import Context, InputPosterior
from jaxuq.quantities.calibration_answer import CalibrationEstimates
from jaxuq.quantities.quantity import Conclusion, CrashChance, Points

# Up to so many outputs each get a model, and a form, of their own. More get principal components.
MOST_APART = 16


@dataclass(frozen=True, eq=False)
class Calibration(QuestionGoal[CalibrationEstimates]):
    """Infer the inputs from measurements of the outputs. The study's `inputs` are the priors.

    The simulator returns one value for each observation. The noise is normal, with a mean of zero.

    Args:
        observed: a value for each output, or a row of them for each repeat of the experiment. NaN
            marks one that is missing. Labels are matched with those of the simulator's outputs.
        noise_std: the noise's standard deviation: one number, one for each output, or a
            distribution, as its prior if it is unknown.
        relative_noise: the same as a share of the true output, such as 0.02. With `noise_std`, the
            two variances add.
        noise_covariance: instead of those, the covariance matrix of one experiment's noise.
        discrepancy: how far the simulator may be from reality at the true inputs: one standard
            deviation, one for each output, or a covariance matrix. Repeats do not average it out.
        log_likelihood: whether the simulator instead returns the log-likelihood, as its one output.
            Then none of the above is given.
        rtol: stop when each mean and std is known to this share of the posterior's std, and the
            log evidence to twice this. 0 spends the whole budget.

    Returns:
        From a study, each input's posterior `mean` and `std`, the `log_evidence`, the draws as
        `samples`, and `posterior`, which is `Inputs` for another question.

    Example:
        >>> priors = uq.Inputs({"a": uq.normal(0.0, 1.0)})
        >>> goal = uq.goals.Calibration([2.0], noise_std=1.0)
        >>> result = uq.run(goal, lambda x: 2 * x[0], priors, progress=False)
        >>> print(result.mean.value.round(1), result.std.value.round(1))  # 4 / 5, and 1 / √5
        [0.8] [0.4]
    """

    observed: Any = None
    noise_std: Any = None
    _: KW_ONLY
    relative_noise: Any = None
    noise_covariance: Any = None
    discrepancy: Any = None
    log_likelihood: bool = False
    rtol: float = 0.05
    has_costly_estimate: ClassVar[bool] = True
    takes_levels_of_curves: ClassVar[bool] = True
    is_steered_by_calibrated_model: ClassVar[bool] = True

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def _question(self) -> InputPosterior:
        errors = self.noise_std, self.relative_noise, self.noise_covariance, self.discrepancy
        if not isinstance(self.log_likelihood, bool):
            raise TypeError(
                "log_likelihood must be True or False. Pass the function itself as the simulator."
            )
        if not self.log_likelihood:
            if self.observed is None:
                raise ValueError("Give what was observed, or else log_likelihood=True.")
            return InputPosterior(Observations.read(self.observed, *errors))
        if any(given is not None for given in (self.observed, *errors)):
            raise ValueError(
                "With log_likelihood=True the simulator has the observations and their noise, so "
                "give neither here."
            )
        return InputPosterior(None)

    @property
    def rule(self) -> Rule[CalibrationEstimates]:
        return Rule(self._question, self.rtol)

    @property
    def takes_curves(self) -> bool:  # type: ignore[override]
        observations = self._question.observations
        return observations is not None and observations.count > MOST_APART

    @property
    def _models_outputs_apart(self) -> bool:
        return not self.takes_curves

    takes_transform = takes_partial_runs = chooses_form = _models_outputs_apart

    @property
    def output_names(self) -> tuple[str, ...] | None:
        observations = self._question.observations
        return None if observations is None else observations.names

    @property
    def curve_scales(self) -> Float[np.ndarray, " k"] | float:
        observations = self._question.observations
        return 1.0 if observations is None else observations.stds()

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> Context:
        for name, spec in zip(inputs.names, inputs.specs, strict=True):
            if spec is not None:
                raise ValueError(
                    f"Input {name!r} is {spec.label}, so it has no prior. Give it a distribution, "
                    f"such as uq.uniform(low, high), or a number if it is known{spec.remedy}."
                )
        if inputs.scatter is not None:
            raise ValueError(
                "goals.Calibration cannot use uq.scatter. Pass noise='fit' to the study, and count "
                "the scatter of an experiment in noise_std."
            )
        return super().prepare(inputs, rng)

    def modelled(self, x: Points, y: np.ndarray, context: Context) -> np.ndarray:
        if self._question.observations is not None:
            self._question.observations.require_outputs(y.shape[1])
        elif y.shape[1] > 1:
            raise ValueError(f"A log-likelihood is one output, but the simulator has {y.shape[1]}.")
        return y

    def challenger(self, inputs: Inputs, context: Context, seed: int) -> PosteriorChallenger:
        density_of = partial(self._question.density, context=context)
        return PosteriorChallenger(inputs, seed, self._question.observations, density_of)

    def concluded(
        self,
        answer: CalibrationEstimates,
        model: Any,
        context: Context,
        chance: CrashChance | None,
        is_over: bool,
    ) -> Conclusion[CalibrationEstimates]:
        return self._question.concluded(answer, model, context, self.rtol, chance, is_over)
