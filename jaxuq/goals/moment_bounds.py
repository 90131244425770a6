"""The goal of bounding the output's mean and variance over interval and fuzzy inputs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxuq.challenges.challenger import CANDIDATES, Challenger
from jaxuq.checks import as_count, as_floats, as_generator, require_choice
from jaxuq.display import Displayed, Sheet, draw
from jaxuq.estimate import Estimate
from jaxuq.goals.goal import Goal, Step, over_tolerance, require_tolerance
from jaxuq.inputs.joint import Inputs, require_kinds
from jaxuq.inputs.ranges import Fuzzy, Interval
from jaxuq.inputs.samples import WeightedSample
from jaxuq.integrals.integrator import HeldMoments, integrator
from jaxuq.integrals.intervals import SMALL_MEAN, MomentEstimates, mean_size, variance_size
from jaxuq.integrals.lookahead import candidate_pool
from jaxuq.integrals.measure import Measure
from jaxuq.model.model import Model, columns_in, require_model
from jaxuq.quantities.extremes import OBJECTIVES, Cuts, Extremes
from jaxuq.scoring.candidates import Candidates
from jaxuq.scoring.improvement import expected_improvement

# The support, the core and three cuts between: enough to draw a membership function.
_ALPHAS = (0.0, 0.25, 0.5, 0.75, 1.0)
# Steps of 0.01. Every cut has its own searches, so the cost grows with their number.
_MOST_ALPHAS = 101
# For the variance's interval. Half the usual sample, since it is redone at every bound and cut.
_SAMPLE_POINTS = 256


@dataclass(frozen=True, repr=False)
class BoundEstimates(Displayed):
    """The least and greatest mean and variance, each with one entry per α-cut.

    Attributes:
        alphas: the membership levels.
        mean_lower, mean_upper, variance_lower, variance_upper: the bounds, with their intervals.
        attained_at: for each of those names, the interval and fuzzy inputs' values there.
    """

    alphas: Float[np.ndarray, " alphas"]
    mean_lower: Estimate
    mean_upper: Estimate
    variance_lower: Estimate
    variance_upper: Estimate
    attained_at: dict[str, dict[str, np.ndarray]] = field(repr=False)
    # For the stop of "aei": the mean's standard error at its bounds, and its largest AEI.
    _aei: Float[np.ndarray, "2 *k"] = field(repr=False)

    def plot(self, *, quantity: str = "mean", output: int = 0, ax: Any = None) -> Any:
        """Draw the membership of the "mean" or the "variance". Returns the matplotlib axes."""
        return draw("membership", self, ax, quantity=quantity, output=output)

    def _sheet(self) -> Sheet:
        rows = [
            [alpha, *(getattr(self, name)[i] for name in _BOUNDS)]
            for i, alpha in enumerate(self.alphas)
        ]
        return Sheet("", ["α", *_BOUNDS], rows)


# In the order of `OBJECTIVES`.
_BOUNDS = ("mean_lower", "mean_upper", "variance_lower", "variance_upper")


class _Context(NamedTuple):
    inputs: Inputs
    cuts: Cuts
    sample: WeightedSample
    pool: Float[np.ndarray, "m d"]

    def measure(self, model: Model) -> Measure:
        return Measure.read(model, self.inputs, dict.fromkeys(self.cuts.names, 0.0))


@dataclass(frozen=True)
class MomentBounds(Goal[BoundEstimates]):
    """Bound the mean and the variance over interval and fuzzy inputs, at each α-cut.

    The moments are closed-form functions of those inputs ([Hybrid] Eqs. 34 and 41). Any of the
    three kinds of input, random, interval and fuzzy, may be absent.

    Args:
        rtol: the relative error to stop at, as in `Moments`.
        alphas: the membership levels, from 0 to 1.
        method: "lookahead" runs the point that most narrows the bounds' intervals. "aei" is
            [Hybrid] Section 3.4, on a single posterior: AEI of the mean picks the interval and
            fuzzy inputs (Eq. 53), and EI of the output the random ones (Eqs. 57 and 58). It stops
            when the mean's coefficient of variation and its relative AEI are below `rtol`, twice
            running (Eqs. 55 and 56).
        aei_rtol: e₂ of Eq. 56, the relative AEI at which "aei" stops, if it is not `rtol`.

    Returns:
        From a study, `mean_lower`, `mean_upper`, `variance_lower` and `variance_upper`, each with
        an entry for each of `alphas`, and the inputs that they are `attained_at`.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.interval(-1, 2)})
        >>> goal = uq.goals.MomentBounds(alphas=[0])
        >>> result = uq.run(goal, lambda x: 2 * x[0] + x[1], inputs, budget=60, progress=False)
        >>> print(result.mean_lower.value.round(1), result.mean_upper.value.round(1))  # 2 + b
        [1.] [4.]
    """

    rtol: float = 0.01
    alphas: Sequence[float] = _ALPHAS
    method: str = "lookahead"
    aei_rtol: float | None = None
    takes_transform: ClassVar[bool] = True
    takes_partial_runs: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_choice(self.method, ("lookahead", "aei"), "method")
        require_tolerance(self.rtol)
        if self.aei_rtol is not None:
            require_tolerance(self.aei_rtol, "aei_rtol")
            if self.method != "aei":
                raise ValueError("aei_rtol is used only by method='aei'.")
        object.__setattr__(self, "alphas", _read_alphas(self.alphas))

    @property
    def fit_method(self) -> str:
        return "auto" if self.method == "lookahead" else "single"

    @property
    def is_challenged(self) -> bool:
        return self.method == "lookahead"

    @property
    def _aei_bar(self) -> float:
        return self.rtol if self.aei_rtol is None else self.aei_rtol

    def prepare(self, inputs: Inputs, rng: np.random.Generator) -> _Context:
        require_kinds(inputs, "goals.MomentBounds", Interval, Fuzzy)
        cuts = Cuts.of(inputs, np.array(self.alphas), rng)
        sample = WeightedSample.over(inputs, _SAMPLE_POINTS, rng)
        return _Context(inputs, cuts, sample, candidate_pool(inputs, rng))

    def estimate(self, model: Model, context: _Context) -> BoundEstimates:
        by_output = [_bounds(output, context) for output in model.outputs()]
        parts = (
            by_output[0]
            if len(by_output) == 1
            else jax.tree.map(lambda *a: np.stack(a, -1), *by_output)
        )
        bounds, places, aei = parts
        attained_at = {
            bound: dict(zip(context.cuts.names, place, strict=True))
            for bound, place in zip(_BOUNDS, places, strict=True)
        }
        lower, upper, least, most = (Estimate(*bound) for bound in bounds)
        return BoundEstimates(np.array(self.alphas), lower, upper, least, most, attained_at, aei)

    def candidates(self, model: Model, context: _Context, rng: np.random.Generator) -> Candidates:
        outputs = model.outputs()
        searches = [_search(output, context)[1] for output in outputs]
        measure = context.measure(model)
        if self.method == "aei":
            return _aei_candidates(outputs, searches, context, rng)
        anchors, weights = zip(*map(_targets, searches), strict=True)
        return Candidates(
            *integrator(model, measure).held_gains(context.pool, anchors, weights, rng)
        )

    def challenger(self, inputs: Inputs, context: _Context, seed: int) -> Challenger:
        return Challenger(inputs, seed, partial(_at_bounds, context))

    def shortfall(self, answer: BoundEstimates) -> float:
        if self.method == "aei":
            variation, aei = answer._aei
            return max(over_tolerance(variation, self.rtol), over_tolerance(aei, self._aei_bar))
        # A bound near zero is judged against the greatest spread that the output can have.
        width = answer.mean_upper.value - answer.mean_lower.value
        errors = []
        for mean in (answer.mean_lower, answer.mean_upper):
            size = mean_size(MomentEstimates(mean, answer.variance_upper))
            errors.append(mean.error / np.maximum(size, SMALL_MEAN * width))
        largest = variance_size(MomentEstimates(answer.mean_upper, answer.variance_upper))
        for variance in (answer.variance_lower, answer.variance_upper):
            errors.append(variance.error / np.maximum(variance.value, SMALL_MEAN * largest))
        return over_tolerance(errors, self.rtol)

    def stop(self, history: Sequence[Step[BoundEstimates]]) -> str | None:
        if not self.has_settled(history):
            return None
        if self.method == "aei":
            bars = " and ".join(dict.fromkeys([f"{self.rtol:g}", f"{self._aei_bar:g}"]))
            return f"the mean's coefficient of variation and its AEI are below {bars}"
        return f"every bound is within rtol = {self.rtol:g}"


def moment_bounds(
    model: Model, inputs: Inputs, *, alphas: Sequence[float] = _ALPHAS
) -> BoundEstimates:
    """What `goals.MomentBounds` reports, for a model that you already have.

    Args:
        model: from `uq.fit`.
        inputs: random, interval and fuzzy.
        alphas: the membership levels, from 0 to 1.

    Returns:
        `mean_lower`, `mean_upper`, `variance_lower` and `variance_upper`, each with an entry for
        each of `alphas`, and the inputs that they are `attained_at`.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = inputs.design(30)
        >>> model = uq.fit(x, x[:, 0] + x[:, 1], inputs=inputs)
        >>> bounds = uq.moment_bounds(model, inputs.replace({"b": uq.interval(0, 1)}), alphas=[0])
        >>> print(bounds.mean_lower.value.round(2), bounds.mean_upper.value.round(2))  # 1 + b
        [1.] [2.]
    """
    require_model(model)
    in_order = inputs.reordered(columns_in(model, inputs))
    goal = MomentBounds(alphas=alphas)
    return goal.estimate(model, goal.prepare(in_order, as_generator(0)))


def _at_bounds(context: _Context, answer: BoundEstimates, rng: np.random.Generator) -> np.ndarray:
    """A sample of the random inputs, with the others where some bound is attained."""
    x = context.pool[:CANDIDATES].copy()
    draws = rng.random(len(x))
    for name in context.cuts.names:
        places = np.ravel([answer.attained_at[bound][name] for bound in _BOUNDS])
        x[:, context.inputs.names.index(name)] = places[(draws * len(places)).astype(int)]
    return x


def _read_alphas(alphas: Any) -> tuple[float, ...]:
    values = np.atleast_1d(as_floats(alphas, "alphas"))
    if values.ndim > 1 or not np.all((values >= 0) & (values <= 1)):
        raise ValueError(f"alphas must be a list of numbers from 0 to 1; got {alphas}.")
    as_count(len(values), "The number of alphas", most=_MOST_ALPHAS)
    return tuple(values.tolist())


def _search(model: Model, context: _Context) -> tuple[HeldMoments, Extremes]:
    measure = context.measure(model)
    measure.require_moments(model)
    moments = integrator(model, measure).held()
    return moments, Extremes.search(moments, context.cuts)


def _bounds(model: Model, context: _Context) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of one output. Every cut takes its bounds from all the points inside it, so they nest."""
    moments, extremes = _search(model, context)
    points = extremes.anchors()
    found = moments.estimates(points, context.sample)
    outside = ~context.cuts.contain(points)
    bounds = []
    places = []
    for objective in OBJECTIVES:
        moment = found.mean if objective[0] else found.variance
        sign = objective.sum()
        ends = sign * np.stack([moment.value, moment.low, moment.high])
        ends = np.where(outside, np.inf, ends[:, None])
        bounds.append(sign * ends.min(axis=-1))
        places.append(points[ends[0].argmin(axis=-1)].T)
    at_bounds = slice(2 * len(outside))
    variation = (found.mean.error / model.coverage_factor / mean_size(found))[at_bounds].max()
    aei = _mean_improvement(extremes.at_probes).max() / np.max(mean_size(found))
    return np.array(bounds), np.array(places), np.array([variation, aei])


