"""The least and the greatest probability of failure, over inputs that are only partly known.

`failure_search.py` finds the places where a bound lies, or may. Each gets the estimate that
`goals.FailureProbability` would give of those inputs. The least of their values and of their
intervals' ends are then the lower bound's, and the greatest are the upper bound's.
"""

from collections.abc import Iterator
from dataclasses import astuple, dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.special import softmax

from jaxuq.checks import as_generator, require_choice
from jaxuq.display import Displayed, Sheet
from jaxuq.estimate import Estimate
from jaxuq.gp.links import TINY
from jaxuq.inputs.joint import Inputs, require_kinds
from jaxuq.inputs.parametric import ParametricInputs
from jaxuq.model.host import CHUNK
from jaxuq.model.model import Model, columns_in, require_model
from jaxuq.numerics.plans import resample
from jaxuq.quantities.bounds import IMPRECISE_KINDS, read_alphas
from jaxuq.quantities.extremes import Cuts
from jaxuq.quantities.failure import LEARNING_POINTS, ProbabilityOfFailure, rated
from jaxuq.quantities.failure_search import SIGNS, BoundSearch, Values
from jaxuq.quantities.quantity import CrashChance, Question, Seeded, worst_of
from jaxuq.reliability.failure_region import FailureRegion, Sample
from jaxuq.scoring.candidates import Candidates
from jaxuq.tracing import host_only

_NAMES = ("lower", "upper")
# Of the search's lines, for an answer and for the choice of a run.
_ANSWER_EFFORT = 2.0
_LEARNING_EFFORT = 0.5
# The tolerance of the samples where no study gives one, as in `uq.failure_intervals`.
_RTOL = 0.01


@dataclass(frozen=True, repr=False)
class FailureBoundEstimates(Displayed):
    """The bounds of the probability that g ≤ 0. With several `alphas`, each has an entry for each.

    Attributes:
        lower, upper: the least and the greatest probability, each with its own interval.
        attained_at: under "lower" and "upper", the values there of the intervals, the fuzzy numbers
            and the p-boxes' parameters, which have names such as "load.mean".
        alphas: the membership levels.
    """

    lower: Estimate
    upper: Estimate
    attained_at: dict[str, dict[str, Any]] = field(repr=False)
    alphas: Any = field(repr=False)

    def _sheet(self) -> Sheet:
        if np.ndim(self.alphas):
            rows = [[alpha, self.lower[i], self.upper[i]] for i, alpha in enumerate(self.alphas)]
            return Sheet("", ["α", *_NAMES], rows)
        lower, upper = self.attained_at.values()
        rows = [["probability", self.lower, self.upper]]
        return Sheet("", ["", *_NAMES], rows + [[name, lower[name], upper[name]] for name in lower])


class FailureBoundsContext(NamedTuple):
    space: ParametricInputs
    cuts: Cuts
    seed: int

    def members(self, points: Values) -> Iterator[Inputs]:
        """The inputs, all random, at each of these values of their ranges."""
        return map(self.space.inputs_at, self.space.nominals_at(points))


