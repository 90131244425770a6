"""The output's distribution, from a sample of the surrogate."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.special import ndtri

from jaxuq.checks import as_floats, as_generator, require_choice, require_finite
from jaxuq.display import Displayed, draw
from jaxuq.estimate import Estimate
from jaxuq.inputs.joint import Inputs, require_kinds
from jaxuq.inputs.ranges import Fuzzy, Interval
from jaxuq.interval_rules import rules
from jaxuq.model import mixture as mixtures
from jaxuq.model.model import Model, columns_in, require_model
from jaxuq.numerics.plans import REPLICATES, replicate_error, replicated_sobol, sobol_points
from jaxuq.quantities.bounds import IMPRECISE_KINDS
from jaxuq.quantities.extremes import Cuts
from jaxuq.quantities.quantity import Points
from jaxuq.tracing import host_only

# Sobol points of the model's mean. They resolve a CDF to about 1e-4, so not its far tails.
_SAMPLES = 8192
# The same for a distribution with bands, whose replicates each need enough.
_BAND_SAMPLES = 2**15
# The values at which it is given by default: enough for a smooth curve.
_CURVE_POINTS = 200
# Bounds on a CDF are drawn from this probability to one less than it.
_SHOWN_TAIL = 1e-3
# Their extremes are sought at so many values, since neighbours have theirs at much the same place.
_SEARCHED_VALUES = 5
# That search's steps, as shares of each range. The first reaches an end from anywhere.
_STEPS = 0.5 ** np.arange(6)
# In widths. Further away, a point's kernel is below 1e-8.
_KERNEL_REACH = 6.0
Sample = Float[np.ndarray, " n"]
Values = Float[np.ndarray, "*m"]
# A value for each of `Inputs.ranges`.
Place = tuple[float, ...]


@dataclass(frozen=True, repr=False)
class OutputDistribution(Displayed):
    """The CDF and the density at the values `y`."""

    y: Values
    cdf: Estimate
    pdf: Estimate

    def plot(self, quantity: str = "cdf", *, ax: Any = None) -> Any:
        """Draw the "cdf" or the "pdf" with its band. Returns the matplotlib axes."""
        return draw("distribution", self, ax, quantity=quantity)


@host_only(instead="uq.quantile or uq.failure_probability")
def output_pdf(
    model: Model, inputs: Inputs, y: ArrayLike, *, at: Mapping[str, float] | None = None
) -> Float[np.ndarray, "*m"]:
    """The density of the model's mean over the inputs, by a kernel estimate from 8,192 points.

    It is zero outside their range. `uq.output_distribution` adds a band.

    Args:
        model: from `uq.fit`, with one output.
        inputs: their distribution.
        y: the values of the output at which to give the density.
        at: a value for every interval and fuzzy input, and for every parameter of a p-box, under
            a name such as "load.mean".

    Returns:
        The density, in the shape of `y`.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = inputs.design(30)
        >>> model = uq.fit(x, x[:, 0] + x[:, 1], inputs=inputs)
        >>> print(uq.output_pdf(model, inputs, [1.5]).round(2))  # Nearly b's own density, 1 / 3
        [0.33]
    """
    inputs, values = _read(model, inputs, y)
    sample = _outputs(model, _points(inputs, _scores(inputs), _held(inputs, at)))
    return _density(sample, values, _bandwidth(sample))


@host_only(instead="uq.quantile or uq.failure_probability")
def output_distribution(
    model: Model,
    inputs: Inputs,
    y: ArrayLike | None = None,
    *,
    at: Mapping[str, float] | None = None,
) -> OutputDistribution:
    """The output's CDF and density, each with a 95 % band that holds at each value alone.

    The bands hold the errors of the model, of the sample and of the density's smoothing. A spike
    in the density that is narrower than the model's error, as a plateau of the output gives, is not
    in its band. For tails of under 0.001 use `uq.quantile_intervals`.

    Args:
        model, inputs, at: as in `uq.output_pdf`.
        y: the values of the output; by default 200 over its range.

    Returns:
        `y`, and in its shape `cdf` and `pdf`, each an `Estimate`.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = inputs.design(30)
        >>> model = uq.fit(x, x[:, 0] + x[:, 1], inputs=inputs)
        >>> print(f"{uq.output_distribution(model, inputs, 1.5).cdf.value:.2f}")  # By symmetry
        0.50
    """
    inputs, values = _read(model, inputs, 0.0 if y is None else y)
    u = ndtri(replicated_sobol(_BAND_SAMPLES, len(inputs), as_generator(0)))
    x = _points(inputs, u, _held(inputs, at))
    sample = _outputs(model, x)
    reach = model.coverage_factor * model.on_host().predict(x)[1][:, 0]
    width = _bandwidth(sample)
    if y is None:
        low, high = np.quantile(sample, [1e-4, 1 - 1e-4])
        values = np.linspace(low, high, _CURVE_POINTS)
    replicates = np.split(sample, REPLICATES)
    # Past the last point of the sample, three of them could still lie (the rule of three).
    of_sample = replicate_error(np.array([_cdf(part, values) for part in replicates])) + 3 / len(x)
    ends = _cdf(sample + reach, values) - of_sample, _cdf(sample - reach, values) + of_sample
    cdf = Estimate(_cdf(sample, values), *np.clip(ends, 0, 1))

    pdf = _density(sample, values, width)
    # The density is the CDF's slope over about two widths, at whose ends the errors may differ.
    of_model = (_cdf(sample - reach, values) - _cdf(sample + reach, values)) / (4 * width)
    of_model = np.maximum(of_model, np.abs(_density(sample + reach, values, width) - pdf))
    # Halving the kernel's width takes off 3/4 of the smoothing's error, and at a kink only half.
    of_smoothing = rules().discretisation * 2 * np.abs(_density(sample, values, width / 2) - pdf)
    densities = np.array([_density(part, values, width, sample) for part in replicates])
    error = of_smoothing + np.hypot(of_model, replicate_error(densities)) + 3 / len(x) / width
    return OutputDistribution(values, cdf, Estimate(pdf, np.maximum(pdf - error, 0), pdf + error))


@host_only(instead="uq.quantile or uq.failure_probability")
def cdf_bounds(
    model: Model, inputs: Inputs, y: ArrayLike, *, alpha: float = 0.0
) -> tuple[Float[np.ndarray, "*m"], Float[np.ndarray, "*m"]]:
    """The least and greatest P(output ≤ y) over the intervals, the p-boxes and an α-cut.

    The extremes are the best of some dozens of points of that box, corners among them, and of
    searches from there for up to five of the values `y`.

    Args:
        model: from `uq.fit`, with one output.
        inputs: random ones, p-boxes, intervals and fuzzy numbers.
        y: the values of the output at which to bound the CDF.
        alpha: the membership level, from 0 to 1.

    Returns:
        The lower and the upper CDF of the probability box, each in the shape of `y`.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = inputs.design(30)
        >>> model = uq.fit(x, x[:, 0] + x[:, 1], inputs=inputs)
        >>> lower, upper = uq.cdf_bounds(model, inputs.replace({"b": uq.interval(0, 0.5)}), [1.5])
        >>> print(lower.round(2), upper.round(2))  # Φ(0) and Φ(1)
        [0.5] [0.84]
    """
    inputs, values = _read(model, inputs, y)
    cdfs = list(_Members(model, inputs, alpha).search(values).values())
    return np.min(cdfs, axis=0), np.max(cdfs, axis=0)


def cdf_band(
    model: Model, inputs: Inputs, alpha: float, also_at: Sequence[Mapping[str, float]]
) -> tuple[Values, Estimate, Estimate]:
    """Values over the output's range, and `cdf_bounds` there with the model's error."""
    members = _Members(model, _read(model, inputs, 0.0)[0], alpha)
    levels = _SHOWN_TAIL, 1 - _SHOWN_TAIL
    tails = np.array([np.quantile(members.outputs(place), levels) for place in members.probes])
    values = np.linspace(tails[:, 0].min(), tails[:, 1].max(), _CURVE_POINTS)
    places, seen = zip(*members.search(values).items(), strict=True)
    outermost = np.unique([np.argmin(seen, axis=0), np.argmax(seen, axis=0)])
    cdfs = []
    for at in [*(members.named(places[index]) for index in outermost), *also_at]:
        medians, stds = model.on_host().medians_and_stds(members.points(at))
        ends = medians[:, 0] + np.outer([0, 1, -1], model.coverage_factor * stds[:, 0])
        cdfs.append([_cdf(sample, values) for sample in ends])
    return values, Estimate(*np.min(cdfs, axis=0)), Estimate(*np.max(cdfs, axis=0))


class _Members:
    """The model's mean on one sample of the random inputs, at any values of the ranges."""

    def __init__(self, model: Model, inputs: Inputs, alpha: float) -> None:
        if not 0 <= alpha <= 1:
            raise ValueError(f"alpha must be from 0 to 1; got {alpha}.")
        self._model = model
        self._inputs = inputs
        self._cuts = Cuts.of(inputs, np.array([alpha]), as_generator(0))
        self._u = _scores(inputs)
        self.probes: list[Place] = list(dict.fromkeys(map(tuple, self._cuts.probes)))

    def named(self, place: Place) -> dict[str, float]:
        return dict(zip(self._cuts.names, place, strict=True))

    def points(self, at: Mapping[str, float]) -> Points:
        return _points(self._inputs, self._u, at)

    def outputs(self, place: Place) -> Sample:
        return _outputs(self._model, self.points(self.named(place)))

    def search(self, values: Values) -> dict[Place, Values]:
        """The CDF at the probes, and on the way to both its extremes at a few of these values.

        It is a compass search, since the CDF of a sample has no slope.
        """
        cdfs = {place: _cdf(self.outputs(place), values) for place in self.probes}

        def merit(index: int, sign: int, place: Place) -> float:
            if place not in cdfs:
                cdfs[place] = _cdf(self.outputs(place), values)
            return sign * float(np.ravel(cdfs[place])[index])

        low, high = self._cuts.low[0], self._cuts.high[0]
        _, ascending = np.unique(values, return_index=True)
        parts = filter(len, np.array_split(ascending, _SEARCHED_VALUES))
        for part, sign in itertools.product(parts, (-1, 1)):
            key = partial(merit, part[len(part) // 2], sign)
            best = max(cdfs, key=key)
            for share, step in itertools.product(_STEPS, np.diag(high - low)):
                moved = np.clip([best + share * step, best - share * step], low, high)
                best = max([best, *map(tuple, moved)], key=key)
        return cdfs


def _read(model: Model, inputs: Inputs, y: ArrayLike) -> tuple[Inputs, np.ndarray]:
    """Check the arguments. Returns the inputs in the model's order, and `y`."""
    require_model(model)
    require_kinds(inputs, "the output's distribution", *IMPRECISE_KINDS)
    if model.output_count > 1:
        raise ValueError("The model has several outputs. Pass model.output(i).")
    inputs = inputs.reordered(columns_in(model, inputs))
    values = as_floats(y, "y")
    require_finite(np.ravel(values), "y")
    return inputs, values


def _scores(inputs: Inputs) -> Points:
    return ndtri(sobol_points(_SAMPLES, len(inputs), as_generator(0)))


def _points(inputs: Inputs, u: Points, at: Mapping[str, float]) -> Points:
    """The inputs at the normal scores `u`, where their ranges have the values `at`."""
    x = np.array(inputs.member(at).at_scores(u))
    for column in inputs.columns(Interval, Fuzzy):
        x[:, column] = at[inputs.names[column]]
    require_finite(x[:1], "at")
    return x


def _held(inputs: Inputs, at: Mapping[str, float] | None) -> Mapping[str, float]:
    """Check that `at` has a value for each of the ranges, and for nothing else."""
    held = list(inputs.ranges)
    for name in at or {}:
        require_choice(name, held, "A name in at")
    if missing := [name for name in held if name not in (at or {})]:
        raise ValueError(f"at must give a value for the interval and fuzzy inputs {missing}.")
    return at or {}


def _cdf(sample: Sample, values: Values) -> Values:
    return np.searchsorted(np.sort(sample), values, side="right") / len(sample)


def _bandwidth(sample: Sample) -> float:
    """Silverman's rule, whose spread a heavy tail does not inflate."""
    if not np.ptp(sample) > 1e-12 * np.abs(sample).max():
        raise ValueError("The output does not vary there, so it has no density.")
    spread = min(sample.std(), np.ptp(np.quantile(sample, [0.25, 0.75])) / 1.34 or np.inf)
    return 0.9 * spread * len(sample) ** -0.2


def _density(sample: Sample, values: Values, width: float, whole: Sample | None = None) -> Values:
    """A kernel estimate, reflected at the ends of the `whole` sample so that none leaks past."""
    ordered = np.sort(sample)
    low, high = np.quantile(sample if whole is None else whole, [0, 1])

    def plain(value: float) -> float:
        near = slice(*np.searchsorted(ordered, value + _KERNEL_REACH * width * np.array([-1, 1])))
        return float(np.sum(np.exp(-(((ordered[near] - value) / width) ** 2) / 2)))

    sums = [plain(y) + plain(2 * low - y) + plain(2 * high - y) for y in np.ravel(values)]
    inside = (low <= values) & (values <= high)
    return inside * np.reshape(sums, np.shape(values)) / (len(sample) * width * np.sqrt(2 * np.pi))


def _outputs(model: Model, x: Points) -> Sample:
    return jax.device_get(mixtures.means(model.mixture, x))