def _targets(extremes: Extremes) -> tuple[np.ndarray, np.ndarray]:
    """The points where the moments matter, and the weights of their squared errors there."""
    mean, variance, _ = extremes.at_probes
    sizes = np.array([variance.max() + np.ptp(mean) ** 2 / 4, variance.max() ** 2])
    weights = np.divide(1, sizes, out=np.zeros(2), where=sizes > 0)[:, None]
    anchors = extremes.anchors()
    # The anchors are the mean's two bounds, the variance's two, and the mean's two rivals.
    of_mean = np.array([1, 1, 0, 0, 0.5, 0.5])
    which = np.stack([of_mean, of_mean == 0]).repeat(len(anchors) // len(of_mean), axis=1)
    return anchors, weights * which


def _mean_improvement(at_probes: Float[np.ndarray, "3 m"]) -> Float[np.ndarray, " m"]:
    """At each probe, the larger AEI of the mean's two bounds ([Hybrid] Eqs. 53 and 54)."""
    mean, _, std = at_probes
    improvements = (expected_improvement(m[np.argmin(m + std)] - m, std) for m in (mean, -mean))
    return np.maximum(*improvements)


def _aei_candidates(
    outputs: list[Model], searches: list[Extremes], context: _Context, rng: np.random.Generator
) -> Candidates:
    """[Hybrid] Section 3.4, step 5, for one of the outputs at random."""
    model = outputs[turn := rng.integers(len(outputs))]
    search = searches[turn]
    best = _mean_improvement(search.at_probes).argmax()
    mean = search.at_probes[0]
    x = context.pool.copy()
    x[:, context.inputs.columns(Interval, Fuzzy)] = context.cuts.probes[best]
    sign = 1 if mean[best] <= (mean.min() + mean.max()) / 2 else -1
    y = sign * np.asarray(model.y)
    fidelity = np.asarray(model.fidelity)
    worth = []
    for level in range(model.level_count):
        p = jax.device_get(model.level(level).predict(x))
        lead = y[fidelity == level].min() - sign * p.mean
        worth.append(expected_improvement(lead, np.sqrt(p.variance)))
    return Candidates(x, np.array(worth))
