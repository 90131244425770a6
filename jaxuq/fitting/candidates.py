"""The candidate models of one output: which kernels and trends are tried, and the fit of each.

The list depends on the runs: Co-Kriging with few of them has no sparse trend, and many inputs add
candidates with one length scale for all. `latent.py` decides which are fitted, and from where.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxuq.fitting.search import SearchResult, Task
from jaxuq.fitting.setups import Setup
from jaxuq.fitting.trends.additive import additive_degree, additive_trend
from jaxuq.fitting.trends.fixed import read_trend
from jaxuq.fitting.trends.polynomials import MAX_DEGREE, orthonormal_recurrence
from jaxuq.fitting.trends.sparse import Selection, most_terms, select_per_level
from jaxuq.gp.cross_validation import first_at_point
from jaxuq.gp.kernels import Kernel, as_kernel
from jaxuq.gp.levels import MAX_LEVELS
from jaxuq.gp.posterior import Runs
from jaxuq.gp.trends import DEGREES, Trend
from jaxuq.interval_rules import rules
from jaxuq.model.blind_spots import BlindSpots
from jaxuq.model.left_out import real_rows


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
# The places of the two that a process along directions has.
SMOOTH, ROUGH = 0, 1
# From this many inputs on, candidates with one length scale for all take part.
MANY_INPUTS = 12
# The most starts of a search among many inputs, where each takes seconds.
_COSTLY_STARTS = 2
# A sparse trend is chosen by cross-validation, for which a piece with fewer runs has too few.
_LEAST_FOR_SPARSE = 8
# In nats, what it takes to state a hyperparameter: the runs about halve its prior's spread.
_HYPERPARAMETER_COST = 0.7
# With so many rows, and so many for each hyperparameter, the likelihood has one clear optimum.
_MANY_RUNS = 400
_RUNS_PER_HYPERPARAMETER = 30


class Candidate(NamedTuple):
    """One kernel and trend, at the hyperparameters that its search found.

    Attributes:
        selection_bias: how many times larger its squared error is at new points than at the runs,
            which helped to choose its trend's terms.
        model_index: its place among the `CandidateModels`.
    """

    task: Task
    best: SearchResult
    selection_bias: float
    model_index: int

    @property
    def widening(self) -> float:
        """The factor on its variances that allows for the selection bias."""
        return self.selection_bias if rules().selection_bias else 1.0

    @property
    def ties_lengths(self) -> bool:
        """Whether one length scale serves for all the inputs."""
        return bool(self.task.space.ties_lengths)

    @property
    def is_for_many_inputs(self) -> bool:
        return self.model_index >= len(_CANDIDATES)

    @property
    def left_out(self) -> Float[np.ndarray, "2 n"]:
        """As in `SearchResult`."""
        return np.asarray(self.best.left_out)

    @property
    def left_out_by_level(self) -> Float[np.ndarray, "2 n"]:
        """The same without the levels' weights, of which each candidate has its own."""
        posterior = self.best.output.posterior
        if posterior.runs.level is None:
            return self.left_out
        weights = posterior.levels.weight[posterior.runs.level]
        return self.left_out / np.stack([weights, weights**2])

    @property
    def free_count(self) -> int:
        return int(self.task.space.in_use().sum())

    @property
    def is_settled(self) -> bool:
        """Whether its runs are so many that a second start would find nothing new."""
        rows = int(np.sum(self.task.runs.real))
        return rows >= max(_MANY_RUNS, _RUNS_PER_HYPERPARAMETER * self.free_count)

    def cost(self) -> float:
        """The description length, in nats: of the hyperparameters, and then of the runs."""
        return float(self.best.at.value) + _HYPERPARAMETER_COST * self.free_count


