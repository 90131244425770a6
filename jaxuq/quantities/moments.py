"""The mean and the variance of an output ([Chen] Section 3), which the integrator works out.

A design search averages over a fixed sample instead. For ten inputs the closed form takes dozens of
times as long, and a study makes thousands of steps. The sample's points are needed anyway, for the
variance of the answer and the gain of a run. At the optimum the integrator corrects it.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxuq.estimate import Estimate, Number
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.parametric import FULL_STRATA, Nominals, ParametricInputs, Point
from jaxuq.inputs.samples import SAMPLE_POINTS, WeightedSample
from jaxuq.integrals.integrator import integrator
from jaxuq.integrals.intervals import MomentEstimates, mean_size, variance_size
from jaxuq.integrals.lookahead import candidate_pool
from jaxuq.integrals.measure import Measure
from jaxuq.integrals.moments import LEAST_VARIANCE, OutputMoments
from jaxuq.model.model import Model
from jaxuq.quantities.linearisation import Linearisation, Responses, Sampling, Term, normal_sample
from jaxuq.quantities.nominal_paths import nominal_layout, paths_about
from jaxuq.quantities.quantity import REFINED_EFFORT, CrashChance, Points, Quantity, worst_of
from jaxuq.scoring.candidates import Candidates

# Of a design search's sample. It only has to locate the optimum.
_POINTS = 256
# The same in each of many strata.
_LEAST_POINTS = 16


class MomentContext(NamedTuple):
    """A `sample` of the inputs that sizes the variance's error, and a `pool` of candidates."""

    inputs: Inputs
    sample: WeightedSample
    pool: Points


@dataclass(frozen=True)
class MeanAndVariance(Quantity[MomentEstimates]):
    """Asks for each output's mean and variance.

    A design sees those of the model's own mean, and with grids also over the grids' points.
    """

    reason: ClassVar[str] = "the mean and the variance are within rtol = {rtol:g}"
    size: ClassVar[int] = 2
    ends_in_variance: ClassVar[bool] = True

    def value(self, model: Model, measure: Measure) -> OutputMoments:
        return integrator(model, measure).moments()

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> MomentContext:
        pool = candidate_pool(inputs, rng)
        return MomentContext(inputs, WeightedSample.over(inputs, SAMPLE_POINTS, rng), pool)

    def estimate(
        self, model: Model, context: MomentContext, rtol: float, chance: CrashChance | None = None
    ) -> MomentEstimates:
        measure = Measure.read(model, context.inputs, None)
        return integrator(model, measure).estimates(context.sample, rtol)

    def candidates(
        self, model: Model, context: MomentContext, rng: np.random.Generator
    ) -> Candidates:
        x, (look_ahead, _, _) = self.gains(model, context, rng)
        return Candidates(x, look_ahead)

    def gains(
        self, model: Model, context: MomentContext, rng: np.random.Generator
    ) -> tuple[Points, tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Candidates, with their look-ahead gain and the two acquisition functions of [Chen]."""
        measure = Measure.read(model, context.inputs, None)
        return integrator(model, measure).gains(context.pool, rng)

    def relative_error(self, answer: MomentEstimates) -> float:
        return float(np.max(list(_relative_errors(answer).values())))

    def least_known(self, answer: MomentEstimates) -> str:
        return worst_of(_relative_errors(answer))

    def linearise(
        self, space: ParametricInputs, responses: Responses, nominals: Nominals, sampling: Sampling
    ) -> Linearisation:
        """To first order, δ mean = E[δy] and δ variance = 2 E[(y − mean) δy]."""
        x, shares = _sample_about(space, nominals, sampling)
        y = responses[0].values(x if space.has_scatter else x[:, :1])
        y = np.broadcast_to(y, x.shape[:2])
        deviations = y - (y @ shares)[:, None]
        values = np.column_stack([y @ shares, np.maximum(deviations**2 @ shares, LEAST_VARIANCE)])
        weights = np.stack([np.ones_like(y), 2 * deviations], axis=1) * shares
        return Linearisation(values, [Term(0, x, weights)])

    def refined(
        self,
        space: ParametricInputs,
        responses: Responses,
        nominal: Point,
        effort: float = REFINED_EFFORT,
    ) -> Estimate:
        """Ask the integrator, which has no sampling error, unless there are grids."""
        if space.has_grids:  # A process is not independent of its grid, as the closed form needs.
            return super().refined(space, responses, nominal, effort)
        model = responses[0].model
        measure = Measure.read(model, space.inputs_at(nominal), space.held_at(nominal))
        measure.require_moments(model)
        values = integrator(model, measure).predictor_moments()
        return Estimate(values, values, values)


def _relative_errors(answer: MomentEstimates) -> dict[str, Number]:
    return {
        "mean": answer.mean.error / mean_size(answer),
        "variance": answer.variance.error / variance_size(answer),
    }


def _sample_about(
    space: ParametricInputs, nominals: Nominals, sampling: Sampling
) -> tuple[Float[np.ndarray, "s m d"], Float[np.ndarray, " m"]]:
    """The same sample of the inputs about each nominal point, and its points' probabilities."""
    count = int(sampling.effort * _POINTS)
    if space.has_grids:
        layout = nominal_layout(space, None)
        index = np.arange(1, 2 * count, 2) * len(layout.grid) // (2 * count)
        index = np.random.default_rng(sampling.seed).permutation(index)
        rows = paths_about(space, layout, nominals, count, sampling.seed)
        x = layout.points(rows, np.tile(index, len(nominals))[:, None])
        return x.reshape(len(nominals), count, -1), np.full(count, 1 / count)
    strata = space.strata
    count = strata.share(count, FULL_STRATA, _LEAST_POINTS)
    u = normal_sample(count, len(strata.sampled), sampling.seed)
    x = space.in_strata(nominals, u[None, None]).reshape(len(nominals), -1, len(space.inputs))
    return x, strata.weights.repeat(len(u)) / len(u)