@dataclass(frozen=True)
class BoundsOfFailure(Question[FailureBoundEstimates]):
    """Asks for the bounds of `failure` at the membership `alphas`, which may be one number."""

    failure: ProbabilityOfFailure
    alphas: float | tuple[float, ...]
    reason: ClassVar[str] = "both bounds are within rtol = {rtol:g}"
    allows_for_crashes: ClassVar[bool] = True

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> FailureBoundsContext:
        space = ParametricInputs(inputs)
        self.failure.check(space, 1)
        cuts = Cuts.of(inputs, np.atleast_1d(self.alphas), rng)
        return FailureBoundsContext(space, cuts, int(rng.integers(2**31)))

    def estimate(
        self,
        model: Model,
        context: FailureBoundsContext,
        rtol: float,
        chance: CrashChance | None = None,
    ) -> FailureBoundEstimates:
        """Every cut takes its bounds from all the places inside it, so they nest."""
        points = self._places(model, context, _ANSWER_EFFORT)
        # One seed for all, so that their errors of sampling are alike.
        members = (Seeded(inputs, context.seed) for inputs in context.members(points))
        found = [self.failure.estimate(model, each, rtol, chance).probability for each in members]
        ends = np.array(list(map(astuple, found))).T
        is_inside = context.cuts.contain(points)
        cut = slice(None) if np.ndim(self.alphas) else 0
        bounds = []
        attained_at = {}
        for name, sign in zip(_NAMES, SIGNS, strict=True):
            signed = np.where(is_inside, sign * ends[:, None], -np.inf)[:, cut]
            bounds.append(Estimate(*(sign * signed.max(axis=-1))))
            values = points[signed[0].argmax(axis=-1)].T
            places = values if np.ndim(self.alphas) else values.tolist()
            attained_at[name] = dict(zip(context.cuts.names, places, strict=True))
        alphas = np.array(self.alphas) if np.ndim(self.alphas) else self.alphas
        return FailureBoundEstimates(bounds[0], bounds[1], attained_at, alphas)

    def candidates(
        self, model: Model, context: FailureBoundsContext, rng: np.random.Generator
    ) -> Candidates:
        """Rate runs at all the places at once. Each counts by how far it could move its bound."""
        points = self._places(model, context, _LEARNING_EFFORT)
        samples = []
        masses = []
        values = []
        for inputs in context.members(points):
            region = FailureRegion(model, inputs, self.failure.system, rng)
            sample = region.sample(LEARNING_POINTS)
            near, weights = sample.near_limit_state(rng)
            samples.append(near)
            masses.append(weights * near.misclassification() + TINY)
            values.append(sample.probability()[0])
        doubts = np.array([mass.sum() for mass in masses])
        threats = _threats(
            np.array(values), doubts, context.cuts.contain(points), self.failure.atol
        )
        mass = np.concatenate(
            [
                each / doubt * threat
                for each, doubt, threat in zip(masses, doubts, threats, strict=True)
            ]
        )
        rows, counts = np.unique(
            resample(softmax(np.log(mass + TINY)), CHUNK, rng), return_counts=True
        )
        joined = Sample(*(np.concatenate(parts)[rows] for parts in zip(*samples, strict=True)))
        return rated(region, joined, counts / CHUNK)

    def relative_error(self, answer: FailureBoundEstimates) -> float:
        return float(np.max(list(self._errors(answer).values())))

    def least_known(self, answer: FailureBoundEstimates) -> str:
        return worst_of(self._errors(answer))

    def _errors(self, answer: FailureBoundEstimates) -> dict[str, float]:
        """A bound that is surely below `atol` is known."""
        errors = {}
        for name, bound in zip(_NAMES, (answer.lower, answer.upper), strict=True):
            relative = bound.error / np.maximum(bound.value, TINY)
            errors[f"{name} bound"] = float(np.max(relative * (bound.high >= self.failure.atol)))
        return errors

    def _places(self, model: Model, context: FailureBoundsContext, effort: float) -> Values:
        return BoundSearch(context.space, context.cuts, model, self.failure.system, effort).places()


@host_only(instead="uq.failure_probability at the values that you found")
def failure_bounds(
    model: Model, inputs: Inputs, *, alphas: ArrayLike = 0.0, system: str = "series"
) -> FailureBoundEstimates:
    """What `goals.FailureBounds` reports, for a model that you already have.

    Args:
        model: from `uq.fit` with `method="auto"`, or from a study. Its runs must lie where the
            inputs fail.
        inputs: random ones, p-boxes, intervals and fuzzy numbers.
        alphas, system: as in `goals.FailureBounds`.

    Returns:
        `lower` and `upper`, each an `Estimate`, and the values that they are `attained_at`.

    Example:
        >>> inputs = uq.Inputs({"r": uq.normal(uq.interval(1, 2), 0.8), "s": uq.normal(0, 0.6)})
        >>> x = inputs.design(30)
        >>> bounds = uq.failure_bounds(uq.fit(x, x[:, 0] - x[:, 1], inputs=inputs), inputs)
        >>> print(f"{bounds.lower.value:.2f} {bounds.upper.value:.2f}")  # Φ(−2) and Φ(−1)
        0.02 0.16
    """
    require_model(model)
    require_choice(system, ("series", "parallel"), "system")
    in_order = inputs.reordered(columns_in(model, inputs))
    require_kinds(in_order, "uq.failure_bounds", *IMPRECISE_KINDS)
    question = BoundsOfFailure(ProbabilityOfFailure(system), read_levels(alphas))
    return question.estimate(model, question.prepare(in_order, as_generator(0)), _RTOL)


def read_levels(alphas: Any) -> float | tuple[float, ...]:
    """Check a user's membership levels. One number stays one."""
    levels = read_alphas(alphas)
    return levels if np.ndim(alphas) else levels[0]


def _threats(
    values: Float[np.ndarray, " a"],
    doubts: Float[np.ndarray, " a"],
    is_inside: np.ndarray,
    atol: float,
) -> Float[np.ndarray, " a"]:
    """By what share each place could move a bound, if all its misclassified mass went one way."""
    threats = np.zeros(len(values))
    for sign in SIGNS:
        signed = np.where(is_inside, sign * values, -np.inf)
        bounds = signed.max(axis=1, keepdims=True)
        beyond = np.maximum(doubts - (bounds - signed), 0)
        threats += np.max(beyond / (np.abs(bounds) + beyond + atol + TINY), axis=0)
    return threats