class CandidateModels:
    """The kernels and trends to try on a setup of one output. A single fit uses only the first.

    A kernel or a trend that is given replaces that of every candidate. With `shared`, all of them
    get one structure, so that they share compiled code.
    """

    def __init__(
        self, setup: Setup, kernel: str | Kernel | None, trend: str | None, shared: bool
    ) -> None:
        self.setup = setup
        self.shared = shared
        self.kernel = kernel
        self._given_trend = trend
        self._survey = _Survey(setup)
        # A user's kernel may hold arrays, and so cannot be a key.
        recipes = dict.fromkeys(
            _Recipe(recipe.kernel if kernel is None else "", trend or recipe.trend, recipe[2])
            for recipe in self._all_recipes()
        )
        self._recipes = [recipe._replace(kernel=recipe.kernel or kernel) for recipe in recipes]
        self._tied = [index for index, recipe in enumerate(self._recipes) if recipe.ties_lengths]
        self._selections: dict[str, Selection] = {}
        # Those of fewer runs, if these are to keep the terms of their sparse trend.
        self.earlier: CandidateModels | None = None

    def __len__(self) -> int:
        return len(self._recipes)

    def like(self, setup: Setup) -> "CandidateModels":
        """With the same options, for another setup."""
        models = CandidateModels(setup, self.kernel, self._given_trend, self.shared)
        if setup.t is self.setup.t:
            models._survey = self._survey
        return models

    @property
    def blind_spots(self) -> BlindSpots:
        return self._survey.blind_spots

    def is_comparable(self, index: int) -> bool:
        """Whether its trend is the first's: only then can restricted likelihoods be compared."""
        return index < len(self) and self._recipes[index].trend == self._recipes[0].trend

    def search(self, starts: Any, tries_rough: bool) -> list[Candidate]:
        """Fit the first candidate, and any that may be likelier: a tied one, or else Matérn 5/2."""
        # Among many inputs, a search with a rough kernel takes too long to repeat for each run.
        indices = sorted({0, *(self._tied or [int(tries_rough)])})
        starts = starts[:_COSTLY_STARTS] if self._tied else starts
        return [self.fit(index, starts) for index in indices if self.is_comparable(index)]

    def fit(self, index: int, starts: Any, ties_lengths: bool = False) -> Candidate:
        """Search for one candidate's hyperparameters. `starts` are as in `Task.search`."""
        task = self.task(index, ties_lengths)
        bias = self._trend(self._recipes[index].trend).bias
        return Candidate(task, task.search(starts), bias, index)

    def at(self, index: int, offset: Float[Any, " k"]) -> Candidate:
        """One candidate with a constant trend, at hyperparameters that are not searched."""
        task = self.task(index)
        return Candidate(task, task.search(np.asarray(offset)[None], evaluations=1), 1.0, index)

    def task(self, index: int, ties_lengths: bool = False) -> Task:
        """The setup's task, with one candidate's kernel and trend."""
        recipe = self._recipes[index]
        task: Task = self.setup.tasks[0]
        trend = self._trend(recipe.trend).trend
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
            ties_lengths=np.asarray(ties_lengths or recipe.ties_lengths) if self._tied else None,
        )
        return task._replace(space=space)

    def _all_recipes(self) -> Sequence[_Recipe]:
        count, dim = self.setup.t.shape
        space = self.setup.tasks[0].space
        if space.directions is not None:
            ties = dim >= MANY_INPUTS
            return [_CANDIDATES[index]._replace(ties_lengths=ties) for index in (SMOOTH, ROUGH)]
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
        if name == "sparse" and self.earlier is not None:
            trend, bias = self.earlier._trend(name)
            return Selection(replace(trend, recurrence=recurrence), bias)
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
    def blind_spots(self) -> BlindSpots:
        """Of the costliest level, less the blind spots that no answer will look into."""
        setup = self._setup
        if setup.is_piece:  # Pieces are sought only among runs that have no blind spot.
            return BlindSpots.whole(*setup.t.shape)
        spots = BlindSpots.of_continuous(setup.x[setup.level == setup.level.max()], setup.labels)
        if setup.inputs is None:
            return spots._replace(levels=np.where(spots.levels > 1, spots.levels, np.inf))
        return spots.given(setup.inputs.linked)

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


def _joined(levels: Sequence[Selection]) -> Selection:
    if len(levels) == 1:
        return levels[0]
    trends, biases = zip(*levels, strict=True)
    return Selection(Trend.per_level(trends), max(biases))
