"""Which kernels and trends to fit, and where each search starts."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxuq.checks import as_generator
from jaxuq.fitting import unseen
from jaxuq.fitting.ensemble import MANY_INPUTS, Candidate, Comparison, WeightedMembers
from jaxuq.fitting.hyperparameters import HyperparameterSpace
from jaxuq.fitting.options import Setup
from jaxuq.fitting.search import Task
from jaxuq.fitting.trends.additive import additive_degree, additive_trend
from jaxuq.fitting.trends.fixed import read_trend
from jaxuq.fitting.trends.polynomials import MAX_DEGREE, orthonormal_recurrence
from jaxuq.fitting.trends.sparse import Selection, most_terms, select_per_level
from jaxuq.gp.cross_validation import first_at_point
from jaxuq.gp.kernels import Kernel, as_kernel
from jaxuq.gp.levels import MAX_LEVELS
from jaxuq.gp.output import Output
from jaxuq.gp.posterior import Runs
from jaxuq.gp.trends import DEGREES, Trend
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.samples import SAMPLE_POINTS, WeightedSample
from jaxuq.model.blind_spots import BlindSpots
from jaxuq.model.left_out import real_rows
from jaxuq.numerics.plans import sobol_points


class _Recipe(NamedTuple):
    kernel: Any
    trend: str
    ties_lengths: bool = False


# The kernels and trends: from smooth to rough, and then PC-Kriging.
_CANDIDATES = (
    _Recipe("squared_exponential", "constant"),
    _Recipe("matern52", "constant"),
    _Recipe("matern32", "constant"),
    _Recipe("squared_exponential", "sparse"),
)
# For when the runs may be too few to tell each input's length scale.
_FOR_MANY_INPUTS = (
    _Recipe("squared_exponential", "constant", True),
    _Recipe("squared_exponential", "additive", True),
)
# Beside directions, one length scale serves for all that they leave.
_FOR_DIRECTIONS = tuple(recipe._replace(ties_lengths=True) for recipe in _CANDIDATES[:2])
# The most searches for a lead among many inputs, where each takes seconds.
_COSTLY_STARTS = 2
# A sparse trend is chosen by cross-validation, for which a piece with fewer runs has too few.
_LEAST_FOR_SPARSE = 8
# Says of each point whether a piece of an output is the one that counts there.
Territory = Callable[[np.ndarray], np.ndarray]


class CalibrationOptions(NamedTuple):
    """How the candidates are compared, and whether a model `mixes` them or keeps the best."""

    mixes: bool
    sample: WeightedSample | None
    seed: int

    @classmethod
    def of(cls, method: str, inputs: Inputs | None, seed: int) -> "CalibrationOptions":
        rng = as_generator(seed)
        sample = None if inputs is None else WeightedSample.over(inputs, SAMPLE_POINTS, rng)
        return cls(method == "ensemble", sample, seed)


class CandidateModels:
    """The kernels and trends to try. The first is the lead, which a single fit uses.

    With `shared`, all of them get one structure, so that they share compiled code.
    """

    def __init__(
        self, setup: Setup, kernel: str | Kernel | None, trend: str | None, shared: bool
    ) -> None:
        self.setup = setup
        self.shared = shared
        self._kernel = kernel
        self._given_trend = trend
        self._survey = _Survey(setup)
        # A user's kernel may hold arrays, and so cannot be a key.
        recipes = dict.fromkeys(
            _Recipe(recipe.kernel if kernel is None else "", trend or recipe.trend, recipe[2])
            for recipe in self._all_recipes()
        )
        self._recipes = [recipe._replace(kernel=recipe.kernel or kernel) for recipe in recipes]
        self._may_tie = any(recipe.ties_lengths for recipe in self._recipes)
        self._selections: dict[str, Selection] = {}
        self._outputs: dict[int, CandidateModels] = {}
        self._searched: list[Candidate] = []
        self._beside: list[Candidate] = []
        # Those of fewer runs, with their lead, if these go on from them.
        self._earlier: tuple[CandidateModels, Candidate] | None = None

    def like(self, setup: Setup) -> "CandidateModels":
        models = CandidateModels(setup, self._kernel, self._given_trend, self.shared)
        if setup.t is self.setup.t:
            models._survey = self._survey
        return models

    def of_output(self, index: int) -> "CandidateModels":
        if len(self.setup.tasks) == 1:
            return self
        if index not in self._outputs:
            self._outputs[index] = self.like(self.setup.of_output(index))
        return self._outputs[index]

    def leads(self, offsets: Sequence[Any], rough: bool = False) -> list[Candidate]:
        """For each output, the likeliest of the smooth candidate and, if `rough`, Matérn 5/2."""
        tied = [index for index, recipe in enumerate(self._recipes) if recipe.ties_lengths]
        # With so many inputs, a search with a rough kernel takes too long to repeat for each run.
        rivals = [i for i in sorted({0, *(tied or [int(rough)])}) if self._comparable(i)]
        leads = []
        for k, starts in enumerate(offsets):
            starts = starts[:_COSTLY_STARTS] if self._may_tie else starts
            models = self.of_output(k)
            fits = [models._fit(index, starts) for index in rivals]
            models._searched = fits
            leads.append(fits[0] if len(fits) == 1 else min(fits, key=Candidate.cost))
        return leads

    @property
    def coverage(self) -> BlindSpots:
        return self._survey.coverage

    # The methods below are for the candidates of one output.

    def continue_from(self, earlier: "CandidateModels", lead: Candidate) -> Candidate:
        """The lead, from that of fewer runs. The others too will start from where they were."""
        if _goes_on_from(self.setup, earlier.setup):
            self._earlier = earlier, lead
        index = lead.model_index if self._comparable(lead.model_index) else 0
        return self._fit(index, lead.best.at.point[None])

    def lead_task(self) -> Task:
        """What the lead is searched for in."""
        return self._task(0, False)[0]

    def beside(self, lead: Candidate) -> list[Candidate]:
        """The lead and all the others. They are fitted once.

        If the runs are too few to give the lead a length scale for each input, none gets one.
        """
        if not self._beside:
            ties = self._recipes[lead.model_index].ties_lengths
            others = [i for i in range(int(ties), len(self._recipes)) if i != lead.model_index]
            known = {each.model_index: each for each in self._searched}
            fits = (known.get(i) or self._fit(i, self._starts(i, lead), ties) for i in others)
            self._beside = [lead, *fits]
        return self._beside

    def members(
        self, lead: Candidate, calibration: CalibrationOptions, territory: Territory | None = None
    ) -> WeightedMembers:
        """The calibrated posteriors, judged within `territory`."""
        sample = calibration.sample
        if sample is not None and territory is not None:
            weights = sample.weights * territory(np.asarray(sample.x))
            sample = sample._replace(weights=weights / weights.sum()) if weights.any() else None
        candidates = self.beside(lead)
        if self._space.directions is not None:
            candidates = [other._replace(optimism=lead.optimism) for other in candidates]
        compared = Comparison.of(candidates, sample, self.coverage)
        outputs, weights = compared.ensemble() if calibration.mixes else compared.best_alone()
        # A variance that the user fixed leaves no room for the terms that the runs cannot see.
        if np.isinf(self.coverage.hidden_degree) or self._space.variance is not None:
            return outputs, weights
        usual = (other for other in candidates if other.model_index < len(_CANDIDATES))
        richest = max(usual, key=lambda candidate: candidate.model_index)
        sample = sample or self._box_of_runs(as_generator(calibration.seed))
        weights = np.append((1 - unseen.WEIGHT) * weights, [unseen.WEIGHT / 2] * 2)
        return outputs + self._cautious(richest, self.coverage, sample), weights

    def _starts(self, model_index: int, lead: Candidate) -> Float[np.ndarray, "starts k"]:
        """Where it ended for fewer runs; or else the lead's optimum, and the prior's centre."""
        if self._earlier is not None:
            models, earlier_lead = self._earlier
            for other in models.beside(earlier_lead):
                if other.model_index == model_index:
                    return np.asarray(other.best.at.point)[None]
        point = np.asarray(lead.best.at.point)
        return point[None] if lead.is_settled else np.stack([point, np.zeros_like(point)])

    @property
    def _space(self) -> HyperparameterSpace:
        return self.setup.tasks[0].space

    def _all_recipes(self) -> Sequence[_Recipe]:
        count, dim = self.setup.t.shape
        space = self._space
        if space.directions is not None:
            return _FOR_DIRECTIONS
        # A constant and ρ fit two runs exactly, so they cannot judge a cheap level's polynomial.
        has_exact_level = space.cokriging is not None and space.cokriging.rows.min() <= 2
        if has_exact_level or (self.setup.is_piece and count < _LEAST_FOR_SPARSE):
            return _CANDIDATES[:-1]
        is_free = space.free_length is not None and space.cokriging is None
        if not self.shared or dim < MANY_INPUTS or not is_free or not np.all(space.free_length):
            return _CANDIDATES
        return _CANDIDATES + _FOR_MANY_INPUTS[: 1 + (self._additive_degree > 0)]

    @property
    def _additive_degree(self) -> int:
        dim = self.setup.t.shape[1]
        return additive_degree(self._survey.points + dim * self.setup.spare_gradients, dim)

    def _box_of_runs(self, rng: np.random.Generator) -> WeightedSample:
        t = np.asarray(self.setup.t)
        inside = t.min(axis=0) + np.ptp(t, axis=0) * sobol_points(SAMPLE_POINTS, t.shape[1], rng)
        return WeightedSample(
            self.setup.tasks[0].x.restore(inside), np.full(SAMPLE_POINTS, 1 / SAMPLE_POINTS)
        )

    def _cautious(
        self, candidate: Candidate, coverage: BlindSpots, sample: WeightedSample
    ) -> list[Output]:
        is_free = candidate.task.space.free_length
        return unseen.cautious_members(
            candidate.best.output,
            self._kernel,
            coverage,
            sample,
            np.asarray(False if is_free is None else is_free),
        )

    def _comparable(self, model_index: int) -> bool:
        """Restricted likelihoods can be compared only under the same trend."""
        recipes = self._recipes
        return model_index < len(recipes) and recipes[model_index].trend == recipes[0].trend

    def _fit(self, model_index: int, offsets: Any, ties: bool = False) -> Candidate:
        task, optimism = self._task(model_index, ties)
        return Candidate(task, task.search(offsets), optimism, model_index)

    def _task(self, model_index: int, ties: bool) -> tuple[Task, float]:
        """With the optimism of its trend."""
        recipe = self._recipes[model_index]
        task: Task = self.setup.tasks[0]
        trend, optimism = self._trend(recipe.trend)
        size, dim = task.runs.t.shape
        if recipe.trend == "additive":
            terms = max(1 + dim * additive_degree(size, dim), most_terms(size))
            trend = trend.padded(terms, MAX_DEGREE)
        elif self._given_trend == "sparse" or (self.shared and self._given_trend is None):
            trend = trend.padded(most_terms(size), MAX_DEGREE)
        space = replace(
            task.space,
            kernel=as_kernel(recipe.kernel, self.shared),
            trend=trend,
            ties_lengths=np.asarray(ties or recipe.ties_lengths) if self._may_tie else None,
        )
        return task._replace(space=space), optimism

    def _trend(self, name: str) -> Selection:
        if name not in self._selections:
            self._selections[name] = self._select(name)
        return self._selections[name]

    def _select(self, name: str) -> Selection:
        level = self.setup.level
        if name in DEGREES:
            by_level = (self.setup.t[level == index] for index in np.unique(level))
            return _joined([Selection(read_trend(name, t, self.setup.inputs)) for t in by_level])
        recurrence = self._survey.recurrence
        if name == "sparse" and self._earlier is not None:
            trend, optimism = self._earlier[0]._trend(name)
            return Selection(replace(trend, recurrence=recurrence), optimism)
        runs = self.setup.tasks[0].runs
        rows = real_rows(runs)
        rows = _with_repeats_averaged(rows) if self._survey.points < len(level) else rows
        if name == "additive":
            return additive_trend(recurrence, rows.t, rows.y, self._additive_degree, rows.slope)
        level = np.zeros(len(rows.t), int) if rows.level is None else np.asarray(rows.level)
        most = most_terms(len(runs.y))
        return _joined(
            select_per_level(recurrence, rows.t, rows.y, most, level, rows.slope, rows.run)
        )


class _Survey:
    """What depends on where the runs lie, and not on their outputs."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup

    @cached_property
    def coverage(self) -> BlindSpots:
        """Of the costliest level, less the blind spots that no answer will look into."""
        setup = self._setup
        if setup.is_piece:  # Pieces are sought only among runs that have no blind spot.
            return BlindSpots.whole(*setup.t.shape)
        coverage = BlindSpots.of_continuous(setup.x[setup.level == setup.level.max()], setup.labels)
        if setup.inputs is None:
            return coverage._replace(levels=np.where(coverage.levels > 1, coverage.levels, np.inf))
        return coverage.given(setup.inputs.linked)

    @cached_property
    def points(self) -> int:
        """The runs, less the repeats."""
        return len(np.unique(first_at_point(np.asarray(self._setup.t), self._setup.level)))

    @cached_property
    def recurrence(self) -> Float[np.ndarray, "degree 3 d"]:
        setup = self._setup
        return orthonormal_recurrence(setup.t, setup.inputs, setup.tasks[0].x)


def _with_repeats_averaged(rows: Runs) -> Runs:
    """Terms that pass through every point would else be taken to predict its repeats."""
    levels = 0 if rows.level is None else rows.level
    first = first_at_point(rows.t, levels + MAX_LEVELS * (0 if rows.slope is None else rows.slope))
    kept, place = np.unique(first, return_inverse=True)
    means = np.bincount(place, rows.y) / np.bincount(place)
    return replace(jax.tree.map(lambda leaf: leaf[kept], rows), y=means)


def _goes_on_from(setup: Setup, earlier: Setup) -> bool:
    """Whether its first runs are the earlier ones. Those of a piece, or of a part, may not be."""
    count = len(earlier.t)
    if len(setup.t) <= count:  # The same runs may have been through another transform.
        return np.array_equal(setup.values, earlier.values)
    return np.allclose(setup.t[:count], setup.tasks[0].x.standardise(earlier.x))


def _joined(levels: Sequence[Selection]) -> Selection:
    if len(levels) == 1:
        return levels[0]
    trends, optimisms = zip(*levels, strict=True)
    return Selection(Trend.per_level(trends), max(optimisms))
