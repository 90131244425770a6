"""The two base classes of what can be asked of a model.

A `Question` is what a study asks: it has an answer with an interval, and knows which run would
narrow that most. A `Quantity` is a question whose answer is a few numbers that follow from the
inputs' distribution, such as a mean or a failure probability. So it can also be differentiated, and
a design can have it as its objective or as a constraint. `statistic.py` derives all of this from
one formula, and is where a new quantity should start.
"""

import abc
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from jaxuq.estimate import Estimate
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.parametric import Nominals, ParametricInputs, Point
from jaxuq.integrals.measure import Measure
from jaxuq.model.model import Model
from jaxuq.numerics.plans import REPLICATES, replicate_error
from jaxuq.quantities.linearisation import Linearisation, Responses, Sampling
from jaxuq.scoring.candidates import Candidates

Answer = TypeVar("Answer")
Points = Float[np.ndarray, "n d"]
# The probability that the simulator crashes at each of some points.
CrashChance = Callable[[Points], Float[np.ndarray, " n"]]
# Each replicate of a refined value has this many times the search's sample.
REFINED_EFFORT = 2.0
# A sample stops growing at this relative error, even with `rtol=0`.
LEAST_RTOL = 1e-3
# That nothing fails, or that the output is constant, takes so many first designs' runs to believe.
DESIGNS_BEFORE_BELIEF = 4


class Seeded(NamedTuple):
    """The context of a question that draws a new sample for each model."""

    inputs: Inputs
    seed: int

    def generator(self, model: Model) -> np.random.Generator:
        """The same for the same runs, so that a reopened study finds the same answer."""
        return np.random.default_rng([self.seed, model.run_count])


class Conclusion(NamedTuple, Generic[Answer]):
    """A study's last answer, with `doubts` to warn of, and any `veto` of its convergence."""

    answer: Answer
    doubts: tuple[str, ...] = ()
    veto: str | None = None


class Question(abc.ABC, Generic[Answer]):
    """What a study asks of its model at each step. A question is immutable, and holds no model.

    A `model` is a `Model`, or a `FieldModel` for a question about curves.
    """

    # Why a study stopped, once `relative_error` has settled below its tolerance.
    reason: ClassVar[str] = "the answer is within rtol = {rtol:g}"
    # Whether `estimate` widens its intervals for the places where runs crash.
    allows_for_crashes: ClassVar[bool] = False

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> Any:
        """Do what serves every step of a study, once. The result is the `context`."""
        return Seeded(inputs, int(rng.integers(2**31)))

    @abc.abstractmethod
    def estimate(
        self, model: Any, context: Any, rtol: float, chance: CrashChance | None = None
    ) -> Answer:
        """The answer with its 95 % intervals. Samples grow until their error is small for `rtol`.

        `chance` is given if runs have crashed.
        """

    @abc.abstractmethod
    def candidates(self, model: Any, context: Any, rng: np.random.Generator) -> Candidates:
        """Where a run could go, and how much each would narrow the intervals."""

    @abc.abstractmethod
    def relative_error(self, answer: Answer) -> float:
        """What a study compares with its tolerance."""

    def least_known(self, answer: Answer) -> str:
        """In words, the part of the answer that has that error."""
        return "the answer"


def worst_of(errors: Mapping[str, Any]) -> str:
    """The name of the largest error, with its output if there are several along the last axis."""
    name = max(errors, key=lambda name: np.max(errors[name]))
    is_of_several = np.size(errors[name]) > 1
    return f"the {name}" + f" of output {np.argmax(errors[name])}" * is_of_several


class Quantity(Question[Answer]):
    """A question that `jax.grad`, a study and a design can all ask.

    A design sees it as `size` numbers. There, `space` has the inputs' distribution about any
    nominal point, and `responses` are those outputs of the model that the quantity is asked of.
    """

    size: ClassVar[int] = 1
    # Whether several outputs give one answer together, as a system's modes do, or one each.
    joins_outputs: ClassVar[bool] = False
    # Whether the outputs are limit states, of which only the sign matters.
    is_of_limit_states: ClassVar[bool] = False
    # Whether its number is a reliability index. A design must meet that at its interval's low end.
    is_reliability_index: ClassVar[bool] = False
    # Whether its last number is a variance, which a search must keep positive.
    ends_in_variance: ClassVar[bool] = False

    def __call__(self, m: Any) -> Any:
        """As a design's objective or constraint, which is given the design's `DesignMoments`."""
        return m.of(self)

    def value(self, model: Model, measure: Measure) -> Any:
        """The answer without intervals, in pure JAX."""
        raise TypeError(f"{type(self).__name__} is worked out on the host, and cannot be traced.")

    def check(self, space: ParametricInputs, output_count: int) -> None:
        """Raise ValueError if it is not defined for these inputs and so many outputs."""

    def least_runs(self, inputs: Inputs) -> int:
        """The runs before which no model of it is to be believed."""
        return 0

    def aim(
        self, space: ParametricInputs, responses: Responses, nominals: Nominals, effort: float
    ) -> Any:
        """Whatever places the sample. A search keeps it for many steps, so that they are smooth."""
        return None

    @abc.abstractmethod
    def linearise(
        self, space: ParametricInputs, responses: Responses, nominals: Nominals, sampling: Sampling
    ) -> Linearisation:
        """Its values and first-order errors at many nominal points, from a small sample."""

    def refined(
        self,
        space: ParametricInputs,
        responses: Responses,
        nominal: Point,
        effort: float = REFINED_EFFORT,
    ) -> Estimate:
        """Its values at one of them from a larger sample, with the sampling error alone."""
        nominals = nominal[None]
        aim = self.aim(space, responses, nominals, effort)
        samplings = [Sampling(effort, aim, seed) for seed in range(REPLICATES)]
        values = np.vstack([self.linearise(space, responses, nominals, s)[0] for s in samplings])
        value = values.mean(axis=0)
        error = replicate_error(values)
        return Estimate(value, value - error, value + error)

    def estimate_at(
        self,
        space: ParametricInputs,
        responses: Responses,
        nominal: Point,
        rtol: float,
        chance: CrashChance | None,
    ) -> Estimate:
        """Its values at the chosen design, with any error that `linearise` does not show."""
        return self.refined(space, responses, nominal)

    def candidates_at(
        self,
        space: ParametricInputs,
        responses: Responses,
        nominal: Point,
        rng: np.random.Generator,
    ) -> Candidates | None:
        """Any runs that `linearise` overlooks, with what each would take off the quantity's std."""
        return None
